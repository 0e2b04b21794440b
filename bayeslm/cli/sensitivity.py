from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import (
    ByReason,
    EffectOptions,
    Rows,
    WhichEstimator,
    parse_rows,
)
from bayeslm.cli.common.job import Job
from bayeslm.cli.common.output import check_outputs, save_plot, show_table
from bayeslm.cli.common.parsing import assignments


def sensitivity(
    source: flags.Source,
    /,
    *,
    effect: EffectOptions,
    models: Rows = None,
    after_dropout: ByReason = None,
    estimator: WhichEstimator = "imputation",
    json: flags.AsJson = False,
    out: flags.TableOut = None,
    plot: flags.Plot = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Estimate one effect under several assumptions about dropout."""
    job = Job.of(source, given)
    check_outputs(out, plot=plot, inputs=(source, job.reading["data"]))
    built = job.model()

    from bayeslm.analysis.trial.sensitivity import sensitivity as analyse

    with job.estimation() as options:
        if "method" not in job.run:  # Each estimator has its own default.
            del options["method"]
        options |= effect.arguments() | parse_rows(models) | vars(outcome)
        options["after_dropout"] = assignments("after-dropout", after_dropout) or None
        analysis = analyse(built, estimator=estimator, **options)
    show_table(analysis, json, out, effect=analysis.effect)
    save_plot("forest", analysis, plot)
