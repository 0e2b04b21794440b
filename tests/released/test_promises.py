"""Programs and files made for a release keep working."""

import json
from importlib.metadata import version
from pathlib import Path

import pytest

import bayeslm as blm
from tests.released import program, saved_fits, saved_follow_up

# Each estimator now has its own default method. The argument itself is as it was.
CORRECTED_DEFAULTS = {("sensitivity", "method")}


def test_programs_keep_working():
    now = program.interface(program.run())
    releases = sorted(Path(__file__).parent.glob("*.json"))
    assert releases
    for then in (json.loads(path.read_text()) for path in releases):
        for label, names in then["names"].items():
            if label == "posterior.loo" and not version("arviz").startswith("0."):
                continue  # It is ArviZ's own object, and the record is of ArviZ 0.23.
            assert set(names) <= set(now["names"][label]), label
        for label, arguments in then["arguments"].items():
            current = now["arguments"][label]
            if not any(kind == "VAR_KEYWORD" for _, kind, _ in current):
                # What it took by ** has names now, and the program passes some of them.
                arguments = [entry for entry in arguments if entry[1] != "VAR_KEYWORD"]
            positional = [entry for entry in arguments if entry[1].startswith("POSITIONAL")]
            assert current[: len(positional)] == positional, label
            changed = {(label, entry[0]) for entry in arguments if entry not in current}
            assert changed <= CORRECTED_DEFAULTS
            assert {entry[0] for entry in arguments} <= {entry[0] for entry in current}, label
            added = [entry for entry in current if entry not in arguments]
            assert all(default or kind.startswith("VAR") for _, kind, default in added), label


@pytest.mark.parametrize("name", saved_fits.MODELS)
def test_saved_fits_keep_their_meaning(name):
    path = saved_fits.FIXTURES / f"{name}_v1.nc"
    then, now = (
        json.loads(path.with_suffix(".json").read_text()),
        saved_fits.figures(blm.load(path)),
    )
    assert now["labels"] == then["labels"]
    assert set(then["warnings"]) <= set(now["warnings"])
    for key, numbers in then["numbers"].items():
        assert now["numbers"][key] == pytest.approx(numbers, rel=1e-6, nan_ok=True), key


@pytest.mark.parametrize("path", sorted(saved_fits.FIXTURES.glob("*_v2.nc")), ids=lambda p: p.stem)
def test_saved_follow_up_keeps_its_meaning(path):
    then = json.loads(path.with_suffix(".json").read_text())
    now = saved_follow_up.figures(blm.load(path), path.stem.removesuffix("_v2"))
    assert now["parameters"] == then["parameters"]
    for key, numbers in then["numbers"].items():
        assert now["numbers"][key] == pytest.approx(numbers, rel=1e-6, nan_ok=True), key
