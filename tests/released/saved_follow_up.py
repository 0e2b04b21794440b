"""Results of the second release in tests/fixtures, and the figures that each must keep.

Their subjects are the awkward ones, whom later editions read otherwise.
To add files of a release, run this under it: python -m tests.released.saved_follow_up VERSION
"""

import json
import sys
import warnings

import numpy as np

import bayeslm as blm
from tests.follow_up import cohorts
from tests.panels import gaussian_trial, model
from tests.released.saved_fits import FIXTURES


def with_skips(frame, share=0.25):
    skipped = np.random.default_rng(2).random(len(frame)) < share
    return frame.assign(y=frame.y.mask(skipped))


def with_late_entry(frame):
    return frame[frame.t > frame.id % 3]


def models():
    in_time = cohorts.WITH_EXITS | {"hazard": "t", "transition": "I(t > 3)"}
    mixed = cohorts.WITH_EXITS | {"random": "1", "states": 1}
    lagged = {"family": "gaussian", "random": "1", "states": 1}
    reasons = cohorts.with_reasons(150)[0]
    binary = with_skips(cohorts.autoregressive(120))
    binary["y"] = (binary.y > 2).astype(float).where(binary.y.notna())
    return {
        "held_time": model("y ~ arm", cohorts.cohort(80), **in_time),
        "late_frailty": model("y ~ arm", with_late_entry(cohorts.cohort(80, sd=1)), **mixed),
        "late_entry": model("y ~ arm", with_late_entry(reasons), **cohorts.BY_REASON),
        "skips": model("y ~ arm", with_skips(reasons), **cohorts.BY_REASON),
        "lag_gaps": model("y ~ lag(y)", with_skips(cohorts.autoregressive(80)), **lagged),
        "binary_lag_gaps": model("y ~ lag(y)", binary, transition=None, initial="1"),
        "no_response": model("y ~ arm", with_skips(gaussian_trial(90, 3), 0.4), family="gaussian"),
    }


def figures(result, name):
    estimates = result.estimates()
    numbers = {
        "fit": [result.loglik, result.criteria["BIC"], result.n_subjects, result.n_obs],
        "estimates": estimates.estimate.tolist(),
        "se": estimates.se.tolist(),
        "states": result.decode().p_1[:24].tolist(),
    }
    if "lag" not in name:  # Under a lag, predictions are simulated.
        numbers["predictions"] = blm.predict(result, times=[6]).estimate[:24].tolist()
    if name in ("held_time", "skips"):
        numbers["incidence"] = blm.cumulative_incidence(result, times=[6]).estimate.tolist()
        numbers["survival"] = blm.marginal_means(result, times=[6]).survival.tolist()
    return {"parameters": estimates.index.tolist(), "numbers": numbers}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {name: built.fit("map", seed=1, starts=4) for name, built in models().items()}
    results["sampled"] = models()["no_response"].sample(40, tune=100, chains=2, seed=1, starts=2)
    for name, result in results.items():
        path = FIXTURES / f"{name}_v{sys.argv[1]}.nc"
        assert not path.exists(), "A released file is never written again."
        result.save(path)
        path.with_suffix(".json").write_text(json.dumps(figures(result, name)))
