"""Do the intervals of analyse_trial cover, on trials that no latent Markov model generated?

python -m benchmarks.trial_coverage [TRIALS] [FOLDER] [GENERATOR ...]

Every setting is the default. A FOLDER keeps each trial's rows, and is resumed from.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.running.parallel import run_all
from benchmarks.trials import GENERATORS

COLUMNS = {"response": "y", "subject": "id", "time": "visit", "by": "arm", "adjust": ["base"]}


def kept_or_made(folder, name, make):
    """The table that an earlier run left in the folder, or else a new one, which is left there."""
    path = Path(folder) / f"{name}.csv" if folder else None
    if path is not None and path.exists():
        return pd.read_csv(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        rows = make()
    if path is not None:
        rows.to_csv(path, index=False)
    return rows


def _analysed(number, name):
    data, family, effect = GENERATORS[name](np.random.default_rng([number, *name.encode()]))
    analysis = blm.analyse_trial(
        data, **COLUMNS, family=family, seed=number, workers=1, progress=False
    )
    rows = analysis.table[["model", "estimate", "se", "lower", "upper", "flag"]]
    return rows.assign(generator=name, effect=effect)


def replicate(folder, task):
    number, name = task
    return kept_or_made(folder, f"{name}_{number}", partial(_analysed, number, name))


def summarise(rows, keys):
    """A trial with no interval counts as not covering."""
    covers = (rows.lower <= rows.effect) & (rows.effect <= rows.upper)
    rows = rows.assign(
        error=rows.estimate - rows.effect,
        covers=np.where(covers, 100, 0),
        flagged=np.where(rows.flag.fillna("") == "", 0, 100),
    )
    table = rows.groupby(keys, sort=False).agg(
        trials=("error", "size"),
        failed=("se", lambda se: se.isna().sum()),
        bias=("error", "mean"),
        sd=("error", "std"),
        se=("se", "median"),
        covers=("covers", "mean"),
        flagged=("flagged", "mean"),
    )
    return table.round(3).sort_index(level=0, sort_remaining=False).to_string()


def main(trials="200", folder=None, *generators):
    from benchmarks.trial_coverage import replicate as importable

    tasks = [(number, name) for number in range(int(trials)) for name in generators or GENERATORS]
    rows = pd.concat(run_all(partial(importable, folder), tasks, label="Trials"))
    print(summarise(rows, ["generator", "model"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
