"""Drawing paths of states, and exits in continuous time, from the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeslm.families.exits_on_grid import SURVIVED
from bayeslm.likelihood import recursions
from bayeslm.likelihood.course import first_states, generators, over_time
from bayeslm.likelihood.logspace import trellis
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Floats, Ints

_HALVINGS = 28  # of a gap, to find the time of an exit in it


class PathWithExits(NamedTuple):
    """Each array has one entry for each cell. Those after a subject's exit mean nothing."""

    path: Ints
    exits: Ints  # 0, or the number of the reason for leaving at the end of the cell's gap
    gaps: Floats  # that of an exit is cut short at it


def draw_path(problem: Problem, values: Floats, uniforms: Floats, given_data: bool) -> Ints:
    """An extended state for each cell, by forward filtering and backward sampling."""
    model = trellis(problem, values, emit=given_data)
    return recursions.sample_backward(model, recursions.forward(model)[0], uniforms)


def path_given_entry(problem: Problem, values: Floats, rng: np.random.Generator) -> Ints:
    """A path from the chain alone, for subjects who survived until their entry."""
    survival = problem.without_outcomes()
    if survival.hazard is not None:
        survival = replace(survival, hazard=survival.hazard.where(survival.hazard.y == SURVIVED))
    return draw_path(survival, values, rng.random(problem.n_cells), given_data=True)


def path_given_exits(problem: Problem, values: Floats, rng: np.random.Generator) -> Ints:
    """A path from the chain alone, or under a hazard, given the real dropout."""
    uniforms = rng.random(problem.n_cells)
    if problem.hazard is not None or problem.space.n_nodes > 1 or problem.space.continuous:
        return draw_path(problem.without_outcomes(), values, uniforms, given_data=True)
    initial, moves = problem.chain.combined(problem.layout.split(values))
    chain = (initial, problem.initial_pattern, moves, problem.transition_pattern)
    path = np.empty(problem.n_cells, np.int32)
    recursions.sample_forward(problem.starts, *chain, uniforms, path)
    return path


def _pick(probs: Floats, rng: np.random.Generator) -> Ints:
    """A column of each row, in proportion to its entries."""
    below = probs.cumsum(axis=1)
    return (below[:, :-1] <= rng.random((len(probs), 1)) * below[:, -1:]).sum(axis=1)


def _exit_moments(
    rates: Floats, states: Ints, columns: Ints, gaps: Floats, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """For exits that fall within these gaps, from these states: when, and in which state."""
    each = np.arange(len(gaps))
    target = rng.random(len(gaps)) * over_time(rates, gaps)[each, states, columns]
    times = gaps / 2
    for share in 0.5 ** np.arange(2, 2 + _HALVINGS):
        too_soon = over_time(rates, times)[each, states, columns] < target
        times += np.where(too_soon, share, -share) * gaps
    reached = over_time(rates, times)[each, states, : rates.shape[1]]
    return times, _pick(reached * rates[each, :, columns], rng)


def draw_with_exits(problem: Problem, values: Floats, rng: np.random.Generator) -> PathWithExits:
    """In continuous time, from each subject's entry. The hazard must have a row for every move."""
    assert problem.gaps is not None
    assert problem.hazard is not None
    K = problem.space.n_combined
    first = problem.starts[:-1]
    rates = generators(problem, values, np.ones(len(problem.hazard.terminal), bool))
    exits = np.zeros(problem.n_cells, np.int64)
    gaps = problem.gaps.copy()
    lengths = problem.lengths.copy()
    path = np.zeros(problem.n_cells, np.int64)
    if problem.entries.any():
        path[:] = path_given_entry(problem, values, rng)
    else:
        path[first] = _pick(first_states(problem, values), rng)
    for occasion in range(1, lengths.max()):
        who = np.flatnonzero((problem.entries <= occasion) & (occasion < lengths))
        if not len(who):
            continue
        cells = first[who] + occasion
        node, state = np.divmod(path[cells - 1], K)
        ends = _pick(over_time(rates[cells, node], gaps[cells])[np.arange(len(who)), state], rng)
        path[cells] = node * K + np.minimum(ends, K - 1)
        exits[cells] = np.maximum(ends - K + 1, 0)
        lengths[who[ends >= K]] = occasion + 1
    left = np.flatnonzero(exits)
    if len(left):
        node, state = np.divmod(path[left - 1], K)
        gaps[left], last = _exit_moments(
            rates[left, node], state, K + exits[left] - 1, gaps[left], rng
        )
        path[left] = node * K + last
    return PathWithExits(path=path, exits=exits, gaps=gaps)
