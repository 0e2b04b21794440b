"""Which rule applies to whom after dropout, from the ways in which users name them."""

import re
from collections.abc import Mapping

import numpy as np

from bayeslm.analysis.effects.arms import Arms, position_among
from bayeslm.data.names import loose_name
from bayeslm.data.panel.panel import Panel
from bayeslm.data.preparation import Prepared
from bayeslm.data.remarks import Remarks
from bayeslm.errors import Caution, InputError, check_choice
from bayeslm.families.base import Family
from bayeslm.forecast.rules import Rule, Switch
from bayeslm.type_names.aliases import Label

STRATEGIES = tuple(rule.name.lower() for rule in Rule)
_CONTROL = r"0(\.0)?|false|no|placebo|control"

AfterDropout = str | Mapping[Label, str]  # for all, or by reason for leaving


def reason_position(panel: Panel, reason: Label) -> int:
    """The reason's number from 1, if responses go on after it."""
    reasons = panel.timeline.reasons
    if reasons is None:
        raise InputError(f"To treat the reason '{reason}' on its own, the model needs exit_reason.")
    position = position_among(reasons.labels, reason, "exit reason")
    if reasons.terminal[position]:
        raise InputError(f"'{reason}' is terminal, so nothing is imputed after it.")
    return position + 1


def rules_in_words(strategy: AfterDropout) -> str:
    """One rule after dropout, or one for each reason for leaving."""
    if not isinstance(strategy, Mapping):
        return str(strategy).replace("_", " ")
    return ", ".join(f"{rules_in_words(own)} after {why}" for why, own in strategy.items())


def rule_named(name: object) -> Rule:
    """The rule of that name, which may have spaces, as the rows of a table do."""
    spelling = str(name).replace(" ", "_")
    check_choice("value of after_dropout", spelling, STRATEGIES)
    return Rule[spelling.upper()]


def choose_switch(
    strategy: AfterDropout, arms: Arms, reference: Label, panel: Panel
) -> Switch | None:
    """Each subject's rule from the time that they left. None if nobody has one."""
    rules = np.full(len(panel.subjects), Rule.MODEL, np.int64)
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
    timeline = panel.timeline
    rules[~timeline.dropped_out | timeline.ended | (arms.of_subject == base)] = Rule.MODEL
    return Switch(
        by=arms.name,
        reference=arms.levels[base],
        rules=rules,
        since=panel.timeline.stays,
        strategy=rules_in_words(strategy),
    )


def reference_cautions(arms: Arms, reference: Label, prepared: Prepared) -> list[str]:
    """A warning if the reference is a guess. In a rule it changes the answer, not just its sign."""
    first = arms.levels[0]
    labels = dict(Remarks.of(prepared.frame).labels.get(loose_name(arms.name), []))
    if reference is not None or re.fullmatch(
        _CONTROL, str(labels.get(first, first)), re.IGNORECASE
    ):
        return []
    arm = f"{arms.name} = {first}"
    if first in labels:
        arm += f" ({labels[first]})"
    sentence = (
        f"Dropouts are taken to move to {arm}, only because that sorts first. Name the control arm "
        "with reference (--reference)."
    )
    return [Caution("reference_guessed", sentence)]


def refuse_without_direction(family: Family, what: str) -> None:
    """Unordered categories have no way up or down to be shifted in."""
    if len(family.predictor_labels) > 1:
        raise InputError(
            f"{what} is not supported with the {family.name} family: it has no direction."
        )
