"""A trial's missing responses from a latent Markov model."""

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.events import REFERENCE_BASED
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.analysis.imputation.training_data import showing
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, listing, warnings_held
from bayeslm.families.base import Family
from bayeslm.families.categorical import Categories
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.rules import Rule, Switch
from bayeslm.forecast.unseen import Drawn, Expected, Limits
from bayeslm.type_names.arrays import Bools, Floats


def _gained_nothing(assumption: Assumption) -> Bools:
    """Whose event follows a visit at which everybody has one response, as when nobody is cured yet.

    The arms are equal there, though a ratio of two odds of 0 could come out as anything.
    """
    responses = pd.DataFrame(assumption.trial.recorded).where(assumption.training.trains)
    is_constant = (responses.nunique() == 1).to_numpy()
    return np.append(False, is_constant)[assumption.since]


def _switch(assumption: Assumption) -> Switch | None:
    arms = assumption.trial.arms
    rules = np.full(len(assumption.since), Rule.MODEL, np.int64)
    for strategy in REFERENCE_BASED:
        rules[assumption.switches(strategy)] = Rule[strategy.name]
    rules[(rules == Rule.COPY_INCREMENTS) & _gained_nothing(assumption)] = Rule.JUMP_TO_REFERENCE
    if (rules == Rule.MODEL).all():
        return None
    return Switch(
        by=str(arms.name),
        reference=arms.levels[assumption.reference],
        rules=rules,
        since=assumption.since,
    )


def _forecast(structure: Structure, assumption: Assumption) -> Forecast:
    """Given every response that counts, although some did not train the model."""
    trial = assumption.trial
    has_everybody = len(structure.panel.subjects) == len(trial.weights)
    if has_everybody and (assumption.training.trains == trial.observed).all():
        return Forecast.of(structure)
    frame = showing(trial, trial.observed, assumption.training)
    with warnings_held():
        panel = structure.prepared.subjects_to_predict(frame, trial.visits)
    return Forecast.of(structure, panel)


def _refuse_unlearnt_categories(family: Family, trial: TrialData, wanted: Bools) -> None:
    """A model gives no chance to a category that it never saw, so it cannot condition on one."""
    if not isinstance(family, Categories):
        return
    conditioned_on = trial.recorded[trial.observed & wanted.any(axis=1, keepdims=True)]
    unlearnt = np.setdiff1d(conditioned_on, trial.codes_of(family))
    if len(unlearnt):
        raise InputError(
            f"{trial.response} = {listing(trial.family.decode(unlearnt))} is seen only after an event "
            "whose responses do not train the imputation model, so nothing can be imputed given it. "
            "Merge it with another category, or use the composite strategy if it ends follow-up."
        )


class StateImputer:
    """The ``wanted`` cells of a trial, from a model that was fitted to the assumption's training."""

    def __init__(self, structure: Structure, assumption: Assumption, wanted: Bools) -> None:
        self._index = assumption.trial.index
        _refuse_unlearnt_categories(
            structure.outcomes[self._index].family, assumption.trial, wanted
        )
        forecast = _forecast(structure, assumption)
        self._n_responses = len(structure.outcomes)
        marks = np.zeros((self._n_responses, len(forecast.cells.subject)), bool)
        marks[self._index] = wanted[forecast.cells]
        self._imputer = Imputer(forecast, _switch(assumption), list(marks))

    def drawn(self, parameters: Floats, seed: int, bounds: Limits) -> Drawn:
        """One joint draw of each subject's wanted responses for each set of parameters."""
        limits = [bounds if index == self._index else None for index in range(self._n_responses)]
        return self._imputer.drawn(parameters, seed, limits)[self._index]

    def expected(self, parameters: Floats) -> Expected:
        """The wanted responses' distribution under each set of parameters."""
        return self._imputer.expected(self._index, parameters)
