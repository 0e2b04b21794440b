"""Do the intervals of analyse_trial cover, on trials that no latent Markov model generated?

python -m benchmarks.trial_coverage [TRIALS] [FOLDER]

A FOLDER keeps each trial's rows, and is resumed from.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm
from bayeslm.analysis.trial.assumptions import LABELS, ImputedRows, tabulate
from bayeslm.analysis.trial.estimator import Estimator
from bayeslm.analysis.trial.imputation_model import ImputationModels
from bayeslm.analysis.trial.state_count import choose_states
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification
from bayeslm.running.parallel import run_all
from benchmarks.trials import GENERATORS

IMPUTATIONS, STARTS = 10, 2  # Far fewer than the defaults, to keep the study under two hours.
# Where dropout is at random, these rows assume something false, and need a fit each.
NOT_AT_RANDOM, WITH_EVERY_ROW = ("M2", "M1", "appendix", "joint"), 100


def replicate(folder, task):
    number, name = task
    path = folder and Path(folder) / f"{name}_{number}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    data, family, effect = GENERATORS[name](np.random.default_rng([number, *name.encode()]))
    unsuited = ["by reason", *["MMRM"] * (family != "gaussian")]
    names = [model for model in LABELS if model not in unsuited]
    if name != "state_dependent" and number >= WITH_EVERY_ROW:
        names = [model for model in names if model not in NOT_AT_RANDOM]
    spec = Specification("y ~ 1", "id", "visit", 2, family, initial="1", transition="1")
    # The steps of analyse_trial, without its tables for the other numbers of states.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        models = ImputationModels(prepare(spec, data), "arm", ["base"])
        estimand = models.estimand("difference")
        estimator = Estimator.choose(estimand, "rubin", IMPUTATIONS, None, number, 1)
        options = {"seed": number, "starts": STARTS, "workers": 1, "progress": False}
        chosen, _ = choose_states(
            partial(ImputedRows, models, estimator, "latent Markov", None, options)
        )
        rows = tabulate(names, chosen, estimand)[0][["model", "estimate", "se", "lower", "upper"]]
    rows = rows.assign(generator=name, effect=effect, states=chosen.states)
    if path:
        rows.to_csv(path, index=False)
    return rows


def summarise(rows):
    """A trial with no interval counts as not covering."""
    rows = rows.assign(
        error=rows.estimate - rows.effect,
        covers=100 * ((rows.lower <= rows.effect) & (rows.effect <= rows.upper)),
    )
    return rows.groupby(["generator", "model"], sort=False).agg(
        trials=("error", "size"),
        failed=("se", lambda se: se.isna().sum()),
        bias=("error", "mean"),
        sd=("error", "std"),
        se=("se", "median"),
        covers=("covers", "mean"),
        states=("states", "mean"),
    )


def main(trials="400", folder=None):
    from benchmarks.trial_coverage import replicate as importable

    tasks = [(number, name) for number in range(int(trials)) for name in GENERATORS]
    rows = pd.concat(run_all(partial(importable, folder), tasks, label="Trials"))
    print(summarise(rows).round(3).sort_index(level=0, sort_remaining=False).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
