"""What the imputers draw, against the distributions that made the data."""

import numpy as np
import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.analysis.trial.state_search import choose_models
from bayeslm.errors import codes_of
from benchmarks import trials
from tests.panels import model
from tests.trial.conftest import analyse

RUN = {"seed": 1, "workers": 1, "progress": False}


def test_a_jump_joins_the_own_arms_past_to_the_references_future():
    """Subject 1 skips visit 0, is seen at visit 1, and jumps to the reference from visit 2."""
    rng = np.random.default_rng(0)
    reference = 0.3 * np.eye(4) + 0.7
    own = 4 * (0.8 * np.eye(4) + 0.2)
    y = np.empty((6000, 4))
    y[::2] = rng.multivariate_normal(np.zeros(4), reference, 3000)
    y[1::2] = rng.multivariate_normal(np.zeros(4), own, 3000)
    y[1, [0, 2, 3]] = np.nan
    subject, visit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "t": visit, "arm": subject % 2, "y": y.ravel()})
    fit = model("y ~ arm * C(t)", data, 1, family="gaussian").fit(**RUN)
    options = {"by": "arm", "reference": 0, "after_dropout": "jump_to_reference"}
    completed = blm.impute(fit, 400, imputer="MMRM", covariance_by_arm=True, **options, **RUN)
    drawn = np.array([completed[number].y[[4, 6, 7]] for number in range(400)])

    # The gap given visit 1 in the own arm, and then the future given both in the reference.
    gap_variance = own[0, 0] - own[0, 1] ** 2 / own[1, 1]
    slopes = np.linalg.solve(reference[:2, :2], reference[:2, 2:])
    on_gap = np.append(1, slopes[0])
    expected = gap_variance * np.outer(on_gap, on_gap)
    expected[1:, 1:] += reference[2:, 2:] - reference[2:, :2] @ slopes
    assert np.cov(drawn.T) == pytest.approx(expected, rel=0.3)  # about four standard errors


def test_needless_states_seldom_win_a_draw():
    rng = np.random.default_rng(0)
    subject, visit = np.indices((200, 4)).reshape(2, -1)
    y = 3 * (subject % 2) + rng.normal(size=len(subject))
    data = pd.DataFrame({"id": subject, "t": visit, "y": y})
    options = {"family": "gaussian", "initial": "1", "transition": "1"}
    fits = [model("y ~ 1", data, states, **options).fit("map", **RUN) for states in (1, 2, 4)]
    shares = np.bincount(choose_models(fits, 100, seed=1), minlength=3) / 100
    assert shares[0] == 0
    assert shares[1] > 0.8


def test_imputations_range_over_sizes_that_fit_alike_with_noise_of_their_own(normal_trial):
    analysis = analyse(normal_trial, models=["ignorable"], states=None, starts=None, m=40)
    rows = analysis.further.rows
    counts = [len(draws) for draws in rows.sources["ignorable"].draws]
    assert len(counts) == 2
    assert min(counts) > 0
    uniforms = rows.imputed(rows.route("ignorable")).first.uniforms
    assert len(np.unique(uniforms, axis=0)) == 40


def test_an_imputer_far_from_the_mmrm_is_flagged():
    """With one state and no random effect it forgets the past, on which leaving depends."""
    data = trials.normal(np.random.default_rng(0), 3000).data
    data = data[(data.arm == 0) | (data.visit < 4) | (data.groupby("id").y.shift() < -6)]
    analysis = analyse(data, models=["MMRM", "ignorable"], states=1, random=False, m=5)
    assert any("standard errors from the MMRM" in warning for warning in analysis.warnings)
    assert "row_misfits" in codes_of(analysis.warnings)
