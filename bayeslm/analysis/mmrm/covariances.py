"""The covariance structures of an MMRM, each as a function of unconstrained parameters.

Every parameter vector gives a positive definite matrix. ``matrix`` takes leading axes and complex
numbers, so that its derivatives come from one complex step.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bayeslm.type_names.arrays import Array, Floats, Ints

_COMPLEX_STEP = 1e-30


class Covariance(ABC):
    """The covariance of one subject's responses at ``n_visits`` visits."""

    name: ClassVar[str]
    in_words: ClassVar[str]

    def __init__(self, n_visits: int) -> None:
        self.n_visits = n_visits

    @abstractmethod
    def start(self, rough: Floats) -> Floats:
        """Parameters whose matrix resembles a rough estimate."""

    @abstractmethod
    def matrix(self, parameters: Array) -> Array:
        """(..., visits, visits) from (..., parameters)."""

    def derivatives(self, parameters: Floats) -> Floats:
        """(parameters, visits, visits): the matrix's slope in each parameter."""
        stepped = parameters + 1j * _COMPLEX_STEP * np.eye(len(parameters))
        return self.matrix(stepped).imag / _COMPLEX_STEP

    @property
    def _lags(self) -> Ints:
        visits = np.arange(self.n_visits)
        return np.abs(visits[:, None] - visits)


class Unstructured(Covariance):
    """Each visit is regressed on the earlier ones.

    The parameters are the log residual sds and then the slopes. Under dropout the likelihood all
    but separates in them, so it is easy to climb even beside a gross outlier.
    """

    name = "us"
    in_words = "unstructured"

    def start(self, rough: Floats) -> Floats:
        root = np.linalg.cholesky(rough)
        residual_sd = root.diagonal()
        slopes = -np.linalg.inv(root / residual_sd)
        return np.append(np.log(residual_sd), slopes[np.tril_indices(self.n_visits, -1)])

    def matrix(self, parameters: Array) -> Array:
        n_visits = self.n_visits
        later, earlier = np.tril_indices(n_visits, -1)
        slopes = np.zeros((*parameters.shape[:-1], n_visits, n_visits), parameters.dtype)
        slopes[..., later, earlier] = parameters[..., n_visits:]
        residual_sd = np.exp(parameters[..., None, :n_visits])
        root = np.linalg.inv(np.eye(n_visits) - slopes) * residual_sd
        return root @ root.swapaxes(-1, -2)


class Toeplitz(Covariance):
    """An sd for each visit and a correlation for each lag, given by partial autocorrelations."""

    name = "toeph"
    in_words = "heterogeneous Toeplitz"

    def start(self, rough: Floats) -> Floats:
        partial = np.zeros(self.n_visits - 1)
        partial[:1] = _neighbours_correlation(rough)
        return np.append(np.log(rough.diagonal()) / 2, np.arctanh(partial))

    def matrix(self, parameters: Array) -> Array:
        by_lag = _autocorrelations(np.tanh(parameters[..., self.n_visits :]))
        return _with_sds(by_lag[..., self._lags], parameters[..., : self.n_visits])


class Autoregressive(Covariance):
    """An sd for each visit, and a correlation that falls by one factor with each visit between."""

    name = "ar1h"
    in_words = "heterogeneous first-order autoregressive"

    def start(self, rough: Floats) -> Floats:
        return np.append(np.log(rough.diagonal()) / 2, np.arctanh(_neighbours_correlation(rough)))

    def matrix(self, parameters: Array) -> Array:
        factors = np.tanh(parameters[..., -1:]).repeat(self.n_visits, axis=-1)
        factors[..., 0] = 1.0
        by_lag = factors.cumprod(axis=-1)
        return _with_sds(by_lag[..., self._lags], parameters[..., :-1])


class CompoundSymmetry(Covariance):
    """One sd and one correlation, given as the log sds along a subject's mean and around it."""

    name = "cs"
    in_words = "compound symmetry"

    def start(self, rough: Floats) -> Floats:
        along_mean = rough.sum() / self.n_visits
        around_mean = along_mean
        if self.n_visits > 1:
            around_mean = (rough.trace() - along_mean) / (self.n_visits - 1)
        return np.log([along_mean, around_mean]) / 2

    def matrix(self, parameters: Array) -> Array:
        variances = np.exp(2 * parameters)[..., None, None]
        averaging = np.full((self.n_visits, self.n_visits), 1 / self.n_visits)
        centring = np.eye(self.n_visits) - averaging
        return variances[..., 0, :, :] * averaging + variances[..., 1, :, :] * centring


COVARIANCES: dict[str, type[Covariance]] = {
    kind.name: kind for kind in (Unstructured, Toeplitz, Autoregressive, CompoundSymmetry)
}


def correlation_of(covariance: Floats) -> Floats:
    """The correlation matrices of (..., visits, visits) covariances."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / sd[..., None] / sd[..., None, :]


def _neighbours_correlation(rough: Floats) -> float:
    if len(rough) == 1:
        return 0.0
    return float(correlation_of(rough).diagonal(1).mean())


def _with_sds(correlation: Array, log_sd: Array) -> Array:
    sd = np.exp(log_sd)
    return correlation * sd[..., None] * sd[..., None, :]


def _autocorrelations(partial: Array) -> Array:
    """The correlations at lags 0, 1, ..., by Durbin and Levinson's recursion."""
    n_lags = partial.shape[-1]
    by_lag = np.ones((*partial.shape[:-1], n_lags + 1), partial.dtype)
    slopes = partial[..., :0]
    unexplained = by_lag[..., 0].copy()
    for lag in range(1, n_lags + 1):
        newest = partial[..., lag - 1]
        predicted = (slopes * by_lag[..., lag - 1 : 0 : -1]).sum(axis=-1)
        by_lag[..., lag] = predicted + newest * unexplained
        slopes = slopes - newest[..., None] * slopes[..., ::-1]
        slopes = np.concatenate([slopes, newest[..., None]], axis=-1)
        unexplained = unexplained * (1 - newest**2)
    return by_lag
