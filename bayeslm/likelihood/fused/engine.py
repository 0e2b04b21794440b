"""The fused engine: value and gradient from one forward-backward pass over tiles of subjects."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.fused.kernels import FLOOR, into_cells
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.terms import TermLikelihood
from bayeslm.likelihood.fused.tiles import build_chunk, slots, split_subjects
from bayeslm.likelihood.fused.workspace import Workspace
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.numerics.threads import Team
from bayeslm.type_names.arrays import Floats, Ints

# Cells times combined states: enough to hide the Python between kernels, few enough for the cache.
CHUNK_SIZE = 100_000


class Origin(NamedTuple):
    """Where a chunk's parts lie in the whole problem."""

    slots: Ints  # of its cells in the tiles
    cells: Ints
    starts: Ints  # its initial patterns
    moves: Ints  # its transition patterns


class FusedLikelihood:
    """``f(values) -> (log-likelihood, gradient)``. Safe to call from several threads.

    Chunks are fixed by the data and summed in order, so ``threads`` never changes a result.
    Without ``with_terms``, the value is that of the forward pass alone.
    """

    def __init__(self, problem: Problem, threads: int = 1, with_terms: bool = True) -> None:
        self.problem = problem
        # Many nodes leave a chunk few subjects, and make each chunk dearer to set up.
        size = 2 * CHUNK_SIZE if problem.space.n_nodes > 50 else CHUNK_SIZE
        runs = split_subjects(problem, max(size // problem.space.size, 1))
        self._team = Team(max(min(threads, len(runs) // 2), 1))
        self._chunks = self._team.map(partial(build_chunk, problem), runs)
        # Not threading.local, which forgets everything between calls from nutpie's native threads.
        self._by_thread: dict[int, list[Workspace]] = {}
        self._buffers: dict[int, Buffers] = {}
        self._with_terms = with_terms
        self._terms: list[TermLikelihood] = []
        for term in problem.terms if with_terms else ():
            engine = FusedLikelihood(term.problem, threads, with_terms=False)
            self._terms.append(TermLikelihood(term, engine, problem.weights))

    def reweighted(self, weights: Floats) -> "FusedLikelihood":
        """The likelihood of the same subjects with other weights. It shares tiles and buffers."""
        other = object.__new__(FusedLikelihood)
        other._team = self._team
        other._with_terms = self._with_terms
        other.problem = replace(self.problem, weights=weights)
        other._by_thread = {}
        other._buffers = self._buffers
        other._chunks = [chunk.reweighted(other.problem) for chunk in self._chunks]
        other._terms = [term.reweighted(weights) for term in self._terms]
        return other

    def workspaces(self, values: Floats) -> list[Workspace]:
        """This thread's workspaces, loaded with ``values``."""
        thread = threading.get_ident()
        if thread not in self._buffers:
            self._buffers[thread] = Buffers(self.problem.layout)
        if thread not in self._by_thread:
            buffers = self._buffers[thread]
            self._by_thread[thread] = [
                Workspace(chunk, self.problem.has_exits, buffers) for chunk in self._chunks
            ]
        workspaces = self._by_thread[thread]
        workspaces[0].buffers.values[:] = values
        return workspaces

    def _part(self, work: Workspace) -> Problem:
        """A chunk's subjects, for the safe route through log space."""
        return self.problem.take(work.chunk.run.subjects)

    def _evaluate(self, work: Workspace) -> tuple[float, Floats]:
        loglik = work.smooth()
        if math.isfinite(loglik):
            return loglik, work.gradient()
        return logspace.value_and_gradient(self._part(work), work.buffers.values)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        loglik, gradient = self._forward_backward(values)
        if not self._terms:
            return loglik, gradient
        for term in self._terms:
            added, its_gradient = term(values)
            loglik += added
            gradient += its_gradient
        return (loglik if math.isfinite(loglik) else -math.inf), gradient

    def _forward_backward(self, values: Floats) -> tuple[float, Floats]:
        if len(self._chunks) == 1:
            return self._evaluate(self.workspaces(values)[0])

        def of_chunk(index: int) -> tuple[float, Floats]:
            return self._evaluate(self.workspaces(values)[index])

        logliks, gradients = zip(*self._team.map(of_chunk, range(len(self._chunks))), strict=True)
        return sum(logliks), np.sum(gradients, axis=0)

    def __reduce__(self) -> tuple[object, ...]:
        return FusedLikelihood, (self.problem, 1, self._with_terms)

    def by_subject(self, values: Floats) -> tuple[Floats, Floats]:
        """``subject_loglik`` and the gradient, from one pass."""
        if self._terms:
            return self.subject_loglik(values), self(values)[1]
        loglik = np.empty(len(self.problem.lengths))
        gradient = np.zeros(len(values))
        for work in self.workspaces(values):
            if not math.isfinite(work.smooth()):
                return self.subject_loglik(values), self(values)[1]
            loglik[work.chunk.run.subjects] = work.subject_loglik
            gradient += work.gradient()
        return loglik, gradient

    def subject_loglik(self, values: Floats) -> Floats:
        """Each subject's own log-likelihood, unweighted."""
        loglik = np.empty(len(self.problem.lengths))
        for work in self.workspaces(values):
            subjects = work.chunk.run.subjects
            if math.isfinite(work.smooth()):
                loglik[subjects] = work.subject_loglik
            else:
                loglik[subjects] = recursions.forward(logspace.trellis(self._part(work), values))[1]
        for term in self._terms:
            loglik += term.subject_loglik(values)
        return loglik

    def node_log_posterior(self, values: Floats) -> Floats:
        """(subjects, nodes) the log of each node's share given the subject's own cells, plus a
        constant for each subject. Shares that are next to nothing may be overstated.
        """
        log_joint = np.empty((len(self.problem.lengths), self.problem.space.n_nodes))
        for work in self.workspaces(values):
            own = work.node_log_joint()
            if not (own.max(axis=1) > 0.8 * math.log(FLOOR)).all():  # The floor may have decided.
                own = logspace.node_log_posterior(self._part(work), values)
            log_joint[work.chunk.run.subjects] = own
        return log_joint

    def smoothed_chunks(self, values: Floats) -> Iterator[Floats]:
        """Weighted smoothed probabilities (extended states, cells), in pieces.

        The cells are in no particular order, and have padding of zeros among them.
        """
        for work in self.workspaces(values):
            if math.isfinite(work.smooth()):
                yield work.smoothed.reshape(len(work.smoothed), -1)
            else:
                yield logspace.expectations(self._part(work), values).smoothed

    @cached_property
    def origins(self) -> list[Origin]:
        """Where each chunk's parts lie in the whole problem."""
        problem = self.problem
        origins = []
        for chunk in self._chunks:
            subjects, in_tiles = chunk.run
            lengths = problem.lengths[subjects]
            cells = ranges(problem.starts[subjects], lengths)
            origin = Origin(
                slots=slots(lengths, in_tiles),
                cells=cells,
                starts=np.unique(problem.initial_pattern[subjects]),
                moves=np.unique(problem.transition_pattern[cells]),
            )
            origins.append(origin)
        return origins

    def smoothed(self, values: Floats) -> Floats:
        """(extended states, cells) the probabilities given the subject's data, times their weight."""
        smoothed = np.empty((self.problem.space.size, self.problem.n_cells))
        for work, origin in zip(self.workspaces(values), self.origins, strict=True):
            if math.isfinite(work.smooth()):
                tiled = work.smoothed.reshape(len(smoothed), -1)
                into_cells(origin.slots, origin.cells, tiled, smoothed)
            else:
                smoothed[:, origin.cells] = logspace.expectations(self._part(work), values).smoothed
        return smoothed
