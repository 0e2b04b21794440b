from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from bayeslm.families import FAMILIES, make_family
from bayeslm.likelihood import logspace
from bayeslm.likelihood.fused import engine as fused
from bayeslm.likelihood.fused import tiles
from bayeslm.likelihood.fused.surrogate import Surrogate
from bayeslm.numerics import lanes
from tests.enumeration import Enumeration
from tests.panels import gaussian_trial, grid, model, responses, skin_model, tiny_panel

CHAINS = {
    "M1": {},
    "M2": {"transition": None},
    "ignorable": {"initial": "1", "transition": "1"},
    "covariates": {"initial": "S + arm", "transition": "S + w"},
    "slopes": {"varying": "1 + z"},
    "slopes alone": {"varying": "0 + z"},
    "weights": {"weights": "weight"},
    "hazard": {"hazard": "1 + arm", "transition": "w"},
    "censored": {"hazard": "1", "censored": "ended"},
    "second order": {"order": 2, "transition": "w"},
    "classes": {"classes": 2},
    "forbidden": {"forbidden": [(2, 1)], "absorbing": [3], "states": 3},
    "everything": {
        "order": 2,
        "classes": 2,
        "hazard": "x",
        "forbidden": [(1, 2)],
        "weights": "weight",
    },
}
LINKS = [
    ("bernoulli", "probit"),
    ("bernoulli", "cloglog"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("ordinal", "probit"),
]


def finite_differences(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return (
        np.array([function(theta + step)[0] - function(theta - step)[0] for step in steps]) / 2e-5
    )


def check(frame, families, rng, scan, links=None, **options):
    """fused = log space = scan = enumeration, with gradients that match finite differences."""
    options = {"states": 2} | options
    formulas = [f"{name} ~ x" + " + offset(o)" * (name == "y") for name in families]
    trials = ["trials" if family == "binomial" else None for family in families.values()]
    built = model(
        formulas, frame, family=list(families.values()), trials=trials, occasions=range(1, frame.t.max() + 1),
        link=[(links or {}).get(name) for name in families], **options,
    )  # fmt: skip
    theta = rng.normal(0, 0.5, built.n_params)
    expected = Enumeration(built, frame, theta, families, links, offset=True, **options).loglik()
    function = built.log_likelihood_function()
    value, gradient = function(theta)
    assert value == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(gradient, finite_differences(function, theta), rtol=1e-6, atol=1e-6)

    problem, values = built.structure.problem, built.structure.parameters.values(theta)
    safe = logspace.value_and_gradient(problem, values)
    assert safe[0] == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(
        safe[1], fused.FusedLikelihood(problem)(values)[1], rtol=0, atol=1e-9
    )
    if scan:
        scanned = built.log_likelihood_function("scan")(theta)
        assert scanned[0] == pytest.approx(expected, abs=1e-9)
        np.testing.assert_allclose(scanned[1], gradient, rtol=0, atol=1e-9)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31),
    shape=st.sampled_from(
        [(2, 2, 2), (3, 3, 3), (4, 4, 4), (1, 4, 2), (5, 1, 3), (6, 3, 1), (5, 4, 2)]
    ),
    family=st.sampled_from(["bernoulli", "poisson", "gaussian"]),
    chain=st.sampled_from(["M1", "M2", "ignorable", "covariates", "slopes"]),
)
@pytest.mark.slow
def test_engines_agree_with_enumeration_on_random_panels(uncompiled, seed, shape, family, chain):
    rng, (n, T, J) = np.random.default_rng(seed), shape
    check(
        tiny_panel(rng, n, T, family),
        {"y": family},
        rng,
        scan=seed % 3 == 0,
        states=J,
        **CHAINS[chain],
    )


@pytest.mark.parametrize("chain", CHAINS)
def test_every_chain(uncompiled, chain):
    rng = np.random.default_rng(1)
    frame = tiny_panel(rng, 9, 4, "gaussian")
    if chain == "censored":  # Skipped visits would leave the time of censoring in doubt.
        frame = frame.sort_index()
        frame = frame.assign(y=frame.groupby("id").y.bfill(), ended=frame.id % 3 == 0)
    check(frame, {"y": "gaussian"}, rng, scan=True, dispersion="state", **CHAINS[chain])


@pytest.mark.parametrize(("family", "link"), [(name, None) for name in FAMILIES] + LINKS)
def test_every_family_and_link(uncompiled, family, link):
    rng = np.random.default_rng(2)
    dispersion = "state" if family in ("negative_binomial", "student_t", "gamma") else "shared"
    check(
        tiny_panel(rng, 8, 3, family),
        {"y": family},
        rng,
        True,
        {"y": link},
        varying="1 + z",
        dispersion=dispersion,
    )


@pytest.mark.parametrize("options", [{}, {"classes": 2, "hazard": "arm"}])
def test_several_responses_with_their_own_gaps(uncompiled, options):
    rng = np.random.default_rng(3)
    frame = tiny_panel(rng, 8, 3, "poisson")
    for name, family in (("u", "ordinal"), ("v", "categorical")):
        frame[name] = np.where(
            frame.y.notna() & (rng.random(len(frame)) < 0.8),
            responses(family, rng, len(frame)),
            np.nan,
        )
    check(frame, {"y": "poisson", "u": "ordinal", "v": "categorical"}, rng, scan=True, **options)


def test_many_tiles_chunks_and_threads(monkeypatch):
    rng = np.random.default_rng(4)
    built = model(
        "y ~ x",
        tiny_panel(rng, 700, 6, "poisson"),
        3,
        family="poisson",
        transition="S + w",
        weights="weight",
    )
    problem = built.structure.problem
    values = rng.normal(0, 0.4, built.structure.problem.layout.size)
    monkeypatch.setattr(fused, "CHUNK_SIZE", 700)
    one, two = fused.FusedLikelihood(problem), fused.FusedLikelihood(problem, threads=2)
    expected = logspace.value_and_gradient(problem, values)
    assert one(values)[0] == pytest.approx(expected[0], rel=1e-13)
    np.testing.assert_allclose(one(values)[1], expected[1], atol=1e-9)
    assert one(values)[0] == two(values)[0]
    assert (one(values)[1] == two(values)[1]).all()
    assert one.subject_loglik(values) @ problem.weights == pytest.approx(expected[0], rel=1e-13)
    exact, surrogate = logspace.expectations(problem, values), Surrogate(one)
    surrogate.update(values)
    np.testing.assert_allclose(one.smoothed(values), exact.smoothed, atol=1e-9)
    for ours, theirs in zip(surrogate.counts[1:], exact[2:], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("chain", CHAINS)
def test_every_chain_in_a_strip(monkeypatch, chain):
    monkeypatch.setattr(tiles, "_strip_size", lambda _: 4)
    rng = np.random.default_rng(8)
    frame = tiny_panel(rng, 9, 4, "gaussian")
    frame = frame.assign(ended=frame.id % 3 == 0) if chain == "censored" else frame
    check(frame, {"y": "gaussian"}, rng, scan=False, **CHAINS[chain])


@settings(max_examples=30)
@given(
    st.lists(st.integers(1, 6), max_size=80), st.lists(st.integers(7, 3000), min_size=1, max_size=9)
)
def test_uneven_lengths_need_little_padding_and_stay_exact(short, long):
    lengths, rng = np.array(short + long), np.random.default_rng(9)
    subject = np.repeat(np.arange(len(lengths)), lengths)
    frame = pd.DataFrame({"id": subject, "w": rng.normal(size=len(subject))})
    frame = frame.assign(
        t=frame.groupby("id").cumcount(), y=rng.poisson(2, len(frame)), weight=1 + subject % 3
    )
    options = {"family": "poisson", "initial": "1", "transition": "w", "weights": "weight"}
    problem = model("y ~ w", frame, **options).structure.problem
    values = rng.normal(0, 0.4, problem.layout.size)
    likelihood, exact = fused.FusedLikelihood(problem), logspace.expectations(problem, values)

    workspaces = likelihood.workspaces(values)
    assert sum(work.log_scale.size for work in workspaces) < 5 * len(frame) + 8000
    assert all(np.isfinite(work.smooth()) for work in workspaces)  # Not by the log-space route.
    np.testing.assert_allclose(
        likelihood(values)[1], logspace.value_and_gradient(problem, values)[1], atol=1e-8
    )
    assert likelihood.subject_loglik(values) @ problem.weights == pytest.approx(exact.loglik)
    occupancy = sum(part.sum(axis=1) for part in likelihood.smoothed_chunks(values))
    np.testing.assert_allclose(occupancy, exact.smoothed.sum(axis=1))
    np.testing.assert_allclose(likelihood.smoothed(values), exact.smoothed, atol=1e-8)


def forward_by_hand(log_emission, initial, transition):
    with np.errstate(divide="ignore"):
        alpha = np.log(initial) + log_emission[0]
        for row in log_emission[1:]:
            alpha = np.logaddexp.reduce(alpha[:, None] + np.log(transition), axis=0) + row
    return special.logsumexp(alpha)


@pytest.fixture(params=["tiles", "strip"])
def either_arrangement(request, monkeypatch):
    monkeypatch.setattr(tiles, "_strip_size", len if request.param == "strip" else lambda _: 0)


@pytest.mark.parametrize("transition", ["1", None])
def test_ten_thousand_steps(either_arrangement, transition):
    # Without moves, the second state falls thousands of nats behind and then wins.
    y = np.random.default_rng(5).normal(np.repeat([0.0, 2.0], [4000, 6000]))
    built = model(
        "y ~ 1",
        pd.DataFrame({"id": 1, "t": np.arange(10_000), "y": y}),
        family="gaussian",
        initial="1",
        transition=transition,
    )
    theta = np.array([0.0, 2.0, 0.0, 0.0, 3.0, -2.0])[: built.n_params]
    stay = special.expit([3.0, -2.0]) if transition else np.array([1.0, 0.0])
    expected = forward_by_hand(
        stats.norm.logpdf(y[:, None], [0, 2]), [0.5, 0.5], np.column_stack([stay, 1 - stay])
    )
    function = built.log_likelihood_function()
    assert function(theta)[0] == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(
        function(theta)[1], finite_differences(function, theta), rtol=1e-5, atol=1e-4
    )


@pytest.mark.parametrize("intercepts", [(-500, 500), (500, 499), (-500, -499), (-500, 0)])
@pytest.mark.parametrize("logit", [1.0, 500.0, 800.0])
def test_extreme_predictors(either_arrangement, intercepts, logit):
    rng = np.random.default_rng(6)
    frame = grid(3, 6, rng).assign(y=rng.integers(2, size=18))
    function = model("y ~ 1", frame, initial="1", transition="1").log_likelihood_function()
    theta = np.array([*intercepts, 0.3, logit, -logit], float)
    log_move = special.log_expit(np.array([[logit, -logit], [-logit, logit]]))
    expected = 0.0
    for y in frame.y.to_numpy().reshape(3, 6):
        emission = special.log_expit(np.outer(2 * y - 1, intercepts))
        alpha = special.log_expit([0.3, -0.3]) + emission[0]
        for row in emission[1:]:
            alpha = special.logsumexp(alpha[:, None] + log_move, axis=0) + row
        expected += special.logsumexp(alpha)
    assert function(theta)[0] == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(function(theta)[1], finite_differences(function, theta), atol=1e-5)


@pytest.mark.parametrize("first", [-1000, -760, -299, -40, 0, 299, 720])
@pytest.mark.parametrize("gap", [-800, -299, -3, 0, 299, 301, 760])
def test_logit_cells_keep_their_precision_in_both_tails(first, gap):
    x, y = np.random.default_rng(10).uniform(-1, 1, (2, 3, lanes.WIDTH))
    intercepts, y = np.array([first, first + gap], float), 1.0 * (y > 0)
    eta, sign = x + intercepts[:, None, None], 2 * y - 1
    for known in (intercepts, np.zeros(0)):
        d_eta, emission, log_scale = eta[None].copy(), np.empty_like(eta), np.ones_like(y)
        make_family("bernoulli").tile_kernel(y, y)(
            np.ones_like(y), np.zeros((1, 0)), known, d_eta, emission, log_scale, d_eta[:0]
        )
        close = {"rtol": 3e-13, "atol": 1e-300}
        np.testing.assert_allclose(emission, special.expit(sign * eta), **close)
        np.testing.assert_allclose(d_eta[0], sign * special.expit(-sign * eta), **close)
        assert not log_scale.any()


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", None),
        ("gaussian", None),
        ("ordinal", None),
        ("negative_binomial", None),
        *LINKS[:2],
        LINKS[-1],
    ],
)
@pytest.mark.parametrize("intercepts", [(-500, 500), (-500, -499), (499, 500)])
@pytest.mark.slow
def test_extreme_predictors_match_the_scan(uncompiled, family, link, intercepts):
    built = model(
        "y ~ 1",
        tiny_panel(np.random.default_rng(7), 6, 3, family),
        family=family,
        link=link,
        occasions=[1, 2, 3],
    )
    theta = np.concatenate([intercepts, np.full(built.n_params - 2, 0.2)])
    ours, theirs = (built.log_likelihood_function(engine)(theta) for engine in ("fused", "scan"))
    assert np.isfinite(ours[0]) and np.isfinite(ours[1]).all()
    assert ours[0] == pytest.approx(theirs[0], rel=1e-11)


def test_the_printed_point(skin):
    from bayeslm.paper.printed import M1_PARAMETERS

    built = skin_model(skin, 3)
    assert built.log_likelihood_function()(built.pack(M1_PARAMETERS))[0] == pytest.approx(
        -2735.201576, abs=1e-6
    )


def test_the_graph_does_not_grow_with_subjects():
    from pytensor.graph.traversal import applys_between
    from pytensor.scan.op import Scan

    graphs = [
        list(
            applys_between(
                [],
                model("y ~ x", gaussian_trial(n), family="gaussian")
                .pymc_model["log_likelihood"]
                .owner.outputs,
            )
        )
        for n in (20, 400)
    ]
    assert len(graphs[0]) == len(graphs[1])
    assert sum(isinstance(node.op, Scan) for node in graphs[0]) == 1


def test_a_reweighted_likelihood_and_its_source_can_take_turns():
    rng = np.random.default_rng(0)
    problem = model("y ~ x", tiny_panel(rng, 40, 4), random="1", nodes=11).structure.problem
    weights = rng.exponential(size=len(problem.lengths))
    source = fused.FusedLikelihood(problem)
    pairs = [(source, problem), (source.reweighted(weights), replace(problem, weights=weights))]
    for likelihood, own in pairs * 2:
        values = rng.normal(0, 0.5, problem.layout.size)
        loglik, gradient = likelihood(values)
        expected_loglik, expected_gradient = logspace.value_and_gradient(own, values)
        assert loglik == pytest.approx(expected_loglik, rel=1e-10)
        np.testing.assert_allclose(gradient, expected_gradient, atol=1e-8)
