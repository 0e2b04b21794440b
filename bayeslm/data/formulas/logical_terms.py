"""True-or-false terms, which R takes for factors.

One column of 0 and 1 is the same thing, wherever the model also has the term without it: in
``x + p:x``, say. Otherwise R gives each level a column, so that ``p:x`` alone is two slopes.
"""

from dataclasses import replace

import pandas as pd

from bayeslm.data.formulas.expressions import FACTORS, Expression, plain_name
from bayeslm.data.formulas.logic import as_factor_code
from bayeslm.data.formulas.terms import Terms


def _is_logical(expression: Expression, frame: pd.DataFrame) -> bool:
    if expression.is_condition:
        return True
    name = expression.columns[0]
    is_the_column = not expression.code or (
        expression.calls == ("I",) and expression.argument.strip("`") == name
    )
    return is_the_column and frame[name].dtype.kind == "b"


def _is_factor(expression: Expression, frame: pd.DataFrame) -> bool:
    is_text_column = not expression.code and frame[expression.columns[0]].dtype.kind == "O"
    return is_text_column or expression.function in FACTORS or _is_logical(expression, frame)


def with_logical_factors(terms: Terms, frame: pd.DataFrame) -> Terms:
    """The terms, with a factor for each true-or-false expression that needs both its levels."""
    logical = {
        source for source, expression in terms.factors.items() if _is_logical(expression, frame)
    }
    if terms.edition < 3 or not logical:
        return terms

    # Each term as the set of its expressions. The intercept is the empty set.
    in_order = [
        frozenset(factor.expr for factor in term.factors if factor.expr in terms.factors)
        for term in terms.terms
    ]
    in_model = set(in_order)
    needs_both_levels = set()
    for term in in_order:
        needs_both_levels |= {
            source for source in term & logical if term - {source} not in in_model
        }
        if len(term) == 1 and _is_factor(terms.factors[min(term)], frame):
            in_model.add(frozenset())  # The levels of the first factor add up to an intercept.

    factors = dict(terms.factors)
    for source in needs_both_levels:
        code = factors[source].code or plain_name(source)
        factors[source] = factors[source]._replace(
            code=as_factor_code(code), is_two_level_factor=True
        )
    return replace(terms, factors=factors)
