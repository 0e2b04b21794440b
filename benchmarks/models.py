"""A gradient of each kind of model, against the Bernoulli logit's on the same panel."""

from functools import partial

import numpy as np
from scipy.special import expit

import bayeslm as blm
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import filtered_probs, sampled_path, viterbi_path
from benchmarks import panels
from benchmarks.timing import best_times, one_core, row

N, T = 5000, 8


def _frame():
    rng = np.random.default_rng(1)
    frame = panels.panel(N, T)
    return frame.assign(
        yes=1 * (frame.y > 0),
        positive=np.exp(frame.y / 2),
        count=rng.poisson(np.exp(frame.y / 2)),
        successes=rng.binomial(6, expit(frame.y)),
        trials=6,
        level=np.digitize(frame.y, [-1.5, -0.5, 0.5, 1.5]),
        own=rng.normal(size=N).repeat(T),
        exact=frame.t + rng.uniform(0, 0.9, N * T),
    )


MODELS = {
    "Bernoulli logit": ("yes", {}),
    "gamma": ("positive", {"family": "gamma"}),
    "negative binomial": ("count", {"family": "negative_binomial"}),
    "probit": ("yes", {"link": "probit"}),
    "binomial": ("successes", {"family": "binomial", "trials": "trials"}),
    "Student t": ("y", {"family": "student_t"}),
    "ordinal, five levels": ("level", {"family": "ordinal"}),
    "categorical, five levels": ("level", {"family": "categorical"}),
    "the same with no covariates": ("level", {"family": "categorical", "formula": "level ~ 1"}),
    "a chain covariate, constant in a subject": ("yes", {"initial": "own", "transition": "own"}),
    "a chain covariate by visit": ("yes", {"transition": "x3"}),
    "continuous time, all gaps different": ("yes", {"time": "exact", "occasions": "continuous"}),
    "a random intercept, for each of 21 nodes": ("yes", {"random": "1", "nodes": 21}),
}


def models():
    frame, works, shares = _frame(), {}, {}
    for name, (response, options) in MODELS.items():
        common = {"formula": f"{response} ~ x1 + x2", "subject": "id", "time": "t", "states": 3}
        model = blm.LatentMarkov(
            data=frame, **common | {"initial": "1", "transition": "1"} | options
        )
        theta = np.linspace(-0.5, 0.5, model.n_params)
        works[name], shares[name] = (
            partial(model.log_likelihood_function(), theta),
            options.get("nodes", 1),
        )
        if "occasions" in options:  # The cost grows with the log of the moves in a gap.
            usual = np.append(theta[:-6], np.log([(1 - panels.STAY) / 2] * 6))
            works[name] = partial(model.log_likelihood_function(), usual)
            works["the same with three moves in a gap"] = partial(
                model.log_likelihood_function(), theta
            )
        if not options:
            problem, values = model.structure.problem, model.structure.parameters.values(theta)
    likelihood, rng = FusedLikelihood(problem), np.random.default_rng(0)
    works |= {
        "smoothed states": partial(likelihood.smoothed, values),
        "filtered states": partial(filtered_probs, likelihood, values),
        "a sampled path": lambda: sampled_path(likelihood, values, rng.random(N * T)),
        "the Viterbi path": partial(viterbi_path, likelihood, values),
    }
    with one_core():
        times = best_times(*works.values())
    for name, seconds in zip(works, times, strict=True):
        row(
            name,
            f"{seconds * 1e3:.3g} ms",
            f"{seconds / times[0] / shares.get(name, 1):.2g} times the Bernoulli's",
        )
