"""What a latent Markov model says of unseen responses, under each assumption about life after dropout."""

import re
from typing import NamedTuple

import numpy as np

from bayeslm.aliases import Label
from bayeslm.analysis.effects.arms import Arms
from bayeslm.analysis.effects.full_follow_up import Grid, expected, predictors, state_probs
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.imputation.unseen import Drawn, Expected
from bayeslm.arrays import Bools, Floats
from bayeslm.errors import InputError, check_choice, listing
from bayeslm.families.base import Family
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.simulation import draw_path
from bayeslm.seeds import stream

STRATEGIES = ("model", "jump_to_reference", "copy_reference", "copy_increments")
_CONTROL = r"0(\.0)?|false|no|placebo|control"
_WIDEST_SHIFT = 30.0  # on a logit-like scale


class Switch(NamedTuple):
    """Who is taken to move to the reference arm on leaving, and in what sense."""

    strategy: str
    by: str
    reference: Label
    subjects: Bools


def choose_switch(strategy: str, arms: Arms, reference: Label, dropped_out: Bools) -> Switch | None:
    strategy = str(strategy).replace(" ", "_")  # As the rows of a table are named.
    check_choice("value of after_dropout", strategy, STRATEGIES)
    if strategy == "model":
        return None
    if arms.name is None:
        raise InputError(f"after_dropout='{strategy}' needs by, the column of arms.")
    base = arms.against(reference)[0]
    return Switch(strategy, arms.name, arms.levels[base], dropped_out & (arms.of_subject != base))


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


def _shift_to(problem: Problem, outcome: Outcome, values: Floats, target: Floats) -> Floats:
    """What to add to every state's linear predictor to make the marginal mean ``target``."""
    family, probs = problem.responses[outcome.index].family, state_probs(problem, values)
    eta, extra = predictors(problem, outcome.index, values)

    def mean(shift: Floats) -> Floats:
        return (outcome.mean(family, eta + shift, extra) * probs).sum(axis=0)

    shift = np.zeros(len(target))
    if family.link in ("identity", "log"):
        return target - mean(shift) if family.link == "identity" else np.log(target / mean(shift))
    for step in _WIDEST_SHIFT * 0.5 ** np.arange(1, 31):
        shift += np.where(mean(shift) < target, step, -step)
    return shift


class Forecaster:
    """Works on the subjects who lack a response. ``cells`` holds, for each response, those it lacks."""

    def __init__(self, grid: Grid, switch: Switch | None, wanted: list[Bools]) -> None:
        """``wanted`` marks, for each response, the (subjects, occasions) to forecast."""
        self.grid, self.switch, T = grid, switch, grid.shape[1]
        who = np.flatnonzero(np.any(wanted, axis=(0, 2)))
        who = who if len(who) else np.zeros(1, np.int64)  # A problem needs a subject.
        self.cells = [np.flatnonzero(marks[who]) for marks in wanted]
        self._own = grid.problem.take(who), grid.evidence.take(who)
        self._last = np.repeat(np.arange(len(who)) * T + grid.panel.lengths[who] - 1, T)
        self._moved = np.zeros(len(who) * T, bool)
        _refuse_undetermined(grid, wanted)
        if switch is not None:
            self._moved = switch.subjects[who].repeat(T) & (np.arange(len(who) * T) > self._last)
            other = grid.in_arm(switch.by, switch.reference)
            _refuse_undetermined(other, [marks & switch.subjects[:, None] for marks in wanted])
            self._reference = other.problem.take(who), other.evidence.take(who)

    @property
    def _copies(self) -> bool:
        return self.switch is not None and self.switch.strategy == "copy_reference"

    def _predictors(self, index: int, values: Floats) -> tuple[Floats, Floats]:
        """eta (M, K, cells) and the extras (A, K, 1)."""
        eta, extra = predictors(self._own[0], index, values)
        if self._copies:
            eta = np.where(self._moved, predictors(self._reference[0], index, values)[0], eta)
        elif self.switch is not None:
            structure = self.grid.structure
            refuse_without_direction(structure.designs[index].family, self.switch.strategy)
            outcome = Outcome.ordered(structure, index)
            target = expected(self._reference[0], outcome, values)
            shift = _shift_to(self._own[0], outcome, values, target)
            kept = shift[self._last] if self.switch.strategy == "copy_increments" else 0.0
            eta = eta + self._moved * (shift - kept)
        return eta[..., self.cells[index]], extra

    def drawn(self, draws: Floats, seed: int) -> list[Drawn]:
        """For each response: one imputation for each set of parameters."""
        etas: list[list[Floats]] = [[] for _ in self.cells]
        extras: list[list[Floats]] = [[] for _ in self.cells]
        for number, values in enumerate(draws):
            path = draw_path(self._own[1], values, stream(seed, 10, number), given_data=True)
            if self._copies:
                other = draw_path(self._reference[1], values, stream(seed, 10, number), True)
                path = np.where(self._moved, other, path)
            for index, cells in enumerate(self.cells):
                eta, extra = self._predictors(index, values)
                etas[index].append(eta[:, path[cells], np.arange(len(cells))])
                extras[index].append(extra[:, path[cells], 0])
        return [
            Drawn(
                response.family,
                np.stack(etas[index], axis=1),
                np.stack(extras[index], axis=1),
                response.trials[cells],
                stream(seed, 11, index).random((len(draws), len(cells))),
            )
            for index, (response, cells) in enumerate(
                zip(self._own[0].responses, self.cells, strict=False)
            )
        ]

    def expected(self, index: int, draws: Floats) -> Expected:
        own = FusedLikelihood(self._own[1])
        other = FusedLikelihood(self._reference[1]) if self._copies else None
        probs = []
        for values in draws:
            smoothed = own.smoothed(values)
            if other is not None:
                smoothed = np.where(self._moved, other.smoothed(values), smoothed)
            probs.append(smoothed[:, self.cells[index]])
        eta, extra = zip(*(self._predictors(index, values) for values in draws), strict=True)
        family = self._own[0].responses[index].family
        return Expected(family, np.stack(eta, axis=1), np.stack(extra, axis=1), np.array(probs))


def _refuse_undetermined(grid: Grid, wanted: list[Bools]) -> None:
    for index, marks in enumerate(wanted):
        if marks.any() and (unknown := grid.undetermined(index) & marks).any():
            raise InputError(
                f"The data cannot identify the responses at {grid.name_occasions(unknown)}"
                f" of subject {listing(grid.panel.subjects[unknown.any(axis=1)], 4)}: nobody with "
                "such an arm and covariates is seen there. Use another occasion, or fewer terms."
            )
