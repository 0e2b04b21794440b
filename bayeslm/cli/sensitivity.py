from bayeslm.cli import options as flags
from bayeslm.cli.job import Job
from bayeslm.cli.output import check_outputs, save_plot, show_table


def sensitivity(
    source: flags.Source,
    /,
    *,
    by: flags.By,
    contrast: flags.Contrast = "difference",
    occasion: flags.Occasion = None,
    reference: flags.Reference = None,
    json: flags.Json = False,
    out: flags.TableOut = None,
    plot: flags.Plot = None,
    states: flags.States = None,
    outcome: flags.OutcomeOptions = flags.NO_OUTCOME,
    model: flags.ModelOptions = flags.NO_MODEL,
    run: flags.RunOptions = flags.NO_RUN,
    file: flags.FileOptions = flags.NO_FILE,
) -> None:
    """Estimate one effect under six assumptions about dropout."""
    job = Job.of(source, states, model, run, file)
    check_outputs(out, plot=plot, inputs=(source, job.reading["data"]))
    built = job.model()

    from bayeslm.analysis.sensitivity_analysis import sensitivity as analyse

    with job.estimation() as options:
        analysis = analyse(
            built, by, contrast, occasion=occasion, reference=reference, **vars(outcome), **options
        )
    show_table(analysis, json, out, effect=analysis.effect)
    save_plot("forest", analysis, plot)
