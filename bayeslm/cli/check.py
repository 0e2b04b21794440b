"""The command ``bayeslm check``."""

from typing import Literal

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver, save_plot
from bayeslm.errors import InputError


def check(
    source: flags.SourceOrResult,
    /,
    *,
    kind: Literal["predictive", "residuals", "priors"] = "predictive",
    by: flags.OptionalBy = None,
    out: flags.CsvOut = None,
    plot: flags.Plot = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write a check of the model as CSV.

    Parameters
    ----------
    kind
        Statistics of replicated data (predictive, the default), pseudo-residuals, or a posterior's
        sensitivity to its priors.
    """
    if kind == "priors" and plot is not None:
        raise InputError("--plot is not supported with --kind priors.")
    if by is not None and kind != "predictive":
        raise InputError(f"--by is not supported with --kind {kind}.")
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    result = result_from(source, given)

    from bayeslm.analysis.checks.power_scaling import prior_sensitivity
    from bayeslm.analysis.checks.predictive import predictive_check
    from bayeslm.analysis.checks.residuals import pseudo_residuals

    if kind == "priors":
        table = prior_sensitivity(result).reset_index()
    elif kind == "predictive":
        table = predictive_check(result, by=by, seed=given.run.seed)
    else:
        table = pseudo_residuals(result, seed=given.run.seed)
    deliver(table, out)
    save_plot("checks" if kind == "predictive" else "qq", table, plot)
