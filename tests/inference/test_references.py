"""Values from an independent implementation, from depmixS4 and flexmix, and from the paper."""

import numpy as np
import pytest

from bayeslm.results.derived.criteria import information_criteria
from benchmarks import peers
from tests.panels import SKIN, model, skin_model

TABLE_7 = [0.022, 0.308, 0.774, 0.228, 0.084]


@pytest.mark.parametrize(
    ("states", "transition", "n_params", "loglik"),
    [
        (1, "S", 6, -2868.1038),
        (2, None, 9, -2776.1539),
        (3, None, 12, -2770.0766),
        (4, None, 15, -2768.8296),
        (2, "S", 13, -2767.6705),
    ],
)
def test_skin(skin, states, transition, n_params, loglik):
    fit = skin_model(skin, states, transition=transition).fit(seed=0)
    assert (fit.n_params, fit.n_subjects, fit.n_obs) == (n_params, 1683, 7081)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.converged


@pytest.mark.parametrize("seed", range(3))
def test_skin_with_three_moving_states(skin, seed):
    fit = skin_model(skin, 3).fit(seed=seed)
    assert fit.loglik >= -2732.70
    assert any("boundary" in warning for warning in fit.warnings)
    assert fit.se.notna().all()
    assert fit.estimates().se.isna().any()
    assert (fit.optima.loglik - fit.loglik).between(-2, -0.5).any()  # The race keeps the rivals.


def test_the_appendix_chain(skin):
    fit = skin_model(skin, 2, initial="C(S)", transition="C(S)").fit(seed=0)
    assert (fit.n_params, fit.loglik) == (20, pytest.approx(-2765.274, abs=0.01))
    assert "S = 1 make no transition" in str(fit.summary())


@pytest.mark.parametrize(
    ("name", "formula", "options", "n_params", "loglik", "coef"),
    [
        (
            "amenorrhea",
            "amenorrhea ~ dose + occasion",
            {"time": "occasion", "transition": None},
            6,
            -1932.6705,
            [0.2584, 0.9520],
        ),
        (
            "amenorrhea",
            "amenorrhea ~ dose + occasion",
            {"time": "occasion"},
            10,
            -1922.8868,
            [0.3416, 0.6224],
        ),
        (
            "skin_cancer",
            SKIN.replace("cancer", "count"),
            {"time": "year", "family": "poisson", "transition": None},
            9,
            -4051.2290,
            [0.0160, 0.1515, 0.5705, 0.1534, 0.0642],
        ),
        ("toenail", "severe ~ 1", {"time": "visit", "transition": "1"}, 6, -553.30422, []),
        (
            "cd4",
            "lcount ~ 1",
            {"time": "visit", "family": "gaussian", "varying": "1 + years", "dispersion": "state"},
            12,
            -1430.07789,
            [],
        ),
    ],
)
def test_other_panels(real, name, formula, options, n_params, loglik, coef):
    fit = model(formula, real(name), **options).fit(seed=0)
    assert (fit.n_params, fit.loglik) == (n_params, pytest.approx(loglik, abs=0.01))
    np.testing.assert_allclose(fit.coef, coef, atol=1e-3)
    if name == "cd4":
        np.testing.assert_allclose(
            fit.state_coef, [[6.3223, -0.1824], [6.8548, -0.0863]], atol=1e-3
        )
        np.testing.assert_allclose(
            fit.estimates().estimate[["sd[1]", "sd[2]"]], [0.4609, 0.3497], atol=1e-3
        )


@pytest.mark.parametrize("method", ["ml", "em"])
def test_table_7(skin, method):
    fit = skin_model(skin, 3, transition=None).fit(method, seed=0)
    assert fit.coef.round(3).tolist() == TABLE_7
    np.testing.assert_allclose(fit.se, [0.0052, 0.0986, 0.1124, 0.0177, 0.0968], atol=1e-4)
    np.testing.assert_allclose(fit.state_coef["Intercept"], [-6.997, -4.522, -2.997], atol=1e-3)
    assert round(fit.H, 3) == 0.448
    assert fit.warnings == []


def test_table_7_is_a_maximum_of_the_scan_engine_too(skin, uncompiled):
    built = skin_model(skin, 3, transition=None)
    fit = built.fit(seed=0)
    value, gradient = built.log_likelihood_function("scan")(fit.theta)
    assert value == pytest.approx(fit.loglik, abs=1e-9)
    np.testing.assert_allclose(gradient, 0, atol=0.01)


def test_criteria_give_table_5():
    expected = {
        "AIC": 5570.320,
        "AIC3": 5579.320,
        "AICc": 5570.428,
        "AICu": 5580.457,
        "BIC": 5619.175,
    }
    assert information_criteria(-2776.160, 9, 1683) == pytest.approx(expected, abs=1e-3)
    assert np.isnan(information_criteria(-5.0, 9, 10)["AICc"])


def test_a_tridiagonal_chain_as_in_lmest(real):
    options = {"family": "categorical", "initial": "1", "transition": "1"}
    built = model("srhs ~ 1", real("srhs")[:2400], 3, forbidden=[(1, 3), (3, 1)], **options)
    fit = built.fit(seed=0)
    table = fit.probabilities("response")
    health = (table.estimate * table.category.astype(float)).groupby(table.state).sum()
    assert fit.loglik == pytest.approx(-2800.930, abs=0.01)
    np.testing.assert_allclose(health, [0.787, 2.161, 3.331], atol=0.002)


def test_constraints_name_the_states_of_biofam(real):
    frame = real("biofam")
    frame = frame.assign(y2=frame.y2 == "childless", y3=frame.y3 == "with parents")
    built = model(
        ["y1 ~ 1", "y2 ~ 1", "y3 ~ 1"], frame, 5, family=["categorical", "bernoulli", "bernoulli"],
        initial="1", transition="1", forbidden=[(k, j) for k in range(1, 6) for j in range(1, k)],
    )  # fmt: skip
    fit = built.fit(seed=0)
    assert fit.n_params == 34
    assert fit.loglik > -14245.01


@pytest.mark.parametrize(
    ("name", "loglik"),
    [("rlms", -13392.932), ("srhs", -66571.828), ("criminal", -17993.463), ("psid", -6782.133)],
)
def test_lmests_own_examples(real_file, name, loglik):
    real_file(f"{name}.csv")
    assert peers.model(name).fit(seed=0).loglik == pytest.approx(loglik, abs=0.002)
