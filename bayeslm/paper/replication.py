"""Recomputing the paper, and writing the tables, the figures and a page about them."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayeslm.data.writing import write_atomically, write_csv
from bayeslm.errors import warnings_held
from bayeslm.paper import descriptives, model_tables
from bayeslm.paper.comparison import Comparison
from bayeslm.paper.figures import figures
from bayeslm.paper.skin_fits import SkinFits
from bayeslm.paper.study import simulation_study
from bayeslm.paper.study_tables import study_tables
from bayeslm.report.style import save_figure
from bayeslm.results.presentation.summary import Table
from bayeslm.running.parallel import Workers

QUICK_REPLICATES = 3

_INTRODUCTION = """\
# The paper, recomputed

Antonello Maruotti, *Handling non-ignorable dropouts in longitudinal data: A conditional model based
on a latent Markov heterogeneity structure*. `bayeslm replicate{flags} --seed {seed}` writes this
page, with every table as CSV; do not edit it by hand. {size}

A figure is *equal* if it agrees to the printed decimals, *close* by the rule under its table, and
otherwise *differs*. A table gets the worst verdict of its rows. In Tables 3 and 4, a printed value
that is not equal follows ours in brackets. No printed value is the start of any fit. The
fit called "paper's mode" stops at the printed log-likelihood, and is picked among its seeds by its
nearness to Table 7.
"""
_QUICK_RUN = (
    "**This is a quick run: it has too few starts, draws and replicates to support its verdicts.**"
)


def _markdown(frame: pd.DataFrame) -> str:
    table = Table("", frame, 3)
    rule = ["--:" if right else "---" for right in table.numeric]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (table.header, rule, *table.rows))


def page(
    tables: list[Comparison], captions: dict[str, str], warnings: list[str], quick: bool, seed: int
) -> str:
    """The Markdown page: the verdicts, each table, the figures and the fits' warnings."""
    if quick:
        introduction = _INTRODUCTION.format(flags=" --quick", seed=seed, size=_QUICK_RUN)
    else:
        introduction = _INTRODUCTION.format(flags="", seed=seed, size="").replace(" \n", "\n")
    overview = pd.DataFrame([(t.title, t.verdict) for t in tables], columns=["table", "verdict"])
    parts = [introduction, _markdown(overview)]
    for table in tables:
        shown = table.table if table.shown is None else table.shown
        parts += [
            f"## {table.title}",
            f"**Verdict: {table.verdict}.** {table.reason}",
            _markdown(shown),
        ]
    if captions:
        parts += [
            "## Figures",
            "The paper's source has captions but no images, so there is nothing to compare these "
            "with.",
        ]
        parts += [f"![{caption}](figures/{name}.png)" for name, caption in captions.items()]
    if warnings:
        parts += ["## Warnings of the fits", "\n".join(f"- {warning}" for warning in warnings)]
    return "\n\n".join(part.strip() for part in parts) + "\n"


def _distinct_warnings(fits: SkinFits) -> list[str]:
    """Each distinct warning once, with the fits that gave it."""
    results = {f"{chain} (J = {J})": fit for (chain, J), fit in fits.selection.fits.items()}
    results["paper's mode"] = fits.paper_mode
    for chain, posterior in fits.posteriors.items():
        results[f"{chain} posterior"] = posterior
    names_by_finding: dict[str, list[str]] = {}
    for name, result in results.items():
        for warning in result.warnings:
            finding = warning.split(", so ")[0].split(". ")[0]  # The page leaves out the advice.
            names_by_finding.setdefault(finding, []).append(name)
    return [f"{', '.join(names)}: {finding}." for finding, names in names_by_finding.items()]


def replicate(
    out: Path,
    data: pd.DataFrame | None,
    replicates: int,
    *,
    quick: bool,
    seed: int,
    workers: Workers,
    say: Callable[[str], None],
) -> list[Comparison]:
    """Recompute the paper into the folder ``out``, and return the tables. ``say`` gets each verdict.

    With no ``data`` the skin trial is left out, and with no ``replicates`` the simulation study.
    """
    tables: list[Comparison] = []
    captions: dict[str, str] = {}
    warnings: list[str] = []
    (out / "figures").mkdir(parents=True, exist_ok=True)

    def keep(*made: Comparison) -> None:
        for table in made:
            write_csv(table.table, out / f"{table.name}.csv")
            say(f"{table.title}: {table.verdict}")
        tables.extend(made)

    if replicates:
        estimates = simulation_study(replicates, folder=out / "study", seed=seed, workers=workers)
        write_csv(estimates, out / "study_estimates.csv")
        keep(*study_tables(estimates))
    if data is not None:
        fits = SkinFits(data, quick, seed, workers)
        keep(descriptives.table_3(data), descriptives.table_4(data))
        with warnings_held():
            keep(model_tables.table_5(fits), model_tables.table_6(fits))
            keep(*model_tables.stopped_em(fits), *model_tables.tables_7(fits))
            keep(
                model_tables.uncertainty(fits),
                model_tables.table_8(fits),
                model_tables.table_9(fits),
            )
        write_csv(fits.best("appendix").optima, out / "appendix_optima.csv")
        for chain, (runs, _) in fits.stopped.items():
            write_csv(runs, out / f"stopped_em_runs_{chain}.csv")
        for name, (caption, figure) in figures(fits).items():
            captions[name] = caption
            save_figure(figure, out / "figures" / f"{name}.png")
        warnings = _distinct_warnings(fits)
    write_atomically(out / "replication.md", page(tables, captions, warnings, quick, seed).encode())
    return tables
