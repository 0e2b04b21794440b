"""Rubin's rules, and the interval and test that follow from an estimate and its error."""

from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayeslm.errors import Caution, InputError, check_level, counted, listing, warn_all
from bayeslm.help_text import documented
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats


class Side(Enum):
    """Where the estimate must lie from the null to count against it."""

    EITHER = "either"
    BELOW = "below"
    ABOVE = "above"


class Inference(NamedTuple):
    """The level of an interval, and the hypothesis that p tests."""

    level: float
    null: float = 0.0
    side: Side = Side.EITHER

    def of(self, estimate: Floats, se: Floats, df: Floats | float) -> ColumnsByName:
        """The columns estimate, se, lower, upper, p and df, by the t distribution."""
        with np.errstate(all="ignore"):
            reach = special.stdtrit(df, (1 + self.level) / 2) * se
            t = (estimate - self.null) / se
        if self.side == Side.EITHER:
            p = 2 * special.stdtr(df, -np.abs(t))
        elif self.side == Side.BELOW:
            p = special.stdtr(df, t)
        else:
            p = special.stdtr(df, -t)
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
            "p": p,
            "df": df + np.zeros_like(estimate),
        }


def _from_variances(
    mean: Floats, within: Floats, between: Floats, m: int, df: float, inference: Inference
) -> ColumnsByName:
    """Rubin's total variance, with Barnard and Rubin's degrees of freedom."""
    total = within + (1 + 1 / m) * between
    with np.errstate(all="ignore"):
        missing_share = 1 - within / total
        observed_df: Floats | float = np.inf
        if np.isfinite(df):
            observed_df = (df + 1) / (df + 3) * df * (1 - missing_share)
        freedom = 1 / (missing_share**2 / (m - 1) + 1 / observed_df)
    return inference.of(mean, np.sqrt(total), freedom) | {"missing_share": missing_share}


def _monte_carlo_errors(
    estimates: Floats, variances: Floats, df: float, inference: Inference
) -> ColumnsByName:
    """Those of the estimate, its se and p, by leaving out one imputation at a time."""
    m = len(estimates)
    mc_error = estimates.std(axis=0, ddof=1) / np.sqrt(m)
    if m < 3:
        unknown = np.full_like(mc_error, np.nan)
        return {"mc_error": mc_error, "se_mc_error": unknown, "p_mc_error": unknown}
    squares = (estimates - estimates.mean(axis=0)) ** 2
    between = (squares.sum(axis=0) - m / (m - 1) * squares) / (m - 2)
    mean = (estimates.sum(axis=0) - estimates) / (m - 1)
    within = (variances.sum(axis=0) - variances) / (m - 1)
    without_each = _from_variances(mean, within, np.maximum(between, 0), m - 1, df, inference)
    return {
        "mc_error": mc_error,
        "se_mc_error": without_each["se"].std(axis=0) * np.sqrt(m - 1),
        "p_mc_error": without_each["p"].std(axis=0) * np.sqrt(m - 1),
    }


def by_rubins_rules(
    estimates: Floats, errors: Floats, df: float, inference: Inference
) -> ColumnsByName:
    """The columns of ``pool``, from (imputations, quantities) arrays."""
    variances = errors**2
    pooled = _from_variances(
        mean=estimates.mean(axis=0),
        within=variances.mean(axis=0),
        between=estimates.var(axis=0, ddof=1),
        m=len(estimates),
        df=df,
        inference=inference,
    )
    return pooled | _monte_carlo_errors(estimates, variances, df, inference)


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


@documented()
def pool(
    estimates: ArrayLike, standard_errors: ArrayLike, *, df: float = np.inf, level: float = 0.95
) -> pd.DataFrame:
    """Combine an analysis over imputations, by Rubin's rules.

    Parameters
    ----------
    estimates : array or DataFrame
        A row for each imputation, and a column for each quantity.
    standard_errors : array or DataFrame
        The same for their standard errors. The two are matched by name if both have names.
    df : float, default infinity
        The degrees of freedom with complete data, for Barnard and Rubin's correction.
    {level}

    Returns
    -------
    DataFrame
        A row for each quantity, with ``estimate``, ``se``, ``lower``, ``upper``, ``p`` and ``df``;
        ``missing_share``, the share of the variance that is due to missing data; and ``mc_error``,
        ``se_mc_error`` and ``p_mc_error``, how much other imputations would change the estimate,
        its standard error and p.

    Examples
    --------
    >>> import bayeslm as blm
    >>> pooled = blm.pool([1.9, 2.0, 2.1], [0.5, 0.5, 0.5])
    >>> round(float(pooled.se[0]), 3)
    0.513
    """
    check_level(level)
    table = pd.DataFrame(estimates)
    errors = pd.DataFrame(standard_errors)
    if len(table) < 2 or errors.shape != table.shape:
        raise InputError(
            "Pooling needs at least two imputations, and a standard error for every estimate."
        )
    values = table.to_numpy(float)
    matched = _matched(table, errors).to_numpy(float)
    lost = ~np.isfinite(values + matched)
    if lost.any():
        sentence = (
            f"{listing(table.columns[lost.any(axis=0)])} has no estimate or no standard error "
            f"in {counted(int(lost.any(axis=1).sum()), 'imputation')}, so it cannot be pooled."
        )
        warn_all([Caution("not_pooled", sentence)])
    return pd.DataFrame(by_rubins_rules(values, matched, df, Inference(level)), table.columns)
