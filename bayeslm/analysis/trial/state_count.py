"""How many states impute a trial's responses, and how much the answer depends on that."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayeslm.analysis.trial.assumptions import ImputedRows, tabulate
from bayeslm.errors import InputError
from bayeslm.families.gaussian import LocationScale
from bayeslm.results.base import Result

_FEWEST_TRIED, _MOST_STATES = 4, 6
_BY_STATES = ("ignorable", "M1", "joint")


def _fits_the_rounding(fit: Result) -> bool:
    """Whether states sit on tied values of a continuous response, which a density rewards without end."""
    structure = fit.structure
    family, y = structure.designs[0].family, structure.problem.responses[0].y
    if not isinstance(family, LocationScale):
        return False
    extras = structure.parameters.layout.split(fit.values).responses[0].extra
    rounding_sd = np.diff(np.unique(y)).min() / np.sqrt(12)
    return bool(min(map(family.residual_scale, extras)) < rounding_sd)


def choose_states(
    rows_at: Callable[[int, bool], ImputedRows],
    kinds: Sequence[bool] = (False, True),
    states: int | None = None,
) -> tuple[ImputedRows, list[ImputedRows]]:
    """By the ignorable chain's AIC. BIC prefers fewer states, which leave more of the bias in.

    ``kinds`` are without and with a random intercept. After three states, only the better goes on.
    """
    tried: list[ImputedRows] = []
    for count in range(2, _MOST_STATES + 1) if states is None else [states]:
        try:
            for rows in (rows_at(count, random) for random in kinds):
                if not _fits_the_rounding(rows.fit("ignorable")) or not tried:
                    tried.append(rows)
        except InputError:
            if not tried:
                raise
        if tried[-1].states != count:
            break
        best = min(tried, key=_aic)
        kinds = kinds if count < 3 else [best.random]
        if count >= _FEWEST_TRIED and best.states != count:
            break
    best = min(tried, key=_aic)
    return best, [rows for rows in tried if rows.random == best.random]


def _aic(rows: ImputedRows) -> float:
    return rows.fit("ignorable").criteria["AIC"]


def table_by_states(tried: list[ImputedRows], names: list[str]) -> pd.DataFrame:
    compared, tables = [name for name in _BY_STATES if name in names] or ["ignorable"], []
    for rows in tried:
        table = tabulate(compared, rows, rows.estimator.estimand, needs_one=False)[0]
        kept = table[["model", "arm", "estimate", "se", "lower", "upper", "p"]]
        tables.append(kept.assign(states=rows.states, AIC=_aic(rows)))
    return pd.concat(tables, ignore_index=True)


def state_doubts(by_states: pd.DataFrame) -> dict[str, list[str]]:
    doubts = {}
    for (name, _), rows in by_states.groupby(["model", "arm"], sort=False):
        estimates = rows["estimate"]
        if estimates.max() - estimates.min() > rows["se"].median():
            doubts[name] = [
                f"The estimate runs from {estimates.min():.3g} to {estimates.max():.3g} with the "
                "number of states, which is more than its standard error. Its interval leaves "
                "that out, so report the range."
            ]
    return doubts
