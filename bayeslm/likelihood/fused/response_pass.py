"""One response's work on one chunk: its emissions before the chain's pass, and its score after.

Every view and argument list is made once, because at the skin trial's size the Python around the
kernels costs as much as they do.
"""

from functools import partial

import numpy as np

from bayeslm.likelihood.fused import exits, predictors
from bayeslm.likelihood.fused.chain_tables import ChainTables
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.tiles import TiledResponse
from bayeslm.likelihood.random_effects import add_effect_score, effect_coef
from bayeslm.likelihood.responses import add_combined_score, combined_coef
from bayeslm.likelihood.states import StateSpace
from bayeslm.numerics.lanes import WIDTH, aligned
from bayeslm.type_names.arrays import Floats

_NO_INTERCEPTS = np.zeros(0)
_ALREADY_WEIGHTED = np.zeros((0, 0, WIDTH))


class _Predictors:
    """Fills ``eta`` for the combined states, and later reads its derivatives from there."""

    def __init__(
        self, index: int, tiled: TiledResponse, space: StateSpace, buffers: Buffers
    ) -> None:
        self._tiled = tiled
        self._space = space
        self._params = buffers.params.responses[index]
        self._score = buffers.score.responses[index]
        shape = (len(self._params.coef), space.n_combined, *tiled.seen.shape)
        self.eta = buffers.view(("eta", index), *shape)
        self._state_coef = self._params.state_coef
        self._state_score = self._score.state_coef
        self._is_direct = space.is_plain and tiled.barred is None
        if not self._is_direct:
            self._state_coef = np.zeros((space.n_combined, *self._state_coef.shape[1:]))
            self._state_score = np.zeros_like(self._state_coef)
        self._sums = aligned(tiled.shared.shape[1] + self._state_coef[:, :1].size, WIDTH)
        # For a family's kernel, which can save work if these are all that sets the states apart.
        self.intercepts = _NO_INTERCEPTS if tiled.slopes.size else self._state_coef.ravel()
        self._fill = partial(
            predictors.linear_predictors,
            tiled.offset,
            tiled.shared,
            tiled.slopes,
            self._params.coef,
            self._state_coef,
            self.eta,
        )

    def fill(self) -> None:
        if not self._is_direct:
            with np.errstate(all="ignore"):
                self._state_coef[...] = combined_coef(self._space, self._params, self._tiled.barred)
        self._fill()

    def add_score(self, weights: Floats) -> None:
        predictors.coefficient_scores(
            weights,
            self.eta,
            self._tiled.shared,
            self._tiled.slopes,
            self._sums,
            self._score.coef,
            self._state_score,
        )
        if not self._is_direct:
            add_combined_score(self._space, self._state_score, self._score)
            self._state_score.fill(0.0)


class _PredictorsAtNodes:
    """As ``_Predictors``, with the random effects added at each node."""

    def __init__(
        self, index: int, tiled: TiledResponse, space: StateSpace, buffers: Buffers
    ) -> None:
        self._plain = _Predictors(index, tiled, space, buffers)
        self._params = buffers.params.responses[index]
        self._score = buffers.score.responses[index]
        self._nodes = nodes = space.nodes
        n_predictors = len(self._params.coef)
        self.eta = buffers.view(
            ("eta at nodes", index), n_predictors, space.size, *tiled.seen.shape
        )
        self._d_coef = np.zeros((n_predictors, nodes.n_effects, nodes.n_effects))
        self._lattice = (
            tuple(range(nodes.n_effects)),
            nodes.points,
            tiled.random_terms,
            tiled.frames,
            buffers.view("in frame", len(tiled.seen), 1 + nodes.n_effects, WIDTH),
        )
        self.intercepts = _NO_INTERCEPTS
        shift_is_common = nodes.n_effects == 1 and not nodes.are_placed
        if shift_is_common and n_predictors == 1 and len(self._plain.intercepts):
            self.intercepts = np.zeros(space.size)

    def fill(self) -> None:
        self._plain.fill()
        with np.errstate(all="ignore"):
            coef = effect_coef(self._params, self._nodes.n_effects)
            if len(self.intercepts):
                self.intercepts[:] = (self._nodes.points * coef[0] + self._plain.intercepts).ravel()
        predictors.repeat_for_nodes(*self._lattice, coef, self._plain.eta, self.eta)

    def add_score(self, weights: Floats) -> None:
        predictors.sum_over_nodes(*self._lattice, weights, self.eta, self._plain.eta, self._d_coef)
        self._plain.add_score(_ALREADY_WEIGHTED)
        with np.errstate(all="ignore"):
            add_effect_score(self._params, self._d_coef, self._score)


def _predictors_of(
    index: int, tiled: TiledResponse, space: StateSpace, buffers: Buffers
) -> _Predictors | _PredictorsAtNodes:
    kind = _PredictorsAtNodes if space.nodes.n_effects else _Predictors
    return kind(index, tiled, space, buffers)


class ResponsePass:
    """``emit`` fills ``emission`` (extended states, steps), up to a factor ``exp(log_scale)``."""

    def __init__(
        self, index: int, tiled: TiledResponse, space: StateSpace, buffers: Buffers
    ) -> None:
        self._predictors = _predictors_of(index, tiled, space, buffers)
        extra = buffers.params.responses[index].extra
        self._extra_score = buffers.score.responses[index].extra
        cells = (space.size, *tiled.seen.shape)
        self._d_extra = buffers.view(("d_extra", index), extra.shape[1], *cells)
        self.emission = buffers.view(("emission", index), *cells)
        self.log_scale = buffers.view(("log_scale", index), *tiled.seen.shape)
        self._density = partial(
            tiled.kernel,
            tiled.seen,
            extra,
            self._predictors.intercepts,
            self._predictors.eta,
            self.emission,
            self.log_scale,
            self._d_extra,
        )

    def emit(self) -> None:
        self._predictors.fill()
        self._density()

    def add_score(self, smoothed: Floats) -> None:
        """Add the smoothed expectation of the complete-data score."""
        self._predictors.add_score(smoothed)
        if len(self._d_extra):
            predictors.extra_scores(smoothed, self._d_extra, self._extra_score)


class ExitPass:
    """The hazard in continuous time, whose intensities also drain the states between visits."""

    def __init__(
        self,
        index: int,
        tiled: TiledResponse,
        space: StateSpace,
        buffers: Buffers,
        chain: ChainTables,
    ) -> None:
        assert tiled.exits is not None
        self._predictors = _predictors_of(index, tiled, space, buffers)
        self._chain = chain
        self._exits = tiled.exits
        self._scratch = buffers.view("exit scratch", space.size, WIDTH)

    def emit_into(self, emission: Floats, log_scale: Floats) -> None:
        """Multiply the responses' emissions by the exits', and give the chain its leaks."""
        tiled = self._exits
        self._predictors.fill()
        eta = self._predictors.eta
        exits.emit_exits(tiled.steps, tiled.left, eta, self._scratch, emission, log_scale)
        exits.to_intensities(tiled.are_open, eta, self._chain.leak)

    def add_score(self, smoothed: Floats) -> None:
        tiled = self._exits
        d_leak = self._chain.leak_tally
        exits.to_exit_scores(tiled.steps, tiled.left, smoothed, d_leak, self._predictors.eta)
        self._predictors.add_score(_ALREADY_WEIGHTED)
