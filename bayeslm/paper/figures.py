"""The paper's four figures. Its source has their captions but not their images."""

from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from bayeslm.paper.skin_fits import SkinFits
from bayeslm.paper.stopped_em import PAPER_ORDER
from bayeslm.report import style

ARMS = {0: "placebo", 1: "beta-carotene"}


class _Plot(NamedTuple):
    """A line for each column of a table, against the year."""

    table: pd.DataFrame
    y: str
    title: str
    legend: str = ""

    def draw(self) -> Figure:
        table = self.table
        figure, (axes,) = style.panels()
        x = style.positions(axes, table.index)
        handles = [style.curve(axes, x, table[name], index) for index, name in enumerate(table)]
        axes.set_ylim(0, 1.15 * table.to_numpy().max())
        style.label(axes, "year", self.y, self.title)
        if self.legend:
            style.legend(figure, handles, list(table), self.legend)
        return figure


def figures(fits: SkinFits) -> dict[str, tuple[str, Figure]]:
    """Captions and figures, by file name."""
    data = fits.data.assign(arm=fits.data["treatment"].map(ARMS))
    seen = pd.crosstab(data["year"], data["arm"])[list(ARMS.values())]
    gone = (seen.iloc[0] - seen).sum(axis=1).to_frame()
    cancers = data.pivot_table("cancer", "year", "arm")[list(ARMS.values())]
    names = [f"{j + 1} ({rank})" for j, rank in enumerate(("highest risk", "lowest", "middle"))]
    states = (
        fits.paper_mode.decode()
        .groupby("year")[[f"p_{j + 1}" for j in PAPER_ORDER]]
        .mean()
        .set_axis(names, axis=1)
    )
    missing = 1 - seen / seen.iloc[0]
    plots = [
        _Plot(gone, y="subjects who have dropped out", title="Dropout over time"),
        _Plot(
            cancers,
            y="proportion with a new cancer",
            title="New skin cancers by treatment",
            legend="arm",
        ),
        _Plot(
            missing, y="proportion missing", title="Missing observations by treatment", legend="arm"
        ),
        _Plot(
            states,
            y="average probability",
            title="Hidden states (appendix chain, paper's mode)",
            legend="state",
        ),
    ]
    return {
        f"figure_{number}": (f"Figure {number}: {plot.title}", plot.draw())
        for number, plot in enumerate(plots, start=1)
    }
