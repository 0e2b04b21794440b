from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from bayeslm.cli.common import flags
from bayeslm.cli.common.effect_flags import ByReason, EffectOptions, Rows, parse_rows
from bayeslm.cli.common.job import connect
from bayeslm.cli.common.output import check_outputs, note, show_table, use_files_for_plots
from bayeslm.cli.common.parsing import assignments, split_list
from bayeslm.data.spec import BY_ROW
from bayeslm.errors import InputError, warnings_held
from bayeslm.type_names.aliases import Options


def trial(
    source: Annotated[Path, Parameter(help="A data file.")],
    /,
    *,
    response: str,
    subject: str,
    time: str,
    effect: EffectOptions,
    family: str | None = None,
    states: int | None = None,
    random: Annotated[bool | None, Parameter(negative="--no-random")] = None,
    models: Rows = None,
    after_dropout: ByReason = None,
    exit_reason: str | None = None,
    terminal: list[str] | None = None,
    category: str | None = None,
    link: str | None = None,
    trials: str | None = None,
    occasions: str | None = None,
    censored: str | None = None,
    wide: str | None = None,
    level: float = 0.95,
    starts: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    json: flags.AsJson = False,
    out: Path | None = None,
    file: flags.FileOptions = flags.NO_SOURCE.file,
) -> None:
    """Estimate a trial's treatment effect under every assumption about dropout.

    Parameters
    ----------
    response
        The column of responses.
    subject
        The column of subject ids.
    time
        The column of visits.
    family
        As for fit. Default: bernoulli for yes or no, and otherwise gaussian.
    states
        The number of hidden states. Default: chosen by AIC.
    random
        Whether the model has a random intercept. Default: chosen by AIC.
    category
        Compare the probability of this category of an ordinal or categorical response.
    link
        As for fit, and so are --trials, --occasions, --censored, --wide, --starts and the rest.
    out
        Write the report to this HTML file.
    """
    if file.data is not None:
        raise InputError("--data is not supported with trial, which takes the data file itself.")
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out takes a file ending in .html, not {out}.")
    check_outputs(out, inputs=(source,))
    planned = occasions if occasions in (None, *BY_ROW) else split_list(occasions)
    settings: Options = {"link": link, "trials": trials, "occasions": planned, "censored": censored}
    settings |= {"wide": split_list(wide)} | effect.arguments() | parse_rows(models)

    settings |= {"exit_reason": exit_reason, "terminal": terminal, "random": random}
    settings["after_dropout"] = assignments("after-dropout", after_dropout) or None
    from bayeslm.data.reading.files import read_data

    reading = {name: value for name, value in vars(file).items() if value is not None}
    with warnings_held():  # The analysis gives those that are about its columns.
        data = read_data(source, subject=subject, **reading)

    from bayeslm.analysis.trial.whole_trial import analyse_trial

    with connect(workers, scheduler) as pool:
        analysis = analyse_trial(
            data, response=response, subject=subject, time=time, family=family, states=states,
            category=category, level=level, starts=starts, seed=seed, workers=pool, **settings,
        )  # fmt: skip
    tips = {
        str(arm): own.tipping
        for arm, own in zip(analysis.table["arm"].unique(), analysis.tipping, strict=False)
    }
    shown = ("by_states", "dropout", "means") if json else ()
    tables = {name: getattr(analysis, name).to_dict("records") for name in shown}
    show_table(
        analysis,
        json,
        None,
        effect=analysis.effect,
        states=analysis.states,
        **tables,
        tipping=tips,
    )
    if out is not None:
        use_files_for_plots()

        from bayeslm.report.page import write_report

        write_report(analysis, out)
        note(f"Wrote {out}.")
