"""Does the default search list the maxima that the data cannot reject?

python -m benchmarks.rival_maxima [PANELS]

Each small panel has more groups of subjects than its model has states, so several ways of merging
them fit about as well. The default search is compared with 60 starts that are all finished.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayeslm as blm

RIVAL_GAP = 1.92
SAME_HEIGHT = 0.011
ONE_CORE = {"workers": 1, "progress": False}


def _model(number):
    rng = np.random.default_rng(number)
    n_groups = rng.integers(3, 6)
    states = 2 if n_groups == 3 else int(rng.integers(2, 4))
    levels = 2.5 * np.arange(n_groups).repeat(12)
    y = levels[:, None] + rng.normal(size=(len(levels), 4))
    family = "gaussian"
    if number % 2:  # A near mirror image of the subjects gives maxima of almost equal height.
        y = np.vstack([y, y.max() + y.min() - 1.002 * y])
    elif number % 4 == 2:
        family = "bernoulli"
        y = (y + rng.normal(0, 3, y.shape) > levels.mean()).astype(int)
    subjects, times = np.indices(y.shape).reshape(2, -1)
    return blm.LatentMarkov(
        "y ~ 1",
        pd.DataFrame({"id": subjects, "t": times, "y": y.ravel()}),
        subject="id",
        time="t",
        states=states,
        family=family,
        initial="1",
        transition=None if number % 3 else "1",
    )


def rivals(number):
    """The maxima of the thorough search that are near its best, and whether each is listed."""
    model = _model(number)
    listed = model.fit(seed=number, **ONE_CORE).optima.loglik.to_numpy()
    thorough = model.fit(seed=99, starts=60, **ONE_CORE)
    near = thorough.optima.loglik[thorough.optima.loglik > thorough.loglik - RIVAL_GAP]
    return pd.DataFrame(
        {
            "family": model.structure.outcomes[0].family.name,
            "listed": [np.abs(listed - loglik).min() < SAME_HEIGHT for loglik in near],
        }
    )


def main(panels="40"):
    warnings.simplefilter("ignore", blm.FitWarning)
    found = pd.concat(map(rivals, range(int(panels))))
    print(found.groupby("family").listed.agg(maxima="size", listed="sum"))


if __name__ == "__main__":
    main(*sys.argv[1:])
