"""Drawing states and responses from the model."""

from dataclasses import replace

import numpy as np

from bayeslm.likelihood import recursions
from bayeslm.likelihood.course import first_states, generators, over_time
from bayeslm.likelihood.logspace import trellis
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.type_names.arrays import Floats, Ints


def draw_path(problem: Problem, values: Floats, uniforms: Floats, given_data: bool) -> Ints:
    """An extended state for each cell, by forward filtering and backward sampling."""
    model = trellis(problem, values, emit=given_data)
    return recursions.sample_backward(model, recursions.forward(model)[0], uniforms)


def path_terms(problem: Problem, values: Floats, path: Ints) -> Floats:
    """Each cell's part in the log-density of the path and the responses together."""
    model, K = trellis(problem, values, emit=False), problem.space.n_combined
    origin = np.roll(path, 1) % model.log_transition.shape[1]
    terms = model.log_transition[model.transition_pattern, origin, path % K]
    terms[problem.starts[:-1]] = model.log_initial[model.initial_pattern, path[problem.starts[:-1]]]
    for response, own in zip(
        problem.responses, problem.layout.split(values).responses, strict=True
    ):
        states = path[response.cells]
        eta = response.along(problem.space, own, states)[0]
        for j, extra in enumerate(own.extra):
            rows = (
                np.flatnonzero(states % len(own.extra) == j) if len(own.extra) > 1 else slice(None)
            )
            density = response.family.density(
                response.y[rows], eta[:, None, rows], extra[:, None, None], response.trials[rows]
            )
            terms[response.cells[rows]] += density.log_density[0]
    return terms


def _pick(probs: Floats, rng: np.random.Generator) -> Ints:
    below = probs.cumsum(axis=1)
    return (below[:, :-1] <= rng.random((len(probs), 1)) * below[:, -1:]).sum(axis=1)


def draw_with_exits(
    problem: Problem, values: Floats, rng: np.random.Generator
) -> tuple[Problem, Ints]:
    """In continuous time: the problem with new exits, and cut off at them, and a path through it.

    The responses keep their rows up to the exit. The hazard must have a row for every move.
    """
    assert problem.gaps is not None
    *outcomes, hazard = problem.responses
    K, first, gaps = problem.space.n_combined, problem.starts[:-1], problem.gaps.copy()
    rates = generators(problem, values, np.ones(len(hazard.family.predictor_labels), bool))
    path, reasons, lengths = *np.zeros((2, len(gaps)), np.int64), problem.lengths.copy()
    path[first] = _pick(first_states(problem, values), rng)
    for t in range(1, lengths.max()):
        who = np.flatnonzero(t < lengths)
        cells = first[who] + t
        node, state = np.divmod(path[cells - 1], K)
        ends = _pick(over_time(rates[cells, node], gaps[cells])[np.arange(len(who)), state], rng)
        path[cells], reasons[cells] = (
            node * K + np.minimum(ends, K - 1),
            np.maximum(ends - K + 1, 0),
        )
        lengths[who[ends >= K]] = t + 1
    left = np.flatnonzero(reasons)
    node, state = np.divmod(path[left - 1], K)
    own, each, column = rates[left, node], np.arange(len(left)), K + reasons[left] - 1
    # The time of each exit is a quantile of its distribution within the gap.
    target = rng.random(len(left)) * over_time(own, gaps[left])[each, state, column]
    time = gaps[left] / 2
    for share in 0.5 ** np.arange(2, 30):
        time += (
            np.where(over_time(own, time)[each, state, column] < target, share, -share) * gaps[left]
        )
    path[left] = node * K + _pick(over_time(own, time)[each, state, :K] * own[each, :, column], rng)
    gaps[left] = time
    seen = (r.take(np.flatnonzero(reasons[r.cells] == 0)) for r in outcomes)
    hazard = replace(hazard, y=reasons[hazard.cells].astype(float), trials=gaps[hazard.cells])
    drawn = problem.with_parts((*seen, hazard))
    drawn = replace(drawn, gaps=gaps)
    return drawn.take(np.arange(len(lengths)), lengths), path[ranges(first, lengths)]


def path_given_exits(
    problem: Problem, n_outcomes: int, values: Floats, rng: np.random.Generator
) -> Ints:
    """From the chain alone, or under a hazard, given the real dropout."""
    space, uniforms = problem.space, rng.random(problem.n_cells)
    if len(problem.responses) > n_outcomes or space.n_nodes > 1 or space.continuous:
        unseen = [r.take(np.zeros(0, np.int64)) for r in problem.responses[:n_outcomes]]
        dropout = problem.with_parts((*unseen, *problem.responses[n_outcomes:]))
        return draw_path(dropout, values, uniforms, given_data=True)
    initial, moves = problem.chain.combined(problem.layout.split(values))
    chain = initial, problem.initial_pattern, moves, problem.transition_pattern
    path = np.empty(problem.n_cells, np.int32)
    recursions.sample_forward(problem.starts, *chain, uniforms, path)
    return path
