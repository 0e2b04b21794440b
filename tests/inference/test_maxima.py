"""Which maxima are one, which rivals are listed, and the search under fixed logits."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bayeslm.errors import codes_of
from bayeslm.inference.sampling.modes import good_modes
from tests.panels import model

QUIET = {"seed": 1, "workers": 1, "progress": False}


def long_frame(responses, times=None):
    n, T = responses.shape
    times = range(T) if times is None else times
    return pd.DataFrame(
        {"id": np.repeat(range(n), T), "t": np.tile(times, n), "y": responses.ravel()}
    )


def mirrored_classes(stretch=1.0, seed=1):
    """Groups at -4, 0 and 4 for two classes. The data are their own mirror image, times ``stretch``."""
    half = np.repeat([0.0] * 8 + [4.0] * 16, 4).reshape(-1, 4)
    half += np.random.default_rng(seed).normal(size=half.shape)
    frame = long_frame(np.vstack([half, -stretch * half]))
    return model("y ~ 1", frame, family="gaussian", initial="1", transition=None)


def test_maxima_of_equal_height_stay_apart():
    fit = mirrored_classes().fit(starts=20, **QUIET)
    assert fit.optima.loglik[0] == pytest.approx(fit.optima.loglik[1], abs=1e-6)
    one, other = (fit.optimum(row)[["Intercept[1]", "Intercept[2]"]].to_numpy() for row in (0, 1))
    np.testing.assert_allclose(one, -other[::-1], atol=1e-3)


def test_maxima_that_fit_every_subject_alike_stay_apart():
    """Seen at every second occasion, a chain that mostly stays looks like one that mostly switches."""
    rng = np.random.default_rng(0)
    states = (rng.random((150, 9)) < 0.15).cumsum(axis=1) + rng.integers(2, size=(150, 1))
    frame = long_frame(rng.normal(4 * (states[:, ::2] % 2)), times=range(0, 9, 2))
    built = model(
        "y ~ 1", frame, family="gaussian", initial="1", transition="1", occasions=range(9)
    )
    fit = built.fit(starts=30, **QUIET)
    stays = sorted(fit.optimum(row)["transition[1->1]:Intercept"] for row in (0, 1))
    assert fit.optima.loglik[0] == pytest.approx(fit.optima.loglik[1], abs=1e-4)
    assert stays[0] < -1 and stays[1] > 1 and "rival_maximum" in codes_of(fit.warnings)


def test_a_flat_top_is_one_maximum():
    """One binary response for each subject says only what the overall share is."""
    frame = long_frame(np.resize([0, 0, 1], (60, 1)))
    fit = model("y ~ 1", frame, initial="1", transition=None).fit(starts=12, **QUIET)
    assert fit.optima.starts.tolist() == [12]


@pytest.mark.parametrize("seed", range(4))
def test_the_default_search_warns_of_a_rival_and_the_profile_spans_it(seed):
    fit = mirrored_classes(1.003, seed).fit(seed=seed, workers=1, progress=False)
    rival = fit.optimum(1)["Intercept[1]"]
    printed = fit.estimates().loc["Intercept[1]"]
    assert fit.loglik - fit.optima.loglik[1] < 1.92 and not printed.lower < rival < printed.upper
    assert "rival_maximum" in codes_of(fit.warnings)
    interval = fit.profile("Intercept[1]")
    assert (
        interval.lower
        < min(rival, printed.estimate)
        < max(rival, printed.estimate)
        < interval.upper
    )


def markov_frame(first, moves, records, n=300, T=5):
    rng = np.random.default_rng(1)
    states = np.empty((n, T), int)
    for i, t in np.ndindex(n, T):
        states[i, t] = rng.choice(3, p=moves[states[i, t - 1]] if t else first)
    return long_frame(np.vectorize(lambda state: 1 + rng.choice(3, p=records[state]))(states))


MOVES = [[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.2, 0.2, 0.6]]
RECORDS = [[0.95, 0.03, 0.02], [0.05, 0.9, 0.05], [0.0, 0.15, 0.85]]


@pytest.mark.parametrize(
    ("name", "neighbour", "log_odds"),
    [
        ("y[2]~Intercept[3]", "y[3]~Intercept[3]", np.log(0.85 / 0.15)),
        ("transition[1->1]:Intercept", "transition[1->2]:Intercept", np.log(0.3 / 0.7)),
        ("initial[1]:Intercept", "initial[2]:Intercept", 0.0),
    ],
)
def test_a_large_fixed_logit_rules_out_only_the_reference(name, neighbour, log_odds):
    frame = markov_frame([0.5, 0.5, 0.0], MOVES, RECORDS)
    free = model("y ~ 1", frame, 3, family="categorical", initial="1", transition="1")
    fit = free.fit(fixed={name: 25}, starts=20, **QUIET)
    # The constraint is true, so it costs little. The best fit may name the states in another order.
    assert fit.loglik > free.fit(starts=10, **QUIET).loglik - 3
    assert abs(fit.reported[neighbour] - 25) < abs(log_odds) + 4


def test_a_wide_mode_has_more_mass_than_a_narrow_one_of_its_height():
    def density(point):
        """Two normal bumps of one height, with the sds 0.1 and 0.3."""
        centre, sd = (-5, 0.1) if point[0] < 0 else (5, 0.3)
        return -0.5 * ((point[0] - centre) / sd) ** 2, -(point - centre) / sd**2

    density.prior = SimpleNamespace(point=np.asarray)
    optima = [SimpleNamespace(values=[centre], height=0.0, flaw=None) for centre in (-5.0, 5.0)]
    assert [mode.mass for mode in good_modes(density, optima)] == pytest.approx([0.75, 0.25])
