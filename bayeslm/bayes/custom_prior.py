"""Priors with PyMC distributions in them. Only their small graph is compiled, never the likelihood's."""

import threading
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.compile import Function

from bayeslm.assembly.ordering import renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.priors import DEFAULT_SD, GivenScale
from bayeslm.bayes.pymc_model import prior_values
from bayeslm.type_names.aliases import CustomPriors, Dataset
from bayeslm.type_names.arrays import Floats


class CustomPrior:
    """Its coordinates are PyMC's unconstrained variables, joined, and rescaled where untransformed."""

    is_cheap_to_copy = False

    def __init__(self, parameters: Parameterisation, custom: CustomPriors, jacobian: bool) -> None:
        self.parameters, self.custom, self.jacobian = parameters, custom, jacobian
        with pm.Model(model=None) as self.model:
            self._values_graph = prior_values(parameters, custom)
        self.blocks = list(parameters.blocks.values())
        self.transforms = [self.model.rvs_to_transforms[rv] for rv in self.model.free_RVs]
        self._as_given = GivenScale.of(parameters, custom)
        self._lock = threading.Lock()
        layout, start = parameters.layout, self.model.initial_point(0)
        self._start = {value.name: start[value.name] for value in self.model.value_vars}
        scales = [
            layout.scale[block.positions]
            if block.name in custom and transform is None
            else np.ones_like(point)
            for block, transform, point in zip(
                self.blocks, self.transforms, self._start.values(), strict=True
            )
        ]
        self._scale = np.concatenate([scale.ravel() for scale in scales])
        self.size = len(self._scale)
        precisions = [
            (block.name not in custom) / DEFAULT_SD[block.kind] ** 2 for block in self.blocks
        ]
        self.precision = np.repeat(precisions, [scale.size for scale in scales])

    def __reduce__(self) -> tuple[object, ...]:
        return CustomPrior, (self.parameters, self.custom, self.jacobian)

    @cached_property
    def _compiled(self) -> tuple[Function, Function]:
        model = self.model
        graphs = [
            *model.replace_rvs_by_values([self._values_graph]),
            model.logp(jacobian=self.jacobian),
        ]
        (values, logp), joined = join_nonshared_inputs(self._start, graphs, model.value_vars)
        pull = pt.dvector()
        gradient = pytensor.grad(logp + (pull * values).sum(), joined)
        return pm.compile([joined], values), pm.compile([joined, pull], [logp, gradient])

    def values(self, point: Floats) -> Floats:
        with self._lock, np.errstate(all="ignore"):
            return np.array(self._compiled[0](point * self._scale))

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        with self._lock, np.errstate(all="ignore"):
            logp, total = self._compiled[1](point * self._scale, gradient)
        return loglik + float(logp), total * self._scale

    @cached_property
    def _forward(self) -> Function:
        layout, values, parts = self.parameters.layout, pt.dvector(), []
        for block, rv, transform in zip(
            self.blocks, self.model.free_RVs, self.transforms, strict=True
        ):
            part = values[block.positions.ravel()].reshape(block.positions.shape)
            if block.name not in self.custom:
                part = (part - layout.shift[block.positions]) / layout.scale[block.positions]
            elif block.kind == "extra":
                part = pt.exp(part)
            parts.append(
                (part if transform is None else transform.forward(part, *rv.owner.inputs)).ravel()
            )
        return pytensor.function([values], pt.concatenate(parts), mode="FAST_COMPILE")

    def point(self, values: Floats) -> Floats:
        """Coordinates of ``values``; of PyMC's starting point wherever they are outside the prior's range."""
        with self._lock, np.errstate(all="ignore"):
            joined = self._forward(self._as_given(values))
        start = np.concatenate([part.ravel() for part in self._start.values()])
        return np.where(np.isfinite(joined), joined, start) / self._scale

    @cached_property
    def _natural_density(self) -> Function:
        (logp,), joined = join_nonshared_inputs(
            self._start, [self.model.logp(jacobian=False)], self.model.value_vars
        )
        return pm.compile([joined], logp, mode="FAST_COMPILE")

    def log_density(self, point: Floats) -> float:
        return float(self._natural_density(point * self._scale))

    @cached_property
    def exchangeable(self) -> bool:
        space, rng = self.parameters.space, np.random.default_rng(0)
        centre = self.point(np.full(self.parameters.layout.size, np.nan))
        draws = [self.values(centre + rng.normal(size=self.size)) for _ in range(3)]
        J, G = np.arange(space.n_states), np.arange(space.n_classes)
        # A rotation and a swap generate every renumbering.
        orders = [np.array([n, np.roll(n, 1), np.append(n[1::-1], n[2:])]) for n in (J, G)]
        for values in draws:
            moved = renumber(self.parameters, np.tile(values, (3, 1)), orders[0], orders[1])
            points = [self.point(other) for other in moved]
            in_range = np.allclose([self.values(point) for point in points], moved)
            densities = [self.log_density(point) for point in points]
            if not in_range or not np.allclose(densities, densities[0], rtol=1e-9):
                return False
        return True

    def random_variables(self, values: Floats) -> dict[str, Floats]:
        """``values`` as the model's random variables, which is what ``initvals`` takes."""
        values = self._as_given(values)
        standard = self.parameters.layout.standardise(values)
        return {
            rv.name: (
                standard
                if block.name not in self.custom
                else np.exp(values)
                if block.kind == "extra"
                else values
            )[block.positions]
            for block, rv in zip(self.blocks, self.model.free_RVs, strict=True)
        }

    def joined(self, posterior: Dataset) -> Floats:
        """A PyMC trace that includes transformed variables, as points (chains, draws, size)."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        parts = [posterior[name].to_numpy().reshape(shape) for name in self._start]
        joined = np.concatenate(parts, axis=-1) / self._scale
        if self.custom:
            return joined
        return joined[
            ..., np.argsort(np.concatenate([block.positions.ravel() for block in self.blocks]))
        ]

    def bounds(self) -> None:
        return None

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return np.reshape(pm.draw(self._values_graph, draws, random_seed=rng), (draws, -1))
