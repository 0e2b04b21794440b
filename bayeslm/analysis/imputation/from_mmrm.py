"""Missing responses from an MMRM, under Carpenter, Roger and Kenward's reference-based rules.

A rule gives a subject's mean and covariance over all visits. The missing responses are then normal
given the observed ones, including any that were observed after the event.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.events import REFERENCE_BASED, Strategy
from bayeslm.analysis.imputation.mixed_model import MixedModel
from bayeslm.analysis.mmrm.fitting import ParameterSets
from bayeslm.errors import InputError, listing
from bayeslm.families import make_family
from bayeslm.forecast.unseen import Drawn, Expected
from bayeslm.type_names.arrays import Bools, Floats, Ints


class Normal(NamedTuple):
    """The distribution of some subjects' responses, under each set of parameters."""

    mean: Floats  # (sets, subjects, visits)
    covariance: Floats  # (sets, visits, visits)


def _own_past_then_reference(own: Normal, reference: Normal, since: int) -> Floats:
    """The covariance of the own arm before the event, and of the reference given that past."""
    if since == 0:
        return reference.covariance
    past = np.s_[:, :since, :since]
    slopes = np.linalg.solve(reference.covariance[past], reference.covariance[:, :since])
    difference = own.covariance[past] - reference.covariance[past]
    return reference.covariance + slopes.swapaxes(1, 2) @ difference @ slopes


def _jump_to_reference(own: Normal, reference: Normal, since: int) -> Normal:
    mean = np.concatenate([own.mean[..., :since], reference.mean[..., since:]], axis=2)
    return Normal(mean, _own_past_then_reference(own, reference, since))


def _copy_reference(own: Normal, reference: Normal, since: int) -> Normal:
    return reference


def _copy_increments(own: Normal, reference: Normal, since: int) -> Normal:
    jumped = _jump_to_reference(own, reference, since)
    if since > 0:
        gained = own.mean[..., since - 1] - reference.mean[..., since - 1]
        jumped.mean[..., since:] += gained[..., None]
    return jumped


_RULES: dict[Strategy, Callable[[Normal, Normal, int], Normal]] = {
    Strategy.JUMP_TO_REFERENCE: _jump_to_reference,
    Strategy.COPY_REFERENCE: _copy_reference,
    Strategy.COPY_INCREMENTS: _copy_increments,
}


class MMRMImputer:
    """The ``wanted`` cells of a trial, given an MMRM's parameters."""

    def __init__(self, model: MixedModel, assumption: Assumption, wanted: Bools) -> None:
        trial = assumption.trial
        if trial.family.link != "identity":
            raise InputError("imputer='MMRM' needs the gaussian or the student_t family.")
        self._model = model
        self._assumption = assumption
        self._wanted = wanted
        self._switches = assumption.switches(*REFERENCE_BASED)
        self._own_design = model.mean_model.design
        self._reference_design = self._own_design
        if self._switches.any():
            self._reference_design = model.mean_model.in_arm(assumption.reference)
        self._place = np.cumsum(wanted).reshape(wanted.shape) - 1
        self._alike = self._subjects_alike()
        self._refuse_undetermined()

    def _subjects_alike(self) -> list[Ints]:
        """Those with a wanted cell, in groups that share their visits, their arm and their rule."""
        assumption = self._assumption
        rule = np.unique(assumption.strategy, return_inverse=True)[1]
        keys = np.column_stack(
            [
                assumption.trial.observed,
                self._wanted,
                self._model.fit.groups,
                np.where(self._switches, rule, -1),
                np.where(self._switches, assumption.since, -1),
            ]
        )
        subjects = np.flatnonzero(self._wanted.any(axis=1))
        kind = np.unique(keys[subjects], axis=0, return_inverse=True)[1].ravel()
        return [subjects[kind == number] for number in np.unique(kind)]

    def _refuse_undetermined(self) -> None:
        trial = self._assumption.trial
        needed = (self._wanted | trial.observed) & self._wanted.any(axis=1, keepdims=True)
        if np.isnan(self._own_design[needed]).any():
            raise InputError(
                f"{listing(self._model.mean_model.unknown_columns)} is needed but unknown at visits "
                "without a response. Give its value there, or pass missing='carry'."
            )
        undetermined = needed & ~self._model.fit.is_estimable(self._own_design)
        switched = needed & self._switches[:, None]
        undetermined |= switched & ~self._model.fit.is_estimable(self._reference_design)
        if undetermined.any():
            visits = trial.name_visits(np.flatnonzero(undetermined.any(axis=0)))
            subjects = listing(trial.panel.subjects[undetermined.any(axis=1)], 4)
            raise InputError(
                f"The data cannot identify the responses at {visits} of subject {subjects}: nobody "
                "with such an arm and covariates is seen there. Use another occasion, or fewer terms."
            )

    def _unconditional(self, subjects: Ints, parameters: ParameterSets) -> Normal:
        def in_design(design: Floats, group: int) -> Normal:
            mean = np.tensordot(parameters.coef, design[subjects], (1, 2))
            return Normal(mean, parameters.covariances[:, group])

        first = subjects[0]
        own = in_design(self._own_design, self._model.fit.groups[first])
        if not self._switches[first]:
            return own
        reference_group = self._assumption.reference if self._model.plan.by_arm else 0
        reference = in_design(self._reference_design, reference_group)
        rule = _RULES[Strategy(self._assumption.strategy[first])]
        return rule(own, reference, self._assumption.since[first])

    def _conditionals(self, parameters: ParameterSets) -> Iterator[tuple[Ints, Normal]]:
        """For each group: its (subjects, visits) places among the wanted, and their distribution."""
        trial = self._assumption.trial
        for subjects in self._alike:
            seen = trial.observed[subjects[0]]
            wanted = self._wanted[subjects[0]]
            mean, covariance = self._unconditional(subjects, parameters)
            across = covariance[:, seen][:, :, wanted]
            slopes = np.linalg.solve(covariance[:, seen][:, :, seen], across)
            residuals = trial.recorded[subjects][:, seen] - mean[..., seen]
            given = Normal(
                mean=mean[..., wanted] + residuals @ slopes,
                covariance=covariance[:, wanted][:, :, wanted] - across.swapaxes(1, 2) @ slopes,
            )
            yield self._place[subjects][:, wanted], given

    def drawn(
        self,
        parameters: ParameterSets,
        rng: np.random.Generator,
        bounds: tuple[float, float] | None,
    ) -> Drawn:
        """One joint draw of each subject's wanted responses for each set of parameters."""
        shape = (len(parameters.coef), int(self._wanted.sum()))
        mean = np.empty(shape)
        log_sd = np.empty(shape)
        scores = rng.standard_normal(shape)
        for places, given in self._conditionals(parameters):
            sd = np.sqrt(np.diagonal(given.covariance, axis1=1, axis2=2))[:, None]
            root = np.linalg.cholesky(given.covariance)
            mean[:, places] = given.mean
            log_sd[:, places] = np.log(sd)
            scores[:, places] = scores[:, places] @ root.swapaxes(1, 2) / sd
        return Drawn(
            family=make_family("gaussian"),
            eta=mean[None],
            extra=log_sd[None],
            trials=np.ones(shape[1]),
            uniforms=special.ndtr(scores),
            bounds=bounds,
        )

    def expected(self, parameters: ParameterSets) -> Expected:
        """The conditional means of the wanted responses under each set of parameters."""
        mean = np.empty((len(parameters.coef), int(self._wanted.sum())))
        for places, given in self._conditionals(parameters):
            mean[:, places] = given.mean
        eta = mean[None, :, None]
        return Expected(make_family("gaussian"), eta, np.zeros((1, 1, 1, 1)), np.ones_like(eta[0]))
