"""The maxima that climbs reach: which are sound, and which are one and the same."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import InputError
from bayeslm.inference.log_density import EXTRA_RANGE, Target
from bayeslm.inference.matching import align
from bayeslm.inference.maximum.optimise import Summit, curvature, flat_threshold
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Floats

SAME_HEIGHT = 0.01
CLOSE_BEHIND = 2.5  # A short run this near the leader may end at a rival within 1.92.
# Two runs that stop within SAME_HEIGHT of one maximum have a ``disagreement`` of at most 0.08.
_SAME_FIT = 0.2


class Flaw(StrEnum):
    """Why a maximum is no candidate for the estimate."""

    NONE = ""
    COLLAPSED = "collapsed"  # A state has no spread, and the likelihood is unbounded.
    OUT_OF_ORDER = "out of order"  # The states are not numbered as the forbidden moves assume.


class Optimum(NamedTuple):
    """A local maximum, with its states in ascending order where the model allows that."""

    values: Floats
    height: float
    converged: bool
    starts: int  # how many runs reached it
    flaw: Flaw
    trace: tuple[float, ...] = ()


def collapsed(parameters: Parameterisation, values: Floats) -> bool:
    """Whether a continuous response has a state with next to no spread: an unbounded likelihood."""
    layout = parameters.layout
    standard = layout.standardise(values)
    for design, at in zip(parameters.responses, layout.positions.responses, strict=True):
        if design.family.discrete:
            continue
        extra = standard[at.extra]
        log_spread = design.family.log_spread(extra)
        at_limit = (np.abs(extra[:, 0]) > EXTRA_RANGE - 1) & (log_spread < 0)
        if at_limit.any() or np.ptp(log_spread) > np.log(1e4):
            return True
    return False


def state_shares(likelihood: FusedLikelihood, values: Floats) -> Floats:
    """The expected share of occasions spent in each combined state."""
    occupancy = np.sum([part.sum(axis=1) for part in likelihood.smoothed_chunks(values)], axis=0)
    return occupancy / occupancy.sum()


def judged(parameters: Parameterisation, target: Target, summits: list[Summit]) -> list[Optimum]:
    """The ends of some climbs, each with its states in order and its flaw named."""
    if not summits:
        return []
    values = np.array([summit.values for summit in summits])
    in_order = np.ones(len(summits), bool)
    if target.prior.exchangeable:
        values, in_order = ascending(parameters, values)
    optima = []
    for index, summit in enumerate(summits):
        flaw = Flaw.NONE
        if collapsed(parameters, summit.values):
            flaw = Flaw.COLLAPSED
        elif not in_order[index]:
            flaw = Flaw.OUT_OF_ORDER
        optima.append(
            Optimum(
                values=values[index],
                height=summit.height,
                converged=summit.converged,
                starts=1,
                flaw=flaw,
                trace=summit.trace,
            )
        )
    return optima


def disagreement(one: Floats, other: Floats, weights: Floats) -> float:
    """The summed squared difference between two fits' log-likelihoods by subject.

    No numbering of the states affects it. Near one maximum it is about the squared distance between
    the two fits, in standard errors.
    """
    return float(weights @ np.square(one - other))


class _Leader:
    """The best run that reached a maximum. It judges whether another run reached the same."""

    def __init__(self, parameters: Parameterisation, target: Target, optimum: Optimum) -> None:
        self.parameters = parameters
        self.target = target
        self.optimum = optimum
        self._is_flat: bool | None = None

    def _shared_coefficients_agree(self, values: Floats) -> bool:
        layout = self.parameters.layout
        shared = np.concatenate([own.coef.ravel() for own in layout.positions.responses])
        own = (self.optimum.values / layout.scale)[shared]
        theirs = (values / layout.scale)[shared]
        return bool((np.abs(own - theirs) <= 0.05 + 0.05 * np.abs(own)).all())

    def _is_level_up_to(self, values: Floats, height: float) -> bool:
        """Whether no valley lies halfway between. On the boundary, logits of -20 and -30 pass this."""
        target = self.target
        halfway, _ = target(target.prior.point((self.optimum.values + values) / 2))
        allowed = 2 * self._tolerance
        return bool(height - allowed < halfway < self.optimum.height + allowed)

    def _fits_subjects_alike(self, values: Floats) -> bool:
        likelihood = self.target.fused
        own = likelihood.subject_loglik(self.optimum.values)
        theirs = likelihood.subject_loglik(values)
        return disagreement(own, theirs, likelihood.problem.weights) < _SAME_FIT

    def _lies_on_ridge(self) -> bool:
        """Whether the maximum is no single point, as where a state is empty or two states are one."""
        if self._is_flat is None:
            prior = self.target.prior
            point = prior.point(self.optimum.values)
            eigenvalues = np.linalg.eigvalsh(curvature(self.target, point)).astype(float)
            n_informative = np.count_nonzero(eigenvalues > flat_threshold(eigenvalues))
            n_estimated = len(self.parameters.free) - (self.parameters.layout.size - prior.size)
            # Under a prior, the common level of a row of logits is informative too.
            n_needed = prior.size if prior.precision.any() else min(n_estimated, prior.size)
            self._is_flat = bool(n_informative < n_needed)
        return self._is_flat

    @property
    def _tolerance(self) -> float:
        return SAME_HEIGHT + 1e-8 * abs(self.optimum.height)

    def is_same(self, other: Optimum) -> bool:
        """Whether ``other`` is this maximum after relabelling, or another point of its flat top."""
        if other.flaw != self.optimum.flaw:
            return False
        if abs(self.optimum.height - other.height) >= self._tolerance:
            return False
        if not self._shared_coefficients_agree(other.values):
            return False
        if self._is_level_up_to(other.values, other.height):
            return True
        if not self._fits_subjects_alike(other.values):
            return False
        relabelled = align(self.parameters, self.target.problem, other.values, self.optimum.values)
        return self._is_level_up_to(relabelled, other.height) or self._lies_on_ridge()


def as_optimum(
    parameters: Parameterisation, target: Target, summit: Summit, earlier: Optimum
) -> Optimum:
    """The end of a further climb from an earlier maximum, which keeps its count of runs."""
    return judged(parameters, target, [summit])[0]._replace(starts=earlier.starts)


def _rank(optimum: Optimum) -> tuple[bool, bool, float]:
    return optimum.flaw == Flaw.COLLAPSED, optimum.flaw != Flaw.NONE, -optimum.height


def distinct(parameters: Parameterisation, target: Target, found: list[Optimum]) -> list[Optimum]:
    """The different maxima, best first, each with the number of runs that reached it."""
    usable = [optimum for optimum in found if np.isfinite(optimum.height)]
    if not usable:
        raise InputError(
            "The likelihood is not finite at any starting point. Look for extreme responses, "
            "offsets or weights, and for priors that rule the data out."
        )
    leaders: list[_Leader] = []
    for optimum in sorted(usable, key=_rank):
        same = next((leader for leader in leaders if leader.is_same(optimum)), None)
        if same is None:
            leaders.append(_Leader(parameters, target, optimum))
        else:
            same.optimum = same.optimum._replace(starts=same.optimum.starts + optimum.starts)
    return [leader.optimum for leader in leaders]


def relabelled_like(
    parameters: Parameterisation, target: Target, values: Floats, reference: Floats
) -> Floats:
    """A rival maximum with its states numbered as the reference's, if the model lets them move."""
    if parameters.space.n_states == 1 or not target.prior.exchangeable:
        return values
    return align(parameters, target.problem, values, reference)
