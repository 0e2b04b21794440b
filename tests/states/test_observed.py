"""The state family, against SciPy, counts of moves, and msm's and LMest's figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslm as blm
from bayeslm.likelihood import logspace
from tests.states import cohorts
from tests.states.cohorts import MULTI_STATE, NEIGHBOURS, ON_A_GRID, RATES, WRONG


def true_params():
    params = {f"hazard[4]~Intercept[{j + 1}]": np.log(RATES[j, 3]) for j in range(3)}
    for j, k in NEIGHBOURS:
        params[f"transition[{j}->{k}]:Intercept"] = np.log(RATES[j - 1, k - 1])
        params[f"state[{j} as {k}]~Intercept"] = np.log(WRONG[j - 1, k - 1] / WRONG[j - 1, j - 1])
    return params | {"transition[1->2]:smoker": np.log(2)}


@pytest.fixture(scope="module")
def vague():
    data = cohorts.cohort(25, wrong=WRONG)
    data.loc[(data.index % 4 == 0) & data["state"].isin([2, 3]), "state"] = 99
    model = blm.LatentMarkov(
        "state ~ 1",
        data,
        **MULTI_STATE,
        transition={(1, 2): "smoker"},
        misclassified=NEIGHBOURS,
        known="first",
        ambiguous={99: [2, 3]},
    )
    return data, model


def test_the_likelihood_and_its_gradient_are_scipys(vague):
    data, model = vague
    theta = model.pack(true_params())
    value, gradient = model.log_likelihood_function()(theta)
    rates = [cohorts.rates_of(0), cohorts.rates_of(1)]
    assert value == pytest.approx(cohorts.loglik(data, rates, WRONG, {99: [2, 3]}), abs=1e-8)
    f = model.log_likelihood_function()
    slopes = [(f(theta + h)[0] - f(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert gradient == pytest.approx(slopes, abs=1e-6)


def test_the_scan_agrees(waves, waves_model, uncompiled):
    data = waves[:60].assign(
        state=lambda d: d["state"].mask((d.index % 7 == 1) & (d["state"] > 1), 9)
    )
    model = waves_model.replace(
        formula="state ~ wave",
        data=data,
        misclassified=NEIGHBOURS,
        known="x",
        ambiguous={9: [2, 3]},
    )
    theta = np.random.default_rng(1).normal(size=model.n_params)
    fused, scan = (model.log_likelihood_function(engine)(theta) for engine in ("fused", "scan"))
    assert np.append(*scan) == pytest.approx(np.append(*fused))


def test_the_route_in_log_space_agrees(vague):
    _, model = vague
    structure = model.structure
    theta = model.pack(true_params())
    value, gradient = logspace.value_and_gradient(
        structure.problem, structure.parameters.values(theta)
    )
    expected, slopes = model.log_likelihood_function()(theta)
    assert value == pytest.approx(expected)
    assert structure.parameters.values(np.eye(len(theta))) @ gradient == pytest.approx(slopes)


def test_wrong_records_that_are_not_listed_have_no_probability(vague):
    fit = vague[1].fit("map", seed=1, starts=1)
    table = fit.probabilities("response").pivot(
        index="state", columns="category", values="estimate"
    )
    assert table.loc[1, 3] == table.loc[3, 1] == 0
    assert 0.01 < table.loc[1, 2] < 0.3


def test_residuals_are_normal_with_vague_records(waves, waves_model):
    is_vague = (waves["state"] > 1) & (waves["wave"] == 2)
    data = waves.assign(state=waves["state"].mask(is_vague, 9))
    fit = waves_model.replace(data=data, ambiguous={9: [2, 3]}).fit(seed=1)
    residuals = blm.pseudo_residuals(fit).query("wave == 2")["residual"]
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    with pytest.raises(blm.InputError, match="Use prevalence"):
        blm.predictive_check(fit)


def test_records_that_are_mostly_wrong_are_warned_of(waves_model):
    model = waves_model.replace(misclassified=[(1, 2)], fixed={"state[1 as 2]~Intercept": 0.5})
    with pytest.warns(blm.FitWarning) as caught:
        model.fit(seed=1, starts=1)
    assert any("likelier than the right one (state 1 as 2)" in str(w.message) for w in caught)


def test_a_chain_on_a_grid_gives_the_shares_of_the_moves(waves, waves_model):
    fit = waves_model.fit(seed=1)
    pairs = cohorts.moves(waves)
    counts = pd.crosstab(pairs["state"], pairs["to"]).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    table = fit.probabilities("transition")
    assert table["estimate"].to_numpy() == pytest.approx(shares.ravel(), abs=1e-6)
    errors = np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True))
    assert table["se"].to_numpy() == pytest.approx(errors.ravel(), rel=1e-3)
    assert waves_model.fit("em", seed=1, starts=1).loglik == pytest.approx(fit.loglik)


def test_m1_on_observed_states_is_a_logistic_regression_on_the_dropout_time():
    import statsmodels.formula.api as smf

    data = cohorts.waves(dropout=0.08).assign(state=lambda d: np.minimum(d["state"], 2))
    settings = {"subject": "id", "time": "wave", "family": "state", "states": 2}
    fit = blm.LatentMarkov("state ~ 1", data, **settings).fit(seed=1)
    pairs = cohorts.moves(data.assign(S=data.groupby("id")["wave"].transform("size")))
    theirs = smf.logit("I(to - 1) ~ S", pairs[pairs["state"] == 1]).fit(disp=0)
    ours = fit.estimates().loc["transition[1->2]:S"]
    assert [ours.estimate, ours.se] == pytest.approx([theirs.params.S, theirs.bse.S], abs=1e-4)


def test_exits_as_rows_equal_exits_as_columns(illness, illness_fit):
    deaths = illness[illness["state"] == 4].set_index("id")["years"]
    columns = illness[illness["state"] < 4].assign(end=lambda d: d["id"].map(deaths))
    columns["why"] = np.where(columns["end"].notna(), "death", None)
    settings = MULTI_STATE | {"terminal": ["death"], "exit_reason": "why", "exit_time": "end"}
    model = blm.LatentMarkov(
        "state ~ 1", columns, **settings, hazard="1", transition={(1, 2): "smoker"}
    )
    assert model.fit(seed=1, starts=1).loglik == pytest.approx(illness_fit.loglik)
    assert illness_fit.score(illness).sum() == pytest.approx(illness_fit.loglik)


def test_states_may_be_words_in_shuffled_rows(illness, illness_model, illness_fit):
    words = ["well", "mild", "severe", "dead"]
    named = illness.assign(state=pd.Categorical.from_codes(illness["state"] - 1, words))
    model = illness_model.replace(data=named.sample(frac=1, random_state=1), terminal=["dead"])
    assert model.fit(seed=1, starts=1).theta == pytest.approx(illness_fit.theta, abs=1e-4)


def test_a_result_is_saved_simulated_and_refitted(illness_model, illness_fit, tmp_path):
    illness_fit.save(tmp_path / "fit.nc")
    loaded = blm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.hazard_ratios(), illness_fit.hazard_ratios())
    again = illness_model.replace(data=loaded.simulate(seed=1)).fit(seed=1, starts=1)
    errors = illness_fit.estimates()["se"].to_numpy()
    assert (np.abs(again.theta - illness_fit.theta) < 4 * errors).all()


def test_first_states_default_to_where_anybody_starts(waves, waves_model):
    starts_low = waves[waves.groupby("id")["state"].transform("first") < 3]
    model = waves_model.replace(data=starts_low)
    assert model.n_params == 7
    assert model.replace(first_states=[1, 2, 3]).n_params == 8
    with pytest.raises(blm.InputError, match="first seen in state 3 .* start in 1, 2"):
        model.fit(seed=1).score(waves)


def test_hidden_states_can_have_first_states(trial_model):
    fit = trial_model.replace(first_states=[1]).fit(seed=1, starts=4)
    assert (fit.initial_probs[2] == 0).all()
    assert fit.n_params == trial_model.n_params - 2


def test_a_forbidden_move_is_named_with_its_subject_and_rows():
    data = pd.DataFrame(
        {
            "id": list("aaabbb"),
            "wave": [0, 1, 2, 0, 1, 2],
            "state": [1, None, 3, 1, 1, 3],  # Across a gap, two moves fit.
        }
    )
    with pytest.raises(
        blm.InputError, match=r"Subject b goes from state 1 to state 3 \(rows 4, 5\)"
    ):
        blm.LatentMarkov("state ~ 1", data, **ON_A_GRID, forbidden=[(1, 3)])
    cured = blm.LatentMarkov(
        "state ~ 1", data, **ON_A_GRID, forbidden=[(1, 3)], misclassified=[(2, 3)]
    )
    assert np.isfinite(cured.log_likelihood_function()(np.zeros(cured.n_params))[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal": [], "transition": "1"}, "states is 3 and it has 4 values.* terminal"),
        ({"terminal": [3], "hazard": "1"}, "Nothing can follow a terminal value"),
        ({"absorbing": [2]}, "which the model forbids"),
        ({"formula": "state ~ smoker"}, "put the covariates of the moves in transition"),
        ({"misclassified": [(1, 1)]}, "a correct record"),
        ({"misclassified": [(1, 4)]}, "names states from 1 to 3"),
        ({"ambiguous": {9: [1]}}, "two states or more"),
        ({"random": True}, "a state has none"),
        ({"family": "categorical", "known": "first"}, "not supported without family='state'"),
        ({"transition": {(1, 3): "smoker"}}, "a move that is forbidden"),
        ({"transition": {(1, 4): "smoker"}}, "go in hazard"),
        ({"hazard": {(1, "moved"): "smoker"}}, "Unknown exit reason"),
    ],
)
def test_mistakes_are_named(illness_model, changes, message):
    with pytest.raises(blm.InputError, match=message):
        illness_model.replace(**changes)


def test_flags_and_model_files_take_every_option(vague, cli, tmp_path):
    import json

    data, model = vague
    data.to_csv(tmp_path / "data.csv", index=False)
    back = ["transition[2->1]:Intercept", "transition[3->2]:Intercept"]
    expected = model.replace(equal=[back]).fit("map", seed=1, starts=1).loglik
    shared = ["--formula", "state ~ 1", "--subject", "id", "--time", "years", "--states", "3"]
    shared += ["--family", "state", "--occasions", "continuous", "--forbidden", "1-3,3-1"]
    shared += ["--method", "map", "--seed", "1", "--starts", "1", "--json"]
    flags = ["--terminal", "4", "--misclassified", "1-2,2-1,2-3,3-2", "--known", "first"]
    flags += ["--ambiguous", "99=2,3", "--transition", "1->2: smoker", "--first-states", "1"]
    flags += ["--equal", " = ".join(back)]
    (tmp_path / "model.toml").write_text(
        f"""data = "data.csv"
terminal = [4]
misclassified = [[1, 2], [2, 1], [2, 3], [3, 2]]
known = "first"
ambiguous = {{99 = [2, 3]}}
transition = {{"1->2" = "smoker"}}
first_states = [1]
equal = [{back}]
"""
    )
    for source in ([tmp_path / "data.csv", *flags], [tmp_path / "model.toml"]):
        code, out, errors = cli("fit", *source, *shared)
        assert code == 0, errors
        assert json.loads(out)["loglik"] == pytest.approx(expected, abs=1e-4)


CAV = MULTI_STATE | {"subject": "PTNUM"}
NO_MOVE_BACK = {"forbidden": [(1, 3), (2, 1), (3, 1), (3, 2)], "misclassified": NEIGHBOURS}


@pytest.mark.parametrize(
    ("options", "loglik", "n_params"),
    [
        ({}, -1984.3989, 7),
        ({"transition": {(1, 2): "sex"}, "hazard": {(1, "death"): "sex"}}, -1980.0683, 9),
        (
            {
                "transition": {(1, 2): "sex", (2, 3): "sex"},
                "equal": [["transition[1->2]:sex", "transition[2->3]:sex"]],
            },
            -1980.9048,
            8,
        ),
        ({"equal": [["transition[2->1]:Intercept", "transition[3->2]:Intercept"]]}, -1986.1348, 6),
        ({"ambiguous": {99: [2, 3]}}, -1938.9677, 7),
        (NO_MOVE_BACK, -1975.9146, 9),
        (NO_MOVE_BACK | {"known": "firstobs"}, -1966.8690, 9),
    ],
)
def test_the_heart_transplant_models_reach_msms_maxima(real, options, loglik, n_params):
    cav = real("cav")
    if "ambiguous" in options:
        cav.loc[(cav.index % 5 == 4) & cav["state"].isin([2, 3]), "state"] = 99
    fit = blm.LatentMarkov("state ~ 1", cav, **CAV | options).fit(seed=1, workers=1)
    assert fit.loglik == pytest.approx(loglik, abs=5e-3)
    assert fit.n_params == n_params
    if "hazard" in options:
        ratios = fit.hazard_ratios()
        assert ratios["estimate"].tolist() == pytest.approx([1.1588, 0.5184], abs=2e-3)
        assert ratios.iloc[1][["lower", "upper"]].tolist() == pytest.approx(
            [0.3204, 0.8385], abs=2e-3
        )


def test_drug_use_reaches_lmests_maximum(real):
    fit = blm.LatentMarkov("use ~ 1", real("drug"), **ON_A_GRID).fit(seed=1)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-669.3717, abs=5e-3), 8)


def test_covariates_act_on_each_wrong_record(waves):
    model = blm.LatentMarkov("state ~ x", waves, **ON_A_GRID, misclassified=[(1, 2), (3, 2)])
    params = dict.fromkeys(model.parameter_names, 0.0)
    params |= {"state[1 as 2]~Intercept": -2.0, "state[1 as 2]~x": 1.5}
    params["state[3 as 2]~Intercept"] = -1.0
    # With all the chain's logits at 0, the states are independent and equally likely.
    as_two = special.expit([-2 + 1.5 * waves["x"], np.full(len(waves), -1)])
    chances = np.choose(waves["state"] - 1, [1 - as_two[0], 1 + as_two.sum(axis=0), 1 - as_two[1]])
    value, _ = model.log_likelihood_function()(model.pack(params))
    assert value == pytest.approx(np.log(chances / 3).sum())
