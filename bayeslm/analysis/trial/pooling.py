"""Rubin's rules."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayeslm.errors import InputError, check_level


def pool(
    estimates: ArrayLike, standard_errors: ArrayLike, *, df: float = np.inf, level: float = 0.95
) -> pd.DataFrame:
    """Combine an analysis over imputations.

    ``estimates`` and ``standard_errors`` have a row for each imputation and a column for each quantity.
    ``df`` is the degrees of freedom with complete data, for Barnard and Rubin's correction.
    """
    check_level(level)
    table, errors = pd.DataFrame(estimates), pd.DataFrame(standard_errors).to_numpy(float)
    m = len(table)
    if m < 2 or errors.shape != table.shape:
        raise InputError(
            "Pooling needs at least two imputations, and a standard error for every estimate."
        )
    draws = table.to_numpy(float)
    estimate, between = draws.mean(axis=0), (1 + 1 / m) * draws.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    with np.errstate(all="ignore"):
        share = between / total
        observed = (df + 1) / (df + 3) * df * (1 - share) if np.isfinite(df) else np.inf
        freedom = 1 / (share**2 / (m - 1) + 1 / observed)
        se = np.sqrt(total)
        reach = special.stdtrit(freedom, (1 + level) / 2) * se
        p = 2 * special.stdtr(freedom, -np.abs(estimate) / se)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame(
        columns | {"p": p, "df": freedom, "missing_share": share}, index=table.columns
    )
