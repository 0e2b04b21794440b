"""Prior sensitivity by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.arrays import Floats
from bayeslm.errors import InputError
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result
from bayeslm.results.posterior import Posterior

THRESHOLD = 0.05
_POWER = 1.01


def _distance(draws: Floats, weights: Floats) -> float:
    """The cumulative Jensen-Shannon distance between the draws with and without weights."""
    order = np.argsort(draws)
    widths = np.diff(draws[order])
    p, q = np.arange(1, len(draws)) / len(draws), np.cumsum(weights[order])[:-1]
    divergence = widths @ (p * np.log2(2 * p / (p + q)) + q * np.log2(2 * q / (p + q)))
    return float(np.sqrt(np.maximum(divergence, 0) / (widths @ (p + q))))


def _sensitivity(draws: Floats, log_density: Floats) -> Floats:
    """For each column, how fast its distribution moves as the density is raised to a power."""
    if np.ptp(log_density) < 1e-9:  # No power changes a flat density.
        return np.zeros(draws.shape[1])
    distances = []
    for power in (1 / _POWER, _POWER):
        weights = np.exp(compat.pareto_smooth((power - 1) * log_density)[0])
        distances.append(
            [max(_distance(column, weights), _distance(-column, weights)) for column in draws.T]
        )
    return np.sum(distances, axis=0) / (2 * np.log2(_POWER))


def prior_sensitivity(posterior: Result) -> pd.DataFrame:
    """How much each parameter depends on the strength of the prior, and of the likelihood.

    A ``prior`` above 0.05 is flagged. ``shift`` is how many posterior sds the mean would move, to
    first order, if the prior counted half as much.
    """
    if not isinstance(posterior, Posterior):
        raise InputError("prior_sensitivity needs posterior draws. Call sample() first.")
    parameters = posterior.structure.parameters
    likelihood = FusedLikelihood(posterior.structure.problem)
    draws = parameters.reported(posterior.draws)[:, parameters.free]
    log_prior = posterior.sample.log_prior.ravel()
    prior = _sensitivity(draws, log_prior)
    data = _sensitivity(draws, np.array([likelihood(values)[0] for values in posterior.draws]))
    shift = (
        -0.5
        * (log_prior - log_prior.mean())
        @ (draws - draws.mean(axis=0))
        / len(draws)
        / draws.std(axis=0)
    )
    flagged = prior > THRESHOLD
    diagnosis = np.select(
        [flagged & (data > THRESHOLD), flagged],
        ["prior and data both pull", "mostly the prior"],
        "",
    )
    columns = {
        "prior": prior,
        "likelihood": data,
        "shift": shift,
        "sensitive": flagged,
        "diagnosis": diagnosis,
    }
    return pd.DataFrame(columns, index=pd.Index(parameters.labels, name="parameter"))
