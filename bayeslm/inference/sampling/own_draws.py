"""A sample from draws that a user made in a PyMC model of their own."""

import numpy as np

from bayeslm import compat
from bayeslm.aliases import InferenceData
from bayeslm.arrays import Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.bayes import THETA, THETA_DIM
from bayeslm.errors import InputError
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.nuts import sampler_statistics
from bayeslm.inference.sampling.posterior_sample import Sample
from bayeslm.parallel import one_blas_thread


def _theta(parameters: Parameterisation, idata: InferenceData) -> Floats:
    if not hasattr(idata, "posterior"):
        raise InputError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    draws = compat.group(idata, "posterior")
    found = [name for name in draws.data_vars if str(name).endswith(THETA)]
    if len(found) != 1:
        raise InputError(
            f"The draws must hold one variable '{THETA}', which observe and to_pymc add, but they "
            f"hold {len(found)}. If you passed var_names to pm.sample, include it."
        )
    if list(draws[THETA_DIM].to_numpy()) != parameters.theta_names:
        raise InputError("These draws are of another model: their parameters are not this one's.")
    return draws[found[0]].transpose("chain", "draw", ...).to_numpy()


def sample_from(structure: Structure, idata: InferenceData, relabelled: bool) -> Sample:
    parameters, theta = structure.parameters, _theta(structure.parameters, idata)
    draws, labelling = (
        parameters.values(theta).reshape(-1, parameters.layout.size),
        "Labels are as sampled.",
    )
    if relabelled:
        with one_blas_thread():
            draws, labelling = relabel(parameters, structure.problem, draws)
    theta = np.ascontiguousarray(parameters.theta(draws)).reshape(theta.shape)
    log_prior = np.full(theta.shape[:2], np.nan)
    if hasattr(idata, "log_prior"):
        terms = compat.group(idata, "log_prior").data_vars.values()
        log_prior = np.sum(
            [t.to_numpy().reshape(*theta.shape[:2], -1).sum(axis=-1) for t in terms], axis=0
        )
    statistics = sampler_statistics(idata) if hasattr(idata, "sample_stats") else {}
    # No modes were searched for, so the mean stands for the only one.
    modes = {"log_posterior": [np.nan], "mass": [1.0], "draws": [1.0], "distance": [0.0]}
    return Sample(theta, log_prior, statistics, theta.mean(axis=(0, 1))[None], modes, labelling)
