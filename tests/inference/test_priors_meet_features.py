"""Priors of the user's together with labels, modes, constraints and the user's own draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayeslm as blm
from bayeslm import compat
from bayeslm.errors import codes_of
from tests.inference.test_maxima import QUIET
from tests.panels import model

GAUSSIAN = {"family": "gaussian", "initial": "1", "transition": "1"}


@pytest.fixture(scope="module")
def data():
    """Two lasting groups, at 0 and at 5. The slope of x is 1, and z has none."""
    rng = np.random.default_rng(0)
    subject, t = np.indices((60, 3)).reshape(2, -1)
    frame = pd.DataFrame(
        {"id": subject, "t": t, "x": rng.normal(size=180), "z": rng.normal(size=180)}
    )
    return frame.assign(y=5 * (subject % 2) + frame.x + rng.normal(size=180))


def test_a_prior_that_puts_the_high_state_first_finds_it_there(data):
    priors = {"Intercept": pm.Normal.dist([5, 0], 2)}
    fit = model("y ~ x", data, 2, priors=priors, **GAUSSIAN).fit("map", starts=2, **QUIET)
    assert fit.state_coef.to_numpy().ravel() == pytest.approx([5, 0], abs=0.3)


def test_both_humps_of_a_mixture_prior_get_their_share_of_the_draws(data):
    centred = data.x - data.x.mean()
    slope = centred @ data.y / (centred @ centred)
    humps = slope + np.array([-0.6, 0.6])
    priors = {"x": pm.NormalMixture.dist([0.7, 0.3], mu=humps, sigma=0.03)}
    posterior = model("y ~ x", data, 1, priors=priors, **GAUSSIAN).sample(
        400, tune=200, chains=1, **QUIET
    )
    # The likelihood is the same at both humps, so their weights are the prior's.
    is_low = posterior.sample.theta[..., 0] < slope
    assert is_low.mean() == pytest.approx(0.7, abs=4 * stats.bernoulli.std(0.7) / np.sqrt(400))


def test_a_mean_that_would_cancel_is_refused_and_the_advice_works(data):
    built = model("y ~ x", data, 2, **GAUSSIAN | {"transition": "z"})
    for prior in (pm.Normal.dist(2, 0.1), pm.HalfNormal.dist(1)):
        with pytest.raises(blm.InputError, match="would cancel"):
            built.replace(priors={"transition:z": prior})
    with pytest.warns(blm.FitWarning, match="would cancel"):
        built.replace(priors={"transition_coef": pm.Normal.dist(2, 0.1)})
    advised = built.replace(priors={"transition:z": pm.Normal.dist([[0.5, 0], [0, 0]], 0.01)})
    found = advised.fit("map", starts=2, **QUIET).estimates().estimate
    assert found["transition[1->1]:z"] == pytest.approx(0.5, abs=0.02)


def test_a_prior_on_intercepts_binds_once_the_last_class_is_held(data):
    priors = {"Intercept": pm.Normal.dist(20, 0.01)}
    with pytest.warns(blm.FitWarning, match="without the classes' shifts"):
        built = model("y ~ x", data, 2, classes=2, membership="1", priors=priors, **GAUSSIAN)
    held = built.replace(priors=priors | {"class_coef": pm.Normal.dist(0, [[10], [0.01]])})
    intercepts = held.fit("map", starts=2, **QUIET).estimates().estimate.filter(like="Intercept[")
    assert intercepts.tolist() == pytest.approx([20, 20], abs=0.2)


def test_equal_parameters_have_one_prior(data):
    built = model("y ~ x + z", data, 1, equal=[["x", "z"]], **GAUSSIAN)
    with pytest.raises(blm.InputError, match="Keep one of them"):
        built.replace(priors={"x": pm.Uniform.dist(-1, 0), "z": pm.Normal.dist(0, 10)})
    shared = built.replace(priors={"coef": pm.Laplace.dist(0, 0.3)})
    draws = compat.group(shared.sample_prior(2000, seed=1), "prior")["coef"].to_numpy()[0]
    assert draws[:, 0] == pytest.approx(draws[:, 1])
    assert draws[:, 0].std() == pytest.approx(0.3 * np.sqrt(2), rel=0.1)
    coef = shared.sample(50, tune=100, chains=1, **QUIET).coef
    assert coef["x"] == pytest.approx(coef["z"])


def test_a_default_beside_a_prior_on_an_interaction_is_printed_as_it_acts(data):
    built = model("y ~ x * z", data.assign(z=data.z + 100), 1, **GAUSSIAN)
    built = built.replace(priors={"x:z": pm.Normal.dist(1, 0.1)})
    text = built.priors.to_frame().set_index("term").prior["x"]
    assert text.endswith("at mean covariates")
    coef = compat.group(built.sample_prior(2000, seed=1), "prior")["coef"]
    at_the_mean = coef.sel(term="x") + (data.z.mean() + 100) * coef.sel(term="x:z")
    printed_sd = float(text.split(", ")[1].rstrip(")"))
    assert float(at_the_mean.std()) == pytest.approx(printed_sd, rel=0.1)


def test_priors_that_cannot_be_sampled_are_named(data):
    built = model("y ~ x", data, 1, **GAUSSIAN)
    with pytest.raises(blm.InputError, match="censored"):
        built.replace(priors={"x": pm.Censored.dist(pm.Normal.dist(), 0, 1)}).sample(**QUIET)


def test_own_draws_keep_every_variable_and_must_meet_the_constraints(data):
    built = model("y ~ x", data, 1, **GAUSSIAN)
    with pm.Model(coords={"site": ["a", "a", "b"]}):
        scale = pm.HalfNormal("coef_scale_prior", 1)
        pm.Normal("u", dims="site")
        built.observe(coef=scale * pm.Normal("raw"), engine="fused")
        options = {"progressbar": False, "compute_convergence_checks": False}
        draws = pm.sample(20, tune=20, chains=1, cores=1, random_seed=1, **options)
    posterior = built.posterior(draws)
    assert {"coef_scale_prior", "u[a (0)]", "u[a (1)]"} <= set(posterior.own_variables.index)
    assert "coef_scale_prior" in str(posterior.summary())
    with pytest.raises(blm.InputError, match="'x' is free in them"):
        built.replace(fixed={"x": 0}).posterior(draws)


def test_a_climb_that_is_stranded_at_a_probability_of_0_is_no_rival(real):
    options = {"subject": "PATIENT", "time": "VISIT", "states": 3, **GAUSSIAN}
    built = blm.LatentMarkov("CHANGE ~ BASVAL + THERAPY", real("antidepressant"), **options)
    assert "rival_maximum" not in codes_of(built.fit(starts=100, **QUIET).warnings)


def test_a_predictive_check_is_in_the_users_scores(data):
    graded = data.assign(y=10 * pd.qcut(data.y, 3, labels=False) + 5)
    fit = model("y ~ x", graded, 1, family="ordinal").fit(**QUIET)
    check = blm.predictive_check(fit, 5, seed=1, progress=False)
    means = check[check.statistic == "mean by occasion"].observed
    assert means.tolist() == pytest.approx(graded.groupby("t").y.mean().tolist())
