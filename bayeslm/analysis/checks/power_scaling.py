"""Prior sensitivity by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.errors import InputError
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result
from bayeslm.results.posterior import Posterior
from bayeslm.type_names.arrays import Floats

THRESHOLD = 0.05


def _sensitivity(draws: Floats, log_density: Floats, component: str) -> Floats:
    """For each column, how fast its distribution moves as the density is raised to a power."""
    import xarray as xr

    if np.ptp(log_density) < 1e-9:  # No power changes a flat density.
        return np.zeros(draws.shape[1])
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw", "k"), draws[None])}),
        f"log_{component}": xr.Dataset({"all": (("chain", "draw"), log_density[None])}),
    }
    return compat.power_scaling(compat.inference_data(groups), component)["x"].to_numpy()


def prior_sensitivity(posterior: Result) -> pd.DataFrame:
    """How much each parameter depends on the strength of the prior, and of the likelihood.

    A ``prior`` above 0.05 is flagged. ``shift`` is how many posterior sds the mean would move, to
    first order, if the prior counted half as much.
    """
    if not isinstance(posterior, Posterior):
        raise InputError("prior_sensitivity needs posterior draws. Call sample() first.")
    parameters = posterior.structure.parameters
    likelihood = FusedLikelihood(posterior.structure.problem)
    estimated = np.delete(np.arange(len(parameters.free)), list(parameters.fixed))
    draws = parameters.reported(posterior.draws)[:, parameters.free[estimated]]
    log_prior = posterior.sample.log_prior.ravel()
    if np.isnan(log_prior).any():
        raise InputError(
            "These draws came without their log prior. Call pm.stats.compute_log_prior(idata) in "
            "your model, and then model.posterior(idata) again."
        )
    prior = _sensitivity(draws, log_prior, "prior")
    data = _sensitivity(
        draws, np.array([likelihood(values)[0] for values in posterior.draws]), "likelihood"
    )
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
    return pd.DataFrame(
        columns, index=pd.Index(np.array(parameters.labels)[estimated], name="parameter")
    )
