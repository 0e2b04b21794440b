"""The flags that commands share. None means that the flag was not given."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

Source = Annotated[Path, Parameter(help="A data file, or a TOML model file.")]
SourceOrResult = Annotated[
    Path, Parameter(help="A saved result (.nc); or a data file or TOML model file, to fit first.")
]
CsvOut = Annotated[Path | None, Parameter(help="Write CSV here instead of to standard output.")]
AsJson = Annotated[bool, Parameter(help="Print one JSON object and nothing else.")]
States = Annotated[int | None, Parameter(help="The number of hidden states.")]
TableOut = Annotated[Path | None, Parameter(help="Also write the table to this CSV file.")]
Plot = Annotated[Path | None, Parameter(help="Write a plot to this PNG, PDF or SVG file.")]
OptionalBy = Annotated[str | None, Parameter(help="The column of arms, such as treatment.")]
OptionalContrast = Annotated[
    str | None, Parameter(help="difference or ratio, in place of the means.")
]
Reference = Annotated[str | None, Parameter(help="The arm to compare with. Default: the first.")]
Times = Annotated[
    str | None, Parameter(help="Later occasions, or any real times, with commas between them.")
]
At = Annotated[
    list[str] | None,
    Parameter(help="COLUMN=VALUE sets a covariate for everybody. May be repeated."),
]
Level = Annotated[float, Parameter(help="The coverage of intervals. Default: 0.95.")]
Download = Annotated[bool, Parameter(help="Fetch the skin cancer data if they are not at hand.")]


@Parameter(name="*", group=Group("Model", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    formula: list[str] | None = None
    "Such as 'y ~ age + treatment'. Repeat it for several responses."
    subject: str | None = None
    "The column of subject ids."
    time: str | None = None
    "The column of times."
    family: list[str] | None = None
    """bernoulli (default), binomial, poisson, negative_binomial, gaussian, student_t, gamma,
    ordinal, categorical, or state for a response that names the state."""
    link: list[str] | None = None
    "logit, probit or cloglog, where the family has a choice."
    varying: list[str] | None = None
    "Terms whose coefficients differ by state. Default: 1."
    dispersion: list[str] | None = None
    "shared (default) or state."
    trials: list[str] | None = None
    "The column with the number of trials of a binomial response."
    initial: str | None = None
    "Formula for the first state. Default: S, the dropout time."
    transition: str | None = None
    """Formula for the moves, or none for time-constant classes. Default: S. For chosen moves,
    write '1->2: sex; 2->3: age'."""
    occasions: str | None = None
    "sequence, continuous, or the planned times with commas between them."
    dropout: str | None = None
    "A column to use as S."
    weights: str | None = None
    "A column of frequency weights for subjects."
    sampling_weights: str | None = None
    "A column of survey weights for subjects."
    fixed: list[str] | None = None
    "NAME=VALUE holds a parameter at a value. May be repeated."
    missing: str | None = None
    """For an empty covariate: drop leaves out the responses that need it, and carry uses the
    subject's last value. Default: error."""
    hazard: str | None = None
    "Formula for the dropout hazard: the joint model. For chosen exits, write '1->death: sex'."
    censored: str | None = None
    "A yes-or-no column that marks follow-up that ended by design."
    exit_reason: str | None = None
    "A column that says why each subject left, and is empty for censoring."
    exit_time: str | None = None
    "A column with the time of the exit or the censoring."
    breaks: str | None = None
    "In continuous time, the times at which terms in time change, with commas between them."
    origin: str | None = None
    "In continuous time, the time at which everybody's chain starts, or entry for each one's own."
    terminal: list[str] | None = None
    "A reason after which no response exists, such as death. May be repeated."
    random: str | None = None
    "1 adds a normal intercept for each subject; '1 + years' a correlated slope too."
    nodes: int | None = None
    "The number of nodes that integrate each random effect. Default: as many as it needs."
    order: int | None = None
    "1 (default) or 2: how many past states a move depends on."
    classes: int | None = None
    "The number of time-constant classes beside the states."
    membership: str | None = None
    "Formula for the classes. Default: S."
    forbidden: str | None = None
    "Moves that cannot happen, such as 2-1,3-1."
    absorbing: str | None = None
    "States that cannot be left, such as 3."
    first_states: str | None = None
    "States in which subjects can start, such as 1,2."
    misclassified: str | None = None
    "With family state, the wrong records that can happen, as true-recorded: 1-2,2-1."
    known: str | None = None
    "With family state, a yes-or-no column that marks records which are surely right."
    ambiguous: list[str] | None = None
    "With family state, CODE=2,3 is a code for one of those states. May be repeated."
    equal: list[str] | None = None
    "'NAME = NAME' makes parameters share a value. May be repeated."
    wide: list[str] | None = None
    "The response's columns in time order, with commas between them, for wide data."
    constant: list[str] | None = None
    "Columns whose value is given once for each subject, with commas between them."


@Parameter(name="*", group=Group("Estimation", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    method: str | None = None
    "ml (default), map, em or nuts."
    starts: int | None = None
    "The number of random starts."
    seed: int | None = None
    "Makes the result repeatable."
    engine: str | None = None
    "fused (default) or scan."
    finish: Annotated[bool | None, Parameter(negative="--no-finish")] = None
    "Whether EM ends with Newton steps. By default it does."
    tolerance: float | None = None
    "EM: the relative change at which it stops. Default: 1e-5."
    se: str | None = None
    "model, or robust for sandwich errors by subject."
    draws: int | None = None
    "NUTS: draws for each chain. Default: 1000."
    tune: int | None = None
    "NUTS: warm-up steps. Default: 1000."
    chains: int | None = None
    "NUTS: the number of chains. Default: 4."
    target_accept: float | None = None
    "NUTS: default 0.9."
    sampler: str | None = None
    "NUTS: nutpie (default) or pymc."
    workers: int | None = None
    "The number of local cores to use. Default: all."
    scheduler: str | None = None
    "The address of a Dask scheduler to run on."


@Parameter(name="*", group=Group("Data file", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    data: Path | None = None
    "The data file, in place of the one that a TOML file names."
    sheet: str | None = None
    "The worksheet, the frame in an R file, or the file in a zip."
    encoding: str | None = None
    "The encoding of the file's text, such as cp1252."
    decimal: str | None = None
    "The decimal mark of a text file: . or ,"
    na_values: list[str] | None = None
    "Another spelling of a missing value, such as -99, or COLUMN=-99. May be repeated."
    keep_na: list[str] | None = None
    "A column in which NA is a level, and only an empty cell is missing. May be repeated."
    where: list[str] | None = None
    "COLUMN=VALUE, or COLUMN=A,B, keeps only those rows. May be repeated."


@Parameter(name="*", group=Group("Outcome", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class OutcomeOptions:
    response: str | None = None
    "Which response, if there are several."
    category: str | None = None
    "Report the probability of this category of an ordinal or categorical response."
    level: float = 0.95
    "The coverage of intervals. Default: 0.95."


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """All that a data file needs to become a result."""

    model: ModelOptions = ModelOptions()
    run: RunOptions = RunOptions()
    file: FileOptions = FileOptions()


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class FitOptions(SourceOptions):
    states: States = None


# The defaults of commands: no flag of the group was given.
NO_SOURCE = SourceOptions()
NO_FIT = FitOptions()
NO_OUTCOME = OutcomeOptions()
