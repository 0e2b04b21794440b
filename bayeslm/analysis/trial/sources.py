"""Where imputations come from: an MMRM or some latent Markov models, with their many parameters.

Rows that stand on one source share its fits and its draws, so their differences are not noise.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.from_mmrm import MMRMImputer
from bayeslm.analysis.imputation.from_states import StateImputer
from bayeslm.analysis.imputation.mixed_model import MixedModel
from bayeslm.analysis.mmrm.fitting import ParameterSets
from bayeslm.analysis.mmrm.surface import NoMaximum
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.state_search import Searching, choose_models, only_fits
from bayeslm.analysis.trial.variance import Jackknife, Rubin, Variance
from bayeslm.errors import InputError
from bayeslm.forecast.unseen import Drawn, Expected
from bayeslm.results.base import Result
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Bools, Floats


class MMRMSource:
    """An MMRM, with its posterior draws or its refits to the resamples."""

    def __init__(self, model: MixedModel, estimand: Estimand, variance: Variance) -> None:
        self.model = model
        self._estimand = estimand
        self._variance = variance

    @cached_property
    def _parameters(self) -> list[ParameterSets]:
        """For each block of data sets."""
        variance = self._variance
        if isinstance(variance, Rubin):
            return [self.model.fit.draws(variance.m, stream(variance.seed, Stream.PARAMETER_DRAWS))]
        try:
            return [self.model.fit.refits(weights) for weights in variance.weights()]
        except NoMaximum:
            raise InputError(
                "Too few subjects are seen to resample the MMRM: a refit has no maximum. Use "
                "variance='rubin', a simpler covariance, or fewer terms."
            ) from None

    def _block(self, imputer: MMRMImputer, number: int) -> Drawn | Expected:
        variance = self._variance
        if isinstance(variance, Rubin):
            rng = stream(variance.seed, Stream.MMRM_IMPUTATION, 0)
            return imputer.drawn(self._parameters[0], rng, variance.bounds)
        return imputer.expected(self._parameters[number])

    def imputed(self, assumption: Assumption, wanted: Bools) -> Imputed:
        imputer = MMRMImputer(self.model, assumption, wanted)
        return Imputed(self._estimand, self._variance, wanted, partial(self._block, imputer))


class StateSource:
    """Latent Markov models of one chain, best first. Imputations range over all of them.

    A jackknife or a bootstrap refits only the best.
    """

    def __init__(
        self, fits: Sequence[Result], estimand: Estimand, variance: Variance, searching: Searching
    ) -> None:
        self.fits = list(fits if isinstance(variance, Rubin) else fits[:1])
        self._estimand = estimand
        self._variance = variance
        self._searching = searching

    @cached_property
    def draws(self) -> list[Floats]:
        """For each model, the parameters of the imputations that it makes. It may make none."""
        m = self._variance.m
        seed = self._variance.seed
        workers = self._searching.workers
        if len(self.fits) == 1:
            return [self.fits[0].plausible_values(m, seed, workers)]
        fits = only_fits(self.fits)
        chosen = choose_models(fits, m, seed)
        draws = []
        for position, fit in enumerate(fits):
            numbers = np.flatnonzero(chosen == position).tolist()
            draws.append(fit.reweighting.draws(numbers, seed, workers) if numbers else np.empty(0))
        return draws

    @cached_property
    def _refits(self) -> list[Floats]:
        """For each block of resamples."""
        reweighting = only_fits(self.fits)[0].reweighting
        precise = isinstance(self._variance, Jackknife)
        workers = self._searching.workers
        return [
            reweighting.refits(weights, precise, workers) for weights in self._variance.weights()
        ]

    def _block(self, imputers: list[StateImputer], number: int) -> Drawn | Expected:
        variance = self._variance
        if not isinstance(variance, Rubin):
            return imputers[0].expected(self._refits[number])
        parts = []
        for position, (imputer, draws) in enumerate(zip(imputers, self.draws, strict=True)):
            seed = variance.seed  # So that one model gives what ``impute`` does.
            if position > 0:  # Each model numbers its imputations from 0.
                seed = int(stream(seed, Stream.IMPUTATION, position).integers(2**31))
            if len(draws):
                parts.append(imputer.drawn(draws, seed, variance.bounds))
        return Drawn.stacked(parts)

    def imputed(self, assumption: Assumption, wanted: Bools) -> Imputed:
        imputers = [StateImputer(fit.structure, assumption, wanted) for fit in self.fits]
        return Imputed(self._estimand, self._variance, wanted, partial(self._block, imputers))


def imputed_where_possible(
    source: MMRMSource | StateSource, assumption: Assumption, estimand: Estimand
) -> Imputed:
    """The missing responses at every visit at which each arm is seen, or else at the estimand's."""
    trial = estimand.trial
    is_asked = np.isin(np.arange(trial.n_visits), estimand.visits)
    seen_in_arms = trial.arms.indicators.T.astype(np.int64) @ assumption.training.trains
    try:
        return source.imputed(assumption, trial.missing & (is_asked | seen_in_arms.all(axis=0)))
    except InputError:
        return source.imputed(assumption, trial.missing & is_asked)
