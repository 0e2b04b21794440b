"""The paper's EM algorithm: Baum-Welch, then Q maximised in closed form or by Newton steps."""

from collections.abc import Iterator

import numpy as np

from bayeslm.errors import InputError
from bayeslm.inference.log_density import EXTRA_RANGE, ValueAndGradient
from bayeslm.inference.maximum.optimise import Summit, curvature
from bayeslm.likelihood.chain import Logits
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.surrogate import Surrogate
from bayeslm.type_names.arrays import Floats, Ints

SHORT_TOLERANCE = 1e-2
LONG_TOLERANCE = 1e-5
LONG_RUNS = 10
_MOST_ITERATIONS = 5000


def check_tolerance(tolerance: float | None, method: str) -> None:
    """Refuse a stopping rule that is not for EM, or is not a small positive number."""
    if tolerance is not None and method != "em":
        raise InputError(
            f"tolerance is not supported with method '{method}'. It is EM's stopping rule."
        )
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-8, not {tolerance!r}.")


def _first_rise(
    objective: ValueAndGradient, point: Floats, height: float, direction: Floats, n_tries: int
) -> tuple[Floats, float, Floats] | None:
    """The first point above ``height`` as the step is halved, with its height and gradient."""
    for fraction in 0.5 ** np.arange(n_tries):
        trial = point + fraction * direction
        trial_height, gradient = objective(trial)
        if trial_height > height:
            return trial, trial_height, gradient
    return None


class _Newton:
    """Maximises Q, the expected complete-data log-likelihood.

    Its curvature changes slowly, so that is kept until it stops serving.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.inverse = np.zeros((0, 0))
        self.is_stale = True

    def _direction(self, gradient: Floats, coordinates: Ints) -> Floats:
        direction = np.zeros(len(gradient))
        direction[coordinates] = self.inverse @ gradient[coordinates]
        return direction

    def maximise(self, objective: ValueAndGradient, point: Floats, coordinates: Ints) -> Floats:
        """The point with ``coordinates`` moved to the top of ``objective``, or near it."""
        height, gradient = objective(point)
        for step in range(20):
            is_fresh = self.is_stale or step % 6 == 5
            if is_fresh:
                eigenvalues, axes = np.linalg.eigh(curvature(objective, point, coordinates))
                self.inverse = axes / np.maximum(np.abs(eigenvalues), 1e-6) @ axes.T
                self.is_stale = False
            direction = self._direction(gradient, coordinates)
            if not direction @ gradient > self.tolerance * (1 + abs(height)):
                break
            direction /= max(1.0, np.abs(direction).max() / 3)
            # An old curvature gets one try. If that fails, a new one is worth its cost.
            found = _first_rise(objective, point, height, direction, 20 if is_fresh else 1)
            if found is not None:
                point, height, gradient = found
            elif is_fresh:
                break
            else:
                self.is_stale = True
        return point


def is_saturated(logits: Logits) -> bool:
    """Whether each pattern has a chain of its own, as in the paper's appendix."""
    return logits.design.shape[0] == logits.design.shape[1]


def closed_form(logits: Logits, counts: Floats, coef: Floats) -> Floats:
    """The logits whose probabilities are the expected proportions. An unvisited row stays as it is."""
    totals = counts.sum(axis=2, keepdims=True)
    probs = np.divide(counts, totals, out=logits.probs(coef), where=totals > 1e-100)
    log_probs = np.where(logits.allowed, np.log(np.maximum(probs, 1e-100)), 0.0)
    solved = np.linalg.solve(logits.design, log_probs.reshape(len(probs), -1)).astype(float)
    return solved.T.reshape(coef.shape)


def iterate(
    likelihood: FusedLikelihood, values: Floats, tolerance: float = LONG_TOLERANCE
) -> Iterator[tuple[float, Floats]]:
    """The log-likelihood and the parameters at the start, and after every iteration."""
    layout = likelihood.problem.layout
    surrogate = Surrogate(likelihood)
    # An M-step must be finer than the rule that stops the iterations.
    solver = _Newton(min(tolerance, LONG_TOLERANCE) / 20)
    # The saturated parts of the chain are updated in closed form, and all else by Newton steps.
    closed = []
    numerical = np.ones(layout.size, bool)
    at = layout.positions
    for index, positions in enumerate((at.membership, at.initial, at.transition)):
        part = likelihood.problem.chain.parts[index]
        if is_saturated(part):
            closed.append((index, part, positions))
            numerical[positions] = False
    coordinates = np.flatnonzero(numerical)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = surrogate(layout.restore(point))
        return value, gradient * layout.scale

    while True:
        yield surrogate.update(values), values
        values = layout.restore(solver.maximise(objective, layout.standardise(values), coordinates))
        for index, part, positions in closed:
            values[positions] = closed_form(part, surrogate.counts[index], values[positions])


def run_em(likelihood: FusedLikelihood, values: Floats, tolerance: float) -> Summit:
    """Iterate until the relative change in the log-likelihood is under ``tolerance``."""
    layout = likelihood.problem.layout
    previous = -np.inf
    trace: list[float] = []
    extras = np.concatenate([own.extra.ravel() for own in layout.positions.responses])
    with np.errstate(all="ignore"):
        for iteration, (loglik, current) in enumerate(iterate(likelihood, values, tolerance)):
            if not np.isfinite(loglik):
                return Summit(current, -np.inf, False)
            trace.append(loglik)
            settled = abs(loglik - previous) < tolerance * abs(previous)
            runaway = (np.abs(layout.standardise(current)[extras]) > EXTRA_RANGE).any()
            if settled or runaway or iteration == _MOST_ITERATIONS:
                break
            previous = loglik
    return Summit(current, loglik, settled, tuple(trace))
