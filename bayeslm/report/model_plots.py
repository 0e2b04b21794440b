"""Plots of a fitted model: its data, estimates, chain and states."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayeslm.assembly.by_dropout import ChainByDropout, dropout_groups
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import InputError, check_count
from bayeslm.families.categorical import Categorical
from bayeslm.forecast.outcome import Outcome
from bayeslm.help_text import documented
from bayeslm.likelihood import logspace, recursions
from bayeslm.model import LatentMarkov
from bayeslm.report import style
from bayeslm.results.base import Result, check_result
from bayeslm.results.derived.profiles import StateProfiles


def outcomes_of(structure: Structure) -> list[Outcome]:
    """One for each response, or for each category of a categorical one."""
    return [
        Outcome.choose(structure, design.name, category)
        for design in structure.outcomes
        for category in (design.family.levels if isinstance(design.family, Categorical) else [None])
    ]


@documented()
def dropout(model_or_result: LatentMarkov | Result) -> Figure:
    """How many subjects are left at each occasion, and the mean response by dropout time.

    Parameters
    ----------
    model_or_result : LatentMarkov, Fit or Posterior
        Only its data are used.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example model}
    >>> figure = blm.plots.dropout(model)
    """
    structure: Structure = model_or_result.structure
    figure, (left, right) = style.panels(2, width=4.8)
    _draw_subjects_remaining(left, structure)
    _draw_means_by_dropout_time(figure, right, structure)
    return figure


def _draw_subjects_remaining(axes: Axes, structure: Structure) -> None:
    panel = structure.panel
    cells = panel.in_study
    weights = panel.weights[cells.subject]
    remaining = np.bincount(panel.visit_numbers(cells), weights, len(panel.occasions))
    black = len(style.COLOURS) - 1
    style.curve(axes, style.positions(axes, panel.occasions), remaining, index=black)
    axes.set_ylim(bottom=0)
    style.label(axes, panel.occasion_name, "subjects", "Still in the study")


def _draw_means_by_dropout_time(figure: Figure, axes: Axes, structure: Structure) -> None:
    """A line of the first response's observed means for each dropout time."""
    panel = structure.panel
    outcome = outcomes_of(structure)[0]
    response = structure.problem.responses[outcome.index]
    cells = Cells.up_to(structure.problem.lengths).take(response.cells)
    y = outcome.of_responses(response.y, response.trials)
    groups, labels = dropout_groups(panel)
    weights = structure.weights[cells.subject]
    rows = pd.DataFrame({"y": y * weights, "n": weights})
    sums = rows.groupby([groups[cells.subject], panel.visit_numbers(cells)]).sum()
    means = sums["y"] / sums["n"]

    x = style.positions(axes, panel.occasions)
    handles = []
    names = []
    for group in means.index.unique(0):
        handles.append(style.curve(axes, x[means[group].index], means[group], group, len(labels)))
        names.append(f"{labels[group]:g}")
    style.label(axes, panel.occasion_name, outcome.label, "Observed, by dropout time")
    style.legend(
        figure, handles, names, "S" if "S" in structure.formulas.covariates else "last visit"
    )


@documented()
def coefficients(result: Result) -> Figure:
    """The shared coefficients, with 95% intervals.

    Parameters
    ----------
    {result}

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.coefficients(fit)
    """
    check_result(result)
    if not len(result.coef):
        raise InputError("The model has no shared coefficients to plot.")
    figure, (axes,) = style.panels(height=1.2 + 0.35 * min(len(result.coef), 200))
    style.whiskers(axes, list(result.coef.index), result.estimates().loc[result.coef.index], 0.0)
    style.label(axes, "coefficient, with 95% interval")
    return figure


@documented()
def state_profiles(result: Result) -> Figure:
    """Each state's response probabilities, or mean, at mean covariates, with 95% intervals.

    Parameters
    ----------
    {result}

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.state_profiles(fit)
    """
    check_result(result)
    table = result.probabilities("response")
    titles = StateProfiles(result.structure).wide(table["estimate"].to_numpy())
    names = list(titles.columns[1:])
    figure, grid = style.panels(len(titles), width=4.0, height=1.4 + 0.4 * len(names))
    for k, (axes, title) in enumerate(zip(grid, titles["of"], strict=True)):
        style.whiskers(axes, names, table[k * len(names) : (k + 1) * len(names)], None)
        style.label(axes, title, title="At mean covariates")
    return figure


def _moves_over_time(result: Result) -> Figure:
    """A panel for each state: where those in it are as time passes."""
    panel = result.structure.panel
    at = {}
    if "S" in result.structure.formulas.covariates:
        at["S"] = float(np.median(panel.dropout_time))
    times = np.linspace(0, np.ptp(panel.real_time.times), 32)
    table = pd.concat(
        result.probabilities("transition", at=at, interval=d).assign(time=d) for d in times
    )
    groups = table.groupby("from_state")
    figure, grid = style.panels(len(groups), width=3.8, height=3.0, sharey=True)
    for axes, (origin, rows) in zip(grid, groups, strict=True):
        handles, states = style.curves(axes, rows, "time", "to_state")
        axes.set_ylim(-0.03, 1.03)
        title = f"From state {origin}"
        if at:
            title += ", at the median S"
        style.label(axes, f"{panel.time} later", "probability", title)
    style.legend(figure, handles, states, "state")
    return figure


def _moves_of_everybody(result: Result) -> Figure:
    """The chain's probabilities over all subjects, for a model that has no S."""
    chain = ChainByDropout(result.structure, pooled=True)
    states = [f"state {state}" for state in result.structure.parameters.states]
    titles = {"initial_probs": ["First state"]}
    if "transition_probs" in chain.coords:
        origins = result.structure.parameters.histories
        titles["transition_probs"] = [f"Next state, from state {origin}" for origin in origins]
    parts: list[tuple[str, pd.DataFrame]] = []
    for name, own in titles.items():
        found = result.interval(partial(chain.flat, name), 0.95, "logit")
        table = pd.DataFrame(found._asdict())
        parts += zip(
            own, (rows for _, rows in table.groupby(table.index // len(states))), strict=True
        )
    columns = 2 if len(parts) == 4 else 3
    figure, grid = style.panels(len(parts), 3.4, 1.4 + 0.4 * len(states), columns=columns)
    for axes, (title, rows) in zip(grid, parts, strict=True):
        style.whiskers(axes, states, rows, None)
        axes.set_xlim(-0.03, 1.03)
        style.label(axes, "probability", title=title)
    return figure


@documented()
def transitions(result: Result) -> Figure:
    """The first state, and the moves out of each state, against the dropout time.

    A model without S shows them for all subjects together. In continuous time, the moves are shown
    against the time that has passed. Bands are 95% intervals.

    Parameters
    ----------
    {result}

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.transitions(fit)
    """
    check_result(result)
    available = result.by_dropout.coords
    if not available:
        raise InputError("A model with one state has no chain to plot.")
    if result.structure.spec.continuous:
        return _moves_over_time(result)
    if "S" not in result.structure.formulas.covariates:
        return _moves_of_everybody(result)
    parts = [("First state", result.probabilities("initial"), "state")]
    if "transition_probs" in available:
        moves = result.probabilities("transition").groupby("from_state", sort=False)
        parts += [(f"Next state, from state {origin}", rows, "to_state") for origin, rows in moves]
    figure, grid = style.panels(
        len(parts), width=3.4, height=3.0, columns=2 if len(parts) == 4 else 3, sharey=True
    )
    for axes, (title, rows, by) in zip(grid, parts, strict=True):
        handles, states = style.curves(axes, rows, "S", by)
        axes.set_ylim(-0.03, 1.03)
        style.label(axes, "dropout time S", "probability", title)
    style.legend(figure, handles, states, "state")
    return figure


@documented()
def occupancy(result: Result, draws: int = 200) -> Figure:
    """The share of the remaining subjects in each state, by occasion, with 95% intervals.

    Parameters
    ----------
    {result}
    draws : int, default 200
        The number of paths that are sampled for each subject.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.occupancy(fit, draws=20)
    """
    check_result(result)
    table = result.occupancy(draws)
    figure, (axes,) = style.panels()
    handles, states = style.curves(axes, table, x=table.columns[0], by="state", y="share")
    style.legend(figure, handles, states, "state")
    axes.set_ylim(0, 1)
    style.label(axes, result.structure.panel.occasion_name, "share of subjects still in the study")
    return figure


@documented()
def paths(result: Result, subjects: int = 500) -> Figure:
    """Each subject's likeliest path of states, as a row of colours, sorted by dropout time.

    Parameters
    ----------
    {result}
    subjects : int, default 500
        The most subjects to show. A larger panel gives an even sample.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.paths(fit)
    """
    check_result(result)
    check_count("subjects", subjects)
    panel = result.structure.panel
    J = result.structure.spec.states
    evenly_spaced = np.unique(np.linspace(0, result.n_subjects - 1, subjects).astype(int))
    chosen = np.argsort(panel.lengths, kind="stable")[evenly_spaced]
    part = result.structure.problem.take(chosen)
    cells = panel.take(chosen).in_study
    path = part.space.state_of[recursions.viterbi(logspace.trellis(part, result.one_point))]
    image = np.full((len(chosen), len(panel.occasions)), -1)
    visits = panel.take(chosen).visit_numbers(cells)
    image[cells.subject, visits] = path[part.starts[cells.subject] + cells.occasion]
    image = image[np.lexsort((*image.T[::-1], -panel.lengths[chosen]))]

    figure, (axes,) = style.panels(height=4.5)
    colours = [style.colour(j, J) for j in range(J)]
    axes.imshow(
        np.ma.masked_less(image, 0),
        ListedColormap(colours),
        vmin=-0.5,
        vmax=J - 0.5,
        aspect="auto",
        interpolation="nearest",
    )
    style.positions(axes, panel.occasions.astype(str))
    style.label(
        axes,
        panel.occasion_name,
        f"subjects ({len(chosen):,} of {result.n_subjects:,})",
        "Most probable paths; blank after dropout",
    )
    style.legend(figure, [Patch(color=colour) for colour in colours], range(1, J + 1), "state")
    return figure
