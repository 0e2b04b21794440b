"""Late entry, the running clock, gaps under a lag and subjects with no response, against exact values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayeslm as blm
from bayeslm.errors import codes_of
from tests.follow_up import awkward, cohorts
from tests.likelihood.test_engines import finite_differences
from tests.panels import gaussian_trial, grid, model

QUICK = {"seed": 1, "starts": 2, "workers": 1}
MEANS = np.array([-1.0, 1.3])


def at_some_parameters(built):
    """Named values that are nothing special, and the same as ``theta``."""
    labels = built.structure.parameters.labels
    named = dict(zip(labels, np.random.default_rng(0).uniform(-1, 0.2, len(labels)), strict=True))
    named |= {"Intercept[1]": MEANS[0], "Intercept[2]": MEANS[1]}
    if "sd" in named:
        named["sd"] = 0.9
    return named, built.pack(named)


def check_likelihood(built, theta, expected, tolerance=1e-9):
    function = built.log_likelihood_function()
    value, gradient = function(theta)
    assert value == pytest.approx(expected, abs=tolerance)
    np.testing.assert_allclose(gradient, finite_differences(function, theta), rtol=1e-5, atol=1e-6)
    return value


def two_choices(logit):
    return special.expit([logit, -logit])


def steps_of(named):
    return np.array([two_choices(named[f"transition[{k}->1]:Intercept"]) for k in (1, 2)])


def exit_logs(named):
    """(states, reasons)."""
    reasons = ("death", "moved")
    return np.array([[named[f"hazard[{r}]~Intercept[{j}]"] for r in reasons] for j in (1, 2)])


def test_late_entry_on_a_grid_is_conditioned_on(uncompiled):
    data = cohorts.with_reasons(25)[0].replace({"why": {"side effects": "moved"}})
    data = data[data.t > data.id % 3]
    built = model("y ~ 1", data, **cohorts.BY_REASON)
    named, theta = at_some_parameters(built)
    fates = special.softmax(np.column_stack([np.zeros(2), exit_logs(named)]), axis=1)
    expected = 0.0
    for _, own in data.groupby("id"):
        alpha = two_choices(named["initial[1]:Intercept"])
        for _ in range(1, own.t.min()):
            alpha = alpha @ steps_of(named) * (1 - fates[:, 1])
        alpha = alpha / alpha.sum()
        for row in own.itertuples():
            alpha = alpha * stats.norm.pdf(row.y, MEANS, 0.9)
            if row.t < own.t.max():
                alpha = alpha @ steps_of(named) * fates[:, 0]
        if row.t < 5:
            alpha = alpha @ steps_of(named) * fates[:, 1 if row.why == "death" else 2]
        expected += np.log(alpha.sum())
    check_likelihood(built, theta, expected)
    assert built.log_likelihood_function("scan")(theta)[0] == pytest.approx(expected)
    with pytest.raises(blm.InputError, match="EM alone cannot allow for late entry"):
        built.fit("em", finish=False)


@pytest.mark.parametrize(
    ("term", "function", "tolerance"),
    [
        ("I(1 * (t >= 2.5))", lambda t: float(t >= 2.5), 1e-6),
        # A step is exact. A smooth term must not show in a log-likelihood with three decimals.
        ("t", lambda t: t, 5e-4),
        ("sqrt(t)", np.sqrt, 5e-4),
    ],
)
def test_the_clock_runs_from_the_origin_to_the_exit(term, function, tolerance):
    data = awkward.late_in_real_time(24, seed=0)
    options = awkward.IN_REAL_TIME | {"hazard": term, "transition": term, "origin": 0}
    built = model("y ~ 1", data, **options)
    named, theta = at_some_parameters(built)

    def exits(t):
        slopes = [named[f"hazard[{reason}]~{term}"] for reason in ("death", "moved")]
        return np.exp(exit_logs(named) + np.multiply(slopes, function(t)))

    def carried(alpha, start, end, n_reasons):
        def change(t, p):
            up, down = (
                np.exp(named[f"{move}:Intercept"] + named[f"{move}:{term}"] * function(t))
                for move in ("transition[1->2]", "transition[2->1]")
            )
            return p @ [[-up, up], [down, -down]] - p * exits(t)[:, :n_reasons].sum(axis=1)

        return integrate.solve_ivp(change, (start, end), alpha, rtol=1e-10, atol=1e-30).y[:, -1]

    expected = 0.0
    for _, own in data.groupby("id"):
        alpha = carried(two_choices(named["initial[1]:Intercept"]), 0, own.t.min(), n_reasons=1)
        alpha = alpha / alpha.sum()
        for row, until in zip(own.itertuples(), [*own.t[1:], own.end.max()], strict=True):
            alpha = carried(alpha * stats.norm.pdf(row.y, MEANS, 0.9), row.t, until, n_reasons=2)
        if pd.notna(row.why):
            alpha = alpha * exits(row.end)[:, ["death", "moved"].index(row.why)]
        expected += np.log(alpha.sum())
    check_likelihood(built, theta, expected, tolerance)


def test_halving_the_pieces_changes_nothing_that_is_reported():
    built = model("y ~ 1", awkward.registry(150, seed=0), hazard="t", **awkward.IN_REAL_TIME)
    fit = built.fit(**QUICK)
    halved = built.replace(breaks=list(np.arange(1, 48) * 7 / 48)).fit(start=fit, starts=0)
    assert halved.structure.problem.n_cells > 1.5 * fit.structure.problem.n_cells
    pd.testing.assert_frame_equal(halved.estimates(), fit.estimates(), atol=1e-4, rtol=1e-3)
    incidences = [blm.cumulative_incidence(each, times=[6]).estimate for each in (fit, halved)]
    np.testing.assert_allclose(*incidences, atol=1e-5)


def test_a_binary_response_in_a_gap_is_summed_out(uncompiled):
    data = awkward.lag_with_gaps(12, 0, "bernoulli")
    built = model("y ~ lag(y)", data, initial="1", transition="1")
    assert built.structure.problem.completions is not None
    named, theta = at_some_parameters(built)
    expected = 0.0
    for _, own in data.groupby("id"):
        seen = dict(zip(own.t, own.y, strict=True))
        options = [[seen[t]] if t in seen else [0, 1] for t in range(own.t.max() + 1)]
        total = 0.0
        for ys in itertools.product(*options):
            alpha = two_choices(named["initial[1]:Intercept"])
            for before, y in itertools.pairwise(ys):
                chances = special.expit(MEANS + named["lag(y)"] * before)
                alpha = alpha @ steps_of(named) * stats.bernoulli.pmf(y, chances)
            total += alpha.sum()
        expected += np.log(total)
    check_likelihood(built, theta, expected)
    assert built.log_likelihood_function("scan")(theta)[0] == pytest.approx(expected)


def test_the_last_response_in_the_hazard_is_a_logistic_regression():
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(0)
    data = grid(300, 4, rng).assign(y=lambda frame: frame.x)
    data["leaves"] = (rng.random(len(data)) < special.expit(data.y - 1.5)).astype(int)
    data = data[data.groupby("id").leaves.cumsum() == data.leaves]
    fit = model("y ~ arm", data, 1, family="gaussian", hazard="y + arm").fit()
    theirs = smf.logit("leaves ~ y + arm", data[data.t < 4]).fit(disp=False)
    ours = fit.estimates().loc[["hazard~y", "hazard~arm"]]
    np.testing.assert_allclose(ours.estimate, theirs.params[["y", "arm"]], atol=1e-4)
    np.testing.assert_allclose(ours.se, theirs.bse[["y", "arm"]], rtol=1e-3)


@pytest.mark.parametrize(
    "chain",
    [
        {"initial": "1", "transition": "1"},
        {"initial": "S", "transition": "S"},
        {"initial": "S", "transition": None},
        {"hazard": "1"},
    ],
)
def test_a_subject_with_no_response_is_predicted_and_imputed(chain):
    data = gaussian_trial(80, 4)
    silent = data.id % 8 == 1
    data = data.assign(y=data.y.mask(silent))[~silent | (data.t == 1)]
    built = model("y ~ arm", data, family="gaussian", **chain)
    fit = built.fit("map", **QUICK)
    assert fit.n_subjects == 80
    if "hazard" not in chain:
        assert fit.loglik == pytest.approx(
            built.replace(data=data.dropna()).fit("map", **QUICK).loglik
        )
    assert blm.predict(fit).query("id == 1").estimate.notna().tolist() == [True] * 4
    for rule in ("model", "jump_to_reference", "copy_reference", "copy_increments"):
        completed = blm.impute(fit, 1, after_dropout=rule, by="arm", seed=1, workers=1)[0]
        assert completed.y.count() == 80 * 4


def test_exits_before_any_response_are_in_the_death_rate():
    data = awkward.registry(200, seed=0)
    fit = model("y ~ 1", data, 1, hazard="1", **awkward.IN_REAL_TIME).fit()
    subjects = data.groupby("id").first()
    assert subjects.y.isna().sum() > 5
    rate = (subjects.why == "death").sum() / subjects.end.sum()
    assert np.exp(fit.estimates().estimate["hazard[death]~Intercept[1]"]) == pytest.approx(rate)


def test_the_advice_on_an_informative_first_response_cures_it():
    rng = np.random.default_rng(0)
    level = rng.normal(size=600)
    y = np.zeros((600, 25))
    for t in range(1, 25):
        y[:, t] = level + 0.4 * y[:, t - 1] + rng.normal(size=600)
    data = grid(600, 5, rng).assign(y=y[:, -5:].ravel(), first=y[:, -5].repeat(5))
    options = {"family": "gaussian", "random": "1"}
    with pytest.warns(blm.FitWarning, match="Make a column of each subject's first response"):
        naive = model("y ~ lag(y)", data, 1, **options).fit()
    cured = model("y ~ lag(y) + first", data, 1, **options).fit()
    assert "informative_first_response" not in codes_of(cured.warnings)
    assert abs(cured.coef["lag(y)"] - 0.4) < 3 * cured.se["lag(y)"] < naive.coef["lag(y)"] - 0.4


def test_a_covariate_in_a_future_row_is_used():
    data = gaussian_trial(60, 3)
    fit = model("y ~ x", data, 1, family="gaussian").fit()
    future = pd.DataFrame({"id": 0, "t": [1, 2, 3, 4], "x": [0, 0, 0, 10], "y": [0, 0, 0, np.nan]})
    found = blm.predict(fit, future, times=[4]).estimate
    assert found.iloc[3] - found.iloc[0] == pytest.approx(10 * fit.coef["x"])


def test_a_frequency_weight_is_imputed_as_that_many_subjects():
    data = gaussian_trial(40, 3).assign(w=lambda frame: 1 + frame.id % 3)
    fit = model("y ~ arm", data, 1, family="gaussian", weights="w").fit()
    completed = blm.impute(fit, 1, seed=1, workers=1)[0]
    copies = completed.groupby("copy_of").id.nunique()
    assert copies.tolist() == data.groupby("id").w.first().tolist()
    assert completed.y[completed.imputed].is_unique


def test_simulated_visits_in_sequence_have_times():
    data = gaussian_trial(60, 4)
    data["t"] = 7 * data.t + data.id % 5
    built = model("y ~ arm", data, 1, family="gaussian", hazard="1", occasions="sequence")
    simulated = built.fit().simulate(seed=1)
    assert set(simulated.groupby("id").t.diff().dropna()) == {7}
    assert built.replace(data=simulated).fit().n_obs == len(simulated)


def test_models_that_cut_time_differently_are_compared():
    data = awkward.late_in_real_time(60, seed=0)
    plain = model("y ~ 1", data, 1, hazard="1", **awkward.IN_REAL_TIME)
    models = {"plain": plain, "time": plain.replace(hazard="t"), "origin": plain.replace(origin=0)}
    table = blm.compare({name: built.fit(**QUICK) for name, built in models.items()})
    assert table.loglik["origin"] == pytest.approx(table.loglik["plain"])
    assert table.loglik["time"] > table.loglik["plain"]
    shorter = plain.replace(data=data.assign(end=data.end.mask(data.why.isna(), 6)))
    with pytest.raises(blm.InputError, match="cannot be compared"):
        blm.compare({"plain": plain.fit(), "shorter": shorter.fit()})


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_select_gives_one_state_the_same_responses_after_gaps(family, tmp_path):
    data = awkward.lag_with_gaps(80, 0, family)
    built = model("y ~ lag(y)", data, family=family, initial="1", transition="1")
    selection = blm.select(built, [1, 2], ["ignorable"], **QUICK)
    one, two = selection.fits.values()
    assert len(one.structure.problem.outcomes[0].y) == len(two.structure.problem.outcomes[0].y)
    assert two.loglik > one.loglik
    one.save(tmp_path / "one.nc")
    assert blm.load(tmp_path / "one.nc").score(data).sum() == pytest.approx(one.loglik)
    if family == "bernoulli":  # Its gaps are summed out, so any two fits compare.
        alone = built.replace(states=1).fit()
        assert blm.compare({"one": alone, "two": two}).loglik["one"] == pytest.approx(one.loglik)
