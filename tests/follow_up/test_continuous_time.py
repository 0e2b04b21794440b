import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import grid, model

TRUTH = {"x": 0.5, "Intercept[1]": -1.5, "sd": 0.8, "transition[1->2]:arm": np.log(0.5)} | {
    "transition[1->2]:Intercept": np.log(0.4),
    "transition[2->1]:Intercept": np.log(0.2),
    "hazard[death]~Intercept[1]": np.log(0.03),
    "hazard[death]~Intercept[2]": np.log(0.25),
    "hazard[moved]~Intercept[2]": np.log(0.05),
}


def generator(fit, arm, reasons=("death", "moved")):
    """With a column for each exit."""
    p, rates = fit.estimates().estimate, np.zeros((2 + len(reasons),) * 2)
    for k in (1, 2):
        move = f"transition[{k}->{3 - k}]:"
        rates[k - 1, 2 - k] = np.exp(p[move + "Intercept"] + arm * p[move + "arm"])
        rates[k - 1, 2:] = [np.exp(p[f"hazard[{r}]~Intercept[{k}]"]) for r in reasons]
    return rates - np.diag(rates.sum(axis=1))


def test_intensities_are_recovered(cohort_fit):
    table = cohort_fit.estimates().loc[list(TRUTH)]
    assert ((table.estimate - pd.Series(TRUTH)).abs() < 3 * table.se).all()
    assert not cohort_fit.warnings


def test_what_is_reported_follows_from_the_generator(cohort_fit):
    rates, at = generator(cohort_fit, 1), {"arm": 1}
    matrix = cohort_fit.probabilities("transition", at=at, interval=2.5)
    np.testing.assert_allclose(matrix.estimate, linalg.expm(2.5 * rates)[:2].ravel())
    assert matrix.to_state[:4].tolist() == [1, 2, "exit: death", "exit: moved"]
    np.testing.assert_allclose(cohort_fit.intensities(at=at).estimate, rates[rates > 0])
    np.testing.assert_allclose(cohort_fit.mean_stays(at=at).estimate, -1 / rates.diagonal()[:2])
    ratio, slope = (
        t.loc["transition[1->2]:arm"] for t in (cohort_fit.hazard_ratios(), cohort_fit.estimates())
    )
    assert (ratio.lower, ratio.upper) == pytest.approx(np.exp([slope.lower, slope.upper]))
    np.testing.assert_allclose(cohort_fit.transition_probs.sum(axis=1), 1)


def test_incidence_and_means_among_the_living(cohort_fit):
    first, means = (
        cohort_fit.initial_probs.iloc[0].to_numpy(),
        cohort_fit.state_coef.Intercept.to_numpy(),
    )
    incidence = (
        blm.cumulative_incidence(cohort_fit, "arm", times=[0, 3])
        .set_index(["arm", "t", "reason"])
        .sort_index()
    )
    table = blm.marginal_means(cohort_fit, "arm", times=[3], at={"x": 0}).set_index("arm")
    for arm in (0, 1):
        exits = first @ linalg.expm(3 * generator(cohort_fit, arm))[:2, 2:]
        np.testing.assert_allclose(incidence.estimate[arm, 3], exits)
        living = first @ linalg.expm(3 * generator(cohort_fit, arm, ["death"]))[:2, :2]
        assert table.survival[arm] == pytest.approx(living.sum())
        assert table.estimate[arm] == pytest.approx(living @ means / living.sum())
    assert (incidence.xs(0, level="t")[["estimate", "upper"]] == 0).all(axis=None)
    difference = blm.contrasts(cohort_fit, "arm", times=[3], at={"x": 0})
    assert difference.survival[0] == pytest.approx(table.survival.diff()[1])


def test_decoding_and_predicting_at_any_time(cohort, cohort_fit):
    plain, both = cohort_fit.decode(), cohort_fit.decode(times=[0.123, 9])
    assert (plain.state - 1 == cohort.true_state).mean() > 0.95
    np.testing.assert_allclose(both[both.observed].p_1, plain.p_1, atol=1e-10)
    subjects = cohort.groupby("id").last()
    assert set(both.id[both.t == 9]) == set(subjects.index[subjects.why != "death"])

    one = subjects.query("why.isna() and arm == 0").iloc[0]
    filtered = (
        cohort_fit.decode("filtered")
        .query("id == @one.name")
        .iloc[-1][["p_1", "p_2"]]
        .to_numpy(float)
    )
    living = filtered @ linalg.expm((one.end - one.t) * generator(cohort_fit, 0))[:2, :2]
    living = (
        living
        / living.sum()
        @ linalg.expm((9 - one.end) * generator(cohort_fit, 0, ["death"]))[:2, :2]
    )
    assert both.query("id == @one.name").p_1.iloc[-1] == pytest.approx(living[0] / living.sum())
    found = blm.predict(cohort_fit, cohort.query("id == @one.name"), times=[9], at={"x": 0}).iloc[
        -1
    ]
    assert found.survival == pytest.approx(living.sum())
    assert found.estimate == pytest.approx(living @ cohort_fit.state_coef.Intercept / living.sum())
    with pytest.warns(blm.FitWarning, match="'x' is needed but unknown.*subject 1 at 0.5"):
        partly = blm.predict(cohort_fit, times=[0.5])
    assert partly.estimate.isna().tolist() == (partly.t == 0.5).tolist()


def test_simulated_exits_have_the_models_intensities(cohort, cohort_fit):
    frames = [
        cohort_fit.simulate(seed).assign(id=lambda f, seed=seed: f.id + 1000 * seed)
        for seed in range(5)
    ]
    built = model("y ~ x", pd.concat(frames), **cohorts.WITH_EXITS)
    table = built.fit(start=cohort_fit, starts=0).estimates()
    assert ((table.estimate - cohort_fit.estimates().estimate).abs() < 3.5 * table.se).all()
    check = blm.predictive_check(cohort_fit, 40, seed=1).query("statistic == 'mean by S'")
    assert len(check) == 5 and check.p.between(0.001, 0.999).sum() >= 4
    assert stats.kstest(blm.pseudo_residuals(cohort_fit).residual, "norm").pvalue > 0.01


def test_the_unit_of_time_changes_no_answer(cohort):
    small = cohort[cohort.id < 80]
    fits = [
        model("y ~ x", data, **cohorts.WITH_EXITS).fit("map", seed=1, starts=3)
        for data in (small, small.assign(t=365 * small.t + 10, end=365 * small.end + 10))
    ]
    np.testing.assert_allclose(
        fits[0].intensities().upper, 365 * fits[1].intensities().upper, rtol=1e-4
    )


def test_imputing_at_chosen_times(cohort):
    fit = model("y ~ 1", cohort[cohort.id < 100], **cohorts.WITH_EXITS).fit("map", seed=1, starts=3)
    with pytest.warns(blm.FitWarning, match="give the times"):
        assert len(blm.impute(fit, 2, seed=1)[0]) == fit.n_obs
    plain = blm.impute(fit, 3, times=[2, 5], seed=1)
    completed, shifted = plain[0], plain.shifted({"moved": 2.0})[0]
    assert set(completed.t[completed.imputed]) == {2, 5} and completed.y.notna().all()
    assert not ((completed.why == "death") & (completed.t > completed.end)).any()
    np.testing.assert_allclose(
        shifted.y - completed.y, 2.0 * ((completed.why == "moved") & (completed.t > completed.end))
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"order": 2}, "order=2 is not supported with occasions='continuous'"),
        (
            None,
            {"exit_reason": None, "terminal": (), "exit_time": None},
            "hazard needs exit_reason",
        ),
        (None, {"occasions": "sequence"}, "exit_time is not supported without"),
        (None, {"terminal": ["died"]}, "terminal reason.*died"),
        (None, {"censored": "arm"}, "empty reason is censoring"),
        (None, {"formula": "y ~ lag(y)"}, "lag.y. is not supported with occasions='continuous'"),
        (lambda f: f.assign(end=f.end - 3), {}, "before the last visit for subject"),
        (lambda f: f.assign(end=f.end + f.t), {}, "'end' describes a subject's one exit"),
        (lambda f: f.assign(t=pd.to_datetime(f.t, unit="D")), {}, "must hold numbers"),
    ],
)
def test_refusals(cohort, change, options, message):
    data, options = (change or pd.DataFrame)(cohort[cohort.id < 20]), cohorts.WITH_EXITS | options
    with pytest.raises(blm.InputError, match=message):
        model(options.pop("formula", "y ~ x"), data, **options)


def test_time_as_a_covariate_goes_on_after_an_early_death():
    rng = np.random.default_rng(0)
    death = (
        np.log1p(0.5 * np.exp(4) * rng.exponential(size=500)) / 0.5
    )  # a hazard of exp(t / 2 - 4)
    frame = grid(500, 60, rng).assign(t=lambda f: (f.t - 1) / 4, end=death.repeat(60), why="death")
    fit = model(
        "x ~ 1", frame[frame.t < frame.end], 1, **cohorts.WITH_EXITS | {"hazard": "t"}
    ).fit()
    table = blm.cumulative_incidence(fit, times=[4, 6, 8])
    np.testing.assert_allclose(table.estimate, (death < [[4], [6], [8]]).mean(axis=1), atol=0.03)
    assert blm.cumulative_incidence(fit, times=[8]).estimate[0] == pytest.approx(table.estimate[2])


def test_select_and_survival_need_no_hazard(cohort):
    small = cohort[cohort.id < 60]
    assert len(blm.select(model("y ~ 1", small, **cohorts.IN_REAL_TIME), [1], seed=1).table) == 3
    fit = model("y ~ 1", small, 3, **cohorts.WITH_EXITS | {"hazard": None}).fit(seed=1, starts=3)
    with pytest.warns(blm.FitWarning, match="count as alive ever after"):
        table = blm.marginal_means(fit, times=[1, 2, 3, 4])
    last = small.groupby("id").last()
    np.testing.assert_allclose(
        table.survival, [1 - ((last.why == "death") & (last.end < t)).mean() for t in table.t]
    )
