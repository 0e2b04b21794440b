"""A trial's missing responses from a latent Markov model."""

import numpy as np

from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.events import REFERENCE_BASED
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.analysis.imputation.training_data import showing
from bayeslm.assembly.structure import Structure
from bayeslm.errors import warnings_held
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.rules import Rule, Switch
from bayeslm.forecast.unseen import Drawn, Expected, Limits
from bayeslm.type_names.arrays import Bools, Floats


def _switch(assumption: Assumption) -> Switch | None:
    arms = assumption.trial.arms
    rules = np.full(len(assumption.since), Rule.MODEL, np.int64)
    for strategy in REFERENCE_BASED:
        rules[assumption.switches(strategy)] = Rule[strategy.name]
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


class StateImputer:
    """The ``wanted`` cells of a trial, from a model that was fitted to the assumption's training."""

    def __init__(self, structure: Structure, assumption: Assumption, wanted: Bools) -> None:
        forecast = _forecast(structure, assumption)
        self._index = assumption.trial.index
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
