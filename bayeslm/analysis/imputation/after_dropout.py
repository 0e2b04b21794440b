"""Which rule applies to whom after dropout, from the ways in which users name them."""

import re
from collections.abc import Mapping

import numpy as np

from bayeslm.analysis.effects.arms import Arms, position_among
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution, InputError, check_choice
from bayeslm.families.base import Family
from bayeslm.forecast.rules import Rule, Switch
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools

STRATEGIES = tuple(rule.name.lower() for rule in Rule)
_CONTROL = r"0(\.0)?|false|no|placebo|control"

Strategy = str | Mapping[Label, str]  # for all, or by reason for leaving


def reason_position(panel: Panel, reason: Label) -> int:
    """The reason's number from 1, if responses go on after it."""
    reasons = panel.timeline.reasons
    if reasons is None:
        raise InputError(f"To treat the reason '{reason}' on its own, the model needs exit_reason.")
    position = position_among(reasons.labels, reason, "exit reason")
    if reasons.terminal[position]:
        raise InputError(f"'{reason}' is terminal, so nothing is imputed after it.")
    return position + 1


def in_words_by_reason(strategy: Strategy) -> str:
    if not isinstance(strategy, Mapping):
        return str(strategy).replace("_", " ")
    return ", ".join(f"{in_words_by_reason(own)} after {why}" for why, own in strategy.items())


def rule_named(name: object) -> Rule:
    """It may have spaces, as the rows of a table do."""
    spelling = str(name).replace(" ", "_")
    check_choice("value of after_dropout", spelling, STRATEGIES)
    return Rule[spelling.upper()]


def choose_switch(
    strategy: Strategy, arms: Arms, reference: Label, panel: Panel, gone: Bools
) -> Switch | None:
    """Each subject's rule from the time that they left. None if nobody has one."""
    rules = np.full(len(gone), Rule.MODEL, np.int64)
    if isinstance(strategy, Mapping):
        for reason, name in strategy.items():
            rule = rule_named(name)
            rules[panel.timeline.exits == reason_position(panel, reason)] = rule
    else:
        rules[:] = rule_named(strategy)
    if (rules == Rule.MODEL).all():
        return None
    if arms.name is None:
        raise InputError(f"after_dropout={strategy!r} needs by, the column of arms.")
    base = arms.against(reference)[0]
    rules[~gone | panel.timeline.ended | (arms.of_subject == base)] = Rule.MODEL
    return Switch(
        by=arms.name,
        reference=arms.levels[base],
        rules=rules,
        since=panel.timeline.stays,
        strategy=in_words_by_reason(strategy),
    )


def reference_doubts(arms: Arms, reference: Label) -> list[str]:
    """A warning if the reference is a guess. In a rule it changes the answer, not just its sign."""
    first = arms.levels[0]
    if reference is not None or re.fullmatch(_CONTROL, str(first), re.IGNORECASE):
        return []
    sentence = (
        f"Dropouts are taken to move to {arms.name} = {first}, only because that sorts first. Name "
        "the control arm with reference (--reference)."
    )
    return [Caution("reference_guessed", sentence)]


def refuse_without_direction(family: Family, what: str) -> None:
    if len(family.predictor_labels) > 1:
        raise InputError(
            f"{what} is not supported with the {family.name} family: it has no direction."
        )
