"""The designs of the chain's logits, reduced to their distinct rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.assembly.coordinates import Aliases, Columns, Coordinates, Counts, is_stateful
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, listing
from bayeslm.likelihood.chain import Chain, Logits
from bayeslm.likelihood.states import StateSpace
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

# Before a fit has found how few are enough.
DEFAULT_NODES = 161


def distinct_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The distinct rows, sorted, and which of them each row is."""
    pattern: Ints = np.zeros(len(frame), np.int32)
    for name in frame:
        codes, values = pd.factorize(frame[name], sort=frame[name].dtype != object)
        if pattern.any():
            codes = pd.factorize(pattern * np.int64(len(values)) + codes, sort=True)[0]
        pattern = codes.astype(np.int32)
    example = np.zeros(int(pattern.max(initial=-1)) + 1, np.int64)
    example[pattern] = np.arange(len(frame))
    return frame.iloc[example], pattern


@dataclass(frozen=True)
class LogitDesign:
    role: str
    encoder: Encoder
    columns: Columns
    aliases: Aliases | None
    folds: list[tuple[Bools, Floats]]  # under order 2; see _second_order_folds

    @property
    def covariates(self) -> list[str]:
        return self.encoder.terms.columns

    def matrix(self, frame: pd.DataFrame) -> Floats:
        if not self.columns.names or not len(frame):
            return np.zeros((max(len(frame), 1), len(self.columns.names)))
        return self.columns.of(self.encoder.apply(frame)[0])


def _second_order_folds(
    encoder: Encoder, frame: pd.DataFrame, cells: Cells, columns: Columns
) -> list[tuple[Bools, Floats]]:
    """For the first move, and for the later ones: the terms that they cannot identify, and how to
    move those terms' coefficients onto the others.
    """
    folds, kept = [], columns.positions
    for own in (cells.occasion == 1, cells.occasion > 1):
        matrix = encoder.apply(distinct_rows(frame[own])[0])[0]
        order = [column in kept for column in range(matrix.shape[1])]
        lost = ~np.isin(
            kept, Coordinates(encoder, matrix, Counts(np.ones(len(matrix))), order).kept
        )
        fold, matrix = np.diag(1.0 * ~lost), matrix[:, kept]
        fold[np.ix_(lost, ~lost)] = np.linalg.lstsq(matrix[:, ~lost], matrix[:, lost])[0].T
        folds.append((lost, fold.astype(float)))
    return folds


def _learn(
    role: str, terms: Terms, panel: Panel, cells: Cells, counts: Counts, order: int
) -> tuple[LogitDesign, list[str]]:
    every = frame = panel.frame_of_moves(terms.columns, cells)
    if not is_stateful(terms):
        frame, pattern = distinct_rows(frame)
        counts = counts._replace(weights=np.bincount(pattern, counts.weights).astype(float))
    encoder, matrix, _ = counts.learn(terms, frame)
    coordinates = Coordinates(encoder, matrix, counts)
    columns = coordinates.columns()
    if "S" in columns.names and columns.has_intercept:
        # S is standardised over all subjects, so that it means the same in every formula.
        at, S = columns.names.index("S"), panel.dropout_time
        if columns.mixing is None or np.count_nonzero(columns.mixing[:, at]) == 1:
            columns.centre[at] = np.average(S, weights=panel.weights)
            columns.scale[at] = np.sqrt(
                np.average((S - columns.centre[at]) ** 2, weights=panel.weights)
            )
    folds, warnings = [], coordinates.warnings(role)
    if role == "transition" and order == 2 and counts.edition > 1 and terms.columns:
        folds = _second_order_folds(encoder, every, cells, columns)
    for (lost, _), moves in zip(folds, ("the first move", "the second-order moves"), strict=False):
        warnings += [
            f"The data cannot identify {listing(np.array(columns.names)[lost])} in {moves}: constant "
            "there, or collinear with the other terms. Left out, and not counted among the parameters."
        ] * bool(lost.any())
    return LogitDesign(role, encoder, columns, coordinates.aliases, folds), warnings


def state_space(spec: Specification, anyone_moves: bool) -> StateSpace:
    stay = np.eye(spec.states, dtype=bool)
    allowed = np.ones_like(stay) if spec.transition is not None and anyone_moves else stay.copy()
    for state in spec.absorbing:
        allowed[state - 1] = stay[state - 1]
    for origin, target in spec.forbidden:
        allowed[origin - 1, target - 1] = False
    for state in np.flatnonzero(~allowed.any(axis=1)).tolist():
        raise InputError(f"Every move from state {state + 1} is forbidden, even staying in it.")
    nodes = (spec.nodes or DEFAULT_NODES) if spec.random else 1
    if spec.continuous and not allowed.diagonal().all():
        raise InputError("In continuous time, staying in a state cannot be forbidden.")
    return StateSpace(allowed, spec.order, spec.classes, nodes, spec.continuous)


def _first_and_later_cells(lengths: Ints) -> tuple[Cells, Cells]:
    n, later = len(lengths), Cells.up_to(lengths - 1)
    return Cells(np.arange(n), np.zeros(n, np.int32)), Cells(later.subject, later.occasion + 1)


@dataclass(frozen=True)
class ChainDesign:
    space: StateSpace
    membership: LogitDesign
    initial: LogitDesign
    transition: LogitDesign
    # With a chain for each S, subjects seen once have none. Later, they take this S's.
    least_s: int | None = None
    # In continuous time: midway, in logs, between a gap and a whole follow-up.
    typical_time: float = 1.0

    @property
    def parts(self) -> tuple[LogitDesign, LogitDesign, LogitDesign]:
        return self.membership, self.initial, self.transition

    def logits(self, part: LogitDesign, frame: pd.DataFrame) -> Logits:
        space = self.space
        choices = space.n_classes if part.role == "membership" else space.n_states
        allowed = space.moves if part.role == "transition" else np.ones((1, choices), bool)
        check_limit(
            "array cells",
            len(frame) * space.n_combined**2,
            f"The table of {part.role} probabilities",
        )
        return Logits(part.matrix(frame), allowed, space.continuous and part.role == "transition")

    def arrays(
        self, panel: Panel, lengths: Ints, at: Mapping[str, Label] | None = None
    ) -> tuple[Chain, Ints, Ints]:
        """The chain of these subjects over ``lengths`` occasions, and its two pattern indices."""

        def patterns(names: list[str], cells: Cells) -> tuple[pd.DataFrame, Ints]:
            given = {name: value for name, value in (at or {}).items() if name in names}
            frame = panel.frame_of_moves([name for name in names if name not in given], cells)
            return distinct_rows(frame.assign(**given))

        first, later = _first_and_later_cells(lengths)
        covariates = list(dict.fromkeys(self.membership.covariates + self.initial.covariates))
        starts, initial_pattern = patterns(covariates, first)
        moves, move_pattern = patterns(self.transition.covariates, later)
        if self.least_s is not None:
            moves = moves.assign(S=np.maximum(moves["S"], self.least_s))
        transition_pattern = np.insert(move_pattern, np.cumsum(lengths - 1) - (lengths - 1), 0)
        frames = starts, starts, moves
        logits = [self.logits(part, frame) for part, frame in zip(self.parts, frames, strict=True)]
        return Chain(self.space, *logits), initial_pattern, transition_pattern


def design_chain(
    spec: Specification, formulas: dict[str, Terms], panel: Panel, span: Ints, copies: Floats
) -> tuple[ChainDesign, list[str], list[str]]:
    """The design, warnings about it, and notes."""
    first, later = _first_and_later_cells(span)
    longest, warnings, notes, weights = panel.lengths.max(), [], [], panel.weights
    if longest <= spec.order and (spec.order > 1 or spec.classes > 1):
        raise InputError(
            "order=2 and classes need longer sequences: nobody is seen at occasion "
            f"{spec.order + 1}."
        )
    parts, least_s = [], None
    for role, terms in formulas.items():
        cells, shares = first, weights
        if role == "transition" and longest > 1:
            cells, shares = later, (weights / np.maximum(span - 1, 1))[later.subject]
            by_level = any(
                f.function in FACTORS and "S" in f.columns for f in terms.factors.values()
            )
            if (
                by_level
                and panel.lengths.min() == 1
                and spec.dropout is None
                and not spec.continuous
            ):
                least_s = int(panel.lengths[panel.lengths > 1].min())
                notes.append(
                    "Subjects with S = 1 make no transition, so that level has no transition terms."
                )
        elif role == "transition" and terms.terms:
            terms = parse_terms("0", role)
            warnings.append(
                "Every subject is seen once, so the data cannot identify any transition term. The "
                "model is a finite mixture, as with transition=None."
            )
        counts = Counts(shares, copies[cells.subject] if (copies > 1).any() else None, spec.edition)
        part, lost = _learn(role, terms, panel, cells, counts, spec.order)
        parts.append(part)
        warnings += lost
    time = 1.0
    if spec.continuous and len(later.subject):
        total = weights[later.subject] @ panel.gaps(later)
        time = float(total / np.sqrt((weights @ (span - 1)) * (weights @ (span > 1))))
    space = state_space(spec, longest > 1)
    return ChainDesign(space, parts[0], parts[1], parts[2], least_s, time), warnings, notes
