"""Do the intervals cover in continuous time, with reasons, a random intercept, and a lag?

    python -m benchmarks.follow_up_coverage [REPLICATES]

The data are drawn in plain NumPy, from the models that are fitted.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg

import bayeslm as blm
from bayeslm.running.parallel import run_all
from tests.follow_up import cohorts
from tests.panels import model


def _last(table, name="estimate"):
    stem = "" if name == "estimate" else f"{name}_"
    row = table.iloc[-1]
    return pd.Series(
        {"estimate": row[name], **{end: row[stem + end] for end in ("se", "lower", "upper")}}
    )


def continuous(seed):
    fit = model("y ~ x", cohorts.cohort(300, seed), **cohorts.WITH_EXITS).fit(
        seed=seed, starts=4, **QUIET
    )
    table = fit.estimates()
    rates = np.array([[0, 0.4, 0.03, 0.05], [0.2, 0, 0.25, 0.05], [0] * 4, [0] * 4])
    died = [0.7, 0.3] @ linalg.expm(4 * (rates - np.diag(rates.sum(axis=1))))[:2, 2]
    incidence = blm.cumulative_incidence(fit, "arm", times=[4]).iloc[:1]
    return {
        "log intensity 1 to 2": (table.loc["transition[1->2]:Intercept"], np.log(0.4)),
        "the arm's log hazard ratio": (table.loc["transition[1->2]:arm"], np.log(0.5)),
        "log intensity of death in state 2": (
            table.loc["hazard[death]~Intercept[2]"],
            np.log(0.25),
        ),
        "controls dead by time 4": (_last(incidence), died),
    }


def reasons(seed):
    fit = model("y ~ arm", cohorts.with_reasons(400, seed=seed)[0], **cohorts.BY_REASON).fit(
        seed=seed, starts=4, **QUIET
    )
    living = [0.5, 0.5] @ np.linalg.matrix_power(
        np.array([[0.85, 0.15], [0.15, 0.85]]) * [0.98, 0.8], 4
    )
    means = blm.marginal_means(fit, "arm")
    return {
        "log-odds of side effects in state 1": (
            fit.estimates().loc["hazard[side effects]~Intercept[1]"],
            np.log(0.12 / 0.81),
        ),
        "last mean among the living": (_last(means), 0.7 + living @ [-1.5, 1.5] / living.sum()),
        "survival": (_last(means, "survival"), living.sum()),
    }


def random_intercept(seed):
    built = model(
        "y ~ t + arm",
        cohorts.shared_parameter(400, seed=seed),
        1,
        family="gaussian",
        random="1",
        hazard="1",
    )
    table = built.fit(**QUIET).estimates()
    truth = {"t": 0.3, "random_sd": 1.5, "hazard~random_loading": 1.0}
    return {name: (table.loc[name], value) for name, value in truth.items()}


def lag(seed):
    fit = model(
        "y ~ lag(y) + arm", cohorts.autoregressive(300, seed=seed), 1, family="gaussian"
    ).fit(seed=seed, **QUIET)
    return {
        "lag(y)": (fit.estimates().loc["lag(y)"], 0.6),
        "last difference between arms": (
            _last(blm.contrasts(fit, "arm")),
            0.5 * (1 - 0.6**5) / 0.4,
        ),
    }


QUIET = {"workers": 1, "progress": False}


def replicate(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        found = {
            study.__name__: study(seed) for study in (continuous, reasons, random_intercept, lag)
        }
    return [
        (
            study,
            name,
            truth,
            row.estimate - truth,
            row.se,
            100.0 * (row.lower <= truth <= row.upper),
        )
        for study, rows in found.items()
        for name, (row, truth) in rows.items()
    ]


def main(replicates="200"):
    from benchmarks.follow_up_coverage import replicate as importable

    rows = itertools.chain(*run_all(importable, range(int(replicates)), label="Replicates"))
    table = pd.DataFrame(rows, columns=["study", "quantity", "truth", "error", "se", "covers"])
    summary = table.groupby(["study", "quantity"], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        sd=("error", "std"),
        se=("se", "median"),
        covers=("covers", "mean"),
    )
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
