from bayeslm.cli import options as flags
from bayeslm.cli.job import input_files, result_from
from bayeslm.cli.output import check_outputs, deliver
from bayeslm.cli.parsing import assignments, numbers


def impute(
    source: flags.SourceOrResult,
    /,
    *,
    imputations: int = 20,
    delta: list[str] | None = None,
    by: flags.OptionalBy = None,
    response: str | None = None,
    out: flags.CsvOut = None,
    states: flags.States = None,
    model: flags.ModelOptions = flags.NO_MODEL,
    run: flags.RunOptions = flags.NO_RUN,
    file: flags.FileOptions = flags.NO_FILE,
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
    check_outputs(out, inputs=input_files(source, file))
    shift: float | dict[str, float] = 0.0
    if delta and len(delta) == 1 and "=" not in delta[0]:
        (shift,) = numbers("delta", delta)
    elif delta:
        by_arm = assignments("delta", delta)
        shift = dict(zip(by_arm, numbers("delta", list(by_arm.values())), strict=True))
    result = result_from(source, states, model, run, file)

    from bayeslm.analysis.imputation import impute as complete

    seed = result.seed if run.seed is None else run.seed
    deliver(
        complete(result, imputations, delta=shift, by=by, response=response, seed=seed).to_frame(),
        out,
    )
