"""The error and the warning that users see, and the wording they share."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from types import UnionType
from typing import TYPE_CHECKING

from bayeslm.type_names.aliases import Label
from bayeslm.warning_codes import WARNING_CODES

if TYPE_CHECKING:
    import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message says why."""


class FitWarning(UserWarning):
    """Something about the data or a result needs a look before it is reported."""

    @property
    def code(self) -> str:
        """The kind of warning, as ``silence`` takes it. ``WARNING_CODES`` explains each."""
        return code_of(self.args[0]) if self.args else "other"


class Caution(str):
    """A warning's sentence, with the code of its kind from ``warning_codes``."""

    code: str

    def __new__(cls, code: str, sentence: str) -> "Caution":
        caution = super().__new__(cls, sentence)
        caution.code = code
        return caution

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Caution, (self.code, str(self))


def code_of(sentence: str) -> str:
    """The code of a warning, or "other" for one that has none."""
    if isinstance(sentence, Caution):
        return sentence.code
    return "other"


def codes_of(sentences: Iterable[str]) -> list[str]:
    """The code of each warning, for JSON and for files, which keep only the text of a string."""
    return [code_of(sentence) for sentence in sentences]


def with_codes(sentences: list[str], codes: list[str] | None) -> list[str]:
    """Warnings that were read from a file, with the codes that ``codes_of`` gave, if it has any."""
    if codes is None:
        codes = codes_of(sentences)
    return [Caution(code, sentence) for code, sentence in zip(codes, sentences, strict=True)]


def prefixed(prefix: str, warning: str) -> Caution:
    """The warning with some words before it. Joining strings would lose its code."""
    return Caution(code_of(warning), prefix + warning)


def with_code_shown(warning: str) -> str:
    """The warning as it is printed: its sentence, then the code that would silence it."""
    code = code_of(warning)
    if code == "other":
        return str(warning)
    return f"{warning} [{code}]"


_silenced: list[str] = []  # A code is here once for each call of silence that is in force.


def silence(*codes: str) -> ExitStack:
    """Stop giving some kinds of warning, once you have checked them.

    Results still list them in ``warnings``, so summaries, reports and saved files stay complete.

    Parameters
    ----------
    *codes : str
        The kinds to silence. Each ``FitWarning``, and each entry of a result's ``warnings``, has a
        ``code``. ``WARNING_CODES`` lists them all.

    Returns
    -------
    context manager
        In a ``with`` statement, the silence ends with the block. Otherwise it lasts until the
        program ends, or until you call ``close()`` on this.

    Examples
    --------
    >>> import bayeslm as blm
    >>> with blm.silence("saved_as_text"):
    ...     data = blm.datasets.example_trial()
    """
    for code in codes:
        check_choice("warning code", code, WARNING_CODES)
    undo = ExitStack()
    for code in codes:
        _silenced.append(code)
        undo.callback(_silenced.remove, code)
    return undo


def warn_all(sentences: Iterable[str]) -> None:
    """Give each warning whose kind is not silenced, as from the caller's caller."""
    for sentence in sentences:
        if code_of(sentence) not in _silenced:
            warnings.warn(FitWarning(sentence), stacklevel=3)


def printable(text: object) -> str:
    """The text with its control characters spelled out, so that they cannot drive the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def listing(items: Collection[object], most: int = 8) -> str:
    """Items as text, with no more than ``most`` shown: 'a, b, c and 12 more'."""
    shown = ", ".join(str(item) for item, _ in zip(items, range(most), strict=False))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def spelt(value: object) -> str:
    """A value as a user would type it: 4, not 4.0."""
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def counted(number: int, noun: str) -> str:
    """A count with its noun: '1 row', or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_rows(index: "pd.Index") -> str:
    """Name rows as the user knows them: by line in a text file, otherwise by index label."""
    index = index.sort_values() if index.dtype.kind in "iu" else index
    noun = "line" if index.name == "line" else "row"
    return f"{noun}{'' if len(index) == 1 else 's'} {listing(index)}"


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    names = [str(item) for item in valid]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    return InputError(f"Unknown {kind} '{name}'.{hint} Choose from: {listing(names, 30)}.")


def check_choice(kind: str, name: object, valid: Collection[object]) -> None:
    """Refuse a name that is not among the valid ones."""
    if name not in list(valid):
        raise unknown(kind, name, valid)


# The most that an argument of each name may ask for. More would run for days, or fill the memory.
MOST = {
    "starts": 100_000,
    "m": 100_000,
    "replicates": 100_000,
    "draws": 1_000_000,
    "tune": 1_000_000,
    "chains": 1_000,
    "workers": 1_000,
}


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an argument that is not a whole number from ``least`` up to its limit in ``MOST``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if name in MOST and int(value) > MOST[name]:
        raise InputError(f"{name} is {int(value):,}; the limit is {MOST[name]:,}.")


def check_level(level: float) -> None:
    """Refuse a coverage that is not between 0 and 1."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def check_kind(name: str, value: object, kind: type | UnionType, expected: str) -> None:
    """Refuse an argument of the wrong type. ``expected`` says in words what it should be."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {type(value).__name__}.")


def as_list(value: object) -> list[Label]:
    """One value or several, as a list. Text is one value."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


@contextmanager
def warnings_held() -> Iterator[None]:
    """Give no ``FitWarning`` in this block, as its caller gives them from the result afterwards."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        yield
