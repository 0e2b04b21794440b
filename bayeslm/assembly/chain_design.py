"""The designs of the chain's logits, reduced to their distinct rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.arrays import Floats, Ints
from bayeslm.assembly.coordinates import Aliases, Columns, Coordinates
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.expressions import FACTORS, STATEFUL
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError
from bayeslm.likelihood.chain import Chain, Logits
from bayeslm.likelihood.states import StateSpace
from bayeslm.limits import check_limit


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

    @property
    def covariates(self) -> list[str]:
        return self.encoder.terms.columns

    def matrix(self, frame: pd.DataFrame) -> Floats:
        if not self.columns.names or not len(frame):
            return np.zeros((max(len(frame), 1), len(self.columns.names)))
        return self.columns.of(self.encoder.apply(frame)[0])


def _learn(
    role: str, terms: Terms, panel: Panel, cells: Cells, weights: Floats
) -> tuple[LogitDesign, list[str]]:
    frame = panel.frame_at(terms.columns, cells)
    if not any(call in STATEFUL for factor in terms.factors.values() for call in factor.calls):
        frame, pattern = distinct_rows(frame)
        weights = np.bincount(pattern, weights).astype(float)
    encoder, matrix, _ = Encoder.learn(terms, frame)
    coordinates = Coordinates(encoder, matrix, weights)
    columns = coordinates.columns()
    if "S" in columns.names and columns.has_intercept:
        # S is standardised over all subjects, so that it means the same in every formula.
        at, S = columns.names.index("S"), panel.dropout_time
        if columns.mixing is None or np.count_nonzero(columns.mixing[:, at]) == 1:
            columns.centre[at] = np.average(S, weights=panel.weights)
            columns.scale[at] = np.sqrt(
                np.average((S - columns.centre[at]) ** 2, weights=panel.weights)
            )
    return LogitDesign(role, encoder, columns, coordinates.aliases), coordinates.warnings(role)


def state_space(spec: Specification, anyone_moves: bool) -> StateSpace:
    stay = np.eye(spec.states, dtype=bool)
    allowed = np.ones_like(stay) if spec.transition is not None and anyone_moves else stay.copy()
    for state in spec.absorbing:
        allowed[state - 1] = stay[state - 1]
    for origin, target in spec.forbidden:
        allowed[origin - 1, target - 1] = False
    for state in np.flatnonzero(~allowed.any(axis=1)).tolist():
        raise InputError(f"Every move from state {state + 1} is forbidden, even staying in it.")
    return StateSpace(allowed, spec.order, spec.classes)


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

    @property
    def parts(self) -> tuple[LogitDesign, LogitDesign, LogitDesign]:
        return self.membership, self.initial, self.transition

    def logits(self, part: LogitDesign, frame: pd.DataFrame) -> Logits:
        space = self.space
        choices = space.n_classes if part.role == "membership" else space.n_states
        allowed = space.moves if part.role == "transition" else np.ones((1, choices), bool)
        check_limit(
            "array cells", len(frame) * space.size**2, f"The table of {part.role} probabilities"
        )
        return Logits(part.matrix(frame), allowed)

    def arrays(self, panel: Panel, lengths: Ints) -> tuple[Chain, Ints, Ints]:
        """The chain of these subjects over ``lengths`` occasions, and its two pattern indices."""
        first, later = _first_and_later_cells(lengths)
        covariates = list(dict.fromkeys(self.membership.covariates + self.initial.covariates))
        starts, initial_pattern = distinct_rows(panel.frame_at(covariates, first))
        moves, move_pattern = distinct_rows(panel.frame_at(self.transition.covariates, later))
        if self.least_s is not None:
            moves = moves.assign(S=np.maximum(moves["S"], self.least_s))
        transition_pattern = np.insert(move_pattern, np.cumsum(lengths - 1) - (lengths - 1), 0)
        frames = starts, starts, moves
        logits = [self.logits(part, frame) for part, frame in zip(self.parts, frames, strict=True)]
        return Chain(self.space, *logits), initial_pattern, transition_pattern


def design_chain(
    spec: Specification, formulas: dict[str, Terms], panel: Panel, span: Ints, weights: Floats
) -> tuple[ChainDesign, list[str], list[str]]:
    """The design, warnings about it, and notes."""
    first, later = _first_and_later_cells(span)
    longest, warnings, notes = panel.lengths.max(), [], []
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
            if by_level and panel.lengths.min() == 1 and spec.dropout is None:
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
        part, lost = _learn(role, terms, panel, cells, shares)
        parts.append(part)
        warnings += lost
    return (
        ChainDesign(state_space(spec, longest > 1), parts[0], parts[1], parts[2], least_s),
        warnings,
        notes,
    )
