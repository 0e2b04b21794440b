"""Time in states and prevalence, against SciPy's exponential, Kaplan and Meier, and msm."""

import io

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import bayeslm as blm
from bayeslm.likelihood import scan
from tests.states import cohorts
from tests.states.test_observed import CAV


def fitted_generator(fit, **at):
    rates = np.zeros((4, 4))
    for row in fit.intensities(at=at).itertuples():
        rates[row.from_state - 1, 3 if row.to_state == "exit: 4" else row.to_state - 1] = (
            row.estimate
        )
    return cohorts.generator(rates)


def times(fit, *until, **options):
    return fit.time_in_states(*until, **options)["estimate"].to_numpy()


def test_time_in_states_integrates_the_chain(illness_fit):
    q = [fitted_generator(illness_fit, smoker=smoker) for smoker in (0, 1)]
    lifelong = [np.linalg.inv(-one[:3, :3]) for one in q]
    assert times(illness_fit) == pytest.approx(np.mean(lifelong, axis=0)[0])
    assert times(illness_fit, start=3, at={"smoker": 1}) == pytest.approx(lifelong[1][2])
    between = integrate.quad_vec(lambda t: expm(q[0] * t)[0, :3], 2, 7)[0]
    alive = expm(q[0] * 2)[0, :3].sum()
    assert times(illness_fit, 7, since=2, at={"smoker": 0}) == pytest.approx(between / alive)


def test_life_expectancy_has_the_error_of_the_delta_method(illness_model, illness_fit):
    def life(theta):
        named = dict(zip(illness_model.parameter_names, np.exp(theta), strict=True))
        rates = np.zeros((4, 4))
        rates[:3, 3] = [named[f"hazard[4]~Intercept[{j}]"] for j in (1, 2, 3)]
        for j, k in cohorts.NEIGHBOURS:
            rates[j - 1, k - 1] = named[f"transition[{j}->{k}]:Intercept"]
        return np.linalg.inv(-cohorts.generator(rates)[:3, :3])[0].sum()

    theta = illness_fit.theta
    slopes = np.array([life(theta + h) - life(theta - h) for h in 1e-6 * np.eye(len(theta))]) / 2e-6
    found = illness_fit.life_expectancy(at={"smoker": 0})
    assert found["estimate"] == pytest.approx(life(theta))
    variance = slopes @ illness_fit.cov_params().to_numpy() @ slopes
    assert found["se"] == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_an_intensity_that_steps_is_followed_and_needs_an_end(illness_model):
    fit = illness_model.replace(transition={(1, 2): "I(years >= 2)"}).fit(seed=1)
    early, late = (fitted_generator(fit, years=years) for years in (0, 3))
    first = integrate.quad_vec(lambda t: expm(early * t)[0], 0, 2)[0]
    second = expm(early * 2)[0] @ integrate.quad_vec(lambda t: expm(late * t), 0, 3)[0]
    assert times(fit, 5) == pytest.approx((first + second)[:3])
    with pytest.raises(blm.InputError, match="Give until"):
        fit.time_in_states()


def test_on_a_grid_the_time_counts_occasions_and_is_endless_once_absorbed(waves, waves_model):
    absorbed = waves.groupby("id")["state"].cummax() == 3
    data = waves.assign(state=waves["state"].mask(absorbed, 3))
    fit = waves_model.replace(data=data, absorbing=[3]).fit(seed=1)
    first = fit.initial_probs.to_numpy()[0]
    step = fit.transition_probs.to_numpy()
    assert times(fit, 6) == pytest.approx(
        sum(first @ np.linalg.matrix_power(step, k) for k in range(7))
    )
    before = first[:2] @ np.linalg.inv(np.eye(2) - step[:2, :2])
    assert times(fit) == pytest.approx([*before, np.inf])
    assert fit.life_expectancy()["estimate"] == pytest.approx(before.sum())
    with pytest.raises(blm.InputError, match="no end"):
        waves_model.fit(seed=1).time_in_states()


def test_deaths_as_rows_on_a_grid_give_the_life_table(waves, waves_model):
    waves = waves[waves.groupby("id")["state"].transform("first") < 3]
    deaths = waves["state"] == 3
    earlier = deaths.groupby(waves["id"]).cumsum() - deaths
    data = waves[earlier == 0].assign(
        state=np.where(deaths, 9, np.minimum(waves["state"], 2))[earlier == 0]
    )
    fit = waves_model.replace(data=data, states=2, terminal=[9]).fit("map", seed=1)
    table = blm.prevalence(fit).query("state == 'exit: 9'")
    dead = (
        data.query("state == 9")["wave"].value_counts().sort_index().cumsum() / data["id"].nunique()
    )
    assert table["observed"].tolist() == pytest.approx([0, *dead])
    assert table["expected"].tolist() == pytest.approx([0, *dead], abs=0.03)
    assert fit.life_expectancy(4)["estimate"] == pytest.approx((1 - table["expected"]).sum())


def test_prevalence_is_the_chains_and_its_deaths_are_kaplan_and_meiers(illness, illness_fit):
    table = blm.prevalence(illness_fit, [1, 5]).query("years == 5")
    q = [fitted_generator(illness_fit, smoker=smoker) for smoker in (0, 1)]
    assert table["expected"].to_numpy() == pytest.approx(
        np.mean([expm(5 * one)[0] for one in q], axis=0)
    )
    last = illness.groupby("id").last()
    latest = illness.query("years <= 5").groupby("id")["state"].last()
    known = latest[(last["years"] >= 5) | (last["state"] == 4)]
    assert table["count"].tolist() == known.value_counts().sort_index().tolist()
    curve = stats.ecdf(stats.CensoredData.right_censored(last["years"], last["state"] < 4))
    assert table["adjusted"].iloc[-1] == pytest.approx(curve.cdf.evaluate(5))


def test_a_model_in_s_is_compared_with_those_who_are_still_followed(waves_model):
    data = cohorts.waves(1500, dropout=0.1)
    fit = waves_model.replace(data=data, initial="C(S)", transition="C(S) + C(wave)").fit(
        "map", seed=1
    )
    table = blm.prevalence(fit)
    shares = pd.crosstab(data["wave"], data["state"], normalize="index").to_numpy().ravel()
    assert table["adjusted"].to_numpy() == pytest.approx(shares)
    assert table["expected"].to_numpy() == pytest.approx(shares, abs=0.02)


def test_an_exit_can_be_forbidden(illness, illness_model, uncompiled):
    model = illness_model.replace(forbidden=[(1, 3), (3, 1), (1, 4)])
    fit = model.fit(seed=1)
    assert fit.n_params == illness_model.n_params - 1
    assert fit.intensities().query("from_state == 1")["to_state"].tolist() == [2]
    rates = [np.maximum(fitted_generator(fit, smoker=smoker), 0) for smoker in (0, 1)]
    assert fit.loglik == pytest.approx(cohorts.loglik(illness, rates))
    problem = model.structure.problem.take(np.arange(12))
    by_scan = scan.subject_loglik(problem, pt.as_tensor(fit.values)).eval()
    assert by_scan == pytest.approx(fit.score(illness)[:12].to_numpy())
    with pytest.raises(blm.InputError, match="Unknown exit reason in forbidden"):
        model.replace(forbidden=[(1, 5)])


def test_the_commands_write_the_same_tables(illness_fit, cli, tmp_path):
    saved = tmp_path / "fit.nc"
    illness_fit.save(saved)
    _, out, _ = cli("states", saved, "--until", "5", "--at", "smoker=1")
    expected = times(illness_fit, 5, at={"smoker": 1})
    assert pd.read_csv(io.StringIO(out))["estimate"].to_numpy() == pytest.approx(expected)
    for table in ("life", "stays", "ratios", "classification"):
        assert "estimate" in cli("states", saved, "--table", table)[1]
    _, out, _ = cli("prevalence", saved, "--times", "1,5", "--plot", tmp_path / "shares.png")
    expected = blm.prevalence(illness_fit, [1, 5])["expected"].to_numpy()
    assert pd.read_csv(io.StringIO(out))["expected"].to_numpy() == pytest.approx(expected)
    assert (tmp_path / "shares.png").is_file()


def test_the_heart_transplant_tables_are_msms(real):
    fit = blm.LatentMarkov("state ~ 1", real("cav"), **CAV).fit(seed=1)
    assert fit.mean_stays()["estimate"].tolist() == pytest.approx(
        [5.8699, 1.6448, 2.2879], abs=2e-3
    )
    assert times(fit) == pytest.approx([8.8164, 2.2299, 1.7478], abs=2e-3)
    assert times(fit, 10) == pytest.approx([5.6025, 1.1722, 0.7178], abs=2e-3)
    table = blm.prevalence(fit, [10])
    assert table["expected"].tolist() == pytest.approx([0.3094, 0.0975, 0.0879, 0.5052], abs=2e-4)
    assert table["count"].tolist() == [60, 25, 21, 190]


@pytest.mark.parametrize("rounding", [np.floor, np.asarray])
def test_an_age_that_would_stand_still_is_refused(illness, illness_model, rounding):
    data = illness.assign(age=rounding(50 + illness["id"] % 20 + illness["years"]))
    fit = illness_model.replace(data=data, hazard="age").fit(seed=1, starts=1)
    with pytest.raises(blm.InputError, match=r"I\(age_at_0 \+ years\)"):
        fit.life_expectancy(at={"age": 50})
    with pytest.warns(blm.FitWarning, match="'age' runs with the time"):
        fit.time_in_states(10)


def test_the_advice_lets_people_grow_older(illness, illness_model):
    data = illness.assign(age_at_0=50 + illness["id"] % 20)
    fit = illness_model.replace(data=data, hazard="I(age_at_0 + years)").fit(seed=1, starts=1)
    at = {"age_at_0": 50, "smoker": 0}
    at_50 = fitted_generator(fit, **at, years=0)
    slope = np.log(fit.hazard_ratios()["estimate"]["hazard[4]~I(age_at_0 + years)"])

    def change(years, shares_and_life):
        rates = at_50 - np.diag(at_50.diagonal())
        rates[:, 3] *= np.exp(slope * years)
        shares = shares_and_life[:4]
        return [*shares @ cohorts.generator(rates), shares[:3].sum()]

    solved = integrate.solve_ivp(change, (0, 40), [1, 0, 0, 0, 0], rtol=1e-8)
    assert fit.life_expectancy(40, at=at)["estimate"] == pytest.approx(solved.y[4, -1], rel=1e-3)


def test_a_covariate_that_only_changes_is_held_without_a_word(illness, illness_model):
    data = illness.assign(dose=np.random.default_rng(0).normal(size=len(illness)))
    fit = illness_model.replace(data=data, hazard="dose").fit(seed=1, starts=1)
    lifelong = np.linalg.inv(-fitted_generator(fit, dose=1, smoker=0)[:3, :3])[0]
    assert times(fit, at={"dose": 1, "smoker": 0}) == pytest.approx(lifelong)


def test_the_report_of_a_cohort_has_its_prevalence(illness_fit, tmp_path):
    blm.write_report(illness_fit, tmp_path / "cohort.html")
    page = (tmp_path / "cohort.html").read_text()
    assert "Points outside the 95% bands" in page
    assert "Dropout hazard" not in page
