"""The seeded multi-start search behind every ``fit``."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import default_sd
from bayeslm.inference.log_density import NormalPrior, Target
from bayeslm.inference.maximum import em
from bayeslm.inference.maximum.freeing import freed_from_the_boundary
from bayeslm.inference.maximum.optima import (
    CLOSE_BEHIND,
    SAME_HEIGHT,
    Flaw,
    Optimum,
    as_optimum,
    collapsed,
    disagreement,
    distinct,
    judged,
    state_shares,
)
from bayeslm.inference.maximum.optimise import Summit, climb, finish
from bayeslm.inference.maximum.starts import (
    beside_fixed_logits,
    random_start,
    redraw_chain,
    starts_in_order,
)
from bayeslm.likelihood.problem import Problem
from bayeslm.running.parallel import Workers, run_all
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Floats, Ints

NEARLY_EMPTY = 0.01  # share of occasions
SEARCH_CELLS = 50_000  # Above twice this, starts run on a subsample of about this size.
_FULL_DATA_RUNS = 3
_SAFE_LEAD = 20  # in the log-likelihood of a subsample: all the data will not reverse it
_STARTS_PER_TASK = 5
_MOST_STEPS = 2000
_FEWEST_FINISHED = 4
_MOST_SHAKEN = 4  # of the best maxima, whose chains give further starts
_MOST_VARIED = 3  # of the best maxima, from which a user's priors give further starts
_MOST_OUTSIDERS = 3
_OUTSIDER_GAP = 8.0  # A short run further below the leader is unlikely to become a rival.


class _Heat(NamedTuple):
    """One round of a race between starts."""

    steps: int
    share: float  # of all starts, which goes on


_HEATS = (_Heat(steps=12, share=0.4), _Heat(steps=20, share=0.15))


@dataclass(frozen=True)
class Settings:
    """How a search is run."""

    method: str
    starts: int
    seed: int
    finish: bool = True
    given: tuple[Floats, ...] = ()  # starts of the caller's own
    workers: Workers = None
    progress: bool = False
    tolerance: float = em.LONG_TOLERANCE
    subject_order: Ints | None = None  # what a subsample is drawn from
    race: bool = False  # whether only the promising starts are finished
    rough: bool = False  # for a model that only imputes, where the last digits do not matter
    pilot: Floats | None = None  # what the random starts scatter around, if it is known already
    keeps_random_sd: bool = False  # whether they all keep its sds, for which the nodes are placed


def _climb_all(
    target: Target,
    em_tolerance: float | None,
    starts: list[Floats],
    steps: int = _MOST_STEPS,
    rough: bool = False,
) -> list[Summit]:
    """Climb from each start by L-BFGS, or by EM if that has a tolerance."""
    if em_tolerance is not None:
        return [em.run_em(target.fused, values, em_tolerance) for values in starts]
    tolerance = 3e-7 if rough else 1e-10
    return [climb(target, values, tolerance, steps) for values in starts]


def _run(
    target: Target,
    starts: list[Floats],
    settings: Settings,
    em_tolerance: float | None = None,
    steps: int = _MOST_STEPS,
) -> list[Summit]:
    """``_climb_all``, shared between the workers."""
    tasks = [starts[i : i + _STARTS_PER_TASK] for i in range(0, len(starts), _STARTS_PER_TASK)]
    workers = settings.workers
    if workers is None and not target.is_cheap_to_copy:
        workers = 1
    label = f"Climbing from {len(starts)} starts" if settings.progress else None
    task = partial(_climb_all, target, em_tolerance, steps=steps, rough=settings.rough)
    return [summit for batch in run_all(task, tasks, workers, label) for summit in batch]


def pilot_values(parameters: Parameterisation, target: Target) -> Floats:
    """The GLM that ignores the states.

    A climb from equal states keeps them equal. The default prior keeps the result finite.
    """
    prior = NormalPrior(parameters.layout, default_sd(parameters))
    return climb(target.with_prior(prior), parameters.layout.shift, 1e-6, 50).values


def _random_starts(
    parameters: Parameterisation, target: Target, count: int, settings: Settings
) -> list[Floats]:
    if not count:
        return []
    pilot = pilot_values(parameters, target) if settings.pilot is None else settings.pilot
    if parameters.space.n_states == 1:
        return [beside_fixed_logits(parameters, pilot)]
    has_order = starts_in_order(parameters)
    starts = [
        random_start(parameters, pilot, has_order, stream(settings.seed, Stream.STARTS, index))
        for index in range(count)
    ]
    if parameters.chain.observed:  # The pilot has then told the states apart, and is near the top.
        starts[0] = pilot
    if settings.keeps_random_sd:
        log_sd = parameters.layout.positions.responses[0].log_sd
        for start in starts:
            start[log_sd] = pilot[log_sd]
    return starts


def _outsiders(target: Target, chosen: list[Summit], others: list[Summit]) -> list[Summit]:
    """The best of ``others`` that are not far behind, and climb another hill than any chosen run.

    Without them a race would keep only the runs to the best maximum, and hide a close rival.
    """
    top = max(run.height for run in chosen)
    candidates = [run for run in others if run.height > top - _OUTSIDER_GAP]
    if not candidates:
        return []
    likelihood = target.fused
    weights = likelihood.problem.weights

    def distance_to_top(run: Summit) -> float:
        """In standard errors, if the run is on the best hill."""
        return math.sqrt(2 * max(top - run.height, 0.0))

    kept = [(likelihood.subject_loglik(run.values), distance_to_top(run)) for run in chosen]
    outsiders = []
    for run in candidates:
        own = likelihood.subject_loglik(run.values)
        reach = distance_to_top(run)
        # On one hill, two runs are no further apart than by way of its top.
        if all(
            math.sqrt(disagreement(own, theirs, weights)) > reach + their_reach + 0.5
            for theirs, their_reach in kept
        ):
            outsiders.append(run)
            kept.append((own, reach))
            if len(outsiders) == _MOST_OUTSIDERS:
                break
    return outsiders


def _possible_rivals(target: Target, chosen: list[Summit], dropped: list[Summit]) -> list[Summit]:
    """The runs that a race would drop, but that may end at a maximum which the data cannot reject."""
    top = chosen[0].height
    close = [run for run in dropped if SAME_HEIGHT < top - run.height < CLOSE_BEHIND]
    others = [run for run in dropped if not SAME_HEIGHT < top - run.height < CLOSE_BEHIND]
    return close + _outsiders(target, chosen + close, others)


def _promising(
    parameters: Parameterisation, target: Target, starts: list[Floats], settings: Settings
) -> list[Floats]:
    """The starts to finish: in a race, where the best short runs ended; otherwise all."""
    if not settings.race:
        return starts
    n_entered = len(starts)
    for heat in _HEATS:
        count = max(round(heat.share * n_entered), _FEWEST_FINISHED)
        if count >= len(starts):
            continue
        runs = _run(target, starts, settings, steps=heat.steps)
        # The best of all goes on even if it is flawed, so that it can be reported.
        best, *rest = sorted(runs, key=lambda run: -run.height)
        verdicts = zip(rest, judged(parameters, target, rest), strict=True)
        sound = [run for run, optimum in verdicts if optimum.flaw == Flaw.NONE]
        chosen = [best, *sound[: count - 1]]
        if not settings.rough:
            chosen += _possible_rivals(target, chosen, sound[count - 1 :])
        starts = [run.values for run in chosen]
    return starts


def _shaken_starts(
    parameters: Parameterisation,
    target: Target,
    optima: list[Optimum],
    count: int,
    settings: Settings,
) -> list[Floats]:
    """Starts with the responses of the best maxima so far, and other chains."""
    leaders = optima[:_MOST_SHAKEN]
    starts = []
    for index in range(count):
        rng = stream(settings.seed, Stream.PERTURBED_STARTS, index)
        starts.append(redraw_chain(parameters, leaders[index % len(leaders)].values, rng))
    # With covariates, a short run says too little of a shaken chain.
    if parameters.chain.transition.covariates:
        return starts
    return _promising(parameters, target, starts, settings)


def _direct_search(
    parameters: Parameterisation, target: Target, settings: Settings
) -> list[Optimum]:
    """Climb from random starts, then from shaken copies of the best, then from inside the boundary."""

    def climbed_from(starts: list[Floats]) -> list[Optimum]:
        return judged(parameters, target, _run(target, starts, settings))

    n_shaken = 0
    if parameters.space.n_states > 1 and not settings.rough:
        n_shaken = settings.starts // 5
    scattered = _random_starts(parameters, target, settings.starts - n_shaken, settings)
    promising = _promising(parameters, target, scattered, settings)
    optima = distinct(parameters, target, climbed_from([*settings.given, *promising]))

    shaken = _shaken_starts(parameters, target, optima, n_shaken, settings)
    optima = distinct(parameters, target, optima + climbed_from(shaken))
    rng = stream(settings.seed, Stream.PERTURBED_STARTS, settings.starts)
    for leader in optima[:_MOST_VARIED]:
        of_the_prior = climbed_from(target.prior.other_starts(leader.values, rng))
        optima = distinct(parameters, target, optima + of_the_prior) if of_the_prior else optima
    if settings.starts <= 1 or settings.rough:
        return optima

    return freed_from_the_boundary(parameters, target, optima)


def _em_search(parameters: Parameterisation, target: Target, settings: Settings) -> list[Optimum]:
    """The paper's search: short runs of EM from every start, and long ones from the best."""

    def is_spurious(summit: Summit) -> bool:
        if not np.isfinite(summit.height) or collapsed(parameters, summit.values):
            return True
        shares = parameters.space.by_state(state_shares(target.fused, summit.values))
        return bool(shares.min() < NEARLY_EMPTY)

    starts = _random_starts(parameters, target, settings.starts, settings)
    short = _run(target, starts, settings, em.SHORT_TOLERANCE)
    best = sorted(short, key=lambda run: (is_spurious(run), -run.height))[: em.LONG_RUNS]
    sound = [run for run in best if not is_spurious(run)] or best
    begun = [Summit(values, -np.inf, converged=False) for values in settings.given] + sound

    summits = _run(target, [run.values for run in begun], settings, settings.tolerance)
    traces = [before.trace[:-1] + after.trace for before, after in zip(begun, summits, strict=True)]
    if settings.finish:
        summits = _run(target, [summit.values for summit in summits], settings)
    summits = [summit._replace(trace=trace) for summit, trace in zip(summits, traces, strict=True)]
    return distinct(parameters, target, judged(parameters, target, summits))


def _explore(parameters: Parameterisation, target: Target, settings: Settings) -> list[Optimum]:
    if settings.method == "em":
        return _em_search(parameters, target, settings)
    return _direct_search(parameters, target, settings)


def subsample(problem: Problem, cells: int, settings: Settings) -> Problem:
    """Random subjects with about that many cells, weighted to stand for all."""
    order: Ints = stream(settings.seed, Stream.SUBSAMPLE).permutation(len(problem.lengths))
    if settings.subject_order is not None:
        order = settings.subject_order[order]
    count = max(int(np.searchsorted(np.cumsum(problem.lengths[order]), cells)), 200)
    part = problem.take(order[:count])
    return replace(part, weights=part.weights * problem.weights.sum() / part.weights.sum())


def _explore_subsample(
    parameters: Parameterisation, target: Target, settings: Settings
) -> list[Optimum]:
    """Search on some of the subjects, and climb on all of them from the best maxima there."""
    small = Target(subsample(target.problem, SEARCH_CELLS, settings), target.prior)
    leaders = _explore(parameters, small, settings)[:_FULL_DATA_RUNS]
    margin = _SAFE_LEAD * target.problem.n_cells / small.problem.n_cells
    leaders = [leader for leader in leaders if leader.height > leaders[0].height - margin]
    # The first given start also runs on all rows, so that the result is never below it.
    for values in settings.given[:1]:
        leaders.append(Optimum(values, height=0.0, converged=False, starts=1, flaw=Flaw.NONE))

    em_tolerance = None if settings.finish else settings.tolerance
    summits = _climb_all(target, em_tolerance, [leader.values for leader in leaders])
    found = [
        as_optimum(parameters, target, summit, leader)
        for summit, leader in zip(summits, leaders, strict=True)
    ]
    return distinct(parameters, target, found)


def search(parameters: Parameterisation, target: Target, settings: Settings) -> list[Optimum]:
    """The distinct local maxima, best first."""
    if target.problem.n_cells <= 2 * SEARCH_CELLS or target.engine == "scan":
        optima = _explore(parameters, target, settings)
    else:
        optima = _explore_subsample(parameters, target, settings)
    if not settings.finish:
        return optima
    leader, *others = optima
    summit = climb(target, leader.values) if settings.rough else finish(target, leader.values)
    best = as_optimum(parameters, target, summit, leader)._replace(trace=leader.trace)
    return distinct(parameters, target, [best, *others])


def refined(
    parameters: Parameterisation, target: Target, optima: list[Optimum], rough: bool
) -> list[Optimum]:
    """The maxima of a nearly equal target, moved to this one's."""
    if len(optima) == 1 and not rough:
        return [as_optimum(parameters, target, finish(target, optima[0].values), optima[0])]
    summits = _climb_all(target, None, [each.values for each in optima], rough=rough)
    moved = [as_optimum(parameters, target, *pair) for pair in zip(summits, optima, strict=True)]
    leader, *others = distinct(parameters, target, moved)
    if rough:
        return [leader, *others]
    best = as_optimum(parameters, target, finish(target, leader.values), leader)
    return distinct(parameters, target, [best, *others])
