from typing import Annotated

from cyclopts import Parameter

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import input_files, result_from
from bayeslm.cli.common.output import check_outputs, save_plot, show_table
from bayeslm.cli.common.parsing import numbers, split_list


def tipping(
    source: flags.SourceOrResult,
    /,
    *,
    by: flags.By,
    deltas: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    arm: str | None = None,
    shift_arm: str | None = None,
    imputations: int = 100,
    contrast: flags.Contrast = "difference",
    occasion: flags.Occasion = None,
    reference: flags.Reference = None,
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
        The shifts to try, with commas between them. Default: -3 to 3.
    arm
        The arm to compare with the reference. Default: the last.
    shift_arm
        The arm whose dropouts are shifted. Default: the same.
    imputations
        How many to pool. Default: 100.
    """
    check_outputs(out, plot=plot, inputs=input_files(source, given))
    shifts = numbers("deltas", split_list(deltas)) or None
    result = result_from(source, given)

    from bayeslm.analysis.trial.tipping import tipping_point

    seed = result.seed if given.run.seed is None else given.run.seed
    analysis = tipping_point(
        result, by, shifts, arm=arm, shift_arm=shift_arm, kind=contrast, m=imputations, seed=seed,
        occasion=occasion, reference=reference, **vars(outcome),
    )  # fmt: skip
    show_table(analysis, json, out, effect=analysis.effect, tipping=analysis.tipping)
    save_plot("tipping_point", analysis, plot)
