"""From log-densities to numbers that probability space can hold."""

from bayeslm.arrays import Floats
from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import exp, load, maximum, store, where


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
