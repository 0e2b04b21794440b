"""What is done alike to every frame that a library has typed."""

from collections.abc import Mapping
from numbers import Real

import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.reading.hints import Hints, numbers_among
from bayeslm.data.reading.selection import rows_where
from bayeslm.errors import listing, warn_all


def finished(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """With rows counted from 1, as the statistical packages show them, and the user's hints applied."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)
    hints.check_columns(frame.columns, lambda code: bool(frame.isin([code]).any(axis=None)))
    for position, (name, column) in enumerate(list(frame.items())):
        codes = hints.missing_codes(name)
        if codes and (coded := column.isin([*codes, *numbers_among(codes)])).any():
            frame.isetitem(position, _without_lost_levels(column.mask(coded), column))
            hints.remark_on_codes(name, int(coded.sum()))
    if not hints.where:
        return frame
    kept = frame[rows_where(frame, hints)].copy()
    for position in range(frame.shape[1]):
        kept.isetitem(
            position, _without_lost_levels(kept.iloc[:, position], frame.iloc[:, position])
        )
    return kept


def _without_lost_levels(column: pd.Series, before: pd.Series) -> pd.Series:
    """A level that the user took out must not pass for a planned visit that nobody made."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.cat.remove_categories(set(before.dropna()) - set(column.dropna()))


def keep_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[object, object]], hints: Hints
) -> None:
    """Record the labels of numeric codes, for a model to check against its use of each column."""
    coded = []
    for name, by_code in labels.items():
        pairs = [(float(c), str(text)) for c, text in by_code.items() if isinstance(c, Real)]
        if pairs and [*frame.columns].count(name) == 1 and frame[name].dtype.kind in "iuf":
            hints.remarks.labels[loose_name(name)] = pairs
            if frame[name].isin([code for code, _ in pairs]).any() and frame[name].nunique() > 2:
                coded.append(name)
    if coded:
        warn_all(
            [
                f"In {hints.source}, columns with value labels are read as their numeric codes: "
                f"{listing(coded)}. For a factor, write C(column)."
            ]
        )


def remark_on_encoding(frame: pd.DataFrame, encoding: str, hints: Hints) -> None:
    affected = [
        str(name)
        for name, column in frame.items()
        if column.dtype.kind in "OU" and not "".join(map(str, column.dropna().unique())).isascii()
    ]
    where = f" (see {listing(affected, 4)})" if affected else ""
    hints.remarks.announce(
        f"{hints.source} is not UTF-8, and was read as {encoding}. If its text looks wrong{where}, "
        "set encoding (--encoding).",
        affected if "".join(map(str, frame.columns)).isascii() else None,
    )
