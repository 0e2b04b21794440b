"""Are estimates, survival and incidence right where several awkward things meet?

    python -m benchmarks.awkward_follow_up [REPLICATES [SUBJECTS]]

The cohorts are drawn in plain NumPy, by ``tests/follow_up/awkward.py``.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.running.parallel import run_all
from tests.follow_up.test_awkward_cohorts import STUDIES


def replicate(n_subjects, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        tables = {study.__name__: study(n_subjects, seed) for study in STUDIES}
    return pd.concat(tables, names=["cohort", "quantity"])


def summarise(tables):
    rows = pd.concat(tables)
    rows["error"] = rows.estimate - rows.truth
    rows["covers"] = np.where((rows.lower <= rows.truth) & (rows.truth <= rows.upper), 100, 0)
    return rows.groupby(["cohort", "quantity"], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        its_error=("error", "sem"),
        sd=("error", "std"),
        se=("se", "median"),
        covers=("covers", "mean"),
    )


def main(replicates="200", subjects="400"):
    from benchmarks.awkward_follow_up import replicate as importable

    task = partial(importable, int(subjects))
    tables = run_all(task, range(int(replicates)), label="Replicates")
    print(summarise(tables).round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
