import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import bayeslm as blm
from tests.conftest import ROOT

MODEL = ["--formula", "y ~ x + arm", "--subject", "id", "--time", "t", "--family", "gaussian"]
FLAGS = [*MODEL, "--states", 2, "--seed", 1, "--starts", 10]


@pytest.fixture
def csv(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_json_is_one_object_with_the_documented_keys(cli, csv, trial_fit):
    code, out, err = cli("fit", csv, *FLAGS, "--json")
    result = json.loads(out)
    assert (code, err) == (0, "")
    assert {
        "loglik",
        "n_params",
        "n_subjects",
        "n_obs",
        "coef",
        "se",
        "criteria",
        "H",
        "converged",
        "warnings",
    } <= set(result)
    assert list(result["criteria"]) == ["AIC", "AIC3", "AICc", "AICu", "BIC"]
    assert result["coef"] == pytest.approx(trial_fit.coef.to_dict())


def test_one_state_has_null_for_h(cli, csv):
    assert json.loads(cli("fit", csv, *MODEL, "--states", 1, "--json")[1])["H"] is None


def test_flags_override_a_model_file(cli, csv, tmp_path):
    settings = 'data = "trial.csv"\nformula = "y ~ x"\nsubject = "id"\ntime = "t"\n'
    settings += 'family = "gaussian"\nstates = 2\nstarts = 4\n'
    (tmp_path / "m.toml").write_text(settings)
    counts = [
        json.loads(cli("fit", tmp_path / "m.toml", "--json", *more)[1])["n_params"]
        for more in ([], ["--transition", "none"])
    ]
    assert counts == [10, 6]
    (tmp_path / "m.toml").write_text(settings + "famly = 1")
    assert "Did you mean 'family'" in cli("fit", tmp_path / "m.toml")[2]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.name
)
def test_every_model_file_runs(cli, real_file, path):
    from bayeslm.cli.common.job import read_toml

    real_file(read_toml(path)["data"])
    code, out, _ = cli("fit", path, "--json", "--starts", 3)
    assert code == 0
    assert json.loads(out)["converged"]


def test_save_decode_and_simulate(cli, csv, tmp_path, trial_fit):
    saved = tmp_path / "fit.nc"
    assert (
        "Transition probabilities by dropout time S" in cli("fit", csv, *FLAGS, "--out", saved)[1]
    )
    decoded = pd.read_csv(io.StringIO(cli("decode", saved, "--decoder", "viterbi")[1]))
    assert decoded.state.tolist() == trial_fit.decode("viterbi").state.tolist()
    assert (
        cli("decode", csv, *FLAGS, "--decoder", "viterbi")[1]
        == cli("decode", saved, "--decoder", "viterbi")[1]
    )
    assert pd.read_csv(io.StringIO(cli("decode", saved, "--paths", 3)[1])).draw.max() == 3

    assert cli("simulate", saved, "--seed", 2, "--out", tmp_path / "new.csv")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "new.csv"), blm.load(saved).simulate(2), check_dtype=False
    )
    (tmp_path / "p.json").write_text(json.dumps(trial_fit.optimum(0).to_dict() | {"arm": 100.0}))
    for source in ([saved], [csv, *FLAGS]):
        shifted = pd.read_csv(
            io.StringIO(cli("simulate", *source, "--params", tmp_path / "p.json")[1])
        )
        assert shifted.groupby("arm").y.mean().diff().iloc[1] == pytest.approx(100, abs=1)


def test_the_demo_says_which_data_it_uses(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESLM_DATA", str(tmp_path))
    code, out, _ = cli("demo")
    assert code == 0
    assert (
        "SIMULATED" in out
        and "7,081 observations of 1,683 subjects" in out
        and "Decoded states" in out
    )


def test_the_demo_on_the_real_trial(cli, skin):
    out = cli("demo")[1]
    assert "the real skin cancer trial" in out and "Log-likelihood -273" in out


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda f: f.drop(columns="arm"), [], "Unknown column 'arm'"),
        (lambda f: pd.concat([f, f[:1]]), [], "'id' and 't' repeat in lines 2, "),
        (
            lambda f: f.assign(y=f.y.abs().mask(f.index == 3, -1)),
            ["--family", "gamma"],
            "'y' has -1.0 in line 5",
        ),
        (lambda f: f.assign(x=f.x.mask(f.index == 0)), [], "'x' in line 2"),
        (lambda f: f[:0], [], "no rows"),
        (lambda f: f[f.id < 10], ["--states", 6], "cannot carry states=6"),
        (lambda f: f, ["--states", 5000], "the limit is 30"),
        (lambda f: f, ["--states", "many"], "--states"),
        (lambda f: f, ["--method", "bayes"], "Unknown method"),
        (lambda f: f, ["--draws", 10], "draws is not supported with method ml"),
        (lambda f: f, ["--out", "no/such/folder.nc"], "does not exist"),
        (lambda f: f, ["--colour"], "--colour"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, trial, tmp_path, change, flags, message):
    change(trial).to_csv(tmp_path / "bad.csv", index=False)
    base = dict(zip(FLAGS[::2], FLAGS[1::2], strict=True))
    kept = [part for pair in base.items() if pair[0] not in flags for part in pair]
    code, out, err = cli("fit", tmp_path / "bad.csv", *kept, *flags)
    assert (code, out) == (2, "")
    assert err.count("Error: ") == 1 and message in err


def test_an_input_is_never_overwritten(cli, csv):
    before = csv.read_bytes()
    assert cli("fit", csv, *FLAGS, "--out", csv)[0] == 2
    assert csv.read_bytes() == before


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from bayeslm.cli import main; main(['--help']); print('numpy' in sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "demo" in out and out.endswith("False\n")


def test_the_data_that_a_model_file_names_are_never_overwritten(cli, csv, tmp_path):
    (tmp_path / "m.toml").write_text('data = "trial.csv"')
    code, _, err = cli("decode", tmp_path / "m.toml", *FLAGS, "--out", csv)
    assert code == 2 and "would be overwritten" in err


def test_a_model_file_s_codes_and_seed_hold_throughout(cli, trial, tmp_path):
    coded = trial.assign(y=trial.y.mask((trial.t == 2) & (trial.id < 20), -99))
    coded.to_csv(data := tmp_path / "coded.csv", index=False)
    (path := tmp_path / "m.toml").write_text('data = "coded.csv"\nna_values = ["-99"]\nseed = 1')
    flags = ["--formula", "y ~ arm", "--subject", "id", "--time", "t", "--family", "gaussian"]
    flags += ["--states", 2, "--starts", 2]
    own, new = (cli("predict", path, *flags, *more)[1] for more in ([], ["--new", data]))
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (own, new)))
    first, second = (cli("decode", path, *flags, "--paths", 1)[1] for _ in range(2))
    assert first and first == second


def test_deltas_nest_by_reason_arm_and_visit():
    from bayeslm.cli.common.effect_flags import parse_deltas

    assert parse_deltas(["a@b@4=-2", "a@c=1", "d=3"]) == {"a": {"b": {"4": -2}, "c": 1}, "d": 3}
    for clash in (["a=1", "a@b@4=2"], ["a@b=1", "a=2"]):
        with pytest.raises(blm.InputError, match="both one shift"):
            parse_deltas(clash)
