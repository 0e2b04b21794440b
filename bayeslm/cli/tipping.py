from typing import Annotated

from cyclopts import Parameter

from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import (
    AfterDropout,
    EffectOptions,
    WhichEstimator,
    parse_strategy,
)
from bayeslm.cli.common.job import input_files, result_from, seed_for, setting
from bayeslm.cli.common.output import check_outputs, deliver, save_plot, show_table
from bayeslm.cli.common.parsing import numbers, split_list


def tipping(
    source: flags.SourceOrResult,
    /,
    *,
    effect: EffectOptions,
    deltas: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    arm: str | None = None,
    shift_arm: str | None = None,
    grid: bool = False,
    reference_deltas: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    after_dropout: AfterDropout = None,
    estimator: WhichEstimator = "imputation",
    json: flags.AsJson = False,
    out: flags.TableOut = None,
    plot: flags.Plot = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Find how different one arm's dropouts must be to change the conclusion.

    Parameters
    ----------
    deltas
        The shifts to try, with commas between them. Default: -3 to 3, in sds for a
        continuous response.
    arm
        The arm to compare with the reference. Default: the last.
    shift_arm
        The arm whose dropouts are shifted. Default: the same.
    grid
        Shift both arms: --out and --plot then give the two-way grid, and --json adds it.
    reference_deltas
        The grid's shifts for the reference arm. Default: the same as for the other.
    """
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    shifts = numbers("deltas", split_list(deltas)) or None
    result = result_from(source, given, also=("starts", "workers"))

    from bayeslm.analysis.trial.tipping import tipping_point

    seed = seed_for(result, given)
    running = {name: setting(source, given, name) for name in ("starts", "workers")}
    analysis = tipping_point(
        result, deltas=shifts, arm=arm, shift_arm=shift_arm, seed=seed, estimator=estimator,
        after_dropout=parse_strategy(after_dropout), **running,
        reference_deltas=numbers("reference-deltas", split_list(reference_deltas)) or None,
        **effect.arguments(), **vars(outcome),
    )  # fmt: skip
    two_way = grid or reference_deltas is not None
    extra = {"grid": analysis.grid.to_dict("records")} if two_way else {}
    show_table(
        analysis,
        json,
        None if two_way else out,
        effect=analysis.effect,
        tipping=analysis.tipping,
        **extra,
    )
    if two_way and (out or not json):
        deliver(analysis.grid, out)
    save_plot("tipping_grid" if two_way else "tipping_point", analysis, plot)
