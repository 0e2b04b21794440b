"""Signs that the intercurrent events do not say what the analyst meant."""

import numpy as np

from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import Caution, counted


def late_event_cautions(trial: TrialData) -> list[Caution]:
    """A warning if most events come after the last visit, as they do in days among weeks."""
    events = trial.events
    is_timed = ~np.isnan(events.time)
    n_late = int((is_timed & (events.since == trial.n_visits)).sum())
    if n_late <= is_timed.sum() / 2:
        return []
    sentence = (
        f"Of {counted(int(is_timed.sum()), 'event')}, {n_late:,} come after "
        f"{trial.name_visits([trial.n_visits - 1])}, and so affect no response. Give event_time in "
        f"the units of '{trial.panel.time}'."
    )
    return [Caution("events_after_the_end", sentence)]


def composite_responder_cautions(estimand: Estimand) -> list[Caution]:
    """A warning if a composite value meets the condition, as 0 does where a low score is good."""
    trial = estimand.trial
    if estimand.responder is None:
        return []
    last = estimand.visits[-1]
    values = np.where(trial.replaced[:, last], trial.analysed[:, last], np.nan)
    n_responders = int(np.nansum(estimand.responder.met(values[None])))
    if not n_responders:
        return []
    sentence = (
        f"The composite strategy gives a value of '{trial.response}', and for "
        f"{counted(n_responders, 'subject')} it meets '{estimand.responder.condition}', so their "
        "event makes them responders. To count them as failures, give a value that cannot meet it."
    )
    return [Caution("composite_responds", sentence)]
