"""The command ``bayeslm effects``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import Adjust
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver, save_plot
from bayeslm.cli.common.parsing import covariate_values, split_list
from bayeslm.errors import InputError


def effects(
    source: flags.SourceOrResult,
    /,
    *,
    by: flags.OptionalBy = None,
    contrast: flags.OptionalContrast = None,
    reference: flags.Reference = None,
    adjust: Adjust = None,
    times: flags.Times = None,
    at: flags.At = None,
    out: flags.CsvOut = None,
    plot: flags.Plot = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write population-averaged means by arm and occasion, or their contrasts, as CSV."""
    if (contrast and by is None) or (reference and contrast is None):
        raise InputError("--contrast needs --by, and --reference needs --contrast.")
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    result = result_from(source, given)

    from bayeslm.analysis.effects.marginal import contrasts, marginal_means

    options = {
        "times": split_list(times),
        "at": covariate_values(at, result),
        "adjust": adjust or (),
        **vars(outcome),
    }
    if by and contrast:
        table = contrasts(result, by, contrast, reference=reference, **options)
    else:
        table = marginal_means(result, by, **options)
    deliver(table, out)
    save_plot("trajectories", table, plot)
