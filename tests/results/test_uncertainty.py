"""Sandwich errors, fixed parameters, profiles, scores, and the intervals of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import bayeslm as blm
from tests.enumeration import Enumeration
from tests.panels import gaussian_trial, grid, model, skin_model

GLMS = {"bernoulli": sm.families.Binomial, "poisson": sm.families.Poisson}


def clustered(family, n, rng):
    """With a normal effect of the subject, which a GLM leaves out."""
    frame = grid(n, 5, rng).assign(w=rng.uniform(0.5, 3, n).repeat(5))
    eta = 0.3 * frame.x + 0.5 * frame.arm + rng.normal(size=n).repeat(5)
    draws = {
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gaussian": rng.normal(eta),
    }
    return frame.assign(y=draws[family])


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
def test_the_sandwich_is_statsmodels(family):
    frame = clustered(family, 60, np.random.default_rng(0))
    fit = model("y ~ x + arm", frame, 1, family=family).fit(se="robust")
    theirs = (
        smf.glm("y ~ x + arm", frame, family=GLMS[family]())
        if family in GLMS
        else smf.ols("y ~ x + arm", frame)
    ).fit(cov_type="cluster", cov_kwds={"groups": frame.id})
    np.testing.assert_allclose(fit.se, theirs.bse[1:], rtol=1e-5)
    terms = ["x", "arm"]
    np.testing.assert_allclose(
        fit.cov_params().loc[terms, terms], theirs.cov_params().loc[terms, terms], rtol=1e-4
    )


def test_sampling_weights_are_weighted_least_squares_at_any_scale():
    frame = clustered("gaussian", 60, np.random.default_rng(1))
    theirs = smf.wls("y ~ x + arm", frame, weights=frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.id}
    )
    for scale in (1, 1000):
        scaled = frame.assign(w=scale * frame.w)
        fit = model("y ~ x + arm", scaled, 1, family="gaussian", sampling_weights="w").fit()
        np.testing.assert_allclose(fit.coef, theirs.params[1:], rtol=1e-6)
        np.testing.assert_allclose(fit.se, theirs.bse[1:], rtol=1e-5)


def test_the_sandwich_covers_where_two_states_are_too_few():
    covered = {"model": 0, "robust": 0}
    for seed in range(100):
        rng = np.random.default_rng(seed)
        frame = grid(150, 6, rng)
        frame["y"] = (0.3 + rng.normal(size=150).repeat(6)) * frame.x + rng.normal(size=900)
        frame["y"] += 5 * rng.integers(2, size=150).repeat(6)
        built = model("y ~ x", frame, family="gaussian", initial="1", transition=None)
        for se in covered:
            row = built.fit(se=se, starts=1, seed=1).estimates().loc["x"]
            covered[se] += row.lower < 0.3 < row.upper
    assert covered["robust"] >= stats.binom.ppf(0.001, 100, 0.95) > covered["model"]


def test_a_fixed_coefficient_is_an_offset(trial, trial_model):
    fixed = trial_model.fit(fixed={"x": 0.2}, seed=1, starts=6)
    offset = model("y ~ offset(0.2 * x) + arm", trial, family="gaussian").fit(seed=1, starts=6)
    assert (fixed.loglik, fixed.n_params) == (pytest.approx(offset.loglik), offset.n_params)
    assert fixed.coef["x"] == pytest.approx(0.2)
    assert fixed.se["arm"] == pytest.approx(offset.se["arm"], rel=1e-4)


def test_fixed_parameters_and_the_sandwich_are_saved(trial_model, tmp_path):
    fit = trial_model.fit(fixed={"sd": 1.0}, se="robust", seed=1, starts=4)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(blm.load(tmp_path / "fit.nc").estimates(), fit.estimates())
    assert fit.estimates().estimate["sd"] == pytest.approx(1)


def test_a_profile_is_where_the_deviance_has_grown_by_chi_squared():
    frame = clustered("bernoulli", 12, np.random.default_rng(2))

    def loglik(slope):
        glm = smf.glm("y ~ x", frame, family=sm.families.Binomial(), offset=slope * frame.arm)
        return glm.fit().llf

    found = model("y ~ x + arm", frame, 1).fit().profile("arm", 0.9)
    floor = loglik(found.estimate) - stats.chi2.ppf(0.9, 1) / 2
    ends = [optimize.brentq(lambda b: loglik(b) - floor, found.estimate, far) for far in (-9, 9)]
    np.testing.assert_allclose(found[["lower", "upper"]], ends, atol=1e-3)


def test_a_profile_on_the_boundary_has_one_finite_end():
    frame = clustered("bernoulli", 12, np.random.default_rng(2))
    fit = model("y ~ arm", frame.assign(y=frame.y | frame.arm), 1).fit()
    found = fit.profile("arm")
    assert np.isnan(fit.se["arm"])
    assert 0 < found.lower < 5
    assert found.upper == np.inf


def test_a_rival_maximum_outside_an_interval_is_named(skin):
    fit = skin_model(skin, 3).fit(seed=1)
    assert any("Another maximum" in w and "exposure at 0.6" in w for w in fit.warnings)
    assert fit.profile("exposure").lower < 0.6


def test_new_subjects_are_scored_under_the_fitted_design(trial):
    built = model("y ~ scale(x)", trial, family="gaussian")
    fit, new = built.fit(seed=1, starts=4), gaussian_trial(5, 5, seed=3)
    new["x"] += 2
    plain = model("y ~ x", trial, family="gaussian")
    theta = plain.fit(seed=1, starts=4).theta
    naive = Enumeration(plain, new, theta, {"y": "gaussian"}, states=2)
    expected = [np.log(sum(naive.joint(subject).values())) for subject in range(5)]
    np.testing.assert_allclose(fit.score(new), expected, atol=1e-4)
    assert fit.score(trial).sum() == pytest.approx(fit.loglik)


def test_probabilities_at_chosen_covariates(trial):
    frame = trial.assign(y=1 * (trial.y > 0))
    fit = model("y ~ x", frame, initial="arm", transition="arm").fit("map", seed=1, starts=4)
    b = fit.estimates().estimate
    first = fit.probabilities("initial", at={"arm": 1}).estimate[0]
    assert first == pytest.approx(special.expit(b["initial[1]:Intercept"] + b["initial[1]:arm"]))
    np.testing.assert_allclose(
        fit.probabilities("response", at={"x": 2}).estimate,
        special.expit(fit.state_coef.Intercept + 2 * b["x"]),
    )
    assert "P(y)" in str(fit.summary())


def test_each_interval_of_predict_covers_its_own_target():
    full = gaussian_trial(400, 3, seed=5).query("t <= 2")
    fit = model("y ~ x + arm", full, family="gaussian", initial="1", transition="1").fit(
        starts=4, seed=1
    )
    new = gaussian_trial(500, 2, seed=6).query("id == id[t == 2].tolist()")
    hidden = new.assign(y=new.y.where(new.t == 1))
    truth = new[new.t == 2]
    mean = 3 * truth.true_state - 1.5 + 0.5 * truth.x + 0.7 * truth.arm

    def covers(interval, target):
        rows = blm.predict(fit, hidden, interval=interval, seed=1).query("t == 2")
        return np.mean((rows.lower.to_numpy() < target) & (target < rows.upper.to_numpy()))

    assert covers("expectation", mean) < 0.5 < 0.9 < covers("state", mean)
    assert covers("response", truth.y) == pytest.approx(0.95, abs=0.035)
    assert covers("state", truth.y) < 0.8


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"formula": "y ~ x + year"}, "Intercept[1]"),
        ({"transition": "year"}, "transition[2->1]:Intercept"),
    ],
)
def test_an_intercept_far_from_the_data_is_held_and_profiled(options, name):
    """It is then mostly a slope, whose log-likelihood is nearly quadratic."""
    data = gaussian_trial(300, 4).assign(year=lambda frame: frame.t + 2014)
    given = {"formula": "y ~ x", "family": "gaussian", "initial": "1", "transition": "1"} | options
    built = model(data=data, **given)
    fit = built.fit(seed=1, starts=5)
    row = fit.estimates().loc[name]
    np.testing.assert_allclose(
        fit.profile(name).to_numpy()[-2:], row[["lower", "upper"]].astype(float), atol=0.2 * row.se
    )
    held = built.fit(fixed={name: row.estimate + row.se}, seed=1, starts=5)
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_infinite_degrees_of_freedom_get_no_interval(seed):
    rng = np.random.default_rng(seed)
    frame = grid(200, 4, rng).assign(y=rng.uniform(size=800))  # Lighter tails than any t's.
    fit = model("y ~ x", frame, 1, family="student_t").fit()
    assert fit.converged and np.isnan(fit.estimates().se["df"])
    assert [warning for warning in fit.warnings if "dispersion is 0 or infinite" in warning]


def test_criteria_under_sampling_weights_are_doubted():
    frame = clustered("gaussian", 40, np.random.default_rng(0))
    built = model("y ~ x", frame, family="gaussian", sampling_weights="w")
    selection = blm.select(built, [1, 2], ["ignorable"], seed=1, starts=2)
    assert "pseudo-likelihood" in selection.warnings[0]
