"""The assumptions that can be made about life after dropout, and to whom each applies."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayeslm.analysis.effects.arms import Arms, position_among
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError, check_choice
from bayeslm.families.base import Family
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Ints

STRATEGIES = ("model", "jump_to_reference", "copy_reference", "copy_increments")
_CONTROL = r"0(\.0)?|false|no|placebo|control"


Strategy = str | Mapping[Label, str]  # for all, or by reason for leaving


class Switch(NamedTuple):
    """Who is taken to move to the reference arm on leaving, and in what sense."""

    strategy: str  # in words
    by: str
    reference: Label
    of_subject: Ints  # positions in ``STRATEGIES``


def reason_position(panel: Panel, reason: Label) -> int:
    """Its code, if responses go on after it."""
    if panel.exits is None:
        raise InputError(f"To treat the reason '{reason}' on its own, the model needs exit_reason.")
    position = position_among(panel.exits.reasons, reason, "exit reason")
    if panel.exits.terminal[position]:
        raise InputError(f"'{reason}' is terminal, so nothing is imputed after it.")
    return position + 1


def in_words_by_reason(strategy: Strategy) -> str:
    if not isinstance(strategy, Mapping):
        return str(strategy).replace("_", " ")
    return ", ".join(
        f"{in_words_by_reason(own)} after {reason}" for reason, own in strategy.items()
    )


def choose_switch(
    strategy: Strategy, arms: Arms, reference: Label, panel: Panel, gone: Bools
) -> Switch | None:
    of_subject = np.zeros(len(gone), np.int64)
    for reason, own in strategy.items() if isinstance(strategy, Mapping) else [(None, strategy)]:
        own = str(own).replace(" ", "_")  # As the rows of a table are named.
        check_choice("value of after_dropout", own, STRATEGIES)
        code = None if reason is None else reason_position(panel, reason)
        of_subject[panel.exits.codes == code if code and panel.exits else slice(None)] = (
            STRATEGIES.index(own)
        )
    if not of_subject.any():
        return None
    if arms.name is None:
        raise InputError(f"after_dropout={strategy!r} needs by, the column of arms.")
    base = arms.against(reference)[0]
    return Switch(
        in_words_by_reason(strategy),
        arms.name,
        arms.levels[base],
        of_subject * (gone & (arms.of_subject != base)),
    )


def reference_doubts(arms: Arms, reference: Label) -> list[str]:
    """In a reference-based rule the reference changes the answer, not just its sign."""
    first = arms.levels[0]
    return [
        f"Dropouts are taken to move to {arms.name} = {first}, only because that sorts first. Name "
        "the control arm with reference (--reference)."
    ] * (reference is None and not re.fullmatch(_CONTROL, str(first), re.IGNORECASE))


def refuse_without_direction(family: Family, what: str) -> None:
    if len(family.predictor_labels) > 1:
        raise InputError(
            f"{what} is not supported with the categorical family: it has no direction."
        )
