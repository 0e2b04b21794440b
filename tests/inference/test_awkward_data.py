"""Each gets a right answer or a clear message."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.limits import LIMITS
from tests.panels import gaussian_trial, grid, markov_states, model


def gaussian(formula, frame, states=2, **options):
    return model(formula, frame, states, family="gaussian", **options)


def test_all_subjects_seen_once(trial):
    fit = gaussian("y ~ x + arm", trial[trial.t == 1]).fit(seed=1)
    assert "Every subject is seen once" in " ".join(fit.warnings) and fit.n_params == 6
    np.testing.assert_allclose(fit.state_coef["Intercept"], [-1.5, 1.5], atol=0.35)


def test_nobody_drops_out(trial):
    completers = trial[trial.groupby("id").t.transform("max") == 5]
    fit, ignorable = (
        gaussian("y ~ x", completers, initial=f, transition=f).fit(seed=1, starts=5)
        for f in ("S", "1")
    )
    assert (fit.loglik, fit.n_params) == (pytest.approx(ignorable.loglik), ignorable.n_params)
    assert [w.split(":")[0] for w in fit.warnings] == [
        f"The data cannot identify S in {role}" for role in ("initial", "transition")
    ]


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian", "gamma", "ordinal"])
def test_a_constant_response(trial, family):
    with pytest.raises(blm.InputError, match="'y' is constant"):
        model("y ~ x", trial.assign(y=1), family=family).fit()


def test_a_response_that_is_all_missing(trial):
    with pytest.raises(blm.InputError, match="'y' is missing in every row"):
        model("y ~ x", trial.assign(y=None))


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize(
    "response",
    [lambda f: f.x > 0, lambda f: (f.y > 0) & (f.arm == 1)],
    ids=["complete", "in one arm"],
)
def test_perfect_separation(trial, states, response):
    built = model("y ~ x + arm", trial.assign(y=response(trial)), states)
    fit = built.fit(seed=1, starts=5)
    assert any("separation" in warning and "method='map'" in warning for warning in fit.warnings)
    assert fit.to_dict()["se"]["arm"] is None
    assert built.fit("map", seed=1, starts=5).se.notna().all()


def test_five_states_on_ten_subjects():
    with pytest.raises(blm.InputError, match="cannot carry states=5.*10 subjects"):
        gaussian("y ~ x", gaussian_trial(10), 5).fit()
    assert gaussian("y ~ x", gaussian_trial(10), 5, transition=None).fit(seed=1).warnings


@pytest.mark.parametrize("method", ["ml", "em"])
def test_a_state_that_collapses_onto_tied_values(trial, method):
    fit = gaussian("y ~ 1", trial.assign(y=trial.y.clip(lower=0)), dispersion="state").fit(
        method, seed=1, starts=10
    )
    assert any("collapsed onto tied values" in warning for warning in fit.warnings)
    assert not fit.converged or fit.estimates().estimate[["sd[1]", "sd[2]"]].min() > 0.01


def test_one_huge_outlier_in_a_long_sequence():
    rng = np.random.default_rng(0)
    frame = grid(1, 1500, rng).assign(y=rng.normal(3.0 * markov_states(1, 1500, rng), 1))
    frame.loc[700, "y"] = 1e6
    fit = gaussian("y ~ 1", frame, initial="1", transition="1").fit(seed=1, starts=10)
    assert np.isfinite(fit.loglik) and any("nearly empty" in warning for warning in fit.warnings)
    robust = model("y ~ 1", frame, family="student_t", initial="1", transition="1").fit(
        "map", seed=1, starts=3
    )
    np.testing.assert_allclose(robust.state_coef["Intercept"], [0, 3], atol=0.2)


def test_a_transition_that_never_occurs():
    rng = np.random.default_rng(0)
    ill = (rng.random((100, 5)) < 0.25).cumsum(axis=1).clip(max=1).ravel()
    built = gaussian(
        "y ~ x", grid(100, 5, rng).assign(y=rng.normal(8.0 * ill)), initial="1", transition="1"
    )
    fit = built.fit(seed=1, starts=5)
    assert fit.estimates().se.isna().to_dict() == {
        name: name == "transition[2->1]:Intercept" for name in fit.estimates().index
    }
    assert "boundary" in fit.warnings[0] and "forbidden" in fit.warnings[0]
    absorbing = built.replace(absorbing=[2]).fit(seed=1, starts=5)
    assert absorbing.warnings == [] and absorbing.loglik == pytest.approx(fit.loglik, abs=1e-5)
    np.testing.assert_allclose(absorbing.estimates().se, fit.estimates().se.dropna(), rtol=1e-3)


def test_a_ridge_has_no_standard_errors(trial):
    fit = model("y ~ 1", trial[trial.t == 1].assign(y=lambda f: f.y > 0)).fit(seed=1)
    assert (
        any("singular" in warning for warning in fit.warnings) and fit.estimates().se.isna().all()
    )


def test_a_covariate_in_the_millions(trial, trial_fit):
    fit = gaussian("y ~ x + arm", trial.assign(x=3e6 * trial.x + 8e8), transition="S").fit(
        seed=1, starts=5
    )
    np.testing.assert_allclose(
        [fit.loglik, fit.coef["x"] * 3e6, fit.se["x"] * 3e6],
        [trial_fit.loglik, trial_fit.coef["x"], trial_fit.se["x"]],
        rtol=1e-5,
    )


def test_a_users_column_named_s(trial, trial_model):
    with pytest.raises(blm.InputError, match="column 'S'.*dropout='S'"):
        gaussian("y ~ x", trial.assign(S=trial.arm))
    assert gaussian("y ~ x", trial.assign(S=trial.arm), dropout="S").dropout_time.max() == 1
    assert gaussian(
        "y ~ x", trial.assign(S=trial.id.map(trial_model.dropout_time))
    ).dropout_time.equals(trial_model.dropout_time)


@pytest.mark.parametrize(("term", "levels"), [("g", ["a", "b", "c"]), ("C(g)", [1, 2, 3])])
def test_factor_levels_at_prediction(trial, term, levels):
    frame = trial.assign(g=np.array(levels)[trial.id % 3])
    fit = gaussian(f"y ~ {term}", frame).fit(seed=1, starts=3)
    everyone, subset = blm.predict(fit), frame[frame.g == levels[2]]
    np.testing.assert_allclose(
        blm.predict(fit, subset).estimate, everyone.estimate[everyone.id % 3 == 2]
    )
    with pytest.raises(blm.InputError, match="'g' is .* fitted to the levels"):
        blm.predict(fit, subset.assign(g=levels[2] * 2))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ C(id)", {}, "'id', used as a factor, has 3,000 factor levels"),
        ("y ~ C(id + 1)", {}, "factor levels"),
        ("y ~ name", {}, "factor levels"),
        ("y ~ C(id % 400):C(id % 300)", {}, "parameters"),
        ("y ~ 1", {"states": 5000}, "5,000 states"),
        ("y ~ 1", {"states": 20, "order": 2}, "combined states"),
        ("y ~ 1", {"states": 30, "transition": "C(id % 9)"}, "parameters"),
        ("y ~ 1", {"occasions": range(100_001)}, "occasions"),
        ("y ~ 1", {"family": "ordinal"}, "response categories"),
        ("y ~ " + " * ".join(f"log(x + {i})" for i in range(40)), {}, "too many terms"),
    ],
)
def test_limits(formula, options, message):
    frame = grid(3000, 2, np.random.default_rng(0)).assign(
        y=lambda f: f.x, name=lambda f: "p" + f.id.astype(str)
    )
    with pytest.raises(blm.InputError, match=message):
        model(formula, frame, **{"family": "gaussian"} | options)


def test_the_file_size_limit(tmp_path, monkeypatch):
    pd.DataFrame({"a": range(100)}).to_csv(tmp_path / "a.csv")
    monkeypatch.setitem(LIMITS, "file bytes", 100)
    with pytest.raises(blm.InputError, match="the limit is 100"):
        blm.read_data(tmp_path / "a.csv")
