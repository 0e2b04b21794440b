"""The scale on which priors are given, which can differ from that of the likelihood's ``values``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.type_names.arrays import Floats, Ints


def _category_contrasts(parameters: Parameterisation) -> Floats:
    """Row i is a unit of ``values[i]``, in contrasts that treat a response's categories alike."""
    layout = parameters.layout
    contrasts = np.eye(layout.size)
    for design, own in zip(parameters.responses, layout.split(contrasts).responses, strict=True):
        n_logits = own.coef.shape[-2]
        if n_logits == 1 or design.family.name in ("exits", "state"):
            continue
        for block in (own.coef, own.state_coef, own.class_coef[..., None]):
            mean = block.mean(axis=-2, keepdims=True)
            block[...] = np.sqrt(2) * (block + ((n_logits + 1) ** -0.5 - 1) * mean)
    return contrasts


class PriorScale(NamedTuple):
    """The linear map from ``values`` to the scale on which each parameter's prior is given.

    A user's prior is on their own slopes. The default one of a categorical response is on contrasts
    that treat the categories alike, so that it does not matter which is the reference.
    """

    shift: Floats
    matrix: Floats | None  # None where the two scales are one

    @classmethod
    def of(cls, parameters: Parameterisation, users_own: Sequence[Ints] = ()) -> "PriorScale":
        """The map, where ``users_own`` has the positions in ``values`` that have a user's prior."""
        layout = parameters.layout
        has_categories = any(len(response.centre) > 1 for response in parameters.responses)
        if not users_own and not has_categories:
            return cls(layout.shift, None)
        is_users = np.zeros(layout.size, bool)
        for positions in users_own:
            is_users[positions] = True
        identity = np.eye(layout.size)
        own_slopes = parameters.with_own_slopes(identity)
        matrix = np.where(is_users, own_slopes, _category_contrasts(parameters)).T
        if np.array_equal(matrix, identity):
            return cls(layout.shift, None)
        return cls(layout.shift, matrix)

    def __call__(self, values: Floats) -> Floats:
        if self.matrix is None:
            return values
        return self.shift + self.matrix @ (values - self.shift)

    @property
    def inverse(self) -> Floats:
        """The matrix that takes a difference from ``shift`` back to the scale of ``values``."""
        if self.matrix is None:
            return np.eye(len(self.shift))
        return np.linalg.inv(self.matrix).astype(float)
