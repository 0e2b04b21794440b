"""Priors of the user's: any distribution, by block or by term, printed as it was given."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayeslm as blm
from bayeslm.analysis.dropout_models import variant
from bayeslm.bayes.prior_text import describe
from tests.inference.test_maxima import QUIET
from tests.panels import gaussian_trial, model

CALLS = """
AsymmetricLaplace(2, 5, 7); Beta(2, 5); Cauchy(2, 5); ExGaussian(2, 5, nu=7); Exponential(5); Flat();
Gamma(2, 10); Gamma([2, 3], 0.3); Gumbel(2, 5); HalfCauchy(2); HalfNormal(2); HalfStudentT(2, 5);
InverseGamma(2, 5); Kumaraswamy(2, 5); Laplace(2, 5); LogNormal(2, 5); Logistic(2, 5); LogitNormal(2, 5);
Moyal(2, 5); Normal(0, 1e-06); Normal([0, 2], [10, 0.01]); Pareto(2, 5); Rice(2, 5); SkewNormal(2, 5, 7);
SkewStudentT(2, 5, mu=7, sigma=11); StudentT(2, 5, sigma=7); Triangular(2, 7, 5); Uniform(2, 5);
TruncatedNormal(2, 5, lower=1); VonMises(2, 5); Wald(2, 5, alpha=1); Weibull(2, 5);
MvNormal([0, 1], [[2, 1], [1, 2]]); Truncated(StudentT(3, 0, sigma=2), lower=0);
Truncated(Gamma(2, 10), lower=0.1, upper=3); Mixture([0.5, 0.5], Normal([0, 1], [0.1, 3]))
"""


class Distributions(dict):
    def __missing__(self, name):
        return getattr(pm, name).dist


@pytest.mark.parametrize("call", [call.strip() for call in CALLS.split(";")])
def test_a_prior_prints_as_the_call_that_made_it(call, uncompiled):
    assert describe(eval(call, {}, Distributions())) == call


@pytest.fixture(scope="module")
def plain():
    frame = gaussian_trial(40, 3)
    frame = frame.assign(site=np.array(list("abc"))[frame.id % 3], x=frame.x + 3)
    return model("y ~ x * arm + site", frame, family="gaussian", initial="1", transition="arm")


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Truncated.dist(pm.StudentT.dist(nu=3), lower=2),
        lambda: pm.Mixture.dist([0.5, 0.5], [pm.Pareto.dist(3, 2), pm.Pareto.dist(5, 2)]),
        lambda: pm.CustomDist.dist(
            2.0, dist=lambda at, size: at + pm.Exponential.dist(1, size=size)
        ),
        lambda: pm.Interpolated.dist(np.array([2.0, 3, 4]), np.array([0.0, 1, 0])),
    ],
    ids=["truncated", "mixture", "custom", "interpolated"],
)
def test_any_distribution_gives_a_posterior(plain, make, uncompiled):
    built = plain.replace(formula="y ~ 1", states=1, transition="1", priors={"sd": make()})
    posterior = built.sample(20, tune=30, chains=1, diagnose=False, **QUIET)
    assert posterior.idata["posterior"]["sd"].min() >= 2 and "sd" in repr(built.priors)


def test_a_prior_by_term_is_on_that_term_alone(plain, uncompiled):
    priors = {
        "x": pm.Normal.dist(5, 0.5),
        "site": pm.Uniform.dist([1, 3], [2, 4]),
        "transition:arm": pm.Normal.dist(0, 0.01),
    }
    built = plain.replace(priors=priors)
    drawn = built.sample_prior(400, seed=1)["prior"]
    default = plain.sample_prior(400, seed=2)["prior"]
    coef, default_coef = (each["coef"][0].to_pandas() for each in (drawn, default))
    assert stats.kstest(coef["x"], stats.norm(5, 0.5).cdf).pvalue > 0.001
    assert coef["site[T.b]"].between(1, 2).all() and coef["site[T.c]"].between(3, 4).all()
    assert stats.ks_2samp(coef["x:arm"], default_coef["x:arm"]).pvalue > 0.001
    assert float(abs(drawn["transition_coef"].sel(transition_term="arm")).max()) < 0.1

    table = built.priors.to_frame().set_index(["block", "term"]).prior
    assert table["coef", "x"] == "Normal(5, 0.5)"
    assert table["coef", "x:arm"] == plain.priors.to_frame().set_index("term").prior["x:arm"]


def test_it_gives_the_posterior_mode_that_the_normal_equations_do(plain, uncompiled):
    frame = plain.structure.data
    priors = {
        "x": pm.Normal.dist(2, 0.1),
        "Intercept": pm.Flat.dist(),
        "sd": pm.Uniform.dist(0.999, 1.001),
    }
    built = model("y ~ x", frame, 1, family="gaussian", priors=priors)
    x = frame.x - frame.x.mean()
    expected = (x @ frame.y + 2 * 100) / (x @ x + 100)
    assert built.fit("map", **QUIET).coef["x"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["sight"], "Did you mean 'site'"),
        (["coef", "x"], "either the block or its terms"),
        (["site", "site[T.b]"], "more than one prior"),
    ],
)
def test_unclear_names_are_refused(plain, names, message):
    with pytest.raises(blm.InputError, match=message):
        plain.replace(priors={name: pm.Normal.dist() for name in names})


def test_a_variant_of_the_model_keeps_the_priors_of_its_terms(plain):
    built = plain.replace(priors={"x": pm.Normal.dist(), "transition:arm": pm.Normal.dist()})
    assert list(variant(built, {"transition": None}).priors.custom) == ["x"]
