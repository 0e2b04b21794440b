"""A sample from draws that a user made in a PyMC model of their own."""

import numpy as np

from bayeslm import compat
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.bayes import THETA, THETA_DIM
from bayeslm.bayes.prior_parts import prior_parts
from bayeslm.errors import Caution, InputError, listing
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.nuts import sampler_statistics
from bayeslm.inference.sampling.sample import OwnVariable, Sample, keeping_the_draws
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.aliases import CustomPriors, Dataset, InferenceData
from bayeslm.type_names.arrays import Floats


def _in_any_order(responses: Floats) -> Floats:
    """Subjects' responses, sorted so that the order of the subjects does not matter."""
    rows = np.nan_to_num(responses, nan=np.inf).reshape(len(responses), -1)
    rows = rows[np.isfinite(rows).any(axis=1)]  # Earlier releases left out those who have none.
    return rows[np.lexsort(rows.T)]


def _saw_these_data(structure: Structure, idata: InferenceData, prefix: str) -> bool:
    """Whether the draws observed this model's responses. If they do not say, it is taken on trust."""
    from bayeslm.bayes.observed import trajectories_of

    if not hasattr(idata, "observed_data"):
        return True
    observed = compat.group(idata, "observed_data")
    if f"{prefix}responses" not in observed:
        return True
    theirs = _in_any_order(observed[f"{prefix}responses"].to_numpy())
    trajectories, _ = trajectories_of(structure, "fused")
    # Draws that were made with an earlier release hold a category's code.
    tables = (trajectories.observed, trajectories.observed_codes)
    return any(np.array_equal(theirs, _in_any_order(ours)) for ours in tables)


def _panel_prefixes(draws: Dataset) -> list[str]:
    """What the names of each observed panel's variables begin with: "" unless its model is named."""
    names = (str(name) for name in draws.data_vars)
    return [name.removesuffix(THETA) for name in names if name.endswith(THETA)]


def _own_prefix(structure: Structure, idata: InferenceData) -> str:
    """The prefix of the one panel in the draws that has this model's parameters and data."""
    draws = compat.group(idata, "posterior")
    prefixes = _panel_prefixes(draws)
    if not prefixes:
        raise InputError(
            f"The draws must hold the variable '{THETA}', which observe and to_pymc add. If you "
            "passed var_names to pm.sample, include it."
        )
    wanted = structure.parameters.theta_names
    prefixes = [each for each in prefixes if list(draws[each + THETA_DIM].to_numpy()) == wanted]
    if not prefixes:
        raise InputError("These draws are of another model: their parameters are not this one's.")
    prefixes = [each for each in prefixes if _saw_these_data(structure, idata, each)]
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
    return prefixes[0]


def _check_constraints(parameters: Parameterisation, theta: Floats) -> None:
    pairs: list[tuple[int, Floats | float]] = list(parameters.fixed.items())
    pairs += [(at, theta[..., group[0]]) for group in parameters.equal for at in group[1:]]
    for at, value in pairs:
        if not np.allclose(theta[..., at], value, atol=1e-6):
            raise InputError(
                f"These draws are of another model: '{parameters.labels[at]}' is free in them, and "
                "this one has it in fixed or in equal."
            )


def _added_by_observe(
    parameters: Parameterisation, custom: CustomPriors, draws: Dataset, prefix: str
) -> set[str]:
    """The names of the variables that ``observe`` made, for this panel or another."""
    names = [str(name) for name in draws.data_vars]
    added = {prefix + part.variable_name for part in prior_parts(parameters, custom)}
    for panel in _panel_prefixes(draws):
        added.add(panel + THETA)
        for block_name in parameters.blocks:
            stem = panel + block_name
            added.add(f"{stem}_standard")
            if panel != prefix:  # Its priors are not known here.
                free = [name for name in names if name.startswith(f"{stem}_")]
                added.update([stem, *(name for name in free if name.endswith("_prior"))])

    # A variable with a block's name is the user's if it is not that block as we report it.
    theta = draws[prefix + THETA].transpose("chain", "draw", ...).to_numpy()
    reported = parameters.reported(parameters.values(theta[0, 0]))
    for name, block in parameters.blocks.items():
        if prefix + name in names:
            theirs = draws[prefix + name].isel(chain=0, draw=0).to_numpy().ravel()
            ours = reported[block.positions].ravel()
            if theirs.shape == ours.shape and np.allclose(theirs, ours):
                added.add(prefix + name)
    return added


def _own_variables(
    parameters: Parameterisation, custom: CustomPriors, draws: Dataset, prefix: str
) -> list[OwnVariable]:
    added = _added_by_observe(parameters, custom, draws, prefix)
    variables = []
    for name, array in draws.data_vars.items():
        is_transformed = str(name).endswith("__")
        if name in added or is_transformed or array.dtype.kind not in "biuf":
            continue
        array = array.transpose("chain", "draw", ...)
        coords = {}
        for dim in array.dims[2:]:
            labels = array[dim].to_numpy()
            if len(set(labels)) < len(labels):  # Each element needs a name of its own.
                labels = np.array([f"{label} ({place})" for place, label in enumerate(labels)])
            coords[str(dim)] = (
                labels.tolist() if labels.dtype.kind in "biuf" else list(map(str, labels))
            )
        variables.append(OwnVariable(str(name), array.to_numpy(), coords))
    return variables


def _log_prior(idata: InferenceData, shape: tuple[int, ...]) -> Floats:
    """The sum of the terms from ``pm.stats.compute_log_prior``, or NaN if that was not called."""
    if not hasattr(idata, "log_prior"):
        return np.full(shape, np.nan)
    terms = compat.group(idata, "log_prior").data_vars.values()
    return np.sum([term.to_numpy().reshape(*shape, -1).sum(axis=-1) for term in terms], axis=0)


def _relabelling_doubts(
    parameters: Parameterisation, before: Floats, after: Floats, own: list[OwnVariable]
) -> list[str]:
    """A warning if the states were renumbered, since a user's variables by state were not."""
    space = parameters.space
    sizes = {space.n_states, space.n_classes} - {1}
    by_state = [each.name for each in own if sizes.intersection(each.draws.shape[2:])]
    if not by_state or np.allclose(before, after):
        return []
    sentence = (
        f"The states were renumbered, but your own variables are as sampled. If {listing(by_state)} "
        "has an element for each state, it does not follow the new numbers: read the states from "
        "estimates(), or pass relabel=False."
    )
    return [Caution("own_variables_not_relabelled", sentence)]


def sample_from(
    structure: Structure, custom: CustomPriors, idata: InferenceData, relabelled: bool
) -> Sample:
    """The draws of this model's parameters in ``idata``, with the user's own variables beside them."""
    if not hasattr(idata, "posterior"):
        raise InputError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    parameters = structure.parameters
    posterior = compat.group(idata, "posterior")
    prefix = _own_prefix(structure, idata)
    theta = posterior[prefix + THETA].transpose("chain", "draw", ...).to_numpy()
    _check_constraints(parameters, theta)
    own = _own_variables(parameters, custom, posterior, prefix)

    draws = parameters.values(theta).reshape(-1, parameters.layout.size)
    labelling = "Labels are as sampled."
    doubts: list[str] = []
    if relabelled and parameters.exchangeable:
        with keeping_the_draws("relabelling the states", doubts), one_blas_thread():
            as_sampled = draws
            draws, labelling = relabel(parameters, structure.problem, as_sampled)
            doubts += _relabelling_doubts(parameters, as_sampled, draws, own)
    theta = np.ascontiguousarray(parameters.theta(draws)).reshape(theta.shape)

    return Sample(
        theta=theta,
        log_prior=_log_prior(idata, theta.shape[:2]),
        statistics=sampler_statistics(idata) if hasattr(idata, "sample_stats") else {},
        # No modes were searched for, so the mean stands for the only one.
        modes_theta=theta.mean(axis=(0, 1))[None],
        modes={"log_posterior": [np.nan], "mass": [1.0], "draws": [1.0], "distance": [0.0]},
        labelling=labelling,
        doubts=doubts,
        own_variables=own,
    )
