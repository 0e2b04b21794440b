"""Rubin's rules."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayeslm.errors import InputError, check_level, counted, listing, warn_all
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats


def t_inference(estimate: Floats, se: Floats, df: Floats | float, level: float) -> ColumnsByName:
    with np.errstate(all="ignore"):
        reach = special.stdtrit(df, (1 + level) / 2) * se
        p = 2 * special.stdtr(df, -np.abs(estimate) / se)
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return {"estimate": estimate, "se": se, **ends, "p": p, "df": df}


def _rubin(
    mean: Floats, within: Floats, between: Floats, m: int, df: float, level: float
) -> ColumnsByName:
    total = within + (1 + 1 / m) * between
    with np.errstate(all="ignore"):
        share = 1 - within / total
        observed = (df + 1) / (df + 3) * df * (1 - share) if np.isfinite(df) else np.inf
        freedom = 1 / (share**2 / (m - 1) + 1 / observed)
    return t_inference(mean, np.sqrt(total), freedom, level) | {"missing_share": share}


def _monte_carlo_errors(draws: Floats, variances: Floats, df: float, level: float) -> ColumnsByName:
    """By leaving out one imputation at a time."""
    m, deviations = len(draws), draws - draws.mean(axis=0)
    errors = {"mc_error": draws.std(axis=0, ddof=1) / np.sqrt(m)}
    if m < 3:
        return errors | {"se_mc_error": np.nan, "p_mc_error": np.nan}
    between = ((deviations**2).sum(axis=0) - m / (m - 1) * deviations**2) / (m - 2)
    mean, within = ((part.sum(axis=0) - part) / (m - 1) for part in (draws, variances))
    left = _rubin(mean, within, np.maximum(between, 0), m - 1, df, level)
    return errors | {
        f"{name}_mc_error": left[name].std(axis=0) * np.sqrt(m - 1) for name in ("se", "p")
    }


def _matched(table: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    """The errors in the order of the estimates, by name along any axis where both have names."""
    for axis, (ours, theirs) in enumerate(zip(table.axes, errors.axes, strict=True)):
        if ours.equals(theirs) or any(isinstance(names, pd.RangeIndex) for names in (ours, theirs)):
            continue
        if ours.is_unique and theirs.is_unique and set(ours) == set(theirs):
            errors = errors.reindex(ours, axis=axis)
        elif axis == 1:
            raise InputError(
                f"The estimates are of {listing(ours)}, but the standard errors of {listing(theirs)}. "
                "Give them the same names."
            )
    return errors


def pool(
    estimates: ArrayLike, standard_errors: ArrayLike, *, df: float = np.inf, level: float = 0.95
) -> pd.DataFrame:
    """Combine an analysis over imputations.

    ``estimates`` and ``standard_errors`` have a row for each imputation and a column for each
    quantity, and are matched by name if both have names. ``df`` is the degrees of freedom with
    complete data, for Barnard and Rubin's correction.
    """
    check_level(level)
    table, errors = pd.DataFrame(estimates), pd.DataFrame(standard_errors)
    if len(table) < 2 or errors.shape != table.shape:
        raise InputError(
            "Pooling needs at least two imputations, and a standard error for every estimate."
        )
    draws, variances = table.to_numpy(float), _matched(table, errors).to_numpy(float) ** 2
    if (lost := ~np.isfinite(draws + variances)).any():
        warn_all(
            [
                f"{listing(table.columns[lost.any(axis=0)])} has no estimate or no standard error "
                f"in {counted(int(lost.any(axis=1).sum()), 'imputation')}, so it cannot be pooled."
            ]
        )
    between = draws.var(axis=0, ddof=1)
    columns = _rubin(draws.mean(axis=0), variances.mean(axis=0), between, len(draws), df, level)
    return pd.DataFrame(
        columns | _monte_carlo_errors(draws, variances, df, level), index=table.columns
    )
