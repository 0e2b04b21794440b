"""Identities that must hold whichever features of the model meet.

The tests take a ring of pairs. ``python -m benchmarks.all_pairs`` takes every pair.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests.panels import model

QUICK = {"seed": 1, "starts": 2, "workers": 1, "progress": False}
EXITS = {"hazard": "arm", "exit_reason": "why", "terminal": ["death"]}
REAL_TIME = {"occasions": "continuous"}
LATER = [7.0]


@dataclass(frozen=True)
class Feature:
    options: dict = field(default_factory=dict)
    term: str = "1"
    change: object = None  # of the frame


def with_no_responses(frame):
    silent = frame.id % 7 == 3
    return frame.assign(y=frame.y.mask(silent))[~silent | (frame.visit == 0)]


def with_late_entry(frame):
    return frame[frame.visit >= frame.id % 3]


def with_gaps(frame):
    return frame[(frame.visit == 0) | ((frame.id + frame.visit) % 4 > 0)]


FEATURES = {
    "no response": Feature(change=with_no_responses),
    "exits": Feature(EXITS),
    "late entry": Feature(change=with_late_entry),
    "running clock": Feature(REAL_TIME | EXITS | {"hazard": "t", "exit_time": "end"}),
    "random intercept": Feature({"random": "1"}),
    "lag": Feature(term="lag(y)"),
    "gaps": Feature(change=with_gaps),
    "response in the hazard": Feature(EXITS | {"hazard": "y"}),
    "binary": Feature({"family": "bernoulli"}, change=lambda f: f.assign(y=f.yes.mask(f.y.isna()))),
    "M1": Feature({"initial": "S", "transition": "S"}),
    "random slope": Feature({"random": "1 + t"}),
    "weights": Feature({"weights": "w"}),
    "real time": Feature(REAL_TIME),
    "misclassified states": Feature(
        {"family": "state", "misclassified": [(1, 2)], "random": None, "classes": 1},
        change=lambda f: f.assign(y=1 + f.yes.mask(f.y.isna())),
    ),
    "chosen moves": Feature({"transition": {(1, 2): "arm"}}),
    "forbidden exit": Feature(EXITS | {"forbidden": [(1, "death")], "first_states": [1]}),
    "classes": Feature({"classes": 2}),
}


def cohort(irregular, n=70, visits=5):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"id": np.arange(n).repeat(visits), "visit": np.tile(range(visits), n)})
    frame["t"] = frame.visit.astype(float)
    if irregular:
        frame.loc[frame.visit > 0, "t"] += rng.uniform(0, 0.4, n * (visits - 1))
    high = (rng.random((n, visits)) < 0.25).cumsum(axis=1).ravel() % 2
    frame["y"] = 2 * high + rng.normal(0, 0.5, n)[frame.id] + rng.normal(0, 0.5, len(frame))
    frame["yes"] = np.where(frame.y > 1, 1.0, 0.0)
    stays = rng.integers(1, 2 * visits, n)
    why = np.where(stays < visits, rng.choice(["death", "moved"], n), None)
    frame = frame[frame.visit < stays[frame.id]]
    end = frame.groupby("id").t.transform("max") + 0.3
    return frame.assign(arm=frame.id % 2, w=1 + frame.id % 2, why=why[frame.id], end=end)


def arguments(names):
    """The formula, the data and the options. None if two features set one option differently."""
    features = [FEATURES[name] for name in names]
    options = {}
    for feature in features:
        for key, value in feature.options.items():
            if options.setdefault(key, value) != value:
                return None
    data = cohort(irregular="occasions" in options)
    for feature in features:
        if feature.change:
            data = feature.change(data)
    formula = "y ~ arm + " + " + ".join(feature.term for feature in features)
    return formula, data, {"family": "gaussian", "initial": "1", "transition": "1"} | options


def check_identities(formula, data, options, path):
    fit = model(formula, data, **options).fit("map", **QUICK)
    subjects = data.groupby("id").first()
    weights = subjects.w if "weights" in options else 1
    assert (fit.score(data) * weights).sum() == pytest.approx(fit.loglik, abs=0.01)

    renamed = data[::-1].assign(id=lambda frame: 500 - frame.id)
    other = model(formula, renamed, **options).fit("map", start=fit, **QUICK | {"starts": 0})
    assert other.loglik == pytest.approx(fit.loglik, abs=0.01)

    states = fit.decode().set_index(["id", "t"]).p_1
    fit.save(path)
    np.testing.assert_allclose(blm.load(path).decode().p_1, states, atol=1e-9)
    longer = fit.decode(times=LATER).set_index(["id", "t"]).p_1
    np.testing.assert_allclose(
        longer[states.index], states, atol=0.01 if "random" in options else 1e-9
    )

    assert np.isfinite(fit.score(fit.simulate(seed=1))).all()

    completed = blm.impute(fit, 1, times=LATER, seed=1, workers=1)[0]
    seen = data.dropna(subset="y").merge(completed, on=["id", "t"], how="left")
    assert seen.y_x.tolist() == seen.y_y.tolist()
    if "terminal" in options:
        later = completed[completed.t > completed.id.map(subjects.end)]
        assert not (later.id.map(subjects.why) == "death").any()
    else:
        assert set(subjects.index) <= set(completed.id[completed.t == LATER[0]])


NAMES = list(FEATURES)
RING = list(zip(NAMES, NAMES[1:] + NAMES[:1], strict=True))


@pytest.mark.parametrize("names", [*RING, ("lag", "gaps", "binary", "exits")], ids=" + ".join)
def test_identities(names, tmp_path):
    check_identities(*arguments(names), tmp_path / "fit.nc")
