"""Hidden states given the data, as tidy frames. Everything averages over the parameter draws it is given."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName
from bayeslm.arrays import Floats, Indexer, Ints
from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.replicas import state_columns
from bayeslm.assembly.structure import Structure, cell_numbers
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import check_choice
from bayeslm.likelihood import logspace, recursions
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.limits import check_limit

DECODERS = ("local", "filtered", "viterbi")


def in_study(panel: Panel, problem: Problem) -> Indexer:
    """An index of the problem's cells up to each subject's last visit."""
    return (
        slice(None)
        if panel.lengths.sum() == problem.n_cells
        else ranges(problem.starts[:-1], panel.lengths)
    )


def _pieces(problem: Problem) -> list[Problem]:
    runs = problem.chunks()
    return [problem] if len(runs) == 1 else [problem.take(run) for run in runs]


def _probabilities(problem: Problem, draws: Floats, filtered: bool) -> Floats:
    if filtered:
        total = sum(
            np.exp(recursions.forward(logspace.trellis(problem, values))[0]) for values in draws
        )
    else:
        likelihood = FusedLikelihood(problem)
        total = np.transpose(sum(likelihood.smoothed(values) for values in draws))
    return total / np.sum(total, axis=1, keepdims=True)


def decode(
    structure: Structure, panel: Panel, problem: Problem, draws: Floats, centre: Floats, method: str
) -> pd.DataFrame:
    check_choice("decoding method", method, DECODERS)
    space, parts, paths = problem.space, [], []
    for run in problem.chunks():
        part = problem.take(run)
        parts.append(_probabilities(part, draws, method == "filtered"))
        if method == "viterbi":
            paths.append(recursions.viterbi(logspace.trellis(part, centre)))
    kept = in_study(panel, problem)
    probs = np.concatenate(parts)[kept]
    by_state, by_class = space.by_state(probs), space.by_class(probs)
    best = (
        np.concatenate(paths)[kept]
        if paths
        else by_class.argmax(axis=1) * space.n_histories + by_state.argmax(axis=1)
    )
    cells, observed = Cells.up_to(panel.lengths), np.zeros(len(probs), bool)
    observed[cell_numbers(panel.cells.take(panel.observed), panel.lengths)] = True
    columns: ColumnsByName = {"S": panel.dropout_time[cells.subject], "observed": observed}
    columns |= state_columns(structure, best)
    columns |= {f"p_{j + 1}": column for j, column in enumerate(by_state.T)}
    if space.n_classes > 1:
        columns |= {f"p_class_{g + 1}": column for g, column in enumerate(by_class.T)}
    return panel.tidy(cells, columns)


def sampled_paths(problem: Problem, draws: Floats, rng: np.random.Generator) -> Iterator[Ints]:
    """One path for each subject and draw, a draw at a time. A repeated draw is filtered once."""
    pieces, previous = _pieces(problem), None
    for values in draws:
        if previous is None or (values != previous).any():
            models = [logspace.trellis(piece, values) for piece in pieces]
            filtered = [recursions.forward(model)[0] for model in models]
        previous = values
        yield np.concatenate(
            [recursions.sample_backward(*pair, rng) for pair in zip(models, filtered, strict=True)]
        )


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
