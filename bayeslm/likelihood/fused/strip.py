"""The forward-backward pass for subjects laid end to end, one number at a time (see ``tiles``).

``kernels.forward_backward`` explains the method. Here ``emission`` is (K, cells), and pattern p is
in lane p % WIDTH of row p // WIDTH of the chain's tables.
"""

import math

from bayeslm.likelihood.fused.kernels import FLOOR, SMALLEST_PRODUCT, rounding_allowance
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import WIDTH
from bayeslm.type_names.arrays import Floats, Ints


@inlined
def _forward_pass(
    first: int,
    length: int,
    start: Floats,
    transition_pattern: Ints,
    transition_probs: Floats,
    emission: Floats,
    log_scale: Floats,
    forward: Floats,
) -> float:
    """One subject's log-likelihood. ``forward[t, K]`` is one over the sum of ``forward[t, :K]``."""
    K = len(emission)
    product = 1.0
    loglik = 0.0
    inverse_mass = 1.0
    for t in range(length):
        cell = first + t
        row, lane = divmod(transition_pattern[cell], WIDTH)
        mass = 0.0
        for j in range(K):
            if t == 0:
                predicted = start[j]
            else:
                predicted = 0.0
                for k in range(K):
                    predicted += forward[t - 1, k] * transition_probs[0, row, k, j, lane]
            forward[t, j] = predicted * inverse_mass * emission[j, cell] + FLOOR
            mass += forward[t, j]
        inverse_mass = 1.0 / mass
        forward[t, K] = inverse_mass
        product *= mass
        loglik += log_scale[cell]
        if t == length - 1 or product < SMALLEST_PRODUCT:
            loglik += math.log(product)
            product = 1.0
    return loglik


@inlined
def _backward_pass(
    first: int,
    length: int,
    weight: float,
    transition_pattern: Ints,
    transition_probs: Floats,
    emission: Floats,
    forward: Floats,
    backward: Floats,
    ahead: Floats,
    move_tally: Floats,
) -> None:
    """Turn one subject's emissions into smoothed probabilities, and tally their moves."""
    K = len(emission)
    backward.fill(1.0)
    for t in range(length - 1, -1, -1):
        cell = first + t
        for j in range(K):
            scaled = backward[j] * forward[t, K]
            ahead[j] = emission[j, cell] * scaled
            emission[j, cell] = forward[t, j] * scaled * weight
        if t == 0:
            break
        row, lane = divmod(transition_pattern[cell], WIDTH)
        for k in range(K):
            origin = forward[t - 1, k] * forward[t - 1, K] * weight
            onward = 0.0
            for j in range(K):
                move_tally[0, row, k, j, lane] += origin * ahead[j]
                onward += transition_probs[0, row, k, j, lane] * ahead[j]
            backward[k] = onward


@kernel
def forward_backward(
    starts: Ints,
    initial_pattern: Ints,
    transition_pattern: Ints,
    weights: Floats,
    initial_probs: Floats,
    transition_probs: Floats,
    emission: Floats,
    log_scale: Floats,
    forward: Floats,
    scratch: Floats,
    start_tally: Floats,
    move_tally: Floats,
    subject_loglik: Floats,
) -> float:
    """The weighted log-likelihood, or NaN if probability space cannot give it exactly."""
    K = len(emission)
    backward = scratch[0]
    ahead = scratch[1]
    start_tally.fill(0.0)
    move_tally.fill(0.0)
    weighted_loglik = 0.0
    for subject in range(len(weights)):
        first = starts[subject]
        length = starts[subject + 1] - first
        weight = weights[subject]
        row, lane = divmod(initial_pattern[subject], WIDTH)
        start = initial_probs[row, 0, :, lane]
        subject_loglik[subject] = _forward_pass(
            first, length, start, transition_pattern, transition_probs, emission, log_scale, forward
        )
        weighted_loglik += subject_loglik[subject] * weight
        _backward_pass(
            first,
            length,
            weight,
            transition_pattern,
            transition_probs,
            emission,
            forward,
            backward,
            ahead,
            move_tally,
        )
        backward_over_forward = 0.0
        for j in range(K):
            backward_over_forward += start[j] * ahead[j]
            start_tally[row, 0, j, lane] += ahead[j] * weight
        if not abs(backward_over_forward - 1) < rounding_allowance(length):
            return math.nan

    for j in range(K):
        for padding in range(starts[-1], emission.shape[1]):
            emission[j, padding] = 0.0
    return weighted_loglik
