import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeslm as blm
from bayeslm.results.storage import netcdf
from bayeslm.results.storage.columns import decode_column, decode_value, encode_column, encode_value
from tests.conftest import ROOT
from tests.panels import model

FIXTURES = ROOT / "tests" / "fixtures"
DESCRIBE = """
def describe(result):
    frames = [result.estimates(), result.decode("viterbi"), result.sample_states(2, seed=1)]
    frames.append(blm.predict(result, at={"x": 1.0}))
    return "".join(frame.to_csv() for frame in frames) + str(result.summary()) + str(result.to_dict())
"""


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_a_new_process_gives_identical_results(trial, tmp_path, method):
    frame = trial[trial.id < 60].assign(
        g=trial.id % 3,
        id=lambda f: f.id.map("{:04}".format),
        t=lambda f: "Week " + (f.t * 4).astype(str),
    )
    built = model("y ~ center(x) + C(g)", frame, family="gaussian")
    result = (
        built.fit(seed=1, starts=4)
        if method == "ml"
        else built.sample(30, tune=50, chains=2, seed=1, starts=2)
    )
    result.save(tmp_path / "r.nc")
    script = (
        "import bayeslm as blm, "
        f"sys\n{DESCRIBE}\nsys.stdout.buffer.write(describe(blm.load(sys.argv[1])).encode())"
    )
    scope = {"blm": blm}
    exec(DESCRIBE, scope)
    assert subprocess.run(
        [sys.executable, "-c", script, tmp_path / "r.nc"], capture_output=True
    ).stdout.decode() == scope["describe"](result)
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf")["theta"]
        .to_numpy()
        .reshape(-1, built.n_params)
        .mean(axis=0),
        result.theta,
    )


@pytest.mark.parametrize("name", ["fit_v1", "posterior_v1"])
def test_version_1_files_keep_opening(name):
    """The fit was saved under PyMC 5, and the posterior under PyMC 6. Never write them again."""
    result = blm.load(FIXTURES / f"{name}.nc")
    then = json.loads((FIXTURES / f"{name}.json").read_text())
    now = result.to_dict()
    assert now["warnings"] == then["warnings"] and now["seed"] == then["seed"]
    for key in ("loglik", "H", "coef", "se", "criteria"):
        assert now[key] == pytest.approx(then[key], rel=1e-7)
    assert result.decode("viterbi").state.tolist() == then["viterbi"]
    assert blm.predict(result, at={"x": 1.0}).estimate[:10].tolist() == pytest.approx(
        then["predictions"]
    )
    if name == "posterior_v1":
        assert result.idata.log_likelihood["subject_loglik"].shape == (2, 50, 40)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["007", None, "é\n"]),
        pd.Series([1, "1", (2, 3)]),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series([2**62, None, 1], dtype="Int64"),
        pd.Series(pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True)),
        pd.Series(pd.to_datetime(["2020-01-01", None])),
        pd.Series(pd.to_datetime(["2020-01-01"]).tz_localize("Europe/Rome")),
        pd.Series(pd.to_timedelta([1, None], "D")),
        pd.Series(pd.period_range("2020Q1", periods=2, freq="Q")),
    ],
    ids=lambda column: str(column.dtype),
)
def test_columns_keep_their_values_and_types(column):
    description, array = encode_column(column)
    description = json.loads(
        json.dumps(description, default=encode_value), object_hook=decode_value
    )
    pd.testing.assert_series_equal(pd.Series(decode_column(description, array)), column)


@pytest.fixture
def saved(trial_fit, tmp_path):
    trial_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_full_disk_leaves_the_old_file(trial_posterior, saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        trial_posterior.save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


def test_a_kill_leaves_the_old_file(saved):
    before = saved.read_bytes()
    script = (
        "import bayeslm, os, sys; os.fsync = lambda _: os._exit(9); "
        "bayeslm.load(sys.argv[1]).save(sys.argv[2])"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, FIXTURES / "fit_v1.nc", saved]).returncode
        == 9
    )
    assert saved.read_bytes() == before


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-2000]), "truncated or damaged"),
        (lambda path: path.write_text("id,t\n"), "not a result saved by bayeslm"),
        (
            lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"),
            "not a result saved by bayeslm",
        ),
        (
            edit(lambda file: file.attrs.modify("format_version", 4)),
            "version 4, from a newer bayeslm",
        ),
        (edit(lambda file: file["theta"].write_direct(np.zeros(11))), "checksum"),
        (lambda path: path.unlink(), "no file"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, cli, spoil, message):
    spoil(saved)
    code, _, err = cli("decode", saved)
    assert code == 2 and message in err


def test_a_formula_in_a_saved_file_is_only_data(trial_fit, tmp_path, monkeypatch):
    spec = trial_fit.structure.spec.to_mapping() | {
        "formula": f"y ~ I(open('{tmp_path}/made', 'w'))"
    }
    monkeypatch.setattr(type(trial_fit.structure.spec), "to_mapping", lambda _: spec)
    netcdf.write_result(
        tmp_path / "r.nc", trial_fit.structure, trial_fit.provenance, *trial_fit.stored()
    )
    with pytest.raises(blm.InputError, match="cannot use the function open"):
        blm.load(tmp_path / "r.nc")
    assert not (tmp_path / "made").exists()
