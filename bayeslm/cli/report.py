"""The command ``bayeslm report``."""

from pathlib import Path

from bayeslm.cli.common.output import check_outputs, note, use_files_for_plots


def report(file: Path, /, *, out: Path | None = None) -> None:
    """Write one self-contained HTML page about a saved result.

    Parameters
    ----------
    file
        A result saved with fit --out, or an analysis saved with trial --out.
    out
        The page. Default: the same name, ending in .html. For a trial, .xlsx gives its tables.
    """
    from bayeslm.analysis.trial.saving import load

    result = load(file)
    page = out or file.with_suffix(".html")
    if page.suffix.lower() != ".xlsx":  # No other command writes a workbook.
        check_outputs(page, inputs=(file,))
    use_files_for_plots()

    from bayeslm.report.page import write_report

    write_report(result, page)
    note(f"Wrote {page}.")
