"""Population-averaged trajectories by arm, and contrasts between arms, on the response's own scale."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.contradictions import doubts_about, unseen_deaths
from bayeslm.analysis.effects.life_table import among_those_at_risk
from bayeslm.analysis.effects.population import Combine, Population
from bayeslm.errors import InputError, check_level, warn_all
from bayeslm.forecast.outcome import Outcome
from bayeslm.help_text import documented
from bayeslm.results.base import Result, check_result
from bayeslm.results.intervals import Interval
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats


def _unchanged(means: Floats) -> Floats:
    return means


def _checked_intervals(
    population: Population, combine: Combine, level: float, scale: str, survival_scale: str
) -> tuple[Interval, Interval | None]:
    """The intervals of the means, and where there are terminal exits, of survival."""
    structure = population.result.structure
    found, warnings = population.interval(combine, level, scale)
    warn_all(warnings + doubts_about(population, combine, found))
    if not structure.panel.timeline.has_terminal:
        return found, None
    at_risk = among_those_at_risk(population)
    survival, further = at_risk.interval(combine, level, survival_scale, survival=True)
    warn_all([*unseen_deaths(structure), *(w for w in further if w not in warnings)])
    return found, survival


@documented()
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

    It averages over the states, and over the arm's own dropout times and covariates. With
    ``terminal`` exits the means are among the living, beside their survival.

    Parameters
    ----------
    {result}
    by : str, optional
        The column of arms. Without it, everybody is in one group.
    times : list, optional
        Later occasions to go on to. In continuous time, the times to report at.
    {at}
    adjust : list of str, optional
        Baseline covariates whose distribution every arm takes from all the subjects.
    {response}
    {category}
    {level}

    Returns
    -------
    DataFrame
        The arm, the time, ``estimate``, ``se``, ``lower`` and ``upper``. With terminal exits, also
        ``survival``, ``survival_se``, ``survival_lower`` and ``survival_upper``.

    Examples
    --------
    {example fit}
    >>> means = blm.marginal_means(fit, by="arm", adjust=["base"])
    """
    check_result(result)
    check_level(level)
    outcome = Outcome.choose(result.structure, response, category)
    population = Population(result, by, outcome, times, at, adjust)
    found, survival = _checked_intervals(population, _unchanged, level, outcome.scale, "logit")
    return population.frame(list(range(len(population.arms.levels))), found, survival)


@documented(marginal_means)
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
    """Each arm's ``marginal_means`` against the reference arm's.

    They are only as good as the model. For a trial's result, use ``analyse_trial``.

    Parameters
    ----------
    {result}
    by : str
        The column of arms.
    kind : {"difference", "ratio"}
        For a yes-or-no response, these are the risk difference and the risk ratio.
    {reference}
    {times}
    {at}
    {adjust}
    {response}
    {category}
    {level}

    Returns
    -------
    DataFrame
        The columns of ``marginal_means`` for each arm but the reference, with ``reference`` and
        ``contrast``.

    Examples
    --------
    {example fit}
    >>> effects = blm.contrasts(fit, "arm", reference="control", adjust=["base"])
    """
    check_result(result)
    check_level(level)
    outcome = Outcome.choose(result.structure, response, category)
    population = Population(result, by, outcome, times, at, adjust)
    combine, base, others = population.contrast(kind, reference)
    scale = "log" if kind == "ratio" else "identity"
    found, survival = _checked_intervals(population, combine, level, scale, scale)
    return population.frame(
        others, found, survival, reference=population.arms.levels[base], contrast=kind
    )


@documented(marginal_means)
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

    The reasons compete, and nobody is censored.

    Parameters
    ----------
    {result}
    {by}
    {times}
    {at}
    {adjust}
    {level}

    Returns
    -------
    DataFrame
        The arm, the time, ``reason``, ``estimate``, ``se``, ``lower`` and ``upper``.

    Examples
    --------
    {example cohort fit}
    >>> incidence = blm.cumulative_incidence(fit, times=[1, 2])
    """
    check_result(result)
    check_level(level)
    if result.structure.hazard is None:
        raise InputError(
            "cumulative_incidence is not supported without hazard, which models the exits."
        )
    reasons = result.structure.panel.timeline.reasons
    outcome = Outcome(index=0, label="cumulative incidence", scores=np.ones(1), scale="logit")
    population = Population(result, by, outcome, times, at, adjust, reason=0)
    at_risk = among_those_at_risk(population)
    arms = list(range(len(population.arms.levels)))
    tables = []
    for number, reason in enumerate(["dropout"] if reasons is None else reasons.labels):
        found, warnings = at_risk.of_reason(number).interval(_unchanged, level, "logit")
        warn_all(warnings)
        tables.append(population.frame(arms, found, reason=reason))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["outcome"] = outcome.label
    return table
