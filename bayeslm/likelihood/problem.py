"""Everything the likelihood needs, as arrays. A *cell* is one occasion of one subject."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslm.families.base import Family
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.layout import Layout, ResponseParameters
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Floats, Ints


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
        """eta (M, K, rows) and the extras (A, K, 1) in every extended state."""
        by_predictor = expand(space, params).transpose(1, 0, 2)
        eta = (params.coef @ self.shared.T + self.offset)[:, None]
        n_slopes = self.slopes.shape[1]
        if by_predictor.shape[2] > n_slopes:
            eta = eta + by_predictor[..., :1]
        if n_slopes or not by_predictor.size:
            eta = eta + by_predictor[..., by_predictor.shape[2] - n_slopes :] @ self.slopes.T
        return eta, params.extra[space.state_of % len(params.extra)].T[..., None]

    def along(
        self, space: StateSpace, params: ResponseParameters, states: Ints
    ) -> tuple[Floats, Floats]:
        """eta (M, rows) and the extras (A, rows), with each row in its own extended state."""
        own, n_slopes = expand(space, params)[states], self.slopes.shape[1]
        eta = params.coef @ self.shared.T + self.offset
        if own.shape[2] > n_slopes:
            eta = eta + own[..., 0].T
        if n_slopes:
            eta = eta + np.einsum("rmq,rq->mr", own[..., -n_slopes:], self.slopes)
        return eta, params.extra[states % len(params.extra)].T

    def leaving(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """Of a hazard: (reasons, K, rows) the probabilities of leaving, or the intensities."""
        return self.family.mean(*self.predictors(space, params))[-len(params.coef) :]


def expand(space: StateSpace, params: ResponseParameters) -> Floats:
    """The varying coefficients (K, M, terms) of each extended state."""
    state_coef = params.state_coef[space.state_of]
    if space.n_classes > 1:
        state_coef[..., 0] += params.class_coef[space.class_of]
    if space.n_nodes > 1:
        loadings = np.concatenate([np.exp(params.log_sd), params.loading])
        state_coef[..., 0] += space.node_of[:, None] * loadings
    return state_coef


def add_collapsed(
    space: StateSpace, params: ResponseParameters, state: Floats, score: ResponseParameters
) -> None:
    """The adjoint of ``expand``."""
    if state.size:
        score.state_coef[...] += state.reshape(-1, *score.state_coef.shape).sum(axis=0)
    if space.n_classes > 1:
        score.class_coef[...] += space.by_class(state[..., 0].T).T
    if space.n_nodes > 1:
        by_predictor, first = space.node_of @ state[..., 0], len(params.log_sd)
        score.log_sd[...] += by_predictor[:first] * np.exp(params.log_sd)
        score.loading[...] += by_predictor[first:]


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    lengths: Ints  # (subjects,) cells of each
    weights: Floats  # (subjects,)
    responses: tuple[Response, ...]
    chain: Chain
    initial_pattern: Ints  # (subjects,)
    transition_pattern: Ints  # (cells,) of the move into the cell; unused at a first occasion
    gaps: Floats | None = None  # (cells,) in continuous time, how long that move takes

    @property
    def space(self) -> StateSpace:
        return self.chain.space

    @property
    def has_exits(self) -> bool:
        """Whether the last response is a hazard in continuous time, which competes with the moves."""
        return self.responses[-1].family.name == "exits"

    def with_nodes(self, count: int) -> "Problem":
        return replace(self, chain=replace(self.chain, space=replace(self.space, n_nodes=count)))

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
        cells = ranges(old, lengths)
        move_ids, moves = np.unique(self.transition_pattern[cells], return_inverse=True)
        gaps = None if self.gaps is None else self.gaps[cells]
        chain = self.chain.take(start_ids, move_ids)
        patterns = initial.astype(np.int32), moves.astype(np.int32)
        return Problem(
            self.layout, lengths, self.weights[subjects], tuple(responses), chain, *patterns, gaps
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
        cells = max(cells // self.space.n_nodes, 1)
        cuts = np.searchsorted(self.starts, np.arange(cells, self.n_cells, cells))
        return [run for run in np.split(np.arange(len(self.lengths)), cuts) if len(run)]
