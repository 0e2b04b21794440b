"""Both engines against sums over paths, with SciPy's matrix exponential and Gauss-Hermite nodes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

import bayeslm as blm
from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.exponential import Exponentials
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import filtered_probs, sampled_path, viterbi_path
from bayeslm.likelihood.simulation import draw_path
from tests.enumeration import Enumeration
from tests.likelihood.test_engines import finite_differences
from tests.panels import gaussian_trial, model, tiny_panel

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(70)


def irregular_panel(rng, n=7):
    frame = tiny_panel(rng, n, 4, "gaussian").sort_values(["id", "t"])
    frame["t"] = (
        pd.Series(rng.uniform(0.1, 1.5, len(frame)), frame.index).groupby(frame.id).cumsum()
    )
    last = frame.t.where(frame.y.notna()).groupby(frame.id).max()
    extra = np.resize([0.7, np.nan, 0.0, 1.9, 0.3], n)  # The second subject has one visit.
    frame["end"] = frame.id.map(last + extra)
    frame["why"] = frame.id.map(
        dict(enumerate(np.resize(["death", "moved", "death", None, "moved", None], n)))
    )
    return frame.sample(frac=1, random_state=rng)


def in_real_time(built, frame, theta, **options):
    """The log-likelihood, as the manual defines it."""
    naive = Enumeration(built, frame, theta, {"y": "gaussian"}, **options)
    J, named, total = naive.J, naive.theta, 0.0
    states, groups = [*range(1, J + 1)], [*range(1, options.get("classes", 1) + 1)]
    reasons = ["death", "moved"] if options.get("hazard") else []
    nodes = (
        zip(NODES, WEIGHTS / WEIGHTS.sum(), strict=True) if options.get("random") else [(0.0, 1.0)]
    )
    nodes = list(nodes)

    def exits(row, group, z):
        logs = [
            [naive.eta(f"hazard[{r}]~", row | {"random_loading": z}, j, group) for r in reasons]
            for j in states
        ]
        return np.exp(logs)

    def generator(row, leaving):
        rates = np.zeros((J, J))
        for k, j in itertools.permutations(states, 2):
            if (k, j) not in options.get("forbidden", ()):
                rates[k - 1, j - 1] = np.exp(naive.linear(rf"transition\[{k}->{j}\]:(\w+)", row))
        return rates - np.diag(rates.sum(axis=1) + leaving.sum(axis=1))

    for _, own in frame.sort_values("t").groupby("id"):
        S, why = own.t[own.y.notna()].max(), own.why.iloc[0]
        end = np.fmax(own.end.iloc[0], S) if reasons else S
        rows = own[own.t <= end].assign(S=S).to_dict("records")
        rows += [rows[-1] | {"t": end, "y": np.nan}] * bool(rows[-1]["t"] < end)
        likelihood = 0.0
        for group, (z, weight) in itertools.product(groups, nodes):
            sd, shift = (
                [naive.extra("", "sd", j) for j in states],
                z * np.exp(named.get("log(random_sd)", 0)),
            )
            alpha = np.array([naive.choice("initial[{}]", rows[0], j, states) for j in states])
            for before, row in zip([rows[0], *rows], rows, strict=False):
                leaving = exits(before, group, z)
                alpha = alpha @ linalg.expm(generator(before, leaving) * (row["t"] - before["t"]))
                if not np.isnan(row["y"]):
                    alpha *= stats.norm.pdf(
                        row["y"], [naive.eta("", row, j, group) + shift for j in states], sd
                    )
            if why in reasons:
                alpha *= leaving[:, reasons.index(why)]
            likelihood += (
                alpha.sum() * weight * naive.choice("membership[{}]", rows[0], group, groups)
            )
        total += np.log(likelihood)
    return total


def log_density_of_path(trellis, path):
    first, K = trellis.starts[:-1], trellis.log_transition.shape[2]
    origin = np.roll(path, 1) % trellis.log_transition.shape[1]
    terms = trellis.log_transition[trellis.transition_pattern, origin, path % K]
    terms[first] = trellis.log_initial[trellis.initial_pattern, path[first]]
    return terms.sum() + trellis.log_emission[np.arange(len(path)), path].sum()


def check(built, theta, expected, tolerance=1e-9):
    function = built.log_likelihood_function()
    value, gradient = function(theta)
    assert value == pytest.approx(expected, abs=tolerance)
    np.testing.assert_allclose(gradient, finite_differences(function, theta), rtol=1e-6, atol=1e-6)
    problem, values = built.structure.problem, built.structure.parameters.values(theta)
    likelihood = FusedLikelihood(problem)
    assert all(np.isfinite(work.smooth()) for work in likelihood.workspaces(values))
    uniforms = np.random.default_rng(0).random(problem.n_cells)
    assert (
        sampled_path(likelihood, values, uniforms) == draw_path(problem, values, uniforms, True)
    ).all()
    exact = logspace.trellis(problem, values)
    np.testing.assert_allclose(
        filtered_probs(likelihood, values).T, np.exp(recursions.forward(exact)[0]), atol=1e-12
    )
    best = (
        log_density_of_path(exact, p)
        for p in (viterbi_path(likelihood, values), recursions.viterbi(exact))
    )
    np.testing.assert_allclose(*best)
    others = (
        logspace.value_and_gradient(problem, values),
        built.log_likelihood_function("scan")(theta),
    )
    for found, slope in zip(others, (likelihood(values)[1], gradient), strict=True):
        assert found[0] == pytest.approx(value, abs=1e-9)
        np.testing.assert_allclose(found[1], slope, rtol=0, atol=1e-8)


EXITS = {"hazard": "z", "exit_reason": "why", "exit_time": "end", "transition": "w"}
MODELS = {
    "on S": {"states": 2},
    "covariates": {"states": 3, "transition": "S + w", "dispersion": "state"},
    "progressive": {"states": 3, "transition": "1", "forbidden": [(2, 1), (3, 1), (3, 2), (1, 3)]},
    "five states": {"states": 5, "transition": "1"},
    "exits": {"states": 2, **EXITS},
    "exits from one state": {"states": 1, **EXITS},
    "exits and classes": {"states": 2, "classes": 2, **EXITS},
    "random": {"states": 2, "random": "1", "nodes": 41},
    "exits and random": {"states": 2, "random": "1", "nodes": 81, **EXITS},
}


@pytest.mark.parametrize("name", MODELS)
def test_continuous_time(uncompiled, name):
    rng = np.random.default_rng([*MODELS].index(name))
    frame = irregular_panel(rng)
    built = model("y ~ x", frame, family="gaussian", occasions="continuous", **MODELS[name])
    theta = rng.normal(0, 0.3, built.n_params)
    check(
        built,
        theta,
        in_real_time(built, frame, theta, **MODELS[name]),
        1e-5 if "random" in name else 1e-9,
    )


def test_coinciding_eigenvalues(uncompiled):
    frame, options = irregular_panel(np.random.default_rng(0)), MODELS["progressive"]
    built = model("y ~ x", frame, family="gaussian", occasions="continuous", **options)
    theta = np.append(np.linspace(-1, 1, built.n_params - 2), [0.4, 0.4])  # A Jordan block.
    check(built, theta, in_real_time(built, frame, theta, **options))


@settings(max_examples=30)
@given(st.integers(0, 2**31), st.integers(1, 6), st.floats(-12, 9))
def test_the_exponential_and_its_derivative(seed, K, log_gap):
    rng = np.random.default_rng(seed)
    rates = np.exp(rng.normal(0, 1, (K, K))) * (rng.random((K, K)) < 0.7) * (1 - np.eye(K))
    leak, pull, gap = rng.exponential(1e-3, K), rng.normal(size=(K, K)), np.exp(log_gap)
    generator = (rates - np.diag(rates.sum(axis=1) + leak)) * gap
    found = Exponentials(rates[None], np.array([gap]), leak[None])
    np.testing.assert_allclose(found.matrices()[0], linalg.expm(generator), atol=1e-9)
    slopes = linalg.expm_frechet(generator.T, pull)[1] * gap
    d_rates, d_leak = found.pulled_back(pull[None])
    np.testing.assert_allclose(d_leak[0], -slopes.diagonal(), atol=1e-8 * gap)
    np.testing.assert_allclose(d_rates[0], slopes - slopes.diagonal()[:, None], atol=1e-8 * gap)


def test_an_even_grid_gives_the_discrete_chain_of_exp_q():
    frame, rates = gaussian_trial(50), np.array([[-0.3, 0.3], [0.8, -0.8]])
    frame = frame.drop(frame.index[frame.t == 2][::3])
    options, common = (
        {"family": "gaussian", "initial": "1", "transition": "1"},
        [0.5, -1, 1, 0, 0.2],
    )
    matrix = linalg.expm(rates)
    discrete = model("y ~ x", frame, **options).log_likelihood_function()
    continuous = model("y ~ x", frame, occasions="continuous", **options).log_likelihood_function()
    assert continuous(np.append(common, np.log([0.3, 0.8])))[0] == pytest.approx(
        discrete(np.append(common, special.logit(matrix[:, 0])))[0], abs=1e-9
    )


class WithReasonsAndLevel(Enumeration):
    """At one value z of the random intercept."""

    z = 0.0

    def eta(self, head, row, state, group):
        loading = self.theta.get(
            f"{head}random_loading", np.exp(self.theta.get("log(random_sd)", 0))
        )
        return super().eta(head, row, state, group) + self.z * loading

    def linear(self, pattern, row):
        return super().linear(pattern, row | {"random_loading": 0})

    def occasion(self, before, row, state, group):
        if not self.options.get("exit_reason"):
            return super().occasion(before, row, state, group)
        probability = 1.0 if np.isnan(row["y"]) else self.density("y", row, state, group)
        if before and not np.isnan(before["y"]):
            logits = [0, *(self.eta(f"hazard[{r}]~", before, state, group) for r in "ab")]
            probability *= special.softmax(logits)[
                " ab".index(row["why"]) if row["t"] > row["S"] else 0
            ]
        return probability


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"hazard": "arm", "exit_reason": "why"}),
        ("bernoulli", {"random": "1"}),
        ("poisson", {"random": "1", "states": 1, "hazard": "x"}),
        ("ordinal", {"random": "1", "order": 2, "varying": "1 + z"}),
        (
            "gaussian",
            {
                "random": "1",
                "classes": 2,
                "hazard": "1",
                "exit_reason": "why",
                "dispersion": "state",
            },
        ),
    ],
)
def test_reasons_and_a_random_intercept_on_a_grid(uncompiled, family, options):
    rng, options = np.random.default_rng(1), {"states": 2} | options
    frame = tiny_panel(rng, 9, 3, family)
    frame["why"] = frame.id.map(lambda i: ["b", "a", "a", "b", None][i % 5])
    frame["ended"] = frame.why.isna() & ("exit_reason" in options)
    built = model(
        "y ~ x", frame, family=family, **options | ({"nodes": 61} if "random" in options else {})
    )
    theta = rng.normal(-0.3, 0.3, built.n_params)
    naive, total = WithReasonsAndLevel(built, frame, theta, {"y": family}, **options), 0.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(40 if "random" in options else 1)
    for naive.z, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * np.array([sum(naive.joint(i).values()) for i in range(9)])
    check(built, theta, np.log(total).sum(), 1e-4 if "random" in options else 1e-9)


def test_a_gaussian_lag_conditions_on_the_first_response_and_stops_at_a_gap(uncompiled):
    rng = np.random.default_rng(2)
    frame = tiny_panel(rng, 20, 4, "gaussian").sort_values(["id", "t"])
    with pytest.warns(blm.FitWarning, match="come after a gap in a lagged response"):
        built = model("y ~ lag(y)", frame, family="gaussian", initial="1", transition="w")
    theta = rng.normal(0, 0.4, built.n_params)
    by_hand = frame.assign(before=frame.groupby("id").y.shift())
    has_broken_off = (by_hand.y.isna() & by_hand.before.notna()).groupby(by_hand.id).cummax()
    is_modelled = by_hand.before.notna() & ~has_broken_off
    by_hand = by_hand.assign(y=by_hand.y.where(is_modelled)).fillna({"before": 0})
    by_hand = by_hand[by_hand.y.notna().groupby(by_hand.id).transform("any")]
    naive = Enumeration(built, by_hand, theta, {"y": "gaussian"}, states=2)
    naive.theta["before"] = naive.theta.pop("lag(y)")
    check(built, theta, naive.loglik())
