from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslm as blm
from bayeslm.results.derived.decoding import paths_frame
from tests.enumeration import Enumeration
from tests.panels import grid, model, tiny_panel

CASES = [
    {"states": 3},
    {"states": 2, "transition": "S + w"},
    {"states": 3, "transition": None},
    {"states": 2, "order": 2, "classes": 2, "hazard": "1"},
]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    rng = np.random.default_rng(0)
    frame = tiny_panel(rng, 4, 4, "poisson")
    built = model("y ~ x", frame, family="poisson", occasions=[1, 2, 3, 4], **request.param)
    theta = rng.normal(0, 0.6, built.n_params)
    return built, theta, Enumeration(built, frame, theta, {"y": "poisson"}, **request.param)


def marginal(table, t, J):
    masses = np.array(
        [sum(p for (_, path), p in table.items() if path[t] == j) for j in range(1, J + 1)]
    )
    return masses / masses.sum()


def test_decoders_match_enumeration(case):
    built, theta, naive = case
    local, filtered, viterbi = (
        built.decode(theta, method) for method in ("local", "filtered", "viterbi")
    )
    columns = [f"p_{j + 1}" for j in range(naive.J)]
    for subject, rows in local.groupby("id"):
        table = naive.joint(subject)
        assert tuple(viterbi.state[rows.index]) == max(table, key=table.get)[1][: len(rows)]
        for t, index in enumerate(rows.index):
            smoothed = marginal(table, t, naive.J)
            np.testing.assert_allclose(
                local.loc[index, columns].astype(float), smoothed, atol=1e-12
            )
            assert local.state[index] == smoothed.argmax() + 1
            so_far = marginal(naive.joint(subject, upto=t + 1), t, naive.J)
            np.testing.assert_allclose(
                filtered.loc[index, columns].astype(float), so_far, atol=1e-12
            )


def test_sampled_paths_follow_the_joint_distribution(case):
    built, theta, naive = case
    values, draws = built.structure.parameters.values(theta), 6000
    sampled = paths_frame(built.structure, np.tile(values, (draws, 1)), np.random.default_rng(1))
    for subject, rows in sampled.groupby("id"):
        table = Counter()
        for (group, path), p in naive.joint(subject).items():
            table[group, path[: len(rows) // draws]] += p
        paths = map(tuple, rows.state.to_numpy().reshape(draws, -1))
        groups = (
            rows["class"].to_numpy().reshape(draws, -1)[:, 0] if "class" in rows else [1] * draws
        )
        seen = Counter(zip(groups, paths, strict=True))
        assert all(table[key] > 0 for key in seen)
        probs = np.array(list(table.values())) / sum(table.values())
        counts = np.array([seen[key] for key in table])
        tails = np.minimum(
            stats.binom.cdf(counts, draws, probs), stats.binom.sf(counts - 1, draws, probs)
        )
        assert tails.min() > 1e-4 / len(table)


def test_frames_keep_the_users_ids_and_times(trial):
    renamed = trial.assign(
        state="p" + trial.id.astype(str),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.t * 7, "D"),
    )
    fit = model("y ~ x + arm", renamed, family="gaussian", subject="state", time="day").fit(
        seed=1, starts=5
    )
    merged = renamed.merge(fit.decode(), on=["state", "day"], validate="1:1")
    assert len(merged) == len(trial)
    assert (merged.state_ == merged.true_state + 1).mean() > 0.95
    assert list(fit.sample_states(2, seed=1).columns) == ["state", "day", "draw", "state_"]


def test_other_subjects_decode_as_they_would_have(trial, trial_fit):
    some = trial[trial.id < 7]
    pd.testing.assert_frame_equal(trial_fit.decode(data=some), trial_fit.decode().head(len(some)))


def test_sampling_is_seeded(trial_fit):
    first, again, other = (trial_fit.sample_states(3, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_simulation_follows_the_parameters():
    frame = grid(6000, 3, np.random.default_rng(0)).assign(y=0.0)
    built = model("y ~ x", frame, family="gaussian", initial="1", transition="1")
    params = {
        "coef": [0.5],
        "state_coef": [-1, 2],
        "sd": 0.3,
        "initial_coef": [1.0],
        "transition_coef": [2.0, -1.0],
    }
    data = built.simulate(params, seed=1)
    residual = data.y - 0.5 * data.x - np.where(data.state == 1, -1, 2)
    assert (residual.mean(), residual.std()) == pytest.approx((0, 0.3), abs=0.01)
    states = data.state.to_numpy().reshape(-1, 3)
    assert (states[:, 0] == 1).mean() == pytest.approx(0.731, abs=0.02)
    to_first = [(states[:, 1:][states[:, :-1] == k] == 1).mean() for k in (1, 2)]
    assert to_first == pytest.approx([0.881, 0.269], abs=0.025)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": -1}, "must be positive"),
        ({"coef": [1, 2, 3]}, "must have shape"),
        ({"beta": 1}, "Unknown parameter 'beta'"),
    ],
)
def test_bad_parameters(trial_model, trial_fit, change, message):
    with pytest.raises(blm.InputError, match=message):
        trial_model.simulate(trial_fit.optimum(0).to_dict() | change)
    with pytest.raises(blm.InputError, match="No value is given for"):
        trial_model.simulate({"coef": [1, 2]})
