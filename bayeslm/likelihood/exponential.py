"""exp(G d) for a generator G and a gap d, and its exact derivative, for ``WIDTH`` matrices at once.

With mu the fastest rate of leaving a state, G + mu I has no negative entry. So its Taylor series
and the squarings after it cancel nothing, and small probabilities keep their precision. No
eigenvalues are needed, so none can coincide. Two states have a formula, which is used where it
cancels nothing either.

``rates`` are the off-diagonal of G. A state's ``leak`` is its intensity of leaving the chain.
"""

import math

import numpy as np

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import (
    WIDTH,
    Lanes,
    add_to,
    all_between,
    exp,
    in_lanes,
    load,
    maximum,
    out_of_lanes,
    spread,
    store,
)
from bayeslm.type_names.arrays import Floats, Ints

_SMALL = 1 / 16  # mu d is halved to this, where nine terms are exact to rounding
# Each squaring doubles the rounding error. Past ten million moves in one gap, the result is NaN.
_MOST_SQUARINGS = 28
_TAYLOR = np.array([1 / math.factorial(n) for n in range(170)])

# Places in the scratch array. Each matrix has its derivative _SLOPE places further on.
_MATRIX = 0  # (G + mu I) d / 2^squarings
_SQUARE = 1
_CUBE = 2
_SUM = 3  # This place and the next hold the result in turn.
_SLOPE = 5
SCRATCH = 2 * _SLOPE

# Series in w for cosh(sqrt(w)), for sinh(sqrt(w)) / sqrt(w), and for the derivative of the latter.
_COSH = _TAYLOR[0:20:2].copy()
_SINH = _TAYLOR[1:19:2].copy()
_SINH_SLOPE = _TAYLOR[3:21:2] * np.arange(1, 10)

Indices = tuple[int, ...] | Ints  # Kernels use only their length.


def state_indices(n_states: int) -> Indices:
    """0, 1, ... A tuple's length is part of its type, so the usual sizes compile unrolled."""
    return tuple(range(n_states)) if 1 <= n_states <= 4 else np.arange(n_states)


@inlined
def _rate_of_leaving(K: int, rates: Floats, k: int, leak: Floats, first: int, step: int) -> Lanes:
    """Minus the diagonal of G, for state k. The block's leaks begin at row ``first``."""
    leaving = load(leak, (first + k, step)) if len(leak) else spread(0.0)
    for j in range(K):
        leaving += load(rates, (k, j))
    return leaving


@inlined
def _shrink(
    states: Indices, rates: Floats, leak: Floats, first: int, step: int, gap: Lanes, scratch: Floats
) -> tuple[int, Lanes]:
    """Put (G + mu I) d / 2^n in its place, and give n and exp(-mu d / 2^n)."""
    K = len(states)
    mu = spread(0.0)
    for k in range(K):
        leaving = _rate_of_leaving(K, rates, k, leak, first, step)
        store(scratch, (_MATRIX, k, k), leaving)
        mu = maximum(mu, leaving)
    squarings = 0
    while not all_between(mu * gap, -1.0, _SMALL):
        gap *= 0.5
        squarings += 1
        if squarings > _MOST_SQUARINGS:
            return 0, spread(math.nan)
    for k in range(K):
        for j in range(K):
            entry = mu - load(scratch, (_MATRIX, k, k)) if j == k else load(rates, (k, j))
            store(scratch, (_MATRIX, k, j), entry * gap)
    return squarings, exp(0.0 - mu * gap)


@inlined
def _product(states: Indices, scratch: Floats, left: int, right: int, k: int, j: int) -> Lanes:
    """Entry (k, j) of the product of the matrices in two places."""
    value = load(scratch, (left, k, 0)) * load(scratch, (right, 0, j))
    for i in range(1, len(states)):
        value += load(scratch, (left, k, i)) * load(scratch, (right, i, j))
    return value


@inlined
def _next_terms(scratch: Floats, offset: int, power: int, k: int, j: int) -> Lanes:
    """The matrix and its square, times the two Taylor coefficients after that of ``power``."""
    linear = load(scratch, (_MATRIX + offset, k, j)) * _TAYLOR[power + 1]
    return linear + load(scratch, (_SQUARE + offset, k, j)) * _TAYLOR[power + 2]


@inlined
def _series(states: Indices, scratch: Floats, squarings: int, decay: Lanes, slopes: bool) -> int:
    """Compute the exponential, with its derivative if ``slopes``, and give its place.

    Each turn makes one matrix product: the square and the cube, then Horner's rule in the cube,
    three terms at a time, and then the squarings. One loop for all keeps the kernel small.
    """
    K = len(states)
    horner_turns = max(3, K // 3 + 2)
    result = _SUM
    for turn in range(-2, horner_turns + squarings):
        if turn < 0:
            out = _SQUARE if turn == -2 else _CUBE
            left = out - 1
            right = _MATRIX
        else:
            out = _SUM + 1 if result == _SUM else _SUM
            left = _CUBE if turn < horner_turns else result
            right = result
            result = out
        multiplies = turn != 0
        adds_terms = 0 <= turn < horner_turns
        power = 3 * (horner_turns - 1 - turn)
        factor = decay if turn == horner_turns - 1 else spread(1.0)
        for k in range(K):
            for j in range(K):
                entry = _product(states, scratch, left, right, k, j) if multiplies else spread(0.0)
                if adds_terms:
                    constant = _TAYLOR[power] if j == k else 0.0
                    entry += _next_terms(scratch, 0, power, k, j) + constant
                store(scratch, (out, k, j), entry * factor)
                if slopes:
                    slope = _next_terms(scratch, _SLOPE, power, k, j) if adds_terms else spread(0.0)
                    if multiplies:
                        slope += _product(states, scratch, left + _SLOPE, right, k, j)
                        slope += _product(states, scratch, left, right + _SLOPE, k, j)
                    store(scratch, (out + _SLOPE, k, j), slope * factor)
    return result


@inlined
def _polynomial(coefficients: Floats, x: Lanes) -> Lanes:
    value = spread(coefficients[-1])
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value


@inlined
def _two_state_parts(
    rates: Floats, leak: Floats, first: int, step: int, gap: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """G d = mean I + N, with N = [[tilt, up], [down, -tilt]]. Gives those four, and w: N N = w I.

    Then exp(G d) = exp(mean) (cosh(r) I + sinh(r) / r N), where r is the root of w.
    """
    leaving_first = _rate_of_leaving(2, rates, 0, leak, first, step)
    leaving_second = _rate_of_leaving(2, rates, 1, leak, first, step)
    mean = (leaving_first + leaving_second) * gap * -0.5
    tilt = (leaving_second - leaving_first) * gap * 0.5
    up = load(rates, (0, 1)) * gap
    down = load(rates, (1, 0)) * gap
    return mean, tilt, up, down, tilt * tilt + up * down


@inlined
def _two_state_exponential(
    rates: Floats, leak: Floats, first: int, step: int, gap: Lanes, out: Floats
) -> bool:
    """Fill ``out`` (2, 2) by the formula. False, with nothing done, where that is not exact."""
    mean, tilt, up, down, w = _two_state_parts(rates, leak, first, step, gap)
    if not all_between(w, -1.0, 1.0):
        return False
    decay = exp(mean)
    cosh = decay * _polynomial(_COSH, w)
    sinh = decay * _polynomial(_SINH, w)
    store(out, (0, 0), cosh + sinh * tilt)
    store(out, (0, 1), sinh * up)
    store(out, (1, 0), sinh * down)
    store(out, (1, 1), cosh - sinh * tilt)
    return True


@inlined
def _two_state_slopes(
    rates: Floats, leak: Floats, first: int, step: int, gap: Lanes, d_out: Floats, slopes: Floats
) -> bool:
    """Fill ``slopes`` (2, 2) with the transposed derivatives in G, if the formula is exact."""
    mean, tilt, up, down, w = _two_state_parts(rates, leak, first, step, gap)
    if not all_between(w, -1.0, 1.0):
        return False
    decay = exp(mean) * gap
    cosh = decay * _polynomial(_COSH, w)
    sinh = decay * _polynomial(_SINH, w)
    trace = load(d_out, (0, 0)) + load(d_out, (1, 1))
    contrast = load(d_out, (0, 0)) - load(d_out, (1, 1))
    along_n = tilt * contrast + up * load(d_out, (0, 1)) + down * load(d_out, (1, 0))
    d_mean = cosh * trace + sinh * along_n
    d_w = 0.5 * sinh * trace + decay * _polynomial(_SINH_SLOPE, w) * along_n
    d_tilt = sinh * contrast + 2.0 * tilt * d_w
    store(slopes, (0, 0), 0.5 * (d_mean + d_tilt))
    store(slopes, (1, 0), sinh * load(d_out, (0, 1)) + down * d_w)
    store(slopes, (0, 1), sinh * load(d_out, (1, 0)) + up * d_w)
    store(slopes, (1, 1), 0.5 * (d_mean - d_tilt))
    return True


@inlined
def _takes_no_time(gap: Lanes) -> bool:
    """So it is with every tile's first step."""
    return all_between(gap, -1.0, 1e-300)


@kernel
def exponentials(
    states: Indices,
    rates: Floats,
    rows: Ints,
    gaps: Floats,
    leak: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Fill out (blocks * steps, K, K). Each step has its row of ``rates``.

    ``leak`` is (blocks * K, steps), or empty for one block with no exits.
    """
    K = len(states)
    n_steps = len(gaps)
    for block in range(len(out) // max(n_steps, 1)):
        for step in range(n_steps):
            gap = load(gaps, step)
            own_rates = rates[rows[step]]
            matrix = out[block * n_steps + step]
            if _takes_no_time(gap):
                for k in range(K):
                    for j in range(K):
                        store(matrix, (k, j), 1.0 if j == k else 0.0)
                continue
            if K == 1:
                leaving = _rate_of_leaving(K, own_rates, 0, leak, block, step)
                store(matrix, (0, 0), exp(0.0 - leaving * gap))
                continue
            if K == 2 and _two_state_exponential(own_rates, leak, block * K, step, gap, matrix):
                continue
            squarings, decay = _shrink(states, own_rates, leak, block * K, step, gap, scratch)
            result = _series(states, scratch, squarings, decay, False)
            for k in range(K):
                for j in range(K):
                    store(matrix, (k, j), load(scratch, (result, k, j)))


@inlined
def _generator_slopes(
    states: Indices,
    rates: Floats,
    leak: Floats,
    first: int,
    step: int,
    gap: Lanes,
    d_out: Floats,
    scratch: Floats,
) -> int:
    """Compute the transposed derivatives in G, and give their place.

    They are the derivative of the exponential in the direction of ``d_out`` transposed.
    """
    K = len(states)
    if K == 1:
        staying = exp(0.0 - _rate_of_leaving(K, rates, 0, leak, first, step) * gap)
        store(scratch, (_SLOPE, 0, 0), load(d_out, (0, 0)) * staying * gap)
        return _SLOPE
    if K == 2 and _two_state_slopes(rates, leak, first, step, gap, d_out, scratch[_SLOPE]):
        return _SLOPE
    squarings, decay = _shrink(states, rates, leak, first, step, gap, scratch)
    halved_gap = gap * 0.5**squarings
    for k in range(K):
        for j in range(K):
            store(scratch, (_MATRIX + _SLOPE, k, j), load(d_out, (j, k)) * halved_gap)
    return _series(states, scratch, squarings, decay, True) + _SLOPE


@kernel
def pull_back(
    states: Indices,
    rates: Floats,
    rows: Ints,
    gaps: Floats,
    leak: Floats,
    scratch: Floats,
    d_out: Floats,
    d_rates: Floats,
    d_leak: Floats,
) -> None:
    """From derivatives in the exponentials to those in the rates, which are added, and the leaks."""
    K = len(states)
    n_steps = len(gaps)
    for block in range(len(d_out) // max(n_steps, 1)):
        first = block * K
        for step in range(n_steps):
            row = rows[step]
            gap = load(gaps, step)
            if _takes_no_time(gap):
                if len(leak):
                    for k in range(K):
                        store(d_leak, (first + k, step), 0.0)
                continue
            d_matrix = d_out[block * n_steps + step]
            place = _generator_slopes(states, rates[row], leak, first, step, gap, d_matrix, scratch)
            for k in range(K):
                # Every way out of a state also lowers the diagonal.
                d_diagonal = load(scratch, (place, k, k))
                if len(leak):
                    store(d_leak, (first + k, step), 0.0 - d_diagonal)
                for j in range(K):
                    add_to(d_rates, (row, k, j), load(scratch, (place, j, k)) - d_diagonal)


class Exponentials:
    """The exponentials of plain arrays: rates (n, K, K), gaps (n,) and leaks (n, K)."""

    def __init__(self, rates: Floats, gaps: Floats, leak: Floats) -> None:
        self.count, K = leak.shape
        self._rates = in_lanes(rates)
        self._leak = np.ascontiguousarray(in_lanes(leak).transpose(1, 0, 2))
        self._generators = (
            state_indices(K),
            self._rates,
            np.arange(len(self._rates)),
            in_lanes(gaps),
            self._leak,
            np.empty((SCRATCH, K, K, WIDTH)),
        )

    def matrices(self) -> Floats:
        """(n, K, K)."""
        out = np.empty_like(self._rates)
        exponentials(*self._generators, out)
        return out_of_lanes(out, self.count)

    def pulled_back(self, d_matrices: Floats) -> tuple[Floats, Floats]:
        """The derivatives in the rates and in the leaks, from those in the matrices."""
        d_rates = np.zeros_like(self._rates)
        d_leak = np.empty_like(self._leak)
        pull_back(*self._generators, in_lanes(d_matrices), d_rates, d_leak)
        d_leak_by_row = d_leak.transpose(1, 0, 2)
        return out_of_lanes(d_rates, self.count), out_of_lanes(d_leak_by_row, self.count)
