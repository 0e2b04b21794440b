"""Warnings about what the codes and levels of a column mean, given the model's use of it."""

import pandas as pd

from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.model_formulas import Formulas
from bayeslm.data.screening.level_spellings import spelling_warnings
from bayeslm.data.screening.value_labels import label_warnings, ordinal_level_warnings


def coding_warnings(
    rows: pd.DataFrame,
    formulas: Formulas,
    time: str,
    labels: dict[str, dict[float, str]],
    stacked: list[str],
) -> list[str]:
    """Warnings of codes that may mean missing, and of levels that may be misspelt.

    ``labels`` has the value labels of those columns that came with any. ``stacked`` names the
    columns that were made from several wide ones.
    """
    bare = set()  # columns that stand as terms, outside any function
    as_levels = set()  # columns that the model is told to take as categories
    in_arithmetic = set()
    for terms in formulas.terms:
        in_arithmetic |= terms.in_arithmetic
        for source, expression in terms.factors.items():
            if expression.columns == (source,):
                bare.add(source)
            if expression.function in FACTORS:
                as_levels.add(expression.columns[0])
    families = {response.name: response.spec.family for response in formulas.responses}
    as_levels |= {name for name, family in families.items() if family in ("categorical", "state")}

    warnings = []
    for name, column in rows.items():
        if name in labels and column.dtype.kind in "iuf":
            is_numeric_response = name in families and name not in as_levels
            warnings += label_warnings(
                column,
                labels[name],
                as_number=name in bare or name in in_arithmetic or is_numeric_response,
                has_slope=name in bare and name != time,
                was_wide=name in stacked,
            )
        elif families.get(name) == "ordinal" and isinstance(column.dtype, pd.CategoricalDtype):
            warnings += ordinal_level_warnings(column)
        elif column.dtype.kind == "O" and name != time and name in bare | as_levels:
            warnings += spelling_warnings(column, is_bare=name in bare)
    return warnings
