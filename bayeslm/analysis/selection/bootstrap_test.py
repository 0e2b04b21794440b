"""The bootstrap likelihood-ratio test of one number of states against a smaller one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayeslm.analysis.dropout_models import variant
from bayeslm.analysis.selection.nested_starts import nested_starts
from bayeslm.errors import InputError, warnings_held
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.running.parallel import Workers, run_all
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import Options

# Besag and Clifford's rule: once this many replicates reach the observed ratio, the p-value is
# plainly not small, and more would only cost time.
_ENOUGH_EXCEEDANCES = 10
_BATCH = 20
_TIE = 1e-6


class RatioTest(NamedTuple):
    """The test's columns. ``p_lower`` and ``p_upper`` bound the Monte Carlo error, at 95%."""

    lr: float
    p_value: float
    p_lower: float
    p_upper: float
    replicates: int  # that were fitted
    failed: int


def check_testable(model: LatentMarkov, method: str) -> None:
    """Refuse the test before any model is fitted."""
    if method not in ("ml", "em"):
        raise InputError(f"test='bootstrap' is not supported with method '{method}'. Use 'ml'.")
    if model.structure.spec.sampling_weights or (model.structure.weights % 1 != 0).any():
        raise InputError(
            "test='bootstrap' is not supported with sampling_weights, or with weights that are not "
            "whole numbers. Choose by BIC."
        )


def _with_copies(model: LatentMarkov) -> LatentMarkov:
    """The model with a subject of weight w as w subjects, who then get responses of their own."""
    structure = model.structure
    spec = structure.spec
    if spec.weights is None:
        return model
    data = structure.data.reset_index(drop=True)
    subject = structure.panel.subjects.get_indexer(pd.Index(data[spec.subject]))
    weights = structure.weights.astype(np.int64)
    n_copies = np.where(subject >= 0, weights[subject], 0)
    copies = data.loc[data.index.repeat(n_copies)]
    first_id = (np.cumsum(weights) - weights)[subject.repeat(n_copies)]
    copies[spec.subject] = first_id + copies.groupby(level=0).cumcount().to_numpy()
    return variant(model, {"data": copies.reset_index(drop=True), "weights": None})


@dataclass(frozen=True, eq=False)
class _Replicate:
    """Called with a number: twice the log-likelihood ratio on data drawn from the smaller model.

    Both models are searched as they were on the real data. A lesser search would find smaller
    ratios, and so too small a p-value.
    """

    smaller: LatentMarkov
    larger: LatentMarkov
    null: pd.Series
    seed: int
    options: Options

    def __call__(self, number: int) -> float:
        n_states = self.larger.structure.spec.states
        rng = stream(self.seed, Stream.RATIO_TEST, n_states, number)
        options: Options = {"seed": int(rng.integers(2**31)), "workers": 1, "progress": False}
        options |= self.options
        try:
            with warnings_held():
                data = self.smaller.simulate(self.null, seed=rng)
                smaller = self.smaller.replace(data=data).fit(**options)
                model = self.larger.replace(data=data)
                larger = model.fit(start=nested_starts(smaller, model.structure) or None, **options)
        except InputError:
            return math.nan
        if larger.optima["note"].iloc[0] == "collapsed":
            return math.nan
        return 2 * (larger.loglik - smaller.loglik)


def sequential_test(observed: float, ratios: list[float]) -> RatioTest:
    """The test from replicates in their order. Any after the stopping point play no part."""
    n_fitted = 0
    n_failed = 0
    exceedances = 0
    for ratio in ratios:
        if math.isnan(ratio):
            n_failed += 1
            continue
        n_fitted += 1
        if ratio >= observed - _TIE:
            exceedances += 1
        if exceedances == _ENOUGH_EXCEEDANCES:
            break
    if not n_fitted:
        return RatioTest(observed, math.nan, math.nan, math.nan, replicates=0, failed=n_failed)
    if exceedances == _ENOUGH_EXCEEDANCES:
        p_value = exceedances / n_fitted
    else:
        p_value = (exceedances + 1) / (n_fitted + 1)
    bounds = stats.binomtest(exceedances, n_fitted).proportion_ci()
    return RatioTest(
        lr=observed,
        p_value=p_value,
        p_lower=bounds.low,
        p_upper=bounds.high,
        replicates=n_fitted,
        failed=n_failed,
    )


def bootstrap_test(
    models: tuple[LatentMarkov, LatentMarkov],
    fits: tuple[Result, Result],
    replicates: int,
    options: Options,
    seed: int,
    workers: Workers,
    progress: bool,
) -> RatioTest:
    """Test the larger of two models against the smaller, which comes first. ``options`` go to ``fit``."""
    smaller, larger = map(_with_copies, models)
    observed = max(2 * (fits[1].loglik - fits[0].loglik), 0.0)
    replicate = _Replicate(smaller, larger, fits[0].reported, seed, options)
    ratios: list[float] = []
    while len(ratios) < replicates:
        numbers = range(len(ratios), min(len(ratios) + _BATCH, replicates))
        label = f"Testing {larger.structure.spec.states} states, to replicate {numbers.stop}"
        ratios += run_all(replicate, numbers, workers, label if progress else None)
        if sum(ratio >= observed - _TIE for ratio in ratios) >= _ENOUGH_EXCEEDANCES:
            break
    return sequential_test(observed, ratios)
