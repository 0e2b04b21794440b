"""Profile-likelihood intervals, which stay valid where the log-likelihood is far from quadratic."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import brentq

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Target, normal_prior
from bayeslm.inference.maximum.optima import relabelled_like
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.arrays import Floats

_FARTHEST = 40.0  # standardised units beyond the estimate, past which an end counts as infinite
_MOST_MAXIMA = 4


class _Profile:
    """The greatest log-likelihood, as a function of one element of ``theta``."""

    def __init__(
        self, parameters: Parameterisation, target: Target, index: int, starts: list[Floats]
    ) -> None:
        self.parameters = parameters
        self.target = target
        self.index = index
        self.starts = starts
        self.found = {float(parameters.theta(values)[index]): values for values in starts}

    def __call__(self, value: float) -> float:
        parameters = self.parameters
        target = self.target.with_prior(normal_prior(parameters, fixed={self.index: value}))
        nearest = self.found[min(self.found, key=lambda tried: abs(tried - value))]
        # A climb cannot leave the boundary, so one also starts from inside it.
        starts = [nearest, soften_chain(parameters, nearest), *self.starts]
        summits = [climb(target, start, 1e-11) for start in starts]
        best = max(summits, key=lambda summit: summit.height)
        self.found[value] = best.values
        return best.height


def _crossing(
    excess: Callable[[float], float], start: float, step: float, farthest: float
) -> float:
    """Where ``excess`` falls to 0, going from ``start`` in ever longer steps; or infinity."""
    near = start
    while abs(near - start) < farthest:
        if excess(near + step) <= 0:
            return float(brentq(excess, near, near + step, xtol=1e-4 * abs(step)))
        near += step
        step *= 1.5
    return math.copysign(math.inf, step)


def _maxima_to_span(
    parameters: Parameterisation, target: Target, maxima: list[Floats], index: int
) -> list[Floats]:
    """The best few maxima and those with the extreme values of the parameter, numbered alike."""
    best, *rivals = maxima
    alike = [best, *(relabelled_like(parameters, target, rival, best) for rival in rivals)]
    known = parameters.theta(np.array(alike))[:, index]
    chosen = {*range(min(len(alike), _MOST_MAXIMA)), int(known.argmin()), int(known.argmax())}
    return [alike[number] for number in sorted(chosen)]


def profile_interval(
    structure: Structure, index: int, maxima: Floats, se: float, level: float
) -> tuple[list[float], float]:
    """The ends for an element of ``theta``, and how far any point found lay above the first maximum.

    The interval spans every one of ``maxima`` that the data cannot reject.
    """
    parameters = structure.parameters
    drop = special.chdtri(1, 1 - level) / 2
    target = Target(structure.distinct, normal_prior(parameters))
    heights = np.array([target.likelihood(values)[0] for values in maxima])
    inside = _maxima_to_span(parameters, target, list(maxima[heights > heights[0] - drop]), index)
    known = parameters.theta(np.array(inside))[:, index]
    profile = _Profile(parameters, target, index, inside)
    excesses = []

    @cache
    def excess(value: float) -> float:
        """How far the profile lies above the height that ends the interval."""
        excesses.append(max(profile(value) - heights[0], -1e6) + drop)
        return excesses[-1]

    unit = float(np.linalg.norm(parameters.theta(np.diag(parameters.layout.scale))[:, index]))
    step = min(se, unit) if se > 0 else unit
    ends = []
    with one_blas_thread():
        for sign, start in ((-1, float(known.min())), (1, float(known.max()))):
            farthest = _FARTHEST * unit
            if math.isnan(se):  # An estimate on the boundary must first come all the way back.
                farthest += max(-sign * start, 0.0)
            ends.append(_crossing(excess, start, sign * step, farthest))
    return ends, max(excesses) - drop
