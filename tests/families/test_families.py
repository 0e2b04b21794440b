"""At one state, every family is a GLM that statsmodels or SciPy can fit."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayeslm as blm
from bayeslm.families import FAMILIES
from tests.panels import SKIN, grid, markov_states, model

LINKS = {
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
}


def draw(family, eta, rng):
    """Responses from NumPy alone, and the true extra parameters."""
    mean = np.exp(eta)
    return {
        "bernoulli": lambda: (rng.binomial(1, special.expit(eta)), {}),
        "binomial": lambda: (rng.binomial(6, special.expit(eta)), {}),
        "poisson": lambda: (rng.poisson(mean), {}),
        "negative_binomial": lambda: (rng.negative_binomial(3, 3 / (3 + mean)), {"size": 3}),
        "gaussian": lambda: (rng.normal(eta, 0.7), {"sd": 0.7}),
        "student_t": lambda: (eta + 0.5 * rng.standard_t(4, len(eta)), {"scale": 0.5, "df": 4}),
        "gamma": lambda: (rng.gamma(4, mean / 4), {"shape": 4}),
        "ordinal": lambda: (
            np.digitize(rng.logistic(eta), [0, 1, 2.5]),
            {"cutpoint 1|2": 1, "cutpoint 2|3": 2.5},
        ),
        "categorical": lambda: (
            (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1),
            {},
        ),
    }[family]()


def panel(family, n, apart=0.0, seed=0):
    rng = np.random.default_rng(seed)
    frame = grid(n, 6, rng).assign(
        trials=6, o=rng.normal(0, 0.2, 6 * n), w=np.repeat(rng.integers(1, 4, n), 6)
    )
    y, extras = draw(
        family, 0.3 + 0.5 * frame.x.to_numpy() + apart * (markov_states(n, 6, rng) - 0.5), rng
    )
    return frame.assign(y=y), extras


def fitted(family, frame, formula="y ~ x", states=1, **options):
    return model(
        formula,
        frame,
        states,
        family=family,
        trials="trials" if family == "binomial" else None,
        **options,
    )


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", None),
        ("gaussian", None),
        *((f, link) for f in ("bernoulli", "binomial") for link in LINKS),
    ],
)
def test_glms_with_offsets_and_weights(family, link):
    frame, _ = panel(family, 100)
    fit = fitted(family, frame, "y ~ x + offset(o)", link=link, weights="w").fit()
    copies = frame.loc[frame.index.repeat(frame.w)]
    y = np.column_stack([copies.y, 6 - copies.y]) if family == "binomial" else copies.y
    kind = (
        sm.families.Binomial(LINKS[link]()) if link else getattr(sm.families, family.capitalize())()
    )
    theirs = sm.GLM(
        y, np.column_stack([copies.x, np.ones(len(copies))]), kind, offset=copies.o
    ).fit(method="newton")
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(fit.estimates().estimate[:2], theirs.params, atol=1e-6)
    np.testing.assert_allclose(fit.estimates().se[:2], theirs.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "link", "reference", "slopes"),
    [
        (
            "negative_binomial",
            None,
            lambda f: sm.NegativeBinomial(f.y, sm.add_constant(f.x)),
            lambda p: [p["x"]],
        ),
        (
            "categorical",
            None,
            lambda f: sm.MNLogit(f.y, sm.add_constant(f.x)),
            lambda p: p.loc["x"],
        ),
        (
            "ordinal",
            "logit",
            lambda f: OrderedModel(f.y, f[["x"]], distr="logit"),
            lambda p: [p["x"]],
        ),
        (
            "ordinal",
            "probit",
            lambda f: OrderedModel(f.y, f[["x"]], distr="probit"),
            lambda p: [p["x"]],
        ),
    ],
)
def test_other_models_of_statsmodels(family, link, reference, slopes):
    frame, _ = panel(family, 100)
    fit = fitted(family, frame, link=link).fit()
    theirs = reference(frame).fit(method="bfgs", gtol=1e-7, maxiter=500, disp=False)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(fit.coef, slopes(theirs.params), atol=1e-4)
    np.testing.assert_allclose(fit.se, slopes(theirs.bse), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "log_density"),
    [
        (
            "gamma",
            lambda y, eta, extra: stats.gamma.logpdf(y, extra[0], scale=np.exp(eta) / extra[0]),
        ),
        ("student_t", lambda y, eta, extra: stats.t.logpdf(y, extra[1], eta, extra[0])),
    ],
)
def test_against_scipy(family, log_density):
    frame, extras = panel(family, 100)
    theirs = optimize.minimize(
        lambda p: -log_density(frame.y, p[0] * frame.x + p[1], np.exp(p[2:])).sum(),
        np.zeros(2 + len(extras)),
    )
    fit = fitted(family, frame).fit()
    assert fit.loglik == pytest.approx(-theirs.fun, abs=1e-6)
    np.testing.assert_allclose(fit.theta, theirs.x, atol=1e-3)


@pytest.mark.parametrize("method", ["ml", "map", "nuts"])
@pytest.mark.parametrize("family", FAMILIES)
def test_two_states_are_recovered(family, method):
    frame, extras = panel(family, 80 if method == "nuts" else 300, apart=3.0)
    built = fitted(family, frame, states=2, initial="1", transition="1")
    result = (
        built.sample(150, tune=150, chains=1, seed=1, starts=4, diagnose=False)
        if method == "nuts"
        else built.fit(method, seed=1, starts=4)
    )
    head = "y[1]~" * (family == "categorical")
    low, high = (2, 1) if head else (1, 2)  # More of the middle category is a lower mean score.
    truth = {
        f"{head}x": 0.5,
        f"{head}Intercept[{low}]": -1.2,
        f"{head}Intercept[{high}]": 1.8,
        "transition[1->1]:Intercept": special.logit(0.85),
    } | extras
    table = result.estimates().loc[list(truth)]
    assert (abs(table.estimate - list(truth.values())) < 4 * table.se).all(), table


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_distribution_functions_and_means_agree(family):
    frame, _ = panel(family, 400, apart=2.0)
    built = fitted(family, frame, states=2, initial="1", transition="1")
    simulated = built.fit("map", seed=1, starts=2).simulate(seed=2)
    fit = built.replace(data=simulated).fit("map", seed=1, starts=2)
    residuals = blm.pseudo_residuals(fit).residual.to_numpy()
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 0.07
    category = 1 if family == "categorical" else None
    y = simulated.y == 1 if category else simulated.y / (6 if family == "binomial" else 1)
    assert blm.marginal_means(fit, category=category).estimate.mean() == pytest.approx(
        y.mean(), abs=2 * y.sem()
    )


def test_real_ordinal_and_overdispersed_responses(real, skin):
    severity = [
        model(
            "severity ~ drug * sqrt(week)", real("schizophrenia"), J, time="week", family="ordinal"
        ).fit(seed=1, starts=10)
        for J in (1, 2)
    ]
    assert severity[1].converged and severity[1].criteria["BIC"] < severity[0].criteria["BIC"] - 100
    counts = model(
        SKIN.replace("cancer", "count"),
        skin,
        time="year",
        family="negative_binomial",
        transition=None,
    ).fit(seed=1, starts=4)
    assert counts.converged and counts.loglik > -4051.229 + 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"family": "poisson", "link": "probit"},
            "poisson family does not support the probit link",
        ),
        (
            {"family": "ordinal", "link": "cloglog"},
            "ordinal family does not support the cloglog link",
        ),
        (
            {"family": "poisson", "dispersion": "state"},
            "dispersion='state' is not supported with the poisson",
        ),
        ({"family": "poisson", "trials": "trials"}, "trials is not supported"),
        ({"family": "binomial"}, "needs trials"),
        ({"family": "binomial", "trials": "w"}, "from 0 to the number of trials"),
        ({"family": ["poisson", "gamma"]}, "2 entries for 1 formula"),
        ({"family": "poisson", "hazard": "1", "initial": "S"}, "hazard is not supported with S"),
        ({"family": "poisson", "hazard": "1"}, "Nobody drops out"),
        ({"family": "poisson", "censored": "arm"}, "censored is not supported without hazard"),
        (
            {"family": "poisson", "order": 2, "transition": None},
            "order=2 is not supported with transition=None",
        ),
        (
            {"family": "poisson", "classes": 2, "varying": "0 + x"},
            "classes is not supported without an intercept",
        ),
        ({"family": "poisson", "forbidden": [(1, 1), (1, 2)]}, "Every move from state 1"),
        ({"family": "poisson", "absorbing": [3]}, "states from 1 to 2"),
        ({"family": "poisson", "transition": "offset(o)"}, "offset.. is not supported"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(options, message):
    with pytest.raises(blm.InputError, match=message):
        model("y ~ x", panel("binomial", 20)[0], **options)
