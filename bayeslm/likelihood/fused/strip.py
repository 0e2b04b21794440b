"""The forward-backward pass for subjects laid end to end, one number at a time (see ``tiles``)."""

import math

from bayeslm.likelihood.fused.kernels import FLOOR, SMALLEST_PRODUCT, rounding_allowance
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import WIDTH
from bayeslm.type_names.arrays import Floats, Ints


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
    """As ``kernels.forward_backward``, which explains the method, with emission (K, cells).

    Pattern p is in lane p % WIDTH of row p // WIDTH of the tables.
    """
    K, backward, ahead = len(emission), scratch[0], scratch[1]
    start_tally.fill(0.0)
    move_tally.fill(0.0)
    loglik = 0.0

    for subject in range(len(weights)):
        first, length = starts[subject], starts[subject + 1] - starts[subject]
        at, own = divmod(initial_pattern[subject], WIDTH)
        start, weight = initial_probs[at, 0, :, own], weights[subject]

        product, logs, inverse = 1.0, 0.0, 1.0
        for t in range(length):
            cell, mass = first + t, 0.0
            row, lane = divmod(transition_pattern[cell], WIDTH)
            for j in range(K):
                predicted = start[j] if t == 0 else 0.0
                for k in range(K if t else 0):
                    predicted += forward[t - 1, k] * transition_probs[0, row, k, j, lane]
                forward[t, j] = predicted * inverse * emission[j, cell] + FLOOR
                mass += forward[t, j]
            inverse = forward[t, K] = 1.0 / mass
            product *= mass
            logs += log_scale[cell]
            if t == length - 1 or product < SMALLEST_PRODUCT:
                logs, product = logs + math.log(product), 1.0
        subject_loglik[subject] = logs
        loglik += logs * weight

        backward.fill(1.0)
        for t in range(length - 1, -1, -1):
            cell = first + t
            row, lane = divmod(transition_pattern[cell], WIDTH)
            for j in range(K):
                scaled = backward[j] * forward[t, K]
                ahead[j] = emission[j, cell] * scaled
                emission[j, cell] = forward[t, j] * scaled * weight
            for k in range(K if t else 0):
                origin, onward = forward[t - 1, k] * forward[t - 1, K] * weight, 0.0
                for j in range(K):
                    move_tally[0, row, k, j, lane] += origin * ahead[j]
                    onward += transition_probs[0, row, k, j, lane] * ahead[j]
                backward[k] = onward

        agreement = 0.0
        for j in range(K):
            agreement += start[j] * ahead[j]
            start_tally[at, 0, j, own] += ahead[j] * weight
        if not abs(agreement - 1) < rounding_allowance(length):
            return math.nan

    for j in range(K):
        for padding in range(starts[-1], emission.shape[1]):
            emission[j, padding] = 0.0
    return loglik
