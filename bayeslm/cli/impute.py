from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import assignments, numbers


def impute(
    source: flags.SourceOrResult,
    /,
    *,
    imputations: int = 20,
    delta: list[str] | None = None,
    by: flags.OptionalBy = None,
    response: str | None = None,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write completed data sets, stacked, as CSV.

    Parameters
    ----------
    imputations
        How many. Default: 20.
    delta
        A shift in the linear predictor after dropout: one number, or ARM=NUMBER with --by, repeated.
    response
        The response to shift, if there are several.
    """
    check_outputs(out, inputs=input_files(source, given))
    shift: float | dict[str, float] = 0.0
    if delta and len(delta) == 1 and "=" not in delta[0]:
        (shift,) = numbers("delta", delta)
    elif delta:
        by_arm = assignments("delta", delta)
        shift = dict(zip(by_arm, numbers("delta", list(by_arm.values())), strict=True))
    result = result_from(source, given)

    from bayeslm.analysis.trial.imputation import impute as complete

    seed = result.seed if given.run.seed is None else given.run.seed
    deliver(
        complete(result, imputations, delta=shift, by=by, response=response, seed=seed).to_frame(),
        out,
    )
