"""The tables that panel researchers print, against their definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import bayeslm as blm
from bayeslm.analysis.selection.bootstrap_test import sequential_test
from tests.states import cohorts


def test_odds_ratios_are_those_of_a_multinomial_regression_against_staying(waves, waves_model):
    pairs = cohorts.moves(waves).query("state == 2")
    pairs["choice"] = pairs["to"].map({2: 0, 1: 1, 3: 2})
    theirs = smf.mnlogit("choice ~ x", pairs).fit(disp=0)
    limits = np.exp(theirs.conf_int().xs("x", level=1).to_numpy())
    noise = np.random.default_rng(1).normal(0, 0.01, len(waves))
    all_but_seen = waves_model.replace(
        formula="y ~ 1", data=waves.assign(y=waves["state"] + noise), family="gaussian"
    )
    for model in (waves_model, all_but_seen):  # The second's logits are against the last state.
        ratios = model.replace(transition="x").fit(seed=1, starts=6).odds_ratios()
        ours = ratios.loc[["transition[2->1]:x", "transition[2->3]:x"]]
        assert ours[["lower", "upper"]].to_numpy() == pytest.approx(limits, rel=2e-3)
        assert len(ratios) == 6


def test_stays_and_many_steps_follow_from_one_step(waves, waves_model):
    fit = waves_model.fit(seed=1)
    one = fit.probabilities("transition")
    matrix = one["estimate"].to_numpy().reshape(3, 3)
    three = fit.probabilities("transition", interval=3)["estimate"].to_numpy()
    assert three == pytest.approx((matrix @ matrix @ matrix).ravel())
    staying = one[one["from_state"] == one["to_state"]]
    for column in ("estimate", "lower", "upper"):
        assert fit.mean_stays()[column].to_numpy() == pytest.approx(
            1 / (1 - staying[column].to_numpy())
        )
    with pytest.raises(blm.InputError, match="whole number of steps"):
        fit.probabilities("transition", interval=1.5)


def test_the_summary_shows_the_chains_effects_and_no_dropout_time(waves_model):
    fit = waves_model.replace(initial="x", transition="x").fit(seed=1)
    tables = {table.title: table.frame for table in fit.summary().tables}
    assert len(tables["Odds ratios of each move against staying"]) == 6
    assert len(tables["Odds ratios of each first state against state 3"]) == 2
    assert not any("S" in frame or "dropout" in title for title, frame in tables.items())


@pytest.mark.parametrize("transition", ["S", None])
def test_classification_and_entropy_follow_from_the_decoded_probabilities(trial_model, transition):
    fit = trial_model.replace(transition=transition).fit(seed=1, starts=4)
    decoded = fit.decode()
    if transition is None:
        decoded = decoded.drop_duplicates("id")
    probs = decoded[["p_1", "p_2"]]
    found = fit.classification()
    assert found.table.to_numpy() == pytest.approx(
        probs.groupby(decoded["state"]).mean().to_numpy()
    )
    assert found.counts.tolist() == decoded["state"].value_counts().sort_index().tolist()
    assert found.entropy == pytest.approx(1 - special.entr(probs).sum(axis=1).mean() / np.log(2))
    assert found.entropy_interval[0] < found.entropy < found.entropy_interval[1]


def two_groups(apart):
    rng = np.random.default_rng(1)
    y = apart * np.repeat(np.arange(60) % 2, 3) + rng.normal(size=180)
    data = pd.DataFrame({"id": np.repeat(range(60), 3), "t": np.tile(range(3), 60), "y": y})
    return blm.LatentMarkov(
        "y ~ 1",
        data.assign(w=1 + data["id"] % 3),
        subject="id",
        time="t",
        states=2,
        family="gaussian",
        initial="1",
        transition=None,
    )


def test_select_offers_no_chain_in_s_when_nobody_drops_out():
    selection = blm.select(two_groups(3), [2], seed=1, starts=2)
    assert selection.table["chain"].tolist() == ["latent classes", "ignorable"]
    assert selection.fits["M2", 2] is selection.fits["latent classes", 2]
    assert not any("identify" in warning for warning in selection.warnings)


@pytest.mark.filterwarnings("ignore::bayeslm.FitWarning")
def test_the_bootstrap_test_tells_two_groups_from_one():
    options = {"test": "bootstrap", "replicates": 12, "seed": 1, "starts": 1, "workers": 1}
    weighted = two_groups(3).replace(weights="w")
    real = blm.select(weighted, [1, 2], {"own": {}}, **options).table
    assert real["p_value"][1] == pytest.approx(1 / 13)
    assert real["lr"][1] == pytest.approx(2 * real["loglik"].diff()[1])
    assert blm.select(two_groups(0), [1, 2], {"own": {}}, **options).table["p_value"][1] > 0.1


def test_stopping_early_keeps_the_tests_size():
    rng = np.random.default_rng(1)
    p = np.array([sequential_test(u[0], list(u[1:])).p_value for u in rng.random((200, 20))])
    for size in (0.05, 0.25, 0.5):
        assert (p <= size).mean() == pytest.approx(size, abs=3 * np.sqrt(size * (1 - size) / 200))


@pytest.mark.filterwarnings("ignore")
def test_differences_in_loo_and_their_errors_are_arvizs(trial_model, trial_posterior):
    import arviz as az

    glm = trial_model.replace(states=1).sample(200, tune=200, chains=2, seed=1, workers=1)
    posteriors = {"one": glm, "two": trial_posterior}
    ours = blm.compare(posteriors, loo=True)
    theirs = az.compare({name: one.loo() for name, one in posteriors.items()}).loc[ours.index]
    assert ours["elpd_diff_se"].to_numpy() == pytest.approx(theirs["dse"].to_numpy(), rel=0.05)
    assert ours["elpd_diff"].tolist() == pytest.approx(ours["elpd_loo"] - ours["elpd_loo"].max())
