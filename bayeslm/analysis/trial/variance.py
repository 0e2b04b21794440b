"""The ways to a standard error: Rubin's rules over imputations, the jackknife and the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.pooling import Inference, Side, by_rubins_rules
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import InputError, check_choice, check_count
from bayeslm.forecast.unseen import Bounds, check_bounds
from bayeslm.limits import check_limit
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import ColumnsByName
from bayeslm.type_names.arrays import Floats

_IMPUTATIONS = 200
_BOOTSTRAP_RESAMPLES = 500
_WEIGHTS_AT_ONCE = 40_000  # resamples times subjects


def without_simulation(
    estimate: Floats, se: Floats, df: Floats | float, inference: Inference
) -> ColumnsByName:
    """The columns of a result that no seed changes."""
    zeros = np.zeros_like(estimate)
    exact = {"mc_error": zeros, "se_mc_error": zeros, "p_mc_error": zeros}
    return inference.of(estimate, se, df) | {"missing_share": zeros + np.nan} | exact


@dataclass(frozen=True, eq=False)
class Variance(ABC):
    """How an analysis is repeated over ``m`` data sets, and how the repeats are combined."""

    trial: TrialData
    m: int
    seed: int

    @property
    @abstractmethod
    def in_words(self) -> str: ...

    @abstractmethod
    def weights(self) -> Iterator[Floats]:
        """How often each subject counts, in blocks of data sets. One row can stand for all sets."""

    @abstractmethod
    def combine(
        self, estimates: Floats, errors: Floats, df: float, inference: Inference
    ) -> ColumnsByName:
        """The result for each column of the (data sets, quantities) estimates."""


@dataclass(frozen=True, eq=False)
class Rubin(Variance):
    """Each data set has drawn responses."""

    bounds: tuple[float, float] | None = None

    @property
    def in_words(self) -> str:
        words = f"{self.m} imputations"
        if self.bounds is not None:
            words += ", truncated to [{:g}, {:g}]".format(*self.bounds)
        return f"{words}, pooled by Rubin's rules"

    def weights(self) -> Iterator[Floats]:
        yield self.trial.weights[None]

    def combine(
        self, estimates: Floats, errors: Floats, df: float, inference: Inference
    ) -> ColumnsByName:
        if len(estimates) == 1:  # Nothing was imputed.
            return without_simulation(estimates[0], errors[0], df, inference)
        return by_rubins_rules(estimates, errors, df, inference)


class Resampling(Variance):
    """Each data set has the responses' expectations. The real sample comes before the resamples."""

    @abstractmethod
    def _resamples(self, first: int, last: int) -> Floats:
        """The weights of the resamples from ``first`` up to ``last``."""

    def weights(self) -> Iterator[Floats]:
        yield self.trial.weights[None]
        step = max(_WEIGHTS_AT_ONCE // len(self.trial.weights), 1)
        for first in range(0, self.m, step):
            yield self._resamples(first, min(first + step, self.m))


class Jackknife(Resampling):
    """Each resample leaves out one subject."""

    @property
    def in_words(self) -> str:
        return (
            f"conditional-mean imputation, with a jackknife of subjects ({self.m} resamples) for "
            "the standard error"
        )

    def _resamples(self, first: int, last: int) -> Floats:
        return 1 - np.eye(last - first, self.m, first)

    def combine(
        self, estimates: Floats, errors: Floats, df: float, inference: Inference
    ) -> ColumnsByName:
        se = estimates[1:].std(axis=0) * np.sqrt(self.m - 1)
        return without_simulation(estimates[0], se, df, inference)


class BootstrapOfSubjects(Resampling):
    """Subjects are resampled within their arms."""

    @property
    def in_words(self) -> str:
        return (
            f"conditional-mean imputation, with a bootstrap of subjects ({self.m} resamples) for "
            "the standard error"
        )

    @cached_property
    def _counts(self) -> Floats:
        rng = stream(self.seed, Stream.RESAMPLING)
        weights = self.trial.weights
        copies = np.ones(len(weights)) if self.trial.prepared.spec.sampling_weights else weights
        counts = np.zeros((self.m, len(weights)))
        for members in self.trial.arms.indicators.T:
            size = copies[members].sum()
            counts[:, members] = rng.multinomial(round(size), copies[members] / size, self.m)
        return counts * (weights / copies)

    def _resamples(self, first: int, last: int) -> Floats:
        return self._counts[first:last]

    def combine(
        self, estimates: Floats, errors: Floats, df: float, inference: Inference
    ) -> ColumnsByName:
        se = estimates[1:].std(axis=0, ddof=1)
        relative_error = 1 / np.sqrt(2 * self.m - 2)
        with np.errstate(all="ignore"):
            z = np.abs(estimates[0] - inference.null) / se
        n_tails = 2 if inference.side == Side.EITHER else 1
        return without_simulation(estimates[0], se, df, inference) | {
            "se_mc_error": relative_error * se,
            "p_mc_error": relative_error * z * n_tails * stats.norm.pdf(z),
        }


def choose_variance(
    estimand: Estimand, name: str, m: int | None, bounds: Bounds | None, seed: int
) -> Variance:
    """The method that ``variance`` names. Only the bootstrap can count a fraction of a subject."""
    check_choice("variance", name, ("rubin", "bootstrap", "jackknife"))
    trial = estimand.trial
    n_subjects = len(trial.weights)
    if (trial.weights != 1).any():
        name = "bootstrap"
    if name != "rubin":
        for argument, given in (("bounds", bounds), ("responder", estimand.responder)):
            if given is not None:
                raise InputError(
                    f"{argument} is not supported with variance='{name}', which draws nothing."
                )
    if name == "jackknife":
        return Jackknife(trial, n_subjects, seed)
    if m is None:
        m = _IMPUTATIONS if name == "rubin" else _BOOTSTRAP_RESAMPLES
    check_count("m", m, least=2)
    check_limit("array cells", 10 * m * n_subjects, "The table of completed data", "Lower m.")
    if name == "bootstrap":
        return BootstrapOfSubjects(trial, m, seed)
    return Rubin(trial, m, seed, check_bounds(bounds, trial.family, trial.recorded[trial.observed]))
