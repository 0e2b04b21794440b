"""Everything the likelihood needs, as arrays. A *cell* is one occasion of one subject."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslm.arrays import Floats, Ints
from bayeslm.families.base import Family
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.layout import Layout, ResponseParameters
from bayeslm.likelihood.states import StateSpace


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """start, start + 1, ... for each start, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def _rows_of(array: Floats, rows: Ints) -> Floats:
    """``array[rows]``, which keeps a broadcast constant from taking up memory."""
    if array.strides == (0,) and len(array):
        return np.broadcast_to(array[0], len(rows))
    return array[rows]


@dataclass(frozen=True, eq=False)
class Response:
    """The observations of one response. The dropout hazard is one too."""

    family: Family
    cells: Ints  # ascending
    y: Floats
    trials: Floats
    offset: Floats
    shared: Floats  # (rows, shared terms)
    slopes: Floats  # (rows, varying terms other than the intercept)

    def take(self, rows: Ints, cells: Ints | None = None) -> "Response":
        arrays = (self.y, self.trials, self.offset, self.shared, self.slopes)
        kept = self.cells[rows] if cells is None else cells
        return Response(self.family, kept, *(_rows_of(array, rows) for array in arrays))

    def average(self, weights: Floats) -> "Response":
        """One row, at the mean covariates."""
        offset, shared, slopes = (
            np.average(array, 0, weights, keepdims=True)
            for array in (self.offset, self.shared, self.slopes)
        )
        return replace(
            self.take(np.zeros(1, np.int64)), offset=offset, shared=shared, slopes=slopes
        )

    def predictors(self, space: StateSpace, params: ResponseParameters) -> tuple[Floats, Floats]:
        """eta (M, K, rows) and the extras (A, K, 1) in every combined state."""
        state_coef, extra = expand(space, params)
        by_predictor = state_coef.transpose(1, 0, 2)
        eta = (params.coef @ self.shared.T + self.offset)[:, None]
        n_slopes = self.slopes.shape[1]
        if by_predictor.shape[2] > n_slopes:
            eta = eta + by_predictor[..., :1]
        if n_slopes or not by_predictor.size:
            eta = eta + by_predictor[..., by_predictor.shape[2] - n_slopes :] @ self.slopes.T
        return eta, extra.T[..., None]


def expand(space: StateSpace, params: ResponseParameters) -> tuple[Floats, Floats]:
    """The varying coefficients (K, M, terms) and the extras (K, A) of each combined state."""
    state_coef = params.state_coef[space.state_of]
    if space.n_classes > 1:
        state_coef[..., 0] += params.class_coef[space.class_of]
    return state_coef, params.extra[space.state_of % len(params.extra)]


def add_collapsed(
    space: StateSpace, state: Floats, extra: Floats, score: ResponseParameters
) -> None:
    """The adjoint of ``expand``: add scores by combined state to those by state and class."""
    score.state_coef[...] += space.by_state(state.T).T if state.size else 0
    if space.n_classes > 1:
        score.class_coef[...] += space.by_class(state[..., 0].T).T
    if extra.size:
        score.extra[...] += extra.reshape(-1, *score.extra.shape).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    lengths: Ints  # (subjects,) cells of each
    weights: Floats  # (subjects,)
    responses: tuple[Response, ...]
    chain: Chain
    initial_pattern: Ints  # (subjects,)
    transition_pattern: Ints  # (cells,) of the move into the cell; unused at a first occasion

    @property
    def space(self) -> StateSpace:
        return self.chain.space

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @property
    def n_cells(self) -> int:
        return len(self.transition_pattern)

    def take(self, subjects: Ints, lengths: Ints | None = None) -> "Problem":
        """Some of the subjects, cut to ``lengths`` if given. Costs no more than their size."""
        lengths = self.lengths[subjects] if lengths is None else lengths
        old, new = self.starts[subjects], np.cumsum(lengths) - lengths
        responses = []
        for response in self.responses:
            bounds = np.array([old, old + lengths], response.cells.dtype)
            first, last = np.searchsorted(response.cells, bounds)
            rows = ranges(first, last - first)
            responses.append(
                response.take(rows, response.cells[rows] + np.repeat(new - old, last - first))
            )
        start_ids, initial = np.unique(self.initial_pattern[subjects], return_inverse=True)
        move_ids, moves = np.unique(
            self.transition_pattern[ranges(old, lengths)], return_inverse=True
        )
        chain = self.chain.take(start_ids, move_ids)
        patterns = initial.astype(np.int32), moves.astype(np.int32)
        return Problem(
            self.layout, lengths, self.weights[subjects], tuple(responses), chain, *patterns
        )

    def copies(self) -> tuple["Problem", Ints]:
        """A subject of whole weight w as w subjects, and which subject each of those is."""
        origin = np.repeat(np.arange(len(self.weights)), self.weights.astype(np.int64))
        if (self.weights == 1).all():
            return self, origin
        return replace(self.take(origin), weights=np.ones(len(origin))), origin

    def with_responses(self, ys: list[Floats]) -> "Problem":
        pairs = zip(self.responses, ys, strict=True)
        return replace(self, responses=tuple(replace(response, y=y) for response, y in pairs))

    def observed(self) -> "Problem":
        """Without the rows whose response is NaN."""
        kept = (response.take(np.flatnonzero(~np.isnan(response.y))) for response in self.responses)
        return replace(self, responses=tuple(kept))

    def chunks(self, cells: int = 100_000) -> list[Ints]:
        """Runs of subjects with about that many cells."""
        cuts = np.searchsorted(self.starts, np.arange(cells, self.n_cells, cells))
        return [run for run in np.split(np.arange(len(self.lengths)), cuts) if len(run)]
