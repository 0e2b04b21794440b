"""A binary endpoint's tipping point, where subjects differ so much that a delta of 3 is small."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayeslm as blm
from tests.trial.conftest import analyse

OPTIONS = {"adjust": [], "states": 1, "random": True, "models": ["ignorable"], "m": 30}


@pytest.fixture(scope="module")
def data():
    """The drug lowers the risk. A quarter leave before the last visit, whatever their responses."""
    rng = np.random.default_rng(0)
    subject, visit = np.indices((400, 4)).reshape(2, -1)
    arm = subject % 2
    risk = expit(rng.normal(0, 6, 400)[subject] - 1.0 * visit * arm)
    frame = pd.DataFrame({"id": subject, "visit": visit + 1, "arm": arm})
    frame["y"] = rng.binomial(1, risk)
    return frame[(subject % 8 > 1) | (visit < 2)]


@pytest.fixture(scope="module")
def analysis(data):
    return analyse(data, **OPTIONS)


def test_the_range_widens_until_the_conclusion_changes(data, analysis):
    (delta,) = analysis.tipping[0].tipping
    assert delta > 3
    at_the_point = analyse(data, **OPTIONS, delta={1: delta}).table.set_index("model")
    assert at_the_point.upper["delta"] == pytest.approx(0, abs=1e-3)


def test_the_verdict_says_what_the_delta_does_to_the_responses(data, analysis):
    tipping = analysis.tipping[0]
    means = re.search(r"mean of (\S+) at delta = 0, and (\S+) at", tipping.verdict).groups()
    table = analyse(data, **OPTIONS, delta={1: tipping.tipping[0]}).table.set_index("model")
    seen = data.query("arm == 1 and visit == 4").y
    imputed = (200 * table.arm_mean[["ignorable", "delta"]] - seen.sum()) / (200 - len(seen))
    assert list(map(float, means)) == pytest.approx(imputed.tolist(), abs=0.006)


def test_the_refusals_point_to_what_was_wanted(data, analysis):
    with pytest.raises(blm.InputError, match=r"in analysis\.tipping"):
        blm.tipping_point(analysis, "arm")
    with pytest.raises(blm.InputError, match="coef is the log odds ratio"):
        analyse(data, **OPTIONS, kind="odds_ratio")
