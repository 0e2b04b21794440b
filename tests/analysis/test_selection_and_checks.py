import json

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.analysis.checks.power_scaling import _distance
from bayeslm.analysis.dropout_models import chain_arguments
from bayeslm.analysis.selection.nested_starts import split_states
from tests.panels import gaussian_trial, grid, markov_states, model, skin_model


def test_selection_finds_the_truth_and_never_goes_down(trial_model):
    selection = blm.select(trial_model, range(1, 5), seed=1, starts=1)
    assert selection.best("BIC") == ("M1", 2)
    assert selection.table.groupby("chain").loglik.diff().min() > -1e-6
    assert list(selection.table.columns) == [
        "chain",
        "AIC",
        "AIC3",
        "AICc",
        "AICu",
        "BIC",
        "loglik",
        "n_params",
        "states",
        "H",
    ]
    assert "BIC: M1 with 2 states" in repr(selection)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transition": None},
        {"order": 2, "classes": 2},
        {"hazard": "arm", "dispersion": "state"},
    ],
)
def test_splitting_a_state_keeps_the_likelihood(trial_model, options):
    smaller = trial_model.replace(**options).fit("map", seed=1, starts=1)
    larger = trial_model.replace(states=4, **options)
    assert larger.log_likelihood_function()(split_states(smaller, larger.structure, 1, 0.0))[
        0
    ] == pytest.approx(smaller.loglik, abs=1e-8)


def test_named_chains_keep_the_users_covariates(trial_model):
    built = trial_model.replace(transition="S * arm + I(x ** 2)")
    names = built.replace(
        **chain_arguments(built.structure.spec, "ignorable")
    ).structure.chain.transition.columns.names
    assert names == ["Intercept", "arm", "I(x ** 2)"]


def test_selection_with_loo_on_the_command_line(cli, trial, tmp_path):
    trial[trial.id < 80].to_csv(tmp_path / "t.csv", index=False)
    flags = [
        "--formula",
        "y ~ x",
        "--subject",
        "id",
        "--time",
        "t",
        "--family",
        "gaussian",
        "--seed",
        1,
        "--starts",
        3,
    ]
    out = cli(
        "select",
        tmp_path / "t.csv",
        *flags,
        "--states",
        "1-2",
        "--chain",
        "M1",
        "--loo",
        "--draws",
        100,
        "--tune",
        100,
        "--json",
    )[1]
    one, two = json.loads(out)["table"]
    assert two["elpd_loo"] > one["elpd_loo"] + 10 and one["H"] is None


def test_likelihoods_of_different_data_are_not_compared(trial, trial_model, trial_fit):
    joint = trial_model.replace(hazard="1").fit(seed=1, starts=2)
    with pytest.raises(blm.InputError, match="joint model cannot be compared"):
        blm.compare({"M1": trial_fit, "joint": joint})
    with pytest.raises(blm.InputError, match="joint model cannot be compared"):
        blm.select(trial_model, [2], ["M1", "joint"])
    with pytest.raises(blm.InputError, match="not of the same responses"):
        blm.compare({"all": trial_fit, "some": trial_model.replace(data=trial[50:]).fit(starts=1)})
    assert blm.compare({"a": trial_fit}).BIC["a"] == trial_fit.criteria["BIC"]


def test_predictive_checks_pass_the_right_model_and_fail_a_wrong_one(
    trial, trial_model, trial_posterior
):
    right = blm.predictive_check(trial_posterior, seed=1)
    wrong = blm.predictive_check(trial_model.replace(states=1).fit(), seed=1).groupby("statistic").p
    assert right.p.between(0.005, 0.995).all()
    assert wrong.max()["lag-1 agreement"] == 0 and wrong.min()["runs per subject"] == 1
    observed = right.groupby("statistic")["observed"]
    np.testing.assert_allclose(observed.get_group("mean by occasion"), trial.groupby("t").y.mean())
    np.testing.assert_allclose(
        observed.get_group("mean by S"),
        trial.groupby(trial.groupby("id").t.transform("max")).y.mean(),
    )


def test_panel_statistics_by_hand():
    frame = pd.DataFrame(
        {"id": [1, 1, 1, 1, 2, 2, 2], "t": [1, 2, 3, 4, 1, 3, 4], "y": [0, 0, 1, 0, 1, 1, 1]}
    )
    observed = (
        blm.predictive_check(model("y ~ 1", frame, 1).fit(), 5)
        .groupby("statistic")["observed"]
        .agg(list)
    )
    assert observed["runs per subject"] == [2.0]
    assert observed["lag-1 agreement"] == [0.5]
    assert observed["share with total"] == [0, 0.5, 0, 0.5, 0]


def test_a_joint_model_is_checked_on_its_own_dropout():
    fit = model(
        "y ~ x", blm.paper.joint_scheme(1500, 4, seed=1, complete=True), time="time", hazard="1"
    ).fit(seed=1, starts=4)
    assert blm.predictive_check(fit, 200, seed=1).p.between(0.005, 0.995).all()


def test_power_scaling_flags_what_the_prior_decides(trial_posterior):
    assert not blm.prior_sensitivity(trial_posterior).sensitive[["x", "arm", "sd"]].any()
    frame = grid(30, 2, np.random.default_rng(0))
    separated = model("y ~ x", frame.assign(y=frame.x > 0), 1).sample(seed=1)
    row = blm.prior_sensitivity(separated).loc["x"]
    assert row.sensitive and row["shift"] > 0.3
    assert _distance(np.arange(100.0), np.full(100, 0.01)) == pytest.approx(0, abs=1e-6)


def test_exposure_is_prior_sensitive_in_the_skin_trial(skin):
    posterior = skin_model(skin, 3).sample(
        250, tune=150, chains=2, seed=1, starts=10, diagnose=False
    )
    flags = blm.prior_sensitivity(posterior).sensitive
    assert flags["exposure"] and not flags["treatment"]
    reference = {
        "age": 0.021,
        "skin": 0.307,
        "gender": 0.835,
        "exposure": 0.428,
        "treatment": 0.056,
    }
    assert ((posterior.coef - pd.Series(reference)).abs() < 0.25 * posterior.se).all()


def test_residuals_expose_a_wrong_family():
    data = gaussian_trial(400)
    data["y"] += np.random.default_rng(1).standard_t(2, len(data))
    worst = [
        blm.pseudo_residuals(model("y ~ x", data, family=f).fit(seed=1, starts=4))
        .residual.abs()
        .max()
        for f in ("gaussian", "student_t")
    ]
    assert worst[1] < 4.5 < worst[0]


def test_m1_keeps_interactions_with_s(trial_model):
    assert (
        chain_arguments(trial_model.replace(transition="S * arm").structure.spec, "M1")[
            "transition"
        ]
        == "S * arm"
    )


def test_selection_with_classes(trial_model):
    table = blm.select(trial_model.replace(classes=2), (1, 2), ["M1"], seed=1, starts=1).table
    assert table.loglik.is_monotonic_increasing


def test_a_joint_model_with_gaps_passes_its_own_checks():
    rng = np.random.default_rng(0)
    frame = grid(2000, 5, rng).assign(high=markov_states(2000, 5, rng, stay=0.7))
    frame["y"] = rng.normal(3.0 * frame.high)
    visited = (frame.t % 2 == 1) | (rng.random(len(frame)) < 0.6)
    leaves = (
        visited.shift(fill_value=False)
        & (frame.t > 1)
        & (rng.random(len(frame)) < np.where(frame.high, 0.5, 0.05))
    )
    seen = frame[visited & ~leaves.groupby(frame.id).cummax()]
    fit = model("y ~ 1", seen, family="gaussian", hazard="1").fit(seed=1, starts=4)
    by_occasion = blm.pseudo_residuals(fit).groupby("t").residual
    assert (by_occasion.mean().abs() < 3.5 * by_occasion.sem()).all()
    assert len(fit.simulate(seed=1).query("t == 2")) == pytest.approx((seen.t == 2).sum(), rel=0.2)
    assert (
        not fit.simulate(seed=1)
        .merge(frame[~visited & frame.id.isin(seen.id[seen.t == 5])], on=["id", "t"])
        .size
    )


def test_a_single_series_has_no_bic_and_no_population_interval():
    rng = np.random.default_rng(0)
    frame = grid(1, 300, rng).assign(y=3 * markov_states(1, 300, rng) + rng.normal(size=300))
    series = model("y ~ x", frame, family="gaussian", initial="1", transition="1")
    with pytest.warns(blm.FitWarning, match="BIC counts subjects"):
        selection = blm.select(series, [1, 2], ["ignorable"], seed=1, starts=3)
    assert selection.table.BIC.isna().all()
    assert selection.best("AIC3") == ("ignorable", 2)
    with pytest.raises(blm.InputError, match="too few subjects for BIC"):
        selection.best("BIC")
    with pytest.warns(blm.FitWarning, match="arm of one subject"):
        blm.marginal_means(selection.fits["ignorable", 2])
