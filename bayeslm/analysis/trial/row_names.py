"""The rows of a trial's table: their names, what each assumes, and which are shown by default."""

from collections.abc import Sequence
from typing import NamedTuple

from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.errors import InputError, as_list, check_choice


class RowText(NamedTuple):
    label: str
    meaning: str


_AT_RANDOM = "dropouts would have gone on like others in their arm with the same history"
ROWS = {
    "complete cases": RowText(
        "Completers only", "those who were measured stand for those who were not"
    ),
    "MMRM": RowText("Missing at random: MMRM", _AT_RANDOM),
    "ignorable": RowText("Missing at random: hidden states", _AT_RANDOM),
    "M2": RowText(
        "Dropout patterns, fixed classes (M2)",
        "those who leave at different times differ in a lasting class, which they keep",
    ),
    "M1": RowText(
        "Dropout patterns, changing states (M1)",
        "the hidden states, and the moves between them, change steadily with the time of leaving",
    ),
    "appendix": RowText(
        "Dropout patterns, each on its own (appendix)",
        "each time of leaving has its own states and moves",
    ),
    "joint": RowText(
        "Leaving depends on the unseen state (joint)",
        "the chance of leaving depends on the state at the visit that is missed",
    ),
    "jump to reference": RowText(
        "Jump to reference", "on leaving or at an event, the treatment's benefit is lost at once"
    ),
    "copy reference": RowText(
        "Copy reference", "dropouts go on as if they had always been in the reference arm"
    ),
    "copy increments": RowText(
        "Copy increments in reference", "dropouts keep the benefit that they had, and gain no more"
    ),
    "by reason": RowText(
        "A rule for each reason for leaving",
        "each reason for leaving has the rule that was given for it",
    ),
    "by event": RowText(
        "The planned strategy for each event",
        "each event has its planned strategy, and whatever else is missing is missing at random",
    ),
    "delta": RowText(
        "The primary row, shifted by delta",
        "after an event or after leaving, responses differ by delta from those of the primary row",
    ),
}
# The argument without which a row has no meaning.
NEEDS = {"by reason": "after_dropout", "by event": "strategies", "delta": "delta"}
AT_RANDOM_ROWS = ("complete cases", "MMRM", "ignorable")
PATTERN_ROWS = ("M2", "M1", "appendix")
RULE_ROWS = ("jump to reference", "copy reference", "copy increments")


def label_of(name: str, imputer: str) -> str:
    if name == "ignorable" and imputer == "MMRM":
        return "Missing at random: imputed from the MMRM"
    return ROWS[name].label


def suitable_rows(estimand: Estimand) -> list[str]:
    """All that need no argument of their own, and that suit the response."""
    trial = estimand.trial
    unsuited = list(NEEDS)
    has_deaths = not trial.alive[:, estimand.visits].all()
    if trial.family.discrete or has_deaths or estimand.responder is not None:
        unsuited.append("MMRM")
    if len(trial.family.predictor_labels) > 1:
        unsuited += ["jump to reference", "copy increments"]
    return [name for name in ROWS if name not in unsuited]


def checked_rows(models: Sequence[str], **arguments: object) -> list[str]:
    """The rows that ``models`` names, and those that come with the ``arguments`` that were given."""
    names = as_list(models)
    names += [row for row, argument in NEEDS.items() if arguments.get(argument) is not None]
    for name in names or [""]:
        check_choice("model", name, ROWS)
    return list(dict.fromkeys(names))


def default_primary(names: Sequence[str]) -> str:
    """The planned strategies if there are any, or else missing at random."""
    preferred = [name for name in ("by event", "ignorable", "MMRM") if name in names]
    others = [name for name in names if name != "delta"]
    if not others:
        raise InputError("The row 'delta' shifts the primary row, so models needs another.")
    return (preferred or others)[0]
