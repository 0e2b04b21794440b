"""The command ``bayeslm prevalence``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver, save_plot
from bayeslm.cli.common.parsing import split_list


def prevalence(
    source: flags.SourceOrResult,
    /,
    *,
    times: flags.Times = None,
    level: flags.Level = 0.95,
    out: flags.CsvOut = None,
    plot: flags.Plot = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write the observed and the expected share of subjects in each state as CSV."""
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    result = result_from(source, given)
    from bayeslm.analysis.checks.prevalence import prevalence as shares

    table = shares(result, split_list(times), level=level)
    deliver(table, out)
    save_plot("prevalence", table, plot)
