"""Simulation-based calibration: a correct sampler ranks the truth uniformly among its draws.

python -m benchmarks.calibration [REPLICATES] [PLOT.png]
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bayeslm as blm
from bayeslm.running.parallel import run_all

N, T = 30, 4
QUANTITIES = [
    "x",
    "Intercept[1]",
    "Intercept[2]",
    "initial[1]:Intercept",
    "initial[1]:S",
    "transition[1->1]:Intercept",
    "transition[2->1]:S",
    "log-likelihood",
]


@cache
def design():
    """The default prior is centred on the mean response, so an anchor fixes it before any data are drawn."""
    rng = np.random.default_rng(0)
    S = np.resize(np.arange(1, T + 1), N)
    frame = pd.DataFrame([(i, t) for i in range(N) for t in range(S[i])], columns=["id", "t"])
    frame = frame.assign(x=rng.normal(size=len(frame)), trials=4, y=2)
    return (
        blm.LatentMarkov(
            "y ~ x", frame, subject="id", time="t", states=2, family="binomial", trials="trials"
        ),
        frame,
        S,
    )


def draw_truth(frame, S, rng):
    """Parameters from the documented default priors, and data from them, in plain NumPy."""
    slope, levels = rng.normal(0, 2.5) / frame.x.std(ddof=0), np.sort(rng.normal(0, 2.5, 2))
    logits = rng.normal(0, 1.5 * np.sqrt(2), (3, 2)) / [
        1,
        S.std(),
    ]  # the first state, and out of each
    logits[:, 0] -= logits[:, 1] * S.mean()
    states = []
    for subject, t in zip(frame.id, frame.t, strict=True):
        states.append(
            int(rng.random() > expit(logits[1 + states[-1] if t else 0] @ [1, S[subject]]))
        )
    intercepts = levels - slope * frame.x.mean()
    return np.concatenate([[slope], intercepts, logits.ravel()]), rng.binomial(
        4, expit(slope * frame.x + intercepts[states])
    )


def ranks(number, draws=99, thin=8):
    anchor, frame, S = design()
    theta, y = draw_truth(frame, S, np.random.default_rng([1, number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        model = anchor.replace(data=frame.assign(y=y))
    model.structure.problem.layout.shift[:] = anchor.structure.problem.layout.shift
    model.structure.check_estimable = lambda: None  # The prior can draw a constant response.
    posterior = model.sample(
        draws * thin,
        tune=200,
        chains=1,
        seed=number,
        starts=4,
        workers=1,
        progress=False,
        diagnose=False,
    )
    points = np.vstack([theta, posterior.sample.theta[0, ::thin]])
    loglik = model.log_likelihood_function()
    table = (
        pd.DataFrame(points, columns=model.parameter_names)
        .assign(**{"log-likelihood": [loglik(point)[0] for point in points]})[QUANTITIES]
        .to_numpy()
    )
    return (table[1:] < table[0]).sum(axis=0)


def main(replicates="300", path="docs/figures/calibration.png"):
    from bayeslm.report import style
    from benchmarks.calibration import ranks as importable

    found = np.array(run_all(importable, range(int(replicates)), label="Calibration"))
    figure, grid = style.panels(len(QUANTITIES), width=2.9, height=2.3, columns=4, sharey=True)
    for axes, name, column in zip(grid, QUANTITIES, found.T, strict=True):
        counts = np.bincount(column // 10, minlength=10)
        axes.axhspan(
            *stats.binom.interval(0.99, len(column), 0.1), color=style.GREY, alpha=0.2, linewidth=0
        )
        axes.bar(np.arange(5, 100, 10), counts, width=9, color=style.COLOURS[0])
        p = stats.chisquare(counts).pvalue
        style.label(axes, "rank of the truth", "replicates", f"{name}, p = {p:.2f}")
        axes.title.set_fontsize("small")
        print(f"{name}: chi-squared p = {p:.3f}")
    style.save_figure(figure, Path(path))


if __name__ == "__main__":
    main(*sys.argv[1:])
