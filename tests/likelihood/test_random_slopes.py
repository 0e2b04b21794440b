"""Random slopes and placed nodes, against a dense integration and the linear mixed model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

import bayeslm as blm
from bayeslm.likelihood import logspace
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import sampled_path
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.placement import NodePlan
from bayeslm.likelihood.scan import compile_scan
from bayeslm.likelihood.simulation import draw_path
from tests.likelihood.test_engines import finite_differences
from tests.panels import markov_states, model, with_dropout

QUIET = {"seed": 1, "workers": 1, "progress": False}
IGNORABLE = {"initial": "1", "transition": "1"}


def growth(n, T=5, sds=(1.0, 0.5), correlation=0.3, gap=0.0, seed=0):
    """Lines with an error sd of 1, and states ``gap`` apart. Those who rise fast leave more."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(n).repeat(T), "t": np.tile(np.arange(T), n)})
    z = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)[frame.id]
    eta = sds[0] * z[:, 0] + (0.2 + sds[1] * z[:, 1]) * frame.t
    eta += gap * (markov_states(n, T, rng) - 0.5)
    frame["y"] = eta + rng.normal(size=len(frame))
    frame["ill"] = (rng.random(len(frame)) < special.expit(eta)).astype(int)
    return with_dropout(frame, special.expit(-2.2 + z[:, 1]), rng)


def dense_loglik(frame, p, states=1, response="y", hazard=None):
    """By a fine grid over the standardised effects themselves, with their bivariate density."""
    axis = np.linspace(-6.5, 6.5, 101)
    level, slope = (part.ravel() for part in np.meshgrid(axis, axis))
    rho = p["random_correlation[t]"]
    prior = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf(np.column_stack([level, slope]))
    numbers = range(1, states + 1)
    first, moves = np.ones(1), np.ones((1, 1))
    if states == 2:
        first = special.softmax([p["initial[1]:Intercept"], 0])
        moves = special.softmax([[p[f"transition[{k}->1]:Intercept"], 0] for k in numbers], axis=1)

    def leaving(stem):
        frailty = p[f"{stem}random_loading"] * level + p[f"{stem}random_loading[t]"] * slope
        return frailty[:, None] + [p[f"{stem}Intercept[{j}]"] for j in numbers]

    total = 0.0
    for _, own in frame.groupby("id"):
        forward = prior[:, None] * (axis[1] - axis[0]) ** 2 * first
        for t, y in zip(own.t, own[response], strict=True):
            effects = p["random_sd"] * level + (p["t"] + p["random_sd[t]"] * slope) * t
            eta = effects[:, None] + [p[f"Intercept[{j}]"] for j in numbers]
            if response == "y":
                forward *= np.exp(-0.5 * ((y - eta) / p["sd"]) ** 2) / p["sd"] / np.sqrt(2 * np.pi)
            else:
                forward *= special.expit(eta if y else -eta)
            forward = forward @ moves
            if hazard == "grid" and t < frame.t.max():
                forward *= special.expit(leaving("hazard~") * (1 if t == own.t.max() else -1))
        if hazard == "exact":
            intensity = np.exp(leaving("hazard[death]~"))
            forward *= np.exp(-intensity * own.end.iloc[0]) * intensity ** own.why.notna().iloc[0]
        total += np.log(forward.sum())
    return total


def with_exact_exits(frame):
    last = frame.groupby("id").t.transform("max")
    left = last < frame.t.max()
    return frame.assign(end=last + 0.4 * left, why=np.where(left, "death", None))


EXITS = {"occasions": "continuous", "hazard": "1", "exit_time": "end", "exit_reason": "why"}
DENSE = {
    "binary": ({"response": "ill"}, {}),
    "two states": ({"states": 2}, IGNORABLE),
    "a hazard": ({"hazard": "grid"}, {"hazard": "1"}),
    "two states and a hazard": ({"states": 2, "hazard": "grid"}, {"hazard": "1", **IGNORABLE}),
    "exits at exact times": ({"hazard": "exact"}, EXITS),
}


@pytest.mark.parametrize("name", DENSE)
def test_a_fit_equals_a_dense_integration(name):
    truth, options = DENSE[name]
    states, response = truth.get("states", 1), truth.get("response", "y")
    frame = with_exact_exits(growth(50, gap=5.0 * (states - 1)))
    family = "gaussian" if response == "y" else "bernoulli"
    built = model(f"{response} ~ t", frame, states, family=family, random="1 + t", **options)
    fit = built.fit("map", starts=3, **QUIET)
    expected = dense_loglik(frame, fit.reported, **truth)
    assert fit.loglik == pytest.approx(expected, abs=3e-3)
    assert built.log_likelihood_function()(fit.theta)[0] == pytest.approx(expected, abs=1e-4)


def with_everything(frame):
    rng = np.random.default_rng(1)
    frame = with_exact_exits(frame).assign(
        x=rng.normal(size=len(frame)), kind=rng.choice(list("abc"), len(frame))
    )
    return frame.assign(y=frame.y.mask((frame.t == 1) & (frame.id % 4 == 0)))


ENGINES = {
    "two slopes": ("y ~ x", {"family": "gaussian", "random": "1 + t + x", "hazard": "1"}),
    "several responses": (
        ["kind ~ 1", "y ~ t"],
        {"family": ["categorical", "gaussian"], "random": "t", "classes": 2},
    ),
    "exits": ("ill ~ x", {"random": "1 + t", "varying": "1 + x", **EXITS}),
}


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.slow
def test_the_engines_agree_on_the_value_and_the_gradient(uncompiled, name):
    formula, options = ENGINES[name]
    frame = with_everything(growth(18, 3))
    problem = model(formula, frame, nodes=5, **IGNORABLE, **options).structure.problem
    rng = np.random.default_rng(2)
    values = problem.layout.restore(rng.normal(0, 0.4, problem.layout.size))
    if name != "several responses":  # That one stays on nodes that cover the prior.
        problem = NodePlan(Nodes(problem.space.nodes.n_effects, 5, 5), values[None], 0.3).place(
            problem
        )
    fused = FusedLikelihood(problem)
    value, gradient = fused(values)
    assert all(np.isfinite(work.smooth()) for work in fused.workspaces(values))
    np.testing.assert_allclose(gradient, finite_differences(fused, values), rtol=1e-6, atol=1e-6)
    for other in (logspace.value_and_gradient(problem, values), compile_scan(problem)(values)):
        assert other[0] == pytest.approx(value, abs=1e-9)
        np.testing.assert_allclose(other[1], gradient, rtol=0, atol=1e-8)

    uniforms = rng.random(problem.n_cells)
    path = sampled_path(fused, values, uniforms)
    assert (path == draw_path(problem, values, uniforms, given_data=True)).all()
    for response, own in zip(
        problem.responses, problem.layout.split(values).responses, strict=True
    ):
        states = path[response.cells]
        everywhere = response.predictors(problem.space, own)[0][:, states, np.arange(len(states))]
        np.testing.assert_allclose(response.along(problem.space, own, states)[0], everywhere)


def normal_loglik(frame, mean, root, terms=("t",)):
    """Of lines around ``mean`` with an error sd of 1, whose effects have the covariance root root'."""
    total = []
    for _, own in frame.groupby("id"):
        loadings = np.column_stack([np.ones(len(own)), own[list(terms)]]) @ root
        covariance = loadings @ loadings.T + np.eye(len(own))
        total.append(stats.multivariate_normal(np.full(len(own), mean), covariance).logpdf(own.y))
    return np.array(total)


@settings(max_examples=8)
@given(
    st.floats(-3, 3.5), st.floats(-3, 2), st.floats(-0.99, 0.99), st.floats(0, 25), st.floats(-9, 9)
)
def test_nodes_find_every_mode_of_any_subject(log_level, log_slope, rho, gap, shift):
    """Two lasting classes give each subject two modes, which may be narrow or far from the prior."""
    sds = np.exp([log_level, log_slope])
    frame = growth(10, 4, sds, rho)
    frame["y"] += np.where(frame.id == 0, shift * sds[0], 0)
    built = model("y ~ 1", frame, family="gaussian", random="1 + t", initial="1", transition=None)
    p = {
        "Intercept[1]": 0,
        "Intercept[2]": gap,
        "sd": 1,
        "initial[1]:Intercept": 0,
        "random_sd": sds[0],
    }
    p |= {"random_sd[t]": sds[1], "random_correlation[t]": rho}
    values = built.structure.parameters.values(built.pack(p))
    root = sds[:, None] * linalg.cholesky([[1, rho], [rho, 1]], lower=True)
    exact = np.logaddexp(*(normal_loglik(frame, mean, root) for mean in (0, gap))) - np.log(2)
    placed = NodePlan(Nodes(2, 13, 69), values[None], 0.0).place(built.structure.problem)
    np.testing.assert_allclose(FusedLikelihood(placed).subject_loglik(values), exact, atol=1e-4)


def test_two_slopes_have_the_covariance_that_the_manual_gives():
    frame = with_everything(growth(12)).dropna(subset="y")
    built = model("y ~ 1", frame, 1, family="gaussian", random="1 + t + x")
    sds, with_t, with_x, partial = np.array([1.2, 0.4, 0.7]), 0.5, -0.3, 0.6
    between = with_t * with_x + partial * np.sqrt((1 - with_t**2) * (1 - with_x**2))
    correlations = [[1, with_t, with_x], [with_t, 1, between], [with_x, between, 1]]
    p = {"Intercept[1]": 0.3, "sd": 1, "random_sd": sds[0], "random_slope_sd": sds[1:]}
    theta = built.pack(p | {"random_correlation": [with_t, with_x, partial]})
    exact = normal_loglik(frame, 0.3, sds[:, None] * linalg.cholesky(correlations).T, ("t", "x"))
    assert built.log_likelihood_function()(theta)[0] == pytest.approx(exact.sum(), abs=1e-4)


@pytest.fixture(scope="module")
def lines():
    frame = growth(80)
    built = model("y ~ t", frame, 1, family="gaussian", random="1 + t")
    return frame, built, built.fit(**QUIET)


def test_one_state_is_the_linear_mixed_model(lines):
    frame, _, fit = lines
    theirs = smf.mixedlm("y ~ t", frame, groups="id", re_formula="~t").fit(reml=False)
    assert fit.loglik == pytest.approx(theirs.llf, abs=3e-3)
    assert fit.se["t"] == pytest.approx(theirs.bse["t"], rel=5e-3)
    effects = fit.decode().groupby("id")[["random_intercept", "random_slope_t"]].first()
    np.testing.assert_allclose(effects, list(theirs.random_effects.values()), atol=5e-3)
    correlation = fit.estimates().loc["random_correlation[t]"]
    assert -1 < correlation.lower < correlation.estimate < correlation.upper < 1
    ends = fit.profile("random_correlation[t]")
    np.testing.assert_allclose(ends, correlation[["estimate", "lower", "upper"]].tolist(), atol=0.1)


@pytest.mark.parametrize(("sds", "origin"), [((25, 2), 0), ((1, 0.5), 2000)])
def test_narrow_posteriors_and_a_distant_origin(sds, origin):
    frame = growth(30, sds=sds)
    theirs = smf.mixedlm("y ~ t", frame, groups="id", re_formula="~t").fit(
        reml=False, method="powell"
    )
    fit = model("y ~ t", frame.assign(t=frame.t + origin), 1, family="gaussian", random="t").fit(
        **QUIET
    )
    assert fit.loglik == pytest.approx(theirs.llf, abs=5e-3)
    assert fit.se["t"] == pytest.approx(theirs.bse["t"], rel=0.02)
    assert not fit.warnings


def test_the_slope_of_cd4_is_that_of_lme4(real):
    options = {"time": "visit", "family": "gaussian", "random": "1 + years"}
    fit = model("lcount ~ years", real("cd4"), 1, **options).fit(**QUIET)
    assert fit.loglik == pytest.approx(-1206.3227, abs=3e-3)
    assert (fit.coef["years"], fit.se["years"]) == pytest.approx((-0.17890, 0.01008), abs=1e-4)
    names = ["random_sd", "random_sd[years]", "sd", "random_correlation[years]"]
    np.testing.assert_allclose(fit.reported[names], [0.29840, 0.16121, 0.31168, 0.2061], atol=3e-4)


def best_linear_prediction(p, seen, at):
    """The mean at time ``at``, and the normal log-density of what was seen."""
    sds = np.array([p["random_sd"], p["random_sd[t]"]])
    covariance = np.outer(sds, sds) * np.where(np.eye(2), 1, p["random_correlation[t]"])
    terms = np.column_stack([np.ones(len(seen)), seen.t])
    line = np.array([p["Intercept[1]"], p["t"]])
    marginal = terms @ covariance @ terms.T + p["sd"] ** 2 * np.eye(len(seen))
    effects = covariance @ terms.T @ np.linalg.solve(marginal, seen.y - terms @ line)
    return (line + effects) @ [1, at], stats.multivariate_normal(terms @ line, marginal).logpdf(
        seen.y
    )


def test_a_new_subject_far_beyond_the_others_gets_nodes_of_their_own(lines):
    fit = lines[2]
    new = pd.DataFrame({"id": "new", "t": [0, 1, 2], "y": [14.0, 22.0, 27.0]})
    mean, loglik = best_linear_prediction(fit.reported, new, at=4)
    assert fit.score(new).iloc[0] == pytest.approx(loglik, abs=1e-3)
    assert blm.predict(fit, new).estimate.iloc[-1] == pytest.approx(mean, abs=5e-3)


def test_filtering_is_given_only_the_visits_so_far(lines):
    frame, _, fit = lines
    first = fit.decode("filtered").groupby("id").first()
    seen = frame.groupby("id").head(1)
    p = fit.reported
    shrinkage = p["random_sd"] ** 2 / (p["random_sd"] ** 2 + p["sd"] ** 2)
    np.testing.assert_allclose(
        first.random_intercept, shrinkage * (seen.y - p["Intercept[1]"]), atol=5e-3
    )


def test_simulations_and_means_are_not_given_the_responses(lines):
    frame, built, fit = lines
    p = fit.reported
    np.testing.assert_allclose(
        blm.marginal_means(fit).estimate, p["Intercept[1]"] + p["t"] * np.arange(5), atol=1e-9
    )
    errors = fit.bootstrap(12, **QUIET)
    assert errors.se["t"] == pytest.approx(fit.se["t"], rel=0.6)
    new = fit.simulate(seed=1).merge(frame, on=["id", "t"])
    assert abs(np.corrcoef(new.y_x, new.y_y)[0, 1]) < 0.3


def test_a_saved_fit_has_the_same_nodes(lines, tmp_path):
    fit = lines[2]
    fit.save(tmp_path / "fit.nc")
    loaded = blm.load(tmp_path / "fit.nc")
    assert loaded.loglik == pytest.approx(fit.loglik, abs=1e-10)
    pd.testing.assert_frame_equal(loaded.decode(), fit.decode())


def test_the_posterior_is_near_the_maximum(lines):
    _, built, fit = lines
    posterior = built.sample(200, tune=150, chains=1, diagnose=False, **QUIET)
    ours, theirs = posterior.estimates(), fit.estimates()
    assert ((ours.estimate - theirs.estimate).abs() < 0.7 * theirs.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.35)
    assert "too_few_nodes" not in [warning.code for warning in posterior.warnings]


def test_the_pymc_model_names_the_correlation(uncompiled, lines):
    _, built, fit = lines
    graph = built.to_pymc(start=fit, engine="fused")
    outputs = graph.replace_rvs_by_values([graph["log_likelihood"], graph["random_correlation"]])
    evaluate = graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore")
    loglik, correlation = evaluate(graph.initial_point())
    assert loglik == pytest.approx(fit.loglik, abs=5e-3)
    assert correlation[0] == pytest.approx(fit.reported["random_correlation[t]"])


def test_a_chosen_number_of_nodes_is_kept_and_checked():
    frame = growth(60, gap=8.0)
    built = model("y ~ t", frame, family="gaussian", random="1", nodes=5, **IGNORABLE)
    fit = built.fit(starts=3, **QUIET)
    (warning,) = (warning for warning in fit.warnings if warning.code == "too_few_nodes")
    advised = int(warning.split("nodes=")[1].rstrip("."))
    again = built.replace(nodes=advised).fit(starts=3, **QUIET)
    assert "too_few_nodes" not in [warning.code for warning in again.warnings]


@pytest.mark.parametrize(
    ("random", "message"),
    [
        ("1 + t | id", "takes only the terms"),
        ("1 + arm", "never changes within a subject"),
        ("1 + C(t)", "at most 2"),
        ("1 + t + I(2 * t)", "follows from the others"),
        ("1 + lag(y)", "not supported in random"),
        ("1 + absent", "absent"),
    ],
)
def test_refusals(random, message):
    frame = growth(20)
    with pytest.raises(blm.InputError, match=message):
        model("y ~ t", frame.assign(arm=frame.id % 2), 1, family="gaussian", random=random)
