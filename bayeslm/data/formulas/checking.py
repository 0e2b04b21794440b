"""Whether a formula suits its columns and the limits, before its matrix is allocated."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula

from bayeslm.data.columns import is_text, refuse_near_duplicate_levels, refuse_number_like_factor
from bayeslm.data.formulas.evaluation import for_arithmetic, materialise, typed_columns
from bayeslm.data.formulas.expressions import FACTORS, Expression
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.errors import InputError
from bayeslm.limits import LIMITS, check_limit


def _argument_values(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    """The values of what stands inside a call, such as x > 0 in C(x > 0)."""
    inner = parse_terms(f"0 + I({expression.argument})", "formula")
    if not expression.code:
        inner = inner.as_written(())
    formula = SimpleFormula(inner.evaluated(inner.terms))
    matrix = materialise(formula, typed_columns(frame, inner, {}), inner)
    return pd.Series(np.asarray(matrix)[:, 0])


def _level_count(
    expression: Expression, frame: pd.DataFrame, in_arithmetic: set[str]
) -> int | None:
    """The number of levels of an expression, or None if it is not a factor."""
    if expression.is_two_level_factor:
        return 2
    column = frame[expression.columns[0]]
    if expression.function in FACTORS:
        if expression.argument.strip("`") != column.name:
            column = _argument_values(expression, frame)
    elif expression.calls or column.dtype.kind != "O" or column.name in in_arithmetic:
        return None
    count = column.nunique()
    what = f"'{expression.argument or column.name}', used as a factor,"
    check_limit("factor levels", count, what, "Is it an id, or a number?")
    return count


def _column_count(terms: Terms, level_counts: dict[str, int | None]) -> int:
    """The number of columns of the design matrix.

    A term spans the lower interactions of its factors too, and none of those is counted twice.
    """
    widths = {}
    for term in terms.terms:
        numeric = []
        n_contrasts = {}
        for source in (factor.expr for factor in term.factors if factor.expr in level_counts):
            n_levels = level_counts[source]
            if n_levels is None:
                numeric.append(source)
            elif n_levels > 1:
                n_contrasts[source] = n_levels - 1
        basis_size = math.prod(terms.factors[source].basis_size for source in numeric)
        whole_term = basis_size * math.prod(count + 1 for count in n_contrasts.values())
        if whole_term > LIMITS["parameters"]:
            return whole_term  # It has too many subsets to list, and is refused anyway.
        for order in range(len(n_contrasts) + 1):
            for subset in combinations(n_contrasts, order):
                width = basis_size * math.prod(n_contrasts[source] for source in subset)
                widths[frozenset((*numeric, *subset))] = width
    return sum(widths.values())


def _check_column(column: pd.Series, source: str, terms: Terms) -> None:
    """Refuse a column that the expression ``source`` cannot use."""
    name = column.name
    expression = terms.factors[source]
    if name in terms.functions:
        raise InputError(
            f"'{name}' is both a column and a function in '{terms.text}'. Rename the column."
        )
    if column.dtype.kind in "Mm" and expression.function not in FACTORS:
        raise InputError(
            f"Column '{name}' holds dates, which '{source}' cannot use. Make a column of "
            f"numbers, such as days since entry, or write C({name})."
        )
    if name in expression.arithmetic:
        for_arithmetic(column, terms)
    elif source == name and is_text(column):
        refuse_number_like_factor(column)
        refuse_near_duplicate_levels(column)


def check_columns(terms: Terms, frame: pd.DataFrame) -> None:
    """Refuse columns of the wrong type for their terms, and a design matrix that is too large."""
    for source, expression in terms.factors.items():
        for name in expression.columns:
            _check_column(frame[name], source, terms)
    in_arithmetic = terms.in_arithmetic
    level_counts = {
        source: _level_count(expression, frame, in_arithmetic)
        for source, expression in terms.factors.items()
    }
    width = _column_count(terms, level_counts)
    check_limit("parameters", width, f"The formula '{terms.text}'")
    check_limit("array cells", width * len(frame), f"The design matrix of '{terms.text}'")
