"""msm's heart transplant models: building and fitting each by default, against one run of msm."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pandas as pd

import bayeslm as blm
from benchmarks.timing import one_core, ratio, row

SHARED = {
    "subject": "PTNUM",
    "time": "years",
    "occasions": "continuous",
    "family": "state",
    "states": 3,
    "forbidden": [(1, 3), (3, 1)],
    "terminal": [4],
}
MODELS = {
    "plain": {},
    "sex": {"transition": {(1, 2): "sex"}, "hazard": {(1, 4): "sex"}},
    "misclassified": {
        "forbidden": [(1, 3), (2, 1), (3, 1), (3, 2)],
        "misclassified": [(1, 2), (2, 1), (2, 3), (3, 2)],
    },
}


def _timed_fit(cav, options):
    """The CPU seconds of building the model and of fitting it, and the log-likelihood."""
    began = time.process_time()
    model = blm.LatentMarkov("state ~ 1", cav, **SHARED | options)
    built = time.process_time()
    fit = model.fit(seed=1, workers=1, progress=False)
    return built - began, time.process_time() - built, fit.loglik


def multi_state():
    path = Path(os.environ.get("BAYESLM_DATA", ".")) / "cav.csv"
    if not path.is_file() or not shutil.which("Rscript"):
        return row("cav", "skipped: needs cav.csv, and R with msm")
    script = Path(__file__).with_name("msm_cav.R")
    with one_core():
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True)
        if done.returncode:
            return row("cav", "skipped: msm was not found")
        cav = pd.read_csv(path)
        for name, seconds, theirs in map(str.split, done.stdout.splitlines()):
            runs = [_timed_fit(cav, MODELS[name]) for _ in range(5)]
            building, fitting, loglik = min(runs, key=lambda run: run[0] + run[1])
            work = f"cav, {name}: {loglik:.4f}, against msm's {float(theirs):.4f}"
            ratio(f"{work}; fit()", fitting, float(seconds))
            ratio(f"{work}; with building the model", building + fitting, float(seconds))
    return None
