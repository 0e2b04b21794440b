"""Links for probabilities. Each works in logs in both tails, so extreme predictors stay exact."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeslm.numerics.jit import inlined
from bayeslm.numerics.lanes import Lanes, exp, maximum, scaled_normal_tail, where
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


class Tails(NamedTuple):
    """log p, log(1 - p), and their derivatives in eta."""

    log_p: Floats
    log_q: Floats
    d_log_p: Floats
    d_log_q: Floats


class Link(NamedTuple):
    """The functions that lead from a probability p to a linear predictor eta, and back."""

    of: Callable[[Floats], Floats]  # eta, given p
    inverse: Callable[[Floats], Floats]  # p, given eta
    tails: Callable[[Floats], Tails]
    symbolic: Callable[
        [ModuleType, Tensor], tuple[Tensor, Tensor]
    ]  # log p and log(1 - p) as graphs


def _logit_tails(eta: Floats) -> Tails:
    shared = np.log1p(np.exp(-np.abs(eta)))
    log_p = np.minimum(eta, 0) - shared
    log_q = np.minimum(-eta, 0) - shared
    return Tails(log_p, log_q, d_log_p=np.exp(log_q), d_log_q=-np.exp(log_p))


def _probit_tails(eta: Floats) -> Tails:
    log_p = special.log_ndtr(eta)
    log_q = special.log_ndtr(-eta)
    log_pdf = -0.5 * (eta * eta + np.log(2 * np.pi))
    return Tails(log_p, log_q, d_log_p=np.exp(log_pdf - log_p), d_log_q=-np.exp(log_pdf - log_q))


def _symbolic_log_ndtr(pt: ModuleType, z: Tensor) -> Tensor:
    """The log of the normal distribution function, as a graph."""
    # Each branch sees only its own half-line, so the unused one cannot spoil the gradient.
    low = pt.switch(z < 0, z, 0.0) / np.sqrt(2)
    high = pt.switch(z < 0, 0.0, z) / np.sqrt(2)
    return pt.switch(z < 0, pt.log(pt.erfcx(-low) / 2) - low**2, pt.log1p(-pt.erfc(high) / 2))


# Beyond these, log p is eta, or p is 1, to double precision.
_CLOGLOG_LOW = -40.0
_CLOGLOG_HIGH = 700.0


def _cloglog_tails(eta: Floats) -> Tails:
    rate = np.exp(np.minimum(eta, _CLOGLOG_HIGH))
    inner = np.maximum(rate, np.exp(_CLOGLOG_LOW))
    log_p = np.where(inner > 1, np.log1p(-np.exp(-np.maximum(inner, 1))), np.log(-np.expm1(-inner)))
    log_p = np.where(eta < _CLOGLOG_LOW, eta, log_p)
    return Tails(log_p, log_q=-rate, d_log_p=np.exp(eta - rate - log_p), d_log_q=-rate)


def _symbolic_cloglog(pt: ModuleType, eta: Tensor) -> tuple[Tensor, Tensor]:
    inner = pt.exp(pt.clip(eta, _CLOGLOG_LOW, 6.5))
    log_p = pt.switch(eta < _CLOGLOG_LOW, eta, pt.log1mexp(-inner))
    return log_p, -pt.exp(pt.minimum(eta, _CLOGLOG_HIGH))


LINKS = {
    "logit": Link(
        of=special.logit,
        inverse=special.expit,
        tails=_logit_tails,
        symbolic=lambda pt, eta: (-pt.softplus(-eta), -pt.softplus(eta)),
    ),
    "probit": Link(
        of=special.ndtri,
        inverse=special.ndtr,
        tails=_probit_tails,
        symbolic=lambda pt, eta: (_symbolic_log_ndtr(pt, eta), _symbolic_log_ndtr(pt, -eta)),
    ),
    "cloglog": Link(
        of=lambda p: np.log(-np.log1p(-p)),
        inverse=lambda eta: -np.expm1(-np.exp(np.minimum(eta, _CLOGLOG_HIGH))),
        tails=_cloglog_tails,
        symbolic=_symbolic_cloglog,
    ),
}

# Compiled kernels take a link by its number.
LINK_CODES = {name: code for code, name in enumerate(LINKS)}
_LOGIT = LINK_CODES["logit"]
_PROBIT = LINK_CODES["probit"]
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inlined
def lane_probabilities(link: int, eta: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """p, 1 - p and the slope of p, each to its own precision. ``link`` is one of ``LINK_CODES``."""
    # The logit and probit are symmetric, so they find the smaller tail from the size of eta.
    size = maximum(0.0 - eta, eta)
    if link == _LOGIT:
        odds = exp(0.0 - size)
        large = 1.0 / (1.0 + odds)
        small = odds * large
        slope = small * large
    elif link == _PROBIT:
        bell = exp(-0.5 * size * size)
        small = bell * scaled_normal_tail(size)
        large = 1.0 - small
        slope = bell * (1 / _ROOT_TWO_PI)
    else:
        rate = exp(where(eta - 7.0, 7.0, eta))  # From 7 on, 1 - p has underflowed to 0.
        q = exp(0.0 - rate)
        # At a small rate 1 - q loses its digits, and the series of 1 - exp(-rate) keeps them.
        series = rate * (1.0 - rate * (0.5 - rate * (1 / 6 - rate * (1 / 24 - rate * (1 / 120)))))
        return where(rate - 5e-3, 1.0 - q, series), q, rate * q
    return where(eta, large, small), where(eta, small, large), slope
