"""R's files. Only the chosen frame is converted, so other objects in a workspace do no harm."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslm.data.reading.frames import finished, keep_labels, remark_on_encoding
from bayeslm.data.reading.hints import Hints
from bayeslm.errors import InputError, counted
from bayeslm.type_names.aliases import Label

if TYPE_CHECKING:
    from rdata.parser import RObject

# R's flags on a string.
_LATIN1 = 4
_UTF8 = 8


def _resolved(item: "RObject") -> "RObject":
    return item.referenced_object or item


def _kind(item: "RObject") -> str:
    return item.info.type.name


class _Converter:
    """Turns the objects of one parsed R file into Python's."""

    def __init__(self, native: str | None, hints: Hints) -> None:
        self.native = hints.encoding or native or "utf-8"  # of strings that have no flag
        self.hints = hints
        self.guessed = False  # whether the encoding of any string was
        self.labels: dict[str, dict[object, object]] = {}

    def string(self, item: "RObject") -> str | None:
        if item.value is None:
            return None
        if item.info.gp & _UTF8:
            encoding = "utf-8"
        elif item.info.gp & _LATIN1:
            encoding = "latin-1"
        else:
            encoding = self.native
        try:
            return item.value.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            if self.hints.encoding:
                raise InputError(
                    f"The text in {self.hints.source} cannot be read as {self.native}. Set "
                    "encoding (--encoding) to the one that it was written in."
                ) from None
        try:
            return item.value.decode("utf-8")
        except UnicodeDecodeError:
            self.guessed = True
            return item.value.decode("cp1252", errors="backslashreplace")

    def pairs(self, item: "RObject | None") -> dict[str, "RObject"]:
        """A pairlist by name: a workspace, or an object's attributes."""
        found = {}
        while item is not None and _kind(item) == "LIST":
            if item.tag is not None:
                found[str(self.string(_resolved(item.tag).value))] = _resolved(item.value[0])
            item = item.value[1]
        return found

    def attribute(self, item: "RObject", name: str) -> list[Label]:
        """The values of one of an object's attributes, or nothing if it has none of that name."""
        found = self.pairs(item.attributes).get(name)
        if found is None or _kind(found) not in ("STR", "REAL", "INT"):
            return []
        return (
            list(map(self.string, found.value)) if _kind(found) == "STR" else found.value.tolist()
        )

    def frames(self, name: str, item: "RObject") -> Iterator[tuple[str, "RObject"]]:
        """The object if it is a frame, or the frames in it if it is a plain list."""
        if _kind(item) != "VEC":
            return
        classes = self.attribute(item, "class")
        if "data.frame" in classes:
            yield name, item
        elif not classes:
            names = self.attribute(item, "names") or range(1, len(item.value) + 1)
            for key, part in zip(names, item.value, strict=True):
                yield from self.frames(f"{name}${key}", part)

    def _times(self, item: "RObject", values: pd.Series, classes: list[str]) -> pd.Series:
        """R's days or seconds since 1970, as the times that a clock in their zone showed."""
        seconds = values.astype(float) * (86_400 if "Date" in classes else 1)
        micro = (seconds.where(np.isfinite(seconds)) * 1e6).round().astype("Int64")
        times = pd.Series(micro.to_numpy(np.int64, na_value=pd.NaT.value).view("M8[us]"))
        zone = next(iter(self.attribute(item, "tzone")), None)
        try:
            return times.dt.tz_localize("UTC").dt.tz_convert(zone or "UTC").dt.tz_localize(None)
        except KeyError:  # A zone that only R knows.
            return times

    def _declared_missing(self, name: str, item: "RObject", values: pd.Series) -> pd.Series:
        """The values without SPSS's missing codes, which haven keeps, and lists in attributes."""
        declared = values.isin(self.attribute(item, "na_values"))
        if len(limits := self.attribute(item, "na_range")) == 2:
            declared |= values.between(*limits).fillna(False).astype(bool)
        if declared.any():
            self.hints.remarks.add(
                "note",
                f"The file declares {counted(int(declared.sum()), 'value')} of '{name}' missing.",
                [name],
            )
        return values.mask(declared)

    def vector(self, name: str, item: "RObject") -> pd.Series:
        """An R vector as a column: text, numbers, a factor or dates."""
        kind = _kind(item)
        classes = self.attribute(item, "class")
        if kind == "STR":
            values = pd.Series(list(map(self.string, item.value)), dtype="string")
        elif "integer64" in classes:
            whole = np.ascontiguousarray(item.value, float).view(np.int64)
            values = pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        elif kind == "REAL":
            values = pd.Series(np.array(item.value, float))
        else:
            array = pd.arrays.BooleanArray if kind == "LGL" else pd.arrays.IntegerArray
            data = np.array(np.ma.getdata(item.value), bool if kind == "LGL" else np.int32)
            values = pd.Series(array(data, np.ma.getmaskarray(item.value)))
        if "factor" in classes:
            # A level can itself be NA, after addNA().
            codes, levels = pd.factorize(pd.Series(self.attribute(item, "levels"), dtype=object))
            codes = np.append(codes, -1)[values.to_numpy(np.int64, na_value=0) - 1]
            return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in classes))
        if {"Date", "POSIXct"} & set(classes):
            return self._times(item, values, classes)
        for key in ("labels", "value.labels"):  # of haven, and of foreign
            if (labels := self.pairs(item.attributes).get(key)) is not None:
                codes = self.attribute(item, key)
                self.labels[name] = dict(zip(codes, self.attribute(labels, "names"), strict=False))
        return self._declared_missing(name, item, values)

    def _matrix_columns(self, name: str, item: "RObject") -> Iterator[tuple[str, pd.Series]]:
        """Each column of a matrix. A plain vector is one column, which keeps its name."""
        values = self.vector(name, item)
        height = next(iter(self.attribute(item, "dim")), len(values))
        if len(values) == height:
            yield name, values
            return
        dimnames = self.pairs(item.attributes).get("dimnames")
        labels = (
            dimnames.value[-1].value if dimnames is not None and len(dimnames.value) == 2 else None
        )
        for j in range(len(values) // height):
            label = self.string(labels[j]) if labels else j + 1
            yield f"{name}.{label}", values[j * height : (j + 1) * height].reset_index(drop=True)

    def columns(self, frame: "RObject", prefix: str = "") -> Iterator[tuple[str, pd.Series]]:
        """A frame's columns. Matrices and inner frames give several, named as write.csv would."""
        for key, item in zip(self.attribute(frame, "names"), frame.value, strict=True):
            name = f"{prefix}{key}"
            if _kind(item) in ("STR", "REAL", "INT", "LGL"):
                yield from self._matrix_columns(name, item)
            elif "data.frame" in self.attribute(item, "class"):
                yield from self.columns(item, f"{name}.")
            else:
                text = f"In {self.hints.source}, '{name}' is a list or the like, and was left out."
                self.hints.remarks.add("hint", text, [name])


def read_r(path: Path, hints: Hints) -> pd.DataFrame:
    """One frame of an rds file or a workspace."""
    from rdata.parser import parse_data

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of an ending that it does not expect.
            parsed = parse_data(path.read_bytes(), extension=path.suffix)
    except NotImplementedError as error:
        raise InputError(
            f"{hints.source} holds something that bayeslm cannot read ({error}). Save the data "
            "frame alone, with saveRDS or write.csv."
        ) from None
    converter = _Converter(parsed.extra.encoding, hints)
    objects = converter.pairs(parsed.object) or {path.stem: parsed.object}
    frames = {name: f for key, item in objects.items() for name, f in converter.frames(key, item)}
    if not hints.sheet:  # A frame inside a list counts only if there is no other.
        frames = {name: f for name, f in frames.items() if name in objects} or frames
    chosen = hints.choose({name: converter.attribute(f, "names") for name, f in frames.items()})
    columns = list(converter.columns(frames[chosen]))
    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    frame = frame.set_axis([name for name, _ in columns], axis=1)
    keep_labels(frame, converter.labels, hints)
    frame = finished(frame, hints)
    if converter.guessed:
        remark_on_encoding(frame, "cp1252", hints)
    return frame
