"""How much does the seed move each imputed row of a default analysis?

python -m benchmarks.trial_seeds [SEEDS] [starts]

The starts of the search are the same under every seed. With the word "starts" they change too, which
shows how much the answer owes to those that happen to be used.
"""

import sys
import warnings

import pandas as pd

import bayeslm as blm
from bayeslm.analysis.trial import state_search
from benchmarks.peers import data_file

TRIALS = {
    "antidepressant": {
        "response": "CHANGE",
        "subject": "PATIENT",
        "time": "VISIT",
        "by": "THERAPY",
        "reference": "PLACEBO",
        "adjust": ["BASVAL"],
    },
    "btheb": {
        "response": "bdi",
        "subject": "id",
        "time": "month",
        "by": "treatment",
        "reference": "TAU",
        "adjust": ["base", "drug", "length"],
    },
}


def _table(name, seed, moves_starts):
    state_search.SEED_OF_STARTS = seed if moves_starts else 0
    data = pd.read_csv(data_file(name))
    options = {"family": "gaussian", "seed": seed, "workers": 1, "progress": False}
    return blm.analyse_trial(data, **TRIALS[name], **options).table.assign(trial=name)


def main(seeds="8", starts=None):
    warnings.simplefilter("ignore", blm.FitWarning)
    seeds = range(1, int(seeds) + 1)
    rows = pd.concat(_table(name, seed, starts == "starts") for name in TRIALS for seed in seeds)
    by_row = rows[rows.mc_error > 0].groupby(["trial", "model"], sort=False)
    table = by_row[["estimate", "se", "mc_error"]].mean().assign(sd=by_row.estimate.std())
    table = table.assign(sd_over_mc_error=table.sd / table.mc_error, sd_over_se=table.sd / table.se)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
