from bayeslm.cli.common import flags
from bayeslm.cli.common.job import Job
from bayeslm.cli.common.output import check_outputs, save_plot, show_table


def sensitivity(
    source: flags.Source,
    /,
    *,
    by: flags.By,
    contrast: flags.Contrast = "difference",
    occasion: flags.Occasion = None,
    reference: flags.Reference = None,
    json: flags.AsJson = False,
    out: flags.TableOut = None,
    plot: flags.Plot = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    given: flags.FitOptions = flags.NO_FIT,
) -> None:
    """Estimate one effect under six assumptions about dropout."""
    job = Job.of(source, given)
    check_outputs(out, plot=plot, inputs=(source, job.reading["data"]))
    built = job.model()

    from bayeslm.analysis.trial.sensitivity import sensitivity as analyse

    with job.estimation() as options:
        analysis = analyse(
            built, by, contrast, occasion=occasion, reference=reference, **vars(outcome), **options
        )
    show_table(analysis, json, out, effect=analysis.effect)
    save_plot("forest", analysis, plot)
