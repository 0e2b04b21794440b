"""Population-averaged trajectories by arm, and contrasts between arms, on the response's own scale."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayeslm.aliases import Label
from bayeslm.analysis.effects.contradictions import doubts_about
from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.errors import check_level, warn_all
from bayeslm.results.base import Interval, Result, check_result


def _checked_interval(
    population: Population, combine: Combine, level: float, scale: str
) -> Interval:
    found, doubts = population.interval(combine, level, scale)
    warn_all(doubts + doubts_about(population, combine, found))
    return found


def marginal_means(
    result: Result,
    by: str | None = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    adjust: Sequence[str] = (),
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The mean response of each arm at each occasion, had nobody left.

    It averages over the states, and over the arm's own dropout times and covariates. ``adjust``
    gives both arms the pooled distribution of some baseline covariates, ``at`` sets covariates to
    one value for all, and ``times`` adds later occasions.
    """
    check_result(result)
    check_level(level)
    population = Population(
        result, by, Outcome.choose(result.structure, response, category), times, at, adjust
    )
    found = _checked_interval(population, lambda means: means, level, population.outcome.scale)
    return population.frame(list(range(len(population.arms.levels))), found)


def contrasts(
    result: Result,
    by: str,
    kind: str = "difference",
    *,
    reference: Label = None,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    adjust: Sequence[str] = (),
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each arm's ``marginal_means`` against the reference arm's, as a 'difference' or a 'ratio'.

    For a yes-or-no response these are the risk difference and the risk ratio. They are only as
    good as the model; for a trial's result, use ``analyse_trial`` or ``sensitivity``.
    """
    check_result(result)
    check_level(level)
    population = Population(
        result, by, Outcome.choose(result.structure, response, category), times, at, adjust
    )
    combine, base, others = population.contrast(kind, reference)
    found = _checked_interval(population, combine, level, "log" if kind == "ratio" else "identity")
    return population.frame(others, found, reference=population.arms.levels[base], contrast=kind)
