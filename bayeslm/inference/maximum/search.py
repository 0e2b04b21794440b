"""The seeded multi-start search behind every ``fit``."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import default_sd
from bayeslm.errors import InputError
from bayeslm.inference.log_density import EXTRA_RANGE, NormalPrior, Target
from bayeslm.inference.maximum import em
from bayeslm.inference.maximum.optimise import Summit, climb, finish
from bayeslm.inference.maximum.starts import off_the_boundary, random_start, redraw_chain
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.running.parallel import Workers, run_all
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Floats, Ints

NEARLY_EMPTY = 0.01  # share of occasions
SEARCH_CELLS = 50_000  # Above twice this, starts run on a subsample of about this size.
_FULL_DATA_RUNS = 3
_STARTS_PER_TASK = 5
_HEATS = ((12, 0.4), (20, 0.15))  # of a race: the steps, and the share of all starts that goes on
_FEWEST_FINISHED, _FREED, _REACHES = 4, 3, (5.0, 2.5)


class Optimum(NamedTuple):
    values: Floats
    height: float
    converged: bool
    starts: int
    flaw: str  # why it is no candidate for the estimate, if it is not
    trace: tuple[float, ...] = ()


@dataclass(frozen=True)
class Settings:
    method: str
    starts: int
    seed: int
    finish: bool = True
    given: tuple[Floats, ...] = ()
    workers: Workers = None
    progress: bool = False
    tolerance: float = em.LONG_TOLERANCE
    subject_order: Ints | None = None  # what a subsample is drawn from
    race: bool = False  # whether only the promising starts are finished
    rough: bool = False  # for a model that only imputes, where the last digits do not matter


def collapsed(parameters: Parameterisation, values: Floats) -> bool:
    """Whether a continuous response has a state with next to no spread: an unbounded likelihood."""
    layout = parameters.layout
    for design, own in zip(
        parameters.responses, layout.split(layout.standardise(values)).responses, strict=True
    ):
        if not design.family.discrete:
            log_spread = design.family.log_spread(own.extra)
            at_limit = (np.abs(own.extra[:, 0]) > EXTRA_RANGE - 1) & (log_spread < 0)
            if at_limit.any() or np.ptp(log_spread) > np.log(1e4):
                return True
    return False


def state_shares(likelihood: FusedLikelihood, values: Floats) -> Floats:
    """The expected share of occasions spent in each combined state."""
    occupancy = np.sum([part.sum(axis=1) for part in likelihood.smoothed_chunks(values)], axis=0)
    return occupancy / occupancy.sum()


def _judge(
    parameters: Parameterisation, target: Target, summit: Summit, starts: int = 1
) -> Optimum:
    values, in_order = summit.values[None], np.array([True])
    if target.prior.exchangeable:
        values, in_order = ascending(parameters, values)
    flaw = (
        "collapsed"
        if collapsed(parameters, summit.values)
        else ""
        if in_order[0]
        else "out of order"
    )
    return Optimum(values[0], summit.height, summit.converged, starts, flaw, summit.trace)


def distinct(parameters: Parameterisation, found: list[Optimum]) -> list[Optimum]:
    """Best first, with runs that reached the same height and shared coefficients merged."""
    layout, merged = parameters.layout, list[Optimum]()
    shared = np.concatenate([own.coef.ravel() for own in layout.positions.responses])
    usable = [optimum for optimum in found if np.isfinite(optimum.height)]
    for optimum in sorted(usable, key=lambda o: (o.flaw == "collapsed", bool(o.flaw), -o.height)):
        for index, kept in enumerate(merged):
            apart = np.abs((kept.values - optimum.values) / layout.scale)[shared]
            near = (apart <= 0.05 + 0.05 * np.abs(kept.values / layout.scale)[shared]).all()
            if (
                near
                and kept.flaw == optimum.flaw
                and abs(kept.height - optimum.height) < 0.01 + 1e-8 * abs(kept.height)
            ):
                merged[index] = kept._replace(starts=kept.starts + optimum.starts)
                break
        else:
            merged.append(optimum)
    if not merged:
        raise InputError(
            "The likelihood is not finite at any starting point. Look for extreme responses, "
            "offsets or weights, and for priors that rule the data out."
        )
    return merged


def _climb_all(
    target: Target,
    em_tolerance: float | None,
    starts: list[Floats],
    steps: int = 2000,
    rough: bool = False,
) -> list[Summit]:
    if em_tolerance is None:
        return [climb(target, values, 3e-7 if rough else 1e-10, steps) for values in starts]
    return [em.run_em(target.fused, values, em_tolerance) for values in starts]


def _run(
    target: Target,
    starts: list[Floats],
    settings: Settings,
    em_tolerance: float | None = None,
    steps: int = 2000,
) -> list[Summit]:
    tasks = [starts[i : i + _STARTS_PER_TASK] for i in range(0, len(starts), _STARTS_PER_TASK)]
    workers = 1 if settings.workers is None and not target.is_cheap_to_copy else settings.workers
    label = f"Climbing from {len(starts)} starts" if settings.progress else None
    batches = run_all(
        partial(_climb_all, target, em_tolerance, steps=steps, rough=settings.rough),
        tasks,
        workers,
        label,
    )
    return [summit for batch in batches for summit in batch]


def pilot_values(parameters: Parameterisation, target: Target) -> Floats:
    """From equal states the climb keeps them equal, which gives the GLM. The prior keeps it finite."""
    prior = NormalPrior(parameters.layout, default_sd(parameters))
    return climb(target.with_prior(prior), parameters.layout.shift, 1e-6, 50).values


def _random_starts(
    parameters: Parameterisation, target: Target, count: int, seed: int
) -> list[Floats]:
    if not count:
        return []
    pilot = pilot_values(parameters, target)
    if parameters.space.n_states == 1:
        return [pilot]
    return [random_start(parameters, pilot, stream(seed, 0, index)) for index in range(count)]


def _promising(
    parameters: Parameterisation, target: Target, starts: list[Floats], settings: Settings
) -> list[Floats]:
    """Where the best short runs ended. The best of all goes on even if it is flawed, to be reported."""
    entered = len(starts)
    for steps, share in _HEATS if settings.race else ():
        count = max(round(share * entered), _FEWEST_FINISHED)
        if count < len(starts):
            runs = sorted(_run(target, starts, settings, steps=steps), key=lambda run: -run.height)
            sound = (run for run in runs[1:] if not _judge(parameters, target, run).flaw)
            starts = [run.values for run in (runs[0], *islice(sound, count - 1))]
    return starts


def _freed(parameters: Parameterisation, target: Target, optima: list[Optimum]) -> list[Optimum]:
    """A climb can strand a probability at 0, where it has no slope. From inside, it may go higher."""
    for position, optimum in enumerate(optima[:_FREED]):
        for reach in _REACHES:
            inside = off_the_boundary(parameters, optimum.values, reach)
            if np.allclose(inside, optimum.values):
                continue
            found = _judge(parameters, target, climb(target, inside), optimum.starts)
            if found.flaw == optimum.flaw and found.height > optimum.height + 0.01:
                optimum = found
        if optimum is not optima[position]:
            optima = [*optima, optimum._replace(starts=1)]
    return distinct(parameters, optima)


def _direct_search(
    parameters: Parameterisation, target: Target, settings: Settings
) -> list[Optimum]:
    n_redrawn = settings.starts // 5 if parameters.space.n_states > 1 and not settings.rough else 0
    scattered = _random_starts(parameters, target, settings.starts - n_redrawn, settings.seed)
    starts = [*settings.given, *_promising(parameters, target, scattered, settings)]
    optima = distinct(
        parameters, [_judge(parameters, target, s) for s in _run(target, starts, settings)]
    )
    leaders = optima[:4]
    redrawn = [
        redraw_chain(
            parameters, leaders[index % len(leaders)].values, stream(settings.seed, 1, index)
        )
        for index in range(n_redrawn)
    ]
    # With covariates, a short run says too little of a shaken chain.
    if not parameters.chain.transition.covariates:
        redrawn = _promising(parameters, target, redrawn, settings)
    optima = distinct(
        parameters,
        optima + [_judge(parameters, target, s) for s in _run(target, redrawn, settings)],
    )
    return (
        _freed(parameters, target, optima) if settings.starts > 1 and not settings.rough else optima
    )


def _em_search(parameters: Parameterisation, target: Target, settings: Settings) -> list[Optimum]:
    def spurious(summit: Summit) -> bool:
        if not np.isfinite(summit.height) or collapsed(parameters, summit.values):
            return True
        return bool(
            parameters.space.by_state(state_shares(target.fused, summit.values)).min()
            < NEARLY_EMPTY
        )

    starts = _random_starts(parameters, target, settings.starts, settings.seed)
    short = sorted(
        _run(target, starts, settings, em.SHORT_TOLERANCE), key=lambda s: (spurious(s), -s.height)
    )
    best = short[: em.LONG_RUNS]
    sound = [summit for summit in best if not spurious(summit)] or best
    begun = [*(Summit(values, -np.inf, False) for values in settings.given), *sound]
    summits = _run(target, [summit.values for summit in begun], settings, settings.tolerance)
    traces = [before.trace[:-1] + after.trace for before, after in zip(begun, summits, strict=True)]
    if settings.finish:
        summits = _run(target, [summit.values for summit in summits], settings)
    summits = [summit._replace(trace=trace) for summit, trace in zip(summits, traces, strict=True)]
    return distinct(parameters, [_judge(parameters, target, summit) for summit in summits])


def subsample(problem: Problem, cells: int, settings: Settings) -> Problem:
    """Random subjects with about that many cells, weighted to stand for all."""
    order: Ints = stream(settings.seed, 2).permutation(len(problem.lengths))
    order = order if settings.subject_order is None else settings.subject_order[order]
    count = max(int(np.searchsorted(np.cumsum(problem.lengths[order]), cells)), 200)
    part = problem.take(order[:count])
    return replace(part, weights=part.weights * problem.weights.sum() / part.weights.sum())


def search(parameters: Parameterisation, target: Target, settings: Settings) -> list[Optimum]:
    """The distinct local maxima, best first."""
    explore = _em_search if settings.method == "em" else _direct_search
    problem = target.problem
    if problem.n_cells <= 2 * SEARCH_CELLS or target.engine == "scan":
        optima = explore(parameters, target, settings)
    else:
        small = Target(subsample(problem, SEARCH_CELLS, settings), target.prior)
        leaders = explore(parameters, small, settings)[:_FULL_DATA_RUNS]
        # A lead of 20 on the subsample itself is not going to be reversed.
        margin = 20 * problem.n_cells / small.problem.n_cells
        leaders = [o for o in leaders if o.height > leaders[0].height - margin]
        # The first given start also runs on all rows, so that the result is never below it.
        leaders += [Optimum(values, 0.0, False, 1, "") for values in settings.given[:1]]
        tolerance = None if settings.finish else settings.tolerance
        summits = _climb_all(target, tolerance, [optimum.values for optimum in leaders])
        pairs = zip(summits, leaders, strict=True)
        optima = distinct(
            parameters, [_judge(parameters, target, summit, old.starts) for summit, old in pairs]
        )
    if not settings.finish:
        return optima
    summit = climb(target, optima[0].values) if settings.rough else finish(target, optima[0].values)
    best = _judge(parameters, target, summit, optima[0].starts)
    return distinct(parameters, [best._replace(trace=optima[0].trace), *optima[1:]])


def refined(
    parameters: Parameterisation, target: Target, optima: list[Optimum], rough: bool
) -> list[Optimum]:
    """The maxima of a nearly equal target, moved to this one's."""
    moved = distinct(
        parameters, [_judge(parameters, target, climb(target, o.values), o.starts) for o in optima]
    )
    if rough:
        return moved
    best = _judge(parameters, target, finish(target, moved[0].values), moved[0].starts)
    return distinct(parameters, [best, *moved[1:]])
