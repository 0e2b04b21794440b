"""The E-step, and the paper's Q: the expected complete-data log-likelihood."""

import math

import numpy as np

from bayeslm.likelihood import logspace
from bayeslm.likelihood.chain import add_logit_objective
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.kernels import expected_log
from bayeslm.type_names.arrays import Floats


class Surrogate:
    """Q. ``update(values)`` takes the expectations there; a call gives Q and its gradient anywhere."""

    def __init__(self, likelihood: FusedLikelihood) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        layout = self.problem.layout
        self._values = np.zeros(layout.size)
        self._gradient = np.zeros(layout.size)
        self._params = layout.split(self._values)
        self._score = layout.split(self._gradient)
        self._tables = [
            np.empty((len(part.design), *part.allowed.shape)) for part in self.problem.chain.parts
        ]
        self._smoothed_chunks: list[Floats] = []
        self._in_log_space: logspace.Expectations | None = None  # if the fused pass was not exact

    def update(self, values: Floats) -> float:
        """The log-likelihood. Leaves the expected counts of the chain's parts in ``counts``."""
        chain = self.problem.chain
        K = self.problem.space.size
        starts = np.zeros((len(chain.initial.design), 1, K))
        moves = np.zeros((len(chain.transition.design), K, K))
        loglik = 0.0
        self._smoothed_chunks = []
        self._in_log_space = None
        workspaces = self.likelihood.workspaces(values)
        for work, origin in zip(workspaces, self.likelihood.origins, strict=True):
            loglik += work.smooth()
            self._smoothed_chunks.append(work.smoothed_by_row().copy())
            own_starts, own_moves = work.chain.counts()
            starts[origin.starts] += own_starts
            moves[origin.moves] += own_moves
        if not math.isfinite(loglik):
            self._in_log_space = logspace.expectations(self.problem, values)
            loglik, _, starts, moves = self._in_log_space
        if chain.space.is_plain:
            self.counts = (starts, starts, moves)
        else:
            self.counts = chain.part_counts(starts, moves)
        return loglik

    def _responses_in_log_space(self, smoothed: Floats) -> float:
        value = 0.0
        for index, response in enumerate(self.problem.responses):
            value += logspace.add_response_score(
                response,
                self.problem.space,
                params=self._params.responses[index],
                weights=smoothed[:, response.cells],
                score=self._score.responses[index],
            )
        return value

    def _responses_in_tiles(self, values: Floats) -> float:
        value = 0.0
        workspaces = self.likelihood.workspaces(values)
        for work, smoothed in zip(workspaces, self._smoothed_chunks, strict=True):
            work.buffers.gradient.fill(0.0)
            for response in work.passes:
                response.emit()
                response.add_score(smoothed)
                value += expected_log(smoothed, response.emission, response.log_scale)
            self._gradient += work.buffers.gradient
        return value

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        self._values[:] = values
        self._gradient[:] = 0.0
        if self._in_log_space is None:
            value = self._responses_in_tiles(values)
        else:
            value = self._responses_in_log_space(self._in_log_space.smoothed)
        for index, part in enumerate(self.problem.chain.parts):
            coef = self._params.chain[index]
            if coef.size:
                value += add_logit_objective(
                    part.design,
                    coef,
                    part.allowed,
                    self.counts[index],
                    self._tables[index],
                    self._score.chain[index],
                )
        return value, self._gradient.copy()
