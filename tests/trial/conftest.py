import numpy as np
import pytest

import bayeslm as blm
from benchmarks import trials

COLUMNS = {"response": "y", "subject": "id", "time": "visit", "by": "arm"}
QUICK = {"seed": 1, "starts": 2, "workers": 1, "progress": False}


def analyse(data, **options):
    return blm.analyse_trial(data, **COLUMNS | QUICK | {"adjust": ["base"], "states": 2} | options)


@pytest.fixture(scope="session")
def normal_trial():
    return trials.normal(np.random.default_rng(0)).data


@pytest.fixture(scope="session")
def antidepressant(real):
    names = {"PATIENT": "id", "VISIT": "visit", "THERAPY": "arm", "BASVAL": "base", "CHANGE": "y"}
    return real("antidepressant").rename(columns=names)
