"""What can be assumed of a subject's responses after an event, such as leaving.

These are the rules of Carpenter, Roger and Kenward. Under each, the subject goes on along the
reference arm's chain, from wherever their own history has brought them.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bayeslm.forecast.outcome import Outcome
from bayeslm.forecast.unseen import Mixture
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats, Ints

_NEVER = np.iinfo(np.int32).max
_WIDEST_SHIFT = 30.0  # on a logit-like scale


class Rule(IntEnum):
    MODEL = 0
    JUMP_TO_REFERENCE = 1
    COPY_REFERENCE = 2
    COPY_INCREMENTS = 3


class Departure(NamedTuple):
    """How each subject departs from their own arm."""

    since: Ints  # the first occasion at which they have the reference arm's covariates
    # How far their arm's mean lies from the reference's after the event, on the linear predictor.
    # NaN leaves the mean to the model.
    lead: Floats


# Each rule takes the first occasion that the event affects, and the arm's lead at the visit before.
def model(event: Ints, lead: Floats) -> Departure:
    """Nothing changes."""
    return Departure(since=np.full_like(event, _NEVER), lead=np.full_like(lead, np.nan))


def jump_to_reference(event: Ints, lead: Floats) -> Departure:
    """From the event, the mean is the reference arm's."""
    return Departure(since=event, lead=np.zeros_like(lead))


def copy_reference(event: Ints, lead: Floats) -> Departure:
    """The subject is taken to have been in the reference arm all along."""
    return Departure(since=np.zeros_like(event), lead=np.full_like(lead, np.nan))


def copy_increments(event: Ints, lead: Floats) -> Departure:
    """The lead that was gained before the event stays, and no more is gained."""
    return Departure(since=event, lead=lead)


RULES: dict[Rule, Callable[[Ints, Floats], Departure]] = {
    Rule.MODEL: model,
    Rule.JUMP_TO_REFERENCE: jump_to_reference,
    Rule.COPY_REFERENCE: copy_reference,
    Rule.COPY_INCREMENTS: copy_increments,
}


class Switch(NamedTuple):
    """Who is taken to move to the reference arm, when, and in what sense."""

    by: str
    reference: Label
    rules: Ints  # a ``Rule`` for each subject
    since: Ints  # for each subject, the first occasion that their event affects
    strategy: str = "a reference-based rule"  # in words

    def take(self, subjects: Ints) -> "Switch":
        return self._replace(rules=self.rules[subjects], since=self.since[subjects])

    def departure(self, lead: Floats | None = None) -> Departure:
        """Each subject's, by their own rule."""
        lead = np.zeros(len(self.rules)) if lead is None else lead
        found = model(self.since, lead)
        for rule, function in RULES.items():
            own = self.rules == rule
            found.since[own], found.lead[own] = function(self.since[own], lead[own])
        return found


def shift_to(target: Floats, mixture: Mixture, outcome: Outcome) -> Floats:
    """What to add to the linear predictor of every component, to give each row that mean."""
    if mixture.family.link == "identity":
        return target - mixture.mean(outcome)
    if mixture.family.link == "log":
        return np.log(target / mixture.mean(outcome))
    shift = np.zeros(len(target))
    low = shift - _WIDEST_SHIFT
    high = shift + _WIDEST_SHIFT
    for _ in range(60):  # Newton's steps, or halving where they leave the bracket.
        mean = mixture.mean(outcome, shift)
        if np.abs(mean - target).max(initial=0.0) < 1e-10:
            break
        low = np.where(mean < target, shift, low)
        high = np.where(mean > target, shift, high)
        with np.errstate(all="ignore"):
            slope = (mixture.mean(outcome, shift + 1e-6) - mean) / 1e-6
            tried = shift - (mean - target) / slope
        shift = np.where((low <= tried) & (tried <= high), tried, (low + high) / 2)
    return shift
