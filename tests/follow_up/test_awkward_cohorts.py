"""Estimates, survival and incidence where several awkward things meet, against known truths."""

import numpy as np
import pytest

import bayeslm as blm
from tests.follow_up import awkward
from tests.panels import model

COLUMNS = ["estimate", "se", "lower", "upper"]
MOVE = "transition[1->2]:Intercept"


def figures(built, parameters, time, truths, method="ml"):
    """The estimate, its interval and the truth of these parameters, survival and incidence."""
    fit = built.fit(method, seed=1, starts=2, workers=1, progress=False)
    table = fit.estimates().loc[list(parameters), COLUMNS]
    means = blm.marginal_means(fit, times=[time]).iloc[-1]
    table.loc["survival"] = means[["survival", *(f"survival_{c}" for c in COLUMNS[1:])]].tolist()
    deaths = blm.cumulative_incidence(fit, times=[time]).query("reason == 'death'").iloc[-1]
    table.loc["incidence of death"] = deaths[COLUMNS].tolist()
    return table.assign(truth=[*parameters.values(), *truths])


def registry(n, seed):
    built = model("y ~ 1", awkward.registry(n, seed), hazard="t", **awkward.IN_REAL_TIME)
    parameters = {"hazard[death]~t": 0.15, MOVE: np.log(awkward.MOVES[0])}
    return figures(built, parameters, 6, awkward.real_time_truth(awkward.ageing, 6))


def late_in_real_time(n, seed):
    data = awkward.late_in_real_time(n, seed)
    built = model("y ~ 1", data, hazard="I(1 * (t >= 3))", origin=0, **awkward.IN_REAL_TIME)
    parameters = {"hazard[death]~I(1 * (t >= 3))": np.log(2), MOVE: np.log(awkward.MOVES[0])}
    return figures(built, parameters, 6, awkward.real_time_truth(awkward.doubling_at_3, 6))


def _entering_late(data):
    built = model("y ~ 1", data, family="gaussian", hazard="1", **awkward.BY_REASON)
    parameters = {
        "initial[1]:Intercept": np.log(awkward.FIRST[0] / awkward.FIRST[1]),
        "hazard[death]~Intercept[2]": np.log(0.2 / 0.75),
    }
    return figures(built, parameters, 5, awkward.grid_truth(first_at_risk=0))


def late_on_a_grid(n, seed):
    return _entering_late(awkward.late_on_a_grid(n, seed))


def waiting_for_the_first_visit(n, seed):
    return _entering_late(awkward.waiting_for_the_first_visit(n, seed))


def _with_lag(n, seed, family, lag):
    data = awkward.lag_with_gaps(n, seed, family)
    options = {"family": family, "hazard": "1", "exit_time": "end", **awkward.BY_REASON}
    built = model("y ~ lag(y)", data, **options)
    # With a binary response, the likelihood of about one cohort in 15 has no finite maximum.
    method = "map" if family == "bernoulli" else "ml"
    return figures(built, {"lag(y)": lag}, 5, awkward.grid_truth(first_at_risk=1), method)


def gaussian_lag(n, seed):
    return _with_lag(n, seed, "gaussian", 0.4)


def binary_lag(n, seed):
    return _with_lag(n, seed, "bernoulli", 1.0)


STUDIES = [
    registry,
    late_in_real_time,
    late_on_a_grid,
    waiting_for_the_first_visit,
    gaussian_lag,
    binary_lag,
]


@pytest.mark.parametrize("study", STUDIES)
def test_the_truth_is_found(study):
    table = study(n=1500, seed=0)
    assert ((table.estimate - table.truth).abs() < 3.5 * table.se).all(), table
    assert table.se["survival"] < 0.02
