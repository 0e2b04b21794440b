"""The trial analysis where subjects have slopes of their own, and dropout may follow those.

python -m benchmarks.slope_dropout [TRIALS] [FOLDER] [given]

AIC chooses the model, unless "given" asks for a level and a slope in one state, and for fewer
imputations, which is far quicker. A FOLDER keeps each trial's rows, and is resumed from.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayeslm as blm
from benchmarks.trial_coverage import COLUMNS, kept_or_made, summarise
from benchmarks.trials import Trial, _long, random_slopes

GIVEN = {"states": 1, "random": "1 + visit", "m": 20}


def slope_dependent(rng, n=200):
    """Those who worsen fastest leave most, whatever has been seen of them so far."""
    arm, base, t = np.arange(n) % 2, rng.normal(size=n), np.arange(5)
    level, slope = rng.normal(0, 2, (n, 1)), rng.normal(0, 0.8, (n, 1))
    y = level + base[:, None] + (slope - 0.5 * arm[:, None]) * t + rng.normal(0, 1.5, (n, 5))
    leaves = expit(-1.6 + 1.5 * slope - 1.5 * arm[:, None]).repeat(4, axis=1)
    return Trial(_long(y, arm, base, leaves, rng), "gaussian", -2.0)


# Each generator, and the rows of the analysis that it tests.
STUDIES = {
    slope_dependent: ["MMRM", "ignorable", "joint"],
    random_slopes: ["MMRM", "ignorable"],
}


def _analysed(generator, number, options):
    name = generator.__name__
    data, family, effect = generator(np.random.default_rng([number, *name.encode()]))
    options = options | {"seed": number, "workers": 1, "progress": False}
    table = blm.analyse_trial(
        data, **COLUMNS, family=family, models=STUDIES[generator], **options
    ).table
    rows = table[["model", "estimate", "se", "lower", "upper", "flag"]]
    return rows.assign(generator=name, effect=effect, trial=number)


def main(trials="200", folder=None, given=None):
    options = GIVEN if given else {}
    rows = pd.concat(
        kept_or_made(
            folder, f"{generator.__name__}_{number}", partial(_analysed, generator, number, options)
        )
        for number in range(int(trials))
        for generator in STUDIES
    )
    print(summarise(rows, ["generator", "model"]))
    # At random the MMRM is unbiased, so the paired difference measures a bias far more exactly.
    paired = rows[rows.generator == "random_slopes"].pivot(
        index="trial", columns="model", values="estimate"
    )
    gaps = paired["ignorable"] - paired["MMRM"]
    print(f"random_slopes, ignorable less MMRM: {gaps.mean():.4f} (se {gaps.sem():.4f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore", blm.FitWarning)
    main(*sys.argv[1:])
