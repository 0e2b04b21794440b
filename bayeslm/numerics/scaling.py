"""From log-densities to numbers that probability space can hold."""

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, exp, load, log, maximum, store, where
from bayeslm.type_names.arrays import Floats


@kernel
def exponentiate(density: Floats, seen: Floats, log_scale: Floats) -> None:
    """Turn log-densities (K, steps, WIDTH) into ratios to the largest, and keep its log."""
    for step in range(density.shape[1]):
        is_seen = load(seen, step)
        largest = load(density, (0, step))
        for k in range(1, len(density)):
            largest = maximum(largest, load(density, (k, step)))
        store(log_scale, step, where(is_seen, largest, 0.0))
        for k in range(len(density)):
            ratio = exp(load(density, (k, step)) - largest)
            store(density, (k, step), where(is_seen, ratio, 1.0))


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x >= 0, and NaN for an infinite x. It adds back what 1 + x rounded off."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
