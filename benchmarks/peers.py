"""LMest's and msm's own examples, and other work at default settings, on one core.

    python -m benchmarks.peers NAME

prints its CPU time as JSON. Release 394d9c3 can run all but fev and the trial.
"""

import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm

ONE_CORE = {"seed": 1, "workers": 1, "progress": False}
PSID = "X1Race + X2Age + X3Age2 + X4Education + X5Child1_2 + X6Child3_5 + X7Child6_13 + X8Child14 + X9Income"
EXAMPLES = {
    "rlms": {"formula": "value ~ 1", "family": "categorical", "states": 4},
    "srhs": {"formula": "srhs ~ 1", "family": "categorical", "states": 3, "time": "t"},
    "criminal": {"formula": [f"y{k} ~ 1" for k in range(1, 11)], "states": 3},
    "psid": {"formula": ["Y1Fertility ~ 1", "Y2Employment ~ 1"], "states": 2}
    | {"initial": PSID, "transition": PSID},
    "fev": {
        "formula": "fev ~ acute", "subject": "ptnum", "time": "days", "states": 2, "family": "gaussian",
        "dispersion": "state", "occasions": "continuous", "forbidden": [(1, 2)], "hazard": "1",
        "exit_reason": "reason", "exit_time": "death_day", "terminal": ["death"],
    },
}  # fmt: skip


def data_file(name):
    return Path(os.environ["BAYESLM_DATA"]) / f"{name}.csv"


def model(name, subjects=None):
    data = pd.read_csv(data_file(name))
    options = {"subject": "id", "time": "time", "initial": "1", "transition": "1"} | EXAMPLES[name]
    if name == "fev":
        data["reason"] = np.where(data.death_day.notna(), "death", None)
    ids = data[options["subject"]]
    return blm.LatentMarkov(data=data[ids.isin(ids.unique()[:subjects])], **options)


def fit(name):
    model(name, 150).fit(starts=1, **ONE_CORE)  # Compiling is not timed.
    built, began = model(name), time.process_time()
    return {"loglik": built.fit(**ONE_CORE).loglik, "cpu": time.process_time() - began}


def sample():
    formula = "cancer ~ age + skin + gender + exposure + treatment"
    built = blm.LatentMarkov(
        formula, blm.datasets.load_skin_cancer(), subject="id", time="year", states=3
    )
    built.sample(20, tune=20, chains=1, starts=1, **ONE_CORE)
    began = time.process_time()
    posterior = built.sample(diagnose=False, **ONE_CORE)
    return {"cpu": time.process_time() - began, "ess": posterior.diagnostics.ess_bulk[:8].min()}


def sensitivity():
    data, formula = pd.read_csv(data_file("antidepressant")), "CHANGE ~ BASVAL + THERAPY * C(VISIT)"
    built = blm.LatentMarkov(
        formula, data, subject="PATIENT", time="VISIT", states=3, family="gaussian"
    )
    built.fit(starts=1, **ONE_CORE)
    began = time.process_time()
    blm.sensitivity(built, "THERAPY", **ONE_CORE)
    return {"cpu": time.process_time() - began}


def trial(**options):
    data = pd.read_csv(data_file("antidepressant"))
    options |= {
        "response": "CHANGE",
        "subject": "PATIENT",
        "time": "VISIT",
        "by": "THERAPY",
    } | ONE_CORE
    options |= {"reference": "PLACEBO", "adjust": ["BASVAL"], "family": "gaussian"}
    blm.analyse_trial(data, m=2, starts=1, models=["ignorable", "joint"], **options)
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        blm.write_report(blm.analyse_trial(data, **options), Path(folder) / "trial.html")
    return {"cpu": time.process_time() - began}


def default_trials():
    """Three default analyses of the antidepressant trial, after one that compiles."""
    data = pd.read_csv(data_file("antidepressant"))
    options = {"response": "CHANGE", "subject": "PATIENT", "time": "VISIT", "by": "THERAPY"}
    options |= {"reference": "PLACEBO", "adjust": ["BASVAL"], "family": "gaussian"} | ONE_CORE
    blm.analyse_trial(data, m=2, starts=1, states=4, random=True, models=["M1", "joint"], **options)
    began = time.process_time()
    for seed in (1, 2, 3):
        blm.analyse_trial(data, **options | {"seed": seed})
    return {"cpu": time.process_time() - began}


def trial_without_random():
    return trial(random=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = sys.argv[1]
    print(json.dumps(fit(work) if work in EXAMPLES else globals()[work]()))
