"""Everything the likelihood needs, as arrays. A *cell* is one occasion of one subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from bayeslm.families.base import Family
from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.layout import Layout, ResponseParameters
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Bools, Floats, Ints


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
    """The observations of one response."""

    family: Family
    cells: Ints  # ascending
    y: Floats
    trials: Floats
    offset: Floats
    shared: Floats  # (rows, shared terms)
    slopes: Floats  # (rows, varying terms other than the intercept)

    def take(self, rows: Ints, cells: Ints | None = None) -> Self:
        """Some of the rows, which may be moved to other ``cells``."""
        return replace(
            self,
            cells=self.cells[rows] if cells is None else cells,
            y=_rows_of(self.y, rows),
            trials=_rows_of(self.trials, rows),
            offset=_rows_of(self.offset, rows),
            shared=_rows_of(self.shared, rows),
            slopes=_rows_of(self.slopes, rows),
        )

    def where(self, kept: Bools) -> Self:
        """The rows that are marked."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def emptied(self) -> Self:
        """With no rows."""
        return self.take(np.zeros(0, np.int64))

    def average(self, weights: Floats) -> Self:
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
        return eta, self.family.extras_in(params.extra, space.state_of)[..., None]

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
        return eta, self.family.extras_in(params.extra, states)


@dataclass(frozen=True, eq=False)
class Hazard(Response):
    """The risk of leaving. A row belongs to the cell that the subject would have reached next.

    ``y`` is 0 for staying, a reason's number from 1, or ``SURVIVED`` before a late entry. On a grid,
    ``trials`` is the chance that an exit was possible; in continuous time, the time at risk.
    """

    terminal: Bools  # of the reasons

    @property
    def open_exits(self) -> Bools:
        """(reasons, rows) the exits that operate. Before entry, only the terminal ones do."""
        return self.terminal[:, None] | (self.y != SURVIVED)

    def leaving(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """(reasons, K, rows) the probabilities of leaving, or the intensities."""
        by_reason = self.family.mean(*self.predictors(space, params))[-len(params.coef) :]
        return by_reason * self.open_exits[:, None]


AnyResponse = TypeVar("AnyResponse", bound=Response)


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


class Term(NamedTuple):
    """A further part of some subjects' log-likelihoods: the log of a sum over copies of them."""

    problem: "Problem"  # of the copies
    subjects: Ints  # whose copy each is, ascending
    sign: float = 1.0

    @property
    def firsts(self) -> Ints:
        """The first copy of each subject who has any."""
        return np.flatnonzero(np.diff(self.subjects, prepend=-1))

    def take(self, subjects: Ints) -> "Term | None":
        """The copies of these subjects, who are numbered anew."""
        first = np.searchsorted(self.subjects, subjects)
        counts = np.searchsorted(self.subjects, subjects, side="right") - first
        if not counts.any():
            return None
        copies = self.problem.take(ranges(first, counts))
        return Term(copies, np.arange(len(subjects)).repeat(counts), self.sign)


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    layout: Layout
    lengths: Ints  # (subjects,) cells of each
    weights: Floats  # (subjects,)
    outcomes: tuple[Response, ...]
    hazard: Hazard | None = None
    chain: Chain
    initial_pattern: Ints  # (subjects,)
    transition_pattern: Ints  # (cells,) of the move into the cell; unused at a first occasion
    gaps: Floats | None = None  # (cells,) in continuous time, how long that move takes
    # Under a lag, a subject's outcomes stop at their first gap. Their copies here go on, with each
    # of the values that the missing responses could have had.
    completions: Term | None = None

    @property
    def space(self) -> StateSpace:
        return self.chain.space

    @cached_property
    def responses(self) -> tuple[Response, ...]:
        """For the engines, to which the hazard is one more response: in the layout's order."""
        if self.hazard is None:
            return self.outcomes
        return (*self.outcomes, self.hazard)

    @property
    def has_exits(self) -> bool:
        """Whether there is a hazard in continuous time, which competes with the moves."""
        return self.hazard is not None and self.gaps is not None

    def leaving(self, values: Floats) -> Floats:
        """(reasons, K, rows of the hazard) the probabilities of leaving, or the intensities."""
        assert self.hazard is not None
        own = self.layout.split(values).responses[len(self.outcomes)]
        return self.hazard.leaving(self.space, own)

    @cached_property
    def subject_of(self) -> Ints:
        """(cells,)."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    @cached_property
    def entries(self) -> Ints:
        """(subjects,) how many cells a late entrant had survived on entering. 0 for the others."""
        entries = np.zeros_like(self.lengths)
        if self.hazard is not None and (self.hazard.y == SURVIVED).any():
            cells = self.hazard.cells[self.hazard.y == SURVIVED]
            subjects = self.subject_of[cells]
            np.maximum.at(entries, subjects, cells - self.starts[subjects] + 1)
        return entries

    def without_outcomes(self) -> "Problem":
        """The chain and the hazard alone."""
        outcomes = tuple(response.emptied() for response in self.outcomes)
        return replace(self, outcomes=outcomes, completions=None)

    def plain(self) -> "Problem":
        """Without the completions."""
        return self if self.completions is None else replace(self, completions=None)

    @cached_property
    def terms(self) -> list[Term]:
        """What the log-likelihood has beside the forward pass over each subject's own cells.

        The terms of a term's own problem play no part.
        """
        terms = []
        late = np.flatnonzero(self.entries)
        if len(late):  # Only survivors can enter.
            survival = self.without_outcomes().take(late, self.entries[late])
            terms.append(Term(survival, late, sign=-1.0))
        if self.completions is not None:  # They take the place of the subject's own cells.
            completed = np.unique(self.completions.subjects)
            terms.append(self.completions)
            terms.append(Term(self.plain().take(completed), completed, sign=-1.0))
        return terms

    def with_nodes(self, count: int) -> "Problem":
        chain = replace(self.chain, space=replace(self.space, n_nodes=count))
        completions = self.completions
        if completions is not None:
            completions = completions._replace(problem=completions.problem.with_nodes(count))
        return replace(self, chain=chain, completions=completions)

    @cached_property
    def starts(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @property
    def n_cells(self) -> int:
        return len(self.transition_pattern)

    def take(self, subjects: Ints, lengths: Ints | None = None) -> "Problem":
        """Some of the subjects, at a cost of no more than their size.

        Given ``lengths``, they are cut to those, and have no completions.
        """
        completions = None
        if lengths is None:
            lengths = self.lengths[subjects]
            completions = self.completions and self.completions.take(subjects)
        old = self.starts[subjects]
        new = np.cumsum(lengths) - lengths

        def taken(response: AnyResponse) -> AnyResponse:
            bounds = np.array([old, old + lengths], response.cells.dtype)
            first, last = np.searchsorted(response.cells, bounds)
            rows = ranges(first, last - first)
            return response.take(rows, response.cells[rows] + np.repeat(new - old, last - first))

        cells = ranges(old, lengths)
        start_ids, initial = np.unique(self.initial_pattern[subjects], return_inverse=True)
        move_ids, moves = np.unique(self.transition_pattern[cells], return_inverse=True)
        return Problem(
            layout=self.layout,
            lengths=lengths,
            weights=self.weights[subjects],
            outcomes=tuple(map(taken, self.outcomes)),
            hazard=None if self.hazard is None else taken(self.hazard),
            chain=self.chain.take(start_ids, move_ids),
            initial_pattern=initial.astype(np.int32),
            transition_pattern=moves.astype(np.int32),
            gaps=None if self.gaps is None else self.gaps[cells],
            completions=completions,
        )

    def copies(self) -> tuple["Problem", Ints]:
        """A subject of whole weight w as w subjects, and which subject each of those is."""
        origin = np.repeat(np.arange(len(self.weights)), self.weights.astype(np.int64))
        if (self.weights == 1).all():
            return self, origin
        return replace(self.take(origin), weights=np.ones(len(origin))), origin

    def with_parts(self, responses: tuple) -> "Problem":
        """With other ``responses``."""
        hazard = None if self.hazard is None else responses[-1]
        return replace(self, outcomes=responses[: len(self.outcomes)], hazard=hazard)

    def with_outcomes(self, ys: list[Floats]) -> "Problem":
        """With other responses in the same rows."""
        pairs = zip(self.outcomes, ys, strict=True)
        return replace(self, outcomes=tuple(replace(response, y=y) for response, y in pairs))

    def observed(self) -> "Problem":
        """Without the rows whose response is NaN."""
        kept = tuple(response.where(~np.isnan(response.y)) for response in self.outcomes)
        return replace(self, outcomes=kept)

    def chunks(self, cells: int = 100_000) -> list[Ints]:
        """Runs of subjects with about that many cells."""
        cells = max(cells // self.space.n_nodes, 1)
        cuts = np.searchsorted(self.starts, np.arange(cells, self.n_cells, cells))
        return [run for run in np.split(np.arange(len(self.lengths)), cuts) if len(run)]
