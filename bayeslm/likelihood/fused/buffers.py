"""One chunk's value and gradient, on buffers that belong to one thread.

Every view and argument list is made once, because at the skin trial's size the Python around the
kernels costs as much as they do.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayeslm.arrays import Floats
from bayeslm.families.base import Family
from bayeslm.likelihood.chain import add_logit_score, fill_probs
from bayeslm.likelihood.fused import kernels, strip
from bayeslm.likelihood.fused.tiles import Chunk, TiledResponse
from bayeslm.likelihood.layout import Layout, ResponseParameters
from bayeslm.likelihood.problem import add_collapsed, expand
from bayeslm.likelihood.states import StateSpace
from bayeslm.numerics.lanes import WIDTH, aligned
from bayeslm.numerics.scaling import exponentiate

_NO_INTERCEPTS = np.zeros(0)


class Buffers:
    """Scratch memory that a thread's chunks share."""

    def __init__(self, layout: Layout) -> None:
        self.values, self.gradient = np.zeros(layout.size), np.zeros(layout.size)
        self.params, self.score = layout.split(self.values), layout.split(self.gradient)
        self._pool: dict[object, Floats] = {}

    def view(self, name: object, *shape: int) -> Floats:
        size = math.prod(shape)
        if name not in self._pool or len(self._pool[name]) < size:
            self._pool[name] = aligned(size + size // 8)
        return self._pool[name][:size].reshape(shape)


class _ResponsePass:
    """Emission probabilities before the chain's pass, and the response's score after it.

    A family's ``tile_kernel(y, seen, constant, extra, intercepts, eta, emission, log_scale, d_extra)``
    fills the last three, with an emission of 1 and derivatives of 0 where nothing was seen, and
    overwrites ``eta`` with the derivative of the log-density. ``extra`` has one row if the states
    share it. ``intercepts`` is empty unless they are all that sets the states' ``eta`` apart.
    """

    def __init__(
        self, index: int, family: Family, tiled: TiledResponse, space: StateSpace, buffers: Buffers
    ) -> None:
        self.family, self.tiled, self.space = family, tiled, space
        self.params: ResponseParameters = buffers.params.responses[index]
        self.score: ResponseParameters = buffers.score.responses[index]
        cells = (space.size, *tiled.y.shape)
        self.eta = buffers.view(("eta", index), len(self.params.coef), *cells)
        self.d_extra = buffers.view(("d_extra", index), self.params.extra.shape[1], *cells)
        self.emission = buffers.view(("emission", index), *cells)
        self.log_scale = buffers.view(("log_scale", index), *tiled.y.shape)
        self.direct = space.is_plain
        if self.direct:
            self.state_coef, self.extra = self.params.state_coef, self.params.extra
            self.state_score, self.extra_score = self.score.state_coef, self.score.extra
        else:
            self.state_coef, self.extra = expand(space, self.params)
            self.state_score, self.extra_score = map(np.zeros_like, (self.state_coef, self.extra))
        self.sums = aligned(tiled.shared.shape[1] + self.state_coef[:, 0].size, WIDTH)
        self.kernel = family.tile_kernel()

    def emit(self) -> None:
        tiled, eta = self.tiled, self.eta
        if not self.direct:
            self.state_coef, self.extra = expand(self.space, self.params)
        kernels.linear_predictors(
            tiled.offset, tiled.shared, tiled.slopes, self.params.coef, self.state_coef, eta
        )
        if self.kernel is not None:
            intercepts = _NO_INTERCEPTS if tiled.slopes.size else self.state_coef.ravel()
            self.kernel(
                tiled.y, tiled.seen, tiled.constant, self.extra, intercepts, eta,
                self.emission, self.log_scale, self.d_extra,
            )  # fmt: skip
            return
        y, trials, flat = tiled.y.ravel(), tiled.trials.ravel(), eta.reshape(*eta.shape[:2], -1)
        if tiled.kinds is not None:
            first = tiled.kinds[0]
            y, trials, flat = (
                y[first],
                trials[first] if len(trials) > 1 else trials,
                flat[..., first],
            )
        with np.errstate(all="ignore"):
            density = self.family.density(y, flat, self.extra.T[..., None], trials)
        for out, part in zip((self.emission, eta, self.d_extra), density, strict=True):
            if tiled.kinds is None:
                out[...] = np.where(tiled.seen, part.reshape(out.shape), 0.0)
            else:  # Kind -1 takes the zero at the end.
                padded = np.concatenate([part, np.zeros((*part.shape[:-1], 1))], axis=-1)
                padded.take(tiled.kinds[1], -1, out.reshape(*part.shape[:-1], tiled.y.size), "wrap")
        exponentiate(self.emission, tiled.seen, self.log_scale)

    def add_score(self, smoothed: Floats) -> None:
        tiled = self.tiled
        kernels.coefficient_scores(
            smoothed, self.eta, self.d_extra, tiled.shared, tiled.slopes, self.sums,
            self.score.coef, self.state_score, self.extra_score,
        )  # fmt: skip
        if not self.direct:
            add_collapsed(self.space, self.state_score, self.extra_score, self.score)
            self.state_score.fill(0.0)
            self.extra_score.fill(0.0)


class Workspace:
    """After ``smooth``: ``smoothed``, ``starts``, ``moves`` and ``subject_loglik`` hold the E-step."""

    def __init__(self, chunk: Chunk, families: list[Family], buffers: Buffers) -> None:
        self.chunk, self.buffers, chain = chunk, buffers, chunk.chain
        K, self.plain = chain.space.size, chain.space.is_plain
        self.passes = [
            _ResponsePass(index, family, tiled, chain.space, buffers)
            for index, (family, tiled) in enumerate(zip(families, chunk.responses, strict=True))
        ]
        self.smoothed, self.log_scale = self.passes[0].emission, self.passes[0].log_scale
        self.start_probs = buffers.view("start_probs", len(chain.initial.design), 1, K)
        self.move_probs = buffers.view("move_probs", len(chain.transition.design), K, K)
        self.starts = buffers.view("starts", *self.start_probs.shape)
        self.moves = buffers.view("moves", *self.move_probs.shape)
        n_subjects, longest = len(chunk.run.subjects), int(chunk.arrangement.starts[1])
        by_tile = buffers.view("subject_loglik", -(-n_subjects // WIDTH), WIDTH)
        self.subject_loglik = by_tile.ravel()[:n_subjects]
        self.forward_backward: Callable[..., float]
        if chunk.run.in_tiles:
            self.forward_backward = partial(kernels.forward_backward, kernels.state_indices(K))
            loglik = by_tile
            cells = self.smoothed, self.log_scale
            forward = buffers.view("forward", longest, K + 1, WIDTH)
            scratch = buffers.view("scratch", 2 * K + 4, K, WIDTH)
        else:
            self.forward_backward, loglik = strip.forward_backward, self.subject_loglik
            cells = self.smoothed.reshape(K, -1), self.log_scale.ravel()
            forward = buffers.view("forward", longest, K + 1)
            scratch = buffers.view("scratch", 2, K)
        self.arguments = (
            *chunk.arrangement, self.start_probs, self.move_probs, *cells, forward, scratch,
            self.starts, self.moves, loglik,
        )  # fmt: skip

    def smooth(self) -> float:
        """The log-likelihood at ``buffers.values``, or NaN if this chunk needs the safe route."""
        chain, params = self.chunk.chain, self.buffers.params
        for response in self.passes:
            response.emit()
        for response in self.passes[1:]:
            self.smoothed *= response.emission
            self.log_scale += response.log_scale
        if self.plain:
            start, move = chain.initial, chain.transition
            fill_probs(start.design, params.initial, start.allowed, False, self.start_probs)
            fill_probs(move.design, params.transition, move.allowed, False, self.move_probs)
        else:
            self.start_probs[...], self.move_probs[...] = chain.combined(params)
        return self.forward_backward(*self.arguments)

    def gradient(self) -> Floats:
        """The gradient at the point of the last ``smooth``."""
        chain, score = self.chunk.chain, self.buffers.score
        self.buffers.gradient.fill(0.0)
        for response in self.passes:
            response.add_score(self.smoothed)
        if self.plain:
            add_logit_score(chain.initial.design, self.start_probs, self.starts, score.initial)
            add_logit_score(chain.transition.design, self.move_probs, self.moves, score.transition)
        else:
            chain.add_score(self.buffers.params, self.starts, self.moves, score)
        return self.buffers.gradient.copy()
