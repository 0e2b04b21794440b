"""The designs of the chain's logits, reduced to their distinct rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.assembly.coordinates import Aliases, Columns, Coordinates, Counts, is_stateful
from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, listing
from bayeslm.likelihood.chain import Chain, Logits
from bayeslm.likelihood.states import StateSpace
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints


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
    """The terms of one of the chain's regressions: 'membership', 'initial' or 'transition'."""

    role: str
    encoder: Encoder
    columns: Columns
    aliases: Aliases | None
    folds: list[tuple[Bools, Floats]]  # under order 2; see _second_order_folds

    @property
    def covariates(self) -> list[str]:
        return self.encoder.terms.columns

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """The centred design of these rows. It has one row of zeros if there are none."""
        if not self.columns.names or not len(frame):
            return np.zeros((max(len(frame), 1), len(self.columns.names)))
        return self.columns.of(self.encoder.apply(frame)[0])


def _second_order_folds(
    encoder: Encoder, frame: pd.DataFrame, cells: Cells, columns: Columns
) -> list[tuple[Bools, Floats]]:
    """For the first move, and for the later ones: the terms that they cannot identify.

    Each comes with the matrix that moves those terms' coefficients onto the others.
    """
    folds = []
    kept = columns.positions
    for own in (cells.occasion == 1, cells.occasion > 1):
        matrix = encoder.apply(distinct_rows(frame[own])[0])[0]
        is_kept = [column in kept for column in range(matrix.shape[1])]
        identified = Coordinates(encoder, matrix, Counts(np.ones(len(matrix))), is_kept).kept
        lost = ~np.isin(kept, identified)
        matrix = matrix[:, kept]
        fold = np.diag(np.where(lost, 0.0, 1.0))
        fold[np.ix_(lost, ~lost)] = np.linalg.lstsq(matrix[:, ~lost], matrix[:, lost])[0].T
        folds.append((lost, fold))
    return folds


def _fold_warnings(folds: list[tuple[Bools, Floats]], columns: Columns) -> list[str]:
    return [
        Caution(
            "unidentified_terms",
            f"The data cannot identify {listing(np.array(columns.names)[lost])} in {moves}: constant "
            "there, or collinear with the other terms. Left out, and not counted among the parameters.",
        )
        for (lost, _), moves in zip(
            folds, ("the first move", "the second-order moves"), strict=False
        )
        if lost.any()
    ]


def _standardise_dropout_time(columns: Columns, panel: Panel) -> None:
    """In place: centre and scale S over all subjects, so that it means the same in every formula."""
    if "S" not in columns.names or not columns.has_intercept:
        return
    at = columns.names.index("S")
    if columns.mixing is None or np.count_nonzero(columns.mixing[:, at]) == 1:
        mean = np.average(panel.dropout_time, weights=panel.weights)
        variance = np.average((panel.dropout_time - mean) ** 2, weights=panel.weights)
        columns.centre[at] = mean
        columns.scale[at] = np.sqrt(variance)


def _learn(
    role: str, terms: Terms, panel: Panel, cells: Cells, counts: Counts, order: int
) -> tuple[LogitDesign, list[str]]:
    """The design of one regression from its rows at ``cells``, and warnings about it."""
    every_row = panel.frame_of_moves(terms.columns, cells)
    frame = every_row
    if not is_stateful(terms):
        frame, pattern = distinct_rows(every_row)
        counts = counts._replace(weights=np.bincount(pattern, counts.weights).astype(float))
    encoder, matrix, _ = counts.learn(terms, frame)
    coordinates = Coordinates(encoder, matrix, counts)
    columns = coordinates.columns()
    _standardise_dropout_time(columns, panel)
    folds = []
    if role == "transition" and order == 2 and counts.edition > 1 and terms.columns:
        folds = _second_order_folds(encoder, every_row, cells, columns)
    warnings = coordinates.warnings(role) + _fold_warnings(folds, columns)
    return LogitDesign(role, encoder, columns, coordinates.aliases, folds), warnings


def state_space(spec: Specification, anyone_moves: bool) -> StateSpace:
    """The states, and the moves between them that the model allows."""
    stay = np.eye(spec.states, dtype=bool)
    allowed = np.ones_like(stay) if spec.transition is not None and anyone_moves else stay.copy()
    for state in spec.absorbing:
        allowed[state - 1] = stay[state - 1]
    for origin, target in spec.forbidden_moves:
        allowed[origin - 1, target - 1] = False
    for state in np.flatnonzero(~allowed.any(axis=1)).tolist():
        raise InputError(f"Every move from state {state + 1} is forbidden, even staying in it.")
    if spec.continuous and not allowed.diagonal().all():
        raise InputError("In continuous time, staying in a state cannot be forbidden.")
    return StateSpace(allowed, spec.order, spec.classes, continuous=spec.continuous)


def _first_and_later_cells(lengths: Ints) -> tuple[Cells, Cells]:
    first = Cells(np.arange(len(lengths)), np.zeros(len(lengths), np.int32))
    origins = Cells.up_to(lengths - 1)
    return first, Cells(origins.subject, origins.occasion + 1)


def _last_allowed(allowed: Bools) -> Ints:
    return allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)


@dataclass(frozen=True)
class ChainDesign:
    """All that the fitted data taught about the chain."""

    space: StateSpace
    membership: LogitDesign
    initial: LogitDesign
    transition: LogitDesign
    first_states: Bools  # (J,) where subjects can start
    observed: bool = False  # whether a response names the states
    chosen: ChosenTerms | None = None  # if the terms of the moves belong to chosen ones
    # With a chain for each S, subjects seen once have none. Later, they take this S's.
    least_s: int | None = None
    # In continuous time: midway, in logs, between a gap and a whole follow-up.
    typical_time: float = 1.0

    @property
    def parts(self) -> tuple[LogitDesign, LogitDesign, LogitDesign]:
        return self.membership, self.initial, self.transition

    def choices(self, part: LogitDesign) -> Bools:
        """(rows, choices) the classes, first states or next states that can happen."""
        if part.role == "membership":
            return np.ones((1, self.space.n_classes), bool)
        if part.role == "initial":
            return self.first_states[None]
        return self.space.moves

    def references(self, part: LogitDesign) -> Ints:
        """For each row of ``choices``, the one that the others' logits are reported against."""
        if part.role == "transition":
            return self.transition_references
        return _last_allowed(self.choices(part))

    @property
    def transition_references(self) -> Ints:
        """The last state; or staying, where the states are observed or the moves are chosen.

        Intensities have no reference, so staying stands in: it is no move, and is held at 0.
        """
        space = self.space
        staying = space.state_of[: space.n_histories]
        if space.continuous:
            return staying
        last = _last_allowed(space.moves)
        if not self.observed and self.chosen is None:
            return last
        return np.where(space.moves[np.arange(len(staying)), staying], staying, last)

    def logits(self, part: LogitDesign, frame: pd.DataFrame) -> Logits:
        size = len(frame) * self.space.n_combined**2
        check_limit("array cells", size, f"The table of {part.role} probabilities")
        are_rates = self.space.continuous and part.role == "transition"
        return Logits(part.matrix(frame), self.choices(part), are_rates)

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
        # No move leads into a first cell, so any pattern will do there.
        transition_pattern = np.insert(move_pattern, np.cumsum(lengths - 1) - (lengths - 1), 0)
        chain = Chain(
            space=self.space,
            membership=self.logits(self.membership, starts),
            initial=self.logits(self.initial, starts),
            transition=self.logits(self.transition, moves),
        )
        return chain, initial_pattern, transition_pattern


def _first_states(spec: Specification, recorded: Bools | None) -> Bools:
    if spec.first_states:
        return np.isin(np.arange(1, spec.states + 1), spec.first_states)
    return np.ones(spec.states, bool) if recorded is None else recorded


def _least_dropout_time(spec: Specification, terms: Terms, panel: Panel) -> int | None:
    """The least S that has a move, if each S has a chain of its own and some subjects make none."""
    by_level = any(f.function in FACTORS and "S" in f.columns for f in terms.factors.values())
    counts_visits = spec.dropout is None and not spec.continuous
    if by_level and counts_visits and panel.lengths.min() <= 1 < panel.lengths.max():
        return int(panel.lengths[panel.lengths > 1].min())
    return None


def _typical_time(panel: Panel, span: Ints, later: Cells) -> float:
    if not panel.continuous or not len(later.subject):
        return 1.0
    total = panel.weights[later.subject] @ panel.real_time.gaps(later)
    n_gaps = panel.weights @ (span - 1)
    n_followed = panel.weights @ np.minimum(span - 1, 1)
    return float(total / np.sqrt(n_gaps * n_followed))


def _usable_terms(
    formulas: dict[str, Terms], anyone_moves: bool, first_states: Bools
) -> tuple[dict[str, Terms], list[str]]:
    """The formulas without the terms that have nothing to explain, and warnings about those."""
    usable = dict(formulas)
    warnings: list[str] = []
    if first_states.sum() == 1:
        usable["initial"] = parse_terms("0", "initial")
        if covariates := [name for name in formulas["initial"].columns if name != "S"]:
            sentence = (
                f"Everybody starts in state {first_states.argmax() + 1}, so the data cannot identify "
                f"{listing(covariates)} in initial. Left out, and not counted among the parameters."
            )
            warnings.append(Caution("unidentified_terms", sentence))
    if not anyone_moves and formulas["transition"].terms:
        usable["transition"] = parse_terms("0", "transition")
        sentence = (
            "Every subject is seen once, so the data cannot identify any transition term. The "
            "model is a finite mixture, as with transition=None."
        )
        warnings.append(Caution("seen_once", sentence))
    return usable, warnings


def design_chain(
    spec: Specification,
    formulas: dict[str, Terms],
    panel: Panel,
    span: Ints,
    copies: Floats,
    recorded_first: Bools | None = None,
) -> tuple[ChainDesign, list[str], list[str]]:
    """The design, warnings about it, and notes.

    ``recorded_first`` marks the states that subjects are seen to start in, if states are observed.
    """
    longest = panel.lengths.max()
    if longest <= spec.order and (spec.order > 1 or spec.classes > 1):
        raise InputError(
            "order=2 and classes need longer sequences: nobody is seen at occasion "
            f"{spec.order + 1}."
        )
    first, later = _first_and_later_cells(span)
    first_states = _first_states(spec, recorded_first)
    usable, warnings = _usable_terms(formulas, longest > 1, first_states)

    parts = {}
    for role, terms in usable.items():
        cells = first
        shares = panel.weights
        if (
            role == "transition" and longest > 1
        ):  # Each subject counts once, however long they stay.
            cells = later
            shares = (panel.weights / np.maximum(span - 1, 1))[later.subject]
        own_copies = copies[cells.subject] if (copies > 1).any() else None
        counts = Counts(shares, own_copies, spec.edition)
        parts[role], lost = _learn(role, terms, panel, cells, counts, spec.order)
        warnings += lost

    design = ChainDesign(
        space=state_space(spec, longest > 1),
        membership=parts["membership"],
        initial=parts["initial"],
        transition=parts["transition"],
        first_states=first_states,
        observed=recorded_first is not None,
        chosen=spec.transition if isinstance(spec.transition, ChosenTerms) else None,
        least_s=_least_dropout_time(spec, usable["transition"], panel),
        typical_time=_typical_time(panel, span, later),
    )
    notes = []
    if design.least_s is not None:
        notes.append(
            "Subjects with S = 1 make no transition, so that level has no transition terms."
        )
    return design, warnings, notes
