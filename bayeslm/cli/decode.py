from typing import Literal

from bayeslm.cli import options as flags
from bayeslm.cli.job import input_files, result_from
from bayeslm.cli.output import check_outputs, deliver


def decode(
    source: flags.SourceOrResult,
    /,
    *,
    decoder: Literal["local", "filtered", "viterbi"] = "local",
    paths: int | None = None,
    out: flags.CsvOut = None,
    states: flags.States = None,
    model: flags.ModelOptions = flags.NO_MODEL,
    run: flags.RunOptions = flags.NO_RUN,
    file: flags.FileOptions = flags.NO_FILE,
) -> None:
    """Write each subject's hidden states as CSV.

    Parameters
    ----------
    decoder
        The likeliest state given all the data (local, the default) or the data so far (filtered),
        or the likeliest whole path (viterbi).
    paths
        Sample this many whole paths for each subject instead.
    """
    check_outputs(out, inputs=input_files(source, file))
    result = result_from(source, states, model, run, file)
    deliver(result.decode(decoder) if paths is None else result.sample_states(paths, run.seed), out)
