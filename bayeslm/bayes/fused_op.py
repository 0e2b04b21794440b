"""The fused engine as a PyTensor Op."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayeslm import compat
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats

Outputs = list[list[Floats]]


class _InPython(Op):
    """The work is compiled already, so every backend just calls back into Python."""


@numba_funcify.register(_InPython)
def _called_from_numba(op: Op, **options: object) -> Callable[..., Floats]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return numba_funcify.dispatch(object)(op, **options)


class _WeightedGradient(_InPython):
    """Of the subjects' terms under any weights. Equal weights, as in a log-density, cost nothing."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def make_node(self, values: Tensor, weights: Tensor, gradient: Tensor) -> Apply:
        return Apply(self, [values, weights, gradient], [gradient.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        values, weights, gradient = inputs
        if (weights == weights[0]).all():
            outputs[0][0] = weights[0] * gradient
            return
        # The kernels take no negative weight.
        sides = (np.maximum(sign * weights, 0) * self.problem.weights for sign in (1, -1))
        up, down = (FusedLikelihood(replace(self.problem, weights=w))(values)[1] for w in sides)
        outputs[0][0] = up - down


@compat.with_pullback
class SubjectLoglik(_InPython):
    """Each subject's weighted log-likelihood, and the gradient of their sum."""

    def __init__(self, problem: Problem) -> None:
        self.likelihood = FusedLikelihood(problem)

    def make_node(self, values: Tensor) -> Apply:
        by_subject = pt.tensor(dtype="float64", shape=self.likelihood.problem.weights.shape)
        return Apply(self, [values], [by_subject, values.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        loglik, outputs[1][0] = self.likelihood.by_subject(inputs[0])
        outputs[0][0] = loglik * self.likelihood.problem.weights

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        return [_WeightedGradient(self.likelihood.problem)(inputs[0], pulls[0], outputs[1])]


@compat.with_pullback
class LogDensity(_InPython):
    """Any Python function that returns a value and its gradient."""

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.function = function

    def make_node(self, point: Tensor) -> Apply:
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        value, outputs[1][0] = self.function(inputs[0])
        outputs[0][0] = np.asarray(value)

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        return [pulls[0] * outputs[1]]
