"""Responses as the numbers that the user's data hold, for PyMC and ArviZ, which take no text."""

import numpy as np
import pandas as pd

from bayeslm.errors import InputError, listing, spelt
from bayeslm.families.base import Family
from bayeslm.type_names.arrays import Floats


def has_text_levels(family: Family) -> bool:
    """Whether the categories are not numbers, so that codes from 0 must stand for them."""
    levels = getattr(family, "levels", ())
    return len(levels) > 0 and pd.Index(levels).dtype.kind not in "iuf"


def coding_of(family: Family) -> str:
    """Which category each code stands for, such as "0 = mild, 1 = severe"."""
    levels = getattr(family, "levels", ())
    return ", ".join(f"{code} = {level}" for code, level in enumerate(levels))


def _numbers_by_code(family: Family, codes: Floats) -> Floats | None:
    """The user's number for each code up to the largest, or None where the two are the same."""
    n_levels = len(getattr(family, "levels", ()))
    if n_levels == 0 or has_text_levels(family):
        return None
    every_code = np.arange(max(n_levels, codes.max(initial=0) + 1), dtype=float)
    numbers = pd.to_numeric(np.asarray(family.decode(every_code)), errors="coerce")
    return None if np.isnan(numbers).any() else np.asarray(numbers, float)


def users_numbers(family: Family, y: Floats) -> Floats:
    """Responses of any shape in the user's numbers: an ordinal score of 1 to 4 for the codes 0 to 3."""
    numbers = _numbers_by_code(family, y)
    return y if numbers is None else numbers[y.astype(np.int64)]


def codes_for(family: Family, given: Floats, fitted: Floats) -> Floats:
    """The inverse of ``users_numbers``. ``fitted`` holds the codes of the model's own data."""
    numbers = _numbers_by_code(family, fitted)
    if numbers is None:
        return given
    codes = pd.Index(numbers).get_indexer(given)
    if (codes < 0).any():
        raise InputError(
            f"The responses must be among {listing(list(map(spelt, numbers)))}, as in the data, but "
            f"one is {spelt(given[codes < 0][0])}."
        )
    return np.asarray(codes, float)
