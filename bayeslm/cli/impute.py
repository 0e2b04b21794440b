"""The command ``bayeslm impute``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import AfterDropout, Limits, parse_bounds, parse_strategy
from bayeslm.cli.common.job import input_files, result_from, seed_for
from bayeslm.cli.common.output import check_outputs, deliver
from bayeslm.cli.common.parsing import assignments, numbers, split_list
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import Options


def _deltas(entries: list[str]) -> float | Options:
    """``--delta`` as ``impute`` takes it: one number, or dicts that are nested at each @."""
    if len(entries) == 1 and "=" not in entries[0]:
        return numbers("delta", entries)[0]
    shifts: Options = {}
    for name, text in assignments("delta", entries).items():
        *outer, last = name.split("@")
        own = shifts
        for key in outer:
            if isinstance(own, dict):
                own = own.setdefault(key, {})
        if not isinstance(own, dict) or last in own:
            raise InputError(f"--delta gives {name} both one shift and shifts by arm or visit.")
        own[last] = numbers("delta", [text])[0]
    return shifts


def impute(
    source: flags.SourceOrResult,
    /,
    *,
    imputations: int = 20,
    delta: list[str] | None = None,
    by: flags.OptionalBy = None,
    response: str | None = None,
    after_dropout: AfterDropout = None,
    reference: flags.Reference = None,
    bounds: Limits = None,
    times: flags.Times = None,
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
        ARM@TIME=NUMBER shifts one visit. REASON=NUMBER goes by exit reason, as do REASON@ARM and
        REASON@ARM@TIME.
    response
        The response to shift, if there are several.
    """
    check_outputs(out, inputs=input_files(source, given))
    shift = _deltas(delta or ["0"])
    limits = parse_bounds(bounds)
    result = result_from(source, given, also=("workers",))

    from bayeslm.analysis.imputation.completed_data import impute as complete

    seed = seed_for(result, given)
    completed = complete(
        result,
        imputations,
        delta=shift,
        by=by,
        response=response,
        after_dropout=parse_strategy(after_dropout),
        times=split_list(times),
        reference=reference,
        bounds=limits,
        seed=seed,
        workers=given.run.workers,
    )
    deliver(completed.to_frame(), out)
