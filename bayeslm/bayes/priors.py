"""The priors: data-scaled normal defaults, any block of which a PyMC distribution can replace."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.errors import InputError, check_choice
from bayeslm.type_names.aliases import CustomPriors, Tensor
from bayeslm.type_names.arrays import Floats

# Standard deviations on the standardised scale, by kind of block.
DEFAULT_SD = {
    "coef": 2.5,
    "state_coef": 2.5,
    "class_coef": 2.5,
    "loading": 2.5,
    "extra": 1.5,
    "logit": 1.5,
}


def default_sd(parameters: Parameterisation) -> Floats:
    sd = np.empty(parameters.layout.size)
    for block in parameters.blocks.values():
        sd[block.positions] = DEFAULT_SD[block.kind]
    return sd


def _check_distribution(block: Block, dist: Tensor) -> None:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or not dist.dtype.startswith("float") or dist.name is not None:
        raise InputError(
            f"The prior for {block.name} must be a continuous PyMC distribution made with .dist(), "
            f"such as pm.Normal.dist(0, 1), not {dist!r}."
        )
    check_shape(block, tuple(1 if size is None else size for size in dist.type.shape), "The prior")
    from pymc import logp
    from pymc.pytensorf import rvs_in_graph

    if rvs_in_graph(logp(dist, dist.type(), warn_rvs=False)):
        raise InputError(
            f"The prior for {block.name} has a random variable among its parameters, which priors "
            "does not take. For a hierarchical prior, build it in a pm.Model of your own, and call "
            f"model.observe({block.name}=...) there."
        )


def check_shape(block: Block, shape: tuple[int, ...], what: str) -> None:
    try:
        np.broadcast_to(np.empty(shape), block.positions.shape)
    except ValueError:
        raise InputError(
            f"{what} for {block.name} has shape {tuple(map(int, shape))}, but the block has shape "
            f"{block.positions.shape}: {', '.join(block.coords) or 'a scalar'}."
        ) from None


def is_flat(dist: Tensor) -> bool:
    return dist.owner.op.name in ("flat", "half_flat")


class Priors:
    """Print it to see every prior. Priors are in the user's units, at mean covariates."""

    def __init__(self, parameters: Parameterisation, custom: CustomPriors | None = None) -> None:
        if custom is not None and not isinstance(custom, Mapping):
            raise InputError("priors must be a dict from a block's name to a PyMC distribution.")
        self._parameters = parameters
        self._custom = dict(custom or {})
        for name, dist in self._custom.items():
            check_choice("block of priors", name, parameters.blocks)
            _check_distribution(parameters.blocks[name], dist)

    @property
    def custom(self) -> dict[str, Tensor]:
        """The distributions that replace defaults, by block."""
        return dict(self._custom)

    def refuse_flat(self, everywhere: bool) -> None:
        """Nothing can be drawn from a flat prior, and on the states it leaves the posterior improper."""
        parameters = self._parameters
        for name, dist in self._custom.items():
            by_state = parameters.blocks[name].coords.keys() & {"state", "class", "to_state"}
            if is_flat(dist) and (everywhere or (by_state and parameters.space.n_states > 1)):
                why = (
                    "has no draws"
                    if everywhere
                    else "gives no proper posterior, since a state can be empty"
                )
                raise InputError(
                    f"The flat prior for {name} {why}. Use a wide normal, or fit('map')."
                )

    def applicable_to(self, other: Parameterisation) -> dict[str, Tensor]:
        """The custom priors of the blocks that another model has too, with the same elements."""
        return {
            name: dist
            for name, dist in self._custom.items()
            if name in other.blocks
            and other.blocks[name].labels == self._parameters.blocks[name].labels
        }

    def to_frame(self) -> pd.DataFrame:
        """One row for each block and term. Every state has the same prior."""
        parameters, rows = self._parameters, []
        layout = parameters.layout
        sds = np.linalg.norm(
            parameters.with_own_slopes(np.diag(layout.scale * default_sd(parameters))), axis=0
        )
        for name, block in self._parameters.blocks.items():
            if name in self._custom:
                rows.append((name, "all", _describe(self._custom[name])))
                continue
            by_term = [dim for dim in block.coords if dim not in ("state", "class")]
            terms = block.coords[by_term[-1]] if by_term else [name]
            positions = block.positions
            if (
                name == "transition_coef"
                and parameters.space.continuous
                and parameters.space.moves.any()
            ):
                positions = positions[parameters.space.moves]
            for term, position in zip(terms, positions.ravel(), strict=False):
                mean, sd = layout.shift[position], sds[position]
                kind = "LogNormal" if block.kind == "extra" else "Normal"
                rows.append((name, term, f"{kind}({mean:.4g}, {sd:.4g})"))
        return pd.DataFrame(rows, columns=["block", "term", "prior"])

    def __repr__(self) -> str:
        return "Priors, with intercepts at mean covariates:\n" + self.to_frame().to_string(
            index=False
        )

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(index=False))


def _describe(dist: Tensor) -> str:
    op = dist.owner.op
    name = getattr(op, "_print_name", (op.name,))[0]
    if not hasattr(op, "dist_params"):
        return str(name)
    shown = [
        np.round(parameter.eval(mode="FAST_COMPILE"), 4).tolist()
        for parameter in op.dist_params(dist.owner)
    ]
    return f"{name}({', '.join(map(str, shown))})"


class GivenScale(NamedTuple):
    """From ``values`` to the scale on which each block's prior is given.

    A user's prior is on their own slopes. The default one of a categorical response is on contrasts
    that treat the categories alike, so that it does not matter which is the reference.
    """

    shift: Floats
    matrix: Floats | None  # None where the two scales are one

    @classmethod
    def of(cls, parameters: Parameterisation, custom: Collection[str]) -> "GivenScale":
        layout = parameters.layout
        if not custom and all(len(response.centre) == 1 for response in parameters.responses):
            return cls(layout.shift, None)
        identity, contrasts = np.eye(layout.size), np.eye(layout.size)
        for design, own in zip(
            parameters.responses, layout.split(contrasts).responses, strict=True
        ):
            M = 1 if design.family.name == "exits" else own.coef.shape[-2]
            for block in (own.coef, own.state_coef, own.class_coef[..., None]) if M > 1 else ():
                block[...] = np.sqrt(2) * (
                    block + ((M + 1) ** -0.5 - 1) * block.mean(axis=-2, keepdims=True)
                )
        theirs = np.isin(parameters.block_of, list(custom))
        matrix = np.where(theirs, parameters.with_own_slopes(identity), contrasts).T
        return cls(layout.shift, None if np.array_equal(matrix, identity) else matrix)

    def __call__(self, values: Floats) -> Floats:
        return values if self.matrix is None else self.shift + self.matrix @ (values - self.shift)

    @property
    def inverse(self) -> Floats:
        return (
            np.eye(len(self.shift))
            if self.matrix is None
            else np.linalg.inv(self.matrix).astype(float)
        )
