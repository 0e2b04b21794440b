"""A trial by arm and occasion: who left, and the means that were seen and fitted."""

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.population import Population
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.data.names import side_by_side
from bayeslm.forecast.forecast import Forecast
from bayeslm.results.base import Result
from bayeslm.type_names.arrays import Array


def _by_arm(estimand: Estimand, **columns: Array) -> pd.DataFrame:
    panel, arms = estimand.structure.panel, estimand.arms
    index = pd.MultiIndex.from_product([arms.levels, panel.occasions])
    keys = {
        str(arms.name): index.get_level_values(0),
        panel.occasion_name: index.get_level_values(1),
    }
    return pd.DataFrame(
        side_by_side(keys, {name: np.ravel(part) for name, part in columns.items()})
    )


def dropout_by_arm(estimand: Estimand) -> pd.DataFrame:
    panel, members = estimand.structure.panel, estimand.arms.indicators.T.astype(np.int64)
    seen, after = (
        ~np.isnan(estimand.observed),
        np.arange(len(panel.occasions)) >= panel.lengths[:, None],
    )
    left, sizes = (
        members @ (after & (panel.timeline.dropped_out & ~panel.timeline.ended)[:, None]),
        members.sum(axis=1, keepdims=True),
    )
    counts = {"seen": members @ seen, "skipped": members @ (~seen & ~after), "dropped_out": left}
    if (censored := members @ (after & ~panel.timeline.dropped_out[:, None])).any():
        counts["censored"] = censored
    if panel.timeline.has_terminal:
        counts["terminal"] = members @ (after & panel.timeline.ended[:, None])
    return _by_arm(estimand, subjects=sizes + 0 * left, **counts, share_dropped_out=left / sizes)


def means_by_arm(estimand: Estimand, fit: Result) -> pd.DataFrame:
    """Of those who were seen; with the rest at their expectations; and of the model alone."""
    population = Population(fit, estimand.arms.name, estimand.outcome)
    grid = Forecast.of(fit.structure)
    seen = ~np.isnan(estimand.observed)
    members = estimand.arms.indicators.T.astype(float)
    mixture = grid.mixture(fit.values, estimand.outcome.index)
    totals = grid.table(mixture.mean(estimand.outcome) * mixture.survival)
    living = grid.table(mixture.survival)
    with np.errstate(invalid="ignore"):
        return _by_arm(
            estimand,
            observed=members @ np.nan_to_num(estimand.observed) / (members @ seen),
            completed=members @ np.where(seen, estimand.observed, totals) / (members @ living),
            fitted=population.means(population.by_subject(fit.values), grid.panel.weights),
        )
