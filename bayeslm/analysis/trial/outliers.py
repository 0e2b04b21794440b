"""Responses that lie so far from the others that they are probably mistakes."""

import numpy as np
from scipy import stats

from bayeslm.analysis.imputation.trial_data import TrialData
from bayeslm.errors import Caution, counted, listing, spelt

_GROSS = 8.0  # robust sds from the visit's median


def outlier_cautions(trial: TrialData) -> list[Caution]:
    """A warning that names the continuous responses that lie grossly far from all the others."""
    if trial.family.link != "identity":
        return []
    y = np.where(trial.observed, trial.recorded, np.nan)[:, trial.observed.any(axis=0)]
    visits = np.flatnonzero(trial.observed.any(axis=0))
    deviations = np.abs(y - np.nanmedian(y, axis=0))
    # Unlike the median deviation, this is not small merely because many responses are tied.
    robust_sd = np.nanquantile(deviations, 0.9) / stats.norm.ppf(0.95)
    subjects, places = np.nonzero(deviations > _GROSS * robust_sd)
    if not len(subjects) or robust_sd == 0:
        return []
    order = np.argsort(-deviations[subjects, places])
    named = [
        f"{spelt(y[subject, place])} for subject {trial.panel.subjects[subject]} at "
        f"{trial.name_visits([visits[place]])}"
        for subject, place in zip(subjects[order], places[order], strict=True)
    ]
    sentence = (
        f"'{trial.response}' has {counted(len(named), 'gross outlier')}, over {_GROSS:g} sds from "
        f"the others: {listing(named, 3)}. Every row is sensitive to that. Check the records."
    )
    return [Caution("gross_outlier", sentence)]
