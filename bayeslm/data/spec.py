"""A model's specification: plain values that a TOML file or a saved result can hold."""

import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from bayeslm.data import state_records
from bayeslm.data.chosen_terms import ChosenTerms, read_chosen
from bayeslm.errors import InputError, as_list, check_choice, check_count, listing, unknown
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label, Options

PerResponse = str | tuple[str, ...]
OptionalPerResponse = str | tuple[str | None, ...] | None


class Default(str):
    """Marks a chain formula that the user left alone, so that another option may change it."""


ON_DROPOUT_TIME = Default("S")
# The rules by which a specification and its data are read. A saved result keeps those that it was
# fitted under, so a change of meaning takes a new edition, and applies only from that one on.
#   1  the first release
#   2  R's logic inside terms, 0 + in a formula, rounding error in times, a factor's own order,
#      weights in knots, and which terms are identified
#   3  subjects with no response are kept, time runs between visits, late entry is conditioned on,
#      censoring allows for skipped visits, and gaps under a lag are summed out
EDITION = 3
BY_ROW = ("sequence", "continuous")  # the values of occasions that list no times
REQUIRED = ("formula", "subject", "time", "states")
CHAIN_FORMULAS = ("membership", "initial", "transition")


class ForbiddenExits(NamedTuple):
    """The exits that cannot happen."""

    n_states: int
    pairs: tuple[tuple[int, Label], ...]  # (state, reason)


class ResponseSpec(NamedTuple):
    """The arguments that each response has its own value of."""

    formula: str
    family: str
    link: str | None
    varying: str
    dispersion: str
    trials: str | None
    recording: state_records.Recording | None = None  # of a response that names the state
    forbidden: ForbiddenExits | None = None  # of a hazard

    @property
    def marks(self) -> list[str]:
        """Columns that say something of the response beside them, and may be empty or absent."""
        if self.recording is None or self.recording.known is None:
            return []
        return [self.recording.known]


@dataclass(frozen=True)
class Specification:
    """The arguments of ``LatentMarkov``, which documents them, without the data and priors.

    The fields in ``INTERNAL`` are not arguments.
    """

    formula: PerResponse
    subject: str
    time: str
    states: int
    family: PerResponse = "bernoulli"
    link: OptionalPerResponse = None
    varying: PerResponse = "1"
    dispersion: PerResponse = "shared"
    trials: OptionalPerResponse = None
    initial: str = ON_DROPOUT_TIME
    transition: str | None = ON_DROPOUT_TIME
    occasions: str | tuple[Label, ...] | None = None
    dropout: str | None = None
    weights: str | None = None
    missing: str = "error"
    hazard: str | None = None
    censored: str | None = None
    order: int = 1
    classes: int = 1
    membership: str = ON_DROPOUT_TIME
    forbidden: tuple[tuple[int, int], ...] = ()
    absorbing: tuple[int, ...] = ()
    wide: tuple[str, ...] = ()
    constant: tuple[str, ...] = ()
    sampling_weights: str | None = None
    fixed: tuple[tuple[str, float], ...] = ()
    exit_reason: str | None = None
    exit_time: str | None = None
    terminal: tuple[Label, ...] = ()
    random: str | None = None
    nodes: int | None = None
    breaks: tuple[float, ...] | None = None
    origin: float | str | None = None
    misclassified: state_records.Pairs = ()
    known: str | None = None
    ambiguous: state_records.Codes = ()
    first_states: tuple[int, ...] = ()
    equal: tuple[tuple[str, ...], ...] = ()
    edition: int = EDITION
    lenders: tuple[str, ...] = ()  # in edition 1: terms whose centre and scale others took
    stops_at_gaps: bool = False  # under a lag, even with one state, so as to be compared with more

    def __post_init__(self) -> None:
        for field in fields(self):
            self._set(field.name, _frozen(getattr(self, field.name)))
        self._read_chosen_terms()
        self._check_types()
        self._check_fixed()
        self._check_equal()
        self._check_state_records()
        self._read_exits_from_rows()
        self._resolve_defaults()
        self._check_chain()
        self._check_combinations()
        self._check_follow_up()
        self._check_random()
        for response in self.responses:
            check_choice("dispersion", response.dispersion, ("shared", "state"))

    def _set(self, name: str, value: object) -> None:
        """Put a field into its standard form, while the frozen object is being made."""
        object.__setattr__(self, name, value)

    @classmethod
    def from_mapping(cls, settings: Options) -> "Specification":
        """The specification in a saved result, with a clear error for a wrong or absent name."""
        names = [field.name for field in fields(cls)]
        for name in settings:
            if name not in names:
                raise unknown("setting", name, names)
        absent = [name for name in REQUIRED if name not in settings]
        if absent:
            raise InputError(f"The model needs {', '.join(absent)}.")
        return cls(**settings)

    def to_mapping(self) -> Options:
        """The fields as plain values."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, value in settings.items():
            if isinstance(value, ChosenTerms):
                settings[name] = value.written()
        return settings

    @property
    def responses(self) -> list[ResponseSpec]:
        """The arguments of each response. One value that is given for all is repeated."""
        count = len(self.formula) if isinstance(self.formula, tuple) else 1
        if not count:
            raise InputError("The model needs at least one formula.")
        columns = []
        for name in ("formula", "family", "link", "varying", "dispersion", "trials"):
            value = getattr(self, name)
            values = value if isinstance(value, tuple) else (value,) * count
            if len(values) != count:
                raise InputError(f"{name} has {len(values)} entries for {count} formula(s).")
            for entry in values:
                _check_text(name, entry, optional=name in ("link", "trials"))
            columns.append(values)
        return [self._with_recording(ResponseSpec(*row)) for row in zip(*columns, strict=True)]

    def _with_recording(self, response: ResponseSpec) -> ResponseSpec:
        if response.family != "state":
            return response
        if response.link not in (None, "logit") or response.varying.strip() not in ("0", "1"):
            raise InputError("link and varying are not supported with the state family.")
        recording = state_records.Recording(
            n_states=self.states,
            misclassified=self.misclassified,
            ambiguous=self.ambiguous,
            known=self.known,
        )
        return response._replace(varying="0", recording=recording)

    @property
    def observes_states(self) -> bool:
        """Whether a response names the state."""
        return "state" in as_list(self.family)

    @property
    def continuous(self) -> bool:
        return self.occasions == "continuous"

    @property
    def forbidden_moves(self) -> list[tuple[int, int]]:
        """The pairs in ``forbidden`` that lead to a state."""
        return [pair for pair in self.forbidden if pair[1] in range(1, self.states + 1)]

    @property
    def forbidden_exits(self) -> ForbiddenExits | None:
        """The other pairs, if there are any."""
        pairs = tuple(pair for pair in self.forbidden if pair not in self.forbidden_moves)
        return ForbiddenExits(self.states, pairs) if pairs else None

    def _read_chosen_terms(self) -> None:
        check_count("states", self.states)
        for name in ("transition", "hazard"):
            self._set(name, read_chosen(name, getattr(self, name), self.states))
        if isinstance(self.transition, ChosenTerms) and self.order == 2:
            raise InputError("Terms for chosen moves are not supported with order=2.")

    def _check_types(self) -> None:
        for name in ("subject", "time", "initial", "membership"):
            _check_text(name, getattr(self, name))
        for name in ("transition", "dropout", "weights", "sampling_weights", "hazard", "censored"):
            _check_text(name, getattr(self, name), optional=True)
        for name in ("states", "classes", "order", "edition"):
            check_count(name, getattr(self, name))
        for name in ("wide", "constant"):
            columns = _as_tuple(getattr(self, name))
            self._set(name, columns)
            for column in columns:
                _check_text(name, column)
            if len(set(columns)) < len(columns):
                raise InputError(f"{name} lists a column twice: {listing(columns)}.")
        if len(self.wide) == 1:
            raise InputError(f"wide must list two columns or more, not '{self.wide[0]}' alone.")
        check_choice("value of missing", self.missing, ("error", "drop", "carry"))
        if self.occasions not in (None, *BY_ROW) and not isinstance(self.occasions, tuple):
            raise InputError(
                f"occasions must be 'sequence', 'continuous' or a list, not {self.occasions!r}."
            )
        if self.subject == self.time:
            raise InputError(f"subject and time are both '{self.time}'; they must differ.")

    def _check_fixed(self) -> None:
        given: object = self.fixed or ()
        pairs = _frozen(given.items() if isinstance(given, Mapping) else given)
        if not isinstance(pairs, tuple) or not all(_is_name_and_number(pair) for pair in pairs):
            raise InputError(
                f"fixed must be a dict from parameters' names to numbers, not {given!r}."
            )
        self._set("fixed", pairs)

    def _check_equal(self) -> None:
        groups = _as_tuple(self.equal)
        if groups and all(isinstance(name, str) for name in groups):
            groups = (groups,)
        for group in groups:
            are_names = isinstance(group, tuple) and all(isinstance(name, str) for name in group)
            if not are_names or len(set(group)) < 2:
                raise InputError(
                    f"equal must be a list of lists of two parameters' names or more, not {group!r}."
                )
        self._set("equal", groups)

    def _check_state_records(self) -> None:
        _check_text("known", self.known, optional=True)
        first_states = _as_tuple(self.first_states)
        self._set(
            "first_states", state_records.read_states("first_states", first_states, self.states)
        )
        self._set(
            "misclassified", state_records.read_misclassified(self.misclassified, self.states)
        )
        self._set("ambiguous", state_records.read_ambiguous(self.ambiguous, self.states))
        if not self.observes_states:
            for name in ("misclassified", "known", "ambiguous"):
                if getattr(self, name):
                    raise InputError(f"{name} is not supported without family='state'.")
            return
        if [response.family for response in self.responses].count("state") > 1:
            raise InputError("Only one response can have family='state'. Make others categorical.")
        if self.random or self.classes > 1:
            raise InputError(
                "random and classes are not supported with family='state': they shift the intercept "
                "of a response, and a state has none."
            )

    def _read_exits_from_rows(self) -> None:
        """With observed states, a terminal value is an exit, which is modelled unless S is used."""
        has_terminal = len(_as_tuple(self.terminal)) > 0
        if not self.observes_states or not has_terminal or self.exit_reason is not None:
            return
        if self.exit_time is not None or self.censored is not None:
            raise InputError(
                "exit_time and censored are not supported with exits that are rows. To censor "
                "somebody after their last visit, add a row with an ambiguous code for all the states."
            )
        self._set("exit_reason", state_records.EXIT_REASON)
        if self.continuous:
            self._set("exit_time", state_records.EXIT_TIME)
        formulas = [self.initial, self.transition, *as_list(self.formula)]
        written = [text for text in formulas if text and not isinstance(text, Default)]
        uses_dropout_time = self.dropout or any(re.search(r"\bS\b", text) for text in written)
        if self.hazard is None and not uses_dropout_time:
            self._set("hazard", "1")

    def _resolve_defaults(self) -> None:
        for name in CHAIN_FORMULAS:
            value = getattr(self, name)
            if isinstance(value, Default):
                # Dropout enters once: through the hazard, or else the classes, or else the chain.
                elsewhere = self.hazard is not None or (self.classes > 1 and name != "membership")
                self._set(name, "1" if elsewhere else "S")
        if self.transition is not None and self.transition.strip().lower() == "none":
            self._set("transition", None)

    def _check_chain(self) -> None:
        check_limit("states", self.states, "The model")
        check_choice("order", self.order, (1, 2))
        histories = self.states * (self.states + 1) if self.order == 2 else self.states
        check_limit(
            "combined states", histories * self.classes, "With its classes and order, the model"
        )
        if not isinstance(self.absorbing, tuple):
            self._set("absorbing", (self.absorbing,))
        if not isinstance(self.forbidden, tuple) or not all(
            isinstance(pair, tuple) and len(pair) == 2 for pair in self.forbidden
        ):
            raise InputError("forbidden must be a list of (from, to) pairs, such as [(2, 1)].")
        named_states = list(self.absorbing)
        for origin, target in self.forbidden:
            named_states.append(origin)
            if self.hazard is None:  # With one, a target that is no state is a reason for leaving.
                named_states.append(target)
        for state in named_states:
            if not isinstance(state, int) or not 1 <= state <= self.states:
                raise InputError(
                    f"forbidden and absorbing name states from 1 to {self.states}, not {state!r}."
                )

    def _check_combinations(self) -> None:
        needs_moves = {
            "order=2": self.order == 2,
            "classes": self.classes > 1,
            "forbidden": self.forbidden_moves,
            "absorbing": self.absorbing,
        }
        for option, used in needs_moves.items():
            if used and (self.transition is None or self.states == 1):
                other = "states=1" if self.states == 1 else "transition=None"
                raise InputError(f"{option} is not supported with {other}: nobody changes state.")
        if self.weights is not None and self.sampling_weights is not None:
            raise InputError("weights is not supported with sampling_weights. Give one of them.")
        if self.hazard is not None and self.dropout is not None:
            raise InputError("hazard is not supported with dropout: the hazard is by occasion.")
        if self.censored is not None and self.hazard is None:
            raise InputError(
                "censored is not supported without hazard. In a conditional model, put the "
                f"column in the chain: transition='S * {self.censored}'."
            )

    def _check_follow_up(self) -> None:
        for name in ("exit_reason", "exit_time"):
            _check_text(name, getattr(self, name), optional=True)
        self._set("terminal", _as_tuple(self.terminal))
        needs_reason = {
            "terminal": self.terminal,
            "exit_time": self.exit_time,
            "In continuous time, hazard": self.continuous and self.hazard is not None,
        }
        for option, used in needs_reason.items():
            if used and self.exit_reason is None:
                raise InputError(
                    f"{option} needs exit_reason: a column that says why each subject left, and is "
                    "empty where follow-up just ended."
                )
        if self.exit_reason is not None and self.censored is not None:
            raise InputError(
                "censored is not supported with exit_reason: an empty reason is censoring."
            )
        if self.exit_time is not None and self.occasions == "sequence":
            raise InputError(
                "exit_time is not supported without times that everybody shares, or "
                "occasions='continuous'. In a sequence, a visit that never happened has no time."
            )
        if self.exit_time is not None and not self.continuous and self.hazard is None:
            raise InputError(
                "exit_time has no effect on a grid without hazard: an exit falls just after the "
                "last visit, and nothing models the end of follow-up."
            )
        self._check_clock()
        if self.continuous and self.order == 2:
            raise InputError("order=2 is not supported with occasions='continuous'.")

    def _check_clock(self) -> None:
        for name in ("breaks", "origin"):
            if getattr(self, name) is not None and not self.continuous:
                raise InputError(f"{name} is not supported without occasions='continuous'.")
        if self.breaks is not None:
            self._set("breaks", _as_tuple(self.breaks))
            if not all(_is_finite_number(time) for time in self.breaks):
                raise InputError(f"breaks must be finite numbers, not {listing(self.breaks)}.")
        if self.origin not in (None, "entry") and not _is_finite_number(self.origin):
            raise InputError(f"origin must be a time, or 'entry', not {self.origin!r}.")

    def _check_random(self) -> None:
        if isinstance(self.random, bool):
            self._set("random", "1" if self.random else None)
        _check_text("random", self.random, optional=True)
        if self.nodes is not None:
            if self.random is None:
                raise InputError("nodes is not supported without random.")
            check_count("nodes", self.nodes, least=5)
            check_limit("quadrature nodes", self.nodes, "The model")


INTERNAL = ("edition", "lenders", "stops_at_gaps")
SETTINGS = {f.name: f.default for f in fields(Specification) if f.name not in INTERNAL}


def _frozen(value: Any) -> Any:
    """Lists and arrays as tuples, and NumPy numbers as Python's."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | dict):
        return tuple(_frozen(item) for item in value)
    is_number = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
    return value.item() if is_number else value


def _as_tuple(value: object) -> tuple[Label, ...]:
    """No value, one value, or several."""
    if value is None:
        return ()
    return tuple(as_list(value))


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_name_and_number(pair: object) -> bool:
    if not isinstance(pair, tuple) or len(pair) != 2:
        return False
    name, value = pair
    return isinstance(name, str) and isinstance(value, int | float) and math.isfinite(value)


def _check_text(name: str, value: object, optional: bool = False) -> None:
    if not isinstance(value, str) and not (optional and value is None):
        raise InputError(
            f"{name} must be text, such as a column's name or a formula, not {reprlib.repr(value)}."
        )
