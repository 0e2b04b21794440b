"""Expected responses of individual subjects: in gaps, after dropout, in the future, or for new subjects."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.histories import Histories, SimulatedMeans, never_modelled
from bayeslm.analysis.effects.means import expected, not_identified, predictors
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.assembly.grid import Grid, extended_occasions
from bayeslm.errors import check_choice, check_level, warn_all
from bayeslm.likelihood.course import survival_along
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.results.intervals import Interval
from bayeslm.running.seeds import resolve_seed, stream
from bayeslm.type_names.aliases import Frame, Label, Seed
from bayeslm.type_names.arrays import Bools, Floats

INTERVALS = ("expectation", "state", "response")
_PARAMETER_DRAWS, _STATE_DRAWS = 200, 5
_SIMULATED_CELLS = 2_000_000


def _drawn_states(
    grid: Grid, target: Grid, index: int, values: Floats, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Several draws of each row's eta and extras."""
    if grid.structure.formulas.fed:
        histories = Histories(target.feedback, grid.evidence, values, 4 * _STATE_DRAWS, rng)
        weights = histories.weights(values)[:, grid.cells.subject]
        if grid.terminal is not None:
            span = np.tile(grid.structure.span(grid.panel), histories.copies)
            alive = survival_along(
                grid.at_risk.take(histories.origin), values, histories.path, grid.terminal, span
            )
            weights *= alive.reshape(histories.copies, -1)[:, grid.numbers]
        eta, extra = histories.along(index, values)
    else:
        weights, (eta, extra) = (
            grid.living_states(values)[:, grid.numbers],
            predictors(target.problem, index, values),
        )
    below, rows = weights.cumsum(axis=0), np.arange(len(grid.numbers))
    for uniforms in rng.random((_STATE_DRAWS, len(rows))):
        chosen = (below[:-1] < uniforms * below[-1]).sum(axis=0)
        yield eta[:, chosen, rows], extra[:, chosen, rows % extra.shape[2]]


def _simulated(
    result: Result, grid: Grid, target: Grid, outcome: Outcome, interval: str, seed: int
) -> Floats:
    """(draws, rows) each row's mean in a drawn state, or a response drawn from that."""
    size = _PARAMETER_DRAWS * _STATE_DRAWS * len(grid.numbers)
    check_limit("array cells", size, "The table of draws", "Ask about fewer subjects at a time.")
    response, rng, draws = target.problem.responses[outcome.index], stream(seed, 16), []
    for values in result.plausible_values(_PARAMETER_DRAWS, seed):
        for given in _drawn_states(grid, target, outcome.index, values, rng):
            if interval == "state":
                draws.append(outcome.mean(response.family, *given))
            else:
                draws.append(
                    outcome.of_responses(
                        response.family.sample(rng, *given, response.trials), response.trials
                    )
                )
    return np.array(draws)


def _lacks_a_response(grid: Grid, index: int) -> Bools:
    """The rows whose covariates include a response that was not seen."""
    fed, rows = grid.structure.formulas.fed, grid.panel.row_of(grid.cells)
    needed = [name for name in grid.structure.designs[index].formula.covariates if name in fed]
    return ((rows < 0) | grid.panel.rows[needed].isna().any(axis=1).to_numpy()[rows]) & bool(needed)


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

    ``data`` holds other subjects, with or without responses. ``times`` adds later occasions, or
    any real times. There is no row after a terminal exit, and the others are given survival.
    ``at`` sets covariates, and asks what the same hidden states would then give.

    ``interval`` is for that ``"expectation"``; for the subject's own mean, whose ``"state"`` is
    uncertain too; or for a new ``"response"``.
    """
    check_result(result)
    check_level(level)
    check_choice("interval", interval, INTERVALS)
    structure, outcome = result.structure, Outcome.choose(result.structure, response, category)
    panel = structure.panel
    if data is not None:
        occasions = panel.occasions if panel.continuous else extended_occasions(structure, times)
        panel = structure.prepared.subjects_to_predict(data, occasions)
    grid = Grid.of(structure, panel, times)
    target, lacking = grid.with_values(at or {}), _lacks_a_response(grid, outcome.index)
    simulated = (
        SimulatedMeans(target, grid.evidence, outcome, result, _SIMULATED_CELLS)
        if lacking.any()
        else None
    )

    def given_responses(values: Floats) -> Floats:
        probs = grid.living_states(values)
        means = expected(target.problem, outcome, values, probs) / probs.sum(axis=0)[grid.numbers]
        return (
            means if simulated is None else np.where(lacking, np.divide(*simulated(values)), means)
        )

    found = result.interval(given_responses, level, outcome.scale, costly=True)
    if interval != "expectation":
        seed = result.seed if seed is None else resolve_seed(seed)
        draws = _simulated(result, grid, target, outcome, interval, seed)
        lower, upper = np.quantile(
            draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf"
        )
        found = Interval(found.estimate, draws.std(axis=0, ddof=1), lower, upper)
    if (unknown := target.undetermined(outcome.index)).any():
        warn_all([not_identified(target.name_occasions(unknown))])
    if simulated is not None:
        warn_all(never_modelled(grid, simulated.unknown))
        unknown |= ~simulated.modelled
    seen = ~np.isnan(target.problem.responses[outcome.index].y)
    columns = {"observed": seen, **found.without(unknown)._asdict(), "interval": interval}
    if grid.terminal is not None:
        draws = result.decoding_values()
        columns["survival"] = sum(
            grid.living_states(v).sum(axis=0)[grid.numbers] for v in draws
        ) / len(draws)
    return target.keys(columns)
