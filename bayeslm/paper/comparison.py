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
    return np.select(
        [np.isnan(gap), gap <= 0.5001 * 10.0**-decimals, gap <= close],
        ["", *VERDICTS[:2]],
        VERDICTS[2],
    )


@dataclass(frozen=True)
class Comparison:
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
    """A cell is our value, with the printed one in brackets where they are not equal."""
    cells = [
        f"{row.ours:.{decimals}f}" + f" [{row.paper:.{decimals}f}]" * (row.verdict != "equal")
        for row in table.itertuples()
    ]
    wide = table.assign(cell=cells).pivot_table("cell", rows, column, aggfunc="first", sort=False)
    return wide.reset_index()
