import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import model


def test_each_reason_has_its_own_hazard(reasons_fit):
    chances = {"death": [0.02, 0.2], "side effects": [0.12, 0.02], "moved": [0.05, 0.05]}
    stays, table = 1 - np.sum(list(chances.values()), axis=0), reasons_fit.estimates()
    for reason, own in chances.items():
        rows = table.loc[[f"hazard[{reason}]~Intercept[{j}]" for j in (1, 2)]]
        assert (np.abs(rows.estimate - np.log(own / stays)) < 3 * rows.se).all()


def test_incidence_is_the_share_who_left(reasons, reasons_fit):
    last = reasons[0].groupby("id").last()
    for row in blm.cumulative_incidence(reasons_fit).query("t > 1").itertuples():
        share = ((last.why == row.reason) & (last.t < row.t)).mean()
        assert abs(row.estimate - share) < 2 * np.sqrt(share * (1 - share) / len(last))
        assert 0.3 < row.se / np.sqrt(share * (1 - share) / len(last)) < 1.1


def test_means_are_among_the_living(reasons, reasons_fit):
    living, table = reasons[1].groupby("t").y, blm.marginal_means(reasons_fit).set_index("t")
    assert ((table.estimate - living.mean()).abs() < 2.5 * living.sem()).all()
    assert ((table.survival - living.size() / 1500).abs() < 0.025).all()
    assert table.survival_lower[5] < table.survival[5] < table.survival_upper[5] < 0.75


def test_nothing_exists_after_a_terminal_exit(reasons, reasons_fit):
    seen, living = reasons
    died = seen[seen.why == "death"]
    completed = blm.impute(reasons_fit, 10, seed=1)
    for frame in (blm.predict(reasons_fit), completed[0], reasons_fit.decode(times=[6])):
        assert frame[frame.id.isin(died.id)].t.tolist() == died.t.tolist()
    # Some of those who left for other reasons die later, most of them in the high state.
    last, truth = (
        completed.to_frame().query("t == 5 and imputed"),
        living.query("t == 5 and why.notna()"),
    )
    assert len(last) / 10 == pytest.approx(len(truth), rel=0.07)
    assert last.y.mean() == pytest.approx(truth.y.mean(), abs=3 * truth.y.sem())
    means = (
        completed.to_frame()
        .query("t == 5")
        .groupby(["imputation", "arm"])
        .y.mean()
        .groupby("arm")
        .mean()
    )
    assert completed.contrast("arm").estimate.iloc[0] == pytest.approx(means[1] - means[0])


def test_a_strategy_or_a_delta_for_each_reason(reasons_fit):
    rules = {"side effects": "jump_to_reference", "moved": "model"}
    plain, jumped = (
        blm.impute(reasons_fit, 2, by="arm", after_dropout=rule, seed=1)
        for rule in ("model", rules)
    )
    frame = plain[0]
    moves = frame.imputed & (frame.why == "side effects") & (frame.arm == 1)
    change = jumped[0].y - frame.y
    assert (change[~moves] == 0).all()
    np.testing.assert_allclose(change[moves], -0.7, atol=0.15)
    shifted = plain.shifted({"moved": 1.0, "side effects": {1: 3.0}}, by="arm")[0]
    np.testing.assert_allclose(
        shifted.y - frame.y, 3 * moves + (frame.imputed & (frame.why == "moved"))
    )
    with pytest.raises(blm.InputError, match="'death' is terminal"):
        plain.shifted({"death": 1.0})


def test_a_trial_with_deaths():
    seen, living = cohorts.with_reasons(300)
    analysis = blm.analyse_trial(
        seen, response="y", subject="id", time="t", by="arm", exit_reason="why", terminal=["death"],
        after_dropout={"side effects": "jump_to_reference"}, states=2, random=False, starts=2, m=20, seed=1,
    )  # fmt: skip
    table, means = analysis.table.set_index("model"), living[living.t == 5].groupby("arm").y.mean()
    assert "MMRM" not in table.index and "among the living" in analysis.effect
    assert (table.estimate - means.diff()[1]).abs()["joint"] < table.se["joint"]
    assert (
        table.estimate["jump to reference"]
        < table.estimate["by reason"]
        < table.estimate["ignorable"]
    )
    assert table.subjects["ignorable"] == 300 - seen[seen.why == "death"].id.nunique()
    assert analysis.dropout.query("t == 5").terminal.sum() == 300 - table.subjects["ignorable"]
    assert (
        analysis.means.notna().all(axis=None)
        and analysis.tipping[0].table.estimate.is_monotonic_increasing
    )


def test_a_reason_may_stand_in_one_row_and_an_empty_one_is_censoring(reasons):
    seen = reasons[0][reasons[0].id < 60]
    seen = seen.assign(why=seen.why.where(seen.why != "moved"))
    last_row = seen.assign(why=seen.why.where(~seen.id.duplicated(keep="last")))
    one_reason = seen.assign(why=seen.why.where(seen.why.isna(), "left"), cut=seen.why.isna())
    models = [
        *(model("y ~ 1", data, **cohorts.BY_REASON) for data in (seen, last_row)),
        model("y ~ 1", one_reason, family="gaussian", hazard="1", exit_reason="why"),
        model("y ~ 1", one_reason, family="gaussian", hazard="1", censored="cut"),
    ]
    values = [m.log_likelihood_function()(np.linspace(-1, 1, m.n_params))[0] for m in models]
    assert values[0] == values[1] and values[2] == pytest.approx(values[3])
    with pytest.warns(blm.FitWarning, match="0 is taken as a reason"):
        model("y ~ 1", seen.assign(why=1 * seen.why.notna()), family="gaussian", exit_reason="why")


@pytest.mark.parametrize(
    "rule",
    [
        {"delta": 9.0},
        {"delta": {"moved": 9.0}},
        {"after_dropout": "copy_reference", "reference": 0},
    ],
    ids=str,
)
def test_nothing_changes_between_the_last_visit_and_the_exit(rule):
    fit = model("y ~ arm", cohorts.cohort(120), **cohorts.WITH_EXITS).fit("map", seed=1, starts=2)
    options = {"m": 1, "by": "arm", "times": np.arange(1, 12) / 2, "seed": 1}
    plain, ruled = blm.impute(fit, **options)[0], blm.impute(fit, **options, **rule)[0]
    both = plain.merge(ruled[["id", "t", "y"]], on=["id", "t"])
    changed = both.y_x != both.y_y
    assert changed.any() and (both.t >= both.end)[changed].all()


def test_times_may_name_fitted_occasions(reasons_fit):
    later = blm.cumulative_incidence(reasons_fit, times=[6])
    assert blm.cumulative_incidence(reasons_fit, times=["4", 5, 6]).equals(later)


def test_imputed_frames_put_the_model_s_columns_first(reasons_fit):
    assert [*blm.impute(reasons_fit, 1, seed=1)[0]][:5] == ["id", "t", "arm", "y", "imputed"]


ONE_HAZARD = {"family": "gaussian", "hazard": "arm", "exit_reason": "why", "terminal": ["death"]}


def mortal(skipping=0.0, censoring=0.0, n=3000):
    """A tenth die after each occasion. Arm 1 alone skips visits, but never the first or the last."""
    rng, rows = np.random.default_rng(0), []
    for i in range(n):
        life, end = rng.geometric(0.1), min(rng.geometric(max(censoring, 1e-9)), 6)
        rows += [
            (i, t, i % 2, rng.normal(), "death" if life < end else None)
            for t in range(1, min(life, end) + 1)
            if t in (1, end) or rng.random() >= skipping * (i % 2)
        ]
    return pd.DataFrame(rows, columns=["id", "t", "arm", "y", "why"])


def test_skipped_visits_do_not_lower_survival():
    data = mortal(skipping=0.3)
    fit = model("y ~ arm", data, 1, **ONE_HAZARD).fit(seed=1)
    alive = data[data.t == 6].groupby("arm").size().to_numpy() / 1500
    means, dead = blm.marginal_means(fit, "arm"), blm.cumulative_incidence(fit, "arm")
    last = means[means.t == 6]
    np.testing.assert_allclose(last.survival, alive, atol=0.01)
    np.testing.assert_allclose(last.survival_se, np.sqrt(alive * (1 - alive) / 1500), rtol=0.1)
    np.testing.assert_allclose(dead[dead.t == 6].estimate, 1 - last.survival)


@pytest.mark.parametrize("design", [{"skipping": 0.5}, {"censoring": 0.3}], ids=str)
def test_replicas_have_the_gaps_and_the_censoring_that_leaving_hid(design):
    data = mortal(**design)
    fit = model("y ~ arm", data, 1, **ONE_HAZARD).fit(seed=1)
    rows = np.mean([len(fit.simulate(seed=seed)) for seed in range(5)])
    assert rows == pytest.approx(len(data), rel=0.015)


def test_replicas_have_no_visits_where_only_exits_were_followed(cohort):
    data = cohort[cohort.t < 2]
    simulated = model("y ~ x", data, **cohorts.WITH_EXITS).fit(seed=1, starts=2).simulate(seed=1)
    assert simulated.t.max() < 2 and len(simulated) == pytest.approx(len(data), rel=0.05)


def test_a_trial_says_whom_an_empty_reason_exempts():
    built = model("y ~ arm", mortal(censoring=0.1, n=100), 1, **ONE_HAZARD)
    with pytest.warns(blm.FitWarning, match="'why' is empty for .* counts as censoring"):
        blm.sensitivity(built, "arm", models=["ignorable"], m=2, seed=1, starts=1)


def test_late_entry_gives_the_aalen_johansen_and_kaplan_meier_estimates(cohort):
    delay = np.random.default_rng(0).uniform(-2, 6, 600).clip(0)[cohort.id]
    data = cohort.assign(t=cohort.t + delay, end=cohort.end + delay)
    subjects, times = data.drop_duplicates("id").sort_values("end"), [2, 4, 6, 8]
    entry, end = subjects.t.to_numpy(), subjects.end.to_numpy()
    at_risk = ((entry < end[:, None]) & (end >= end[:, None])).sum(axis=1)
    dies, leaves = (subjects.why == "death") / at_risk, subjects.why.notna() / at_risk
    last = np.searchsorted(end, times) - 1
    incidence = (dies * (1 - leaves).cumprod().shift(fill_value=1)).cumsum().iloc[last]
    survival = (1 - dies).cumprod().iloc[last]
    greenwood = survival * np.sqrt((dies / (at_risk - 1).clip(1)).cumsum().iloc[last])

    fit = model("y ~ x", data, **cohorts.WITH_EXITS).fit(seed=1, starts=2)
    found = blm.cumulative_incidence(fit, times=times).query("reason == 'death'")
    means = blm.marginal_means(fit, times=times, at={"x": 0})
    assert (abs(found.estimate.array - incidence) < 2 * greenwood).all()
    assert (abs(means.survival.array - survival) < 2 * greenwood).all()
    assert (means.survival_se.array < greenwood).all()  # as a model's should be


def test_a_life_table_is_exact_for_a_constant_hazard(cohort):
    delay = 3.0 * cohort.arm * (cohort.id % 8 > 1) * np.sqrt(cohort.id / 600)
    data = cohort.assign(t=cohort.t + delay, end=cohort.end + delay)
    fit = model("y ~ arm", data, 1, **cohorts.WITH_EXITS | {"transition": "1"}).fit(seed=1)
    log_rate, se = fit.estimates().loc["hazard[death]~Intercept[1]", ["estimate", "se"]]
    found = blm.marginal_means(fit, "arm", times=[1, 4])
    exact = np.exp(-np.exp(log_rate) * found.t)
    np.testing.assert_allclose(found.survival, exact, rtol=1e-3)
    np.testing.assert_allclose(found.survival_se, -exact * np.log(exact) * se, rtol=1e-2)


def test_late_entry_on_a_grid_is_no_time_at_risk():
    data = mortal()
    fit = model("y ~ 1", data[(data.arm == 0) | (data.t > 3)], 1, **ONE_HAZARD | {"hazard": "1"})
    last = blm.marginal_means(fit.fit(seed=1)).iloc[-1]
    assert last.survival == pytest.approx(0.9**5, abs=3 * last.survival_se)


def test_undated_censoring_among_many_skipped_visits_is_a_warning_that_dates_cure():
    data = mortal(0.6, 0.1, 300)
    with pytest.warns(blm.FitWarning, match="give each one's end of follow-up as exit_time"):
        model("y ~ 1", data, 1, **ONE_HAZARD)
    dated = data.assign(end=data.groupby("id").t.transform("max"))
    assert not model("y ~ 1", dated, 1, exit_time="end", **ONE_HAZARD).structure.warnings
