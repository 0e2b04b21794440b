"""Columns of any dtype as plain arrays and JSON, and back, without pickle."""

import datetime

import numpy as np
import pandas as pd

from bayeslm.errors import Caution, warn_all
from bayeslm.type_names.aliases import Column, Json
from bayeslm.type_names.arrays import Array


def encode_value(value: object) -> object:
    """A value that JSON lacks, for ``json.dumps``. Dates keep their type; other objects become text."""
    if isinstance(value, datetime.date | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Period):  # As an occasion, it is matched by its text.
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    warn_all(
        [Caution("saved_as_text", f"Values of type {type(value).__name__} are saved as text.")]
    )
    return str(value)


def decode_value(mapping: Json) -> object:
    """A date or a duration that ``encode_value`` wrote, for ``json.loads``. Other dicts stay."""
    if list(mapping) == ["timestamp"] and isinstance(mapping["timestamp"], str):
        return pd.Timestamp(mapping["timestamp"])
    if list(mapping) == ["timedelta"] and isinstance(mapping["timedelta"], str):
        return pd.Timedelta(mapping["timedelta"])
    return mapping


def encode_column(column: pd.Series) -> tuple[Json, Array]:
    """A column as a description for JSON, and an array of numbers."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return {"kind": "numbers"}, column.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        values = pd.Categorical(column)
        levels = values.categories.tolist()
        description = {"kind": "categorical", "levels": levels, "ordered": bool(values.ordered)}
        return description, values.codes
    if dtype.kind in "Mm":
        times = pd.Index(column.to_numpy() if isinstance(dtype, pd.ArrowDtype) else column)
        zone = getattr(times, "tz", None)
        description = {
            "kind": "times",
            "dtype": f"{dtype.kind}8[{times.unit}]",
            "zone": None if zone is None else str(zone),
        }
        return description, times.asi8
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "periods", "dtype": str(dtype)}, pd.Index(column).asi8
    codes, levels = pd.factorize(column)
    nullable = {"b": "boolean", "i": "Int64", "u": "UInt64", "f": "Float64"}.get(dtype.kind)
    return {"kind": "coded", "levels": list(levels), "dtype": nullable}, codes.astype(np.int32)


def decode_column(description: Json, array: Array) -> "Array | Column":
    """The column that ``encode_column`` took apart."""
    match description["kind"]:
        case "numbers":
            return array
        case "times":
            times = pd.Index(array.view(description["dtype"]))
            zone = description["zone"]
            return (times.tz_localize("UTC").tz_convert(zone) if zone else times).array
        case "periods":
            return pd.arrays.PeriodArray(
                array, dtype=pd.api.types.pandas_dtype(description["dtype"])
            )
    values = [tuple(level) if isinstance(level, list) else level for level in description["levels"]]
    levels = pd.Index(values, dtype=description.get("dtype"), tupleize_cols=False)
    if description["kind"] == "categorical":
        return pd.Categorical.from_codes(array, levels, ordered=description["ordered"])
    return levels.array.take(array, allow_fill=True)
