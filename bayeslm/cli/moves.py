"""The command ``bayeslm moves``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import covariate_values


def moves(
    source: flags.SourceOrResult,
    /,
    *,
    interval: float | None = None,
    at: flags.At = None,
    level: flags.Level = 0.95,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write the transition probabilities, with their intervals, as CSV.

    Parameters
    ----------
    interval
        In continuous time, how long they are over. Default: 1.
    """
    check_outputs(out, inputs=input_files(source, given))
    result = result_from(source, given)
    covariates = covariate_values(at, result)
    deliver(result.probabilities("transition", level, at=covariates, interval=interval), out)
