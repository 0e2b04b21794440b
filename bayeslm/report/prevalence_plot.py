"""The plot of observed against expected prevalence."""

import pandas as pd
from matplotlib.figure import Figure

from bayeslm.errors import InputError, check_kind
from bayeslm.help_text import documented
from bayeslm.report import style


@documented()
def prevalence(table: pd.DataFrame) -> Figure:
    """A panel for each state and exit: the expected share with its band, and the observed as points.

    The points are the shares that are adjusted for censoring.

    Parameters
    ----------
    table : DataFrame
        What ``bayeslm.prevalence`` returned.

    Returns
    -------
    Figure

    Examples
    --------
    {example cohort fit}
    >>> figure = blm.plots.prevalence(blm.prevalence(fit))
    """
    check_kind("table", table, pd.DataFrame, "what prevalence() returns")
    if "adjusted" not in table or not len(table):
        raise InputError("table must be what prevalence() returns.")
    time, state = table.columns[:2]
    groups = table.groupby(state, sort=False)
    columns = 2 if len(groups) == 4 else 3
    figure, grid = style.panels(len(groups), width=3.8, height=3.0, columns=columns, sharey=True)
    for axes, (name, rows) in zip(grid, groups, strict=True):
        x = style.positions(axes, rows[time])
        colour = style.colour(0)
        axes.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0)
        (expected,) = axes.plot(x, rows["expected"], color=colour)
        (observed,) = axes.plot(x, rows["adjusted"], "o", color=style.colour(1))
        style.label(axes, time, "share", name if isinstance(name, str) else f"state {name}")
    grid[0].set_ylim(-0.03, 1.03)
    style.legend(figure, [expected, observed], ["expected", "observed"])
    return figure
