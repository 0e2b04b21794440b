"""From log-densities to numbers that probability space can hold."""

from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, exp, load, log, maximum, store, where
from bayeslm.type_names.arrays import Floats


@kernel
def exponentiate(density: Floats, seen: Floats, log_scale: Floats) -> None:
    """Turn log-densities (K, steps, WIDTH) into ratios to the largest, and keep its log."""
    for s in range(density.shape[1]):
        present = load(seen, s)
        top = load(density, (0, s))
        for k in range(1, len(density)):
            top = maximum(top, load(density, (k, s)))
        store(log_scale, s, where(present, top, 0.0))
        for k in range(len(density)):
            store(density, (k, s), where(present, exp(load(density, (k, s)) - top), 1.0))


@inlined
def log1p(x: Lanes) -> Lanes:
    """For x >= 0. Adds back what 1 + x rounded off, which also turns an infinite x into NaN."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded
