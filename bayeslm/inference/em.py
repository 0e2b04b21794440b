"""The paper's EM algorithm: Baum-Welch, then a maximisation for each block of parameters."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.inference.optimise import Summit, curvature
from bayeslm.inference.target import EXTRA_RANGE, ValueAndGradient
from bayeslm.likelihood import logspace
from bayeslm.likelihood.chain import Logits, add_logit_score
from bayeslm.likelihood.fused import FusedLikelihood
from bayeslm.likelihood.logspace import Expectations
from bayeslm.likelihood.problem import Problem

SHORT_TOLERANCE, LONG_TOLERANCE = 1e-2, 1e-5
LONG_RUNS = 10
_MOST_ITERATIONS = 5000


def response_objective(problem: Problem, index: int, expected: Expectations) -> tuple[ValueAndGradient, Ints]:
    """One response's part of the paper's Q, on the standardised scale, and its coordinates."""
    layout, response = problem.layout, problem.responses[index]
    weights = expected.smoothed[:, response.cells]
    values, gradient = np.zeros(layout.size), np.zeros(layout.size)
    params, score = layout.split(values).responses[index], layout.split(gradient).responses[index]

    def objective(point: Floats) -> tuple[float, Floats]:
        values[:], gradient[:] = layout.restore(point), 0.0
        value = logspace.add_response_score(response, problem.space, params, weights, score)
        return value, gradient * layout.scale

    return objective, np.arange(layout.slices[4 * index].start, layout.slices[4 * index + 3].stop)


def _logit_objective(logits: Logits, counts: Floats, scale: Floats, point: Floats) -> tuple[float, Floats]:
    log_probs = logits.probs(point.reshape(scale.shape) * scale, in_logs=True)
    score = np.zeros(scale.shape)
    add_logit_score(logits.design, np.exp(log_probs), counts, score)
    return float(np.vdot(counts[:, logits.allowed], log_probs[:, logits.allowed])), (score * scale).ravel()


class _Newton:
    """Maximises a part of Q. Its curvature changes slowly, so it is kept until it stops serving."""

    def __init__(self) -> None:
        self.inverse: Floats | None = None

    def maximise(self, objective: ValueAndGradient, point: Floats, coordinates: Ints) -> Floats:
        height, gradient = objective(point)
        for step in range(20):
            fresh = self.inverse is None or step % 4 == 3
            if self.inverse is None or fresh:
                eigenvalues, axes = np.linalg.eigh(curvature(objective, point, coordinates))
                self.inverse = axes / np.maximum(np.abs(eigenvalues), 1e-6) @ axes.T
            direction = np.zeros(len(point))
            direction[coordinates] = self.inverse @ gradient[coordinates]
            if not direction @ gradient > 1e-7 * (1 + abs(height)):
                break
            direction /= max(1.0, np.abs(direction).max() / 3)
            for fraction in 0.5 ** np.arange(20 if fresh else 1):
                trial = objective(point + fraction * direction)
                if trial[0] > height:
                    point, (height, gradient) = point + fraction * direction, trial
                    break
            else:
                if fresh:
                    break
                self.inverse = None
        return point


def is_saturated(logits: Logits) -> bool:
    """Whether each pattern has a chain of its own, as in the paper's appendix."""
    return logits.design.shape[0] == logits.design.shape[1]


def closed_form(logits: Logits, counts: Floats, coef: Floats) -> Floats:
    """The logits whose probabilities are the expected proportions. An unvisited row stays as it is."""
    totals = counts.sum(axis=2, keepdims=True)
    probs = np.divide(counts, totals, out=logits.probs(coef), where=totals > 1e-100)
    log_probs = np.where(logits.allowed, np.log(np.maximum(probs, 1e-100)), 0.0)
    solved = np.linalg.solve(logits.design, log_probs.reshape(len(probs), -1))
    return solved.T.reshape(coef.shape)


def iterate(likelihood: FusedLikelihood, values: Floats) -> Iterator[tuple[float, Floats]]:
    """The log-likelihood and the parameters at the start, and after every iteration."""
    problem, layout = likelihood.problem, likelihood.problem.layout
    solvers = [_Newton() for _ in range(len(problem.responses) + 3)]
    scales = layout.split(layout.scale)[1:]
    while True:
        expected = likelihood.expectations(values)
        yield expected.loglik, values
        point = layout.standardise(values)
        for index in range(len(problem.responses)):
            objective, coordinates = response_objective(problem, index, expected)
            point = solvers[index].maximise(objective, point, coordinates)
        values = layout.restore(point)
        counts = problem.chain.part_counts(expected.starts, expected.moves)
        blocks = zip(problem.chain.parts, layout.split(values)[1:], counts, scales, solvers[-3:], strict=True)
        for logits, coef, count, scale, solver in blocks:
            if coef.size and is_saturated(logits):
                coef[...] = closed_form(logits, count, coef)
            elif coef.size:
                objective = partial(_logit_objective, logits, count, scale)
                solved = solver.maximise(objective, (coef / scale).ravel(), np.arange(coef.size))
                coef[...] = solved.reshape(coef.shape) * scale


def run_em(likelihood: FusedLikelihood, values: Floats, tolerance: float) -> Summit:
    """Iterate until the relative change in the log-likelihood is under ``tolerance``."""
    layout, previous = likelihood.problem.layout, -np.inf
    with np.errstate(all="ignore"):
        for iteration, (loglik, current) in enumerate(iterate(likelihood, values)):
            if not np.isfinite(loglik):
                return Summit(current, -np.inf, False)
            settled = abs(loglik - previous) < tolerance * abs(previous)
            standard = layout.split(layout.standardise(current))
            runaway = any((np.abs(own.extra) > EXTRA_RANGE).any() for own in standard.responses)
            if settled or runaway or iteration == _MOST_ITERATIONS:
                break
            previous = loglik
    return Summit(current, loglik, settled)
