"""The priors: data-scaled normal defaults, any of which a PyMC distribution can replace."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.bayes.prior_doubts import check_equal, check_meaning
from bayeslm.bayes.prior_parts import PriorPart, columns_named, prior_parts, users_positions
from bayeslm.bayes.prior_text import describe
from bayeslm.errors import InputError
from bayeslm.help_text import HidesInternals, documented
from bayeslm.type_names.aliases import CustomPriors, Tensor
from bayeslm.type_names.arrays import Floats

# Standard deviations on the standardised scale, by kind of block.
DEFAULT_SD = {
    "coef": 2.5,
    "state_coef": 2.5,
    "class_coef": 2.5,
    "loading": 2.5,
    "extra": 1.5,
    "correlation": 1.0,
    "logit": 1.5,
}


def default_sd(parameters: Parameterisation) -> Floats:
    """The sd of each element's default prior, on the standardised scale."""
    sd = np.empty(parameters.layout.size)
    for block in parameters.blocks.values():
        sd[block.positions] = DEFAULT_SD[block.kind]
    return sd


def check_shape(part: PriorPart, shape: tuple[int, ...], what: str) -> None:
    """Refuse a prior or an expression that does not broadcast to the parameters that it is for."""
    try:
        np.broadcast_to(np.empty(shape), part.positions.shape)
    except ValueError:
        noun = "term" if part.terms else "block"
        raise InputError(
            f"{what} for {part.key} has shape {tuple(map(int, shape))}, but the {noun} has shape "
            f"{part.positions.shape}: {', '.join(part.coords) or 'a scalar'}."
        ) from None


def _check_distribution(part: PriorPart, dist: Tensor) -> None:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or not dist.dtype.startswith("float") or dist.name is not None:
        raise InputError(
            f"The prior for {part.key} must be a continuous PyMC distribution made with .dist(), "
            f"such as pm.Normal.dist(0, 1), not {dist!r}."
        )
    known_shape = tuple(1 if size is None else size for size in dist.type.shape)
    check_shape(part, known_shape, "The prior")
    from pymc import logp
    from pymc.pytensorf import rvs_in_graph

    try:
        density = logp(dist, dist.type(), warn_rvs=False)
    except NotImplementedError as error:
        raise InputError(f"PyMC has no density for the prior of {part.key}: {error}") from None
    if rvs_in_graph(density):
        raise InputError(
            f"The prior for {part.key} has a random variable among its parameters, which priors "
            "does not take. For a hierarchical prior, build it in a pm.Model of your own, and call "
            f"model.observe({part.block.name}=...) there."
        )


def is_flat(dist: Tensor) -> bool:
    """Whether a distribution is ``pm.Flat`` or ``pm.HalfFlat``."""
    return dist.owner.op.name in ("flat", "half_flat")


def _differs_by_state(block: Block) -> bool:
    return not block.coords.keys().isdisjoint(("state", "class", "to_state"))


@documented()
class Priors(HidesInternals):
    """A model's priors, as ``model.priors`` gives them. Print it to see every one.

    Priors are in your units, with intercepts at mean covariates.

    Attributes
    ----------
    custom
        The distributions that replace defaults, by the name of their block or term.
    """

    _internal = ("refuse_flat", "refuse_censored", "applicable_to", "known_to")

    def __init__(self, parameters: Parameterisation, custom: CustomPriors | None = None) -> None:
        if custom is not None and not isinstance(custom, Mapping):
            raise InputError(
                "priors must be a dict from the name of a block or a term to a PyMC distribution."
            )
        self._parameters = parameters
        self._custom = dict(custom or {})
        self._parts = prior_parts(parameters, self._custom)
        for part in self._parts:
            if part.key is not None:
                _check_distribution(part, self._custom[part.key])
        check_equal(parameters, self._parts)
        check_meaning(parameters, self._parts, self._custom)

    @property
    def custom(self) -> dict[str, Tensor]:
        """The distributions that replace defaults, by the name of their block or term."""
        return dict(self._custom)

    def refuse_flat(self, everywhere: bool) -> None:
        """Refuse a flat prior on the states or the chain, or else ``everywhere``."""
        has_states = self._parameters.space.n_states > 1
        for part in self._parts:
            if part.key is None or not is_flat(self._custom[part.key]):
                continue
            if everywhere:
                why = "has no draws"
            elif has_states and _differs_by_state(part.block):
                why = "gives no proper posterior, since a state can be empty"
            else:
                continue
            raise InputError(
                f"The flat prior for {part.key} {why}. Use a wide normal, or fit('map')."
            )

    def refuse_censored(self) -> None:
        """A censored prior has a mass at its limit, which a sampler never lands on."""
        for key, dist in self._custom.items():
            if "censored" in type(dist.owner.op).__name__.lower():
                raise InputError(
                    f"The prior for {key} is censored, which cannot be sampled. Use pm.Truncated."
                )

    def known_to(self, other: Parameterisation) -> dict[str, Tensor]:
        """The custom priors of the blocks and terms that another model has too."""
        return {
            key: dist
            for key, dist in self._custom.items()
            if key in other.blocks or columns_named(other, key)
        }

    def applicable_to(self, other: Parameterisation) -> dict[str, Tensor]:
        """Those of ``known_to`` that are for a term, or for a block with the same elements."""
        blocks = self._parameters.blocks
        return {
            key: dist
            for key, dist in self.known_to(other).items()
            if key not in blocks or other.blocks[key].labels == blocks[key].labels
        }

    def _default_rows(self, part: PriorPart, texts: list[str]) -> list[tuple[str, str, str]]:
        """A row for each term of the part. ``texts`` has the arguments of every parameter's normal."""
        block = part.block
        by_term = [labels for dim, labels in part.coords.items() if dim not in ("state", "class")]
        terms = by_term[-1] if by_term else [block.name]
        positions = part.positions
        space = self._parameters.space
        if block.name == "transition_coef" and space.continuous and space.moves.any():
            positions = positions[space.moves]
        family = {"identity": "Normal", "log": "LogNormal", "atanh": "tanh of Normal"}[block.link]
        # The first state's positions come first, and they stand for every state.
        return [
            (block.name, term, family + texts[at])
            for term, at in zip(terms, positions.ravel(), strict=False)
        ]

    def _default_texts(self) -> list[str]:
        """The mean and the sd of each parameter's default prior.

        A main effect is its value at mean covariates, less a multiple of each interaction. Where an
        interaction has a prior of the user's, only the first of those has the default.
        """
        parameters = self._parameters
        one_sd_each = np.diag(parameters.layout.scale * default_sd(parameters))
        contributions = parameters.with_own_slopes(one_sd_each)
        is_users = np.zeros(parameters.layout.size, bool)
        for positions in users_positions(self._parts):
            is_users[positions] = True
        sds = np.linalg.norm(contributions[~is_users], axis=0)
        is_moved = np.linalg.norm(contributions[is_users], axis=0) > 1e-9 * sds
        return [
            f"({mean:.4g}, {sd:.4g})" + (", at mean covariates" if moved else "")
            for mean, sd, moved in zip(parameters.layout.shift, sds, is_moved, strict=True)
        ]

    def to_frame(self) -> pd.DataFrame:
        """Every prior, as a table. By default all states have the same.

        Returns
        -------
        pandas.DataFrame
            A row for each block and term, with the columns ``block``, ``term`` and ``prior``. The
            term is "all" where you gave a prior for the whole block.

        Examples
        --------
        {example model}
        >>> table = model.priors.to_frame()
        """
        texts = self._default_texts()
        rows = []
        for part in self._parts:
            if part.key is None:
                rows += self._default_rows(part, texts)
            else:
                text = describe(self._custom[part.key])
                rows += [(part.block.name, term, text) for term in part.terms or ["all"]]
        return pd.DataFrame(rows, columns=["block", "term", "prior"])

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False)
        return f"Priors, with intercepts at mean covariates:\n{table}"

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(index=False))
