"""A trial's data as a latent Markov model takes them, with some of the responses hidden."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.assumption import Training
from bayeslm.analysis.imputation.mean_model import with_periods
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.assembly.structure import Structure
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, spelt, warn_all, warnings_held
from bayeslm.inference.maximum.search import Settings
from bayeslm.model import LatentMarkov
from bayeslm.results.base import Result
from bayeslm.results.fit import Fit
from bayeslm.running.parallel import Workers
from bayeslm.type_names.arrays import Bools, Floats

# An imputation model has the same starts in every run. So a seed changes only the draws, whose Monte
# Carlo error is known.
SEED_OF_STARTS = 0
_STARTS_OF_A_REFIT = 8
_BY_EVENT = "(intercurrent event)"  # a reason for leaving


def _reasons_as_shown(trial: TrialData, reasons: pd.Series, hidden: Bools) -> pd.Series:
    """A model puts an exit just after the last response that it sees, which is too early for a death.

    So those whose later responses are hidden leave by their event, as they do with no reasons, and
    others who lived on are censored.
    """
    timeline = trial.panel.timeline
    reasons = reasons.astype(object).map(spelt, na_action="ignore")
    reasons = reasons.mask(trial.outlive_responses.repeat(trial.n_visits))
    by_event = hidden.any(axis=1) & (timeline.ended | ~timeline.dropped_out)
    return reasons.astype(object).mask(by_event.repeat(trial.n_visits), _BY_EVENT)


def showing(trial: TrialData, shown: Bools, training: Training) -> pd.DataFrame:
    """A row for each cell, with the responses that are not ``shown`` left empty."""
    spec, frame = trial.at_every_visit
    hidden = ~np.isnan(trial.recorded) & ~shown
    if hidden.any():
        names = trial.prepared.formulas.response_names
        frame = frame.assign(**{name: frame[name].mask(hidden.ravel()) for name in names})
    if spec.exit_reason is not None and (hidden.any() or trial.outlive_responses.any()):
        reasons = _reasons_as_shown(trial, frame[spec.exit_reason], hidden)
        frame = frame.assign(**{spec.exit_reason: reasons})
    return with_periods("1", frame, training)[1]


def training_data(
    trial: TrialData, spec: Specification, training: Training
) -> tuple[Specification, pd.DataFrame]:
    """The specification and the frame of a model that is fitted to the ``training`` responses."""
    frame = showing(trial, training.trains, training)
    formulas = [
        with_periods(response.formula, trial.at_every_visit[1], training)[0]
        for response in spec.responses
    ]
    spec = replace(spec, formula=tuple(formulas))
    if spec.exit_reason is not None:
        remaining = set(map(spelt, frame[spec.exit_reason].dropna().unique()))
        spec = replace(
            spec, terminal=tuple(own for own in spec.terminal if spelt(own) in remaining)
        )
    return spec, frame


def values_by_label(known: Structure, theta: Floats, other: Structure) -> Floats:
    """The values that give one model's ``theta`` in another, whose further parameters are neutral."""
    parameters = other.parameters
    shared = pd.Series(theta, known.parameters.labels).reindex(parameters.labels)
    neutral = parameters.theta(parameters.layout.shift)
    return parameters.values(np.where(shared.isna(), neutral, shared))


def refitted(result: Result, trial: TrialData, training: Training, workers: Workers) -> Fit:
    """The result's model, fitted by MAP to the ``training`` responses alone."""
    if result.provenance.settings.get("custom_priors"):
        sentence = "The model is fitted again for these strategies, with the default priors."
        warn_all([Caution("imputation_model_differs", sentence)])
    spec, frame = training_data(trial, trial.at_every_visit[0], training)
    with warnings_held():
        model = LatentMarkov.from_prepared(spec.to_mapping(), prepare(spec, frame))
        settings = Settings(
            method="map",
            starts=_STARTS_OF_A_REFIT,
            seed=SEED_OF_STARTS,
            given=(values_by_label(result.structure, result.theta, model.structure),),
            workers=workers,
            race=True,
            rough=True,
        )
        return model.searched(settings)
