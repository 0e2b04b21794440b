"""Forecast pseudo-residuals: standard normal and independent if the model is right."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.special import ndtri

from bayeslm.data.panel.panel import Cells
from bayeslm.errors import warn_all
from bayeslm.likelihood import logspace
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Seed
from bayeslm.type_names.arrays import Floats

_POSTERIOR_DRAWS = 100


def _forecast_cdfs(
    problem: Problem, values: Floats, n_outcomes: int, in_turn: bool
) -> list[Floats]:
    """For each response, (2, rows): P(Y < y) and P(Y <= y) given the subject's earlier occasions,
    and ``in_turn``, given the visit's earlier responses too.
    """
    predicted = logspace.forecast_states(problem, values)[0]
    bounds = []
    for response, own in zip(
        problem.responses[:n_outcomes], problem.layout.split(values).responses, strict=False
    ):
        family, (eta, extra) = response.family, response.predictors(problem.space, own)
        cdfs = [
            family.cdf(y, eta, extra, response.trials)
            for y in (response.y - family.discrete, response.y)
        ]
        bounds.append((np.array(cdfs) * predicted[response.cells].T).sum(axis=1))
        if in_turn:
            logs = family.density(response.y, eta, extra, response.trials).log_density.T
            predicted[response.cells] = special.softmax(
                np.log(predicted[response.cells] + 1e-300) + logs, axis=1
            )
    return bounds


def pseudo_residuals(result: Result, seed: Seed = None) -> pd.DataFrame:
    """Each response's normal quantile in its forecast distribution, randomised if discrete.

    A response too extreme for double precision gets an infinite residual. A subject of weight w has
    w rows for each.
    """
    check_result(result)
    structure, rng = result.structure, stream(result.seed if seed is None else seed, 8)
    problem, names = structure.resolved(structure.problem), structure.formulas.response_names
    draws = result.decoding_values()
    draws = draws[:: max(len(draws) // _POSTERIOR_DRAWS, 1)]
    in_turn = any(not source.lag for source in structure.formulas.fed.values())
    pieces: list[list[Floats]] = []
    for run in problem.chunks():
        part = problem.take(run)
        pieces.append(
            [
                np.mean(each, axis=0)
                for each in zip(
                    *(_forecast_cdfs(part, v, len(names), in_turn) for v in draws), strict=True
                )
            ]
        )
    copies = problem.weights.astype(np.int64)
    if structure.spec.sampling_weights or (copies != problem.weights).any():
        warn_all(
            ["The weights are not numbers of copies, so each subject's residuals are given once."]
        )
        copies = np.ones_like(copies)
    check_limit("array cells", 4 * int(copies @ problem.lengths), "The frame of residuals")
    cells, frames = Cells.up_to(problem.lengths), []
    for name, response, parts in zip(
        names, problem.responses, zip(*pieces, strict=True), strict=False
    ):
        rows = np.arange(len(response.y)).repeat(copies[cells.subject[response.cells]])
        low, high = np.concatenate(parts, axis=1)[:, rows]
        uniform = np.minimum(low + rng.random(len(low)) * (high - low), 1.0)
        columns = {"response": name, "residual": ndtri(uniform)}
        frames.append(structure.panel.tidy(cells.take(response.cells[rows]), columns))
    return pd.concat(frames, ignore_index=True)
