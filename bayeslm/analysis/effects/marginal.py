"""Population-averaged trajectories by arm, and contrasts between arms, on the response's own scale."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.contradictions import doubts_about, unseen_deaths
from bayeslm.analysis.effects.life_table import among_those_at_risk
from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.errors import InputError, check_level, warn_all
from bayeslm.results.base import Result, check_result
from bayeslm.results.intervals import Interval
from bayeslm.type_names.aliases import Label


def _checked_intervals(
    population: Population, combine: Combine, level: float, scale: str, survival_scale: str
) -> tuple[Interval, Interval | None]:
    """Of the means, and after terminal exits, of survival."""
    found, doubts = population.interval(combine, level, scale)
    warn_all(doubts + doubts_about(population, combine, found))
    if not population.grid.panel.has_terminal:
        return found, None
    survival, further = among_those_at_risk(population).interval(
        combine, level, survival_scale, survival=True
    )
    warn_all(
        [*unseen_deaths(population.result.structure), *(d for d in further if d not in doubts)]
    )
    return found, survival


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
    one value for all, and ``times`` adds later occasions, or gives the real times.
    With ``terminal`` exits the means are among the living, beside their survival.
    """
    check_result(result)
    check_level(level)
    population = Population(
        result, by, Outcome.choose(result.structure, response, category), times, at, adjust
    )
    found = _checked_intervals(
        population, lambda means: means, level, population.outcome.scale, "logit"
    )
    return population.frame(list(range(len(population.arms.levels))), *found)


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
    scale = "log" if kind == "ratio" else "identity"
    found = _checked_intervals(population, combine, level, scale, scale)
    return population.frame(others, *found, reference=population.arms.levels[base], contrast=kind)


def cumulative_incidence(
    result: Result,
    by: str | None = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    adjust: Sequence[str] = (),
    level: float = 0.95,
) -> pd.DataFrame:
    """The share of each arm that has left for each reason by each occasion, under a joint model.

    The reasons compete, and nobody is censored. The arguments are as for ``marginal_means``.
    """
    check_result(result)
    check_level(level)
    structure, tables = result.structure, []
    if structure.spec.hazard is None:
        raise InputError(
            "cumulative_incidence is not supported without hazard, which models the exits."
        )
    exits, outcome = structure.panel.exits, Outcome(0, "cumulative incidence", np.ones(1), "logit")
    for number, reason in enumerate(exits.reasons if exits else ["dropout"]):
        population = Population(result, by, outcome, times, at, adjust, number)
        found, doubts = among_those_at_risk(population).interval(
            lambda shares: shares, level, "logit"
        )
        warn_all(doubts)
        tables.append(
            population.frame(list(range(len(population.arms.levels))), found, reason=reason)
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["outcome"] = outcome.label
    return table
