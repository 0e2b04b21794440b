"""A trial by arm and visit: who had an event, who left, and the means that were seen and fitted."""

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.marginal import marginal_means
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.rows import Rows
from bayeslm.analysis.trial.sources import MMRMSource, StateSource
from bayeslm.analysis.trial.study import Study
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, spelt, warnings_held
from bayeslm.type_names.arrays import Array, Bools, Floats


def _by_arm_and_visit(trial: TrialData, columns: dict[str, Array]) -> pd.DataFrame:
    """A long table from some (arms, visits) ones."""
    index = pd.MultiIndex.from_product([trial.arms.levels, trial.visits])
    keys = {
        str(trial.arms.name): index.get_level_values(0),
        trial.panel.occasion_name: index.get_level_values(1),
    }
    return pd.DataFrame(side_by_side(keys, {name: own.ravel() for name, own in columns.items()}))


def _count_by_arm(trial: TrialData, marked: Bools) -> Array:
    return trial.arms.indicators.T.astype(np.int64) @ marked


def dropout_by_arm(trial: TrialData) -> pd.DataFrame:
    """At each visit, how many were seen, skipped it, or had gone for good."""
    timeline = trial.panel.timeline
    seen = ~np.isnan(trial.recorded)
    gone = trial.from_visit(trial.panel.lengths)
    marks = {
        "subjects": np.ones_like(seen),
        "seen": seen,
        "skipped": ~seen & ~gone,
        "dropped_out": gone & (timeline.dropped_out & ~timeline.ended)[:, None],
    }
    censored = gone & ~timeline.dropped_out[:, None]
    if censored.any():
        marks["censored"] = censored
    if timeline.has_terminal:
        marks["terminal"] = gone & timeline.ended[:, None]
    if trial.events.reasons:
        marks["after_event"] = trial.from_visit(trial.events.since)
    counts = {name: _count_by_arm(trial, own) for name, own in marks.items()}
    counts["share_dropped_out"] = counts["dropped_out"] / counts["subjects"]
    return _by_arm_and_visit(trial, counts)


def disposition(study: Study) -> pd.DataFrame:
    """What became of everybody in the data by the last visit that is compared, by arm."""
    trial = study.trial
    timeline = trial.panel.timeline
    last = study.estimand.visits[-1]
    when = trial.name_visits([last])
    marks: dict[str, Bools] = {
        "analysed": np.ones(len(trial.weights), bool),
        "with no response at all": np.asarray(np.isnan(trial.recorded).all(axis=1)),
    }
    for position, reason in enumerate(trial.events.reasons):
        had_it = trial.events.reason == position
        marks[f"event: {spelt(reason)}"] = had_it & (trial.events.since <= last)
    if timeline.reasons is None:
        marks[f"left before {when}"] = trial.left <= last
    else:
        for code, reason in enumerate(timeline.reasons.labels, start=1):
            marks[f"left: {spelt(reason)}"] = (timeline.exits == code) & (trial.left <= last)
    is_all_kept = (trial.observed | np.isnan(trial.recorded))[:, last].all()
    observed = "observed" if is_all_kept else "observed and kept"
    marks[f"{observed} at {when}"] = trial.observed[:, last]
    if trial.replaced.any():
        marks[f"replaced at {when}"] = trial.replaced[:, last]
    marks[f"missing or set aside at {when}"] = trial.missing[:, last]
    counts = {name: _count_by_arm(trial, own) for name, own in marks.items()}
    left_out = np.array([(study.tidied.left_out == arm).sum() for arm in trial.arms.levels])
    counts = {"randomised": counts["analysed"] + left_out} | counts
    by_arm = np.array(list(counts.values())).T
    columns = {str(arm): own for arm, own in zip(trial.arms.levels, by_arm, strict=True)}
    return pd.DataFrame(side_by_side({"subjects": list(counts)}, columns))


def _arm_means(trial: TrialData, y: Floats, counted: Floats) -> Floats:
    """Each arm's mean of (sets, subjects) values, over all the data sets."""
    counted = np.broadcast_to(counted, y.shape)
    totals = (np.nan_to_num(y) * counted).sum(axis=0) @ trial.arms.indicators
    with np.errstate(invalid="ignore"):
        return totals / (counted.sum(axis=0) @ trial.arms.indicators)


def _plain_means(rows: Rows, imputed: Imputed | None) -> Floats:
    """(arms, visits) of those who have a response, or of everybody with ``imputed`` ones."""
    estimand = rows.estimand
    trial = estimand.trial
    filled = None if imputed is None else next(imputed.blocks())[1]
    means = np.full((len(trial.arms.levels), trial.n_visits), np.nan)
    for visit in range(trial.n_visits):
        if imputed is None or (imputed.wanted[:, visit] == trial.missing[:, visit]).all():
            completed = estimand.completed((visit,), filled)
            counted = estimand.counted(completed, trial.weights) * completed.exposure
            means[:, visit] = _arm_means(trial, completed.y, counted)
    return means


def _fitted_means(rows: Rows, source: MMRMSource | StateSource) -> Floats:
    """(arms, visits) from the imputation model alone, where that is on the endpoint's scale."""
    estimand = rows.estimand
    trial = estimand.trial
    means = np.full((len(trial.arms.levels), trial.n_visits), np.nan)
    if estimand.responder is not None or trial.exposure is not None or trial.replaced.any():
        return means
    if isinstance(source, MMRMSource):
        fitted = source.model.mean_model.design @ source.model.fit.coef
        return np.column_stack([_arm_means(trial, own[None], trial.weights) for own in fitted.T])
    with warnings_held():
        table = marginal_means(source.fits[0], trial.arms.name, category=estimand.question.category)
    return table["estimate"].to_numpy().reshape(means.shape)


def means_by_arm(rows: Rows) -> pd.DataFrame:
    """Of those who were seen; with the rest imputed as missing at random; and of the model alone."""
    trial = rows.study.trial
    observed = _plain_means(rows, None)
    columns = {"observed": observed, "completed": observed + np.nan, "fitted": observed + np.nan}
    uses_states = any(isinstance(source, StateSource) for source in rows.sources.values())
    try:
        route = rows.route("ignorable" if uses_states else "MMRM")
        columns["completed"] = _plain_means(rows, rows.imputed(route))
        columns["fitted"] = _fitted_means(rows, rows.source(route))
    except InputError:
        pass  # No model suits these responses, so those columns stay empty.
    table = _by_arm_and_visit(trial, columns)
    table.attrs["outcome"] = rows.estimand.outcome.label
    return table
