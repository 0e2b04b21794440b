"""What all plots share: colours that colour-blind readers can tell apart, and literal text."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeslm.data.writing import write_atomically
from bayeslm.errors import printable
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Array, Floats

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
BLUE = COLOURS[0]
SKY_BLUE = COLOURS[4]
VERMILION = COLOURS[5]
MARKERS = "osD^vP*X"
GREY = "#666666"
_WIDEST_LABEL = 50  # characters
_WIDEST_LEGEND = 24


def text(value: object) -> str:
    """A value as literal text. Matplotlib would typeset what stands between two dollar signs."""
    return printable(value).replace("$", r"\$")


def wrapped(value: object, width: int = _WIDEST_LABEL) -> str:
    """``text`` on as many lines as keep a long label from crowding out the plot."""
    lines = textwrap.wrap(printable(value), width, max_lines=4, placeholder=" ...")
    return "\n".join(map(text, lines))


def colour(index: int, count: int = 0) -> Any:
    """The colour of one of ``count`` series: from the palette, or from a scale if they are more."""
    if count <= len(COLOURS):
        return COLOURS[index % len(COLOURS)]
    return plt.get_cmap("viridis")(index / (count - 1))


def panels(
    count: int = 1, width: float = 6.0, height: float = 3.6, columns: int = 3, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its ``count`` panels, each of that width and height in inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def label(axes: Axes, x: object = "", y: object = "", title: object = "") -> None:
    """Name a panel's axes, and give it a title."""
    axes.set(xlabel=wrapped(x), ylabel=wrapped(y))
    axes.set_title(text(title), fontsize="medium", loc="left", wrap=True)


def legend(
    figure: Figure, handles: Sequence[Artist], labels: Sequence[object], title: object = ""
) -> None:
    """Put a legend to the right of the panels."""
    # Given explicitly, since Matplotlib hides a label that begins with an underscore.
    names = [f" {wrapped(name, _WIDEST_LEGEND)}" for name in labels]
    figure.legend(handles, names, title=text(title), loc="outside right center", frameon=False)


def positions(axes: Axes, values: Iterable[Label]) -> Array:
    """Where occasions go on the x axis: numbers at their values, anything else evenly spaced."""
    index = pd.Index(list(values))
    if index.dtype.kind in "iuf":
        if len(index) <= 8:
            axes.set_xticks(index.to_numpy())
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=bool((index % 1 == 0).all())))
        return index.to_numpy()
    ticks = np.arange(0, len(index), math.ceil(len(index) / 8))
    axes.set_xticks(
        ticks, [text(name) for name in index.astype(str)[ticks]], rotation=30, ha="right"
    )
    return np.arange(len(index))


def curve(
    axes: Axes,
    x: Array,
    y: Array,
    index: int,
    count: int = 0,
    band: tuple[Floats, Floats] | None = None,
) -> Artist:
    """Draw series ``index`` of ``count``, and return its line for a legend."""
    marker = MARKERS[index % len(MARKERS)] if len(x) <= 30 else None
    if band is not None:
        axes.fill_between(x, *band, color=colour(index, count), alpha=0.18, linewidth=0)
    return axes.plot(x, y, color=colour(index, count), marker=marker, markersize=5)[0]


def curves(
    axes: Axes, table: pd.DataFrame, x: str, by: str | None, y: str = "estimate"
) -> tuple[list[Label], list[Label]]:
    """A line for each value of ``by``, with a band if the table has ``lower`` and ``upper``."""
    groups = list(table.groupby(by, sort=False, observed=True)) if by is not None else [("", table)]
    handles = []
    for index, (_, rows) in enumerate(groups):
        band = (rows["lower"], rows["upper"]) if "lower" in rows else None
        handles.append(curve(axes, positions(axes, rows[x]), rows[y], index, len(groups), band))
    return handles, [name for name, _ in groups]


def whiskers(axes: Axes, names: Sequence[object], table: pd.DataFrame, null: float | None) -> None:
    """Estimates and intervals, one to a row from the top."""
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=2)
    axes.plot(table["estimate"], rows, "o", color=BLUE)
    if null is not None:
        axes.axvline(null, color=GREY, linewidth=1, linestyle="--")
    axes.set_yticks(rows, [wrapped(name) for name in names])
    axes.set_ylim(len(rows) - 0.5, -0.5)


def image_bytes(figure: Figure, kind: str = "png") -> bytes:
    """The figure as the bytes of an image file. It is then closed."""
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=144)
    plt.close(figure)
    return image.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the path's ending names."""
    write_atomically(path, image_bytes(figure, path.suffix[1:].lower()))
