"""Multiple imputation from a fitted model: of gaps, and of what follows leaving or an event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeslm.analysis.effects.contradictions import unseen_deaths
from bayeslm.analysis.imputation.after_dropout import (
    AfterDropout,
    choose_switch,
    reference_cautions,
    rules_in_words,
)
from bayeslm.analysis.imputation.assumption import Assumption
from bayeslm.analysis.imputation.completed_data import Imputations, Move, row_shifts
from bayeslm.analysis.imputation.copies import with_copies
from bayeslm.analysis.imputation.deltas import Delta
from bayeslm.analysis.imputation.event_doubts import event_time_cautions
from bayeslm.analysis.imputation.events import REFERENCE_BASED, EventPlan, Strategies
from bayeslm.analysis.imputation.from_mmrm import MMRMImputer
from bayeslm.analysis.imputation.from_states import StateImputer
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.analysis.imputation.mixed_model import IMPUTERS, MixedModel, MixedModelPlan
from bayeslm.analysis.imputation.training_data import refitted
from bayeslm.analysis.imputation.trial_data import TrialData, arms_of
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import Caution, InputError, check_choice, check_count, warn_all
from bayeslm.forecast.blanks import blanks
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.outcome import response_position
from bayeslm.forecast.unseen import Bounds, Drawn, Limits, check_bounds
from bayeslm.help_text import documented
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.running.parallel import Workers
from bayeslm.running.progress import progress_bar
from bayeslm.running.seeds import Stream, resolve_seed, stream
from bayeslm.type_names.aliases import Label, Seed
from bayeslm.type_names.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class _Request:
    """The arguments of ``impute`` that both of its routes need."""

    result: Result
    structure: Structure  # the result's, with any weights as copies of the subjects
    m: int
    by: str | None
    response: str | None
    after_dropout: AfterDropout
    reference: Label
    bounds: Bounds | None
    delta: Delta
    delta_per: str | None
    seed: int
    workers: Workers

    def parameters(self) -> Floats:
        """Draws of the result's own parameters."""
        draws = self.result.plausible_values(self.m, self.seed, self.workers)
        if self.structure is self.result.structure:
            return draws
        return self.structure.parameters.values(self.result.structure.parameters.theta(draws))

    def move(self, rules: str | None) -> Move | None:
        """The move to the reference arm under these ``rules``, in words, if there are any."""
        if rules is None:
            if self.reference is not None:
                raise InputError("reference has no effect unless a reference-based rule is named.")
            return None
        if self.by is None:
            raise InputError(f"A reference-based rule ({rules}) needs by, the column of arms.")
        prepared = self.structure.prepared
        arms = arms_of(prepared, self.by)
        warn_all(reference_cautions(arms, self.reference, prepared))
        return Move(self.by, arms.levels[arms.against(self.reference)[0]], rules)

    def check_before_drawing(self, forecast: Forecast, trial: TrialData | None, size: int) -> None:
        row_shifts(forecast, trial, self.delta, self.by, self.delta_per)
        check_limit("array cells", 4 * self.m * size, "The table of imputed values")


def _rows_to_impute(forecast: Forecast) -> list[Bools]:
    """For each response, the rows where it is missing and can be drawn. Warnings name the others."""
    found = []
    causes = []
    for index, missing in enumerate(np.isnan(forecast.rows.ys)):
        blank = blanks(forecast, index, missing, to_draw=True)
        found.append(missing & ~blank.rows)
        causes.append(blank)
    if not np.any(found) and any(blank.causes for blank in causes):
        raise InputError(" ".join(cause for blank in causes for cause in blank.causes))
    warn_all(dict.fromkeys(warning for blank in causes for warning in blank.warnings))
    if forecast.panel.continuous and not np.any(found):
        sentence = (
            "No response is missing. In continuous time, give the times to impute at (--times)."
        )
        warn_all([Caution("nothing_to_impute", sentence)])
    return found


def _limits(forecast: Forecast, bounds: Bounds | None, response: str | None) -> list[Limits]:
    outcomes = forecast.rows.problem.outcomes
    limits: list[Limits] = [None for _ in outcomes]
    if bounds is not None:
        index = response_position(forecast.structure, response)
        limits[index] = check_bounds(bounds, outcomes[index].family, outcomes[index].y)
    return limits


def _from_the_result(request: _Request, times: Sequence[Label]) -> Imputations:
    """Any number of responses, on a grid or in continuous time, from the result as it is."""
    forecast = Forecast.of(request.structure, times=times, seed=request.seed)
    panel = forecast.panel
    arms = arms_of(request.structure.prepared, request.by)
    switch = choose_switch(request.after_dropout, arms, request.reference, panel)
    move = request.move(None if switch is None else switch.strategy)
    limits = _limits(forecast, request.bounds, request.response)
    missing = _rows_to_impute(forecast.under(switch))
    request.check_before_drawing(forecast, None, int(np.sum(missing)))
    warn_all(unseen_deaths(request.structure))
    imputer = Imputer(forecast, switch, missing)
    rows: list[Ints] = [np.flatnonzero(marks) for marks in missing]
    return Imputations(
        _forecast=forecast,
        _drawn=imputer.drawn(request.parameters(), request.seed, limits),
        _missing=rows,
        _shifts=[np.zeros(len(own)) for own in rows],
        _move=move,
        seed=request.seed,
    )


def _from_an_mmrm(
    request: _Request, assumption: Assumption, plan: MixedModelPlan, bounds: Limits
) -> Drawn:
    """From an MMRM with the terms of the result's formula."""
    trial = assumption.trial
    response = request.structure.spec.responses[0]
    terms = response.formula.partition("~")[2].strip()
    if response.varying.strip() != "1":
        terms += f" + {response.varying}"
    if (trial.weights != 1).any():
        raise InputError("imputer='MMRM' is not supported with weights that are not whole numbers.")
    if plan.by_arm and request.by is None:
        raise InputError("covariance_by_arm needs by, the column of arms.")
    model = MixedModel.of(trial, terms, plan, trial.recorded, assumption.training)
    warn_all(model.cautions)
    imputer = MMRMImputer(model, assumption, trial.missing)
    parameters = model.fit.draws(request.m, stream(request.seed, Stream.PARAMETER_DRAWS))
    return imputer.drawn(parameters, stream(request.seed, Stream.MMRM_IMPUTATION, 0), bounds)


def _from_the_states(request: _Request, assumption: Assumption, bounds: Limits) -> Drawn:
    """From the result's model, fitted again if some of its responses must not train it."""
    trial = assumption.trial
    training = assumption.training
    all_train = (training.trains == ~np.isnan(trial.recorded)).all()
    if all_train and training.periods is None and not trial.outlive_responses.any():
        imputer = StateImputer(request.structure, assumption, trial.missing)
        return imputer.drawn(request.parameters(), request.seed, bounds)
    fit = refitted(request.result, trial, training, request.workers)
    imputer = StateImputer(fit.structure, assumption, trial.missing)
    parameters = fit.plausible_values(request.m, request.seed, request.workers)
    return imputer.drawn(parameters, request.seed, bounds)


def _rows_of_frames(structure: Structure, trial: TrialData) -> Forecast:
    """A forecast with a row for every cell that has a response, or gets one after a death."""
    timeline = structure.panel.timeline
    exits = np.where(trial.replaced.any(axis=1) | trial.outlive_responses, 0, timeline.exits)
    return Forecast.of(structure, replace(structure.panel, timeline=replace(timeline, exits=exits)))


def _as_a_trial(request: _Request, events: EventPlan, mmrm: MixedModelPlan | None) -> Imputations:
    """One response at its planned visits, under strategies for events or from an MMRM."""
    structure = request.structure
    if len(structure.outcomes) > 1:
        raise InputError("event and imputer='MMRM' are not supported with several responses.")
    trial = TrialData.of(structure.prepared, request.by, request.response, events)
    reference = 0 if request.reference is None else trial.arms.position(request.reference)
    assumption = Assumption.choose(
        trial, reference, request.after_dropout, events.event is not None
    )
    warn_all(event_time_cautions(trial))
    rules = None
    if np.isin(assumption.strategy, REFERENCE_BASED).any():
        rules = trial.events.in_words or rules_in_words(request.after_dropout)
    # A plan may name the reference although none of its rules came to be needed.
    move = request.move(rules) if rules or events.event is None else None
    bounds = check_bounds(request.bounds, trial.family, trial.recorded[trial.observed])
    forecast = _rows_of_frames(structure, trial)
    request.check_before_drawing(forecast, trial, int(trial.missing.sum()))
    if mmrm is None:
        drawn = _from_the_states(request, assumption, bounds)
    else:
        drawn = _from_an_mmrm(request, assumption, mmrm, bounds)
    rows = forecast.cells.position_of(Cells(*np.nonzero(trial.missing)))
    return Imputations(
        _forecast=forecast,
        _drawn=[drawn],
        _missing=[rows],
        _shifts=[np.zeros(len(rows))],
        _move=move,
        _trial=trial,
        _events=events,
        _references={request.by: request.reference},
        seed=request.seed,
    )


@documented()
def impute(
    result: Result,
    m: int = 20,
    *,
    delta: Delta = 0.0,
    delta_per: str | None = None,
    by: str | None = None,
    response: str | None = None,
    after_dropout: AfterDropout = "model",
    event: str | None = None,
    event_time: str | None = None,
    strategies: Strategies | None = None,
    reference: Label = None,
    imputer: str = "latent Markov",
    covariance: str | Sequence[str] = "us",
    covariance_by_arm: bool = False,
    bounds: Bounds | None = None,
    times: Sequence[Label] = (),
    seed: Seed = None,
    workers: Workers = None,
    progress: bool = True,
) -> Imputations:
    """Completed data sets. Each draws parameters, then hidden paths, then the missing responses.

    The model is used as it is, so for a trial give it the arm by occasion, and the arm in the chain.
    There is no row after a terminal exit, whether it was seen or, under a hazard, is drawn.

    Parameters
    ----------
    {result}
    m : int, default 20
        The number of data sets.
    delta : float or dict, default 0
        What is added to the linear predictor after leaving or after an event, but not in gaps: one
        number, or a dict from arms to numbers or to dicts by visit. A dict can also go from events,
        or from exit reasons, to any of those.
    delta_per : {"visit", "time"}, optional
        Adds the delta once for each visit, or each unit of time, since the event or since leaving.
    by : str, optional
        The column of arms, which a reference-based rule or a delta by arm needs.
    response : str, optional
        The response that ``delta`` and ``bounds`` apply to, if the model has several.
    after_dropout : str or dict, default "model"
        The model's own assumption, or ``"jump_to_reference"``, ``"copy_reference"`` or
        ``"copy_increments"``; or a dict from exit reasons to those.
    event : str, optional
        A column with each subject's intercurrent event, which is empty if they had none.
    event_time : str, optional
        A column with the first time that the event affects.
    strategies : dict or str, optional
        The strategy for each event, as for ``analyse_trial``. If it keeps some responses from
        training the model, the model is fitted again without them, by MAP.
    reference : label, optional
        The arm that a reference-based rule moves subjects to. By default it is the first.
    imputer : {"latent Markov", "MMRM"}
        ``"MMRM"`` imputes a continuous response from an MMRM with the terms of the result's formula.
    covariance : str or list of str, default "us"
        That MMRM's covariance, as for ``analyse_trial``.
    covariance_by_arm : bool, default False
        Whether each arm has a covariance of its own in it.
    bounds : (float, float), optional
        The lowest and the highest value that can be imputed. The distribution is truncated there.
    times : list
        Later occasions to impute at, or in continuous time any times beside the empty rows.
    {seed}
    {workers}
    {progress}

    Returns
    -------
    Imputations
        A sequence of completed frames, which can be shifted, stacked, analysed and pooled.

    Examples
    --------
    {example fit}
    >>> completed = blm.impute(
    ...     fit, 2, after_dropout="jump_to_reference", by="arm", reference="control", seed=1
    ... )
    >>> bool(completed[0]["y"].notna().all())
    True
    """
    check_result(result)
    check_count("m", m)
    check_choice("imputer", imputer, IMPUTERS)
    events = EventPlan(event, event_time, strategies)
    mmrm = MixedModelPlan.of(covariance, covariance_by_arm)
    request = _Request(
        result=result,
        structure=with_copies(result.structure),
        m=m,
        by=by,
        response=response,
        after_dropout=after_dropout,
        reference=reference,
        bounds=bounds,
        delta=delta,
        delta_per=delta_per,
        seed=resolve_seed(seed),
        workers=workers,
    )
    with progress_bar("Imputing" if progress else None, 1):
        if event is None and imputer != "MMRM":
            unshifted = _from_the_result(request, times)
        elif len(times):
            raise InputError("times is not supported with event, or with imputer='MMRM'.")
        else:
            unshifted = _as_a_trial(request, events, mmrm if imputer == "MMRM" else None)
    return unshifted.shifted(delta, by, response, delta_per=delta_per)
