"""Values of any kind as those that JSON has."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd


def as_plain(value: object) -> object:
    """Numbers, text, lists and dicts. An empty or infinite number is None, and a date is text."""
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = value.item()
    if value is None or value is pd.NA or isinstance(value, bool | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping | pd.Series):
        return {str(key): as_plain(own) for key, own in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [as_plain(own) for own in value]
    return str(value)
