"""The names of the parameters, in blocks."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from bayeslm.assembly.chain_design import LogitDesign
from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.likelihood.layout import BlockArray, ResponseParameters
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Ints


@dataclass(frozen=True)
class Block:
    """A named array of parameters: a variable of the PyMC model and of ``idata``."""

    name: str
    kind: str  # coef, state_coef, class_coef, loading, extra, correlation or logit
    coords: dict[str, list[Label]]
    positions: Ints  # in ``values``, shaped as the coordinates
    labels: list[str]  # of the flattened elements

    @property
    def link(self) -> str:
        """The function of the reported parameters that ``values`` and ``theta`` hold."""
        return {"extra": "log", "correlation": "atanh"}.get(self.kind, "identity")

    def held(self, reported: BlockArray, library: ModuleType = np) -> BlockArray:
        """The link of these numbers. For a tensor, ``library`` is ``pytensor.tensor``."""
        if self.link == "identity":
            return reported
        return library.log(reported) if self.link == "log" else library.arctanh(reported)

    def reported(self, held: BlockArray, library: ModuleType = np) -> BlockArray:
        """The inverse of ``held``."""
        if self.link == "identity":
            return held
        return library.exp(held) if self.link == "log" else library.tanh(held)


def numbered(count: int) -> list[Label]:
    return list(range(1, count + 1))


def history_labels(space: StateSpace) -> list[Label]:
    """What a move depends on: a state, or under order 2 a first state or a pair of states."""
    states = numbered(space.n_states)
    if space.order == 1:
        return states
    pairs = [f"{previous},{current}" for previous in states for current in states]
    return [*map(str, states), *pairs]


def _covariance_blocks(at: ResponseParameters, slopes: list[str]) -> list[Block]:
    """The sds of the random effects, and their correlations.

    Each slope has its correlation with the intercept. That of two slopes is given the intercept.
    """
    sds = [f"random_sd[{slope}]" for slope in slopes]
    correlations = [f"random_correlation[{slope}]" for slope in slopes]
    if len(slopes) == 2:
        correlations.append("random_partial_correlation")
    return [
        Block("random_sd", "extra", {}, at.log_sd[:1].squeeze(), ["random_sd"]),
        Block("random_slope_sd", "extra", {"random_slope": [*sds]}, at.log_sd[1:], sds),
        Block(
            name="random_correlation",
            kind="correlation",
            coords={"random_pair": [*correlations]},
            positions=at.correlation,
            labels=correlations,
        ),
    ]


@dataclass(frozen=True)
class ResponseBlocks:
    """Names the parameters of one response, or of the hazard."""

    design: ResponseDesign
    space: StateSpace
    owner: str  # the response's name, or nothing for a lone response
    random_slopes: list[str]  # the terms that have one

    @property
    def stem(self) -> str:
        """What the names of the blocks begin with."""
        return f"{self.owner}_".replace("/", "_") if self.owner else ""

    def blocks(self, at: ResponseParameters) -> list[Block]:
        """All of them, given where each part of the response lies in ``values``."""
        shared = self._by_predictor(self.design.shared.names)
        varying = self._by_predictor(self.design.varying.names)
        shifts = self._by_predictor(["class"])
        return [
            self._block("coef", "coef", at.coef, {"term": shared}),
            self._block(
                "state_coef", "state_coef", at.state_coef, {"varying_term": varying}, by="state"
            ),
            self._block(
                "class_coef", "class_coef", at.class_coef, {"class_term": shifts}, by="class"
            ),
            *self._random_blocks(at),
            *self._extra_blocks(at),
        ]

    def _random_blocks(self, at: ResponseParameters) -> list[Block]:
        names = ["random_loading", *(f"random_loading[{slope}]" for slope in self.random_slopes)]
        loaded = self._by_predictor(names)[len(at.log_sd) :]
        loadings = self._block("random_loading", "loading", at.loading, {"loading_term": loaded})
        if not at.log_sd.size:
            return [loadings]
        return [*_covariance_blocks(at, self.random_slopes), loadings]

    def _extra_blocks(self, at: ResponseParameters) -> list[Block]:
        family = self.design.family
        by = "state" if self.design.extras_by_state else ""
        if family.extra_block and family.extra_labels != (family.extra_block,):
            columns = {f"{family.extra_block}_name": self._owned(list(family.extra_labels))}
            return [self._block(family.extra_block, "extra", at.extra, columns, by)]
        return [
            self._block(name, "extra", at.extra[:, column], {}, by)
            for column, name in enumerate(family.extra_labels)
        ]

    def _owned(self, names: list[str]) -> list[str]:
        """The names, after that of the response if it has to be said."""
        return [f"{self.owner}~{name}" if self.owner else name for name in names]

    def _by_predictor(self, names: list[str]) -> list[str]:
        """The names, once for each of the family's linear predictors."""
        labels = []
        for predictor in self.design.family.predictor_labels:
            if predictor:
                labels += [f"{self.design.name}[{predictor}]~{name}" for name in names]
            else:
                labels += self._owned(names)
        return labels

    def _block(
        self, name: str, kind: str, positions: Ints, columns: dict[str, list[str]], by: str = ""
    ) -> Block:
        """``columns`` has at most one axis. With ``by``, there is a row for each state or class."""
        labels = next(iter(columns.values()), self._owned([name]))
        coords: dict[str, list[Label]] = {}
        if by:
            coords[by] = numbered(self.space.n_states if by == "state" else self.space.n_classes)
            labels = [f"{label}[{row}]" for row in coords[by] for label in labels]
        for axis, names in columns.items():
            coords[self.stem + axis] = list(names)
        shape = [len(values) for values in coords.values()] if positions.size else [0]
        return Block(self.stem + name, kind, coords, positions.reshape(shape), labels)


def logit_block(part: LogitDesign, space: StateSpace, positions: Ints) -> Block:
    """The coefficients of the classes, of the first states or of the moves."""
    states = numbered(space.n_states)
    if part.role == "transition":
        coords = {"from_state": history_labels(space), "to_state": states}
        choices = [f"{origin}->{state}" for origin in history_labels(space) for state in states]
    elif part.role == "initial":
        coords = {"state": states}
        choices = states
        positions = positions[0]
    else:
        choices = numbered(space.n_classes)
        coords = {"class": choices}
        positions = positions[0]
    coords[f"{part.role}_term"] = list(part.columns.names)
    labels = [f"{part.role}[{choice}]:{name}" for choice in choices for name in part.columns.names]
    return Block(f"{part.role}_coef", "logit", coords, positions, labels)
