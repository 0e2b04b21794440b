"""Finding a user's columns, and reading their values as numbers, yes or no, or levels."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.errors import InputError, listing, name_rows, unknown
from bayeslm.type_names.aliases import Frame, Label
from bayeslm.type_names.arrays import Floats

YES_NO = {
    **dict.fromkeys(("0", "0.0", "no", "n", "false", "f"), 0.0),
    **dict.fromkeys(("1", "1.0", "yes", "y", "true", "t"), 1.0),
}
_PLAIN_NUMBER = r"\s*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?\s*"


def as_frame(data: Frame) -> pd.DataFrame:
    """The user's data as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars"):
        return (data.collect() if hasattr(data, "collect") else data).to_pandas()
    raise InputError(
        f"data must be a pandas or Polars DataFrame, not {type(data).__name__}. "
        "bayeslm.read_data(path) reads a file."
    )


def snapshot(data: Frame) -> pd.DataFrame:
    """A frame that the user's later edits cannot reach. From pandas 3, that takes no copy."""
    return as_frame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column or a level of the index has that name, whatever its case or padding."""
    return loose_name(name) in map(loose_name, frame.columns.tolist()) or name in frame.index.names


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, or else the only one whose name differs in case or padding."""
    labels = frame.columns.tolist()
    found = [i for i, label in enumerate(labels) if label == name]
    if not found:
        wanted = loose_name(name)
        found = [i for i, label in enumerate(labels) if loose_name(label) == wanted]
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns could be '{name}': {listing([labels[i] for i in found])}. "
            "Rename all but one."
        )
    if found:
        return frame.iloc[:, found[0]].rename(name)
    if name in frame.index.names and name != "line":
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise unknown("column", name, labels)


def select_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Some columns, under the names that are asked for and in plain dtypes."""
    columns = {name: _plain(find_column(frame, name)).reset_index(drop=True) for name in names}
    return pd.DataFrame(columns, copy=False).set_axis(frame.index)


def _plain(column: pd.Series) -> pd.Series:
    """The same values in the few dtypes that the rest of the package expects."""
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
            return pd.to_numeric(column)
        if kind == "boolean":
            return column.astype("boolean")
        if kind in ("date", "datetime"):
            return pd.to_datetime(column)
    return column


def is_text(column: pd.Series) -> bool:
    """Whether it holds words. A Categorical does not count, as it has an order of its own."""
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)


def is_ordered(column: pd.Series) -> bool:
    """Whether its values have an order: numbers, dates, or an ordered factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(column.cat.ordered) or column.cat.categories.dtype.kind in "iuf"
    return not is_text(column)


def as_numbers(column: pd.Series) -> Floats:
    """A numeric column as floats. Text is refused by value and row."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype if column.notna().all() else object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    raise _not_numbers(column)


def _numbers_as_text(column: pd.Series, advice: str) -> InputError:
    """The error for a column of text in which every value looks like a number."""
    text = column.astype(str)
    with_mark = text[text.str.contains("[.,]") & column.notna()]
    is_from_text_file = column.index.name == "line"
    has_unreadable = pd.to_numeric(with_mark, errors="coerce").isna().any()
    if len(with_mark) and (is_from_text_file or has_unreadable):
        examples = pd.concat(
            [with_mark[with_mark.str.contains(mark, regex=False)][:1] for mark in ",."]
        )
        return InputError(
            f"The decimal mark in column '{column.name}' is unclear: it has "
            f"{listing(examples)} in {name_rows(examples.index)}. Use one mark, and name it "
            f"with decimal (--decimal).{advice}"
        )
    return InputError(
        f"Column '{column.name}' holds numbers written as text, such as "
        f"{column.dropna().iloc[0]!r}. Convert it to numbers.{advice}"
    )


def _not_numbers(column: pd.Series, advice: str = "") -> InputError:
    """The error for a column of text that should hold numbers, which names the values at fault."""
    stray = ~column.astype(str).str.fullmatch(_PLAIN_NUMBER).astype(bool) & column.notna()
    if not stray.any():
        return _numbers_as_text(column, advice)
    values = [repr(str(value)) for value in column[stray].unique()[:5]]
    return InputError(
        f"Column '{column.name}' should hold numbers, but has {listing(values, 4)} in "
        f"{name_rows(column.index[stray])}. Correct these, or if they mean missing, leave them "
        f"empty (--na-values).{advice}"
    )


_NUMBER_LIKE = re.compile(
    r"\s*[-+−]?[$€£]?\s*[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?\s*[%$€£]?\s*"
)


def refuse_number_like_factor(column: pd.Series) -> None:
    """Refuse text that is mostly numbers: far more often a damaged column than a factor."""
    counts = column.value_counts()
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(str(value))) for value in counts.index])
    if counts[numeric].sum() * 2 >= counts.sum() or numeric.mean() > 0.5:
        raise _not_numbers(column, f" If it is a factor, write C({column.name}).")


def refuse_near_duplicate_levels(column: pd.Series) -> None:
    """Refuse a factor with two levels that differ only in case or spacing."""
    spellings: dict[str, Label] = {}
    for level in column.dropna().unique():
        first = spellings.setdefault(loose_name(level), level)
        if first != level:
            rarer = min((first, level), key=lambda spelling: (column == spelling).sum())
            raise InputError(
                f"Column '{column.name}' has both {first!r} and {level!r}, which differ only in "
                f"case or spacing ({rarer!r} is in {name_rows(column.index[column == rarer])}). "
                f"Use one spelling, or write C({column.name}) if they are different levels."
            )


def as_yes_no(column: pd.Series, what: str) -> Floats:
    """0, 1, or NaN where the column is empty."""
    if column.dtype.kind in "biuf":
        flags = as_numbers(column)
    else:
        flags = column.astype(str).str.strip().str.lower().map(YES_NO).to_numpy(float)
    if (bad := (flags != 0) & (flags != 1) & column.notna().to_numpy()).any():
        raise InputError(
            f"{what} must be 0 or 1, no or yes, or FALSE or TRUE, but column '{column.name}' has "
            f"{listing(column[bad].unique(), 4)} in {name_rows(column.index[bad])}."
        )
    return flags


def yes_no_labels(column: pd.Series) -> tuple[str, ...]:
    """The user's words for 0 and 1, or nothing where the column is numeric."""
    if column.dtype.kind in "iuf":
        return ()
    if column.dtype.kind == "b":
        return ("False", "True")
    words = {YES_NO.get(str(v).strip().lower()): str(v) for v in sorted(column.unique(), key=str)}
    return (words.get(0.0, "no"), words.get(1.0, "yes"))


def natural_key(value: object) -> list[Label]:
    """A sort key that puts 'Week 2' before 'Week 10'."""
    parts = re.split(r"(\d+)", str(value))
    return [[int(part) if i % 2 else part.casefold() for i, part in enumerate(parts)], str(value)]


def sorted_levels(column: pd.Series) -> list[Label]:
    """The distinct values, in the order that a factor gives them."""
    values = column.dropna().drop_duplicates()
    if values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
        # Empty rows make whole numbers floats, and the names of levels must not change.
        values = values.astype(np.int64)
    return sorted(values, key=natural_key) if is_text(column) else values.sort_values().tolist()


def blank_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with empty text as a missing value, as it is in a file."""
    blanks = {
        name: frame[name].astype(str).str.strip() == "" for name in frame if is_text(frame[name])
    }
    return frame.assign(
        **{str(n): frame[n].mask(blank) for n, blank in blanks.items() if blank.any()}
    )
