"""Fits whose formula or times the first release read otherwise than today's.

Run under that release, this wrote them: PYTHONHASHSEED=N python earlier_readings.py NAME ...
The two that share a scale were written with seeds under which a different column won.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslm as blm

FIXTURES = Path(__file__).parent.parent / "fixtures"
FORMULAS = {
    "precedence": "y ~ I(arm == 1 & p)",
    "through_zero": "y ~ 0 + a",
    "first_scale": "y ~ scale(`CD4#`) + scale(`CD4%`)",
    "second_scale": "y ~ scale(`CD4#`) + scale(`CD4%`)",
    "rounded_times": "y ~ S",
    "factor_times": "y ~ a",
    "two_units": "y ~ S",
    "unused_level": "y ~ arm",
}


def data(name):
    rng, ids, t = np.random.default_rng(1), np.repeat(np.arange(24), 3), np.tile([0, 1, 2], 24)
    frame = pd.DataFrame({"id": ids, "t": t, "arm": ids % 2, "p": ids % 3 == 0})
    frame["a"] = frame["CD4#"] = rng.normal(500, 150, 72)
    frame["CD4%"] = rng.normal(30, 5, 72)
    frame["y"] = 0.004 * frame.a + 0.2 * frame["CD4%"] + frame.p + rng.normal(size=72)
    if name == "factor_times":
        return frame.assign(t=pd.Categorical.from_codes(t, ["FY98", "FY99", "FY00"]))
    frame = frame[t <= ids % 4]
    if name == "unused_level":
        codes = np.array([0, 2, 3])[pd.qcut(frame.y, 3, labels=False)]
        return frame.assign(y=pd.Categorical.from_codes(codes, [*"abcd"], ordered=True))
    if name == "rounded_times":
        return frame.assign(t=frame.t / 10 + 1e-15 * (frame.id % 2) * (frame.t == 1))
    if name == "two_units":
        wide = frame.pivot(index="id", columns="t", values="y")
        return wide.set_axis(["y_week4", "y_week8", "y_month3"], axis=1).reset_index()
    return frame


def figures(fit, name):
    whole = data(name)[lambda frame: frame.id == 2]
    new = [] if name.endswith(("times", "units")) else blm.predict(fit, whole).estimate.tolist()
    return [fit.loglik, *fit.theta, *fit.structure.panel.dropout_time.tolist(), *new]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:]:
        family = "ordinal" if name == "unused_level" else "gaussian"
        options = {"subject": "id", "time": "t", "states": 1, "family": family}
        fit = blm.LatentMarkov(FORMULAS[name], data(name), **options).fit(seed=1)
        path = FIXTURES / f"{name}_v1.nc"
        assert not path.exists(), "A released file is never written again."
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(figures(fit, name)))
