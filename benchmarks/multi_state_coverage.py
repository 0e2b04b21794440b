"""Bias and coverage of a misclassified multi-state model, and the size of the bootstrap test.

    python -m benchmarks.multi_state_coverage [COHORTS [TESTS]]

The data come from plain NumPy: exact jump times, irregular visits, wrong records, and deaths as rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayeslm as blm
from benchmarks.timing import row
from tests.states import cohorts

QUIET = {"seed": 1, "workers": 1, "progress": False}
LIMITS = ["estimate", "lower", "upper"]


def truths():
    generators = [cohorts.generator(cohorts.rates_of(smoker)) for smoker in (0, 1)]
    lifelong = [np.linalg.inv(-q[:3, :3])[0] for q in generators]
    after_five = np.mean([expm(5 * q)[0] for q in generators], axis=0)
    first_five = lifelong[1] - expm(5 * generators[1])[0, :3] @ np.linalg.inv(
        -generators[1][:3, :3]
    )
    return {
        "hazard ratio of 1 to 2": 2.0,
        "chance that 2 is recorded as 1": cohorts.WRONG[1, 0],
        "a smoker's years in state 2, up to year 5": first_five[1],
        "life expectancy": np.sum(lifelong) / 2,
        "share dead at year 5": after_five[3],
    }


def estimates(seed):
    fit = blm.LatentMarkov(
        "state ~ 1",
        cohorts.cohort(600, seed, cohorts.WRONG),
        **cohorts.MULTI_STATE,
        transition={(1, 2): "smoker"},
        misclassified=cohorts.NEIGHBOURS,
        known="first",
    ).fit(**QUIET)
    shares = blm.prevalence(fit, [5]).rename(columns={"expected": "estimate"})
    found = [
        fit.hazard_ratios().iloc[0],
        fit.probabilities("response").query("state == 2 and category == 1").iloc[0],
        fit.time_in_states(5, at={"smoker": 1}).iloc[1],
        fit.life_expectancy(),
        shares.iloc[3],
    ]
    return [figures[LIMITS].to_numpy(float) for figures in found]


def coverage(n_cohorts):
    found = np.array([estimates(seed) for seed in range(n_cohorts)])
    row("figure", "truth", "bias", "sd", "coverage")
    for number, (name, truth) in enumerate(truths().items()):
        estimate, lower, upper = found[:, number].T
        covers = np.mean((lower <= truth) & (truth <= upper))
        bias = estimate.mean() - truth
        row(name, f"{truth:.3f}", f"{bias:.3f}", f"{estimate.std():.3f}", f"{covers:.1%}")


def p_value(seed):
    """Of two latent classes against one, where there is one."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(100), 4), "t": np.tile(range(4), 100)})
    data["y"] = rng.normal(size=len(data))
    model = blm.LatentMarkov(
        "y ~ 1",
        data,
        subject="id",
        time="t",
        states=2,
        family="gaussian",
        initial="1",
        transition=None,
    )
    options = QUIET | {"seed": seed, "test": "bootstrap", "replicates": 19, "starts": 1}
    return blm.select(model, [1, 2], {"classes": {}}, **options).table["p_value"].iloc[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    n_tests = int(sys.argv[2]) if len(sys.argv) > 2 else 200
    p_values = np.array([p_value(seed) for seed in range(n_tests)])
    for size in (0.05, 0.25) if n_tests else ():
        row(f"bootstrap test at {size}", f"{np.sum(p_values <= size)} of {n_tests} reject")
