"""Priors with PyMC distributions in them. Only their small graph is compiled, never the likelihood's."""

import math
import threading
from functools import cached_property
from itertools import permutations, product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.compile import Function

from bayeslm.assembly.ordering import renumber
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.bayes.prior_parts import joining_order, prior_parts, users_positions
from bayeslm.bayes.prior_scale import PriorScale
from bayeslm.bayes.priors import DEFAULT_SD
from bayeslm.bayes.pymc_model import prior_values
from bayeslm.type_names.aliases import CustomPriors, Dataset
from bayeslm.type_names.arrays import Floats, Ints

_MOST_STARTS = 120  # of each kind, for the modes that the priors make
_QUANTILES = (0.02, 0.25, 0.5, 0.75, 0.98)
# PyMC's names of common priors whose log density is concave, and so adds no mode to a likelihood's.
_WITHOUT_HUMPS = (
    *("normal", "halfnormal", "truncated_normal", "lognormal", "multivariate_normal", "laplace"),
    *("logistic", "exponential", "gamma", "uniform", "flat", "half_flat"),
)


def _generating_orders(count: int) -> Ints:
    """The identity, a rotation and a swap. The last two generate every renumbering."""
    identity = np.arange(count)
    swap = np.append(identity[1::-1], identity[2:])
    return np.array([identity, np.roll(identity, 1), swap])


class CustomPrior:
    """A ``Prior`` whose point is PyMC's unconstrained variables, laid end to end.

    A user's variable that PyMC does not transform is rescaled, so that it too is of order one.
    """

    is_cheap_to_copy = False

    def __init__(self, parameters: Parameterisation, custom: CustomPriors, jacobian: bool) -> None:
        self.parameters = parameters
        self.custom = custom
        self.jacobian = jacobian
        with pm.Model(model=None) as self.model:
            self._values_graph = prior_values(parameters, custom, engine="fused")
        # One for each of the model's free variables, in their order.
        self.parts = prior_parts(parameters, custom)
        self.transforms = [self.model.rvs_to_transforms[rv] for rv in self.model.free_RVs]
        self._prior_scale = PriorScale.of(parameters, users_positions(self.parts))
        self._lock = threading.Lock()
        start = self.model.initial_point(0)
        self._start = {value.name: start[value.name] for value in self.model.value_vars}

        scales = []
        precisions = []
        for part, transform, own in zip(
            self.parts, self.transforms, self._start.values(), strict=True
        ):
            scale = np.ones(own.size)
            precision = np.zeros(own.size)
            if part.key is None:
                precision[:] = 1 / DEFAULT_SD[part.block.kind] ** 2
            elif transform is None:
                scale[:] = parameters.layout.scale[part.positions.ravel()]
            scales.append(scale)
            precisions.append(precision)
        self._scale = np.concatenate(scales)
        self.precision = np.concatenate(precisions)
        self.size = len(self._scale)

    def __reduce__(self) -> tuple[object, ...]:
        return CustomPrior, (self.parameters, self.custom, self.jacobian)

    @cached_property
    def _compiled(self) -> tuple[Function, Function]:
        """The function for ``values``, and that for the log prior and the whole gradient."""
        model = self.model
        graphs = [
            *model.replace_rvs_by_values([self._values_graph]),
            model.logp(jacobian=self.jacobian),
        ]
        (values, logp), joined = join_nonshared_inputs(self._start, graphs, model.value_vars)
        likelihood_gradient = pt.dvector()
        gradient = pytensor.grad(logp + (likelihood_gradient * values).sum(), joined)
        return (
            pm.compile([joined], values),
            pm.compile([joined, likelihood_gradient], [logp, gradient]),
        )

    def values(self, point: Floats) -> Floats:
        to_values, _ = self._compiled
        with self._lock, np.errstate(all="ignore"):
            return np.array(to_values(point * self._scale))

    def add(self, point: Floats, loglik: float, gradient: Floats) -> tuple[float, Floats]:
        _, with_prior = self._compiled
        with self._lock, np.errstate(all="ignore"):
            logp, total = with_prior(point * self._scale, gradient)
        return loglik + float(logp), total * self._scale

    @cached_property
    def _to_unconstrained(self) -> Function:
        layout = self.parameters.layout
        values = pt.dvector()
        pieces = []
        for part, rv, transform in zip(
            self.parts, self.model.free_RVs, self.transforms, strict=True
        ):
            at = part.positions
            piece = values[at.ravel()].reshape(at.shape)
            if part.key is None:
                piece = (piece - layout.shift[at]) / layout.scale[at]
            else:
                piece = part.block.reported(piece, pt)
            if transform is not None:
                piece = transform.forward(piece, *rv.owner.inputs)
            elif part.key is not None:
                # PyMC has no transform for some limited ranges, such as a CustomDist's.
                is_allowed = (pm.logp(rv, piece) > -np.inf).all()
                piece = pt.switch(is_allowed, piece, np.nan)
            pieces.append(piece.ravel())
        return pytensor.function([values], pt.concatenate(pieces), mode="FAST_COMPILE")

    def point(self, values: Floats) -> Floats:
        """The point for ``values``. PyMC's start stands in for any outside the prior's range."""
        with self._lock, np.errstate(all="ignore"):
            joined = self._to_unconstrained(self._prior_scale(values))
        start = np.concatenate([piece.ravel() for piece in self._start.values()])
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
        """Whether renumbering leaves the density unchanged, as tried at three random points."""
        parameters = self.parameters
        if not parameters.exchangeable:
            return False
        rng = np.random.default_rng(0)
        centre = self.point(np.full(parameters.layout.size, np.nan))
        states = _generating_orders(parameters.space.n_states)
        classes = _generating_orders(parameters.space.n_classes)
        for _ in range(3):
            values = self.values(centre + rng.normal(size=self.size))
            copies = renumber(parameters, np.tile(values, (len(states), 1)), states, classes)
            points = [self.point(copy) for copy in copies]
            in_range = np.allclose([self.values(point) for point in points], copies)
            densities = [self.log_density(point) for point in points]
            if not in_range or not np.allclose(densities, densities[0], rtol=1e-9):
                return False
        return True

    def _other_numberings(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        """Under priors that tell the states apart, each numbering of a maximum is a mode of its own."""
        parameters = self.parameters
        if self.exchangeable or not parameters.exchangeable:
            return []
        space = parameters.space
        if math.factorial(space.n_states) * math.factorial(space.n_classes) <= _MOST_STARTS:
            every = product(
                permutations(range(space.n_states)), permutations(range(space.n_classes))
            )
            states, classes = map(np.array, zip(*every, strict=True))
        else:
            states = rng.random((_MOST_STARTS, space.n_states)).argsort()
            classes = rng.random((_MOST_STARTS, space.n_classes)).argsort()
        copies = renumber(parameters, np.tile(values, (len(states), 1)), states, classes)
        return [copy for copy in copies if not np.array_equal(copy, values)]

    @cached_property
    def _humps(self) -> list[tuple[int, float]]:
        """Positions in ``values``, each with a quantile of a prior that can make a second mode."""
        humps: list[tuple[int, float]] = []
        for part, rv in zip(self.parts, self.model.free_RVs, strict=True):
            if part.key is None or self.custom[part.key].owner.op.name in _WITHOUT_HUMPS:
                continue
            try:
                draws = pm.draw(rv, 200, random_seed=0, mode="FAST_COMPILE")
            except (ArithmeticError, RuntimeError, ValueError):
                continue  # PyMC has a density, but no draws, for some truncated and custom ones.
            for quantile in np.quantile(draws, _QUANTILES, axis=0, method="nearest"):
                held = np.ravel(part.block.held(quantile))
                humps += zip(part.positions.ravel(), held, strict=True)
        return humps

    def other_starts(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        starts = self._other_numberings(values, rng)
        scale = self._prior_scale
        for index in rng.permutation(len(self._humps))[:_MOST_STARTS]:
            position, quantile = self._humps[index]
            given = scale(values).copy()
            given[position] = quantile
            starts.append(scale.shift + scale.inverse @ (given - scale.shift))
        return starts

    def random_variables(self, values: Floats) -> dict[str, Floats]:
        """``values`` as the model's random variables, which is what ``initvals`` takes."""
        given = self._prior_scale(values)
        variables = {}
        for part, rv in zip(self.parts, self.model.free_RVs, strict=True):
            if part.key is None:
                variables[rv.name] = self.parameters.layout.standardise(given)[part.positions]
            else:
                variables[rv.name] = part.block.reported(given[part.positions])
        return variables

    def joined(self, posterior: Dataset) -> Floats:
        """A PyMC trace that includes transformed variables, as points (chains, draws, size)."""
        shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
        pieces = [posterior[name].to_numpy().reshape(shape) for name in self._start]
        joined = np.concatenate(pieces, axis=-1) / self._scale
        if self.custom:
            return joined
        # With no prior of the user's, the points are NormalPrior's, in the order of ``values``.
        return joined[..., joining_order(self.parts)]

    def bounds(self) -> None:
        return None

    def draw(self, draws: int, rng: np.random.Generator) -> Floats:
        return np.reshape(pm.draw(self._values_graph, draws, random_seed=rng), (draws, -1))
