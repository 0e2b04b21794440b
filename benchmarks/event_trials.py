"""Simulated trials with an intercurrent event, made without bayeslm, in which one strategy is true.

Each endpoint has a normal score for each subject and visit. The response is the score itself,
whether it is positive, or a Poisson count whose log mean it is. The chance of the event depends on
the previous response and on the arm.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

VISITS = np.arange(4)
STRATEGIES = (
    "hypothetical",
    "treatment_policy",
    "jump_to_reference",
    "copy_reference",
    "copy_increments",
    "retrieved_dropout",
    "composite",
)
_CANDIDATES = 200  # reference trajectories that a copied one is chosen from


class Endpoint(NamedTuple):
    family: str
    control: np.ndarray  # the mean score by visit
    effect: np.ndarray
    slope: float  # on the baseline
    covariance: np.ndarray
    respond: Callable  # (rng, scores) to responses
    likelihood: Callable | None  # of responses given scores; None where they are the scores
    risk: Callable  # the previous response's part in the log-odds of an event
    worst: float  # the composite strategy's value


def _covariance(lasting, passing):
    return lasting + passing * 0.5 ** np.abs(VISITS - VISITS[:, None])


ENDPOINTS = {
    "continuous": Endpoint(
        family="gaussian",
        control=-0.3 * VISITS,
        effect=-0.25 * (VISITS + 1),
        slope=0.5,
        covariance=_covariance(1.0, 1.0),
        respond=lambda rng, scores: scores,
        likelihood=None,
        risk=lambda y: 0.4 * y,
        worst=2.0,
    ),
    "binary": Endpoint(
        family="bernoulli",
        control=-0.5 + 0.1 * VISITS,
        effect=0.15 * (VISITS + 1),
        slope=0.5,
        covariance=_covariance(0.4, 0.6),
        respond=lambda rng, scores: (scores > 0).astype(float),
        likelihood=lambda y, scores: ((scores > 0) == y).astype(float),
        risk=lambda y: 0.3 - y,
        worst=0,
    ),
    "count": Endpoint(
        family="negative_binomial",
        control=1.0 + 0 * VISITS,
        effect=-0.12 * (VISITS + 1),
        slope=0.3,
        covariance=_covariance(0.3, 0.1),
        respond=lambda rng, scores: rng.poisson(np.exp(scores)).astype(float),
        likelihood=lambda y, scores: stats.poisson.pmf(y, np.exp(scores)),
        risk=lambda y: 0.7 * (np.log1p(y) - 1.2),
        worst=6,
    ),
}


def _noise(rng, endpoint, shape):
    return rng.standard_normal((*shape, len(VISITS))) @ np.linalg.cholesky(endpoint.covariance).T


def _copied_scores(rng, endpoint, control, y, since):
    """Scores from the control arm's distribution, given each subject's responses before ``since``."""
    if endpoint.likelihood is None:
        scores = control + _noise(rng, endpoint, [len(y)])
        covariance = endpoint.covariance
        slopes = np.linalg.solve(covariance[:since, :since], covariance[:since])
        return scores + (y - scores)[:, :since] @ slopes
    candidates = control[:, None] + _noise(rng, endpoint, [len(y), _CANDIDATES])
    weights = endpoint.likelihood(y[:, None, :since], candidates[..., :since]).prod(axis=2)
    chosen = (np.log(weights + 1e-300) + rng.gumbel(size=weights.shape)).argmax(axis=1)
    return candidates[np.arange(len(y)), chosen]


def _scores_after(rng, endpoint, strategy, subjects):
    """The scores that hold from each subject's event on."""
    arm, control, scores, y, since = subjects
    gained = np.outer(arm, endpoint.effect)
    if strategy == "hypothetical":  # Rescue treatment helps more than the drug does.
        return scores + 1.5 * endpoint.effect[-1]
    if strategy == "retrieved_dropout":  # Those who stop do worse than the controls.
        return scores - gained - np.where(arm, 0.5, 0.2)[:, None] * endpoint.effect[-1]
    if strategy == "copy_increments":
        return scores - gained + (arm * endpoint.effect[since - 1])[:, None]
    if strategy == "copy_reference":
        scores = scores.copy()
        for visit in VISITS[1:]:
            own = (since == visit) & (arm == 1)
            scores[own] = _copied_scores(rng, endpoint, control[own], y[own], visit)
        return scores
    return scores - gained


def _courses(rng, endpoint, strategy, n):
    """The arms, baselines and events; the responses as recorded; and those that the estimand is of."""
    arm = np.arange(n) % 2
    base = rng.normal(size=n)
    control = endpoint.control + endpoint.slope * base[:, None]
    scores = control + np.outer(arm, endpoint.effect) + _noise(rng, endpoint, [n])
    untroubled = endpoint.respond(rng, scores)
    chances = expit(-2.3 + 0.5 * arm[:, None] + endpoint.risk(untroubled[:, :-1]))
    since = 1 + (rng.random(chances.shape) > chances).cumprod(axis=1).sum(axis=1)
    after = since[:, None] <= VISITS
    later = _scores_after(rng, endpoint, strategy, (arm, control, scores, untroubled, since))
    recorded = np.where(after, endpoint.respond(rng, later), untroubled)
    of_estimand = recorded
    if strategy == "hypothetical":
        of_estimand = untroubled
    elif strategy == "composite":
        of_estimand = np.where(after, endpoint.worst, recorded)
    return arm, base, since, recorded, of_estimand


@cache
def true_effect(endpoint, strategy, batches=10):
    """The difference in means at the last visit, from 20,000 subjects in each batch."""
    rng = np.random.default_rng(0)
    effects = []
    for _ in range(batches):
        arm, *_, y = _courses(rng, ENDPOINTS[endpoint], strategy, 20_000)
        effects.append(y[arm == 1, -1].mean() - y[arm == 0, -1].mean())
    return np.mean(effects)


def event_trial(rng, endpoint, strategy, n=300):
    """Long data, and the arguments of analyse_trial that describe them."""
    own = ENDPOINTS[endpoint]
    arm, base, since, y, _ = _courses(rng, own, strategy, n)
    after = since[:, None] <= VISITS
    if (
        strategy == "treatment_policy"
    ):  # Leaving depends on the last response, and not on the event.
        leaves = rng.random((n, len(VISITS) - 1)) < expit(-2.3 + own.risk(y[:, :-1]))
        gone = np.column_stack([np.zeros(n, bool), leaves.cumsum(axis=1) > 0])
    elif (
        strategy == "composite"
    ):  # A quarter miss the last visit. Their events are known all the same.
        gone = (VISITS[-1] == VISITS) & (rng.random((n, 1)) < 0.25)
    else:  # Half of those with an event are not seen again.
        gone = after & (rng.random((n, 1)) < 0.5)
    had_event = since < len(VISITS)
    subjects = {
        "id": np.arange(n),
        "arm": arm,
        "base": base,
        "event": np.where(had_event, "stopped", None),
        "event_visit": np.where(had_event, since + 1, np.nan),
    }
    data = pd.DataFrame({name: column.repeat(len(VISITS)) for name, column in subjects.items()})
    data = data.assign(visit=np.tile(VISITS + 1, n), y=np.where(gone, np.nan, y).ravel())
    arguments = {
        "response": "y",
        "subject": "id",
        "time": "visit",
        "by": "arm",
        "reference": 0,
        "adjust": ["base"],
        "family": own.family,
        "event": "event",
        "event_time": "event_visit",
        "strategies": {"stopped": own.worst if strategy == "composite" else strategy},
    }
    return data, arguments
