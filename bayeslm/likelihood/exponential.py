"""exp(G d) for a generator G, and its exact derivative, for ``WIDTH`` matrices at a time.

G + mu I has no negative entry, so its Taylor series and the squarings after it cancel nothing, and
small probabilities keep their precision. No eigenvalues are needed, so none can coincide.
``rates`` are the off-diagonal of G. A state's ``leak`` is its intensity of leaving the chain.
"""

import math

import numpy as np

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import WIDTH, Lanes, all_between, exp, load, maximum, spread, store
from bayeslm.type_names.arrays import Floats, Ints

_SMALL = 1 / 16  # mu d is halved to this, where nine terms are exact to rounding
# Each squaring doubles the rounding error. Past ten million moves in one gap, the result is NaN.
_MOST_SQUARINGS = 28
# Places in the scratch array: the small matrix, its square and its cube, and two for the sum, used in
# turn. Their derivatives lie _SLOPE further on.
_A, _SQUARE, _CUBE, _SUM, _SLOPE = 0, 1, 2, 3, 5
SCRATCH = 2 * _SLOPE
_TAYLOR = np.array([1 / math.factorial(n) for n in range(170)])

States = tuple[int, ...] | Ints


def state_indices(n_states: int) -> States:
    """A tuple's length is part of its type, so the usual sizes each compile with loops unrolled."""
    return tuple(range(n_states)) if 2 <= n_states <= 4 else np.arange(n_states)


@inlined
def _dot(states: States, scratch: Floats, left: int, right: int, k: int, j: int) -> Lanes:
    value = load(scratch, (left, k, 0)) * load(scratch, (right, 0, j))
    for i in range(1, len(states)):
        value += load(scratch, (left, k, i)) * load(scratch, (right, i, j))
    return value


@inlined
def _next_terms(scratch: Floats, offset: int, n: int, k: int, j: int) -> Lanes:
    first, second = load(scratch, (_A + offset, k, j)), load(scratch, (_SQUARE + offset, k, j))
    return first * _TAYLOR[n + 1] + second * _TAYLOR[n + 2]


@inlined
def _shrink(
    states: States,
    rates: Floats,
    row: int,
    leak: Floats,
    first: int,
    s: int,
    gap: Lanes,
    scratch: Floats,
) -> tuple[int, Lanes]:
    """Put (G + mu I) d / 2^n in its place, and give n and exp(-mu d / 2^n)."""
    K, mu = len(states), spread(0.0)
    for k in range(K):
        out = load(leak, (first + k, s)) if len(leak) else spread(0.0)
        for j in range(K):
            out += load(rates, (row, k, j))
        store(scratch, (_A, k, k), out)
        mu = maximum(mu, out)
    squarings = 0
    while not all_between(mu * gap, -1.0, _SMALL):
        gap, squarings = gap * 0.5, squarings + 1
        if squarings > _MOST_SQUARINGS:
            return 0, spread(math.nan)
    for k in range(K):
        for j in range(K):
            entry = mu - load(scratch, (_A, k, k)) if j == k else load(rates, (row, k, j))
            store(scratch, (_A, k, j), entry * gap)
    return squarings, exp(0.0 - mu * gap)


@inlined
def _series(states: States, scratch: Floats, squarings: int, decay: Lanes, slopes: bool) -> int:
    """Horner's rule in the cube, three terms at a time, then the squarings. Gives the result's place."""
    K = len(states)
    blocks, now = max(3, K // 3 + 2), _SUM
    for turn in range(-2, blocks + squarings):
        out, left, right = 2 * _SUM + 1 - now, _CUBE if turn < blocks else now, now
        if turn < 0:
            out, left, right = turn + 3, turn + 2, _A
        adds, n = 0 <= turn < blocks, 3 * (blocks - 1 - turn)
        factor = decay if turn == blocks - 1 else spread(1.0)
        for k in range(K):
            for j in range(K):
                entry = _dot(states, scratch, left, right, k, j) if turn else spread(0.0)
                if adds:
                    entry += _next_terms(scratch, 0, n, k, j) + _TAYLOR[n] * (j == k)
                store(scratch, (out, k, j), entry * factor)
                if slopes:
                    slope = _next_terms(scratch, _SLOPE, n, k, j) if adds else spread(0.0)
                    if turn:
                        slope += _dot(states, scratch, left + _SLOPE, right, k, j)
                        slope += _dot(states, scratch, left, right + _SLOPE, k, j)
                    store(scratch, (out + _SLOPE, k, j), slope * factor)
        now = out if turn >= 0 else now
    return now


@kernel
def exponentials(
    states: States,
    rates: Floats,
    rows: Ints,
    gaps: Floats,
    leak: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill out (blocks * steps, K, K). ``leak`` is (blocks * K, steps), or empty for one block."""
    K, n_steps = len(states), len(gaps)
    for place in range(len(out)):
        block, s = divmod(place, n_steps)
        now, gap = -1, load(gaps, s)
        if not all_between(gap, -1.0, 1e-300):  # Every tile's first step takes no time.
            squarings, decay = _shrink(states, rates, rows[s], leak, block * K, s, gap, scratch)
            now = _series(states, scratch, squarings, decay, False)
        for k in range(K):
            for j in range(K):
                store(
                    out,
                    (place, k, j),
                    load(scratch, (now, k, j)) if now > 0 else spread(1.0 * (j == k)),
                )


@kernel
def pull_back(
    states: States,
    rates: Floats,
    rows: Ints,
    gaps: Floats,
    leak: Floats,
    scratch: Floats,
    d_out: Floats,
    d_rates: Floats,
    d_leak: Floats,
) -> None:
    """From derivatives in the exponentials to those in the rates, which are added, and the leaks.

    They are the transposed derivative of the exponential in the transposed direction ``d_out``.
    """
    K, n_steps = len(states), len(gaps)
    for place in range(len(d_out)):
        block, s = divmod(place, n_steps)
        row, gap = rows[s], load(gaps, s)
        if all_between(gap, -1.0, 1e-300):
            for k in range(K if len(leak) else 0):
                store(d_leak, (block * K + k, s), 0.0)
            continue
        squarings, decay = _shrink(states, rates, row, leak, block * K, s, gap, scratch)
        step = gap * 0.5**squarings
        for k in range(K):
            for j in range(K):
                store(scratch, (_A + _SLOPE, k, j), load(d_out, (place, j, k)) * step)
        now = _series(states, scratch, squarings, decay, True) + _SLOPE
        for k in range(K):
            stay = load(scratch, (now, k, k))
            if len(leak):
                store(d_leak, (block * K + k, s), 0.0 - stay)
            for j in range(K):
                slope = load(scratch, (now, j, k)) - stay
                store(d_rates, (row, k, j), load(d_rates, (row, k, j)) + slope)


def _in_lanes(array: Floats) -> Floats:
    padded = np.concatenate([array, np.zeros((-len(array) % WIDTH, *array.shape[1:]))])
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, WIDTH, *array.shape[1:]), 1, -1))


def _out_of_lanes(array: Floats, count: int) -> Floats:
    return np.moveaxis(array, -1, 1).reshape(-1, *array.shape[1:-1])[:count]


class Exponentials:
    """The same for plain arrays: rates (n, K, K), gaps (n,) and leaks (n, K)."""

    def __init__(self, rates: Floats, gaps: Floats, leak: Floats) -> None:
        self.count, K = leak.shape
        self._rates = _in_lanes(rates)
        self._leak = np.ascontiguousarray(_in_lanes(leak).transpose(1, 0, 2))
        self._given = (
            state_indices(K), self._rates, np.arange(len(self._rates)), _in_lanes(gaps), self._leak,
            np.empty((SCRATCH, K, K, WIDTH)),
        )  # fmt: skip

    def matrices(self) -> Floats:
        out = np.empty_like(self._rates)
        exponentials(*self._given, out)
        return _out_of_lanes(out, self.count)

    def pulled_back(self, d_matrices: Floats) -> tuple[Floats, Floats]:
        d_rates, d_leak = np.zeros_like(self._rates), np.empty_like(self._leak)
        pull_back(*self._given, _in_lanes(d_matrices), d_rates, d_leak)
        return _out_of_lanes(d_rates, self.count), _out_of_lanes(
            d_leak.transpose(1, 0, 2), self.count
        )
