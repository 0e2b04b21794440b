"""The command that compares assumptions about dropout, from a model of the user's own."""

from bayeslm.cli.common import effect_flags, flags
from bayeslm.cli.common.job import Job
from bayeslm.cli.common.output import check_outputs, save_plot, show_table
from bayeslm.cli.common.parsing import assignments


def sensitivity(
    source: flags.Source,
    /,
    *,
    effect: effect_flags.EffectOptions = effect_flags.NO_EFFECT,
    events: effect_flags.EventOptions = effect_flags.NO_EVENTS,
    imputing: effect_flags.ImputerOptions = effect_flags.NO_IMPUTER,
    models: effect_flags.Rows = None,
    after_dropout: effect_flags.ByReason = None,
    df: effect_flags.Freedom = None,
    estimator: effect_flags.WhichEstimator = "imputation",
    json: flags.AsJson = False,
    out: flags.TableOut = None,
    plot: flags.Plot = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Estimate one effect under several assumptions about dropout."""
    arguments = effect.arguments() | events.arguments() | imputing.arguments() | vars(outcome)
    arguments |= effect_flags.parse_rows(models) | effect_flags.given_only(df=df)
    arguments["after_dropout"] = assignments("after-dropout", after_dropout) or None
    job = Job.of(source, given)
    check_outputs(out, plot=plot, inputs=(source, job.reading["data"]))
    model = job.model()

    from bayeslm.analysis.trial.sensitivity import sensitivity as analyse

    with job.estimation() as options:
        if "method" not in job.run:  # Each estimator has its own default.
            del options["method"]
        analysis = analyse(model, estimator=estimator, **options, **arguments)
    by_visit = analysis.by_visit.to_dict("records")
    show_table(analysis, json, out, effect=analysis.effect, by_visit=by_visit)
    save_plot("forest", analysis, plot)
