"""Which model recovers the mean at the last occasion, when dropout depends on the hidden state?

python -m benchmarks.dropout_bias [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bayeslm as blm
from bayeslm.running.parallel import run_all

N, T = 500, 5
MODELS = {
    "ignorable chain": {"initial": "1", "transition": "1"},
    "M1": {},
    "joint model": {"hazard": "1"},
}


def true_mean():
    shares = np.array([0.6, 0.4]) @ np.linalg.matrix_power([[0.8, 0.2], [0.2, 0.8]], T - 1)
    return shares @ [stats.norm.expect(lambda x, u=u: expit(u + 0.5 * x)) for u in (1.0, -1.5)]


def replicate(number):
    data = blm.paper.joint_scheme(N, T, seed=number, complete=True)
    seen = data.y[data.time == T].dropna()
    rows = [("complete cases", seen.mean(), *(seen.mean() + 1.96 * seen.sem() * np.array([-1, 1])))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        for name, chain in MODELS.items():
            model = blm.LatentMarkov("y ~ x", data, subject="id", time="time", states=2, **chain)
            for method in ("ml", "map"):
                last = blm.marginal_means(
                    model.fit(method, starts=5, seed=number, workers=1, progress=False)
                ).iloc[-1]
                rows.append((f"{name}, {method.upper()}", last.estimate, last.lower, last.upper))
    return rows


def main(replicates="200"):
    from benchmarks.dropout_bias import replicate as importable

    truth, runs = true_mean(), run_all(importable, range(int(replicates)), label="Replicates")
    table = pd.DataFrame(
        [row for run in runs for row in run], columns=["model", "estimate", "lower", "upper"]
    )
    table = table.assign(
        error=table.estimate - truth, covers=(table.lower <= truth) & (truth <= table.upper)
    )
    summary = table.groupby("model", sort=False).agg(
        bias=("error", "mean"),
        mcse=("error", "sem"),
        sd=("error", "std"),
        coverage=("covers", "mean"),
        no_interval=("lower", lambda s: s.isna().sum()),
    )
    print(
        f"True mean {truth:.4f}. A replicate with no interval counts as not "
        f"covering.\n{summary.round(3).to_string()}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
