"""A posterior as the groups of labelled arrays that ArviZ takes."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeslm import compat
from bayeslm.assembly.by_dropout import ChainByDropout
from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.families.numbering import coding_of, has_text_levels, users_numbers
from bayeslm.forecast.replicas import RealVisits
from bayeslm.inference.sampling.sample import OwnVariable
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.limits import check_limit
from bayeslm.results.provenance import Provenance, installed_versions
from bayeslm.type_names.aliases import ColumnsByName, InferenceData
from bayeslm.type_names.arrays import Array, Floats, Ints


def _draws(array: Array, coords: ColumnsByName) -> xr.DataArray:
    """An array (chains, draws, ...) with its labels."""
    n_chains, n_draws = array.shape[:2]
    labels = {"chain": np.arange(n_chains), "draw": np.arange(n_draws), **coords}
    return xr.DataArray(array, labels, dims=list(labels))


def _labelled(array: Array, coords: ColumnsByName) -> xr.DataArray:
    """Observed data along one axis, or draws of them along three."""
    return _draws(array, coords) if array.ndim > 1 else xr.DataArray(array, coords)


def _without_references(parameters: Parameterisation, block: Block) -> tuple[Ints, ColumnsByName]:
    """The positions and coordinates of a block's free elements.

    References are 0 in every draw, which ArviZ's diagnostics and plots cannot take.
    """
    free = np.isin(block.positions, parameters.free)
    if free.all():
        return block.positions, block.coords
    axis = free.ndim - 2
    if np.delete(free, -1, axis).all():
        choice_dim = list(block.coords)[axis]
        coords = {}
        for dim, labels in block.coords.items():
            if dim == choice_dim:
                coords[f"{dim}_vs_last"] = labels[:-1]
            else:
                coords[dim] = labels
        return np.delete(block.positions, -1, axis), coords
    return block.positions[free], {f"{block.name}_name": np.array(block.labels)[free.ravel()]}


def parameter_group(
    parameters: Parameterisation, chain: ChainByDropout, values: Floats
) -> xr.Dataset:
    """``values`` (chains, draws, size) on the user's scale, and the chain's probabilities by S."""
    reported = parameters.reported(values)
    variables = {}
    for name, block in parameters.blocks.items():
        positions, coords = _without_references(parameters, block)
        if positions.size:
            variables[name] = _draws(reported[..., positions], coords)
    for name, coords in chain.coords.items():
        variables[name] = _draws(
            np.array([[chain.probs(name, draw) for draw in run] for run in values]), coords
        )
    return xr.Dataset(variables)


def with_own_variables(group: xr.Dataset, variables: Sequence[OwnVariable]) -> xr.Dataset:
    """The group with a user's own variables. A dimension that has other labels here gets ``own_``."""
    joined = group.copy()
    for variable in variables:
        coords = {}
        for dim, labels in variable.coords.items():
            is_same = dim in group.coords and group[dim].to_numpy().tolist() == labels
            coords[f"own_{dim}" if dim in group.variables and not is_same else dim] = labels
        name = f"own_{variable.name}" if variable.name in joined.variables else variable.name
        joined[name] = _draws(variable.draws, coords)
    return joined


def statistics_group(statistics: dict[str, Array]) -> xr.Dataset:
    """Figures that have one value for each chain and draw."""
    return xr.Dataset({name: _draws(array, {}) for name, array in statistics.items()})


def _plain(values: ArrayLike) -> Array:
    """An array that NetCDF can hold."""
    series = pd.Series(values)
    if series.dtype.kind in "biuf" and series.hasnans:
        return series.to_numpy(float, na_value=np.nan)
    array = series.to_numpy()
    if array.dtype == object:
        return series.astype(object).fillna("").to_numpy().astype(str)
    return array


def _subjects(structure: Structure) -> ColumnsByName:
    """The coordinate of the subjects who add to the likelihood.

    Any other's log-likelihood is 0 in every draw, and LOO can make nothing of that.
    """
    return {"subject": _plain(structure.panel.subjects[structure.contributes])}


def subject_loglik(structure: Structure, values: Floats) -> xr.Dataset:
    """The log-likelihood of each draw and subject. A subject's responses are not independent."""
    likelihood = FusedLikelihood(structure.problem)
    contributes = structure.contributes
    weights = structure.weights[contributes]
    loglik = np.empty((*values.shape[:2], len(weights)))
    for index in np.ndindex(values.shape[:2]):
        loglik[index] = likelihood.subject_loglik(values[index])[contributes] * weights
    return xr.Dataset({"subject_loglik": _draws(loglik, _subjects(structure))})


def _safe(name: str) -> str:
    """A column's name, changed if it is that of a dimension or NetCDF cannot take it."""
    if name in ("obs", "subject", "chain", "draw"):
        return f"{name}_"
    return name.replace("/", "_")


def constant_group(structure: Structure) -> xr.Dataset:
    """The covariates of the observed visits, and each subject's dropout time."""
    panel = structure.panel
    responses = structure.formulas.response_names
    rows = panel.rows[panel.observed]
    variables: ColumnsByName = {
        _safe(name): ("obs", _plain(rows[name])) for name in rows if name not in responses
    }
    variables["S"] = ("subject", panel.dropout_time[structure.contributes])
    return xr.Dataset(variables, {"obs": np.arange(len(rows)), **_subjects(structure)})


def _total_name(design: ResponseDesign) -> str:
    return f"{_safe(design.name)}_total"


def _as_integers(y: Floats) -> Array:
    """Discrete responses as small integers, unless the user's scores have fractions."""
    if (y % 1 != 0).any():
        return y
    return y.astype(np.int32 if np.abs(y).max() < 2**31 else np.int64)


def _response_group(structure: Structure, ys: list[Floats]) -> xr.Dataset:
    """Responses (..., rows) in the user's numbers, and each subject's total of them.

    Each response has its own rows, since each may have its own gaps. LOO leaves out subjects, so
    its PIT needs one number for each: the total.
    """
    panel = structure.panel
    problem = structure.problem
    rows = np.arange(structure.n_obs)
    subjects = _subjects(structure)
    variables = {}
    totals = {}
    for design, response, codes in zip(structure.outcomes, problem.outcomes, ys, strict=True):
        family = design.family
        name = _safe(design.name)
        y = users_numbers(family, codes)
        subject = np.searchsorted(problem.starts, response.cells, side="right") - 1
        by_draw = [
            np.bincount(subject, row, len(problem.lengths)) for row in y.reshape(-1, y.shape[-1])
        ]
        total = np.reshape(by_draw, (*y.shape[:-1], -1))[..., structure.contributes]
        if family.discrete:
            y = _as_integers(y)
        if y.dtype.kind == "i":
            total = total.astype(np.int64)

        dim = "obs" if len(structure.outcomes) == 1 else f"{name}_obs"
        is_modelled = structure.modelled(design.formula, panel)[panel.observed]
        variables[name] = _labelled(y, {dim: rows[is_modelled]})
        if has_text_levels(family):
            variables[name].attrs["coding"] = coding_of(family)
        totals[_total_name(design)] = _labelled(total, subjects)
    return xr.Dataset(variables | totals)


def observed_group(structure: Structure) -> xr.Dataset:
    """The responses in the data."""
    return _response_group(structure, [response.y for response in structure.problem.outcomes])


def predictive_group(structure: Structure, values: Floats, rng: np.random.Generator) -> xr.Dataset:
    """For ``values`` (chains, draws, size): new responses, with new states, at the observed visits."""
    problem = structure.problem
    shape = values.shape[:2]
    size = math.prod(shape) * structure.n_obs * len(structure.outcomes)
    check_limit("array cells", size, "The table of predictive draws", "Ask for fewer draws.")
    ys = [np.empty((*shape, len(response.y))) for response in problem.outcomes]
    at_visits = RealVisits.of(structure)
    for index in np.ndindex(shape):
        for table, y in zip(ys, at_visits(values[index], rng), strict=True):
            table[index] = y
    return _response_group(structure, ys)


def for_loo_pit(structure: Structure, log_likelihood: xr.Dataset) -> xr.Dataset:
    """The log-likelihood group, with a coordinate that repeats it under each total's name.

    ArviZ 1 looks it up by that name. As a second variable it would stop ``loo``.
    """
    same = log_likelihood["subject_loglik"].variable
    return log_likelihood.assign_coords(dict.fromkeys(map(_total_name, structure.outcomes), same))


def with_attributes(groups: dict[str, xr.Dataset], provenance: Provenance) -> dict[str, xr.Dataset]:
    """The groups, with the attributes that ArviZ expects."""
    attributes = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "bayeslm",
        "inference_library_version": provenance.versions["bayeslm"],
        "arviz_version": installed_versions()["arviz"],
        "seed": provenance.seed,
    }
    if "tune" in provenance.settings:
        attributes["tuning_steps"] = provenance.settings["tune"]
    return {name: group.assign_attrs(attributes) for name, group in groups.items()}


def prior_predictive(
    structure: Structure, values: Floats, rng: np.random.Generator
) -> InferenceData:
    """Prior draws (n, size), with states in ascending order, and responses at the observed visits."""
    values = ascending(structure.parameters, values)[0][None]
    groups = {
        "prior_predictive": predictive_group(structure, values, rng),
        "prior": parameter_group(structure.parameters, ChainByDropout(structure), values),
        "observed_data": observed_group(structure),
    }
    return compat.inference_data(groups)
