"""The parameters as users see them, and the map to and from the likelihood's ``values``.

``theta`` is the public vector: the user's own covariates, the last state and class as references,
and dispersions in logs. It is a linear function of ``values``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslm.assembly.chain_design import ChainDesign, LogitDesign
from bayeslm.assembly.coordinates import Columns
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.errors import InputError, check_choice
from bayeslm.likelihood.layout import Layout, Parameters, ResponseParameters
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Block:
    """A named array of parameters: a variable of the PyMC model and of ``idata``."""

    name: str
    kind: str  # coef, state_coef, class_coef, loading, extra (held in logs) or logit
    coords: dict[str, list[Label]]
    positions: Ints  # in ``values``, shaped as the coordinates
    labels: list[str]  # of the flattened elements


def build_layout(responses: list[ResponseDesign], chain: ChainDesign) -> Layout:
    space, shapes = chain.space, list[tuple[int, ...]]()
    J, G = space.n_states, space.n_classes
    for response in responses:
        M, A = len(response.centre), len(response.extra_centre)
        shapes += [(M, len(response.shared.names)), (J, M, len(response.varying.names))]
        shapes += [(G if G > 1 else 0, M), (J if response.extras_by_state else 1, A)]
        has_sd = space.n_nodes > 1 and response is responses[0]
        shapes += [(int(has_sd),), (M - has_sd if space.n_nodes > 1 else 0,)]
    for part, shape in zip(chain.parts, [(1, G), (1, J), (space.n_histories, J)], strict=True):
        shapes.append((*shape, len(part.columns.names)))
    size = sum(map(math.prod, shapes))
    check_limit("parameters", size, "The model", "Use fewer states or terms.")

    layout = Layout(tuple(shapes), np.zeros(size), np.ones(size))
    shift, scale = layout.split(layout.shift), layout.split(layout.scale)
    for response, at, by in zip(responses, shift.responses, scale.responses, strict=True):
        by.coef[...] = response.unit / response.shared.scale
        by.state_coef[...] = response.unit / response.varying.scale
        by.class_coef[...] = response.unit
        at.extra[...] = response.extra_centre
        at.log_sd[...], by.loading[...] = math.log(response.unit), response.unit
        _intercepts(response, at)[...] = response.centre
    for part, by in zip(chain.parts, scale[1:], strict=True):
        by[...] = 1 / part.columns.scale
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


class Parameterisation:
    def __init__(
        self, responses: list[ResponseDesign], chain: ChainDesign, fixed: Mapping[str, float]
    ) -> None:
        self.responses, self.chain, self.space = responses, chain, chain.space
        self.layout = build_layout(responses, chain)
        self.states = list(range(1, self.space.n_states + 1))
        self.classes = list(range(1, self.space.n_classes + 1))
        self.blocks = {block.name: block for block in self._blocks() if block.positions.size}
        self.free = np.flatnonzero(self._is_free())
        labels = np.empty(self.layout.size, object)
        self.block_of = np.empty(self.layout.size, object)
        for block in self.blocks.values():
            labels[block.positions.ravel()] = block.labels
            self.block_of[block.positions.ravel()] = block.name
        self.labels: list[str] = labels[self.free].tolist()
        self.fixed = dict(self.held_at(*pair) for pair in fixed.items())

    def kind_of(self, index: int) -> str:
        """Of an element of ``theta``."""
        return self.blocks[self.block_of[self.free[index]]].kind

    def is_by_state(self, index: int) -> bool:
        """Whether an element of ``theta`` belongs to one state or class."""
        return (
            not self.blocks[self.block_of[self.free[index]]]
            .coords.keys()
            .isdisjoint(("state", "class", "to_state"))
        )

    def held_at(self, name: str, value: float) -> tuple[int, float]:
        """A reported value as an element of ``theta``: its position, and its value there."""
        check_choice("parameter", name, self.labels)
        index = self.labels.index(name)
        if self.block_of[self.free[index]].endswith("cutpoint"):
            raise InputError(f"A cutpoint ('{name}') cannot be fixed or profiled.")
        if self.kind_of(index) != "extra":
            return index, value
        if value <= 0:
            raise InputError(f"{name} must be positive, not {value}.")
        return index, math.log(value)

    @cached_property
    def _folded_rows(self) -> list[tuple[slice, Bools, Floats]]:
        """Under order 2, the first move's rows of the chain come before the others."""
        halves = slice(self.space.n_states), slice(self.space.n_states, None)
        pairs = zip(halves, self.chain.transition.folds, strict=False)
        return [(rows, lost, fold) for rows, (lost, fold) in pairs if lost.any()]

    @cached_property
    def histories(self) -> list[Label]:
        if self.space.order == 1:
            return list(self.states)
        return [*map(str, self.states), *(f"{k},{j}" for k in self.states for j in self.states)]

    def _prefix(self, response: ResponseDesign) -> str:
        """A lone response goes unnamed."""
        outcomes = [r for r in self.responses if not r.formula.is_hazard]
        return response.name if response.formula.is_hazard or len(outcomes) > 1 else ""

    def stem(self, response: ResponseDesign) -> str:
        """What the names of this response's blocks begin with."""
        owner = self._prefix(response)
        return f"{owner}_".replace("/", "_") if owner else ""

    def _response_blocks(self, response: ResponseDesign, at: ResponseParameters) -> list[Block]:
        owner, family, J = self._prefix(response), response.family, self.space.n_states
        stem = self.stem(response)

        def terms(
            names: list[str], predictors: tuple[str, ...] = family.predictor_labels
        ) -> list[str]:
            heads = [f"{owner or response.name}[{m}]" if m else owner for m in predictors]
            return [f"{head}~{name}" if head else name for head in heads for name in names]

        def block(
            name: str, kind: str, positions: Ints, columns: dict[str, list[str]], by: str = ""
        ) -> Block:
            rows = {"state": self.states, "class": self.classes}.get(by)
            coords: dict[str, list[Label]] = ({by: rows} if rows else {}) | columns
            names = next(iter(columns.values()), terms([name], ("",)))
            labels = [f"{label}[{row}]" for row in rows for label in names] if rows else names
            shape = [len(values) for values in coords.values()] if positions.size else [0]
            return Block(stem + name, kind, coords, positions.reshape(shape), labels)

        varying = {f"{stem}varying_term": terms(response.varying.names)}
        blocks = [
            block("coef", "coef", at.coef, {f"{stem}term": terms(response.shared.names)}),
            block("state_coef", "state_coef", at.state_coef, varying, "state"),
            block(
                "class_coef",
                "class_coef",
                at.class_coef,
                {f"{stem}class_term": terms(["class"])},
                "class",
            ),
        ]
        loaded = terms(["random_loading"])[len(at.log_sd) :]
        blocks += [
            Block(
                "random_sd" if at.log_sd.size else "",
                "extra",
                {},
                at.log_sd.squeeze(),
                ["random_sd"],
            ),
            block("random_loading", "loading", at.loading, {f"{stem}loading_term": loaded}),
        ]
        by = "state" if len(at.extra) == J and response.extras_by_state else ""
        if family.extra_block and family.extra_labels != (family.extra_block,):
            columns = {f"{stem}{family.extra_block}_name": terms(list(family.extra_labels), ("",))}
            return [*blocks, block(family.extra_block, "extra", at.extra, columns, by)]
        return blocks + [
            block(n, "extra", at.extra[:, a], {}, by) for a, n in enumerate(family.extra_labels)
        ]

    def _logit_block(self, part: LogitDesign, positions: Ints) -> Block:
        role, names = part.role, part.columns.names
        coords: dict[str, list[Label]] = (
            {"class": self.classes} if role == "membership" else {"state": self.states}
        )
        choices = [str(choice) for choice in next(iter(coords.values()))]
        if role == "transition":
            coords = {"from_state": self.histories, "to_state": self.states}
            choices = [f"{origin}->{state}" for origin in self.histories for state in self.states]
        labels = [f"{role}[{choice}]:{name}" for choice in choices for name in names]
        coords[f"{role}_term"] = list(names)
        return Block(
            f"{role}_coef",
            "logit",
            coords,
            positions if role == "transition" else positions[0],
            labels,
        )

    def _blocks(self) -> list[Block]:
        at = self.layout.positions
        pairs = zip(self.responses, at.responses, strict=True)
        blocks = [block for pair in pairs for block in self._response_blocks(*pair)]
        return blocks + [
            self._logit_block(*pair) for pair in zip(self.chain.parts, at[1:], strict=True)
        ]

    @cached_property
    def allowed(self) -> list[Bools]:
        space = self.space
        return [
            np.ones((1, space.n_classes), bool),
            np.ones((1, space.n_states), bool),
            space.moves,
        ]

    @cached_property
    def _references(self) -> list[Ints]:
        """For each row of each set of logits, its last allowed choice. Intensities have none, so
        the diagonal stands in: it is no move, and is held at 0.
        """
        last = [mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1) for mask in self.allowed]
        return [*last[:2], np.arange(self.space.n_states)] if self.space.continuous else last

    def _is_free(self) -> Bools:
        free = np.ones(self.layout.size, bool)
        blocks = self.layout.split(free)
        for response in blocks.responses:
            response.class_coef[-1:] = False
        for logits, allowed, reference in zip(
            blocks[1:], self.allowed, self._references, strict=True
        ):
            logits[~allowed] = False
            logits[np.arange(len(reference)), reference] = False
        for rows, lost, _ in self._folded_rows:
            blocks.transition[rows, :, lost] = False
        return free

    def _recentre(self, params: Parameters, sign: float) -> None:
        for response, own in zip(self.responses, params.responses, strict=True):
            intercepts = _intercepts(response, own)
            if intercepts.size:
                intercepts += sign * (own.coef @ response.shared.centre)[..., None, :]
            if response.varying.has_intercept:
                intercepts += sign * own.state_coef @ response.varying.centre
        for part, logits in zip(self.chain.parts, params[1:], strict=True):
            if part.columns.has_intercept:
                logits[..., 0] += sign * logits @ part.columns.centre

    def _mix(self, params: Parameters, undo: bool) -> None:
        """From the coordinates' slopes to those of the user's columns, or back."""

        def change(slopes: Floats, columns: Columns) -> None:
            if columns.mixing is not None:
                matrix = columns.share_of(columns)
                slopes[...] = slopes @ (np.linalg.inv(matrix) if undo else matrix).T

        for response, own in zip(self.responses, params.responses, strict=True):
            shared, varying = response.shared, response.varying
            if undo:
                change(own.coef, shared)
            else:
                change(own.state_coef, varying)
            if shared.mixing is not None:
                shed = (own.coef @ shared.share_of(varying).T)[..., None, :, :]
                own.state_coef[...] += -shed if undo else shed
            change(*((own.state_coef, varying) if undo else (own.coef, shared)))
        for part, logits in zip(self.chain.parts, params[1:], strict=True):
            change(logits, part.columns)

    def with_own_slopes(self, values: Floats) -> Floats:
        """As priors are given: the user's slopes, and intercepts at mean covariates."""
        flat = np.array(values, dtype=float)
        self._mix(self.layout.split(flat), undo=False)
        return flat

    def from_user_scale(self, flat: Floats) -> Floats:
        """In place. The references need not be at zero."""
        params = self.layout.split(flat)
        self._mix(params, undo=True)
        self._recentre(params, 1.0)
        return flat

    def on_user_scale(self, values: Floats) -> Floats:
        """``values`` (..., size) with the user's covariates, and references at zero."""
        flat = np.array(values, dtype=float)
        params = self.layout.split(flat)
        for own in params.responses:
            if own.class_coef.size:
                own.state_coef[..., 0] += own.class_coef[..., -1:, :]
                own.class_coef[...] -= own.class_coef[..., -1:, :].copy()
        for logits, allowed, reference in zip(
            params[1:], self.allowed, self._references, strict=True
        ):
            logits *= allowed[..., None]
            logits -= logits[..., np.arange(len(reference)), reference, :][..., None, :]
            logits *= allowed[..., None]
        self._recentre(params, -1.0)
        self._mix(params, undo=False)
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
        for response, own in zip(self.responses, self.layout.split(flat).responses, strict=True):
            own.extra[...] = response.family.natural_extra(own.extra)
            own.log_sd[...] = np.exp(own.log_sd)
        return flat

    @cached_property
    def theta_names(self) -> list[str]:
        kinds = [self.blocks[name].kind for name in self.block_of[self.free]]
        return [
            f"log({label})" if kind == "extra" else label
            for label, kind in zip(self.labels, kinds, strict=True)
        ]
