"""The compiled passes from coefficients to linear predictors, and from their derivatives to scores.

Axes: M linear predictors, states, steps, and a last axis of ``WIDTH`` subjects (see ``tiles``).
With random effects, the predictors of the K combined states are made first, and then repeated for
each of Q nodes.
"""

from bayeslm.likelihood.exponential import Indices
from bayeslm.numerics.jit import inlined, kernel
from bayeslm.numerics.lanes import Lanes, add_to, load, spread, store, total, where
from bayeslm.type_names.arrays import Floats


@inlined
def _step_of(array: Floats, step: int) -> int:
    """An array that is the same in every step has a single one."""
    return step if len(array) > 1 else 0


@inlined
def _weighted(weights: Floats, state: int, step: int, derivative: Lanes) -> Lanes:
    """The derivative times its weight, or as it is if ``weights`` is empty.

    An impossible state has weight 0, and may have an infinite derivative.
    """
    if len(weights) == 0:
        return derivative
    weight = load(weights, (state, step))
    return where(weight, weight * derivative, 0.0)


@kernel
def linear_predictors(
    offset: Floats, shared: Floats, slopes: Floats, coef: Floats, state_coef: Floats, eta: Floats
) -> None:
    """Fill eta (M, K, steps, WIDTH). A state's intercept has no column in ``slopes``."""
    n_predictors, n_states, n_steps, _ = eta.shape
    n_slopes = slopes.shape[1]
    first_slope = state_coef.shape[2] - n_slopes
    for m in range(n_predictors):
        for step in range(n_steps):
            common = load(offset, _step_of(offset, step))
            for term in range(shared.shape[1]):
                common += load(shared, (step, term)) * coef[m, term]
            for k in range(n_states):
                value = common + (state_coef[k, m, 0] if first_slope else 0.0)
                for term in range(n_slopes):
                    value += load(slopes, (step, term)) * state_coef[k, m, first_slope + term]
                store(eta, (m, k, step), value)


@kernel
def coefficient_scores(
    weights: Floats,
    d_eta: Floats,
    shared: Floats,
    slopes: Floats,
    sums: Floats,
    coef_score: Floats,
    state_score: Floats,
) -> None:
    """Add the weighted score of the coefficients. ``sums`` is scratch, with a row for each."""
    n_predictors, n_states, n_steps, _ = d_eta.shape
    n_shared = shared.shape[1]
    n_slopes = slopes.shape[1]
    n_varying = state_score.shape[2]
    first_slope = n_varying - n_slopes
    for m in range(n_predictors):
        for row in range(len(sums)):
            store(sums, row, 0.0)
        for step in range(n_steps):
            residual = spread(0.0)
            for k in range(n_states):
                part = _weighted(weights, k, step, load(d_eta, (m, k, step)))
                residual += part
                row = n_shared + k * n_varying
                if first_slope:
                    add_to(sums, row, part)
                for term in range(n_slopes):
                    add_to(sums, row + first_slope + term, part * load(slopes, (step, term)))
            for term in range(n_shared):
                add_to(sums, term, residual * load(shared, (step, term)))
        for term in range(n_shared):
            coef_score[m, term] += total(load(sums, term))
        for k in range(n_states):
            for term in range(n_varying):
                state_score[k, m, term] += total(load(sums, n_shared + k * n_varying + term))


@kernel
def extra_scores(weights: Floats, d_extra: Floats, extra_score: Floats) -> None:
    """Add the weighted score of the extra parameters. Those that the states share have one row."""
    n_extras, n_states, n_steps, _ = d_extra.shape
    for a in range(n_extras):
        for k in range(n_states):
            part = spread(0.0)
            for step in range(n_steps):
                part += _weighted(weights, k, step, load(d_extra, (a, k, step)))
            extra_score[k % len(extra_score), a] += total(part)


@kernel
def repeat_for_nodes(
    effects: Indices,
    points: Floats,
    terms: Floats,
    frames: Floats,
    in_frame: Floats,
    effect_coef: Floats,
    plain_eta: Floats,
    eta: Floats,
) -> None:
    """Fill eta (M, Q K, steps) with ``plain_eta`` (M, K, steps) plus the effects at each node.

    What the effects add is linear in the lattice's point. ``in_frame`` (steps, 1 + effects) is
    scratch for the intercept and the slopes of that line.
    """
    n_predictors, n_states, n_steps, _ = plain_eta.shape
    n_effects = len(effects)
    for m in range(n_predictors):
        for step in range(n_steps):
            for column in range(1 + n_effects):
                store(in_frame, (step, column), 0.0)
            for axis in range(n_effects):
                slope = spread(0.0)
                for term in range(n_effects):
                    slope += load(terms, (_step_of(terms, step), term)) * effect_coef[m, term, axis]
                for column in range(1 + n_effects):
                    stretch = load(frames, (_step_of(frames, step), axis, column))
                    add_to(in_frame, (step, column), slope * stretch)
        for node in range(len(points)):
            for step in range(n_steps):
                shift = load(in_frame, (step, 0))
                for axis in range(n_effects):
                    shift += load(in_frame, (step, 1 + axis)) * points[node, axis]
                for k in range(n_states):
                    value = load(plain_eta, (m, k, step)) + shift
                    store(eta, (m, node * n_states + k, step), value)


@kernel
def sum_over_nodes(
    effects: Indices,
    points: Floats,
    terms: Floats,
    frames: Floats,
    in_frame: Floats,
    weights: Floats,
    d_eta: Floats,
    d_plain_eta: Floats,
    d_effect_coef: Floats,
) -> None:
    """The way back through ``repeat_for_nodes``: fill the last two from the weighted ``d_eta``."""
    n_predictors, n_states, n_steps, _ = d_plain_eta.shape
    n_effects = len(effects)
    d_plain_eta.fill(0.0)
    for m in range(n_predictors):
        in_frame.fill(0.0)
        for node in range(len(points)):
            for step in range(n_steps):
                residual = spread(0.0)
                for k in range(n_states):
                    state = node * n_states + k
                    part = _weighted(weights, state, step, load(d_eta, (m, state, step)))
                    add_to(d_plain_eta, (m, k, step), part)
                    residual += part
                add_to(in_frame, (step, 0), residual)
                for axis in range(n_effects):
                    add_to(in_frame, (step, 1 + axis), residual * points[node, axis])
        for term in range(n_effects):
            for axis in range(n_effects):
                score = spread(0.0)
                for step in range(n_steps):
                    d_slope = spread(0.0)
                    for column in range(1 + n_effects):
                        stretch = load(frames, (_step_of(frames, step), axis, column))
                        d_slope += load(in_frame, (step, column)) * stretch
                    score += d_slope * load(terms, (_step_of(terms, step), term))
                d_effect_coef[m, term, axis] = total(score)
