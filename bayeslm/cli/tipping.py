"""The command that finds a tipping point."""

from typing import Annotated

from cyclopts import Parameter

from bayeslm.cli.common import effect_flags, flags
from bayeslm.cli.common.job import input_files, result_from, seed_for, setting
from bayeslm.cli.common.output import check_outputs, deliver, save_plot, show_table
from bayeslm.cli.common.parsing import numbers, split_list


def tipping(
    source: flags.SourceOrResult,
    /,
    *,
    effect: effect_flags.EffectOptions = effect_flags.NO_EFFECT,
    events: effect_flags.EventOptions = effect_flags.NO_EVENTS,
    imputing: effect_flags.ImputerOptions = effect_flags.NO_IMPUTER,
    deltas: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    delta_per: effect_flags.DeltaPer = None,
    arm: str | None = None,
    shift_arm: str | None = None,
    grid: bool = False,
    reference_deltas: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    after_dropout: effect_flags.AfterDropout = None,
    estimator: effect_flags.WhichEstimator = "imputation",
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
    arguments = effect.arguments() | events.arguments() | imputing.arguments() | vars(outcome)
    arguments["deltas"] = numbers("deltas", split_list(deltas)) or None
    arguments["reference_deltas"] = (
        numbers("reference-deltas", split_list(reference_deltas)) or None
    )
    result = result_from(source, given, also=("starts", "workers"))

    from bayeslm.analysis.trial.tipping import tipping_point

    analysis = tipping_point(
        result,
        arm=arm,
        shift_arm=shift_arm,
        delta_per=delta_per,
        after_dropout=effect_flags.parse_strategy(after_dropout),
        estimator=estimator,
        seed=seed_for(result, given),
        starts=setting(source, given, "starts"),
        workers=setting(source, given, "workers"),
        **arguments,
    )
    described = {"effect": analysis.effect, "tipping": analysis.tipping}
    if not grid and reference_deltas is None:
        show_table(analysis, json, out, **described)
        save_plot("tipping_point", analysis, plot)
        return
    show_table(analysis, json, None, **described, grid=analysis.grid.to_dict("records"))
    if out or not json:
        deliver(analysis.grid, out)
    save_plot("tipping_grid", analysis, plot)
