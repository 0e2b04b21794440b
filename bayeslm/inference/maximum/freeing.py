"""Climbing again from inside the boundary, where a first climb can strand a probability at 0."""

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.inference.log_density import Target
from bayeslm.inference.maximum.optima import (
    CLOSE_BEHIND,
    SAME_HEIGHT,
    Optimum,
    as_optimum,
    distinct,
    judged,
)
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.starts import beside_fixed_logits, off_the_boundary

_MOST_FREED = 3  # of the best maxima, which are climbed again from well inside the boundary
_REACHES = (5.0, 2.5)  # how far inside, as the widest gap left between logits
_MOST_NUDGED = 10  # of the close rivals, which are climbed again from just inside the boundary
_NUDGE = 8.0  # the widest gap then left between logits
_SAME_HILL = 0.5  # the most height that such a move may lose


def _freed(parameters: Parameterisation, target: Target, optimum: Optimum) -> Optimum | None:
    """A higher maximum that is reached from inside the boundary, if there is one."""
    best = optimum
    for reach in _REACHES:
        inside = beside_fixed_logits(parameters, off_the_boundary(parameters, best.values, reach))
        if np.allclose(inside, best.values):
            continue
        (found,) = judged(parameters, target, [climb(target, inside)])
        if found.flaw == best.flaw and found.height > best.height + SAME_HEIGHT:
            best = found
    return None if best is optimum else best


def _without_stranded_rivals(
    parameters: Parameterisation, target: Target, optima: list[Optimum]
) -> list[Optimum]:
    """The maxima, where each close rival on the boundary has climbed on from just inside it.

    A probability of 0 has no slope in its logit, even if a small one would fit better.
    """
    best, *rivals = optima
    for position, rival in enumerate(rivals[:_MOST_NUDGED]):
        inside = beside_fixed_logits(parameters, off_the_boundary(parameters, rival.values, _NUDGE))
        if rival.height < best.height - CLOSE_BEHIND or np.allclose(inside, rival.values):
            continue
        is_same_hill = target(target.prior.point(inside))[0] > rival.height - _SAME_HILL
        if is_same_hill:
            summit = climb(target, inside)
            if summit.height > rival.height + SAME_HEIGHT:
                rivals[position] = as_optimum(parameters, target, summit, rival)
    return distinct(parameters, target, [best, *rivals])


def freed_from_the_boundary(
    parameters: Parameterisation, target: Target, optima: list[Optimum]
) -> list[Optimum]:
    """The maxima, with any higher ones that lie inside, and without the points that are none."""
    freed = [_freed(parameters, target, optimum) for optimum in optima[:_MOST_FREED]]
    optima = distinct(parameters, target, optima + [each for each in freed if each is not None])
    return _without_stranded_rivals(parameters, target, optima)
