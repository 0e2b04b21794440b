"""The command ``bayeslm incidence``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import Adjust
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver, save_plot
from bayeslm.cli.common.parsing import covariate_values, split_list


def incidence(
    source: flags.SourceOrResult,
    /,
    *,
    by: flags.OptionalBy = None,
    adjust: Adjust = None,
    times: flags.Times = None,
    at: flags.At = None,
    level: flags.Level = 0.95,
    out: flags.CsvOut = None,
    plot: flags.Plot = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write a joint model's cumulative incidence of each reason for leaving as CSV."""
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    result = result_from(source, given)
    from bayeslm.analysis.effects.marginal import cumulative_incidence

    table = cumulative_incidence(
        result,
        by,
        times=split_list(times),
        at=covariate_values(at, result),
        adjust=adjust or (),
        level=level,
    )
    deliver(table, out)
    save_plot("incidence", table, plot)
