"""From log-densities to numbers that probability space can hold."""

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, exp, load, log, maximum, store, where
from bayeslm.type_names.arrays import Floats


@kernel
def exponentiate(density: Floats, seen: Floats, log_scale: Floats) -> None:
    """Turn log-densities (K, steps, WIDTH) into ratios to the largest, and keep its log."""
    n_states, n_steps, _ = density.shape
    # The steps are innermost, so that memory is read in order.
    for step in range(n_steps):
        store(log_scale, step, load(density, (0, step)))
    for k in range(1, n_states):
        for step in range(n_steps):
            store(log_scale, step, maximum(load(log_scale, step), load(density, (k, step))))
    for k in range(n_states):
        for step in range(n_steps):
            ratio = exp(load(density, (k, step)) - load(log_scale, step))
            store(density, (k, step), where(load(seen, step), ratio, 1.0))
    for step in range(n_steps):
        store(log_scale, step, where(load(seen, step), load(log_scale, step), 0.0))


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x >= 0, and NaN for an infinite x. It adds back what 1 + x rounded off."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
