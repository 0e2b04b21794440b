"""The function that is maximised or sampled: a likelihood engine plus a prior.

The likelihood takes ``values``. Optimisers and samplers move a *point*, whose coordinates are of
order one. The prior chooses those coordinates, and converts between the two.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.prior_scale import PriorScale
from bayeslm.bayes.priors import default_sd
from bayeslm.errors import check_choice
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.layout import Layout
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.aliases import CustomPriors
from bayeslm.type_names.arrays import Floats, Ints

ENGINES = ("fused", "scan")
# How far a log dispersion may stray from its typical value. A fit that gets there is flagged.
EXTRA_RANGE = 15.0

ValueAndGradient = Callable[[Floats], tuple[float, Floats]]


class Prior(Protocol):
    """A log-density on coordinates of its own choosing. A *point* is in those coordinates."""

    size: int
    is_cheap_to_copy: bool  # to another process
    # Of each coordinate's default prior, about 0. It is 0 under a flat prior or a user's own.
    precision: Floats

    @property
    def exchangeable(self) -> bool:
        """Whether renumbering the states leaves the prior unchanged."""

    def log_density(self, point: Floats) -> float:
        """The log prior in the prior's own variables, with no Jacobian."""

    def values(self, point: Floats) -> Floats:
        """The likelihood's ``values`` at a point."""

    def point(self, values: Floats) -> Floats:
        """The point that stands for ``values``."""

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        """The log posterior and its gradient at ``point``, given the likelihood's in ``values``."""

    def other_starts(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        """From a maximum's ``values``, starts for the further modes that the prior itself may make."""

    def bounds(self) -> Floats | None:
        """The least and the greatest value of each coordinate, (size, 2), if any is limited."""

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws of ``values`` from the prior, one in each row."""


class NormalPrior:
    """Independent normals on the standardised parameters. An infinite sd is the flat prior."""

    exchangeable = True
    is_cheap_to_copy = True

    def __init__(self, layout: Layout, sd: Floats | float = np.inf) -> None:
        self.layout = layout
        self.size = layout.size
        # The element of ``values`` that each coordinate stands for.
        self.coordinates: Ints = np.arange(layout.size)
        self.precision = np.ones(layout.size) / np.square(sd)

    def values(self, point: Floats) -> Floats:
        return self.layout.restore(point)

    def point(self, values: Floats) -> Floats:
        return self.layout.standardise(values)

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        pull = self.precision * point
        return loglik - 0.5 * float(pull @ point), gradient * self.layout.scale - pull

    def log_density(self, point: Floats) -> float:
        return -0.5 * float(self.precision @ point**2)

    def other_starts(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        return []

    def bounds(self) -> Floats | None:
        return self._bounds

    @cached_property
    def _bounds(self) -> Floats | None:
        limit = np.full(self.layout.size, np.inf)
        for response in self.layout.split(limit).responses:
            response.extra[...] = EXTRA_RANGE
            response.log_sd[...] = EXTRA_RANGE
            response.correlation[...] = EXTRA_RANGE
        limit = limit[self.coordinates]
        if not np.isfinite(limit).any():
            return None
        return np.column_stack([-limit, limit])

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        points = rng.normal(size=(draws, self.size)) / np.sqrt(self.precision)
        return self.values(points)


def _coordinates_decided(slopes: Floats, own: Ints, free: Ints) -> Ints:
    """For each constraint, the coordinate that gives way to it.

    ``slopes`` has a row for each constraint, which says how it moves with each coordinate. The
    coordinate is its ``own``, unless a ``free`` one moves it far more. An intercept at the year 0 is
    held by a slight turn of the slope, where shifting its state would take that away from the data.
    """
    remaining = slopes
    decided = []
    for row, pivot in enumerate(own):
        sizes = np.abs(remaining[row])
        if pivot in free and 2 * sizes[pivot] < sizes[free].max():
            pivot = free[sizes[free].argmax()]
        decided.append(pivot)
        # Gaussian elimination, so that no later row takes the same coordinate.
        pivot_row = remaining[row] / remaining[row, pivot]
        remaining = remaining - np.outer(remaining[:, pivot], pivot_row)
    return np.array(decided, np.int64)


class MappedPrior(NormalPrior):
    """Normals on ``PriorScale``, without the coordinates that the constraints decide.

    The *full point* has those coordinates too. It is ``_full_origin + _to_full @ point``.
    """

    def __init__(
        self, parameters: Parameterisation, sd: Floats | float, fixed: Mapping[int, float]
    ) -> None:
        layout = parameters.layout
        super().__init__(layout, sd)
        self._prior_scale = PriorScale.of(parameters)
        full_to_values = self._prior_scale.inverse * layout.scale

        # The constraints are slopes @ full point = gaps.
        constraints = parameters.constraints(fixed)
        slopes = constraints.matrix @ full_to_values
        gaps = constraints.targets - constraints.matrix @ layout.shift
        decided = _coordinates_decided(slopes, constraints.own, parameters.free)
        self.coordinates = np.setdiff1d(self.coordinates, decided)
        self.size = len(self.coordinates)

        self._full_origin = np.zeros(layout.size)
        self._full_origin[decided] = np.linalg.solve(slopes[:, decided], gaps)
        self._to_full = np.eye(layout.size)[:, self.coordinates]
        self._to_full[decided] = -np.linalg.solve(slopes[:, decided], slopes[:, self.coordinates])
        self._origin = layout.shift + full_to_values @ self._full_origin
        self._to_values = full_to_values @ self._to_full

        self._full_precision = self.precision
        self._is_flat = not self.precision.any()
        self.precision = self._full_precision[self.coordinates]
        self.exchangeable = parameters.exchangeable and not any(map(parameters.is_by_state, fixed))

    def values(self, point: Floats) -> Floats:
        return self._origin + point.dot(self._to_values.T)

    def point(self, values: Floats) -> Floats:
        return self.layout.standardise(self._prior_scale(values))[self.coordinates]

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        if (
            self._is_flat
        ):  # as under maximum likelihood, where this is a tenth of a small fit's time
            return loglik, gradient.dot(self._to_values)
        full = self._full_origin + self._to_full @ point
        pull = self._full_precision * full
        log_posterior = loglik - 0.5 * float(pull @ full)
        return log_posterior, gradient @ self._to_values - pull @ self._to_full

    def log_density(self, point: Floats) -> float:
        return self.add(point, 0.0, np.zeros(self.layout.size))[0]

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        weighted = self._to_full.T * self._full_precision
        covariance = np.linalg.inv(weighted @ self._to_full)
        mean = -covariance @ weighted @ self._full_origin
        return self.values(rng.multivariate_normal(mean, covariance, draws))


def normal_prior(
    parameters: Parameterisation,
    sd: Floats | float = np.inf,
    fixed: Mapping[int, float] | None = None,
) -> NormalPrior:
    """A normal prior, flat by default. ``fixed`` holds more of ``theta`` than the model does."""
    if fixed or parameters.has_constraints or PriorScale.of(parameters).matrix is not None:
        return MappedPrior(parameters, sd, fixed or {})
    prior = NormalPrior(parameters.layout, sd)
    prior.exchangeable = parameters.exchangeable
    return prior


def make_prior(parameters: Parameterisation, custom: CustomPriors, jacobian: bool = False) -> Prior:
    """The default priors, with the user's ``custom`` ones in place of some.

    A sampler needs the ``jacobian`` of PyMC's transforms. A posterior mode is defined without it.
    """
    if not custom:
        return normal_prior(parameters, default_sd(parameters))
    from bayeslm.bayes.custom_prior import CustomPrior

    return CustomPrior(parameters, custom, jacobian)


def make_likelihood(problem: Problem, engine: str, threads: int = 1) -> ValueAndGradient:
    """The function from ``values`` to the log-likelihood and its gradient, on the named engine."""
    check_choice("engine", engine, ENGINES)
    if engine == "fused":
        return FusedLikelihood(problem, threads)
    from bayeslm.likelihood.scan import compile_scan

    return compile_scan(problem)


@dataclass(frozen=True, eq=False)
class Target:
    """The log posterior and its gradient, as a function of a point."""

    problem: Problem
    prior: Prior
    engine: str = "fused"
    threads: int = 1

    @cached_property
    def likelihood(self) -> ValueAndGradient:
        return make_likelihood(self.problem, self.engine, self.threads)

    @cached_property
    def fused(self) -> FusedLikelihood:
        """The fused engine, whichever one is in use: only it gives the states' probabilities."""
        if self.engine == "fused" and isinstance(self.likelihood, FusedLikelihood):
            return self.likelihood
        return FusedLikelihood(self.problem)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        loglik, gradient = self.likelihood(self.prior.values(point))
        return self.prior.add(point, loglik, gradient)

    @property
    def is_cheap_to_copy(self) -> bool:
        """Whether another process can use it without compiling the scan, or a user's priors."""
        return self.engine == "fused" and self.prior.is_cheap_to_copy

    def with_prior(self, prior: Prior) -> "Target":
        """The same engine, which may have been slow to build, under another prior."""
        other = replace(self, prior=prior)
        other.__dict__["likelihood"] = self.likelihood
        return other

    def __reduce__(self) -> tuple[object, ...]:
        return Target, (self.problem, self.prior, self.engine)
