"""Profile-likelihood intervals, which stay valid where the log-likelihood is far from quadratic."""

import math
from functools import cache

import numpy as np
from scipy import special
from scipy.optimize import brentq

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Target, normal_prior
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.running.parallel import one_blas_thread
from bayeslm.type_names.arrays import Floats

_FARTHEST = 40.0  # standardised units beyond the estimate, past which an end counts as infinite


class _Profile:
    def __init__(
        self, parameters: Parameterisation, target: Target, index: int, starts: list[Floats]
    ) -> None:
        self.parameters, self.target, self.index, self.starts = parameters, target, index, starts
        self.found = {float(parameters.theta(values)[index]): values for values in starts}

    def __call__(self, value: float) -> float:
        """From the nearest point so far. A climb cannot leave the boundary, so also from inside it."""
        parameters = self.parameters
        target = self.target.with_prior(normal_prior(parameters, fixed={self.index: value}))
        nearest = self.found[min(self.found, key=lambda tried: abs(tried - value))]
        starts = [nearest, soften_chain(parameters, nearest), *self.starts]
        best = max(
            (climb(target, start, 1e-11) for start in starts), key=lambda summit: summit.height
        )
        self.found[value] = best.values
        return best.height


def profile_interval(
    structure: Structure, index: int, maxima: Floats, se: float, level: float
) -> tuple[list[float], float]:
    """The ends for an element of ``theta``, and how far any point found lay above the first maximum."""
    parameters, drop = structure.parameters, special.chdtri(1, 1 - level) / 2
    target = Target(structure.distinct, normal_prior(parameters))
    heights = np.array([target.likelihood(values)[0] for values in maxima])
    # Another maximum's states are other states, so it counts only for what they share.
    inside = (
        maxima[:1] if parameters.is_by_state(index) else maxima[heights > heights[0] - drop][:4]
    )
    profile, known = (
        _Profile(parameters, target, index, list(inside)),
        parameters.theta(inside)[:, index],
    )
    unit = float(np.linalg.norm(parameters.theta(np.diag(parameters.layout.scale))[:, index]))
    excesses, ends = [], []

    @cache
    def excess(value: float) -> float:
        excesses.append(max(profile(value) - heights[0], -1e6) + drop)
        return excesses[-1]

    with one_blas_thread():
        for sign in (-1, 1):
            start = near = float(sign * (sign * known).max())
            step = min(se, unit) if se > 0 else unit
            farthest = _FARTHEST * unit + max(-sign * start, 0.0) * math.isnan(se)
            while abs(near - start) < farthest and excess(near + sign * step) > 0:
                near, step = near + sign * step, 1.5 * step
            bounded = abs(near - start) < farthest
            ends.append(
                brentq(excess, near, near + sign * step, xtol=1e-4 * step)
                if bounded
                else sign * math.inf
            )
    return ends, max(excesses) - drop
