"""One chunk's value and gradient, on buffers that belong to one thread.

Every view and argument list is made once, because at the skin trial's size the Python around the
kernels costs as much as they do.
"""

from functools import partial

import numpy as np

from bayeslm.likelihood.exponential import state_indices
from bayeslm.likelihood.fused import kernels, strip
from bayeslm.likelihood.fused.chain_tables import ChainTables
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.tiles import Chunk, TiledResponse, Tiles
from bayeslm.likelihood.layout import ResponseParameters
from bayeslm.likelihood.problem import add_collapsed, expand
from bayeslm.likelihood.states import StateSpace
from bayeslm.numerics.lanes import WIDTH, aligned
from bayeslm.type_names.arrays import Floats

_NO_INTERCEPTS = np.zeros(0)


class _ResponsePass:
    """Emission probabilities before the chain's pass, and the response's score after it."""

    def __init__(
        self, index: int, tiled: TiledResponse, space: StateSpace, buffers: Buffers
    ) -> None:
        self.tiled, self.space = tiled, space
        self.params: ResponseParameters = buffers.params.responses[index]
        self.score: ResponseParameters = buffers.score.responses[index]
        cells = (space.size, *tiled.seen.shape)
        self.eta = buffers.view(("eta", index), len(self.params.coef), *cells)
        self.d_extra = buffers.view(("d_extra", index), self.params.extra.shape[1], *cells)
        self.emission = buffers.view(("emission", index), *cells)
        self.log_scale = buffers.view(("log_scale", index), *tiled.seen.shape)
        self.direct = space.size == space.n_states
        self.state_coef, self.state_score = self.params.state_coef, self.score.state_coef
        if not self.direct:
            self.state_coef, self.state_score = np.zeros(
                (2, space.size, *self.state_coef.shape[1:])
            )
        self.sums = aligned(tiled.shared.shape[1] + self.state_coef[:, 0].size, WIDTH)
        intercepts = _NO_INTERCEPTS if tiled.slopes.size else self.state_coef.ravel()
        self._predict = partial(
            kernels.linear_predictors,
            tiled.offset, tiled.shared, tiled.slopes, self.params.coef, self.state_coef, self.eta,
        )  # fmt: skip
        self._density = partial(
            tiled.kernel,
            tiled.seen, self.params.extra, intercepts, self.eta, self.emission, self.log_scale, self.d_extra,
        )  # fmt: skip

    def predict(self) -> None:
        if not self.direct:
            with np.errstate(all="ignore"):
                self.state_coef[...] = expand(self.space, self.params)
        self._predict()

    def emit(self) -> None:
        self.predict()
        self._density()

    def add_score(self, smoothed: Floats) -> None:
        tiled = self.tiled
        kernels.coefficient_scores(
            smoothed, self.eta, self.d_extra, tiled.shared, tiled.slopes, self.sums,
            self.score.coef, self.state_score, self.score.extra,
        )  # fmt: skip
        if not self.direct:
            add_collapsed(self.space, self.params, self.state_score, self.score)
            self.state_score.fill(0.0)


class _ExitPass(_ResponsePass):
    """Exit intensities also drain the states between visits."""

    chain: ChainTables

    def emit(self) -> None:
        self.predict()
        with np.errstate(all="ignore"):
            self.rates = np.exp(self.eta) * self.tiled.seen
        self.rates.sum(axis=0, out=self.chain.leak)
        self._density()

    def add_score(self, smoothed: Floats) -> None:
        self.eta *= smoothed
        self.eta += self.chain.leak_tally * self.rates
        super().add_score(np.ones_like(smoothed))


class Workspace:
    """After ``smooth``: ``smoothed``, ``subject_loglik`` and the chain's tallies hold the E-step."""

    def __init__(self, chunk: Chunk, has_exits: bool, buffers: Buffers) -> None:
        self.chunk, self.buffers, space = chunk, buffers, chunk.chain.space
        self.chain = chain = ChainTables(chunk, has_exits, buffers)
        self.passes = [
            _ResponsePass(index, tiled, space, buffers)
            for index, tiled in enumerate(chunk.responses)
        ]
        if has_exits:
            self.passes[-1] = exits = _ExitPass(
                len(self.passes) - 1, chunk.responses[-1], space, buffers
            )
            exits.chain = chain
        # On the rows of the passes, which are kinds of cells if few cells differ.
        self.by_row, self._row_scale = self.passes[0].emission, self.passes[0].log_scale
        self.smoothed, self.log_scale = self.by_row, self._row_scale
        if chunk.kinds is not None:
            self.smoothed = buffers.view("smoothed", space.size, len(chunk.kinds) // WIDTH, WIDTH)
            self.log_scale = buffers.view("log_scale", *self.smoothed.shape[1:])
        self._flat_rows, self._flat = (
            a.reshape(space.size, -1) for a in (self.by_row, self.smoothed)
        )

        Q, K, layout = space.n_nodes, space.n_combined, chunk.arrangement
        n_subjects, longest = len(chunk.run.subjects), int(layout.starts[1])
        by_tile = buffers.view("subject_loglik", -(-n_subjects // WIDTH), WIDTH)
        self.subject_loglik = by_tile.ravel()[:n_subjects]
        tables, tallies = (chain.starts, chain.moves), (chain.start_tally, chain.move_tally)
        if isinstance(layout, Tiles):
            self.forward = buffers.view("forward", Q, longest, K + 1, WIDTH)
            self._forward_backward = partial(
                kernels.forward_backward, state_indices(K), space.node_log_weights, layout.starts,
                layout.start_rows, chain.move_rows, layout.weight, *tables,
                self.smoothed.reshape(Q, K, -1, WIDTH), self.log_scale, self.forward,
                buffers.view("scratch", 2 * K + Q, WIDTH), *tallies, by_tile,
            )  # fmt: skip
        else:
            self._forward_backward = partial(
                strip.forward_backward, *layout, *tables, self._flat, self.log_scale.ravel(),
                buffers.view("forward", longest, K + 1), buffers.view("scratch", 2, K), *tallies,
                self.subject_loglik,
            )  # fmt: skip

    def emit(self) -> None:
        """Leave each cell's emission, up to a factor, in ``smoothed``."""
        for response in self.passes:
            response.emit()
        for response in self.passes[1:]:
            self.by_row *= response.emission
            self._row_scale += response.log_scale
        if self.chunk.kinds is not None:
            kernels.from_kinds(
                self.chunk.kinds,
                self._flat_rows,
                self._row_scale.ravel(),
                self._flat,
                self.log_scale.ravel(),
            )

    def smooth(self) -> float:
        """The log-likelihood at ``buffers.values``, or NaN if this chunk needs the safe route."""
        self.emit()
        self.chain.fill()
        return self._forward_backward()

    def smoothed_by_row(self) -> Floats:
        if self.chunk.kinds is not None:
            kernels.into_kinds(self.chunk.kinds, self._flat, self._flat_rows)
        return self.by_row

    def gradient(self) -> Floats:
        """The gradient at the point of the last ``smooth``."""
        self.buffers.gradient.fill(0.0)
        self.chain.pull_back()
        smoothed = self.smoothed_by_row()
        for response in self.passes:
            response.add_score(smoothed)
        self.chain.add_score()
        return self.buffers.gradient.copy()
