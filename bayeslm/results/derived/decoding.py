"""Hidden states given the data, as tidy frames. Everything averages over the parameter draws it is given."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.grid import Grid
from bayeslm.assembly.simulated_frame import state_columns
from bayeslm.assembly.structure import Structure, cell_numbers
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import as_list, check_choice
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import filtered_probs, sampled_path, viterbi_path
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Floats, Indexer, Ints

DECODERS = ("local", "filtered", "viterbi")


def in_study(panel: Panel, problem: Problem) -> Indexer:
    """An index of the problem's cells up to each subject's last visit."""
    return (
        slice(None)
        if panel.lengths.sum() == problem.n_cells
        else ranges(problem.starts[:-1], panel.lengths)
    )


def _pieces(problem: Problem) -> Iterable[Problem]:
    runs = problem.chunks()
    return [problem] if len(runs) == 1 else map(problem.take, runs)


def _probabilities(problem: Problem, draws: Floats, filtered: bool) -> Iterator[Floats]:
    """(extended states, cells) for each draw."""
    likelihood = FusedLikelihood(replace(problem, weights=np.ones(len(problem.lengths))))
    return map(partial(filtered_probs, likelihood) if filtered else likelihood.smoothed, draws)


def _summed(problem: Problem, draws: Floats, each: Iterable[Floats]) -> Floats:
    """(cells, states + classes + effects) their probabilities, and the random effects' means."""
    space = problem.space
    membership = np.hstack(
        [np.eye(space.n_states)[space.state_of], np.eye(space.n_classes)[space.class_of]]
    )
    total = np.zeros((problem.n_cells, membership.shape[1] + space.nodes.n_effects))
    for values, probs in zip(draws, each, strict=True):
        total += np.hstack([probs.T @ membership, problem.effect_sums(values, probs)])
    return total / total[:, : space.n_states].sum(axis=1, keepdims=True)


def decode(
    structure: Structure,
    panel: Panel,
    draws: Floats,
    centre: Floats,
    method: str,
    times: Sequence[Label] = (),
) -> pd.DataFrame:
    check_choice("decoding method", method, DECODERS)
    filtered = method == "filtered"
    if as_list(times):
        grid = Grid.of(structure, panel, times)
        panel, problem, cells = grid.panel, grid.evidence, grid.cells
        kept: Indexer = grid.numbers
        each = map(grid.still_living, draws, _probabilities(problem, draws, filtered))
        table = _summed(problem, draws, each)[kept]
    else:
        if filtered:  # Early on, a subject's effects are still as uncertain as the prior.
            problem = structure.resolved(structure.problem_on(panel))
        elif panel is structure.panel:
            problem = structure.problem
        else:
            problem = structure.placed(structure.problem_on(panel))
        kept, cells = in_study(panel, problem), Cells.up_to(panel.lengths)
        parts = (
            _summed(part, draws, _probabilities(part, draws, filtered)) for part in _pieces(problem)
        )
        table = np.concatenate([*parts])[kept]
    space = problem.space
    by_state, by_class = (
        table[:, : space.n_states],
        table[:, space.n_states :][:, : space.n_classes],
    )
    best = by_class.argmax(axis=1) * space.n_histories + by_state.argmax(axis=1)
    if method == "viterbi":
        paths = [viterbi_path(FusedLikelihood(part), centre) for part in _pieces(problem)]
        best = np.concatenate(paths)[kept]
    observed = np.zeros(problem.n_cells, bool)
    observed[cell_numbers(panel.cells.take(panel.observed), problem.lengths)] = True
    columns: ColumnsByName = {"S": panel.dropout_time[cells.subject], "observed": observed[kept]}
    columns |= state_columns(structure, best)
    columns |= {f"p_{j + 1}": column for j, column in enumerate(by_state.T)}
    if space.n_classes > 1:
        columns |= {f"p_class_{g + 1}": column for g, column in enumerate(by_class.T)}
    effects = ["intercept", *(f"slope_{name}" for name in structure.designs[0].random_names)]
    for name, means in zip(effects, table[:, space.n_states + space.n_classes :].T, strict=False):
        columns[f"random_{name}"] = means
    return panel.tidy(cells, columns)


def sampled_paths(problem: Problem, draws: Floats, rng: np.random.Generator) -> Iterator[Ints]:
    """One path for each subject and draw, a draw at a time."""
    likelihood = FusedLikelihood(problem)
    return (sampled_path(likelihood, values, rng.random(problem.n_cells)) for values in draws)


def paths_frame(structure: Structure, draws: Floats, rng: np.random.Generator) -> pd.DataFrame:
    problem, panel = structure.problem, structure.panel
    # A row takes several times the memory of a number.
    check_limit(
        "array cells",
        4 * len(draws) * problem.n_cells,
        "The frame of sampled paths",
        "Ask for fewer draws, or use occupancy().",
    )
    kept = in_study(panel, problem)
    states = state_columns(
        structure, np.concatenate([path[kept] for path in sampled_paths(problem, draws, rng)])
    )
    frame = panel.tidy(Cells.up_to(panel.lengths), {"draw": 0} | dict.fromkeys(states, 0))
    repeat = np.tile(np.arange(len(frame), dtype=np.int32), len(draws))
    numbers = np.repeat(np.arange(1, len(draws) + 1, dtype=np.int32), len(frame))
    columns = [frame[name].array[repeat] for name in frame.columns[:2]] + [
        numbers,
        *states.values(),
    ]
    return pd.DataFrame(dict(zip(frame.columns, columns, strict=True)), copy=False)


def state_shares(
    structure: Structure, draws: Floats, rng: np.random.Generator, at_attrition: bool, level: float
) -> pd.DataFrame:
    """The share of subjects in each state over sampled paths: by occasion, or at the last visit."""
    problem, panel, J = structure.problem, structure.panel, structure.spec.states
    # Copies of a subject need paths of their own. A fraction of a subject allows no interval.
    whole = (problem.weights % 1 == 0).all()
    problem, origin = problem.copies() if whole else (problem, np.arange(len(problem.weights)))
    lengths = panel.lengths[origin]
    if at_attrition:
        cells, weights = problem.starts[:-1] + lengths - 1, problem.weights
        (groups, labels), name = dropout_groups(panel), "S"
        groups = groups[origin]
    else:
        cells, weights = ranges(problem.starts[:-1], lengths), np.repeat(problem.weights, lengths)
        groups, labels = Cells.up_to(lengths).occasion, panel.occasions[: lengths.max()]
        name = panel.occasion_name
    sizes = np.repeat(np.bincount(groups, weights), J)
    counts = np.array(
        [
            np.bincount(groups * J + problem.space.state_of[path[cells]], weights, len(sizes))
            for path in sampled_paths(problem, draws, rng)
        ]
    )
    lower, upper = np.quantile(counts / sizes, [(1 - level) / 2, (1 + level) / 2], axis=0)
    mean = counts.mean(axis=0)
    columns = {
        "state": np.tile(np.arange(1, J + 1), len(labels)),
        "subjects": mean,
        "share": mean / sizes,
        "lower": lower if whole else np.nan,
        "upper": upper if whole else np.nan,
    }
    return pd.DataFrame({f"{name}_" if name in columns else name: labels.repeat(J)} | columns)
