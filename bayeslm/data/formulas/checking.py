"""Whether a formula suits its columns and the limits, before its matrix is allocated."""

import math
from itertools import combinations

import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula

from bayeslm.data.columns import (
    is_text,
    refuse_near_duplicate_levels,
    refuse_number_like_factor,
)
from bayeslm.data.formulas.evaluation import (
    for_arithmetic,
    materialise,
    typed_columns,
)
from bayeslm.data.formulas.expressions import (
    FACTORS,
    Expression,
)
from bayeslm.data.formulas.terms import Terms, parse_terms
from bayeslm.errors import InputError
from bayeslm.limits import LIMITS, check_limit


def _level_count(expression: Expression, frame: pd.DataFrame, computed: set[str]) -> int | None:
    """None if it is not a factor."""
    column = frame[expression.columns[0]]
    bare = not expression.calls or expression.argument.strip("`") == column.name
    if expression.function in FACTORS and not bare:
        inner = parse_terms(f"0 + I({expression.argument})", "formula")
        inner = inner if expression.code else inner.as_written(())
        formula = SimpleFormula(inner.evaluated(inner.terms))
        column = pd.Series(
            np.asarray(materialise(formula, typed_columns(frame, inner, {}), inner))[:, 0]
        )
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


def check_columns(terms: Terms, frame: pd.DataFrame) -> None:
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
                for_arithmetic(frame[name], terms)
            elif source == name and is_text(frame[name]):
                refuse_number_like_factor(frame[name])
                refuse_near_duplicate_levels(frame[name])
    computed = {name for factor in terms.factors.values() for name in factor.arithmetic}
    width = _width(terms, {s: _level_count(f, frame, computed) for s, f in terms.factors.items()})
    check_limit("parameters", width, f"The formula '{terms.text}'")
    check_limit("array cells", width * len(frame), f"The design matrix of '{terms.text}'")
