"""Is the row "by event" unbiased, and does it cover, when its strategy is the true one?

python -m benchmarks.event_coverage [TRIALS] [SUBJECTS] [FOLDER]

A FOLDER keeps each trial's rows, and is resumed from. One very large trial shows a bias quickly.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.running.parallel import run_all
from benchmarks.event_trials import ENDPOINTS, STRATEGIES, event_trial, true_effect
from benchmarks.trial_coverage import kept_or_made, summarise

# Far less than the defaults, to keep the study short: one model in place of the search.
QUICK = {"m": 20, "states": 2, "random": True, "starts": 2, "workers": 1, "progress": False}


def _analysed(subjects, number, endpoint, strategy):
    rng = np.random.default_rng([number, *f"{endpoint} {strategy}".encode()])
    data, arguments = event_trial(rng, endpoint, strategy, subjects)
    imputers = ["latent Markov", "MMRM"] if endpoint == "continuous" else ["latent Markov"]
    tables = [
        blm.analyse_trial(data, **arguments, **QUICK, models=[], imputer=imputer, seed=number).table
        for imputer in imputers
    ]
    rows = pd.concat(tables)[["imputer", "estimate", "se", "lower", "upper", "flag"]]
    return rows.assign(endpoint=endpoint, strategy=strategy)


def replicate(folder, task):
    return kept_or_made(folder, "_".join(map(str, task)), partial(_analysed, *task))


def main(trials="400", subjects="300", folder=None):
    from benchmarks.event_coverage import replicate as importable

    cells = [(endpoint, strategy) for endpoint in ENDPOINTS for strategy in STRATEGIES]
    tasks = [(int(subjects), number, *cell) for number in range(int(trials)) for cell in cells]
    rows = pd.concat(run_all(partial(importable, folder), tasks, label="Trials"))
    rows["effect"] = list(map(true_effect, rows.endpoint, rows.strategy))
    print(summarise(rows, ["endpoint", "imputer", "strategy"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
