"""The parameters as users see them, and the map to and from the likelihood's ``values``.

``theta`` is the public vector: the user's own covariates, a reference in each row of logits, and
dispersions in logs. It is a linear function of ``values``.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bayeslm.assembly.blocks import Block as Block
from bayeslm.assembly.blocks import ResponseBlocks, history_labels, logit_block, numbered
from bayeslm.assembly.chain_design import ChainDesign
from bayeslm.assembly.chosen_moves import absent_coefficients
from bayeslm.assembly.constraints import Constraints, constraints_of, merged_groups
from bayeslm.assembly.coordinates import Columns
from bayeslm.assembly.random_design import set_random_units
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.errors import InputError, check_choice, listing
from bayeslm.likelihood.layout import Layout, Parameters, ResponseParameters
from bayeslm.likelihood.states import StateSpace
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats, Ints

Shape = tuple[int, ...]


def _response_shapes(response: ResponseDesign, space: StateSpace, is_first: bool) -> list[Shape]:
    """In the order of ``ResponseParameters``."""
    n_predictors = len(response.centre)
    n_shifts = space.n_classes if space.n_classes > 1 else 0
    n_extra_rows = space.n_states if response.extras_by_state else 1
    n_effects = space.nodes.n_effects
    n_sds = n_effects if is_first else 0
    return [
        (n_predictors, len(response.shared.names)),
        (space.n_states, n_predictors, len(response.varying.names)),
        (n_shifts, n_predictors),
        (n_extra_rows, len(response.extra_centre)),
        (n_sds,),
        (n_predictors * n_effects - n_sds,),
        (math.comb(n_sds, 2),),
    ]


def _set_units(
    response: ResponseDesign, shift: ResponseParameters, scale: ResponseParameters
) -> None:
    """Fill in a response's typical values, and the size of a large change in each."""
    _intercepts(response, shift)[...] = response.centre
    shift.extra[...] = response.extra_centre
    scale.coef[...] = response.unit / response.shared.scale
    scale.state_coef[...] = response.unit / response.varying.scale
    scale.class_coef[...] = response.unit
    set_random_units(response.random, response.unit, shift, scale)


def build_layout(responses: list[ResponseDesign], chain: ChainDesign) -> Layout:
    """Where each block lies in ``values``, with the shifts and scales that standardise it."""
    space = chain.space
    shapes: list[Shape] = []
    for response in responses:
        shapes += _response_shapes(response, space, is_first=response is responses[0])
    for part in chain.parts:
        shapes.append((*chain.choices(part).shape, len(part.columns.names)))
    size = sum(map(math.prod, shapes))
    check_limit("parameters", size, "The model", "Use fewer states or terms.")

    layout = Layout(tuple(shapes), np.zeros(size), np.ones(size))
    shift = layout.split(layout.shift)
    scale = layout.split(layout.scale)
    for number, response in enumerate(responses):
        _set_units(response, shift.responses[number], scale.responses[number])
    for part, logits in zip(chain.parts, scale[1:], strict=True):
        logits[...] = 1 / part.columns.scale
    if space.continuous and chain.transition.columns.has_intercept:
        shift.transition[space.moves, 0] = -math.log(chain.typical_time)
        scale.transition[..., 0] = 2.0
    return layout


def _intercepts(response: ResponseDesign, params: ResponseParameters) -> Floats:
    """A view (..., J or 1, M) of the intercepts, which is empty if there are none."""
    if response.varying.has_intercept:
        return params.state_coef[..., 0]
    if response.shared.has_intercept:
        return params.coef[..., None, :, 0]
    return params.state_coef[..., :0, :, :].sum(axis=-1)


def _to_user_slopes(slopes: Floats, columns: Columns) -> None:
    """In place, from the slopes of the coordinates to those of the user's columns."""
    if columns.mixing is not None:
        slopes[...] = slopes @ columns.share_of(columns).T


def _to_coordinate_slopes(slopes: Floats, columns: Columns) -> None:
    """The inverse of ``_to_user_slopes``."""
    if columns.mixing is not None:
        slopes[...] = slopes @ np.linalg.inv(columns.share_of(columns)).T


def _shed_on_states(response: ResponseDesign, own: ResponseParameters) -> Floats | float:
    """What the shared coordinates add to the slopes of terms that vary by state."""
    if response.shared.mixing is None:
        return 0.0
    return (own.coef @ response.shared.share_of(response.varying).T)[..., None, :, :]


class Parameterisation:
    """A model's parameters: their names, which are free, and their three scales."""

    def __init__(
        self,
        responses: list[ResponseDesign],
        chain: ChainDesign,
        fixed: Mapping[str, float],
        equal: Sequence[Sequence[str]] = (),
    ) -> None:
        self.responses = responses
        self.chain = chain
        self.space = chain.space
        self.layout = build_layout(responses, chain)
        self.states = numbered(self.space.n_states)
        self.classes = numbered(self.space.n_classes)
        self.histories = history_labels(self.space)
        self.allowed = [chain.choices(part) for part in chain.parts]
        self.blocks = {block.name: block for block in self._blocks() if block.positions.size}

        # Positions in ``values``: of the elements of ``theta``, and of slopes that moves lack.
        is_absent = absent_coefficients(self.layout, responses, chain)
        self.free = np.flatnonzero(self._is_identified() & ~is_absent)
        self.absent = np.flatnonzero(self._is_identified() & is_absent)

        labels = np.empty(self.layout.size, object)
        self.block_of = np.empty(self.layout.size, object)
        for block in self.blocks.values():
            labels[block.positions.ravel()] = block.labels
            self.block_of[block.positions.ravel()] = block.name
        self.labels: list[str] = labels[self.free].tolist()

        # Both are by position in ``theta``.
        self.fixed = dict(self.held_at(name, value) for name, value in fixed.items())
        self.equal: list[list[int]] = []
        for group in merged_groups([self._sharing(names) for names in equal]):
            self._share_value(group)

    @property
    def n_estimated(self) -> int:
        """How many values the data decide."""
        n_shared = sum(len(group) - 1 for group in self.equal)
        return len(self.free) - len(self.fixed) - n_shared

    @property
    def has_constraints(self) -> bool:
        return bool(self.fixed or self.equal or len(self.absent))

    @property
    def exchangeable(self) -> bool:
        """Whether the states and classes are to be numbered from low to high after a fit.

        They are not if the data name them, or if a fixed value belongs to one of them.
        """
        in_classes = any("class" in self._block(i).coords for group in self.equal for i in group)
        return not (self.chain.observed or in_classes or any(map(self.is_by_state, self.fixed)))

    def constraints(self, also_fixed: Mapping[int, float] | None = None) -> Constraints:
        """All the model's constraints, with some more elements of ``theta`` fixed."""
        fixed = self.fixed | dict(also_fixed or {})
        return constraints_of(
            to_user=self.on_user_scale(np.eye(self.layout.size)).T,
            absent=self.absent,
            fixed={int(self.free[index]): value for index, value in fixed.items()},
            equal=[self.free[group].tolist() for group in self.equal],
        )

    def _block(self, index: int) -> Block:
        return self.blocks[self.block_of[self.free[index]]]

    def kind_of(self, index: int) -> str:
        """The kind of block that an element of ``theta`` is in."""
        return self._block(index).kind

    def reported_as(self, index: int, held: Floats) -> Floats:
        """Values of an element of ``theta`` that is no cutpoint, on the reported scale."""
        return self._block(index).reported(held)

    def is_by_state(self, index: int) -> bool:
        """Whether an element of ``theta`` belongs to one state or class."""
        return any(axis in self._block(index).coords for axis in ("state", "class", "to_state"))

    def index_of(self, name: str) -> int:
        """The position in ``theta`` of a parameter that can be constrained."""
        check_choice("parameter", name, self.labels)
        index = self.labels.index(name)
        if self._block(index).name.endswith("cutpoint"):
            raise InputError(f"A cutpoint ('{name}') cannot be fixed or profiled, or be in equal.")
        return index

    def held_at(self, name: str, value: float) -> tuple[int, float]:
        """A reported value as an element of ``theta``: its position, and its value there."""
        index = self.index_of(name)
        block = self._block(index)
        if block.link == "log" and value <= 0:
            raise InputError(f"{name} must be positive, not {value}.")
        if block.link == "atanh" and not -1 < value < 1:
            raise InputError(f"{name} must lie between -1 and 1, not {value}.")
        return index, float(block.held(value))

    def _sharing(self, names: Sequence[str]) -> list[int]:
        """The positions in ``theta`` of one group of ``equal``."""
        group = [self.index_of(name) for name in names]
        if len({self._block(index).link for index in group}) > 1:
            raise InputError(
                "equal cannot join a dispersion, which is positive, or a correlation to another "
                f"kind of parameter: {listing(names)}."
            )
        return group

    def _share_value(self, group: list[int]) -> None:
        """Make the group equal. If one member is fixed, that fixes them all."""
        values = {self.fixed[index] for index in group if index in self.fixed}
        if len(values) > 1:
            names = listing([self.labels[index] for index in group])
            raise InputError(f"{names} are in equal, but are fixed at different values.")
        if values:
            self.fixed |= dict.fromkeys(group, values.pop())
        else:
            self.equal.append(group)

    def _naming(self, response: ResponseDesign) -> ResponseBlocks:
        n_outcomes = sum(not other.formula.is_hazard for other in self.responses)
        is_named = response.formula.is_hazard or n_outcomes > 1
        owner = response.name if is_named else ""
        return ResponseBlocks(response, self.space, owner, self.responses[0].random_names)

    def stem(self, response: ResponseDesign) -> str:
        """What the names of this response's blocks begin with."""
        return self._naming(response).stem

    def _blocks(self) -> list[Block]:
        positions = self.layout.positions
        blocks = []
        for response, own in zip(self.responses, positions.responses, strict=True):
            blocks += self._naming(response).blocks(own)
        for part, logits in zip(self.chain.parts, positions[1:], strict=True):
            blocks.append(logit_block(part, self.space, logits))
        return blocks

    @cached_property
    def _references(self) -> list[Ints]:
        """For each of the chain's parts, the choice in each row whose logit is held at 0."""
        return [self.chain.references(part) for part in self.chain.parts]

    @cached_property
    def _folded_rows(self) -> list[tuple[slice, Bools, Floats]]:
        """Under order 2: the rows of the first move, or of the later ones, if they lack a term."""
        halves = [slice(self.space.n_states), slice(self.space.n_states, None)]
        pairs = zip(halves, self.chain.transition.folds, strict=False)
        return [(rows, lost, fold) for rows, (lost, fold) in pairs if lost.any()]

    def _is_identified(self) -> Bools:
        """False in ``values`` for references, forbidden choices and terms that were folded away."""
        identified = np.ones(self.layout.size, bool)
        blocks = self.layout.split(identified)
        for design, own in zip(self.responses, blocks.responses, strict=True):
            own.class_coef[-1:] = False
            own.state_coef[~design.allowed_exits(self.space.n_states)] = False
        for logits, allowed, reference in zip(
            blocks[1:], self.allowed, self._references, strict=True
        ):
            logits[~allowed] = False
            logits[np.arange(len(reference)), reference] = False
        for rows, lost, _ in self._folded_rows:
            blocks.transition[rows, :, lost] = False
        return identified

    def _recentre(self, params: Parameters, sign: float) -> None:
        """In place: move the intercepts to mean covariates (1), or back to covariates of 0 (-1)."""
        for response, own in zip(self.responses, params.responses, strict=True):
            intercepts = _intercepts(response, own)
            if intercepts.size:
                intercepts += sign * (own.coef @ response.shared.centre)[..., None, :]
            if response.varying.has_intercept:
                intercepts += sign * own.state_coef @ response.varying.centre
        for part, logits in zip(self.chain.parts, params[1:], strict=True):
            if part.columns.has_intercept:
                logits[..., 0] += sign * logits @ part.columns.centre

    def _use_user_slopes(self, params: Parameters) -> None:
        """In place, from the slopes of the coordinates to those of the user's columns."""
        for response, own in zip(self.responses, params.responses, strict=True):
            _to_user_slopes(own.state_coef, response.varying)
            own.state_coef[...] += _shed_on_states(response, own)
            _to_user_slopes(own.coef, response.shared)
        for part, logits in zip(self.chain.parts, params[1:], strict=True):
            _to_user_slopes(logits, part.columns)

    def _use_coordinate_slopes(self, params: Parameters) -> None:
        """The inverse of ``_use_user_slopes``."""
        for response, own in zip(self.responses, params.responses, strict=True):
            _to_coordinate_slopes(own.coef, response.shared)
            own.state_coef[...] -= _shed_on_states(response, own)
            _to_coordinate_slopes(own.state_coef, response.varying)
        for part, logits in zip(self.chain.parts, params[1:], strict=True):
            _to_coordinate_slopes(logits, part.columns)

    def _subtract_references(self, params: Parameters) -> None:
        for own in params.responses:
            if own.class_coef.size:
                last_class = own.class_coef[..., -1:, :].copy()
                own.state_coef[..., 0] += last_class
                own.class_coef[...] -= last_class
        for logits, allowed, reference in zip(
            params[1:], self.allowed, self._references, strict=True
        ):
            if logits.size:
                logits[..., ~allowed, :] = 0.0
                logits -= logits[..., np.arange(len(reference)), reference, :][..., None, :]
                logits[..., ~allowed, :] = 0.0

    def with_own_slopes(self, values: Floats) -> Floats:
        """``values`` as priors are given: the user's slopes, and intercepts at mean covariates."""
        flat = np.array(values, dtype=float)
        self._use_user_slopes(self.layout.split(flat))
        return flat

    def from_user_scale(self, flat: Floats) -> Floats:
        """The inverse of ``on_user_scale``, in place. The references need not be at zero."""
        params = self.layout.split(flat)
        self._use_coordinate_slopes(params)
        self._recentre(params, 1.0)
        return flat

    def on_user_scale(self, values: Floats) -> Floats:
        """``values`` (..., size) with the user's covariates, and references at zero."""
        flat = np.array(values, dtype=float)
        params = self.layout.split(flat)
        self._subtract_references(params)
        self._recentre(params, -1.0)
        self._use_user_slopes(params)
        for rows, _, fold in self._folded_rows:
            params.transition[..., rows, :, :] = params.transition[..., rows, :, :] @ fold
        return flat

    def theta(self, values: Floats) -> Floats:
        return self.on_user_scale(values)[..., self.free]

    def values(self, theta: Floats) -> Floats:
        flat = np.zeros((*np.shape(theta)[:-1], self.layout.size))
        flat[..., self.free] = theta
        return self.from_user_scale(flat)

    def reported(self, values: Floats) -> Floats:
        """``on_user_scale``, with the extras on their natural scale."""
        flat = self.on_user_scale(values)
        # These have their values already, but for rounding, which would make them seem to vary.
        flat[..., self.absent] = 0.0
        flat[..., self.free[list(self.fixed)]] = list(self.fixed.values())
        for response, own in zip(self.responses, self.layout.split(flat).responses, strict=True):
            own.extra[...] = response.family.natural_extra(own.extra)
        first = self.layout.split(flat).responses[0]
        first.log_sd[...] = np.exp(first.log_sd)
        first.correlation[...] = np.tanh(first.correlation)
        return flat

    @cached_property
    def theta_names(self) -> list[str]:
        links = [self._block(index).link for index in range(len(self.labels))]
        return [
            label if link == "identity" else f"{link}({label})"
            for label, link in zip(self.labels, links, strict=True)
        ]
