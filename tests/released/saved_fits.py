"""The fits in tests/fixtures, and the figures that each must keep.

To add files of a release, run this under it: python -m tests.released.saved_fits VERSION
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import bayeslm as blm
from tests.panels import gaussian_trial, model

FIXTURES = Path(__file__).parent.parent / "fixtures"
MODELS = {
    "joint": ("y ~ age + arm", {"hazard": "1 + arm", "censored": "ended"}),
    "classes": ("y ~ arm", {"classes": 2}),
    "responses": (["y ~ arm", "count ~ age"], {"family": ["gaussian", "poisson"]}),
    "ordinal": ("grade ~ arm", {"family": "ordinal"}),
    "spline": ("y ~ bs(age, df=4) + scale(t)", {}),
    "no_intercept": ("y ~ 0 + C(site) + age", {"transition": "0 + C(arm)"}),
    "comparisons": ("y ~ I((age > 50) + (arm == 1))", {}),
    "second_order": ("y ~ arm", {"order": 2, "transition": "C(S)"}),
}


def simulated():
    rng, frame = np.random.default_rng(1), gaussian_trial(90, 4)
    return frame.assign(
        age=rng.normal(50, 10, 90).round()[frame.id],
        site=frame.id % 3,
        ended=(frame.id % 7 == 0).astype(int),
        count=rng.poisson(np.exp(frame.true_state)),
        grade=np.digitize(frame.y + rng.normal(size=len(frame)), [-1.5, 0, 1.5]) + 1,
    )


def figures(result):
    response = result.structure.formulas.response_names[0]
    estimates = result.estimates()
    return {
        "labels": {
            "parameters": estimates.index.tolist(),
            "n_params": result.n_params,
            "viterbi": result.decode("viterbi").state.tolist(),
        },
        "warnings": result.warnings,
        "numbers": {
            "fit": [result.loglik, result.H, result.criteria["BIC"]],
            "estimates": estimates.estimate.tolist(),
            "se": estimates.se.tolist(),
            "predictions": blm.predict(result, response=response).estimate[:24].tolist(),
        },
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (formula, options) in MODELS.items():
        built = model(formula, simulated(), **{"family": "gaussian"} | options)
        fit = built.fit("map" if name in ("classes", "ordinal") else "ml", seed=1, starts=10)
        path = FIXTURES / f"{name}_v{sys.argv[1]}.nc"
        assert not path.exists(), "A released file is never written again."
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(figures(fit)))
