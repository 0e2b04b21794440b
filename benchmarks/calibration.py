"""Simulation-based calibration: a correct sampler ranks the truth uniformly among its draws.

python -m benchmarks.calibration [REPLICATES] [REPLICATES_WITH_MODES] [FOLDER] [WORKERS]

Parameters come from the documented default priors, and data from those, in plain NumPy.
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import bayeslm as blm
from bayeslm.running.parallel import run_all

N_DRAWS = 49  # so that the 50 ranks fill ten equal bars


def _posterior(anchor, y, number, draws):
    """The default prior is centred on the mean response, so an anchor fixes it before the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", blm.FitWarning)
        model = anchor.replace(data=anchor.structure.data.assign(y=y))
    model.structure.problem.layout.shift[:] = anchor.structure.problem.layout.shift
    model.structure.check_estimable = lambda: None  # The prior can draw a constant response.
    posterior = model.sample(
        draws, tune=300, chains=1, seed=number, workers=1, progress=False, diagnose=False
    )
    return model, posterior


class MovingStates:
    """30 subjects, up to 4 occasions, and two states whose chain depends on the dropout time."""

    file = "calibration.png"
    stream = 1
    dropout_time = np.resize(np.arange(1, 5), 30)

    @staticmethod
    @cache
    def anchor():
        visits = [(i, t) for i, last in enumerate(MovingStates.dropout_time) for t in range(last)]
        frame = pd.DataFrame(visits, columns=["id", "t"])
        frame = frame.assign(x=np.random.default_rng(0).normal(size=len(frame)), trials=4, y=2)
        return blm.LatentMarkov(
            "y ~ x", frame, subject="id", time="t", states=2, family="binomial", trials="trials"
        )

    @classmethod
    def draw(cls, rng):
        """``theta``, and responses."""
        frame = cls.anchor().structure.data
        S = cls.dropout_time
        slope = rng.normal(0, 2.5) / frame.x.std(ddof=0)
        levels = np.sort(rng.normal(0, 2.5, 2))
        # Rows: the first state, and the move out of each. Columns: an intercept, and S.
        logits = rng.normal(0, 1.5 * np.sqrt(2), (3, 2)) / [1, S.std()]
        logits[:, 0] -= logits[:, 1] * S.mean()
        states = []
        for subject, t in zip(frame.id, frame.t, strict=True):
            row = 1 + states[-1] if t else 0
            states.append(int(rng.random() > expit(logits[row] @ [1, S[subject]])))
        intercepts = levels - slope * frame.x.mean()
        y = rng.binomial(4, expit(slope * frame.x + intercepts[states]))
        return np.concatenate([[slope], intercepts, logits.ravel()]), y

    @staticmethod
    def quantities(table):
        """Each draw's states are sorted by intercept here, as the truth's are.

        The posterior's own labels follow how the states classify the data, which the truth's cannot.
        """
        renumbered = table.assign(
            **{
                "Intercept[1]": table["Intercept[2]"],
                "Intercept[2]": table["Intercept[1]"],
                "initial[1]:Intercept": -table["initial[1]:Intercept"],
                "initial[1]:S": -table["initial[1]:S"],
                "transition[1->1]:Intercept": -table["transition[2->1]:Intercept"],
                "transition[2->1]:S": -table["transition[1->1]:S"],
            }
        )
        in_order = table["Intercept[1]"] <= table["Intercept[2]"]
        unused = ["transition[2->1]:Intercept", "transition[1->1]:S"]
        return table.where(in_order, renumbered, axis=0).drop(columns=unused)


class SeveralModes:
    """Three classes, each with its own effect of the arm, in 40 subjects.

    Nobody is in both arms, so only the classes' shares say which class of one arm goes with which of
    the other. Each of the six pairings can be a mode.
    """

    file = "calibration_modes.png"
    stream = 2

    @staticmethod
    @cache
    def anchor():
        frame = pd.DataFrame({"id": range(40), "t": 0, "arm": [0, 1] * 20, "trials": 40, "y": 20})
        return blm.LatentMarkov(
            "y ~ arm",
            frame,
            subject="id",
            time="t",
            states=3,
            family="binomial",
            trials="trials",
            varying="1 + arm",
            initial="1",
            transition=None,
        )

    @classmethod
    def draw(cls, rng):
        arm = cls.anchor().structure.data.arm.to_numpy()
        effects = rng.normal(0, 2.5, 3) / arm.std()
        intercepts = rng.normal(0, 2.5, 3) - effects * arm.mean()
        logits = rng.normal(0, 1.5, 3)
        states = rng.choice(3, len(arm), p=softmax(logits))
        y = rng.binomial(40, expit(intercepts[states] + effects[states] * arm))
        theta = [*np.column_stack([intercepts, effects]).ravel(), *(logits[:2] - logits[2])]
        return np.array(theta), y

    @staticmethod
    def quantities(table):
        """Each draw's states are sorted by intercept here, as the truth's must be too."""
        intercepts = table[[f"Intercept[{j}]" for j in (1, 2, 3)]].to_numpy()
        effects = table[[f"arm[{j}]" for j in (1, 2, 3)]].to_numpy()
        logits = np.pad(table[[f"initial[{j}]:Intercept" for j in (1, 2)]], ((0, 0), (0, 1)))
        order = intercepts.argsort(axis=1)
        intercepts, effects, shares = (
            np.take_along_axis(each, order, axis=1)
            for each in (intercepts, effects, softmax(logits, axis=1))
        )
        return pd.DataFrame(
            {
                "Intercept[1]": intercepts[:, 0],
                "Intercept[3]": intercepts[:, 2],
                "arm[1]": effects[:, 0],
                "arm[2]": effects[:, 1],
                "arm[3]": effects[:, 2],
                "share of state 1": shares[:, 0],
                "pairing: cov(Intercept, arm)": (intercepts * effects).mean(axis=1)
                - intercepts.mean(axis=1) * effects.mean(axis=1),
            }
        )


def ranks(design, number, draws=N_DRAWS, thin=8):
    """The truth's rank in each quantity, and the number of modes that hold over 5% of the mass."""
    theta, y = design.draw(np.random.default_rng([design.stream, number]))
    model, posterior = _posterior(design.anchor(), y, number, draws * thin)
    points = np.vstack([theta, posterior.sample.theta[0, ::thin]])
    loglik = model.log_likelihood_function()
    table = design.quantities(pd.DataFrame(points, columns=model.parameter_names))
    table = table.assign(**{"log-likelihood": [loglik(point)[0] for point in points]})
    return (table[1:] < table.iloc[0]).sum(), (posterior.modes["mass"] > 0.05).sum()


def plot(found, path):
    from bayeslm.report import style

    figure, grid = style.panels(found.shape[1], width=2.9, height=2.3, columns=4, sharey=True)
    band = stats.binom.interval(0.99, len(found), 0.1)
    for axes, (name, column) in zip(grid, found.items(), strict=True):
        counts = np.bincount(column // 5, minlength=10)
        axes.axhspan(*band, color=style.GREY, alpha=0.2, linewidth=0)
        axes.bar(np.arange(2.5, 50, 5), counts, width=4.5, color=style.COLOURS[0])
        p = stats.chisquare(counts).pvalue
        style.label(axes, "rank of the truth", "replicates", f"{name}, p = {p:.2f}")
        axes.title.set_fontsize("small")
        print(f"{name}: chi-squared p = {p:.3f}, counts {counts}", flush=True)
    style.save_figure(figure, path)


def main(replicates="400", with_modes="300", folder="docs/figures", workers=None):
    from functools import partial

    from benchmarks import calibration  # Workers cannot import __main__.

    studies = {calibration.MovingStates: int(replicates), calibration.SeveralModes: int(with_modes)}
    for design, count in studies.items():
        if not count:
            continue
        task = partial(calibration.ranks, design)
        results = run_all(task, range(count), workers and int(workers), "Calibration")
        several = sum(n_modes > 1 for _, n_modes in results)
        print(f"{design.__name__}: {several} of {count} posteriors have several modes")
        plot(pd.DataFrame([found for found, _ in results]), Path(folder) / design.file)


if __name__ == "__main__":
    main(*sys.argv[1:])
