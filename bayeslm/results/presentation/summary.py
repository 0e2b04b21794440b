"""Titled tables and sentences that print well in a terminal and in Jupyter. Users' text stays text."""

import html
import io
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

from bayeslm.errors import printable, with_code_shown
from bayeslm.help_text import HidesInternals

NONE = "–"


def number(value: object, digits: int = 4) -> str:
    """A value as a table shows it. A very large or small one gets an exponent."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return NONE
    if isinstance(value, bool | Integral) or not isinstance(value, Real):
        return printable(value)
    size = abs(float(value))
    if size >= 1e9 or (digits >= 4 and 0 < size < 1e-3):
        return f"{value:.2e}"
    return f"{value:.{digits}f}"


def digits_for(error: float) -> int:
    """Three decimals, or enough to show two figures of a standard error."""
    return int(min(max(3, 1 - math.floor(math.log10(error))), 5)) if error > 0 else 3


class Table(NamedTuple):
    """A titled frame, with the decimals to show. Its columns are shown, and its index is not."""

    title: str
    frame: pd.DataFrame
    digits: int = 4

    @property
    def header(self) -> list[str]:
        return [printable(name) for name in self.frame.columns]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers, and so is aligned to the right."""
        return [dtype.kind in "iuf" for dtype in self.frame.dtypes]

    @property
    def rows(self) -> list[list[str]]:
        return [
            [number(value, self.digits) for value in row]
            for row in self.frame.itertuples(index=False)
        ]

    def html(self) -> str:
        """The table as HTML, without its title."""
        sides = ["right" if is_numeric else "left" for is_numeric in self.numeric]

        def row(tag: str, cells: list[str]) -> str:
            styled = [
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            ]
            return f"<tr>{''.join(styled)}</tr>"

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` returns. Print it, or leave it as the last line of a notebook cell.

    Attributes
    ----------
    title : str
    lines : list of str
        The sentences under the title.
    tables : list
        Each has a ``title``, and its figures in ``frame``.
    warnings : list of str
    """

    title: str
    lines: list[str]
    tables: list[Table]
    warnings: list[str]

    def __rich_console__(self, _console: object, _options: object) -> Iterator[object]:
        from rich import box
        from rich.table import Table as Grid
        from rich.text import Text

        yield Text(printable(self.title), style="bold")
        yield from (Text(printable(line)) for line in self.lines)
        for table in self.tables:
            grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
            for name, right in zip(table.header, table.numeric, strict=True):
                grid.add_column(Text(name), justify="right" if right else "left", overflow="fold")
            for cells in table.rows:
                grid.add_row(*map(Text, cells))
            yield Text()
            yield Text(printable(table.title), style="bold")
            yield grid
        for warning in map(with_code_shown, self.warnings):
            yield Text()
            yield Text.assemble(("Warning: ", "bold yellow"), printable(warning))

    def __repr__(self) -> str:
        from rich.console import Console

        page = io.StringIO()
        Console(file=page, width=100, color_system=None, force_jupyter=False).print(self)
        return "\n".join(line.rstrip() for line in page.getvalue().splitlines())

    def _repr_html_(self) -> str:
        # MathJax would otherwise typeset a name with dollar signs in it.
        parts = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<h4>{html.escape(self.title)}</h4>",
        ]
        parts.append(f"<p>{'<br>'.join(map(html.escape, self.lines))}</p>")
        parts += [f"<h5>{html.escape(table.title)}</h5>{table.html()}" for table in self.tables]
        parts += [
            f"<p><b>Warning:</b> {html.escape(warning)}</p>"
            for warning in map(with_code_shown, self.warnings)
        ]
        return "".join(parts) + "</div>"


class Summarised(HidesInternals):
    """Something that displays as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
