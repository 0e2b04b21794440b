"""Runs the code in the manual, and fails where a page shows another output than the code prints.

    python -m docs.tools.examples [--update] [PAGE ...]

A page's ``python`` blocks, and the ``bayeslm`` commands in its ``sh`` blocks, run in order in an
empty folder. What a block prints, warnings included, must be the ``text`` block that follows it.
A number may differ by one in its last decimal, since rounding differs between machines.

A comment on the line before a block changes that:

    <!-- not run: WHY -->       the block needs real data, or minutes
    <!-- output not shown -->   the block runs, and may print anything
    <!-- warnings not shown --> for warnings whose words depend on where a search stopped
    <!-- until: WORDS -->       only the output before the line that holds just these words is shown
    <!-- tolerance: 0.05 -->    numbers may differ by this much, as a sampler's do

Semicolons separate several of them.

A ``toml`` block that begins with ``# NAME`` is saved under that name, for the commands to read.
``--update`` rewrites the outputs, and copies each picture that a page both saves and shows.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from dataclasses import dataclass
from difflib import unified_diff
from pathlib import Path

import matplotlib
import pandas as pd

from bayeslm import FitWarning, cli

ROOT = Path(__file__).parents[2]
_WIDTH = 100
_BLOCK = re.compile(
    r"^(?:<!-- (?P<comment>[^\n]*) -->\n)?```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<output_block>(?:\n```text\n(?P<output>.*?)^```\n)?)",
    re.MULTILINE | re.DOTALL,
)
_DECIMAL = re.compile(r"(-?\d+\.\d+)")
_RULE = re.compile(r"[─━=-]{3,}")  # The length of a table's rule follows the widths of its numbers.


@dataclass(frozen=True)
class Outcome:
    """A page as it should be, and a description of each output on it that is stale."""

    text: str
    stale: list[str]


def _words_and_decimals(output: str) -> list[str]:
    """The two by turns. An empty cell is None or NaN, by the version of pandas."""
    return _DECIMAL.split(_RULE.sub("", output).replace("None", "NaN"))


def agrees(shown: str, printed: str, tolerance: float = 0.0) -> bool:
    """Whether two outputs have the same words, and the same decimals but for rounding."""
    shown_parts = _words_and_decimals(shown)
    printed_parts = _words_and_decimals(printed)
    shown_words = [part.split() for part in shown_parts[::2]]
    printed_words = [part.split() for part in printed_parts[::2]]
    if shown_words != printed_words:
        return False
    for old, new in zip(shown_parts[1::2], printed_parts[1::2], strict=True):
        # pandas drops the zeros at the end of a column, so the longer number has the precision.
        decimals = max(len(old.partition(".")[2]), len(new.partition(".")[2]))
        if abs(float(old) - float(new)) > max(tolerance, 10**-decimals) * 1.001:
            return False
    return True


def _print_warning(message, category, *_):
    if issubclass(category, FitWarning):
        print(textwrap.fill(f"FitWarning: {message}", _WIDTH))


def _run_commands(code: str) -> None:
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] != ["bayeslm"]:
            continue
        with contextlib.redirect_stderr(io.StringIO()) as messages:
            status = cli.main(words[1:])
        if status != 0:
            raise RuntimeError(f"{line}\n{messages.getvalue()}")


def _options_of(block: re.Match) -> dict[str, str]:
    """The comment before a block, as {"tolerance": "0.05", "warnings not shown": ""}."""
    options = {}
    for option in (block["comment"] or "").split(";"):
        name, _, value = option.partition(":")
        options[name.strip()] = value.strip()
    return options


def _printed_by(block: re.Match, variables: dict, page: Path) -> str:
    options = _options_of(block)
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore" if "warnings not shown" in options else "always", FitWarning)
        warnings.showwarning = _print_warning
        if block["language"] == "sh":
            _run_commands(block["code"])
        else:
            # With these blank lines, a traceback gives the line of the page.
            padding = "\n" * block.string.count("\n", 0, block.start("code"))
            exec(compile(padding + block["code"], str(page), "exec"), variables)
    lines = [line.rstrip() for line in printed.getvalue().splitlines()]
    if "until" in options:
        lines = [*lines[: lines.index(options["until"])], "..."]
    return "\n".join(lines).strip("\n")


def _copy_pictures(page: Path, text: str) -> None:
    for target in re.findall(r"!\[[^\]]*\]\(([^)]+)\)", text):
        saved = Path(Path(target).name)
        if saved.exists():
            shutil.copy(saved, page.parent / target)


def run_page(page: Path, copy_pictures: bool = False) -> Outcome:
    """Run a page's code in an empty folder, and compare what it prints with what the page shows."""
    page = page.resolve()
    text = page.read_text(encoding="utf-8")
    variables = {"__name__": "__main__"}
    stale = []

    def refreshed(block: re.Match) -> str:
        options = _options_of(block)
        if "not run" in options:
            return block[0]
        printed = _printed_by(block, variables, page)
        shown = block["output"] or ""
        tolerance = float(options.get("tolerance", 0))
        if "output not shown" in options:
            return block[0]
        if not agrees(shown, printed, tolerance):
            line = text.count("\n", 0, block.start("code"))
            changes = unified_diff(
                shown.splitlines(), printed.splitlines(), f"{page}:{line}", "printed", lineterm=""
            )
            stale.append("\n".join(changes))
        code_block = text[block.start() : block.start("output_block")]
        return f"{code_block}\n```text\n{printed}\n```\n" if printed else code_block

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, content in re.findall(r"^```toml\n(?:# (\S+)\n)(.*?)^```", text, re.M | re.S):
            Path(name).write_text(content, encoding="utf-8")
        new_text = _BLOCK.sub(refreshed, text)
        if copy_pictures:
            _copy_pictures(page, text)
    return Outcome(new_text, stale)


def all_pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/*/*.md"))]


def main() -> int:
    parser = argparse.ArgumentParser(description="Run the code in the manual.")
    parser.add_argument("--update", action="store_true", help="rewrite outputs and pictures")
    parser.add_argument("pages", nargs="*", type=Path, default=all_pages())
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    # Tables must not wrap by the width of whatever terminal this runs in.
    os.environ["COLUMNS"] = str(_WIDTH)
    pd.set_option("display.width", _WIDTH, "display.max_columns", 20)
    n_stale = 0
    for page in arguments.pages:
        began = time.process_time()
        outcome = run_page(page, copy_pictures=arguments.update)
        print(f"{page.name}: {time.process_time() - began:.0f} s", *outcome.stale, sep="\n")
        n_stale += len(outcome.stale)
        if arguments.update:
            page.write_text(outcome.text, encoding="utf-8")
    if n_stale and not arguments.update:
        print(
            f"{n_stale} outputs are stale. Run make docs-update, and reread the words round them."
        )
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
