"""LMest's and msm's own examples, fitted at default settings.

    python -m benchmarks.peers NAME

prints one fit's CPU time as JSON. It uses only what release 394d9c3 has, but for fev.
"""

import json
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm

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


def main(name):
    model(name, 150).fit(starts=1, seed=0, workers=1, progress=False)  # Compiling is not timed.
    built, began = model(name), time.process_time()
    fit = built.fit(seed=1, workers=1, progress=False)
    print(json.dumps({"cpu": time.process_time() - began, "loglik": fit.loglik}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
