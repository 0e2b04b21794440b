"""The command that carries out a trial's analysis plan."""

from dataclasses import dataclass, fields
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Group, Parameter

from bayeslm.cli.common import effect_flags, flags
from bayeslm.cli.common.effect_flags import given_only
from bayeslm.cli.common.job import connect, find_data, read_toml
from bayeslm.cli.common.output import note, show, show_json, use_files_for_plots
from bayeslm.cli.common.parsing import assignments, split_list
from bayeslm.data.spec import BY_ROW
from bayeslm.data.writing import check_writable
from bayeslm.errors import InputError, check_choice, listing, warnings_held
from bayeslm.type_names.aliases import Options

if TYPE_CHECKING:
    from bayeslm.analysis.trial.trial_analysis import TrialAnalysis

_ENDINGS = (".html", ".htm", ".xlsx", ".nc")
_AS_FLAGS = {"contrast": "kind", "imputations": "m"}  # A plan may use either name.
_REQUIRED = ("response", "subject", "time", "by")


@Parameter(name="*", group=Group("Columns", sort_key=-1))
@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    response: str | None = None
    "The column of responses. Required."
    subject: str | None = None
    "The column of subject ids. Required."
    time: str | None = None
    "The column of visits. Required."
    exposure: str | None = None
    "The column with the time that each count is a count in. Rates are then compared."
    trials: str | None = None
    "The column with the number of trials of a binomial response."
    exit_reason: str | None = None
    "The column that says why each subject left, and is empty for censoring."
    terminal: list[str] | None = None
    "A reason after which no response exists, such as death. May be repeated."
    censored: str | None = None
    "A yes-or-no column that marks follow-up that ended by design."
    weights: str | None = None
    "The column that says how many times each subject counts."
    sampling_weights: str | None = None
    "The column of survey weights for subjects."
    missing: str | None = None
    "What an empty covariate does: error (default), mean, drop or carry."
    occasions: str | None = None
    "sequence, or the planned times with commas between them."
    wide: str | None = None
    "The response's columns in time order, with commas between them, for a wide file."
    constant: str | None = None
    "Columns that are given once for each subject, with commas between them."

    def arguments(self) -> Options:
        """As ``analyse_trial`` names them."""
        arguments = given_only(**vars(self))
        for name in ("occasions", "wide", "constant"):
            is_a_word = name == "occasions" and self.occasions in BY_ROW
            if name in arguments and not is_a_word:
                arguments[name] = split_list(arguments[name])
        return arguments


@Parameter(name="*", group=Group("Models", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class Models:
    formula: str | None = None
    "The mean model of the MMRM and the imputers, such as '(arm + base) * week + region'."
    family: str | None = None
    "The response's distribution, as for fit. Default: bernoulli for yes or no, or else gaussian."
    link: str | None = None
    "logit, probit or cloglog, where the family has a choice."
    category: str | None = None
    "Compare the probability of this category of an ordinal or categorical response."
    models: effect_flags.Rows = None
    primary: str | None = None
    "The row that leads the output, and that the tipping point starts from."
    after_dropout: effect_flags.ByReason = None
    delta: effect_flags.Deltas = None
    delta_per: effect_flags.DeltaPer = None
    df: effect_flags.Freedom = None
    states: int | None = None
    "The number of hidden states. Default: those that AIC cannot tell apart."
    random: Annotated[bool | None, Parameter(negative="--no-random")] = None
    "Whether the imputation model has a random intercept. Default: chosen by AIC."
    random_effects: str | None = None
    "Its random effects as a formula, such as '1 + week', in place of --random."
    level: float | None = None
    "The coverage of intervals. Default: 0.95."
    starts: int | None = None
    "The number of random starts of each latent Markov model."
    seed: int | None = None
    "Makes the result repeatable."

    def arguments(self) -> Options:
        """As ``analyse_trial`` names them."""
        parsed: Options = {
            "after_dropout": assignments("after-dropout", self.after_dropout) or None,
            "delta": effect_flags.parse_deltas(self.delta),
        }
        parsed["random"] = self.random_effects or self.random
        parsed["random_effects"] = None
        return given_only(**vars(self) | parsed) | effect_flags.parse_rows(self.models)


_NO_COLUMNS = ColumnOptions()
_NO_MODELS = Models()


def _read_plan(path: Path) -> Options:
    """A TOML file's settings. Its keys are the arguments of ``analyse_trial``, and the file flags."""
    from bayeslm.analysis.trial.whole_trial import analyse_trial

    known = [*signature(analyse_trial).parameters, *_AS_FLAGS]
    known += [field.name for field in fields(flags.FileOptions)]
    plan = {}
    for name, value in read_toml(path).items():
        check_choice(f"setting in {path}:", name, known)
        plan[_AS_FLAGS.get(name, name)] = value
    return plan


def _settings(source: Path, from_flags: Options) -> Options:
    """The flags over the plan, if there is one, with ``data`` as the path of the data."""
    if source.suffix.lower() == ".toml":
        settings = _read_plan(source) | from_flags
        if not isinstance(settings.get("data"), Path):
            settings["data"] = find_data(settings.get("data"), source)
    elif "data" in from_flags:
        raise InputError("--data is for a TOML plan. This command was given the data file itself.")
    else:
        settings = from_flags | {"data": source}
    absent = [f"--{name}" for name in _REQUIRED if name not in settings]
    if absent:
        raise InputError(f"The analysis needs {listing(absent)}, as a flag or in a TOML plan.")
    return settings


def _check_outs(paths: list[Path], inputs: tuple[Path, ...]) -> None:
    for path in paths:
        if path.suffix.lower() not in _ENDINGS:
            raise InputError(f"--out takes a file ending in .html, .xlsx or .nc, not {path}.")
        check_writable(path)
        if any(path.resolve() == source.resolve() for source in inputs):
            raise InputError(f"{path} is an input of this command, and would be overwritten.")


def _write(analysis: "TrialAnalysis", path: Path) -> None:
    if path.suffix.lower() == ".nc":
        analysis.save(path)
    else:
        use_files_for_plots()
        from bayeslm.report.page import write_report

        write_report(analysis, path)
    note(f"Wrote {path}.")


def trial(
    source: Annotated[Path, Parameter(help="A data file, or a TOML file with the analysis plan.")],
    /,
    *,
    columns: ColumnOptions = _NO_COLUMNS,
    effect: effect_flags.EffectOptions = effect_flags.NO_EFFECT,
    events: effect_flags.EventOptions = effect_flags.NO_EVENTS,
    imputing: effect_flags.ImputerOptions = effect_flags.NO_IMPUTER,
    modelling: Models = _NO_MODELS,
    workers: int | None = None,
    scheduler: str | None = None,
    json: flags.AsJson = False,
    out: list[Path] | None = None,
    file: flags.FileOptions = flags.NO_SOURCE.file,
) -> None:
    """Estimate a trial's treatment effect by its plan, and under other assumptions about dropout.

    Parameters
    ----------
    workers
        How many cores to use. Default: all, for long work.
    scheduler
        The address of a Dask scheduler to run on.
    out
        Write the report (.html), the tables (.xlsx) or the saved analysis (.nc). May be repeated.
    """
    from_flags = given_only(workers=workers, **vars(file)) | effect.given()
    for group in (columns, events, imputing, modelling):
        from_flags |= group.arguments()
    settings = _settings(source, from_flags)
    path = settings.pop("data")
    _check_outs(out or [], (source, path))
    reading = {field.name: settings.pop(field.name, None) for field in fields(flags.FileOptions)}

    from bayeslm.data.reading.files import read_data

    with warnings_held():  # The analysis gives those that are about its columns.
        data = read_data(path, subject=settings["subject"], **given_only(**reading))

    from bayeslm.analysis.trial.whole_trial import analyse_trial

    with connect(settings.pop("workers", None), scheduler) as pool:
        analysis = analyse_trial(data, workers=pool, **settings)
    if json:
        show_json(analysis.to_dict() | {"warnings": analysis.warnings})
    else:
        show(analysis.summary())
    for path in out or []:
        _write(analysis, path)
