"""Signs that the intercurrent events do not say what the analyst meant."""

import numpy as np

from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.events import Strategy
from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import Caution, counted

_SEVERAL = 5


def event_time_cautions(trial: TrialData) -> list[Caution]:
    """A warning if the events fall outside the visits, as they do when their time has other units."""
    events = trial.events
    matters = (events.reason >= 0) & ~events.have(Strategy.TREATMENT_POLICY)
    since = events.since[matters]
    n_late = int((since == trial.n_visits).sum())
    n_followed = int((~np.isnan(trial.recorded[matters, 0])).sum())
    if n_late > len(since) / 2:
        last = trial.name_visits([trial.n_visits - 1])
        finding = f"{n_late:,} come after {last}, and so affect no response"
    elif (since == 0).all() and n_followed >= _SEVERAL and trial.n_visits > 1:
        finding = f"all come by {trial.name_visits([0])}, and so affect every response"
    else:
        return []
    sentence = (
        f"Of {counted(len(since), 'event')}, {finding}. If that is not so, give event_time, in the "
        f"units of '{trial.panel.time}'."
    )
    return [Caution("events_outside_the_visits", sentence)]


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
