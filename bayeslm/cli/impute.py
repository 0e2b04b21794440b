"""The command that writes completed data sets."""

from bayeslm.cli.common import effect_flags, flags
from bayeslm.cli.common.job import input_files, result_from, seed_for
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import split_list


def impute(
    source: flags.SourceOrResult,
    /,
    *,
    imputations: int = 20,
    delta: effect_flags.Deltas = None,
    delta_per: effect_flags.DeltaPer = None,
    by: flags.OptionalBy = None,
    response: str | None = None,
    after_dropout: effect_flags.AfterDropout = None,
    reference: flags.Reference = None,
    events: effect_flags.EventOptions = effect_flags.NO_EVENTS,
    imputing: effect_flags.ImputerOptions = effect_flags.NO_IMPUTER,
    bounds: effect_flags.Limits = None,
    times: flags.Times = None,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write completed data sets, stacked, as CSV.

    Parameters
    ----------
    imputations
        How many. Default: 20.
    response
        The response to shift, if there are several.
    """
    check_outputs(out, inputs=input_files(source, given))
    arguments = events.arguments() | imputing.arguments()
    arguments["delta"] = effect_flags.parse_deltas(delta or ["0"])
    arguments["bounds"] = effect_flags.parse_bounds(bounds)
    result = result_from(source, given, also=("workers",))

    from bayeslm.analysis.imputation.imputing import impute as complete

    completed = complete(
        result,
        imputations,
        delta_per=delta_per,
        by=by,
        response=response,
        after_dropout=effect_flags.parse_strategy(after_dropout),
        reference=reference,
        times=split_list(times),
        seed=seed_for(result, given),
        workers=given.run.workers,
        **arguments,
    )
    deliver(completed.to_frame(), out)
