"""From the ways in which users give parameters to ``theta``."""

import math
from collections.abc import Mapping

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import InputError, listing, unknown
from bayeslm.type_names.aliases import Params
from bayeslm.type_names.arrays import Floats, Ints


def pack(parameters: Parameterisation, params: Params) -> Floats:
    """``theta`` from itself, or from reported values by block or by parameter name."""
    if hasattr(params, "to_dict"):
        params = params.to_dict()
    if isinstance(params, Mapping):
        theta = _theta_of(parameters, _reported_values(parameters, params))
    else:
        theta = _numbers(params, "The parameter vector", (len(parameters.free),))
    if not np.isfinite(theta).all():
        raise InputError(
            f"{listing(np.array(parameters.labels)[~np.isfinite(theta)])} must be finite. "
            "Dispersions must be positive, correlations between -1 and 1, and cutpoints positive "
            "and increasing."
        )
    return theta


def _block_entry(parameters: Parameterisation, name: str, value: Params) -> tuple[Ints, Floats]:
    """The positions in ``values`` that a user gave for a block, and their numbers."""
    block = parameters.blocks[name]
    if isinstance(value, Mapping):
        value = [value.get(label, np.nan) for label in block.labels]
    positions = block.positions
    if np.size(np.array(value, dtype=object)) < positions.size:  # The references may be left out.
        positions = positions[np.isin(positions, parameters.free)]
    return positions, _numbers(value, name, positions.shape)


def _reported_values(parameters: Parameterisation, params: Mapping[str, Params]) -> Floats:
    """The user's numbers, laid out as ``values`` is."""
    flat = np.zeros(parameters.layout.size)
    is_given = np.zeros(parameters.layout.size, bool)
    by_label = dict(zip(parameters.labels, parameters.free, strict=True))
    for name, value in params.items():
        if name in parameters.blocks and (name not in by_label or np.ndim(value)):
            positions, numbers = _block_entry(parameters, name, value)
        elif name in by_label:
            positions = np.asarray(by_label[name])
            numbers = _numbers(value, name, ())
        else:
            raise unknown("parameter", name, [*parameters.blocks, *parameters.labels])
        flat[positions] = numbers
        is_given[positions] = True
    if (lacking := ~is_given[parameters.free]).any():
        raise InputError(f"No value is given for {listing(np.array(parameters.labels)[lacking])}.")
    return flat


def _theta_of(parameters: Parameterisation, flat: Floats) -> Floats:
    """``theta`` from reported values, whose references need not be at zero. Overwrites them."""
    blocks = parameters.layout.split(flat)
    with np.errstate(all="ignore"):
        for response, own in zip(parameters.responses, blocks.responses, strict=True):
            own.extra[...] = response.family.free_extra(own.extra)
        first = blocks.responses[0]
        first.log_sd[...] = np.log(first.log_sd)
        first.correlation[...] = np.arctanh(first.correlation)
        if np.delete(flat, parameters.free).any():
            return parameters.theta(parameters.from_user_scale(flat))
    return flat[parameters.free]


def _numbers(value: object, name: str, shape: tuple[int, ...]) -> Floats:
    """An array of that shape. Axes of length one may be left out, and so may all the axes but one."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in a regular array, not {value!r}.") from None
    same_axes = [n for n in array.shape if n > 1] == [n for n in shape if n > 1]
    if array.size != math.prod(shape) or not (same_axes or array.ndim == 1 or len(shape) == 1):
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    return array.reshape(shape)
