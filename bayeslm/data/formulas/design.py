"""Terms and a frame to a design matrix, again for new data, and which columns are identified."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bayeslm.aliases import ColumnsByName, Label, Options
from bayeslm.arrays import Floats
from bayeslm.data.columns import (
    YES_NO,
    as_numbers,
    as_yes_no,
    is_text,
    refuse_near_duplicate_levels,
    refuse_number_like_factor,
    sorted_levels,
)
from bayeslm.data.formulas.expressions import (
    FACTORS,
    NUMPY_FUNCTIONS,
    STATEFUL,
    Expression,
    plain_name,
)
from bayeslm.data.formulas.logic import FUNCTIONS
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.limits import LIMITS, check_limit

_CONTEXT: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
    "factor": TRANSFORMS["C"],  # type: ignore[dict-item]
    "offset": lambda values: values,
    **FUNCTIONS,
}
_BLOCK_ROWS = 200_000


def _in_own_words(text: str, terms: Terms) -> str:
    """With the user's terms in place of the code that was evaluated for them."""
    sources = {code: source for source, code in terms.codes.items() if code != source}
    pattern = "|".join(map(re.escape, sources))
    return re.sub(pattern, lambda match: sources[match[0]], text) if sources else text


def _materialise(
    source: SimpleFormula | ModelSpec, frame: pd.DataFrame, terms: Terms
) -> ModelMatrix:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return source.get_model_matrix(
                frame.reset_index(drop=True), context=_CONTEXT, output="numpy", na_action="ignore"
            )
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError, KeyError) as error:
            if isinstance(error.__cause__, MemoryError):
                raise error.__cause__ from None
            reason = _in_own_words(str(error), terms)
            raise InputError(f"The formula '{terms.text}' cannot be evaluated: {reason}") from None


def _level_count(expression: Expression, frame: pd.DataFrame, computed: set[str]) -> int | None:
    """None if it is not a factor."""
    column = frame[expression.columns[0]]
    bare = not expression.calls or expression.argument.strip("`") == column.name
    if expression.function in FACTORS and not bare:
        inner = parse_terms(f"0 + I({expression.argument})", "formula")
        inner = inner if expression.code else inner.as_written(())
        formula = SimpleFormula(inner.evaluated(inner.terms))
        column = pd.Series(np.asarray(_materialise(formula, _typed(frame, inner, {}), inner))[:, 0])
    elif expression.function not in FACTORS and (
        expression.calls or column.dtype.kind != "O" or column.name in computed
    ):
        return None
    count = column.nunique()
    what = f"'{expression.argument or column.name}', used as a factor,"
    check_limit("factor levels", count, what, "Is it an id, or a number?")
    return count


def _width(terms: Terms, levels: dict[str, int | None]) -> int:
    """The number of columns. A term spans its factors' lower interactions, and none comes twice."""
    spanned = {}
    for term in terms.terms:
        used = [factor.expr for factor in term.factors if factor.expr in levels]
        numeric = [source for source in used if levels[source] is None]
        contrasts = {source: n - 1 for source in used if (n := levels[source] or 0) > 1}
        size = math.prod(terms.factors[source].basis_size for source in numeric)
        if (whole := size * math.prod(n + 1 for n in contrasts.values())) > LIMITS["parameters"]:
            return whole
        for count in range(len(contrasts) + 1):
            for some in combinations(contrasts, count):
                spanned[frozenset((*numeric, *some))] = size * math.prod(
                    map(contrasts.__getitem__, some)
                )
    return sum(spanned.values())


def _for_arithmetic(column: pd.Series, terms: Terms) -> Floats:
    """A text file has TRUE and FALSE, or yes and no, as words."""
    needed_as_words = any(
        factor.columns.count(column.name) > factor.arithmetic.count(column.name)
        for source, factor in terms.factors.items()
        if source != column.name
    )
    if (
        column.dtype.kind == "O"
        and not needed_as_words
        and all(
            str(value).strip().lower() in YES_NO and str(value).strip().isalpha()
            for value in column.dropna().unique()
        )
    ):
        return as_yes_no(column, "A column in arithmetic")
    return as_numbers(column)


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
                _for_arithmetic(frame[name], terms)
            elif source == name and is_text(frame[name]):
                refuse_number_like_factor(frame[name])
                refuse_near_duplicate_levels(frame[name])
    computed = {name for factor in terms.factors.values() for name in factor.arithmetic}
    width = _width(terms, {s: _level_count(f, frame, computed) for s, f in terms.factors.items()})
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
        formula = SimpleFormula(terms.evaluated([*terms.terms, *terms.offsets]))
        calls = {call for factor in terms.factors.values() for call in factor.calls}
        # Formulaic copies its input twice over, so large frames go through it a block at a time,
        # unless a transform has to see every row.
        size = len(frame) if calls & {*STATEFUL, *FACTORS} else _BLOCK_ROWS
        typed = _typed(frame, terms, levels)
        state: Options = {}
        for source in (source for source in terms.lenders if source in terms.factors):
            alone = ModelSpec([Term([Factor(source, eval_method="python")])], transform_state=state)
            state = _materialise(alone, typed, terms).model_spec.transform_state
        formula = ModelSpec(formula, transform_state=state)
        first = _materialise(formula, typed.iloc[:size], terms)
        encoder, matrix = cls(terms, levels, first.model_spec), first
        if len(frame) > size:
            matrix = np.empty((len(frame), first.shape[1]))
            for start in range(0, len(frame), size):
                block = typed.iloc[start : start + size]
                matrix[start : start + size] = _materialise(first.model_spec, block, terms)
        return encoder, *encoder._split(matrix, frame.index)

    def apply(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design matrix and offset of other rows, coded as the first were."""
        for code, (_, state) in self.model_spec.encoder_state.items():
            source = _in_own_words(code, self.terms)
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
        return self._split(_materialise(self.model_spec, typed, self.terms), frame.index)

    def _columns_of(self, terms: Sequence[Term]) -> list[int]:
        indices, wanted = self.model_spec.term_indices, self.terms.evaluated(terms)
        return [i for term in indices if term in wanted for i in indices[term]]

    @cached_property
    def names(self) -> list[str]:
        names = self.model_spec.column_names
        return [_in_own_words(names[i], self.terms) for i in self._columns_of(self.terms.terms)]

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
                name = _in_own_words(name, self.terms)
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
            columns[name] = _for_arithmetic(column, terms)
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


class Moments(NamedTuple):
    centre: Floats
    scale: Floats
    identified: list[int]


def column_moments(matrix: Floats, weights: Floats, intercept: bool, order: list[int]) -> Moments:
    """Each column's mean and sd, and those in ``order`` that the earlier ones do not determine.

    Without an intercept to absorb it, no mean is taken out.
    """
    shares = weights / weights.sum()
    centre = shares @ matrix if intercept else np.zeros(matrix.shape[1])
    gram = np.zeros((len(centre), len(centre)))
    for start in range(0, len(matrix), _BLOCK_ROWS):
        block = matrix[start : start + _BLOCK_ROWS] - centre
        gram += block.T @ (block * shares[start : start + _BLOCK_ROWS, None])
    variance = gram.diagonal().copy()
    constant = np.ptp(matrix, axis=0) <= 1e-13 * np.abs(centre)
    identified = []
    for column in order:
        if (intercept and constant[column]) or gram[column, column] <= 1e-11 * variance[column]:
            continue
        identified.append(column)
        gram -= np.outer(gram[column], gram[column] / gram[column, column])
    return Moments(centre, np.sqrt(variance), sorted(identified))
