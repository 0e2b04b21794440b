"""Priors of the user's that would not do what they seem to."""

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.prior_parts import PriorPart, block_terms
from bayeslm.errors import Caution, InputError, warn_all
from bayeslm.type_names.aliases import CustomPriors, Tensor

_PROBES = (0.013, 0.37, 4.1)


def _axis_of_choices(parameters: Parameterisation, part: PriorPart) -> int | None:
    """The axis along which the reported parameters are differences from a reference, if there is one."""
    block = part.block
    are_intensities = block.name == "transition_coef" and parameters.space.continuous
    if block.kind not in ("logit", "class_coef") or are_intensities:
        return None
    dims = list(part.coords)
    return next((dims.index(dim) for dim in ("to_state", "state", "class") if dim in dims), None)


def _location_cancels(part: PriorPart, dist: Tensor, axis: int) -> bool:
    """Whether all the choices have one prior, and it is not symmetric about 0."""
    import pymc as pm

    if dist.owner.op.ndim_supp:
        return False
    sizes = np.array([_PROBES, np.negative(_PROBES)])
    points = np.multiply.outer(sizes, np.ones(part.positions.shape))
    above, below = pm.logp(dist, points).eval(mode="FAST_COMPILE")
    is_shared = np.allclose(above, above.take([0], axis=1 + axis))
    return bool(is_shared and not np.allclose(above, below))


def check_meaning(
    parameters: Parameterisation, parts: list[PriorPart], custom: CustomPriors
) -> None:
    """Refuse a term's prior whose mean would cancel. Earlier releases took a block's, so that warns."""
    cautions = []
    default_shifts = any(part.block.kind == "class_coef" and part.key is None for part in parts)
    for part in parts:
        if part.key is None:
            continue
        axis = _axis_of_choices(parameters, part)
        if axis is not None and _location_cancels(part, custom[part.key], axis):
            sentence = (
                f"The prior for {part.key} goes on every choice, the reference included, and what is "
                "reported is a difference from the reference. So its mean and its sign would cancel. "
                f"Centre it on 0, or give it a mean for each of ({', '.join(part.coords)}), with 0 "
                "for the reference."
            )
            if part.terms:
                raise InputError(sentence)
            cautions.append(Caution("prior_not_as_reported", sentence))
        has_intercept = "Intercept" in (part.terms or block_terms(part.block))
        if part.block.kind == "state_coef" and has_intercept and default_shifts:
            sentence = (
                f"The prior for {part.key} is on intercepts without the classes' shifts, and the "
                "reported ones include the last class's. To make it bind, hold that shift near 0, as "
                "with 'class_coef': pm.Normal.dist(0, [[10], [0.01]]) for two classes."
            )
            cautions.append(Caution("prior_not_as_reported", sentence))
    warn_all(cautions)


def check_equal(parameters: Parameterisation, parts: list[PriorPart]) -> None:
    """Parameters that are equal are one, and so can have only one prior."""
    for group in parameters.equal:
        shared = parameters.free[group]
        keys = [part.key for part in parts if part.key and np.isin(part.positions, shared).any()]
        if len(keys) > 1:
            raise InputError(
                f"The priors for {keys[0]} and for {keys[1]} are of parameters that are in equal, "
                "and so of one parameter. Keep one of them."
            )
