"""How much bias does each row of analyse_trial keep, when the unseen response itself causes dropout?

python -m benchmarks.unseen_response [TRIALS] [SUBJECTS]

Each row is compared with the ANCOVA of the same trial before any response was deleted. That takes
out most of the sampling error, so that a few trials show the bias.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import bayeslm as blm
from bayeslm.running.parallel import run_all
from benchmarks.trials import COVARIANCE

IMPUTATIONS = 40  # Their Monte Carlo error is far below the biases.
CONTROL_MEANS = np.array([-1.7, -2.8, -4.2, -4.8])
EFFECTS = np.array([0, -1.4, -2.2, -2.8])


def simulate(rng, n):
    """A trial like the antidepressant one, and the effect that its complete data would show.

    A patient leaves because of the score that the next visit would have had. Controls with a bad
    score leave far more readily than the treated do.
    """
    arm = np.arange(n) % 2
    base = rng.normal(18, 5.5, n)
    means = CONTROL_MEANS + np.outer(arm, EFFECTS) - 0.3 * (base[:, None] - 18)
    y = means + rng.multivariate_normal(np.zeros(4), COVARIANCE, n, method="cholesky")
    steepness = np.where(arm == 0, 0.3, 0.05)
    leaves = rng.random((n, 4)) < expit(-2.2 + steepness[:, None] * (y + 4))
    leaves[:, 0] = False
    gone = np.logical_or.accumulate(leaves, axis=1)
    data = pd.DataFrame(
        {
            "id": np.arange(n).repeat(4),
            "arm": arm.repeat(4),
            "base": base.repeat(4),
            "visit": np.tile([1, 2, 3, 4], n),
            "y": np.where(gone, np.nan, y).ravel(),
        }
    )
    design = np.column_stack([arm, np.ones(n), base])
    return data, np.linalg.lstsq(design, y[:, -1])[0][0]


def replicate(task):
    number, n = task
    data, complete_effect = simulate(np.random.default_rng(number), n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        analysis = blm.analyse_trial(
            data,
            response="y",
            subject="id",
            time="visit",
            by="arm",
            adjust=["base"],
            m=IMPUTATIONS,
            seed=number,
            workers=1,
            progress=False,
        )
    missing = data["y"][data["visit"] == 4].isna().mean()
    return analysis.table.assign(
        error=analysis.table["estimate"] - complete_effect, missing=missing
    )


def main(trials="8", subjects="400"):
    from benchmarks.unseen_response import replicate as importable

    tasks = [(number, int(subjects)) for number in range(int(trials))]
    rows = pd.concat(run_all(importable, tasks, label="Trials"))
    table = rows.groupby("model", sort=False).agg(
        bias=("error", "mean"), mc_error=("error", "sem"), se=("se", "median")
    )
    table["share of the MMRM's bias"] = table["bias"] / table.loc["MMRM", "bias"]
    print(f"{rows['missing'].mean():.0%} of the last responses are missing.")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
