import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayeslm as blm
from benchmarks import trials
from tests.panels import gaussian_trial, grid, markov_states, model

RUN = {"seed": 1, "starts": 4}
IGNORABLE = {"family": "gaussian", "initial": "1", "transition": "1"}


def doubts(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(warning.message) for warning in said)


@pytest.fixture(scope="module")
def unbalanced():
    rng = np.random.default_rng(0)
    frame = grid(400, 1, rng).assign(x=lambda f: f.x + f.arm)
    return frame.assign(
        y=frame.arm + 2 * frame.x + rng.normal(size=400), b=rng.binomial(1, expit(frame.x))
    )


def test_a_contrast_has_the_standard_error_of_the_regression(unbalanced):
    fit = model("y ~ arm + x", unbalanced, 1, family="gaussian").fit()
    theirs, adjusted = (
        smf.ols("y ~ arm + x", unbalanced).fit(),
        blm.contrasts(fit, "arm", adjust=["x"]),
    )
    assert adjusted.estimate[0] == pytest.approx(theirs.params["arm"])
    assert adjusted.se[0] == pytest.approx(theirs.bse["arm"] * np.sqrt(397 / 400), rel=1e-4)
    plain = smf.ols("y ~ arm", unbalanced).fit()
    row = blm.contrasts(fit, "arm").iloc[0]
    assert (row.estimate, row.se) == pytest.approx(
        (plain.params["arm"], plain.bse["arm"]), rel=0.01
    )
    assert "pass adjust=['x']" in doubts(blm.contrasts, fit, "arm")
    assert doubts(blm.contrasts, fit, "arm", adjust=["x"]) == ""


def test_adjusting_standardises_over_everybody(unbalanced):
    fit = model("b ~ arm * x", unbalanced, 1).fit()
    theirs = smf.logit("b ~ arm * x", unbalanced).fit(disp=0)
    means = [theirs.predict(unbalanced.assign(arm=arm)).mean() for arm in (0, 1)]
    np.testing.assert_allclose(
        blm.marginal_means(fit, "arm", adjust="x").estimate, means, rtol=1e-6
    )


def test_adjusting_keeps_each_arms_own_dropout():
    frame = gaussian_trial(400).assign(base=lambda f: f.id // 2 % 2)
    frame = frame[(frame.arm == 0) | (frame.true_state == 0) | (frame.t == 1)]
    fit = model("y ~ arm + base", frame, family="gaussian").fit("map", **RUN)
    # The baseline is balanced exactly, so adjusting must change nothing.
    adjusted = blm.contrasts(fit, "arm", adjust=["base"])
    np.testing.assert_allclose(adjusted.estimate, blm.contrasts(fit, "arm").estimate, atol=1e-9)


def test_the_right_model_gets_no_warning():
    fit = model("y ~ arm * t", gaussian_trial(), **IGNORABLE).fit(**RUN)
    assert doubts(blm.contrasts, fit, "arm") == ""


def test_arms_that_differ_in_their_states_are_noticed_and_the_advice_cures_it():
    rng = np.random.default_rng(0)
    frame = grid(300, 4, rng)
    high = markov_states(300, 4, rng) * (1 - frame.arm * (rng.random(300) < 0.7).repeat(4))
    frame["y"] = 4 * high + rng.normal(size=1200)
    built = model("y ~ arm * C(t)", frame, **IGNORABLE)
    said = doubts(blm.contrasts, built.fit(**RUN), "arm")
    assert "arms differ in their states" in said and "fitted means miss" in said
    assert "initial='arm', transition='arm'" in said
    cured = built.replace(initial="arm", transition="arm").fit(**RUN)
    row, seen = blm.contrasts(cured, "arm").iloc[-1], frame[frame.t == 4].groupby("arm").y.mean()
    assert doubts(blm.contrasts, cured, "arm") == ""
    assert row.estimate == pytest.approx(seen[1] - seen[0], abs=0.1)


def test_normal_data_contradict_two_states():
    data = trials.normal(np.random.default_rng(0)).data
    fit = model("y ~ arm + base + C(visit)", data, time="visit", **IGNORABLE).fit(**RUN)
    said = doubts(blm.contrasts, fit, "arm", adjust=["base"])
    assert "but the chain leaves arm out" in said and "constant in time" in said


@pytest.mark.parametrize("formula", ["y ~ arm * C(t)", "y ~ arm * C(t, contr.sum)"])
def test_what_the_data_cannot_identify_gets_no_number(formula):
    frame = gaussian_trial().query("arm == 0 or t < 5")
    fit = model(formula, frame, **IGNORABLE).fit(**RUN)
    assert blm.contrasts(fit, "arm").estimate.isna().tolist() == [False] * 4 + [True]
    assert blm.marginal_means(fit, "arm").estimate.isna().tolist() == [False] * 9 + [True]
    predicted = blm.predict(fit)
    assert (predicted.estimate.isna() == (predicted.t == 5) & (predicted.id % 2 == 1)).all()
    with pytest.warns(blm.FitWarning, match="cannot identify the mean at t 5"):
        imputations = blm.impute(fit, 2, seed=1)
    assert imputations[0].y.isna().tolist() == predicted.estimate.isna().tolist()
    with pytest.raises(blm.InputError, match="could not be imputed"):
        imputations.contrast("arm")


def test_an_unused_level_keeps_its_score():
    frame = gaussian_trial(60)
    codes = np.array([0, 2, 3])[np.digitize(frame.y, [-1, 1])]
    frame = frame.assign(
        grade=pd.Categorical.from_codes(codes, list("abcd"), ordered=True), k=codes + 1
    )
    by_label, by_number = (
        model(f"{y} ~ arm", frame, 1, family="ordinal").fit() for y in ("grade", "k")
    )
    np.testing.assert_allclose(
        blm.marginal_means(by_label).estimate, blm.marginal_means(by_number).estimate
    )


def test_predictive_checks_split_by_arm(trial, trial_fit):
    table = blm.predictive_check(trial_fit, 5, by="arm").query("statistic == 'mean by occasion'")
    np.testing.assert_allclose(table.observed, trial.groupby(["arm", "t"]).y.mean())
    assert table.arm.tolist() == [0] * 5 + [1] * 5
