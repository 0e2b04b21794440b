"""Expected responses of individual subjects: in gaps, after dropout, in the future, or for new subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.aliases import Frame, Label, Seed
from bayeslm.analysis.effects.full_follow_up import (
    Grid,
    expected,
    extended_occasions,
    not_identified,
    predictors,
    with_values,
)
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.arrays import Floats
from bayeslm.errors import check_choice, check_level, warn_all
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.results.base import Interval, Result, check_result
from bayeslm.seeds import resolve_seed, stream

INTERVALS = ("expectation", "state", "response")
_PARAMETER_DRAWS, _STATE_DRAWS = 200, 5


def _simulated(
    result: Result,
    problem: Problem,
    evidence: FusedLikelihood,
    outcome: Outcome,
    interval: str,
    seed: int,
) -> Floats:
    """(draws, cells) each cell's mean in a drawn state, or a response drawn from that."""
    size, advice = (
        _PARAMETER_DRAWS * _STATE_DRAWS * problem.n_cells,
        "Ask about fewer subjects at a time.",
    )
    check_limit("array cells", size, "The table of draws", advice)
    response, cells, rng, draws = (
        problem.responses[outcome.index],
        np.arange(problem.n_cells),
        stream(seed, 16),
        [],
    )
    for values in result.plausible_values(_PARAMETER_DRAWS, seed):
        below = evidence.smoothed(values).cumsum(axis=0)[:-1]
        eta, extra = predictors(problem, outcome.index, values)
        for uniforms in rng.random((_STATE_DRAWS, len(cells))):
            states = (below < uniforms).sum(axis=0)
            given = eta[:, states, cells], extra[:, states, 0]
            if interval == "state":
                draws.append(outcome.mean(response.family, *given))
            else:
                draws.append(
                    outcome.of_responses(
                        response.family.sample(rng, *given, response.trials), response.trials
                    )
                )
    return np.array(draws)


def predict(
    result: Result,
    data: "Frame | None" = None,
    *,
    times: Sequence[Label] = (),
    at: Mapping[str, Label] | None = None,
    response: str | None = None,
    category: Label = None,
    level: float = 0.95,
    interval: str = "expectation",
    seed: Seed = None,
) -> pd.DataFrame:
    """Each subject's expected response at every occasion, given the responses they have.

    ``data`` holds other subjects, with or without responses. ``times`` adds later occasions.
    ``at`` sets covariates, and asks what the same hidden states would then give.

    ``interval`` is for that ``"expectation"``; for the subject's own mean, whose ``"state"`` is
    uncertain too; or for a new ``"response"``.
    """
    check_result(result)
    check_level(level)
    check_choice("interval", interval, INTERVALS)
    structure, outcome = result.structure, Outcome.choose(result.structure, response, category)
    occasions = extended_occasions(structure, times)
    panel = (
        replace(structure.panel, occasions=occasions)
        if data is None
        else structure.prepared.subjects_to_predict(data, occasions)
    )
    target = Grid(structure, with_values(structure, panel, at or {}))
    evidence = FusedLikelihood(Grid(structure, panel).evidence)

    def given_responses(values: Floats) -> Floats:
        return expected(target.problem, outcome, values, evidence.smoothed(values))

    found = result.interval(given_responses, level, outcome.scale, costly=True)
    if interval != "expectation":
        seed = result.seed if seed is None else resolve_seed(seed)
        draws = _simulated(result, target.problem, evidence, outcome, interval, seed)
        lower, upper = np.quantile(
            draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf"
        )
        found = Interval(found.estimate, draws.std(axis=0, ddof=1), lower, upper)
    if (unknown := target.undetermined(outcome.index)).any():
        warn_all([not_identified(target.name_occasions(unknown))])
    seen = ~np.isnan(target.problem.responses[outcome.index].y)
    return target.keys(
        {"observed": seen, **found.without(unknown.ravel())._asdict(), "interval": interval}
    )
