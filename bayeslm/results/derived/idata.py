"""A posterior as the groups of labelled arrays that ArviZ takes."""

import math
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeslm import compat
from bayeslm.assembly.by_dropout import ChainByDropout
from bayeslm.assembly.feedback import Feedback
from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.limits import check_limit
from bayeslm.results.provenance import Provenance, installed_versions
from bayeslm.type_names.aliases import ColumnsByName, InferenceData
from bayeslm.type_names.arrays import Array, Floats, Ints


def _draws(array: Array, coords: ColumnsByName) -> xr.DataArray:
    return xr.DataArray(
        array, {"chain": np.arange(array.shape[0]), "draw": np.arange(array.shape[1]), **coords}
    )


def _without_references(parameters: Parameterisation, block: Block) -> tuple[Ints, ColumnsByName]:
    """References are 0 in every draw, which ArviZ's diagnostics and plots cannot take."""
    free = np.isin(block.positions, parameters.free)
    if free.all():
        return block.positions, block.coords
    axis = free.ndim - 2
    if np.delete(free, -1, axis).all():
        dim = list(block.coords)[axis]
        coords = {
            f"{name}_vs_last" if name == dim else name: labels[:-1] if name == dim else labels
            for name, labels in block.coords.items()
        }
        return np.delete(block.positions, -1, axis), coords
    return block.positions[free], {f"{block.name}_name": np.array(block.labels)[free.ravel()]}


def parameter_group(
    parameters: Parameterisation, chain: ChainByDropout, values: Floats
) -> xr.Dataset:
    """``values`` (chains, draws, size) on the user's scale, and the chain's probabilities by S."""
    reported, variables = parameters.reported(values), {}
    for name, block in parameters.blocks.items():
        positions, coords = _without_references(parameters, block)
        if positions.size:
            variables[name] = _draws(reported[..., positions], coords)
    for name, coords in chain.coords.items():
        variables[name] = _draws(
            np.array([[chain.probs(name, draw) for draw in run] for run in values]), coords
        )
    return xr.Dataset(variables)


def statistics_group(statistics: dict[str, Array]) -> xr.Dataset:
    return xr.Dataset({name: _draws(array, {}) for name, array in statistics.items()})


def _plain(values: ArrayLike) -> Array:
    """An array that NetCDF can hold."""
    series = pd.Series(values)
    if series.dtype.kind in "biuf" and series.hasnans:
        return series.to_numpy(float, na_value=np.nan)
    array = series.to_numpy()
    return (
        series.astype(object).fillna("").to_numpy().astype(str) if array.dtype == object else array
    )


def subject_loglik(structure: Structure, values: Floats) -> xr.Dataset:
    """By subject, because responses within a subject are not independent given the parameters."""
    likelihood, weights = FusedLikelihood(structure.problem), structure.weights
    loglik = np.empty((*values.shape[:2], len(weights)))
    for index in np.ndindex(values.shape[:2]):
        loglik[index] = likelihood.subject_loglik(values[index]) * weights
    return xr.Dataset(
        {"subject_loglik": _draws(loglik, {"subject": _plain(structure.panel.subjects)})}
    )


def response_group(structure: Structure, ys: list[Floats]) -> xr.Dataset:
    """Responses (..., rows) as numbers; each has its own rows, since each may have its own gaps."""
    variables, panel = {}, structure.panel
    rows = np.arange(structure.n_obs)
    for design, y in zip(structure.outcomes, ys, strict=False):
        dim = "obs" if len(structure.outcomes) == 1 else f"{_safe(design.name)}_obs"
        coords = {dim: rows[structure.modelled(design.formula, panel)[panel.observed]]}
        y = y.astype(np.int32 if y.max() < 2**31 else np.int64) if design.family.discrete else y
        variables[_safe(design.name)] = _draws(y, coords) if y.ndim > 1 else xr.DataArray(y, coords)
    return xr.Dataset(variables)


def _safe(name: str) -> str:
    return f"{name}_" if name in ("obs", "subject", "chain", "draw") else name.replace("/", "_")


def constant_group(structure: Structure) -> xr.Dataset:
    panel, responses = structure.panel, structure.formulas.response_names
    rows = panel.rows[panel.observed]
    variables: ColumnsByName = {
        _safe(name): ("obs", _plain(rows[name])) for name in rows if name not in responses
    }
    variables["S"] = ("subject", panel.dropout_time)
    return xr.Dataset(variables, {"obs": np.arange(len(rows)), "subject": _plain(panel.subjects)})


def _total_name(design: ResponseDesign) -> str:
    return f"{_safe(design.name)}_total"


def _with_totals(structure: Structure, ys: list[Floats]) -> xr.Dataset:
    """With each subject's total: LOO leaves out subjects, so its PIT needs one number for each."""
    group, problem = response_group(structure, ys), structure.problem
    coords = {"subject": _plain(structure.panel.subjects)}
    for design, response, y in zip(structure.outcomes, problem.responses, ys, strict=False):
        subject = np.searchsorted(problem.starts, response.cells, side="right") - 1
        by_row = [
            np.bincount(subject, row, len(problem.lengths)) for row in y.reshape(-1, y.shape[-1])
        ]
        totals = np.reshape(by_row, (*y.shape[:-1], -1))
        totals = totals.astype(np.int64) if design.family.discrete else totals
        group[_total_name(design)] = (
            _draws(totals, coords) if y.ndim > 1 else xr.DataArray(totals, coords)
        )
    return group


def observed_group(structure: Structure) -> xr.Dataset:
    return _with_totals(structure, [response.y for response in structure.problem.responses])


def predictive_group(structure: Structure, values: Floats, rng: np.random.Generator) -> xr.Dataset:
    """For ``values`` (chains, draws, size): new responses, with new states, at the observed visits."""
    problem, count, shape = structure.problem, len(structure.outcomes), values.shape[:2]
    size = math.prod(shape) * structure.n_obs * count
    check_limit("array cells", size, "The table of predictive draws", "Ask for fewer draws.")
    ys = [np.empty((*shape, len(response.y))) for response in problem.responses[:count]]
    feedback = Feedback.of(structure, structure.panel, problem)
    for index in np.ndindex(shape):
        for table, y in zip(ys, feedback.at_visits(values[index], rng), strict=True):
            table[index] = y
    return _with_totals(structure, ys)


def for_loo_pit(structure: Structure, log_likelihood: xr.Dataset) -> xr.Dataset:
    """ArviZ 1 looks the log-likelihood up by the total's name. As a second variable it would stop ``loo``."""
    same = log_likelihood["subject_loglik"].variable
    return log_likelihood.assign_coords(dict.fromkeys(map(_total_name, structure.outcomes), same))


def with_attributes(groups: dict[str, xr.Dataset], provenance: Provenance) -> dict[str, xr.Dataset]:
    attributes = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "bayeslm",
        "inference_library_version": provenance.versions["bayeslm"],
        "arviz_version": installed_versions()["arviz"],
        "seed": provenance.seed,
    }
    attributes |= (
        {"tuning_steps": provenance.settings["tune"]} if "tune" in provenance.settings else {}
    )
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
