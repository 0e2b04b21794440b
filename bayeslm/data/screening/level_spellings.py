"""Levels of a factor that may be one level, spelt in two ways."""

import difflib
import re

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_text
from bayeslm.data.names import loose_name
from bayeslm.errors import Caution, InputError, counted, name_rows
from bayeslm.limits import LIMITS

_RARE = 0.05  # of the count of the level that it resembles
_MOST_COMPARED = 20  # of the common levels, with each rare one


def _letters(level: str) -> str:
    """A level without the punctuation that means nothing. A+ and A-, or 1.5 and 15, do differ."""
    between_words = r"(?<=[^\W\d])(?:[ _.-]+(?=[^\W\d])|[ _]+(?=\d))|(?<=\d)[ _]+(?=[^\W\d])"
    return re.sub(between_words, "", loose_name(level)).rstrip(" .,;:!?'\"`").lstrip(" ,;:'\"`")


def _short_parts(level: str) -> list[str]:
    """The numbers, signs and short words of a level, in which one character makes a difference."""
    return re.findall(r"\d+|[^\w\s]|\b\w{1,3}\b", loose_name(level))


def _is_typing_error(rare: str, common: str) -> bool:
    """Whether two levels are a letter or two apart. Drug A and Drug B, or 10 mg and 100 mg, are not."""
    if _short_parts(rare) != _short_parts(common):
        return False
    return difflib.SequenceMatcher(None, _letters(rare), _letters(common)).ratio() > 0.84


def spelling_warnings(column: pd.Series, is_bare: bool) -> list[str]:
    """A warning for each level that resembles a more common one.

    Where the two are surely one, it is an error, unless the formula says C(column): then the
    column is not ``is_bare``.
    """
    counts = column.value_counts()
    counts = counts[counts > 0]
    if len(counts) > LIMITS["factor levels"]:
        return []
    levels = [str(level) for level in counts.index]  # the most common first
    sizes = counts.to_numpy()
    letters = [_letters(level) for level in levels]

    warnings: list[str] = []
    for i, level in enumerate(levels):
        far_more_common = np.flatnonzero(_RARE * sizes >= sizes[i]).tolist()
        twin = letters.index(letters[i])  # the most common level with the same letters
        # Two common levels, such as yes and yes?, may well be meant.
        surely_one = twin in far_more_common or loose_name(level) == loose_name(levels[twin])
        if twin < i and surely_one and is_bare and is_text(column):
            rows = column.index[column.isin([counts.index[i]])]
            raise InputError(
                f"Column '{column.name}' has both {levels[twin]!r} and {level!r}, which differ "
                f"only in case, spacing or punctuation ({level!r} is in {name_rows(rows)}). Use one "
                f"spelling, or write C({column.name}) if they are different levels."
            )
        if twin < i and (is_bare or twin in far_more_common):
            similar = [twin]
        else:
            candidates = far_more_common[:_MOST_COMPARED]
            similar = [j for j in candidates if _is_typing_error(level, levels[j])]
        if similar:
            sentence = (
                f"Column '{column.name}' has {level!r} in {counted(int(sizes[i]), 'row')} and "
                f"{levels[similar[0]]!r} in {sizes[similar[0]]:,}, and they were fitted as two "
                "levels. If they are one, correct the spelling."
            )
            warnings.append(Caution("similar_levels", sentence))
    return warnings
