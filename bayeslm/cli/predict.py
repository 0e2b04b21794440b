from pathlib import Path

from bayeslm.cli import options as flags
from bayeslm.cli.job import input_files, result_from
from bayeslm.cli.output import check_outputs, deliver
from bayeslm.cli.parsing import covariate_values, split_list


def predict(
    source: flags.SourceOrResult,
    /,
    *,
    new: Path | None = None,
    times: flags.Times = None,
    at: flags.At = None,
    out: flags.CsvOut = None,
    states: flags.States = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    model: flags.ModelOptions = flags.NO_MODEL,
    run: flags.RunOptions = flags.NO_RUN,
    file: flags.FileOptions = flags.NO_FILE,
) -> None:
    """Write each subject's expected response at every occasion as CSV.

    Parameters
    ----------
    new
        A data file of other subjects, with or without responses.
    """
    check_outputs(out, inputs=(*input_files(source, file), new))
    result = result_from(source, states, model, run, file, reads_data=new is not None)

    from bayeslm.analysis.prediction import predict as expected
    from bayeslm.data.reading.files import read_data

    reading = {
        name: value for name, value in vars(file).items() if name != "data" and value is not None
    }
    data = None if new is None else read_data(new, subject=result.structure.spec.subject, **reading)
    deliver(
        expected(
            result, data, times=split_list(times), at=covariate_values(at, result), **vars(outcome)
        ),
        out,
    )
