"""Prior sensitivity by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.errors import InputError
from bayeslm.help_text import documented
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.base import Result
from bayeslm.results.derived.own_variables import own_columns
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


def _estimated_draws(posterior: Posterior) -> pd.DataFrame:
    """The draws of each parameter that is not fixed, and of the user's own variables that vary."""
    parameters = posterior.structure.parameters
    reported = parameters.reported(posterior.draws)[:, parameters.free]
    draws = pd.DataFrame(reported, columns=parameters.labels)
    draws = draws.drop(columns=[parameters.labels[index] for index in parameters.fixed])
    names, own = own_columns(posterior.sample, parameters.labels)
    own_draws = pd.DataFrame(own.reshape(len(draws), len(names)), columns=names)
    return draws.join(own_draws.loc[:, own_draws.std(skipna=False) > 0])


@documented()
def prior_sensitivity(posterior: Result) -> pd.DataFrame:
    """How much each parameter depends on the strength of the prior, and of the likelihood.

    Parameters
    ----------
    posterior : Posterior
        What ``sample`` or ``model.posterior`` returned.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter. ``prior`` and ``likelihood`` say how fast its distribution moves as
        each is raised to a power. ``sensitive`` marks a ``prior`` above 0.05, and ``diagnosis`` says
        whether the data pull too. ``shift`` is how many posterior sds the mean would move, to first
        order, if the prior counted half as much.

    Examples
    --------
    {example posterior}
    >>> table = blm.prior_sensitivity(posterior)
    >>> table.loc["base", ["prior", "likelihood"]]
    """
    if not isinstance(posterior, Posterior):
        raise InputError("prior_sensitivity needs posterior draws. Call sample() first.")
    log_prior = posterior.sample.log_prior.ravel()
    if np.isnan(log_prior).any():
        raise InputError(
            "These draws came without their log prior. Call pm.stats.compute_log_prior(idata) in "
            "your model, and then model.posterior(idata) again."
        )
    likelihood = FusedLikelihood(posterior.structure.problem)
    loglik = np.array([likelihood(values)[0] for values in posterior.draws])
    table = _estimated_draws(posterior)
    draws = table.to_numpy()

    to_prior = _sensitivity(draws, log_prior, "prior")
    to_data = _sensitivity(draws, loglik, "likelihood")
    # A mean's slope in the prior's power is its covariance with the log prior.
    covariance = (log_prior - log_prior.mean()) @ (draws - draws.mean(axis=0)) / len(draws)
    flagged = to_prior > THRESHOLD
    diagnosis = np.select(
        [flagged & (to_data > THRESHOLD), flagged],
        ["prior and data both pull", "mostly the prior"],
        "",
    )
    columns = {
        "prior": to_prior,
        "likelihood": to_data,
        "shift": -0.5 * covariance / draws.std(axis=0),
        "sensitive": flagged,
        "diagnosis": diagnosis,
    }
    return pd.DataFrame(columns, index=pd.Index(table.columns, name="parameter"))
