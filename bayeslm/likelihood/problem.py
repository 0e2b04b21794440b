"""Everything the likelihood needs, as arrays. A *cell* is one occasion of one subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.likelihood.chain import Chain
from bayeslm.likelihood.layout import Layout
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.random_effects import effect_coef
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Floats, Ints

AnyResponse = TypeVar("AnyResponse", bound=Response)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """start, start + 1, ... for each start, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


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
    """Some subjects' responses and covariates, and the chain that runs through their cells."""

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
    frames: Floats | None = None  # under placed nodes, each subject's (see ``nodes``)

    def __post_init__(self) -> None:
        if self.frames is not None:
            object.__setattr__(self, "outcomes", tuple(map(self._with_frames, self.outcomes)))
            object.__setattr__(self, "hazard", self.hazard and self._with_frames(self.hazard))

    def _with_frames(self, response: AnyResponse) -> AnyResponse:
        """The response, with the frame of its subject in each row."""
        if self.frames is None or response.frames is not None:
            return response
        return replace(response, frames=self.frames[self.subject_of[response.cells]])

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
        """(cells,) whose each cell is."""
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
            survival = self.without_outcomes().take(late, self.entries[late]).covering()
            terms.append(Term(survival, late, sign=-1.0))
        if self.completions is not None:  # They take the place of the subject's own cells.
            completed = np.unique(self.completions.subjects)
            terms.append(self.completions)
            terms.append(Term(self.plain().take(completed), completed, sign=-1.0))
        return terms

    @cached_property
    def node_log_weights(self) -> Floats:
        """(subjects or 1, nodes) the log of the prior mass that each node stands for."""
        return self.space.nodes.log_weights(self.frames)

    def with_nodes(self, nodes: Nodes, frames: Floats | None = None) -> "Problem":
        """On other nodes, which need ``frames`` if they are placed. Completions keep their own."""
        return replace(
            self,
            chain=replace(self.chain, space=replace(self.space, nodes=nodes)),
            outcomes=tuple(replace(response, frames=None) for response in self.outcomes),
            hazard=self.hazard and replace(self.hazard, frames=None),
            frames=frames,
        )

    def with_nodes_of(self, other: "Problem") -> "Problem":
        """On the nodes that the same subjects have in another problem."""
        return self.with_nodes(other.space.nodes, other.frames)

    def covering(self, count: int | None = None) -> "Problem":
        """On nodes that cover the prior: that many along each axis, or else the usual number."""
        nodes = self.space.nodes.covering(count)
        if nodes == self.space.nodes:
            return self
        completions = self.completions
        if completions is not None:
            completions = completions._replace(problem=completions.problem.covering(count))
        return replace(self.with_nodes(nodes), completions=completions)

    def effect_sums(self, values: Floats, probs: Floats) -> Floats:
        """(cells, effects) the random effects, summed with weights (extended states, cells)."""
        nodes = self.space.nodes
        if not nodes.n_effects:
            return np.zeros((self.n_cells, 0))
        by_node = probs.reshape(self.space.n_nodes, -1, self.n_cells).sum(axis=1).T
        z = by_node @ nodes.points
        if self.frames is not None:
            lattice = np.column_stack([by_node.sum(axis=1), z])
            z = np.einsum("cde,ce->cd", self.frames[self.subject_of], lattice)
        root = effect_coef(self.layout.split(values).responses[0], nodes.n_effects)[0]
        return z @ root.T

    def check_covers_prior(self) -> None:
        """For what is not given all of a subject's responses: placed nodes would bias it."""
        if self.space.nodes.are_placed:
            raise ValueError("These nodes follow the responses. Use problem.covering().")

    @cached_property
    def starts(self) -> Ints:
        """(subjects + 1,) each subject's first cell, and then the number of cells."""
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
            frames=None if self.frames is None else self.frames[subjects],
        )

    def copies(self) -> tuple["Problem", Ints]:
        """A subject of whole weight w as w subjects, and which subject each of those is."""
        origin = np.repeat(np.arange(len(self.weights)), self.weights.astype(np.int64))
        if (self.weights == 1).all():
            return self, origin
        return replace(self.take(origin), weights=np.ones(len(origin))), origin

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
