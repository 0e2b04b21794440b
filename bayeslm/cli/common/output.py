"""Printing. Results go to standard output; warnings and progress go to standard error."""

import io
import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayeslm.data.reading.formats import BINARY_ENDINGS
from bayeslm.data.writing import check_writable, csv_text, write_csv
from bayeslm.errors import InputError, codes_of, printable
from bayeslm.type_names.aliases import Json


def check_outputs(
    *paths: Path | None, plot: Path | None = None, inputs: tuple[Path | None, ...] = ()
) -> None:
    """Refuse, before any work, a file that cannot be written or that is one of the ``inputs``."""
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot takes a file ending in .png, .pdf or .svg, not {plot}.")
    for path in filter(None, (*paths, plot)):
        check_writable(path)
        if path.suffix.lower() in BINARY_ENDINGS:
            raise InputError(
                f"bayeslm does not write {path.suffix} files. Tables are written as CSV."
            )
        if any(path.resolve() == source.resolve() for source in filter(None, inputs)):
            raise InputError(f"{path} is an input of this command, and would be overwritten.")


def show(summary: Any) -> None:
    """Print a summary."""
    from rich.console import Console

    # Its warnings went to standard error as they arose.
    Console(width=None if sys.stdout.isatty() else 120).print(replace(summary, warnings=[]))


def _finite(value: Any) -> Any:
    """The value with None in place of each NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(content: Json) -> None:
    """Print one JSON object. Its warnings get their codes beside them."""
    if "warnings" in content:
        content = content | {"warning_codes": codes_of(content["warnings"])}
    print(json.dumps(_finite(content), indent=2, default=str))


def note(text: str) -> None:
    """Print a line on standard error."""
    print(printable(text), file=sys.stderr)


def deliver(frame: Any, out: Path | None) -> None:
    """Write a table as CSV to ``out``, or else to standard output."""
    if out is None:
        text = csv_text(frame)
        if sys.stdout.isatty():
            text = "\n".join(map(printable, text.split("\n")))
        elif isinstance(sys.stdout, io.TextIOWrapper):
            # The same bytes as in a file, where Windows would use its code page.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
        sys.stdout.write(text)
    else:
        write_csv(frame, out)
        note(f"Wrote {len(frame):,} rows to {out}.")


def show_table(analysis: Any, as_json: bool, out: Path | None, **extra: Any) -> None:
    """Print anything that has a ``table`` and a ``summary``, and write the table to ``out``."""
    summary = analysis.summary()
    if as_json:
        show_json(
            {
                "table": analysis.table.to_dict("records"),
                **extra,
                "notes": summary.lines,
                "warnings": summary.warnings,
            }
        )
    else:
        show(summary)
    if out is not None:
        deliver(analysis.table, out)


def use_files_for_plots() -> None:
    """Keep Matplotlib from opening a window."""
    import matplotlib

    matplotlib.use("Agg")


def save_plot(name: str, content: Any, path: Path | None) -> None:
    """Write the plot of that name in ``bayeslm.plots``, if the user gave a path."""
    if path is not None:
        use_files_for_plots()
        from bayeslm import plots
        from bayeslm.report.style import save_figure

        save_figure(getattr(plots, name)(content), path)
        note(f"Wrote {path}.")
