"""The command ``bayeslm decode``."""

from typing import Literal

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from, seed_for
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import split_list
from bayeslm.errors import Caution, InputError, warn_all


def decode(
    source: flags.SourceOrResult,
    /,
    *,
    decoder: Literal["local", "filtered", "viterbi"] = "local",
    paths: int | None = None,
    times: flags.Times = None,
    out: flags.CsvOut = None,
    given: flags.FitOptions = flags.NO_FIT,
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
    if times and paths is not None:
        raise InputError("--times is not supported with --paths.")
    check_outputs(out, inputs=input_files(source, given))
    result = result_from(source, given)
    if paths is None:
        table = result.decode(decoder, times=split_list(times))
    else:
        if decoder != "local":
            warn_all([Caution("flag_has_no_effect", "--decoder has no effect with --paths.")])
        table = result.sample_states(paths, seed_for(result, given))
    deliver(table, out)
