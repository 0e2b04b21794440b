"""Two small simulated studies, for the examples in ``help()``."""

import numpy as np
import pandas as pd

_WEEKS = (2, 4, 6, 8)
_YEARS_OF_FOLLOW_UP = 6.0


def example_trial() -> pd.DataFrame:
    """A simulated trial of 120 patients, in which those who are unwell leave more often.

    The drug lowers the score by 2 points. A patient who is unwell scores 6 points more.

    Returns
    -------
    DataFrame
        A row for each visit that was made, with the columns ``id``, ``week`` (2, 4, 6 or 8),
        ``arm`` (``"control"`` or ``"drug"``), ``base`` (the score at baseline) and ``y``.

    Examples
    --------
    >>> import bayeslm as blm
    >>> blm.datasets.example_trial().columns.tolist()
    ['id', 'week', 'arm', 'base', 'y']
    """
    rng = np.random.default_rng(1)
    visits = []
    for patient in range(1, 121):
        arm = "drug" if patient % 2 == 0 else "control"
        base = round(rng.normal(20, 3), 1)
        unwell = rng.random() < 0.5
        for week in _WEEKS:
            mean = 5 + 0.5 * base
            if arm == "drug":
                mean -= 2
            if unwell:
                mean += 6
            score = round(rng.normal(mean, 2), 1)
            visits.append({"id": patient, "week": week, "arm": arm, "base": base, "y": score})
            chance_of_leaving = 0.2 if unwell else 0.07
            if rng.random() < chance_of_leaving:
                break
            if rng.random() < 0.2:
                unwell = not unwell
    return pd.DataFrame(visits)


def example_cohort() -> pd.DataFrame:
    """A simulated cohort of 150 people, who are seen about once a year for six years, or until death.

    People fall ill and recover. Smokers fall ill twice as fast, and the ill die five times as fast.

    Returns
    -------
    DataFrame
        A row for each visit, with the columns ``id``, ``years``, ``smoker`` (0 or 1), ``y`` (3
        points higher in illness), ``reason`` (``"death"``, or empty for those who were alive at
        the end) and ``end`` (the time of the death or of the censoring).

    Examples
    --------
    >>> import bayeslm as blm
    >>> blm.datasets.example_cohort().columns.tolist()
    ['id', 'years', 'smoker', 'y', 'reason', 'end']
    """
    rng = np.random.default_rng(1)
    visits = []
    for person in range(1, 151):
        smoker = person % 2
        ill_at_entry = rng.random() < 0.3
        changes, death = _course_of_illness(ill_at_entry, smoker, rng)
        end = min(death, _YEARS_OF_FOLLOW_UP)
        reason = "death" if death < _YEARS_OF_FOLLOW_UP else None
        years = 0.0
        while years < end:
            has_changed = np.searchsorted(changes, years) % 2 == 1
            mean = 3 if ill_at_entry != has_changed else 0
            visits.append((person, years, smoker, round(rng.normal(mean), 2), reason, end))
            years = round(years + rng.uniform(0.7, 1.3), 2)
    return pd.DataFrame(visits, columns=["id", "years", "smoker", "y", "reason", "end"])


def _course_of_illness(
    ill: bool, smoker: int, rng: np.random.Generator
) -> tuple[list[float], float]:
    """The times at which one person falls ill or recovers, and the time of their death."""
    changes: list[float] = []
    now = 0.0
    while True:
        if ill:
            rate_of_change = 0.2
            rate_of_death = 0.15
        else:
            rate_of_change = 0.3 if smoker else 0.15
            rate_of_death = 0.03
        total_rate = rate_of_change + rate_of_death
        now += rng.exponential(1 / total_rate)
        if rng.random() < rate_of_death / total_rate:
            return changes, now
        changes.append(now)
        ill = not ill
