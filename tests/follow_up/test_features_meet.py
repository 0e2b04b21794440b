"""Survival and what follows from it, where two features meet. The truths are counted, or exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayeslm as blm
from bayeslm.errors import codes_of
from tests.panels import model

ON_A_GRID = {"exit_reason": "why", "terminal": ["death"]}
IN_REAL_TIME = ON_A_GRID | {"occasions": "continuous", "exit_time": "end"}
RUN = {"seed": 1, "workers": 1, "progress": False}


def fitted(formula, data, **options):
    return model(formula, data, 1, family="gaussian", **options).fit(starts=1, **RUN)


def cohort(rng, times, is_seen, died, **of_subjects):
    """A row with a normal response for each of the (subjects, visits) times that is seen."""
    subject, visit = np.nonzero(is_seen)
    times = np.broadcast_to(times, is_seen.shape)
    frame = pd.DataFrame({"id": subject, "t": times[subject, visit]})
    frame["y"] = rng.normal(size=len(frame))
    of_subjects["why"] = np.where(died, "death", None)
    return frame.assign(**{name: values[subject] for name, values in of_subjects.items()})


def test_skipping_in_one_arm_is_no_survival_with_a_response_in_the_hazard():
    rng = np.random.default_rng(0)
    arm = np.arange(3000) % 2
    life = rng.geometric(0.1, 3000)
    t = np.arange(6)
    comes = (rng.random((3000, 6)) > 0.05 + 0.35 * arm[:, None]) | (t == 0)
    end = np.where(life < 6, np.nan, 5)
    data = cohort(rng, t, comes & (t < life[:, None]), life < 6, arm=arm, end=end)
    fit = fitted("y ~ arm", data, hazard="y * arm", exit_time="end", **ON_A_GRID)
    last = blm.cumulative_incidence(fit, "arm").query("t == 5")
    counted = [np.mean(life[arm == own] < 6) for own in (0, 1)]
    assert last.estimate.tolist() == pytest.approx(counted, abs=2 * last.se.max())


@pytest.mark.parametrize(
    ("term", "of_time", "coef", "rate", "span"),
    [
        ("cos(6.283185 * t)", lambda t: np.cos(6.283185 * t), 0.5, 0.05, 24),
        ("minimum(t, 30)", lambda t: np.minimum(t, 30), -0.15, 0.015, 3650),
        ("exp(-0.1 * t)", lambda t: np.exp(-0.1 * t), 4, 0.0002, 3650),
        ("log(t - entry)", np.log, -0.5, 0.15, 5),
    ],
)
def test_a_term_that_bends_fast_has_the_exact_likelihoods_estimate(term, of_time, coef, rate, span):
    rng = np.random.default_rng(0)
    edges = np.append(0, np.geomspace(1e-9, 1, 50_000) * span)
    values = of_time((edges[1:] + edges[:-1]) / 2)

    def cumulative(intercept, slope):
        return np.append(0, np.cumsum(np.exp(intercept + slope * values) * np.diff(edges)))

    life = np.interp(rng.exponential(size=300), cumulative(np.log(rate), coef), edges)
    died = life < span

    def minus_loglik(theta):
        at_deaths = theta[0] + theta[1] * of_time(life[died])
        return np.interp(life, edges, cumulative(*theta)).sum() - at_deaths.sum()

    exact = optimize.minimize(minus_loglik, [np.log(rate), coef], method="Nelder-Mead").x
    entry = rng.uniform(0, 3 * span, 300) if "entry" in term else np.zeros(300)
    since = np.array([0, span / 2])
    data = cohort(
        rng, entry[:, None] + since, since < life[:, None], died, entry=entry, end=entry + life
    )
    found = (
        fitted("y ~ 1", data, hazard=term, **IN_REAL_TIME).estimates().loc[f"hazard[death]~{term}"]
    )
    assert found.estimate == pytest.approx(exact[1], abs=0.1 * found.se)


@pytest.fixture(scope="module")
def kept_for_responding():
    """Deaths come at the rate 0.25. Only those who lived to respond at time 1 are in the data."""
    rng = np.random.default_rng(0)
    life = 1 + rng.exponential(4, 1000)
    t = np.arange(5.0)
    data = cohort(rng, t, t < life[:, None], life < 5, end=np.minimum(life, 5))
    return data.assign(y=data.y.mask(data.t == 0))


def test_living_non_responders_do_not_bring_back_immortal_time(kept_for_responding):
    silent = pd.DataFrame({"id": -np.arange(1, 100), "t": 0.0, "end": 5.0})
    fits = [
        fitted("y ~ 1", data, hazard="1", **IN_REAL_TIME)
        for data in (kept_for_responding, pd.concat([kept_for_responding, silent]))
    ]
    rates = [fit.intensities().iloc[0] for fit in fits]
    assert rates[1].estimate == pytest.approx(rates[0].estimate)
    assert rates[1].estimate == pytest.approx(0.25, abs=3 * rates[1].se)
    assert "immortal_time" in codes_of(fits[1].warnings)


def test_a_lone_early_death_is_warned_of_and_both_cures_work(kept_for_responding):
    lone = pd.DataFrame({"id": [-1], "t": 0.0, "end": 0.5, "why": "death"})
    data = pd.concat([kept_for_responding, lone])
    assert "few_early_exits" in codes_of(fitted("y ~ 1", data, hazard="1", **IN_REAL_TIME).warnings)
    for rows, hazard, at in ((data.dropna(subset="y"), "1", {}), (data, "I(t >= 1)", {"t": 2})):
        fit = fitted("y ~ 1", rows, hazard=hazard, **IN_REAL_TIME)
        assert "few_early_exits" not in codes_of(fit.warnings)
        rate = fit.intensities(at=at).iloc[0]
        assert rate.estimate == pytest.approx(0.25, abs=3 * rate.se)


def test_a_lag_changes_neither_survival_nor_who_the_living_are():
    rng = np.random.default_rng(0)
    x = np.arange(2000) % 2
    life = rng.geometric(0.05 + 0.35 * x) - 1
    t = np.arange(4)
    data = cohort(rng, t, t < np.maximum(life, 1)[:, None], life < 4, x=x)
    data["y"] = (data.y + 4 * data.x).mask(life[data.id] == 0)
    plain, lagged = (
        blm.marginal_means(fitted(formula, data, hazard="x", **ON_A_GRID)).iloc[-1]
        for formula in ("y ~ x", "y ~ x + lag(y)")
    )
    assert lagged.survival == pytest.approx(plain.survival)
    assert lagged.estimate == pytest.approx(plain.estimate, abs=0.05)


@pytest.fixture(scope="module")
def one_closing_date():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 9, 600)
    death = entry + rng.exponential(1 / 0.15, 600)
    end = np.minimum(death, 10)
    times = entry[:, None] + np.arange(10)
    data = cohort(rng, times, times < end[:, None], death < 10, end=end)
    return fitted("y ~ 1", data, hazard="1", **IN_REAL_TIME)


def test_before_the_study_closes_there_is_no_censoring_to_adjust_for(one_closing_date):
    table = blm.prevalence(one_closing_date, [4, 9.9])
    assert table.adjusted.tolist() == pytest.approx(table.observed.tolist())


def test_a_simulated_study_closes_on_the_same_date(one_closing_date):
    subjects = one_closing_date.simulate(seed=1).groupby("id").first()
    assert subjects.end.max() == pytest.approx(10)
    assert subjects.end[subjects.why.isna()].min() == pytest.approx(10)


@pytest.fixture(scope="module")
def from_age_50():
    """Half have x at 50, and half have z. Both hasten death, so few with them live to enter."""
    rng = np.random.default_rng(0)
    x, z = rng.integers(2, size=(2, 6000))
    death = 50 + rng.exponential(1 / (0.02 * 4.0**x * 2.0**z))
    entry = rng.uniform(50, 75, 6000)
    end = np.minimum(death, entry + 10)
    times = entry[:, None] + [0, 5]
    data = cohort(rng, times, times < end[:, None], death == end, x=x, z=z, end=end)
    data["y"] += 2 * data.x
    return fitted("y ~ x", data, hazard="x + z", origin=50, **IN_REAL_TIME)


def test_life_expectancy_from_an_origin_counts_those_who_died_before_entry(from_age_50):
    rates = np.array([0.02, 0.04, 0.08, 0.16])
    found = from_age_50.life_expectancy(80)
    truth = np.mean((1 - np.exp(-30 * rates)) / rates)
    assert found.estimate == pytest.approx(truth, abs=3 * found.se)


def test_setting_one_covariate_leaves_the_others_as_they_were_at_the_origin(from_age_50):
    means = [blm.marginal_means(from_age_50, times=[50], at={"z": z}).iloc[0] for z in (0, 1)]
    assert means[0].estimate == pytest.approx(means[1].estimate)
    assert means[1].estimate == pytest.approx(1, abs=3 * means[1].se)


def test_a_random_effect_does_not_move_the_start_of_life_expectancy():
    rng = np.random.default_rng(0)
    entry = rng.uniform(50, 78, 200)
    death = entry + rng.exponential(20, 200)
    end = np.minimum(death, entry + 8)
    times = entry[:, None] + 2 * np.arange(4)
    data = cohort(rng, times, times < end[:, None], death == end, end=end)
    data["y"] += rng.normal(size=200)[data.id]
    found = fitted("y ~ 1", data, hazard="1", random=True, **IN_REAL_TIME).life_expectancy(80)
    truth = np.mean(20 * (1 - np.exp((entry - 80) / 20)))
    assert found.estimate == pytest.approx(truth, abs=3 * found.se)


def test_the_dead_do_not_stay_at_risk_in_a_short_spell():
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(800):
        spells = [(0.0, 0)]
        while True:
            now, ill = spells[-1]
            move, death = now + rng.exponential([0.02, 1 / 5] if ill else [2, 1 / 0.03])
            if death < move or move > 10:
                break
            spells.append((move, 1 - ill))
        why = "death" if death < 10 else None
        rows += [(subject, t, ill, rng.normal(), min(death, 10), why) for t, ill in spells]
    data = pd.DataFrame(rows, columns=["id", "t", "ill", "y", "end", "why"])
    fit = fitted("y ~ 1", data, hazard="ill", **IN_REAL_TIME)
    counted = data.groupby("id").end.first().le(9.9).mean()
    incidence = blm.cumulative_incidence(fit, times=[9.9]).iloc[0]
    assert incidence.estimate == pytest.approx(counted, abs=incidence.se)
    survival = blm.marginal_means(fit, times=[9.9]).survival[0]
    assert survival == pytest.approx(1 - incidence.estimate)


def test_a_death_after_the_last_occasion_ends_the_forecast():
    rng = np.random.default_rng(0)
    life = rng.geometric(0.2, 100)
    t = np.arange(4)
    fit = fitted("y ~ 1", cohort(rng, t, t < life[:, None], life <= 4), hazard="1", **ON_A_GRID)
    later = blm.predict(fit, times=[5]).query("t >= 4")
    assert set(later.id) == set(np.flatnonzero(life > 4))
    completed = blm.impute(fit, 1, times=[5], **RUN)[0]
    assert (life[completed.query("t >= 4").id] > 4).all()
