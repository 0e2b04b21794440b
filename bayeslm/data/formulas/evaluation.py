"""Handing terms and columns to formulaic."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.transforms import TRANSFORMS

from bayeslm.data.columns import YES_NO, as_numbers, as_yes_no
from bayeslm.data.formulas.expressions import NUMPY_FUNCTIONS, plain_name
from bayeslm.data.formulas.logic import FUNCTIONS
from bayeslm.data.formulas.terms import Terms
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Floats

_CONTEXT: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    "factor": TRANSFORMS["C"],  # type: ignore[dict-item]
    "offset": lambda values: values,
    **FUNCTIONS,
}


def in_own_words(text: str, terms: Terms) -> str:
    """A column's name or a message, with the user's terms in place of the code for them."""
    sources = {code: source for source, code in terms.codes.items() if code != source}
    if not sources:
        return text
    pattern = "|".join(re.escape(code) for code in sources)
    return re.sub(pattern, lambda match: sources[match[0]], text)


def materialise(
    source: SimpleFormula | ModelSpec, frame: pd.DataFrame, terms: Terms
) -> ModelMatrix:
    """Formulaic's design matrix, with its errors as ours."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return source.get_model_matrix(
                frame.reset_index(drop=True), context=_CONTEXT, output="numpy", na_action="ignore"
            )
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError, KeyError) as error:
            if isinstance(error.__cause__, MemoryError):
                raise error.__cause__ from None
            reason = in_own_words(str(error), terms)
            raise InputError(f"The formula '{terms.text}' cannot be evaluated: {reason}") from None


def _is_yes_no_word(value: object) -> bool:
    word = str(value).strip()
    return word.isalpha() and word.lower() in YES_NO


def for_arithmetic(column: pd.Series, terms: Terms) -> Floats:
    """A column as numbers. The words TRUE and FALSE, or yes and no, count as 1 and 0."""
    is_compared_with_text = any(
        factor.columns.count(column.name) > factor.arithmetic.count(column.name)
        for source, factor in terms.factors.items()
        if source != column.name
    )
    could_be_yes_no = column.dtype.kind == "O" and not is_compared_with_text
    if could_be_yes_no and all(_is_yes_no_word(value) for value in column.dropna().unique()):
        return as_yes_no(column, "A column in arithmetic")
    return as_numbers(column)


def typed_columns(
    frame: pd.DataFrame, terms: Terms, levels: dict[str, list[Label]]
) -> pd.DataFrame:
    """The columns that the terms use, as formulaic gets them.

    Factors have just the learnt ``levels``, and numbers have types that cannot overflow or be NA.
    """
    in_arithmetic = terms.in_arithmetic
    columns: ColumnsByName = {}
    for name in terms.columns:
        column = frame[name]
        if name in in_arithmetic and column.dtype.kind != "b":
            columns[name] = for_arithmetic(column, terms)
        elif name in levels and column.dtype == "category":
            columns[name] = column.cat.set_categories(levels[name]).array
        elif name in levels:
            columns[name] = pd.Categorical(column, categories=levels[name])
        elif column.dtype.kind == "f" and name not in terms.factors and (column % 1 == 0).all():
            # Empty rows turn whole numbers into floats; the names of levels must not change.
            columns[name] = column.to_numpy(np.int64)
        else:
            columns[name] = column.to_numpy()
    coded = {name for factor in terms.factors.values() if factor.code for name in factor.columns}
    columns |= {plain_name(name): columns[name] for name in coded}
    return pd.DataFrame(columns, index=frame.index, copy=False)
