"""Terms and a frame to a design matrix, again for new data, and which columns are identified."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from bayeslm.aliases import ColumnsByName, Label
from bayeslm.arrays import Floats
from bayeslm.data.columns import (
    as_numbers,
    is_text,
    refuse_near_duplicate_levels,
    refuse_number_like_factor,
    sorted_levels,
)
from bayeslm.data.formulas.expressions import FACTORS, NUMPY_FUNCTIONS, STATEFUL, Expression
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.limits import check_limit

_CONTEXT: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    "factor": TRANSFORMS["C"],  # type: ignore[dict-item]
    "offset": lambda values: values,
}
_BLOCK_ROWS = 200_000


def _materialise(source: SimpleFormula | ModelSpec, frame: pd.DataFrame, text: str) -> ModelMatrix:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return source.get_model_matrix(
                frame.reset_index(drop=True), context=_CONTEXT, output="numpy", na_action="ignore"
            )
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError, KeyError) as error:
            raise InputError(f"The formula '{text}' cannot be evaluated: {error}") from None


def _level_count(expression: Expression, frame: pd.DataFrame) -> int:
    column = frame[expression.columns[0]]
    bare = not expression.calls or expression.argument.strip("`") == column.name
    if expression.function in FACTORS and not bare:
        inner = SimpleFormula(parse_terms(f"0 + I({expression.argument})", "formula").terms)
        column = pd.Series(np.asarray(_materialise(inner, frame, expression.argument))[:, 0])
    elif expression.function not in FACTORS and (expression.calls or column.dtype.kind != "O"):
        return expression.basis_size
    count = column.nunique()
    what = f"'{expression.argument or column.name}', used as a factor,"
    check_limit("factor levels", count, what, "Is it an id, or a number?")
    return count


def _check_columns(terms: Terms, frame: pd.DataFrame) -> None:
    for source, expression in terms.factors.items():
        for name in expression.columns:
            if any(name == call for other in terms.factors.values() for call in other.calls):
                raise InputError(
                    f"'{name}' is both a column and a function in '{terms.text}'. Rename the "
                    "column."
                )
            if frame[name].dtype.kind in "Mm" and expression.function not in FACTORS:
                raise InputError(
                    f"Column '{name}' holds dates, which '{source}' cannot use. Make a column of "
                    f"numbers, such as days since entry, or write C({name})."
                )
            if name in expression.arithmetic:
                as_numbers(frame[name])
            elif source == name and is_text(frame[name]):
                refuse_number_like_factor(frame[name])
                refuse_near_duplicate_levels(frame[name])
    counts = {source: _level_count(factor, frame) for source, factor in terms.factors.items()}
    width = sum(math.prod(counts.get(f.expr, 1) for f in term.factors) for term in terms.terms)
    check_limit("parameters", width, f"The formula '{terms.text}'")
    check_limit("array cells", width * len(frame), f"The design matrix of '{terms.text}'")


@dataclass(frozen=True)
class Encoder:
    """What a formula learnt from its data: levels, centres, knots."""

    terms: Terms
    levels: dict[str, list[Label]]
    model_spec: ModelSpec

    @classmethod
    def learn(cls, terms: Terms, frame: pd.DataFrame) -> tuple["Encoder", Floats, Floats]:
        """The encoder, and this frame's design matrix and offset."""
        _check_columns(terms, frame)
        levels = {n: sorted_levels(frame[n]) for n in terms.columns if frame[n].dtype.kind == "O"}
        formula = SimpleFormula([*terms.terms, *terms.offsets])
        calls = {call for factor in terms.factors.values() for call in factor.calls}
        # Formulaic copies its input twice over, so large frames go through it a block at a time,
        # unless a transform has to see every row.
        size = len(frame) if calls & {*STATEFUL, *FACTORS} else _BLOCK_ROWS
        typed = _typed(frame, terms, levels)
        first = _materialise(formula, typed.iloc[:size], terms.text)
        encoder, matrix = cls(terms, levels, first.model_spec), first
        if len(frame) > size:
            matrix = np.empty((len(frame), first.shape[1]))
            for start in range(0, len(frame), size):
                block = typed.iloc[start : start + size]
                matrix[start : start + size] = _materialise(first.model_spec, block, terms.text)
        return encoder, *encoder._split(matrix, frame.index)

    def apply(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design matrix and offset of other rows, coded as the first were."""
        for source, (_, state) in self.model_spec.encoder_state.items():
            expression = self.terms.factors.get(source)
            if expression and "categories" in state and len(expression.calls) <= 1:
                name = expression.columns[0]
                if name in (source, expression.argument.strip("`")):
                    _refuse_unseen(frame[name], state["categories"])
        for name in self.terms.columns:
            if name in self.levels:
                _refuse_unseen(frame[name], self.levels[name])
            elif frame[name].dtype.kind == "O":
                as_numbers(frame[name])
        typed = _typed(frame, self.terms, self.levels)
        return self._split(_materialise(self.model_spec, typed, self.terms.text), frame.index)

    def _columns_of(self, terms: Sequence[Term]) -> list[int]:
        indices = self.model_spec.term_indices
        return [i for term in indices if term in terms for i in indices[term]]

    @property
    def names(self) -> list[str]:
        return [self.model_spec.column_names[i] for i in self._columns_of(self.terms.terms)]

    @property
    def variables(self) -> list[frozenset[str]]:
        """For each column, the columns of the data that it is made from."""
        factors, indices = self.terms.factors, self.model_spec.term_indices
        return [
            frozenset(
                name for f in term.factors if f.expr in factors for name in factors[f.expr].columns
            )
            for term in indices
            if term in self.terms.terms
            for _ in indices[term]
        ]

    def belongs_to(self, terms: Terms) -> list[bool]:
        """For each column, whether it comes from one of these terms."""
        theirs = set(self._columns_of(terms.terms))
        return [i in theirs for i in self._columns_of(self.terms.terms)]

    def _split(self, materialised: ModelMatrix, index: pd.Index) -> tuple[Floats, Floats]:
        width = len(self.model_spec.column_names)
        matrix = np.asarray(materialised, dtype=float) if width else np.empty((len(index), 0))
        for name, column in zip(self.model_spec.column_names, matrix.T, strict=True):
            if not np.isfinite(column).all():
                rows = name_rows(index[~np.isfinite(column)].unique())
                raise InputError(f"The term '{name}' is infinite or undefined in {rows}.")
        if not self.terms.offsets:
            return matrix, np.broadcast_to(0.0, len(matrix))
        offset = matrix[:, self._columns_of(self.terms.offsets)].sum(axis=1)
        return matrix[:, self._columns_of(self.terms.terms)], offset


def _refuse_unseen(column: pd.Series, levels: list[Label]) -> None:
    unseen = ~column.isin(levels)
    if unseen.any():
        raise InputError(
            f"'{column.name}' is {listing(column[unseen].unique(), 4)} in "
            f"{name_rows(column.index[unseen].unique())}, but the model was fitted to the levels "
            f"{listing(levels)} only."
        )


def _typed(frame: pd.DataFrame, terms: Terms, levels: dict[str, list[Label]]) -> pd.DataFrame:
    """Factors with just the learnt levels, and numbers as types that cannot overflow or be NA."""
    arithmetic = {name for factor in terms.factors.values() for name in factor.arithmetic}
    columns: ColumnsByName = {}
    for name in terms.columns:
        column = frame[name]
        if name in arithmetic and column.dtype.kind != "b":
            columns[name] = as_numbers(column)
        elif name in levels:
            columns[name] = pd.Categorical(column, categories=levels[name])
        elif column.dtype.kind == "f" and name not in terms.factors and (column % 1 == 0).all():
            # Empty rows turn whole numbers into floats; the names of levels must not change.
            columns[name] = column.to_numpy(np.int64)
        else:
            columns[name] = column.to_numpy()
    return pd.DataFrame(columns, index=frame.index, copy=False)
