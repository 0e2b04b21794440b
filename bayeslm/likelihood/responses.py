"""The rows of a response or of the hazard, and their linear predictors."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayeslm.families.base import Family
from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.likelihood.random_effects import add_effect_score, effect_coef
from bayeslm.likelihood.states import StateSpace
from bayeslm.type_names.arrays import Bools, Floats, Ints

# What a forbidden exit adds to its linear predictor, whose exponential is then exactly 0.
BARRED = -1e4


def combined_coef(space: StateSpace, params: ResponseParameters, barred: Floats | None) -> Floats:
    """(K, M, terms) the varying coefficients of each combined state, with its class's shift."""
    K = space.n_combined
    state_coef = params.state_coef[space.state_of[:K]]
    if space.n_classes > 1:
        state_coef[..., 0] += params.class_coef[space.class_of[:K]]
    if barred is not None:
        state_coef[..., 0] += barred[space.state_of[:K]]
    return state_coef


def add_combined_score(space: StateSpace, d_coef: Floats, score: ResponseParameters) -> None:
    """Add to ``score`` what follows from the derivatives in ``combined_coef``."""
    if d_coef.size:
        score.state_coef[...] += d_coef.reshape(-1, *score.state_coef.shape).sum(axis=0)
    if space.n_classes > 1:
        score.class_coef[...] += space.by_class(d_coef[..., 0].T).T


def _rows_of(array: Floats, rows: Ints) -> Floats:
    """``array[rows]``, which keeps a broadcast constant from taking up memory."""
    if array.strides == (0,) and len(array):
        return np.broadcast_to(array[0], len(rows))
    return array[rows]


@dataclass(frozen=True, eq=False)
class Response:
    """The observations of one response, which has M linear predictors and A extra parameters."""

    family: Family
    cells: Ints  # ascending
    y: Floats
    trials: Floats
    offset: Floats
    shared: Floats  # (rows, shared terms)
    slopes: Floats  # (rows, varying terms other than the intercept)
    # (rows, effects) what each random effect multiplies, unless that is always 1
    random_terms: Floats | None = field(default=None, kw_only=True)
    # (J, M) of a hazard with forbidden exits: BARRED for those, and 0 for the others
    barred: Floats | None = field(default=None, kw_only=True)
    # Under placed nodes, the frame of each row's subject. The ``Problem`` fills it in.
    frames: Floats | None = field(default=None, kw_only=True)

    def take(self, rows: Ints, cells: Ints | None = None) -> Self:
        """Some of the rows, which may be moved to other ``cells``."""
        return replace(
            self,
            cells=self.cells[rows] if cells is None else cells,
            y=_rows_of(self.y, rows),
            trials=_rows_of(self.trials, rows),
            offset=_rows_of(self.offset, rows),
            shared=_rows_of(self.shared, rows),
            slopes=_rows_of(self.slopes, rows),
            random_terms=None if self.random_terms is None else self.random_terms[rows],
            frames=None if self.frames is None else self.frames[rows],
        )

    def where(self, kept: Bools) -> Self:
        """The rows that are marked."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def emptied(self) -> Self:
        """With no rows."""
        return self.take(np.zeros(0, np.int64))

    def average(self, weights: Floats) -> Self:
        """One row at the mean covariates. It is nobody's, so its nodes cover the prior."""

        def mean(array: Floats) -> Floats:
            return np.average(array, axis=0, weights=weights, keepdims=True)

        return replace(
            self.take(np.zeros(1, np.int64)),
            offset=mean(self.offset),
            shared=mean(self.shared),
            slopes=mean(self.slopes),
            random_terms=None if self.random_terms is None else mean(self.random_terms),
            frames=None,
        )

    def terms_of_effects(self, n_effects: int) -> Floats:
        """(rows or 1, effects) what each random effect multiplies."""
        return np.ones((1, n_effects)) if self.random_terms is None else self.random_terms

    def _slopes_on_z(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """(M, rows or 1, effects) what each element of z adds to each predictor."""
        n_effects = space.nodes.n_effects
        return self.terms_of_effects(n_effects) @ effect_coef(params, n_effects)

    def effect_sds(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """(M, rows or 1) the sd of all that the random effects add to each predictor."""
        return np.linalg.norm(self._slopes_on_z(space, params), axis=-1)

    def _combined_predictors(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """(M, K, rows) eta in each combined state, without the random effects."""
        varying_coef = combined_coef(space, params, self.barred).transpose(1, 0, 2)
        first_slope = varying_coef.shape[2] - self.slopes.shape[1]
        eta = (params.coef @ self.shared.T + self.offset)[:, None]
        if first_slope:
            eta = eta + varying_coef[..., :1]
        if self.slopes.shape[1] or not first_slope:  # With no terms, this still adds the states.
            eta = eta + varying_coef[..., first_slope:] @ self.slopes.T
        return eta

    def predictors(self, space: StateSpace, params: ResponseParameters) -> tuple[Floats, Floats]:
        """eta (M, extended states, rows) and the extras (A, extended states, 1)."""
        eta = self._combined_predictors(space, params)
        if space.nodes.n_effects:
            slopes = self._slopes_on_z(space, params)
            z = space.nodes.values(self.frames)
            if self.frames is None:
                at_nodes = z[0] @ slopes.transpose(0, 2, 1)
            else:
                at_nodes = (z @ slopes[..., None])[..., 0].transpose(0, 2, 1)
            eta = (eta[:, None] + at_nodes[:, :, None]).reshape(len(eta), space.size, len(self.y))
        return eta, self.family.extras_in(params.extra, space.state_of)[..., None]

    def along(
        self, space: StateSpace, params: ResponseParameters, states: Ints
    ) -> tuple[Floats, Floats]:
        """eta (M, rows) and the extras (A, rows), with each row in its own extended state."""
        node, combined = np.divmod(states, space.n_combined)
        varying_coef = combined_coef(space, params, self.barred)[combined]
        n_slopes = self.slopes.shape[1]
        eta = params.coef @ self.shared.T + self.offset
        if varying_coef.shape[2] > n_slopes:
            eta = eta + varying_coef[..., 0].T
        if n_slopes:
            eta = eta + np.einsum("rmq,rq->mr", varying_coef[..., -n_slopes:], self.slopes)
        if space.nodes.n_effects:
            z = space.nodes.values_at(self.frames, node)
            eta = eta + (self._slopes_on_z(space, params) * z).sum(axis=-1)
        return eta, self.family.extras_in(params.extra, states)

    def add_predictor_score(
        self,
        space: StateSpace,
        params: ResponseParameters,
        d_eta: Floats,
        score: ResponseParameters,
    ) -> None:
        """Add to ``score`` what follows from the derivatives in the eta of ``predictors``."""
        n_rows = len(self.y)
        by_node = d_eta.reshape(len(d_eta), space.n_nodes, space.n_combined, n_rows)
        if n_effects := space.nodes.n_effects:
            z = np.broadcast_to(space.nodes.values(self.frames), (n_rows, space.n_nodes, n_effects))
            terms = np.broadcast_to(self.terms_of_effects(n_effects), (n_rows, n_effects))
            d_slopes = np.einsum("mqr,rqd->mrd", by_node.sum(axis=2), z)
            add_effect_score(params, terms.T @ d_slopes, score)
        by_state = by_node.sum(axis=1)
        score.coef[...] += by_state.sum(axis=1) @ self.shared
        d_varying = by_state @ self.slopes
        if params.state_coef.shape[2] > self.slopes.shape[1]:
            d_intercepts = by_state.sum(axis=2, keepdims=True)
            d_varying = np.concatenate([d_intercepts, d_varying], axis=2)
        add_combined_score(space, d_varying.transpose(1, 0, 2), score)


@dataclass(frozen=True, eq=False)
class Hazard(Response):
    """The risk of leaving. A row belongs to the cell that the subject would have reached next.

    ``y`` is 0 for staying, a reason's number from 1, or ``SURVIVED`` before a late entry. On a grid,
    ``trials`` is the chance that an exit was possible; in continuous time, the time at risk.
    """

    terminal: Bools  # of the reasons

    @property
    def open_exits(self) -> Bools:
        """(reasons, rows) the exits that operate. Before entry, only the terminal ones do."""
        return self.terminal[:, None] | (self.y != SURVIVED)

    def leaving(self, space: StateSpace, params: ResponseParameters) -> Floats:
        """(reasons, extended states, rows) the probabilities of leaving, or the intensities."""
        by_reason = self.family.mean(*self.predictors(space, params))[-len(params.coef) :]
        return by_reason * self.open_exits[:, None]
