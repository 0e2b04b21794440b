"""At fixed parameters, every route to an unseen response or exit gives what an enumeration does."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.imputation.after_dropout import STRATEGIES, choose_switch
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import Outcome
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.placement import NodePlan
from bayeslm.results.intervals import Interval
from tests.follow_up.world import PARAMETERS, TIMES, WAIT, World
from tests.panels import model

nan = np.nan
WORLDS = {
    "grid": World(),
    "grid, exits, random": World(exits=True, random=True, early_exits=True),
    "real time": World(continuous=True),
    "real time, exits, random": World(continuous=True, exits=True, random=True),
    "lag": World(lag=True),
    "lag, exits, random": World(lag=True, exits=True, random=True),
    "response in the hazard": World(exits=True, response_in_hazard=True),
}
COPIES = 1500


class AtParameters(blm.Fit):
    """A result with no doubt about its parameters."""

    def __init__(self, built):
        self.structure = built.structure
        self.theta = built.pack(
            {name: PARAMETERS[name] for name in built.structure.parameters.labels}
        )
        if built.structure.spec.random:  # As a fit would, so that forecasts meet placed nodes.
            plan = NodePlan(Nodes(1, 21, 15), self.values[None], drift=0.0)
            self.structure = built.structure.with_nodes(plan)

    seed = 1

    def interval(self, quantity, level=0.95, scale="identity", costly=False):
        estimate = quantity(self.values)
        return Interval(estimate, np.zeros_like(estimate), estimate, estimate)

    def plausible_values(self, draws, *_, **__):
        return np.tile(self.values, (draws, 1))


def subjects(world, censored=True):
    """The responses, the arm and the reason for leaving of each."""
    found = [
        ([0, 1, 0, 1], 0, None),
        ([1, 0, 1, 1], 1, None),
        ([1, 1, nan, nan], 1, "moved"),
        ([0, nan, nan, nan], 1, "moved"),
        ([1, 0, nan, nan], 0, "moved"),
        ([1, 1, nan, nan], 0, "death"),
    ]
    if censored:
        found.append(([0, 1, nan, nan], 1, None))
    if not world.exits:  # A gap would bring in the chance of attending.
        found.append(([0, nan, 1, nan], 1, "moved"))
    if not (world.lag or world.continuous or world.exits) or world.early_exits:
        found.append(([nan] * 4, 1, "moved"))
    return found


@cache
def result(world, copies=1, censored=True):
    rows = [
        (kind, t, y, arm, why, min(np.flatnonzero(~np.isnan(ys)).max(initial=0) + WAIT, TIMES - 1))
        for kind, (ys, arm, why) in enumerate(subjects(world, censored))
        for t, y in enumerate(ys)
    ]
    frame = pd.DataFrame(rows, columns=["kind", "t", "y", "arm", "why", "end"])
    frame = pd.concat([frame.assign(id=frame.kind + 100 * k) for k in range(copies)])
    options = {"initial": "arm", "transition": "arm", "exit_reason": "why", "terminal": ["death"]}
    if world.continuous:
        options |= {"occasions": "continuous", "exit_time": "end"}
    if world.exits:
        options["hazard"] = "arm + y" if world.response_in_hazard else "arm"
    if world.random:
        options |= {"random": "1", "nodes": 21}
    return AtParameters(model("y ~ arm + lag(y)" if world.lag else "y ~ arm", frame, **options))


@cache
def enumerated(world, rule="model"):
    rows = [
        (kind, t, *figures)
        for kind, (ys, arm, why) in enumerate(subjects(world))
        if why != "death"
        for t, figures in world.given_data(np.array(ys), arm, why, rule).items()
    ]
    table = pd.DataFrame(rows, columns=["kind", "t", "survival", "mean"]).set_index(["kind", "t"])
    if rule == "copy_reference" and not world.exits:  # It leaves a gap alone.
        table.loc[(7, 1)] = enumerated(world).loc[(7, 1)]
    return table


def tolerance(world):
    """Histories are simulated. Otherwise only the two quadratures differ."""
    return 0.01 if world.lag or world.response_in_hazard else 1e-4


@pytest.fixture(params=WORLDS)
def world(request):
    return WORLDS[request.param]


def test_predictions(world):
    right = enumerated(world)
    found = blm.predict(result(world)).set_index(["id", "t"]).loc[right.index.tolist()]
    np.testing.assert_allclose(found.estimate, right["mean"], atol=tolerance(world))
    if world.exits:
        np.testing.assert_allclose(found.survival, right.survival, atol=tolerance(world))


@pytest.mark.parametrize("rule", STRATEGIES)
def test_conditional_means(world, rule, monkeypatch):
    # The usual number of histories serves an average, and these are single subjects.
    monkeypatch.setattr("bayeslm.forecast.histories._MOST_COPIES", 4096)
    monkeypatch.setattr("bayeslm.forecast.forecast.FOR_AVERAGES", 5_000_000)
    monkeypatch.setattr("bayeslm.analysis.imputation.imputer.FOR_IMPUTATIONS", 5_000_000)
    fit, right = result(world), enumerated(world, rule)
    forecast, panel = Forecast.of(fit.structure), fit.structure.panel
    switch = choose_switch(rule, Arms.of(panel, "arm"), 0, panel)
    imputer = Imputer(forecast, switch, np.isnan(forecast.rows.ys))
    expected = imputer.expected(0, fit.values[None])
    means = expected.outcomes(Outcome.choose(fit.structure, None, None), np.zeros(1))[0]
    np.testing.assert_allclose(means, right["mean"], atol=tolerance(world))
    if world.exits:
        np.testing.assert_allclose(expected.alive[0], right.survival, atol=tolerance(world))


def _marked(name, rule):
    is_slow = WORLDS[name].lag and rule in ("jump_to_reference", "copy_increments")
    return pytest.param(
        WORLDS[name], rule, id=f"{name}-{rule}", marks=[pytest.mark.slow] if is_slow else []
    )


@pytest.mark.parametrize(
    ("world", "rule"), [_marked(name, rule) for name in WORLDS for rule in STRATEGIES]
)
def test_imputations(world, rule):
    right, reference = enumerated(world, rule), None if rule == "model" else 0
    options = {"after_dropout": rule, "by": "arm", "reference": reference, "seed": 1}
    copies = COPIES // 5 if world.lag else COPIES  # Each of those has histories of their own.
    frame = blm.impute(result(world, copies), 1, **options)[0].query("imputed")
    found = frame.groupby(["kind", "t"]).y.agg(["size", "mean"]).loc[right.index]
    for share, chance, size in (
        (found["size"] / copies, right.survival, copies),
        (found["mean"], right["mean"], found["size"]),
    ):
        error = np.sqrt(chance.clip(0, 1) * (1 - chance.clip(0, 1)) / size)
        assert ((share - chance).abs() < 4 * error + tolerance(world)).all()


def in_population(world, operating):
    """(subjects, times, 2) the chance of not having left, and the mean."""
    return np.array(
        [
            [world.population(ys[0], [arm] * TIMES, t, operating) for t in range(TIMES)]
            for ys, arm, _ in subjects(world, censored=False)
        ]
    )


@pytest.mark.parametrize("name", [name for name, world in WORLDS.items() if world.exits])
def test_survival_incidence_and_simulated_exits(name):
    world = WORLDS[name]
    fit, times = result(world, censored=False), list(range(TIMES))
    alive, means = in_population(world, operating=1).transpose(2, 0, 1)
    found = blm.marginal_means(fit, times=times)
    np.testing.assert_allclose(found.survival, alive.mean(axis=0), atol=tolerance(world))
    among_the_living = (alive * means).sum(axis=0) / alive.sum(axis=0)
    np.testing.assert_allclose(found.estimate, among_the_living, atol=tolerance(world))

    incidence = (
        blm.cumulative_incidence(fit, times=times).pivot(index="t", columns="reason").estimate
    )
    gone = 1 - in_population(world, operating=2)[..., 0].mean(axis=0)
    np.testing.assert_allclose(incidence.sum(axis=1), gone, atol=tolerance(world))
    simulated = result(world, COPIES, censored=False).simulate(seed=1)
    ends = simulated.groupby("id").agg(why=("why", "first"), visits=("y", "count"))
    for reason, t in incidence.stack().swaplevel().index:
        share = ((ends.why == reason) & (ends.visits <= t)).mean()
        chance = incidence.loc[t, reason]
        assert abs(share - chance) <= 4 * np.sqrt(chance * (1 - chance) / len(ends)) + 1e-9
