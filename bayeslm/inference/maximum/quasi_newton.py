"""L-BFGS with all its own work in one compiled step, since SciPy's takes longer than our gradients."""

import math
from functools import partial

import numpy as np

from bayeslm.inference.log_density import ValueAndGradient
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.type_names.arrays import Floats

_MEMORY = 40  # pairs of a step and its change of gradient
_MOST_TRIALS = 30  # in one line search
_RUNNING, _SETTLED, _OUT_OF_STEPS = range(3)
# Rows of the work array. The pairs of steps and changes of gradient follow them.
_TRIAL, _POINT, _GRADIENT, _DIRECTION, _LIMIT, _VARIANCE, _PAIRS = range(7)
# Places in the state. The line search keeps a length that is too short, and one that is too long.
_HEIGHT, _SLOPE, _LENGTH, _SHORT, _LONG, _TRIALS, _STEPS, _STORED = range(8)
_GUESS, _BY_AXIS, _SIZE = range(8, 11)  # The first two hold arguments of ``maximise``.


@inlined
def _dot(a: Floats, b: Floats) -> float:
    value = 0.0
    for i in range(len(a)):
        value += a[i] * b[i]
    return value


@inlined
def _add(out: Floats, factor: float, a: Floats) -> None:
    for i in range(len(out)):
        out[i] += factor * a[i]


@inlined
def _is_held(work: Floats, gradient: Floats, i: int) -> bool:
    """Whether a coordinate is at its limit, and the gradient points beyond that."""
    return abs(work[_TRIAL, i]) >= work[_LIMIT, i] and gradient[i] * work[_TRIAL, i] > 0


@inlined
def _learn_variances(variance: Floats, step: Floats, change: Floats, curvature: float) -> None:
    """Gilbert and Lemaréchal's (1989) update of a diagonal guess at the inverse curvature.

    The data say far more of a mean than of a rare move, so one scale for all would take more steps.
    """
    along_change = 0.0
    along_step = 0.0
    for i in range(len(step)):
        along_change += variance[i] * change[i] ** 2
        along_step += step[i] ** 2 / variance[i]
    for i in range(len(step)):
        not_explained = 1 - step[i] ** 2 / (variance[i] * along_step)
        precision = along_change * not_explained / variance[i] + change[i] ** 2
        if precision > 0:
            variance[i] = curvature / precision


@inlined
def _remember(work: Floats, state: Floats, pairs: Floats, gradient: Floats) -> None:
    """Store the step just made and its change of gradient, if they show a downward curvature."""
    curvature = 0.0
    change = 0.0
    for i in range(len(gradient)):
        difference = work[_GRADIENT, i] - gradient[i]
        curvature += (work[_TRIAL, i] - work[_POINT, i]) * difference
        change += difference * difference
    if curvature > 1e-10 * state[_SLOPE] * state[_LENGTH] and change > 0:
        slot = int(state[_STORED]) % _MEMORY
        for i in range(len(gradient)):
            work[_PAIRS + 2 * slot, i] = work[_TRIAL, i] - work[_POINT, i]
            work[_PAIRS + 2 * slot + 1, i] = work[_GRADIENT, i] - gradient[i]
        pairs[0, slot] = 1 / curvature
        knows_nothing = state[_STORED] == 0 and state[_GUESS] == 0
        if knows_nothing or not state[_BY_AXIS]:
            for i in range(len(gradient)):
                work[_VARIANCE, i] = curvature / change
        if state[_BY_AXIS]:
            step = work[_PAIRS + 2 * slot]
            _learn_variances(work[_VARIANCE], step, work[_PAIRS + 2 * slot + 1], curvature)
        state[_STORED] += 1


@inlined
def _aim(work: Floats, state: Floats, pairs: Floats) -> None:
    """Choose the next direction by the two-loop recursion, and begin a line search along it."""
    direction = work[_DIRECTION]
    gradient = work[_GRADIENT]
    stored = int(state[_STORED])
    for i in range(len(direction)):
        direction[i] = gradient[i]
    oldest = max(stored - _MEMORY, 0)
    for number in range(stored - 1, oldest - 1, -1):
        slot = number % _MEMORY
        pairs[1, slot] = pairs[0, slot] * _dot(work[_PAIRS + 2 * slot], direction)
        _add(direction, -pairs[1, slot], work[_PAIRS + 2 * slot + 1])
    first_scale = state[_GUESS] or 1 / math.sqrt(_dot(gradient, gradient))
    for i in range(len(direction)):
        direction[i] *= work[_VARIANCE, i] if stored else first_scale
    for number in range(oldest, stored):
        slot = number % _MEMORY
        back = pairs[0, slot] * _dot(work[_PAIRS + 2 * slot + 1], direction)
        _add(direction, pairs[1, slot] - back, work[_PAIRS + 2 * slot])
    state[_SLOPE] = _dot(direction, gradient)
    state[_LENGTH] = 1.0
    state[_SHORT] = 0.0
    state[_LONG] = math.inf
    state[_TRIALS] = 0


@kernel
def _step(
    work: Floats, state: Floats, pairs: Floats, rules: Floats, height: float, gradient: Floats
) -> int:
    """Take the height and gradient at the trial point, and put the next trial point in its place."""
    tolerance = rules[0]
    flat = rules[1]
    most_steps = rules[2]
    steepest = 0.0
    for i in range(len(gradient)):
        gradient[i] = 0.0 if _is_held(work, gradient, i) else gradient[i]
        steepest = max(steepest, abs(gradient[i]))
    usable = math.isfinite(height + _dot(gradient, gradient))
    first = state[_HEIGHT] == -math.inf
    if first and not usable:
        return _SETTLED
    gain = height - state[_HEIGHT]
    length = state[_LENGTH]
    slope = state[_SLOPE]
    # Wolfe's conditions: the step gains enough, and the slope along it has fallen.
    rose = first or (usable and gain >= 1e-4 * length * slope and gain > 0)
    levelled = first or _dot(gradient, work[_DIRECTION]) <= 0.9 * slope
    lost_in_rounding = length * slope < 1e-16 * abs(state[_HEIGHT])
    state[_TRIALS] += 1
    if rose and (levelled or state[_TRIALS] > 10):
        if not first:
            _remember(work, state, pairs, gradient)
        for i in range(len(gradient)):
            work[_POINT, i] = work[_TRIAL, i]
            work[_GRADIENT, i] = gradient[i]
        state[_HEIGHT] = height
        if steepest <= flat or gain <= tolerance * max(abs(height), 1.0):
            return _SETTLED
        state[_STEPS] += 1
        if state[_STEPS] > most_steps:
            return _OUT_OF_STEPS
        _aim(work, state, pairs)
    elif state[_TRIALS] > _MOST_TRIALS or lost_in_rounding:
        if state[_STORED] == 0 or (lost_in_rounding and 1e-16 * abs(state[_HEIGHT]) <= 1e3 * slope):
            return _SETTLED
        state[_STORED] = 0  # The memory misleads, so start again from the gradient.
        _aim(work, state, pairs)
    elif rose:
        state[_SHORT] = length
        state[_LENGTH] = min(4 * length, (length + state[_LONG]) / 2)
    else:  # Towards the top of the parabola through what is known.
        share = 0.5 * length * slope / (length * slope - gain) if usable else 0.1
        state[_LONG] = length
        state[_LENGTH] = state[_SHORT] + min(max(share, 0.1), 0.5) * (length - state[_SHORT])
    for i in range(len(gradient)):
        moved = work[_POINT, i] + state[_LENGTH] * work[_DIRECTION, i]
        work[_TRIAL, i] = min(max(moved, -work[_LIMIT, i]), work[_LIMIT, i])
    return _RUNNING


def maximise(
    function: ValueAndGradient,
    start: Floats,
    limits: Floats | float = math.inf,
    tolerance: float = 0.0,
    flat: float = 1e-7,
    steps: int = 2000,
    variance: float | None = None,
    by_axis: bool = False,
) -> tuple[Floats, float, bool]:
    """The point, within plus or minus ``limits``, its height, and whether it settled in ``steps``.

    It stops at a relative gain under ``tolerance``, or where no slope exceeds ``flat``. ``variance``
    is the inverse of the curvature along every axis, if that is roughly known. ``by_axis`` learns
    a scale for each axis, and not one for all.
    """
    work = np.zeros((_PAIRS + 2 * _MEMORY, len(start)))
    work[_LIMIT] = limits
    work[_POINT] = np.clip(start, -work[_LIMIT], work[_LIMIT])
    work[_TRIAL] = work[_POINT]
    state = np.zeros(_SIZE)
    state[_HEIGHT] = -math.inf
    state[_BY_AXIS] = by_axis
    if variance is not None:
        state[_GUESS] = variance
        work[_VARIANCE] = variance
    pairs = np.zeros((2, _MEMORY))  # for each: one over its curvature, and a multiplier of _aim's
    advance = partial(_step, work, state, pairs, np.array([tolerance, flat, steps]))
    trial = work[_TRIAL]
    status = _RUNNING
    with np.errstate(all="ignore"):
        while status == _RUNNING:
            status = advance(*function(trial))
    return work[_POINT].copy(), float(state[_HEIGHT]), status == _SETTLED
