"""A recomputed table beside the printed one, and the rule that gives the verdict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.type_names.arrays import Array

VERDICTS = ("equal", "close", "differs")


def verdicts(ours: ArrayLike, paper: ArrayLike, decimals: int, close: ArrayLike) -> Array:
    """'equal' to the printed decimals, 'close' within ``close``, or 'differs'. Empty if not printed."""
    gap = np.abs(np.asarray(ours, float) - np.asarray(paper, float))
    within_rounding = gap <= 0.5001 * 10.0**-decimals
    return np.select(
        [np.isnan(gap), within_rounding, gap <= close], ["", "equal", "close"], "differs"
    )


@dataclass(frozen=True)
class Comparison:
    """One table of the replication, with the ``reason`` that explains its verdict."""

    name: str  # of its CSV file
    title: str
    table: pd.DataFrame  # with a column ``verdict``
    reason: str
    shown: pd.DataFrame | None = None  # a shorter layout for the page

    @property
    def verdict(self) -> str:
        """The worst of its rows', with a count of each."""
        counts = self.table["verdict"].value_counts().reindex(list(VERDICTS)).dropna().astype(int)
        tally = ", ".join(f"{count} {name.removesuffix('s')}" for name, count in counts.items())
        return f"{counts.index[-1]} ({tally})"


def side_by_side(table: pd.DataFrame, rows: list[str], column: str, decimals: int) -> pd.DataFrame:
    """The table made wide. A cell is our value, with the printed one in brackets if it is another."""
    cells = []
    for row in table.itertuples():
        cell = f"{row.ours:.{decimals}f}"
        if row.verdict != "equal":
            cell += f" [{row.paper:.{decimals}f}]"
        cells.append(cell)
    wide = table.assign(cell=cells).pivot_table("cell", rows, column, aggfunc="first", sort=False)
    return wide.reset_index()
