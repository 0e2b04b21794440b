"""The compiled passes of the hazard in continuous time.

Its intensities drain the states between rows. An exit also multiplies the emission of its cell by
the intensity of its reason. ``left`` (steps, reasons) marks those cells, which are few.
"""

from bayeslm.numerics.jit import kernel
from bayeslm.numerics.lanes import (
    add_to,
    all_between,
    exp,
    load,
    maximum,
    spread,
    store,
    where,
)
from bayeslm.type_names.arrays import Floats, Ints


@kernel
def emit_exits(
    exit_steps: Ints,
    left: Floats,
    eta: Floats,
    scratch: Floats,
    emission: Floats,
    log_scale: Floats,
) -> None:
    """Multiply ``emission`` (states, steps) by the intensities of the exits that happened."""
    n_reasons, n_states, _, _ = eta.shape
    for step in exit_steps:
        largest = spread(-1e300)
        for k in range(n_states):
            log_intensity = spread(0.0)
            for reason in range(n_reasons):
                log_intensity += where(
                    load(left, (step, reason)), load(eta, (reason, k, step)), 0.0
                )
            store(scratch, k, log_intensity)
            largest = maximum(largest, log_intensity)
        add_to(log_scale, step, largest)
        for k in range(n_states):
            store(emission, (k, step), load(emission, (k, step)) * exp(load(scratch, k) - largest))


@kernel
def to_intensities(open_exits: Floats, eta: Floats, leak: Floats) -> None:
    """Turn eta (reasons, states, steps) into the open exits' intensities, and sum them in ``leak``."""
    n_reasons, n_states, n_steps, _ = eta.shape
    for reason in range(n_reasons):
        for k in range(n_states):
            last_eta = spread(0.0)
            intensity = spread(1.0)
            for step in range(n_steps):
                own_eta = load(eta, (reason, k, step))
                # Most hazards have no covariate that changes from one row to the next.
                if not all_between(own_eta - last_eta, -1e-300, 1e-300):
                    last_eta = own_eta
                    intensity = exp(own_eta)
                if_open = where(load(open_exits, (step, reason)), intensity, 0.0)
                store(eta, (reason, k, step), if_open)
                store(leak, (k, step), if_open + load(leak, (k, step)) if reason else if_open)


@kernel
def to_exit_scores(
    exit_steps: Ints, left: Floats, smoothed: Floats, d_leak: Floats, intensities: Floats
) -> None:
    """Turn the intensities into the exits that happened in each state, less those expected."""
    n_reasons, n_states, n_steps, _ = intensities.shape
    for reason in range(n_reasons):
        for k in range(n_states):
            for step in range(n_steps):
                place = (reason, k, step)
                store(intensities, place, load(intensities, place) * load(d_leak, (k, step)))
            for step in exit_steps:
                happened = load(left, (step, reason)) * load(smoothed, (k, step))
                add_to(intensities, (reason, k, step), happened)
