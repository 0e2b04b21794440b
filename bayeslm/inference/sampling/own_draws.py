"""A sample from draws that a user made in a PyMC model of their own."""

import numpy as np

from bayeslm import compat
from bayeslm.assembly.structure import Structure
from bayeslm.bayes import THETA, THETA_DIM
from bayeslm.errors import InputError, listing
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.nuts import sampler_statistics
from bayeslm.inference.sampling.posterior_sample import Sample
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import InferenceData
from bayeslm.type_names.arrays import Floats


def _in_any_order(responses: Floats) -> Floats:
    rows = np.nan_to_num(responses, nan=np.inf).reshape(len(responses), -1)
    return rows[np.lexsort(rows.T)]


def _saw_these_data(structure: Structure, idata: InferenceData, prefix: str) -> bool:
    """Taken on trust where the draws do not say what they observed."""
    from bayeslm.bayes.observed import trajectories_of

    observed = compat.group(idata, "observed_data") if hasattr(idata, "observed_data") else None
    if observed is None or f"{prefix}responses" not in observed:
        return True
    theirs, ours = observed[f"{prefix}responses"].to_numpy(), trajectories_of(structure, "fused")[0]
    return np.array_equal(_in_any_order(theirs), _in_any_order(ours.observed))


def _theta(structure: Structure, idata: InferenceData) -> Floats:
    if not hasattr(idata, "posterior"):
        raise InputError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    draws = compat.group(idata, "posterior")
    names = (str(name) for name in draws.data_vars)
    prefixes = [name.removesuffix(THETA) for name in names if name.endswith(THETA)]
    if not prefixes:
        raise InputError(
            f"The draws must hold the variable '{THETA}', which observe and to_pymc add. If you "
            "passed var_names to pm.sample, include it."
        )
    wanted = structure.parameters.theta_names
    prefixes = [p for p in prefixes if list(draws[p + THETA_DIM].to_numpy()) == wanted]
    if not prefixes:
        raise InputError("These draws are of another model: their parameters are not this one's.")
    prefixes = [p for p in prefixes if _saw_these_data(structure, idata, p)]
    if not prefixes:
        raise InputError(
            "These draws are of other data: the responses that they observed are not this model's. "
            "Call posterior on a model of those data."
        )
    if len(prefixes) > 1:
        raise InputError(
            f"The draws hold several models that could be this one ({listing(prefixes)}). Keep "
            f"one '{THETA}'."
        )
    return draws[prefixes[0] + THETA].transpose("chain", "draw", ...).to_numpy()


def sample_from(structure: Structure, idata: InferenceData, relabelled: bool) -> Sample:
    parameters, theta = structure.parameters, _theta(structure, idata)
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
