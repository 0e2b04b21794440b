"""Plots of what the analysis functions return."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from scipy import special

from bayeslm.analysis.trial.comparison import Sensitivity
from bayeslm.analysis.trial.tipping_search import TippingPoint
from bayeslm.errors import check_kind
from bayeslm.help_text import documented
from bayeslm.report import style


@documented()
def qq(residuals: pd.DataFrame) -> Figure:
    """Pseudo-residuals against normal quantiles, with a pointwise 95% band.

    Parameters
    ----------
    residuals : DataFrame
        What ``pseudo_residuals`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.qq(blm.pseudo_residuals(fit))
    """
    check_kind("residuals", residuals, pd.DataFrame, "what pseudo_residuals returns")
    response, residual = residuals.columns[-2:]
    groups = list(residuals.groupby(response, sort=False))
    figure, grid = style.panels(len(groups), width=4.5, height=4.0)
    for axes, (name, rows) in zip(grid, groups, strict=True):
        ordered = np.sort(rows[residual])
        n = len(rows)
        tails = np.geomspace(1, n, 1500).round().astype(int)
        ranks = np.union1d(tails, n + 1 - tails)  # Every point in the tails, and enough in between.
        expected = special.ndtri((ranks - 0.5) / n)
        # The order statistics of a uniform sample have beta distributions.
        lower = special.ndtri(special.betaincinv(ranks, n + 1 - ranks, 0.025))
        upper = special.ndtri(special.betaincinv(ranks, n + 1 - ranks, 0.975))
        axes.fill_between(expected, lower, upper, color=style.GREY, alpha=0.25, linewidth=0)
        axes.plot(expected, ordered[ranks - 1], ".", color=style.BLUE, markersize=3)
        title = str(name)
        if n_infinite := int(np.isinf(ordered).sum()):
            title += f" ({n_infinite} too extreme to show)"
        style.label(axes, "normal quantile", "pseudo-residual", title)
    return figure


@documented()
def checks(table: pd.DataFrame) -> Figure:
    """Observed statistics, over the intervals of their replicates.

    Parameters
    ----------
    table : DataFrame
        What ``predictive_check`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.checks(blm.predictive_check(fit, 20))
    """
    check_kind("table", table, pd.DataFrame, "what predictive_check returns")
    titles = table["response"] + (", arm " + table["arm"].astype(str) if "arm" in table else "")
    groups = list(table.groupby([titles, "statistic"], sort=False))
    figure, grid = style.panels(len(groups), width=3.2, height=2.7)
    x_labels = {
        "mean by occasion": "occasion",
        "mean by S": "dropout time S",
        "share with total": "subject's total",
        "quantile of totals": "quantile",
    }
    for axes, ((response, statistic), rows) in zip(grid, groups, strict=True):
        x = style.positions(axes, rows["group"])
        model = axes.vlines(x, rows["lower"], rows["upper"], color=style.SKY_BLUE, linewidth=6)
        (data,) = axes.plot(x, rows["observed"], "o", color="black", markersize=4)
        style.label(axes, x_labels.get(statistic, ""), statistic.split(" by ")[0], response)
    style.legend(figure, [data, model], ["observed", "replicated"])
    return figure


@documented()
def trajectories(table: pd.DataFrame) -> Figure:
    """Means or contrasts by occasion, with a line and a band for each arm.

    Parameters
    ----------
    table : DataFrame
        What ``marginal_means`` or ``contrasts`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> figure = blm.plots.trajectories(blm.marginal_means(fit, "arm"))
    """
    check_kind("table", table, pd.DataFrame, "what marginal_means or contrasts returns")
    keys = [name for name in table.columns[:2] if name != "estimate"]
    figure, (axes,) = style.panels()
    handles, arms = style.curves(axes, table, keys[-1], keys[0] if len(keys) > 1 else None)
    outcome = table.attrs.get("outcome", "estimate")
    if list(table.columns[2:4]) == ["reference", "contrast"]:
        kind = table["contrast"].iloc[0]
        no_effect = 1.0 if kind == "ratio" else 0.0
        axes.axhline(no_effect, color=style.GREY, linewidth=1, linestyle="--")
        outcome = f"{kind} in {outcome}\nagainst {keys[0]} {table['reference'].iloc[0]}"
    style.label(axes, keys[-1], title="Had nobody dropped out")
    axes.set_ylabel("\n".join(map(style.text, outcome.split("\n"))))
    if len(keys) > 1:
        style.legend(figure, handles, arms, keys[0])
    return figure


@documented()
def forest(analysis: Sensitivity) -> Figure:
    """The effect and its interval under each assumption about dropout.

    Parameters
    ----------
    analysis : Sensitivity or TrialAnalysis
        What ``sensitivity`` or ``analyse_trial`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example model}
    >>> analysis = blm.sensitivity(model, "arm", models=["MMRM", "complete cases"], workers=1)
    >>> figure = blm.plots.forest(analysis)
    """
    check_kind("analysis", analysis, Sensitivity, "what sensitivity returns")
    table = analysis.table
    names = table["label"]
    if table["arm"].nunique() > 1:
        names = names + ": " + table["arm"].astype(str)
    names = names.where(table["flag"] == "", names + " (" + table["flag"] + ")")
    n_lines = sum(style.wrapped(name).count("\n") + 1 for name in names)
    figure, (axes,) = style.panels(width=8.0, height=1.4 + 0.15 * len(table) + 0.2 * n_lines)
    style.whiskers(axes, list(names), table, analysis.null)
    style.label(axes, "estimate and interval")
    figure.suptitle(style.text(analysis.effect), fontsize="medium", wrap=True)
    return figure


@documented()
def tipping_point(analysis: TippingPoint) -> Figure:
    """The pooled effect against delta, with the deltas at which the conclusion changes.

    Parameters
    ----------
    analysis : TippingPoint
        What ``tipping_point`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> analysis = blm.tipping_point(fit, "arm", [0, 5, 10], m=2, seed=1, workers=1)
    >>> figure = blm.plots.tipping_point(analysis)
    """
    check_kind("analysis", analysis, TippingPoint, "what tipping_point returns")
    table = analysis.table
    figure, (axes,) = style.panels(width=7.0, height=4.0)
    style.curve(axes, table["delta"], table["estimate"], 0, band=(table["lower"], table["upper"]))
    axes.axhline(analysis.null, color=style.GREY, linewidth=1, linestyle="--")
    for delta in analysis.tipping:
        axes.axvline(delta, color=style.VERMILION, linewidth=1)
        axes.annotate(
            f"tips at {delta:.3g}",
            (delta, 1),
            (4, -12),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
        )
    style.label(
        axes,
        f"delta: shift in the {analysis.scale} of {analysis.shifted}",
        "pooled effect and interval",
        analysis.effect,
    )
    return figure


def _write_p_values(axes: Axes, p: pd.DataFrame) -> None:
    """Write each p-value in its cell, and frame the one at which nobody is shifted."""
    for (row, column), value in np.ndenumerate(p.to_numpy()):
        is_unshifted = p.index[row] == 0 and p.columns[column] == 0
        text = "<.001" if value < 0.001 else f"{value:.3f}".removeprefix("0")
        weight = "bold" if is_unshifted else "normal"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", size=7.5, weight=weight)
        if is_unshifted:
            axes.add_patch(Rectangle((column, row), 1, 1, fill=False, linewidth=1.5))


@documented()
def tipping_grid(analysis: TippingPoint) -> Figure:
    """The p-value with each arm's dropouts shifted, shaded where the interval excludes no effect.

    Parameters
    ----------
    analysis : TippingPoint
        What ``tipping_point`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example fit}
    >>> analysis = blm.tipping_point(fit, "arm", [0, 5, 10], m=2, seed=1, workers=1)
    >>> figure = blm.plots.tipping_grid(analysis)
    """
    check_kind("analysis", analysis, TippingPoint, "what tipping_point returns")
    grid = analysis.grid
    sides = np.select([grid["lower"] > analysis.null, grid["upper"] < analysis.null], [1, -1], 0)
    p = grid.pivot(index="reference_delta", columns="delta", values="p")
    side = grid.assign(side=sides).pivot(index="reference_delta", columns="delta", values="side")
    figure, (axes,) = style.panels(width=9.0, height=5.2)
    colours = ["#A6D3F0", "#FFFFFF", "#F5D08A"]
    axes.pcolormesh(
        side, cmap=ListedColormap(colours), vmin=-1.5, vmax=1.5, edgecolors="#DDDDDD", linewidth=0.5
    )
    if p.size <= 300:  # More would not be legible.
        _write_p_values(axes, p)
    axes.set_xticks(np.arange(p.shape[1]) + 0.5, [f"{delta:g}" for delta in p.columns])
    axes.set_yticks(np.arange(p.shape[0]) + 0.5, [f"{delta:g}" for delta in p.index])
    compared, reference = grid.attrs["arms"]
    style.label(
        axes,
        f"shift for dropouts with {compared}",
        f"shift for dropouts with {reference} (reference)",
    )
    figure.suptitle(style.text(f"{analysis.effect}: p-values"), fontsize="medium", wrap=True)
    words = [f"below {analysis.null:g}", f"covers {analysis.null:g}", f"above {analysis.null:g}"]
    style.legend(
        figure, [Patch(facecolor=c, edgecolor=style.GREY) for c in colours], words, "interval"
    )
    return figure


@documented()
def incidence(table: pd.DataFrame) -> Figure:
    """Cumulative incidence: a panel for each reason for leaving, with a line for each arm.

    Parameters
    ----------
    table : DataFrame
        What ``cumulative_incidence`` returned.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    {example cohort fit}
    >>> figure = blm.plots.incidence(blm.cumulative_incidence(fit, times=[1, 3, 5]))
    """
    *arm, time, reason = table.columns[:-4]
    groups = table.groupby(reason, sort=False)
    figure, grid = style.panels(len(groups), width=4.4, sharey=True)
    for axes, (name, rows) in zip(grid, groups, strict=True):
        handles, names = style.curves(axes, rows, time, arm[0] if arm else None)
        style.label(axes, time, "cumulative incidence", name)
    grid[0].set_ylim(bottom=0)
    if arm:
        style.legend(figure, handles, names, arm[0])
    return figure
