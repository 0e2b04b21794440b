"""Hidden states given the data, as tidy frames. Everything averages over the parameter draws it is given."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import as_list, check_choice
from bayeslm.forecast.decoder import Decoder
from bayeslm.forecast.simulated_frame import state_columns
from bayeslm.likelihood.problem import Problem
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import ColumnsByName, Label
from bayeslm.type_names.arrays import Floats, Indexer, Ints

DECODERS = ("local", "filtered", "viterbi")


def in_study(panel: Panel, problem: Problem) -> Indexer:
    """An index of the problem's cells up to each subject's last visit."""
    if len(panel.in_study.subject) == problem.n_cells:
        return slice(None)
    return panel.in_study.numbers(problem.lengths)


def _summed(problem: Problem, draws: Floats, each: Iterable[Floats]) -> Floats:
    """(cells, states + classes + effects) their probabilities, and the random effects' means."""
    space = problem.space
    membership = np.hstack(
        [np.eye(space.n_states)[space.state_of], np.eye(space.n_classes)[space.class_of]]
    )
    total = np.zeros((problem.n_cells, membership.shape[1] + space.nodes.n_effects))
    for values, probs in zip(draws, each, strict=True):
        total += np.hstack([probs.T @ membership, problem.effect_sums(values, probs)])
    with np.errstate(invalid="ignore"):
        return total / total[:, : space.n_states].sum(axis=1, keepdims=True)


def decode(
    structure: Structure,
    panel: Panel,
    draws: Floats,
    centre: Floats,
    method: str,
    times: Sequence[Label] = (),
) -> pd.DataFrame:
    """What ``Result.decode`` returns. A Viterbi path is at the parameters ``centre``."""
    check_choice("decoding method", method, DECODERS)
    decoder = Decoder.of(structure, panel, as_list(times), centre, filtered=method == "filtered")
    panel = decoder.panel
    cells = decoder.cells
    kept = cells.numbers(decoder.problem.lengths)
    parts = decoder.probabilities(draws, filtered=method == "filtered")
    table = np.concatenate([_summed(part, draws, each) for part, each in parts])[kept]
    space = decoder.problem.space
    by_state = table[:, : space.n_states]
    by_class = table[:, space.n_states : space.n_states + space.n_classes]
    if method == "viterbi":
        best = decoder.likeliest_path(centre)[kept]
    else:
        best = by_class.argmax(axis=1) * space.n_histories + by_state.argmax(axis=1)
    columns: ColumnsByName = {
        "S": panel.dropout_time[cells.subject],
        "observed": panel.visits.position_of(cells) >= 0,
    }
    columns |= state_columns(structure, best)
    columns |= {f"p_{j + 1}": column for j, column in enumerate(by_state.T)}
    if space.n_classes > 1:
        columns |= {f"p_class_{g + 1}": column for g, column in enumerate(by_class.T)}
    effects = ["intercept", *(f"slope_{name}" for name in structure.designs[0].random_names)]
    for name, means in zip(effects, table[:, space.n_states + space.n_classes :].T, strict=False):
        columns[f"random_{name}"] = means
    return panel.tidy(cells, columns)


def _sampled_paths(
    structure: Structure, subjects: Ints | None, draws: Floats, rng: np.random.Generator
) -> Iterator[Ints]:
    """For each draw, a path over the likelihood's cells of these subjects, or of everybody."""
    decoder = Decoder.of(structure, structure.panel, [], draws[0], subjects)
    return decoder.sampled_paths(draws, rng)


def paths_frame(structure: Structure, draws: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """What ``Result.sample_states`` returns."""
    panel = structure.panel
    # A row takes several times the memory of a number.
    size = 4 * len(draws) * structure.problem.n_cells
    advice = "Ask for fewer draws, or use occupancy()."
    check_limit("array cells", size, "The frame of sampled paths", advice)
    kept = in_study(panel, structure.problem)
    paths = np.concatenate([path[kept] for path in _sampled_paths(structure, None, draws, rng)])
    states = state_columns(structure, paths)
    # One draw's frame settles the names, which give way to the user's own.
    frame = panel.tidy(panel.in_study, {"draw": 0} | dict.fromkeys(states, 0))
    repeat = np.tile(np.arange(len(frame), dtype=np.int32), len(draws))
    numbers = np.repeat(np.arange(1, len(draws) + 1, dtype=np.int32), len(frame))
    keys = [frame[name].array[repeat] for name in frame.columns[:2]]
    columns = [*keys, numbers, *states.values()]
    return pd.DataFrame(dict(zip(frame.columns, columns, strict=True)), copy=False)


def state_shares(
    structure: Structure, draws: Floats, rng: np.random.Generator, at_attrition: bool, level: float
) -> pd.DataFrame:
    """The share of subjects in each state over sampled paths: by occasion, or at the last visit."""
    panel = structure.panel
    J = structure.spec.states
    # Copies of a subject need paths of their own. A fraction of a subject allows no interval.
    are_copies = (panel.weights % 1 == 0).all()
    origin = None
    if are_copies and (panel.weights > 1).any():
        origin = np.arange(len(panel.weights)).repeat(panel.weights.astype(np.int64))
        panel = replace(panel.take(origin), weights=np.ones(len(origin)))
    if at_attrition:
        cells = Cells.one_each(panel.lengths - 1).take(panel.lengths > 0)
        groups, labels = dropout_groups(structure.panel)
        groups = (groups if origin is None else groups[origin])[cells.subject]
        name = "S"
    else:
        cells = panel.in_study
        groups = panel.visit_numbers(cells)
        labels = panel.occasions[: groups.max() + 1]
        name = panel.occasion_name
    numbers = cells.numbers(structure.span(panel))
    weights = panel.weights[cells.subject]
    sizes = np.repeat(np.bincount(groups, weights), J)
    state_of = structure.problem.space.state_of
    counts = np.array(
        [
            np.bincount(groups * J + state_of[path[numbers]], weights, len(sizes))
            for path in _sampled_paths(structure, origin, draws, rng)
        ]
    )
    lower, upper = np.quantile(counts / sizes, [(1 - level) / 2, (1 + level) / 2], axis=0)
    mean = counts.mean(axis=0)
    columns = {
        "state": np.tile(np.arange(1, J + 1), len(labels)),
        "subjects": mean,
        "share": mean / sizes,
        "lower": lower if are_copies else np.nan,
        "upper": upper if are_copies else np.nan,
    }
    return pd.DataFrame({f"{name}_" if name in columns else name: labels.repeat(J)} | columns)
