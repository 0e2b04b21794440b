"""Survival and incidence against the share who really lived, where the rows do not show everybody's risk."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.errors import codes_of
from tests.panels import model

DEATHS = {"family": "gaussian", "hazard": "1", "exit_reason": "why", "terminal": ["death"]}
IN_REAL_TIME = DEATHS | {"occasions": "continuous", "exit_time": "end"}


def frame(rows, *further):
    return pd.DataFrame(rows, columns=["id", "t", "y", "why", *further])


def assert_survival(fit, right, **options):
    found = blm.marginal_means(fit, **options)
    assert (np.abs(found.survival - right) <= 3 * found.survival_se + 1e-9).all(), found
    assert found.survival_se.max() < 0.02


def test_a_late_entrant_can_die_before_their_first_visit():
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(2000):
        entry = rng.integers(4)
        missed = entry - 1 + rng.geometric(0.2)
        why = "death" if missed < 6 else None
        visits = [(subject, t, rng.normal(), why) for t in range(entry, min(missed, 6))]
        rows += visits or [(subject, entry, np.nan, why)]
    fit = model("y ~ 1", frame(rows), 1, **DEATHS).fit()
    assert_survival(fit, 0.8 ** np.arange(1, 7))
    simulated = fit.simulate(seed=1).groupby("id").y.count()
    assert (simulated == 0).mean() == pytest.approx(0.2, abs=0.03)


def test_a_late_row_that_only_records_an_exit_is_no_late_entry():
    rows = [(i, t, float(i % 5), None) for i in range(80) for t in range(4)]
    rows += [(i, 1 + i % 2, np.nan, "death") for i in range(80, 100)]
    rows += [(i, 0, 1.0, "death") for i in range(100, 110)]
    fit = model("y ~ 1", frame(rows), 1, **DEATHS).fit()
    assert blm.marginal_means(fit).survival[0] == pytest.approx(90 / 110, abs=1e-4)


def test_a_skipped_first_visit_beside_early_deaths():
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(6000):
        if rng.random() < 0.2:
            rows.append((subject, 0, np.nan, "death"))
            continue
        skips = rng.random() < 0.4
        missed = rng.geometric(0.2) + (1 if skips else 0)
        why = "death" if missed < 4 else None
        ys = [np.nan if skips and t == 0 else rng.normal() for t in range(min(missed, 4))]
        rows += [(subject, t, y, why) for t, y in enumerate(ys)]
    data = frame(rows)
    assert_survival(model("y ~ 1", data, 1, **DEATHS).fit(), 0.8 * np.cumprod([1, 0.88, 0.8, 0.8]))
    responds = data.groupby("id").y.transform("count") > 0
    with pytest.warns(blm.FitWarning, match="give each an empty row there"):
        model("y ~ 1", data[data.y.notna() | ~responds], 1, **DEATHS)


def test_an_enrolment_row_that_only_the_early_deaths_have():
    rng = np.random.default_rng(0)
    lives = rng.exponential(3, 300)
    rows = []
    for subject, life in enumerate(lives):
        fate = ("death", life) if life < 6 else (None, 6)
        visits = [(subject, t, rng.normal(), *fate) for t in (2, 4) if t < life]
        rows += visits or [(subject, 0, np.nan, *fate)]
    fit = model("y ~ 1", frame(rows, "end"), 1, **IN_REAL_TIME).fit()
    rate = np.exp(fit.estimates().estimate["hazard[death]~Intercept[1]"])
    assert rate == pytest.approx((lives < 6).sum() / np.minimum(lives, 6).sum())
    assert codes_of(fit.warnings) == ["assumed_enrolment"]


@pytest.mark.parametrize("latest_entry", [0, 3])
def test_a_changing_covariate_in_real_time(latest_entry):
    """The hazard rises from 0.1 to 0.6 when x comes on, at a time that is uniform from 0 to 10."""
    rng = np.random.default_rng(0)
    onsets = rng.uniform(0, 10, 100_000)
    spent = rng.exponential(size=len(onsets))
    lives = np.where(spent < 0.1 * onsets, spent / 0.1, onsets + (spent - 0.1 * onsets) / 0.6)
    rows = []
    for subject in range(2000):
        entry = rng.uniform(0, latest_entry) if subject % 2 else 0.0
        onset, life = onsets[subject], lives[subject]
        fate = ("death", life) if life < 8 else (None, 8)
        times = [t for t in (entry, onset) if entry <= t < fate[1] and entry < life]
        rows += [(subject, t, rng.normal(), *fate, int(t >= onset)) for t in times]
    fit = model("y ~ 1", frame(rows, "end", "x"), 1, **IN_REAL_TIME | {"hazard": "x"}).fit()
    alive = np.array([(lives > time).mean() for time in (4, 7.9)])
    assert_survival(fit, alive, times=[4, 7.9])
    dead = blm.cumulative_incidence(fit, times=[4, 7.9])
    assert (np.abs(1 - dead.estimate - alive) < 3 * dead.se).all()


def test_a_changing_covariate_on_a_grid():
    rng = np.random.default_rng(0)
    xs = (rng.random((4000, 6)) < 0.25).cumsum(axis=1).clip(max=1)
    dies_after = rng.random(xs.shape) < 0.1 + 0.4 * xs
    alive = dies_after.cumsum(axis=1) - dies_after == 0
    subjects, times = np.nonzero(alive)
    data = pd.DataFrame({"id": subjects, "t": times, "x": xs[alive]})
    data["y"] = rng.normal(size=len(data))
    data["why"] = np.where(alive[subjects, -1], None, "death")
    fit = model("y ~ 1", data, 1, **DEATHS | {"hazard": "x"}).fit()
    assert_survival(fit, alive.mean(axis=0))
    two_more_steps = blm.marginal_means(fit, times=[7]).survival.iloc[-1] / alive[:, -1].mean()
    assert 0.5**2 < two_more_steps < 0.9**2
