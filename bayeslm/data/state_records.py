"""How a response of ``family="state"`` records the states. States are numbered from 1."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayeslm.errors import InputError, as_list, spelt
from bayeslm.type_names.aliases import Label

# The columns that are made from rows with a terminal value.
EXIT_REASON = "(exit reason)"
EXIT_TIME = "(exit time)"

Pairs = tuple[tuple[int, int], ...]
Codes = tuple[tuple[Label, tuple[int, ...]], ...]


class Recording(NamedTuple):
    n_states: int
    misclassified: Pairs  # (true, recorded)
    ambiguous: Codes  # each code, with the states that it may stand for
    known: str | None  # the column that marks the records which are surely right


def read_states(name: str, given: object, n_states: int) -> tuple[int, ...]:
    """One state's number, or several, in ascending order."""
    states = as_list(given)
    for state in states:
        if isinstance(state, bool) or state not in range(1, n_states + 1):
            raise InputError(f"{name} names states from 1 to {n_states}, not {state!r}.")
    return tuple(sorted({int(state) for state in states}))


def read_misclassified(given: Any, n_states: int) -> Pairs:
    """The distinct (true, recorded) pairs, in ascending order."""
    pairs = set()
    for pair in as_list(given or ()):
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(
                "misclassified must be a list of (true, recorded) pairs, such as [(1, 2)]."
            )
        if len(read_states("misclassified", pair, n_states)) == 1:
            raise InputError(f"misclassified lists {pair}, which is a correct record. Remove it.")
        pairs.add((int(pair[0]), int(pair[1])))
    return tuple(sorted(pairs))


def read_ambiguous(given: Any, n_states: int) -> Codes:
    """Each code for "one of these states", with those states."""
    entries = given.items() if isinstance(given, Mapping) else as_list(given or ())
    codes = []
    for entry in entries:
        if not isinstance(entry, tuple) or len(entry) != 2:
            raise InputError(
                f"ambiguous must be a dict from codes to states, such as {{99: [2, 3]}}, not {given!r}."
            )
        code, listed = entry
        code = code.item() if hasattr(code, "item") else code  # A file cannot hold NumPy's types.
        states = read_states("ambiguous", listed, n_states)
        if len(states) < 2:
            raise InputError(f"ambiguous must list two states or more for {spelt(code)}.")
        codes.append((code, states))
    return tuple(codes)
