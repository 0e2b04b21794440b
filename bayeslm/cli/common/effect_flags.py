"""The flags of the commands that estimate a treatment effect. None means that a flag was not given."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Group, Parameter

from bayeslm.cli.common.flags import Reference
from bayeslm.cli.common.parsing import assignments, numbers, split_list
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import Options

Adjust = Annotated[
    list[str] | None,
    Parameter(help="A baseline column, or a term such as C(site), to adjust for. May be repeated."),
]
AfterDropout = Annotated[
    list[str] | None,
    Parameter(
        help="model (default), jump_to_reference, copy_reference or copy_increments. "
        "Or REASON=RULE, repeated."
    ),
]
Limits = Annotated[
    str | None,
    Parameter(
        help="LOW,HIGH truncates imputed values. Either may be empty.", allow_leading_hyphen=True
    ),
]
Rows = Annotated[
    list[str] | None,
    Parameter(
        help="The rows to show, such as MMRM,ignorable,'jump to reference'. May be repeated."
    ),
]
ByReason = Annotated[
    list[str] | None,
    Parameter(help="REASON=RULE, repeated, adds a row with a rule for each reason for leaving."),
]
WhichEstimator = Annotated[
    str, Parameter(help="imputation (default), or model to use the model exactly as it is given.")
]
Freedom = Annotated[
    str | None, Parameter(help="satterthwaite (default) or kenward-roger, for the MMRM row.")
]
Deltas = Annotated[
    list[str] | None,
    Parameter(
        help="A shift in the linear predictor after an event or after leaving: one number, or "
        "ARM=NUMBER, repeated. ARM@TIME=NUMBER shifts one visit. REASON=NUMBER goes by event or "
        "exit reason, as do REASON@ARM and REASON@ARM@TIME."
    ),
]
DeltaPer = Annotated[
    str | None,
    Parameter(help="visit or time: a delta is added once for each since the event or leaving."),
]


def given_only(**arguments: object) -> Options:
    """The arguments whose flags were given."""
    return {name: value for name, value in arguments.items() if value is not None}


def _joined_lists(entries: list[str] | None) -> list[str] | None:
    if not entries:
        return None
    return [name for entry in entries for name in split_list(entry)]


def parse_bounds(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    ends = split_list(text)
    if len(ends) != 2:
        raise InputError(f"--bounds takes LOW,HIGH, not '{text}'.")
    low, high = (numbers("bounds", [end])[0] if end else None for end in ends)
    return low, high


def parse_rules(flag: str, entries: list[str] | None) -> str | dict[str, str] | None:
    """One rule for everybody, or REASON=RULE for each reason."""
    if not entries:
        return None
    if "=" not in "".join(entries):
        return entries[-1]
    return assignments(flag, entries)


def parse_strategy(entries: list[str] | None) -> str | dict[str, str]:
    return parse_rules("after-dropout", entries) or "model"


def parse_rows(entries: list[str] | None) -> Options:
    return given_only(models=_joined_lists(entries))


def parse_deltas(entries: list[str] | None) -> float | Options | None:
    """One number, or nested dicts with a level for each part of a name between the @ signs."""
    if not entries:
        return None
    if len(entries) == 1 and "=" not in entries[0]:
        return numbers("delta", entries)[0]
    shifts: Options = {}
    for name, text in assignments("delta", entries).items():
        *outer, last = name.split("@")
        own = shifts
        for key in outer:
            if isinstance(own, dict):
                own = own.setdefault(key, {})
        if not isinstance(own, dict) or last in own:
            raise InputError(f"--delta gives {name} both one shift and shifts by arm or visit.")
        own[last] = numbers("delta", [text])[0]
    return shifts


@Parameter(name="*", group=Group("Intercurrent events", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class EventOptions:
    event: str | None = None
    "The column with each subject's intercurrent event, which is empty if they had none."
    event_time: str | None = None
    "The column with the first time that the event affects."
    strategies: list[str] | None = None
    """EVENT=STRATEGY, repeated: hypothetical, treatment_policy, jump_to_reference, copy_reference,
    copy_increments, retrieved_dropout, or the response's value from then on."""

    def arguments(self) -> Options:
        """As the Python functions name them."""
        strategies = parse_rules("strategies", self.strategies)
        return given_only(event=self.event, event_time=self.event_time, strategies=strategies)


@Parameter(name="*", group=Group("Imputer", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class ImputerOptions:
    imputer: str | None = None
    "'latent Markov' (default) or MMRM."
    covariance: list[str] | None = None
    "The MMRM's: us (default), toeph, ar1h or cs. Of several, the first that converges is used."
    covariance_by_arm: bool | None = None
    "Give each arm a covariance of its own in the MMRM."

    def arguments(self) -> Options:
        """As the Python functions name them."""
        return given_only(
            imputer=self.imputer,
            covariance=_joined_lists(self.covariance),
            covariance_by_arm=self.covariance_by_arm,
        )


@Parameter(name="*", group=Group("Effect", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class EffectOptions:
    by: str | None = None
    "The column of arms, such as treatment. Required."
    reference: Reference = None
    adjust: Adjust = None
    contrast: str | None = None
    "difference (default) or ratio."
    occasion: list[str] | None = None
    "The time of the comparison. Default: the last. Repeat it to average over several."
    population: str | None = None
    "all (default), or observed for only those with a response."
    responder: str | None = None
    "Compare the share for whom a condition holds, such as 'change <= -0.5 * base'."
    margin: float | None = None
    "The effect that would be inferior. It is the null of a one-sided test."
    imputations: int | None = None
    "How many imputations, or bootstrap resamples."
    variance: str | None = None
    "rubin (default), bootstrap or jackknife."
    bounds: Limits = None

    def given(self) -> Options:
        """As the Python functions name them."""
        return given_only(
            by=self.by,
            reference=self.reference,
            adjust=self.adjust,
            kind=self.contrast,
            occasion=self.occasion,
            population=self.population,
            responder=self.responder,
            margin=self.margin,
            m=self.imputations,
            variance=self.variance,
            bounds=parse_bounds(self.bounds),
        )

    def arguments(self) -> Options:
        """Those, which must name the arms."""
        if self.by is None:
            raise InputError("--by is required: the column of arms, such as treatment.")
        return self.given()


NO_EFFECT = EffectOptions()
NO_EVENTS = EventOptions()
NO_IMPUTER = ImputerOptions()
