"""The function that is maximised or sampled: a likelihood engine plus a prior, in unit-scale coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import GivenScale, default_sd
from bayeslm.errors import InputError, check_choice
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
    """A log-density on coordinates of its own choosing; a *point* is in those coordinates."""

    size: int
    is_cheap_to_copy: bool  # to another process
    precision: (
        Floats  # of each coordinate's default prior, about 0; none under a flat or a custom one
    )

    @property
    def exchangeable(self) -> bool:
        """Whether renumbering the states leaves it unchanged."""

    def log_density(self, point: Floats) -> float:
        """In the prior's own variables, with no Jacobian."""

    def values(self, point: Floats) -> Floats: ...

    def point(self, values: Floats) -> Floats: ...

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        """The log posterior and its gradient at ``point``, given the likelihood's in ``values``."""

    def bounds(self) -> Floats | None: ...

    def draw(self, draws: int, rng: np.random.Generator) -> Floats: ...


class NormalPrior:
    """Independent normals on the standardised parameters. An infinite sd is the flat prior."""

    exchangeable = is_cheap_to_copy = True

    def __init__(self, layout: Layout, sd: Floats | float = np.inf) -> None:
        self.layout, self.size = layout, layout.size
        self.coordinates: Ints = np.arange(
            layout.size
        )  # the element of ``values`` that each stands for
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

    def bounds(self) -> Floats | None:
        limit = np.full(self.layout.size, np.inf)
        for response in self.layout.split(limit).responses:
            response.extra[...] = response.log_sd[...] = EXTRA_RANGE
        limit = limit[self.coordinates]
        return np.column_stack([-limit, limit]) if np.isfinite(limit).any() else None

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return self.values(rng.normal(size=(draws, self.size)) / np.sqrt(self.precision))


def _deciding(slopes: Floats, free: Ints, fixed: list[int]) -> Ints:
    """For each fixed element of ``theta``, the coordinate that gives way to it.

    That is its own, unless another moves it far more. An intercept at the year 0 is held by a slight
    turn of the slope, where shifting its state would take that away from the data.
    """
    pulls, held = slopes[:, free], []
    for row, own in enumerate(fixed):
        sizes = np.abs(pulls[row])
        pivot = own if 2 * sizes[own] >= sizes.max() else int(sizes.argmax())
        held.append(pivot)
        pulls = pulls - np.outer(pulls[:, pivot], pulls[row] / pulls[row, pivot])
    return free[held]


class MappedPrior(NormalPrior):
    """The normals are on ``GivenScale``, and the coordinates that fixed parameters decide are left out."""

    def __init__(
        self, parameters: Parameterisation, sd: Floats | float, fixed: Mapping[int, float]
    ) -> None:
        layout, self._given = parameters.layout, GivenScale.of(parameters, ())
        super().__init__(layout, sd)
        to_values = self._given.inverse * layout.scale
        slopes = parameters.theta(to_values.T)[:, list(fixed)].T
        held = _deciding(slopes, parameters.free, list(fixed))
        self.coordinates = np.setdiff1d(self.coordinates, held)
        # The full standardised point is _start + _spread @ point.
        self._start, self._spread = np.zeros(layout.size), np.eye(layout.size)[:, self.coordinates]
        gaps = np.array(list(fixed.values())) - parameters.theta(layout.shift)[list(fixed)]
        self._start[held] = np.linalg.solve(slopes[:, held], gaps)
        self._spread[held] = -np.linalg.solve(slopes[:, held], slopes[:, self.coordinates])
        self._origin, self._matrix = (
            layout.shift + to_values @ self._start,
            to_values @ self._spread,
        )
        self._full_precision, self.precision = self.precision, self.precision[self.coordinates]
        self.size = len(self.coordinates)
        self.exchangeable = not any(parameters.is_by_state(index) for index in fixed)

    def values(self, point: Floats) -> Floats:
        return self._origin + point @ self._matrix.T

    def point(self, values: Floats) -> Floats:
        return self.layout.standardise(self._given(values))[self.coordinates]

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        full = self._start + self._spread @ point
        pull = self._full_precision * full
        return loglik - 0.5 * float(pull @ full), gradient @ self._matrix - pull @ self._spread

    def log_density(self, point: Floats) -> float:
        return self.add(point, 0.0, np.zeros(self.layout.size))[0]

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        weighted = self._spread.T * self._full_precision
        covariance = np.linalg.inv(weighted @ self._spread)
        return self.values(
            rng.multivariate_normal(-covariance @ weighted @ self._start, covariance, draws)
        )


def normal_prior(
    parameters: Parameterisation,
    sd: Floats | float = np.inf,
    fixed: Mapping[int, float] | None = None,
) -> NormalPrior:
    """Flat by default. ``fixed`` holds more elements of ``theta`` than the model does."""
    fixed = parameters.fixed | dict(fixed or {})
    if fixed or GivenScale.of(parameters, ()).matrix is not None:
        return MappedPrior(parameters, sd, fixed)
    return NormalPrior(parameters.layout, sd)


def make_prior(parameters: Parameterisation, custom: CustomPriors, jacobian: bool = False) -> Prior:
    if not custom:
        return normal_prior(parameters, default_sd(parameters))
    if parameters.fixed:
        raise InputError("fixed is not supported with priors. Use a very tight prior instead.")
    from bayeslm.bayes.custom_prior import CustomPrior

    return CustomPrior(parameters, custom, jacobian)


def make_likelihood(problem: Problem, engine: str, threads: int = 1) -> ValueAndGradient:
    check_choice("engine", engine, ENGINES)
    if engine == "fused":
        return FusedLikelihood(problem, threads)
    from bayeslm.likelihood.scan import compile_scan

    return compile_scan(problem)


@dataclass(frozen=True, eq=False)
class Target:
    problem: Problem
    prior: Prior
    engine: str = "fused"
    threads: int = 1

    @cached_property
    def likelihood(self) -> ValueAndGradient:
        return make_likelihood(self.problem, self.engine, self.threads)

    @cached_property
    def fused(self) -> FusedLikelihood:
        engine = self.likelihood if self.engine == "fused" else None
        return engine if isinstance(engine, FusedLikelihood) else FusedLikelihood(self.problem)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        return self.prior.add(point, *self.likelihood(self.prior.values(point)))

    @property
    def is_cheap_to_copy(self) -> bool:
        """Another process would have to compile the scan, or a user's priors, all over again."""
        return self.engine == "fused" and self.prior.is_cheap_to_copy

    def with_prior(self, prior: Prior) -> "Target":
        """The same engine, which may have been slow to build, under another prior."""
        other = replace(self, prior=prior)
        other.__dict__["likelihood"] = self.likelihood
        return other

    def __reduce__(self) -> tuple[object, ...]:
        return Target, (self.problem, self.prior, self.engine)
