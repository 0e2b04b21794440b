import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import grid, model


def coefficients(fit):
    return fit.estimates().estimate[["Intercept[1]", "lag(y)", "arm", "sd"]]


def lag_correlation(frame):
    return frame.y.corr(frame.groupby("id").y.shift())


def test_simulation_and_the_bootstrap_feed_draws_forward(lag_fit):
    real, simulated = cohorts.autoregressive(), lag_fit.simulate(seed=1)
    assert lag_correlation(simulated) == pytest.approx(lag_correlation(real), abs=0.05)
    assert (simulated.y == real.y).tolist() == (real.t == 1).tolist()
    bootstrap = lag_fit.bootstrap(40, seed=1)
    assert bootstrap.replicates["lag(y)"].mean() == pytest.approx(lag_fit.coef["lag(y)"], abs=0.012)
    assert (
        blm.predictive_check(lag_fit, 40, seed=1).set_index("statistic").p["lag-1 agreement"] % 1
        > 0
    )


def test_forecasts_are_those_of_an_autoregression(lag_fit):
    def forecast(p, y, arm, steps):
        return y if steps == 0 else p[0] + p[2] * arm + p[1] * forecast(p, y, arm, steps - 1)

    p, data = coefficients(lag_fit).to_numpy(), cohorts.autoregressive()
    one = data[data.id == 1][:2]
    table = blm.predict(lag_fit, one).set_index("t")
    assert np.isnan(table.estimate[1])
    assert table.estimate[3] == pytest.approx(forecast(p, one.y.iloc[1], 1, 1))
    assert table.estimate[6] == pytest.approx(forecast(p, one.y.iloc[1], 1, 4), abs=0.01)
    names = ["Intercept[1]", "lag(y)", "arm"]
    slope = optimize.approx_fprime(p[:3], forecast, 1e-7, one.y.iloc[1], 1, 4)
    assert table.se[6] == pytest.approx(
        np.sqrt(slope @ lag_fit.cov_params().loc[names, names] @ slope), rel=0.25
    )
    wide = blm.predict(lag_fit, one, interval="response", seed=1).se.iloc[-1]
    assert wide == pytest.approx(p[3] * np.sqrt(np.sum(p[1] ** np.arange(0, 8, 2))), rel=0.08)

    start = data[data.t == 1].groupby("arm").y.mean()
    effect = blm.contrasts(lag_fit, "arm").iloc[-1]
    assert effect.estimate == pytest.approx(
        forecast(p, start[1], 1, 5) - forecast(p, start[0], 0, 5), abs=0.01
    )
    slope = optimize.approx_fprime(
        p[:3], lambda q: forecast(q, start[1], 1, 5) - forecast(q, start[0], 0, 5)
    )
    assert effect.se == pytest.approx(
        np.sqrt(slope @ lag_fit.cov_params().loc[names, names] @ slope), rel=0.1
    )


def test_imputation_feeds_forward_and_looks_back_over_a_gap():
    full = cohorts.autoregressive(600, dropout=0.0)
    data = full[~((full.id % 3 == 0) & (full.t == 3)) & ~((full.id % 3 == 1) & (full.t > 3))]
    fit = model("y ~ lag(y) + arm + C(t)", data[1:], 1, family="gaussian").fit()
    with pytest.warns(blm.FitWarning, match="subject 0 at 1.*left blank"):
        completed = blm.impute(fit, 5, seed=1).to_frame()
    assert completed.y.isna().sum() == 5
    wide, truth = (
        completed.pivot(index=["id", "imputation"], columns="t", values="y"),
        full.pivot(index="id", columns="t", values="y"),
    )
    kind = wide.index.get_level_values("id") % 3
    for own, (s, t) in ((0, (3, 4)), (1, (5, 6))):
        assert wide[kind == own][s].corr(wide[kind == own][t]) == pytest.approx(
            truth[s].corr(truth[t]), abs=0.07
        )


def test_an_earlier_response_of_the_visit_gives_a_full_covariance():
    rng = np.random.default_rng(0)
    covariance, data = [[1.0, 1.2], [1.2, 4.0]], grid(300, 4, rng)
    data[["a", "b"]] = rng.multivariate_normal([1, 2], covariance, len(data))
    fit = model(["a ~ 1", "b ~ a"], data, 1, family="gaussian").fit()
    y = data[["a", "b"]]
    assert fit.loglik == pytest.approx(
        stats.multivariate_normal(y.mean(), y.cov(ddof=0)).logpdf(y).sum()
    )
    np.testing.assert_allclose(fit.simulate(seed=1)[["a", "b"]].cov(), covariance, rtol=0.15)
    means = blm.marginal_means(fit, response="b")
    np.testing.assert_allclose(means.estimate, y.b.mean(), atol=0.01)
    np.testing.assert_allclose(means.se, y.b.sem(), rtol=0.1)


@pytest.mark.parametrize("term", ["lag(y)", "C(lag(y))"])
def test_a_lag_of_words_is_a_factor(term):
    data = cohorts.autoregressive(80)
    data["y"] = pd.cut(data.y, [-9, 1, 2.5, 99], labels=["low", "mid", "high"])
    fit = model(f"y ~ {term}", data, 1, family="ordinal", hazard="1").fit()
    assert list(fit.coef.index) == [f"{term}[T.mid]", f"{term}[T.high]"]
    for frame in (fit.simulate(seed=1), blm.impute(fit, 1, seed=1)[0]):
        assert frame.y.notna().all() and list(frame.y.cat.categories) == ["low", "mid", "high"]


def test_a_lag_made_by_hand_is_pointed_out_and_a_quoted_name_stays_a_column():
    data = cohorts.autoregressive(40)
    data["lag(y)"] = data.groupby("id").y.shift().fillna(0)
    with pytest.warns(blm.FitWarning, match="previous value of 'y'.*held fixed"):
        built = model("y ~ `lag(y)`", data, 1, family="gaussian")
    assert len(built.structure.problem.responses[0].y) == len(data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(x)", {}, "lag takes a response"),
        ("y ~ lag(y, 2)", {}, "more than one step"),
        ("y ~ y", {}, "write lag.y."),
        (["y ~ x", "x ~ 1"], {}, "listed earlier"),
        ("y ~ 1", {"transition": "lag(y)"}, "not supported in transition"),
        ("y ~ 1", {"random": "0 + t"}, "random='0 . t' is not supported"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(blm.InputError, match=message):
        model(formula, cohorts.autoregressive(20), family="gaussian", **options)


def test_a_missing_response_is_imputed_given_a_later_one_of_the_visit():
    rng = np.random.default_rng(0)
    data = grid(80, 8, rng).assign(
        a=lambda f: f.x, b=lambda f: 3 * f.x + rng.normal(0, 0.5, len(f))
    )
    fit = model(
        ["a ~ 1", "b ~ a"], data.assign(a=data.a.mask(rng.random(640) < 0.4)), 1, family="gaussian"
    ).fit()
    imputed = blm.impute(fit, 4, seed=1).to_frame().query("a_imputed")
    assert (imputed.b - 3 * imputed.a).std() == pytest.approx(0.5, rel=0.1)


def test_a_simulated_lag_outside_its_term_is_blamed_on_the_simulation():
    data = cohorts.autoregressive(200)
    fit = model("y ~ log(lag(y))", data.assign(y=data.y.abs()), 1, family="gaussian").fit()
    with pytest.raises(blm.InputError, match="A simulated value of lag.y. left the range"):
        fit.simulate(seed=1)


def test_a_posterior_forecast_is_that_of_each_draw():
    data = cohorts.autoregressive(8, 3, dropout=0)
    built = model("y ~ lag(y)", data, 1, family="gaussian")
    posterior = built.sample(40, tune=100, chains=1, seed=1)
    draws = posterior.idata.posterior
    slope, level = (np.ravel(draws[name]) for name in ("coef", "state_coef"))
    one = data[data.id == 0]
    exact = level * (1 - slope**7) / (1 - slope) + slope**7 * one.y.iloc[-1]
    found = blm.predict(posterior, one, times=[10]).iloc[-1]
    assert [found.estimate, found.se] == pytest.approx([exact.mean(), exact.std(ddof=1)], rel=0.03)


def test_simulated_means_in_continuous_time_ignore_the_real_exits():
    data = cohorts.cohort(80)
    data["z"] = data.y + np.random.default_rng(0).normal(size=len(data))
    options = cohorts.WITH_EXITS | {"transition": "1"}
    fit = model(["y ~ 1", "z ~ y"], data, **options).fit("map", seed=1, starts=2)
    p = fit.estimates().estimate
    up, down = np.exp(p[["transition[1->2]:Intercept", "transition[2->1]:Intercept"]])
    dying = np.diag(np.exp(p[[f"hazard[death]~Intercept[{j}]" for j in (1, 2)]]))
    first = special.expit(np.array([1, -1]) * p["initial[1]:Intercept"])
    alive = first @ linalg.expm(4 * (np.array([[-up, up], [down, -down]]) - dying))
    mean = alive @ p[["y~Intercept[1]", "y~Intercept[2]"]] / alive.sum()
    found = blm.marginal_means(fit, times=[4], response="y").iloc[0]
    assert [found.estimate, found.survival] == pytest.approx([mean, alive.sum()], abs=0.02)
