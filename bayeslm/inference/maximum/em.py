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

SHORT_TOLERANCE, LONG_TOLERANCE = 1e-2, 1e-5
LONG_RUNS = 10
_MOST_ITERATIONS = 5000


def check_tolerance(tolerance: float | None, method: str) -> None:
    if tolerance is not None and method != "em":
        raise InputError(
            f"tolerance is not supported with method '{method}'. It is EM's stopping rule."
        )
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-8, not {tolerance!r}.")


class _Newton:
    """Maximises Q. Its curvature changes slowly, so it is kept until it stops serving."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.inverse: Floats | None = None

    def maximise(self, objective: ValueAndGradient, point: Floats, coordinates: Ints) -> Floats:
        height, gradient = objective(point)
        for step in range(20):
            fresh = self.inverse is None or step % 6 == 5
            if self.inverse is None or fresh:
                eigenvalues, axes = np.linalg.eigh(curvature(objective, point, coordinates))
                self.inverse = axes / np.maximum(np.abs(eigenvalues), 1e-6) @ axes.T
            direction = np.zeros(len(point))
            direction[coordinates] = self.inverse @ gradient[coordinates]
            if not direction @ gradient > self.tolerance * (1 + abs(height)):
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
    solved = np.linalg.solve(logits.design, log_probs.reshape(len(probs), -1)).astype(float)
    return solved.T.reshape(coef.shape)


def iterate(
    likelihood: FusedLikelihood, values: Floats, tolerance: float = LONG_TOLERANCE
) -> Iterator[tuple[float, Floats]]:
    """The log-likelihood and the parameters at the start, and after every iteration."""
    layout, parts = likelihood.problem.layout, likelihood.problem.chain.parts
    # An M-step must be finer than the rule that stops the iterations.
    surrogate, solver, numerical = (
        Surrogate(likelihood),
        _Newton(min(tolerance, LONG_TOLERANCE) / 20),
        np.ones(layout.size, bool),
    )
    closed = [
        (i, part, layout.positions[1 + i]) for i, part in enumerate(parts) if is_saturated(part)
    ]
    for _, _, positions in closed:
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
    layout, previous, trace = likelihood.problem.layout, -np.inf, list[float]()
    extras = np.concatenate([own.extra.ravel() for own in layout.positions.responses])
    with np.errstate(all="ignore"):
        for iteration, (loglik, current) in enumerate(iterate(likelihood, values, tolerance)):
            if not np.isfinite(loglik):
                return Summit(current, -np.inf, False)
            trace.append(loglik)
            settled = abs(loglik - previous) < tolerance * abs(previous)
            runaway = (
                len(extras) and np.abs(layout.standardise(current)[extras]).max() > EXTRA_RANGE
            )
            if settled or runaway or iteration == _MOST_ITERATIONS:
                break
            previous = loglik
    return Summit(current, loglik, settled, tuple(trace))
