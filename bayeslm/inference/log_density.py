"""The function that is maximised or sampled: a likelihood engine plus a prior, in unit-scale coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayeslm.aliases import CustomPriors
from bayeslm.arrays import Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import default_sd
from bayeslm.errors import check_choice
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.layout import Layout
from bayeslm.likelihood.problem import Problem

ENGINES = ("fused", "scan")
# How far a log dispersion may stray from its typical value. A fit that gets there is flagged.
EXTRA_RANGE = 15.0

ValueAndGradient = Callable[[Floats], tuple[float, Floats]]


class Prior(Protocol):
    """A log-density on coordinates of its own choosing; a *point* is in those coordinates."""

    size: int
    is_cheap_to_copy: bool  # to another process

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
        limit = np.full(self.size, np.inf)
        for response in self.layout.split(limit).responses:
            response.extra[...] = EXTRA_RANGE
        return np.column_stack([-limit, limit]) if np.isfinite(limit).any() else None

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return self.values(rng.normal(size=(draws, self.size)) / np.sqrt(self.precision))


def make_prior(parameters: Parameterisation, custom: CustomPriors, jacobian: bool = False) -> Prior:
    if not custom:
        return NormalPrior(parameters.layout, default_sd(parameters))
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
