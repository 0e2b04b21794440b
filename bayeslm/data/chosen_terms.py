"""A formula whose terms belong to chosen moves or exits, as in ``{(1, 2): "sex"}``."""

import re
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import NamedTuple

from bayeslm.errors import InputError, spelt, unknown
from bayeslm.type_names.aliases import Label

EVERY = "all"  # in place of a state or a reason
_ARROW = re.compile(r"\s*(\d+|all)\s*->\s*(\S.*?)\s*")
_WRITTEN = re.compile(r"\s*(\d+|all)\s*->")


class Choice(NamedTuple):
    """The terms of the moves from ``origin`` to ``target``, which is a state or an exit reason."""

    origin: Label
    target: Label
    terms: str

    def __str__(self) -> str:
        return f"{self.origin}->{spelt(self.target)}: {self.terms}"


class ChosenTerms(str):
    """As text, a formula with the terms of all the choices. ``choices`` says where each applies."""

    choices: tuple[Choice, ...]

    def __new__(cls, choices: tuple[Choice, ...]) -> "ChosenTerms":
        parts = dict.fromkeys(choice.terms.strip().removeprefix("~") for choice in choices)
        formula = super().__new__(cls, " + ".join(parts) or "1")
        formula.choices = choices
        return formula

    def __reduce__(self) -> tuple[type, tuple[tuple[Choice, ...]]]:
        return ChosenTerms, (self.choices,)

    def rewritten(self, rewrite: Callable[[str], str]) -> "ChosenTerms":
        """The same choices, with each one's formula passed through ``rewrite``."""
        return ChosenTerms(tuple(c._replace(terms=rewrite(c.terms)) for c in self.choices))

    def with_term(self, term: str) -> "ChosenTerms":
        """The same choices, with a term for every move or exit."""
        return ChosenTerms((*self.choices, Choice(EVERY, EVERY, term)))

    def written(self) -> str:
        """The form that a flag and a saved result have: ``"1->2: sex; 2->3: age"``."""
        return "; ".join(map(str, self.choices)) or "1"


def as_written(formula: str) -> str:
    """Any formula as the user could type it."""
    if isinstance(formula, ChosenTerms):
        return formula.written()
    return formula


def reasons_named(target: Label, reasons: tuple[str, ...], argument: str) -> list[int]:
    """The positions of the reasons that a user means. A lone one answers to 'death' and 'dropout' too."""
    if spelt(target) in reasons:
        return [reasons.index(spelt(target))]
    if target == EVERY or (len(reasons) == 1 and target in ("death", "dropout")):
        return list(range(len(reasons)))
    raise unknown(f"exit reason in {argument}:", spelt(target), [*filter(None, reasons), EVERY])


def read_chosen(name: str, given: object, n_states: int) -> object:
    """``ChosenTerms`` from a dict or from its written form. Anything else comes back as it is."""
    if isinstance(given, ChosenTerms):
        given = given.written()  # To check it again, since the states may be fewer now.
    if isinstance(given, Mapping):
        entries = list(given.items())
    elif isinstance(given, str) and _WRITTEN.match(given):
        entries = [part.partition(":")[::2] for part in given.split(";") if part.strip()]
    else:
        return given
    return ChosenTerms(tuple(_choice(name, key, terms, n_states) for key, terms in entries))


def _choice(name: str, key: object, terms: object, n_states: int) -> Choice:
    origin, target = _ends(name, key)
    if not isinstance(terms, str) or not terms.strip():
        raise InputError(f"{name} must give a formula for {key!r}, such as 'sex', not {terms!r}.")
    origin = _state(name, origin, n_states)
    if name == "transition":
        target = _state(name, target, n_states)
        if origin == target != EVERY:
            raise InputError(
                f"transition has terms for {origin}->{target}, which is staying. The terms of a "
                "move act against staying, so give them to the moves."
            )
    return Choice(origin, target, terms.strip())


def _ends(name: str, key: object) -> tuple[Label, Label]:
    """Where a move begins and ends. A state alone stands for every way out of it."""
    if isinstance(key, tuple) and len(key) == 2:
        return key[0], key[1]
    if isinstance(key, str) and (match := _ARROW.fullmatch(key)):
        return match[1], match[2]
    if isinstance(key, Integral) or key == EVERY:
        return key, EVERY
    example = '(1, 2): "sex"' if name == "transition" else '(1, "death"): "sex"'
    raise InputError(f"The keys of {name} must be pairs, as in {{{example}}}, not {key!r}.")


def _state(name: str, given: Label, n_states: int) -> Label:
    if given == EVERY:
        return EVERY
    if str(given).isdigit() and 1 <= int(given) <= n_states:
        return int(given)
    advice = " The terms of an exit go in hazard." if name == "transition" else ""
    raise InputError(f"{name} names states from 1 to {n_states}, not {given!r}.{advice}")
