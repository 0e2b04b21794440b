"""The E-step, and the paper's Q: the expected complete-data log-likelihood."""

import math

import numpy as np

from bayeslm.likelihood import logspace
from bayeslm.likelihood.chain import add_logit_objective
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.kernels import expected_log
from bayeslm.type_names.arrays import Floats


class Surrogate:
    """``update(values)`` takes the expectations there. Calling it gives Q and its gradient anywhere."""

    def __init__(self, likelihood: FusedLikelihood) -> None:
        self.likelihood, self.problem = likelihood, likelihood.problem
        layout = self.problem.layout
        self._values, self._gradient = np.zeros(layout.size), np.zeros(layout.size)
        self._params, self._score = layout.split(self._values), layout.split(self._gradient)
        self._tables = [
            np.empty((len(part.design), *part.allowed.shape)) for part in self.problem.chain.parts
        ]
        self._tiled: list[Floats] = []
        self._exact: logspace.Expectations | None = None

    def update(self, values: Floats) -> float:
        """Returns the log-likelihood, and leaves the expected counts of the chain's parts in ``counts``."""
        chain, K = self.problem.chain, self.problem.space.size
        starts = np.zeros((len(chain.initial.design), 1, K))
        moves = np.zeros((len(chain.transition.design), K, K))
        loglik, self._tiled, self._exact = 0.0, [], None
        for work, origin in zip(
            self.likelihood.workspaces(values), self.likelihood.origins, strict=True
        ):
            loglik += work.smooth()
            self._tiled.append(work.smoothed_by_row().copy())
            own_starts, own_moves = work.chain.counts()
            starts[origin.starts] += own_starts
            moves[origin.moves] += own_moves
        if not math.isfinite(loglik):
            self._exact = logspace.expectations(self.problem, values)
            loglik, _, starts, moves = self._exact
        self.counts = (
            (starts, starts, moves) if chain.space.is_plain else chain.part_counts(starts, moves)
        )
        return loglik

    def _responses(self, values: Floats) -> float:
        problem, value = self.problem, 0.0
        if self._exact is not None:
            for response, own, out in zip(
                problem.responses, self._params.responses, self._score.responses, strict=True
            ):
                value += logspace.add_response_score(
                    response, problem.space, own, self._exact.smoothed[:, response.cells], out
                )
            return value
        for work, smoothed in zip(self.likelihood.workspaces(values), self._tiled, strict=True):
            work.buffers.gradient.fill(0.0)
            for part in work.passes:
                part.emit()
                part.add_score(smoothed)
                value += expected_log(smoothed, part.emission, part.log_scale)
            self._gradient += work.buffers.gradient
        return value

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        self._values[:], self._gradient[:] = values, 0.0
        value = self._responses(values)
        for part, coef, counts, table, score in zip(
            self.problem.chain.parts,
            self._params[1:],
            self.counts,
            self._tables,
            self._score[1:],
            strict=True,
        ):
            if coef.size:
                value += add_logit_objective(part.design, coef, part.allowed, counts, table, score)
        return value, self._gradient.copy()
