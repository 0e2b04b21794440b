"""Real panels at default settings, against msm, lme4, LMest and independent code."""

import re

import numpy as np
import pytest

from tests.panels import model

TOENAIL = {"time": "month", "occasions": "continuous", "initial": "1", "transition": "1"}


def check(fit, loglik, expected, tolerance=2e-3):
    assert fit.loglik == pytest.approx(loglik, abs=0.005)
    found = fit.estimates().estimate[list(expected)].tolist()
    assert found == pytest.approx(list(expected.values()), rel=tolerance, abs=1e-3)
    assert fit.converged


def test_a_full_covariance(real):
    options = {"time": "time", "family": "gaussian", "initial": "1", "transition": "1"}
    fit = model(["anti ~ 1", "self ~ anti"], real("nlsy"), 3, **options).fit(seed=1)
    check(fit, -7364.0051, {"self~anti": -0.20558 / 0.44934, "anti~sd": 0.44934**0.5})


def test_a_lag(real):
    options = {"time": "time", "initial": "1", "transition": None}
    fit = model("Y2Employment ~ lag(Y2Employment)", real("psid"), **options).fit(seed=1)
    check(fit, -3652.4172, {"lag(Y2Employment)": 2.6903})


def test_a_random_intercept_in_a_logit(real):
    built = model("severe ~ terbinafine * month", real("toenail"), 1, time="visit", random="1")
    expected = {
        "Intercept[1]": -1.61828,
        "month": -0.391,
        "terbinafine:month": -0.13679,
        "random_sd": 4.00658,
    }
    fit = built.fit()
    check(fit, -625.3985, expected)
    assert not any("nodes" in warning for warning in fit.warnings)
    (coarse,) = [w for w in built.replace(nodes=9).fit().warnings if "nodes" in w]
    advised = built.replace(nodes=int(re.search(r"nodes=(\d+)", coarse)[1])).fit()
    assert advised.loglik == pytest.approx(-625.3985, abs=0.005)


def test_a_linear_mixed_model(real):
    formula = "lcount ~ years + age + packs + partners + drugs + cesd"
    fit = model(formula, real("cd4"), 1, time="visit", family="gaussian", random="1").fit()
    check(fit, -1376.2761, {"years": -0.140781, "random_sd": 0.329755, "sd": 0.378308})


def test_irregular_visits(real):
    data = real("toenail")
    fit = model("severe ~ 1", data, **TOENAIL).fit(seed=1)
    assert fit.loglik == pytest.approx(-540.3913, abs=1e-3)
    assert fit.intensities().estimate.tolist() == pytest.approx([0.010745, 0.216244], rel=2e-3)
    assert fit.mean_stays().estimate.tolist() == pytest.approx(
        [1 / 0.010745, 1 / 0.216244], rel=2e-3
    )
    repeated = data[data.groupby("id").id.transform("size") > 1]
    fit = model("severe ~ 1", repeated, **TOENAIL | {"transition": "terbinafine"}).fit(seed=1)
    assert fit.loglik == pytest.approx(-534.5719, abs=1e-3)


def test_death_at_exact_times(real):
    data = real("fev")
    data["why"] = np.where(data.death_day.notna(), "death", None)
    built = model(
        "fev ~ acute", data, subject="ptnum", time="days", family="gaussian", dispersion="state",
        occasions="continuous", forbidden=[(1, 2)], hazard="1", exit_reason="why",
        exit_time="death_day", terminal=["death"],
    )  # fmt: skip
    fit = built.fit(seed=1)
    check(fit, -25755.3178, {"Intercept[2]": 100.974, "acute": -8.918, "sd[1]": 17.992})
    assert (1e4 * fit.intensities().estimate).tolist() == pytest.approx(
        [7.609, 5.818, 0.816], rel=5e-3
    )
    all_high = built.fit(seed=1, fixed={"initial[1]:Intercept": -700})
    assert all_high.loglik == pytest.approx(-25798.9454, abs=0.005)
