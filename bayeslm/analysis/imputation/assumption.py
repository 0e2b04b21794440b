"""What is assumed of each subject's missing responses, and which responses train the model for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.after_dropout import AfterDropout, reason_position, rule_named
from bayeslm.analysis.imputation.events import REFERENCE_BASED, Strategy
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import InputError
from bayeslm.forecast.rules import Rule
from bayeslm.type_names.arrays import Array, Bools, Ints

_FEWEST_RETRIEVED = 4  # responses that a mean after the event rests on, if the arm has that many
_BEFORE = "before"


@dataclass(frozen=True, eq=False)
class Training:
    """The responses that an imputation model is fitted to."""

    trains: Bools  # (subjects, visits)
    # For retrieved dropouts: a factor, with a row for each cell, whose levels after the event each
    # have a mean of their own.
    periods: pd.Categorical | None = None

    @property
    def key(self) -> bytes:
        """Equal for trainings that give the same model."""
        if self.periods is None:
            return self.trains.tobytes()
        return self.trains.tobytes() + bytes(self.periods.codes)


@dataclass(frozen=True, eq=False)
class Assumption:
    """A strategy for each subject, and the first visit that it affects."""

    trial: TrialData
    reference: int  # the position of the reference arm
    strategy: Array
    since: Ints

    @classmethod
    def at_random(cls, trial: TrialData, reference: int) -> "Assumption":
        """Every missing response is missing at random, given all that count."""
        return cls.after_dropout(trial, reference, "model")

    @classmethod
    def by_event(cls, trial: TrialData, reference: int) -> "Assumption":
        """Each event has its planned strategy. What is missing for other reasons is at random."""
        return cls(trial, reference, trial.events.strategy, trial.events.since)

    @classmethod
    def after_dropout(cls, trial: TrialData, reference: int, rules: AfterDropout) -> "Assumption":
        """One rule from any event or from leaving, or else a rule for each reason for leaving."""
        n_subjects = len(trial.weights)
        if not isinstance(rules, Mapping):
            return cls(trial, reference, np.full(n_subjects, _rule(rules)), trial.departed)
        strategy = np.full(n_subjects, Strategy.TREATMENT_POLICY, dtype=object)
        for reason, rule in rules.items():
            code = reason_position(trial.panel, reason)
            strategy[trial.panel.timeline.exits == code] = _rule(rule)
        return cls(trial, reference, strategy.astype(str), trial.left)

    @classmethod
    def choose(
        cls, trial: TrialData, reference: int, rules: AfterDropout, has_events: bool
    ) -> "Assumption":
        """By event if the plan has events, and otherwise by the rules after dropout."""
        if not has_events:
            return cls.after_dropout(trial, reference, rules)
        if rules != "model":
            raise InputError("after_dropout is not supported with strategies. Give one of them.")
        return cls.by_event(trial, reference)

    def follows(self, *strategies: Strategy) -> Bools:
        """Who comes under one of these strategies at some visit."""
        return np.isin(self.strategy, strategies) & (self.since < self.trial.n_visits)

    def switches(self, *strategies: Strategy) -> Bools:
        """Who comes under one of these reference-based rules, and is not in the reference arm."""
        return self.follows(*strategies) & (self.trial.arms.of_subject != self.reference)

    def _under(self, *strategies: Strategy) -> Bools:
        return self.trial.from_visit(self.since) & self.follows(*strategies)[:, None]

    @cached_property
    def training(self) -> Training:
        trains = self.trial.observed & ~self._under(*REFERENCE_BASED)
        retrieved = self._under(Strategy.RETRIEVED_DROPOUT) & self.trial.alive
        if not retrieved.any():
            return Training(trains)
        return Training(trains, _periods(self.trial, retrieved))


def _rule(name: str) -> Strategy:
    rule = rule_named(name)
    return Strategy.TREATMENT_POLICY if rule == Rule.MODEL else Strategy[rule.name]


def _periods(trial: TrialData, retrieved: Bools) -> pd.Categorical:
    """A level for each arm and visit after the event. Visits with few responses share one."""
    codes = np.zeros(retrieved.shape, np.int64)
    levels = [_BEFORE]
    for arm, members in enumerate(trial.arms.indicators.T):
        theirs = retrieved & members[:, None]
        if not theirs.any():
            continue
        counts = (theirs & trial.observed).sum(axis=0)
        if not counts.any():
            raise InputError(
                f"Nobody with {trial.name_arm(arm)} has a response after an event whose strategy "
                "is retrieved_dropout, so there is nothing to impute theirs from. Choose another "
                "strategy, such as jump_to_reference."
            )
        for visits in _runs_with_enough(counts):
            codes[:, visits] = np.where(theirs[:, visits], len(levels), codes[:, visits])
            affected = [visit for visit in visits if theirs[:, visit].any()]
            levels.append(f"{trial.name_arm(arm)}, {trial.name_visits(affected)}")
    return pd.Categorical.from_codes(codes.ravel(), levels)


def _runs_with_enough(counts: Ints) -> list[list[int]]:
    """Runs of neighbouring visits that each have enough responses, formed from the last visit back."""
    runs: list[list[int]] = []
    run: list[int] = []
    for visit in reversed(range(len(counts))):
        run.insert(0, visit)
        if counts[run].sum() >= _FEWEST_RETRIEVED:
            runs.insert(0, run)
            run = []
    if not runs:
        return [run]
    return [run + runs[0], *runs[1:]]
