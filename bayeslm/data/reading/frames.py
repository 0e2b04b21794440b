"""What is done alike to every frame that a library has typed."""

from collections.abc import Mapping
from numbers import Real

import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.reading.hints import Hints, numbers_among
from bayeslm.data.reading.selection import rows_where
from bayeslm.errors import Caution, listing, warn_all


def finished(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """The frame with the user's hints applied, and rows counted from 1, as SAS and Stata show them."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)
    hints.check_columns(frame.columns, lambda code: bool(frame.isin([code]).any(axis=None)))
    if hints.na_values:
        _empty_missing_codes(frame, hints)
    if not hints.where:
        return frame
    kept = frame[rows_where(frame, hints)].copy()
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            kept.isetitem(
                position, _without_lost_levels(kept.iloc[:, position], frame.iloc[:, position])
            )
    return kept


def _empty_missing_codes(frame: pd.DataFrame, hints: Hints) -> None:
    """Empty the cells that hold one of the user's ``na_values``."""
    for position, (name, column) in enumerate(list(frame.items())):
        codes = hints.missing_codes(name)
        if not codes:
            continue
        is_code = column.isin([*codes, *numbers_among(codes)])
        if is_code.any():
            frame.isetitem(position, _without_lost_levels(column.mask(is_code), column))
            hints.remark_on_codes(name, int(is_code.sum()))


def _without_lost_levels(column: pd.Series, before: pd.Series) -> pd.Series:
    """A factor without the levels that the user took out, which would pass for planned visits."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.cat.remove_categories(set(before.dropna()) - set(column.dropna()))


def keep_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[object, object]], hints: Hints
) -> None:
    """Record the labels of numeric codes, for a model to check against its use of each column."""
    coded = []
    unique_names = set(frame.columns.drop_duplicates(keep=False))
    for name, by_code in labels.items():
        pairs = [(float(c), str(text)) for c, text in by_code.items() if isinstance(c, Real)]
        if pairs and name in unique_names and frame[name].dtype.kind in "iuf":
            hints.remarks.labels[loose_name(name)] = pairs
            if frame[name].isin([code for code, _ in pairs]).any() and frame[name].nunique() > 2:
                coded.append(name)
    if coded:
        sentence = (
            f"In {hints.source}, columns with value labels are read as their numeric codes: "
            f"{listing(coded)}. For a factor, write C(column)."
        )
        warn_all([Caution("labels_read_as_codes", sentence)])


def remark_on_encoding(frame: pd.DataFrame, encoding: str, hints: Hints) -> None:
    """Warn that the encoding was guessed, and name the columns in which that could matter."""
    affected = [
        str(name)
        for name, column in frame.items()
        if column.dtype.kind in "OU" and not "".join(map(str, column.dropna().unique())).isascii()
    ]
    where = f" (see {listing(affected, 4)})" if affected else ""
    sentence = (
        f"{hints.source} is not UTF-8, and was read as {encoding}. If its text looks wrong{where}, "
        "set encoding (--encoding)."
    )
    names_are_sure = "".join(map(str, frame.columns)).isascii()
    hints.remarks.announce(
        Caution("encoding_guessed", sentence), affected if names_are_sure else None
    )
