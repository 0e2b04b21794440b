"""The joint model and the richer chains, recovered from data made without the package."""

import numpy as np
import pytest
from scipy.special import expit, logit

import bayeslm as blm
from bayeslm.analysis.estimating import estimate_with
from tests.panels import grid, markov_states, model

METHODS = pytest.mark.parametrize("method", ["ml", "map", "nuts"])


def recovers(built, method, truth):
    size = {"draws": 150, "tune": 150, "chains": 1, "diagnose": False} if method == "nuts" else {}
    result = estimate_with(built, method, seed=1, starts=8, **size)
    table = result.estimates().loc[list(truth)]
    assert (abs(table.estimate - list(truth.values())) < 4 * table.se).all(), table
    return result


def observe(states, rng, shift=0.0):
    frame = grid(*states.shape, rng)
    return frame.assign(y=rng.normal(3 * states.ravel() + shift + 0.5 * frame.x, 0.6))


@METHODS
def test_the_hazard_of_the_second_scheme(method):
    data = blm.paper.joint_scheme(600 if method == "nuts" else 8000, 10, seed=1)
    built = model("y ~ x", data, time="time", hazard="1")
    result = recovers(
        built, method, {"hazard~Intercept[1]": -1.5, "hazard~Intercept[2]": -3.0, "x": 0.5}
    )
    assert (
        method == "nuts"
        or result.estimates().se[["hazard~Intercept[1]", "hazard~Intercept[2]"]].max() < 0.15
    )


def test_follow_up_that_ends_by_design_is_not_dropout():
    data = blm.paper.joint_scheme(6000, 6, seed=2)
    short = data.id % 2 == 0
    data = data[~short | (data.time <= 3)]
    data = data.assign(ended=np.where(short[data.index] & (data.time == 3), "yes", "no"))
    truth = {"hazard~Intercept[1]": -1.5, "hazard~Intercept[2]": -3.0}
    fit = recovers(model("y ~ x", data, time="time", hazard="1", censored="ended"), "ml", truth)
    naive = model("y ~ x", data, time="time", hazard="1").fit(seed=1, starts=4)
    left = [
        blm.cumulative_incidence(result, at={"x": 0}).estimate.iloc[-1] for result in (naive, fit)
    ]
    assert left[0] > left[1] + 0.15


def test_a_joint_model_simulates_its_own_dropout(trial):
    built = model("y ~ arm", trial, family="gaussian", hazard="1 + arm")
    params = built.fit(seed=1, starts=4).optimum(0)
    params[["hazard~arm", "hazard~Intercept[1]", "hazard~Intercept[2]"]] = 0.0, -40.0, 40.0
    data = built.simulate(params, seed=1)
    assert (data.state[data.t > 1] == 1).all()
    assert (data.state[data.t == 1] == 2).any() and data.groupby("id").size().nunique() == 5


@METHODS
def test_second_order(method):
    rng, to_first = np.random.default_rng(0), np.array([[0.9, 0.5], [0.3, 0.1]])
    states = rng.integers(2, size=(200, 7))
    for t in range(2, 7):
        states[:, t] = rng.random(200) > to_first[states[:, t - 2], states[:, t - 1]]
    truth = {
        f"transition[{a + 1},{b + 1}->1]:Intercept": logit(to_first[a, b])
        for a in (0, 1)
        for b in (0, 1)
    }
    built = model("y ~ x", observe(states, rng), family="gaussian", order=2)
    recovers(built, method, truth | {"transition[1->1]:Intercept": 0.0})


@METHODS
def test_classes_beside_states(method):
    rng = np.random.default_rng(0)
    S = rng.integers(2, 8, 200)
    first_class = rng.random(200) < expit(2.7 - 0.6 * S)
    frame = observe(markov_states(200, 7, rng).reshape(200, 7), rng, -1.3 * first_class.repeat(7))
    truth = {
        "class[1]": -1.3,
        "Intercept[2]": 3.0,
        "membership[1]:S": -0.6,
        "transition[1->1]:Intercept": logit(0.85),
    }
    recovers(
        model("y ~ x", frame[frame.t <= S.repeat(7)], family="gaussian", classes=2), method, truth
    )


@METHODS
def test_forbidden_moves_and_an_absorbing_state(method):
    rng = np.random.default_rng(0)
    states = np.minimum(
        np.column_stack([rng.integers(3, size=150), rng.random((150, 5)) < 0.3]).cumsum(axis=1), 2
    )
    built = model(
        "y ~ x",
        observe(states, rng),
        3,
        family="gaussian",
        forbidden=[(1, 3), (2, 1)],
        absorbing=[3],
    )
    result = recovers(
        built,
        method,
        {
            "transition[1->1]:Intercept": logit(0.7),
            "transition[2->2]:Intercept": logit(0.7),
            "Intercept[3]": 6.0,
        },
    )
    assert result.n_params == 9
    assert (result.transition_probs.to_numpy()[np.tril_indices(3, -1)] == 0).all()
    assert set(np.diff(result.decode("viterbi").state.to_numpy().reshape(150, 6)).ravel()) == {0, 1}


@METHODS
def test_several_responses_on_one_chain(method):
    rng = np.random.default_rng(0)
    states = markov_states(150, 5, rng)
    frame = observe(states.reshape(150, 5), rng).assign(visits=rng.poisson(np.exp(1.5 - states)))
    built = model(["y ~ x", "visits ~ 1"], frame, family=["gaussian", "poisson"])
    recovers(
        built,
        method,
        {"y~x": 0.5, "y~sd": 0.6, "visits~Intercept[1]": 1.5, "visits~Intercept[2]": 0.5},
    )
