import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import grid, model


def test_it_is_the_linear_mixed_model():
    data = cohorts.shared_parameter(150)
    fit = model("y ~ t + arm", data, 1, family="gaussian", random="1").fit()
    theirs = smf.mixedlm("y ~ t + arm", data, groups="id").fit(reml=False)
    assert fit.loglik == pytest.approx(theirs.llf, abs=3e-3)
    np.testing.assert_allclose(fit.se, theirs.bse[["t", "arm"]], rtol=2e-3)
    levels = fit.decode().groupby("id").random_intercept.first()
    np.testing.assert_allclose(
        levels, [u.iloc[0] for u in theirs.random_effects.values()], atol=5e-3
    )


def test_in_the_hazard_it_removes_the_bias_of_dropout():
    fit = model(
        "y ~ t + arm", cohorts.shared_parameter(1500), 1, family="gaussian", random="1", hazard="1"
    ).fit()
    truth = pd.Series(
        {"t": 0.3, "random_sd": 1.5, "hazard~random_loading": 1.0, "hazard~Intercept[1]": -1.5}
    )
    table = fit.estimates().loc[truth.index]
    assert ((table.estimate - truth).abs() < 2.5 * table.se).all()
    last = blm.marginal_means(fit).iloc[-1]
    assert abs(last.estimate - 1.75) < 2.5 * last.se


def test_marginal_means_integrate_over_it():
    data = cohorts.shared_parameter(200)
    fit = model("y ~ arm", data.assign(y=data.y > 2), 1, random="1").fit()
    p = fit.estimates().estimate
    normal = stats.norm(p["Intercept[1]"] + p["arm"], p["random_sd"])
    assert blm.marginal_means(fit, "arm").estimate.iloc[-1] == pytest.approx(
        normal.expect(special.expit), abs=1e-4
    )


def test_a_narrow_posterior_gets_more_nodes():
    rng = np.random.default_rng(0)
    data = grid(40, 12, rng).assign(y=rng.normal(0, 6, 40).repeat(12) + rng.normal(size=480))
    fit = model("y ~ 1", data, 1, family="gaussian", random="1").fit()
    p = fit.estimates().estimate
    exact = stats.multivariate_normal(
        np.full(12, p["Intercept[1]"]), p["random_sd"] ** 2 + p["sd"] ** 2 * np.eye(12)
    )
    assert fit.loglik == pytest.approx(
        exact.logpdf(data.y.to_numpy().reshape(40, 12)).sum(), abs=3e-3
    )
    assert fit.loglik == pytest.approx(
        smf.mixedlm("y ~ 1", data, groups="id").fit(reml=False).llf, abs=3e-3
    )


def test_an_sd_of_zero_is_named():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 4))
    data = grid(60, 4, rng).assign(y=(noise - noise.mean(axis=1, keepdims=True)).ravel())
    fit = model("y ~ 1", data, 1, family="gaussian", random="1").fit()
    assert "random intercept's sd is 0" in " ".join(fit.warnings)


def test_a_trial_uses_it_where_it_fits_better():
    options = {
        "response": "y",
        "subject": "id",
        "time": "t",
        "by": "arm",
        "states": 2,
        "starts": 2,
        "m": 2,
    }
    for data, wanted in (
        (cohorts.shared_parameter(150), "1"),
        (cohorts.with_reasons(150)[0], None),
    ):
        analysis = blm.analyse_trial(data, models=["ignorable"], seed=1, **options)
        assert analysis.results["ignorable"].structure.spec.random == wanted
