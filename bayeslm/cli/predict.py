"""The command ``bayeslm predict``."""

from pathlib import Path

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from, setting
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import covariate_values, split_list


def predict(
    source: flags.SourceOrResult,
    /,
    *,
    new: Path | None = None,
    times: flags.Times = None,
    at: flags.At = None,
    interval: str = "expectation",
    out: flags.CsvOut = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Write each subject's expected response at every occasion as CSV.

    Parameters
    ----------
    new
        A data file of other subjects, with or without responses.
    interval
        For the expectation (default), for the subject's own mean in an uncertain state (state),
        or for a new response (response).
    """
    check_outputs(out, inputs=(*input_files(source, given), new))
    result = result_from(source, given, reads_data=new is not None)

    from bayeslm.analysis.effects.prediction import predict as expected
    from bayeslm.data.reading.files import read_data

    # A model file's codes hold for any data. Its sheet, encoding and rows are those of its own.
    codes = {name: setting(source, given, name) for name in ("na_values", "keep_na")}
    reading = {
        name: value
        for name, value in (vars(given.file) | codes).items()
        if name != "data" and value is not None
    }
    data = None if new is None else read_data(new, subject=result.structure.spec.subject, **reading)
    table = expected(
        result,
        data,
        times=split_list(times),
        at=covariate_values(at, result),
        interval=interval,
        seed=given.run.seed,
        **vars(outcome),
    )
    deliver(table, out)
