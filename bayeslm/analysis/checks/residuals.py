"""Forecast pseudo-residuals: standard normal and independent if the model is right."""

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import Caution, warn_all
from bayeslm.help_text import documented
from bayeslm.likelihood import logspace
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import Seed
from bayeslm.type_names.arrays import Floats, Ints

_POSTERIOR_DRAWS = 100


def _forecast_cdfs(problem: Problem, values: Floats, in_turn: bool) -> list[Floats]:
    """For each response, (2, rows): P(Y < y) and P(Y <= y) given the subject's earlier occasions,
    and ``in_turn``, given the visit's earlier responses too.
    """
    predicted, _ = logspace.forecast_states(problem, values)
    params = problem.layout.split(values).responses
    bounds = []
    for index, response in enumerate(problem.outcomes):
        family = response.family
        eta, extra = response.predictors(problem.space, params[index])
        cdfs = np.array(
            [family.cdf(y, eta, extra, response.trials) for y in family.brackets(response.y)]
        )
        bounds.append((cdfs * predicted[response.cells].T).sum(axis=1))
        if in_turn:
            logs = family.density(response.y, eta, extra, response.trials).log_density.T
            joint = np.log(predicted[response.cells] + 1e-300) + logs
            predicted[response.cells] = special.softmax(joint, axis=1)
    return bounds


def _averaged_cdfs(structure: Structure, draws: Floats) -> list[Floats]:
    """``_forecast_cdfs`` over the draws, a run of subjects at a time."""
    formulas = structure.formulas
    sources = [s for response in formulas.responses for s in formulas.sources_of(response).values()]
    in_turn = any(source.lag == 0 for source in sources)
    runs = []
    problem = structure.resolved(structure.problem)
    for subjects in problem.chunks():
        part = problem.take(subjects)
        by_draw = [_forecast_cdfs(part, values, in_turn) for values in draws]
        runs.append([np.mean(own, axis=0) for own in zip(*by_draw, strict=True)])
    return [np.concatenate(own, axis=1) for own in zip(*runs, strict=True)]


def _copies(structure: Structure) -> Ints:
    """How many residuals each subject has for each response."""
    copies = structure.weights.astype(np.int64)
    if not structure.spec.sampling_weights and (copies == structure.weights).all():
        return copies
    sentence = "The weights are not numbers of copies, so each subject's residuals are given once."
    warn_all([Caution("weights_ignored", sentence)])
    return np.ones_like(copies)


@documented()
def pseudo_residuals(result: Result, seed: Seed = None) -> pd.DataFrame:
    """Each response's normal quantile in its forecast distribution, given the earlier responses.

    They are standard normal and independent if the model is right. A response too extreme for double
    precision gets an infinite residual. A subject of weight w has w rows for each response.

    Parameters
    ----------
    {result}
    seed : int or numpy.random.Generator, optional
        For a discrete response, whose residuals are randomised. By default, the result's.

    Returns
    -------
    DataFrame
        The subject, the time, ``response`` and ``residual``.

    Examples
    --------
    {example fit}
    >>> residuals = blm.pseudo_residuals(fit)
    """
    check_result(result)
    structure = result.structure
    problem = structure.problem
    rng = stream(result.seed if seed is None else seed, Stream.RESIDUALS)
    draws = result.decoding_values()
    cdfs = _averaged_cdfs(structure, draws[:: max(len(draws) // _POSTERIOR_DRAWS, 1)])
    copies = _copies(structure)
    check_limit("array cells", 4 * int(copies @ problem.lengths), "The frame of residuals")
    cells = Cells.up_to(problem.lengths)
    frames = []
    for design, response, bounds in zip(structure.outcomes, problem.outcomes, cdfs, strict=True):
        rows = np.arange(len(response.y)).repeat(copies[cells.subject[response.cells]])
        low, high = bounds[:, rows]
        uniforms = np.minimum(low + rng.random(len(low)) * (high - low), 1.0)
        columns = {"response": design.name, "residual": special.ndtri(uniforms)}
        frames.append(structure.panel.tidy(cells.take(response.cells[rows]), columns))
    return pd.concat(frames, ignore_index=True)
