"""Population-averaged trajectories by arm, and contrasts between arms, on the response's own scale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label, Scale
from bayeslm.analysis.effects.arms import CONTRASTS, Arms, check_ratio
from bayeslm.analysis.effects.full_follow_up import Grid, extended_occasions, with_values
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Floats
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, check_choice, check_level, warn_all
from bayeslm.results.base import Interval, Result, check_result
from bayeslm.results.fit import normal_interval
from bayeslm.results.posterior import Posterior
from bayeslm.seeds import stream


class Population:
    """The subjects of each arm, with their own covariates and dropout times, at every occasion.

    They are a sample too, so intervals include the uncertainty about each arm's distribution of S
    and covariates: by linearisation for a ``Fit``, and by the Bayesian bootstrap for a
    ``Posterior``.
    """

    def __init__(
        self,
        result: Result,
        by: str | None,
        outcome: Outcome,
        times: Sequence[Label] = (),
        at: Mapping[str, Label] | None = None,
    ) -> None:
        structure = result.structure
        if at and by in at:
            raise InputError(f"'{by}' forms the arms, so at cannot also set it.")
        panel = replace(structure.panel, occasions=extended_occasions(structure, times))
        self.result, self.outcome, self.arms = result, outcome, Arms.of(panel, by)
        self.grid = Grid(structure, with_values(structure, panel, at or {}))

    def _by_subject(self, values: Floats) -> Floats:
        return self.grid.expected(self.outcome, values, self.grid.state_probs(values))

    def interval(self, combine: Callable[[Floats], Floats], level: float, scale: Scale) -> Interval:
        """For a function of the (arms, occasions) means that treats each occasion separately."""
        result, arms, weights = self.result, self.arms, self.result.structure.weights
        rng, resample = stream(result.seed, 9), isinstance(result, Posterior)

        def quantity(values: Floats) -> Floats:
            return combine(
                arms.means(self._by_subject(values), rng.gamma(weights) if resample else weights)
            ).ravel()

        found = result.interval(quantity, level, scale, costly=True)
        if np.bincount(arms.of_subject, weights).min() <= 1:
            outcome = "its interval leaves that out" if resample else "there is no interval"
            warn_all([f"An arm of one subject cannot show how subjects differ, so {outcome}."])
        if resample:
            return found
        by_subject, variance = self._by_subject(result.values), found.se**2
        means = arms.means(by_subject, weights)
        spreads = np.sqrt(arms.variances_of_means(by_subject, weights))
        for arm in np.eye(len(means))[:, :, None]:
            step = 1e-3 * arm * spreads
            variance = (
                variance + ((combine(means + step) - combine(means - step)).ravel() / 2e-3) ** 2
            )
        return normal_interval(found.estimate, np.sqrt(variance), level, scale)

    def contrast(
        self, kind: str, reference: Label
    ) -> tuple[Callable[[Floats], Floats], int, list[int]]:
        check_choice("kind of contrast", kind, CONTRASTS)
        base, others = self.arms.against(reference)
        if kind == "ratio":
            by_subject = self._by_subject(self.result.values)
            check_ratio(self.arms.means(by_subject, self.result.structure.weights))
        operation = np.subtract if kind == "difference" else np.divide
        return (lambda means: operation(means[others], means[base])), base, others

    def frame(self, arms: list[int], found: Interval, **constants: Any) -> pd.DataFrame:
        panel, name = self.grid.panel, self.arms.name
        columns = constants | found._asdict()
        keys: ColumnsByName = (
            {name: pd.Index([self.arms.levels[arm] for arm in arms]).repeat(len(panel.occasions))}
            if name
            else {}
        )
        keys[panel.occasion_name] = panel.occasions.take(
            np.tile(np.arange(len(panel.occasions)), len(arms))
        )
        frame = pd.DataFrame(side_by_side(keys, columns))
        frame.attrs["outcome"] = self.outcome.label
        return frame


def marginal_means(
    result: Result,
    by: str | None = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The mean response of each arm at each occasion, had nobody left.

    It averages over the states, and over the arm's own dropout times and covariates. ``at`` sets
    covariates to one value for all, and ``times`` adds later occasions.
    """
    check_result(result)
    check_level(level)
    population = Population(
        result, by, Outcome.choose(result.structure, response, category), times, at
    )
    found = population.interval(lambda means: means, level, population.outcome.scale)
    return population.frame(list(range(len(population.arms.levels))), found)


def contrasts(
    result: Result,
    by: str,
    kind: str = "difference",
    *,
    reference: Label = None,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each arm's ``marginal_means`` against the reference arm's, as a 'difference' or a 'ratio'.

    For a yes-or-no response these are the risk difference and the risk ratio.
    """
    check_result(result)
    check_level(level)
    population = Population(
        result, by, Outcome.choose(result.structure, response, category), times, at
    )
    combine, base, others = population.contrast(kind, reference)
    found = population.interval(combine, level, "log" if kind == "ratio" else "identity")
    return population.frame(others, found, reference=population.arms.levels[base], contrast=kind)
