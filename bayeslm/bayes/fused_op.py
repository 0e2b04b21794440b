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

Outputs = list[list[Floats]]  # PyTensor gives ``perform`` a list of one for each output


class InPython(Op):
    """An Op that every backend runs by calling back into Python, so that nothing is compiled."""


@numba_funcify.register(InPython)
def _called_from_numba(op: Op, **options: object) -> Callable[..., Floats]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return numba_funcify.dispatch(object)(op, **options)


class _WeightedGradient(InPython):
    """The gradient of the subjects' terms under any weights.

    Equal weights, as in a log-density, cost nothing: they only scale the gradient that is known.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def make_node(self, values: Tensor, weights: Tensor, gradient: Tensor) -> Apply:
        return Apply(self, [values, weights, gradient], [gradient.type()])

    def _gradient_under(self, weights: Floats, values: Floats) -> Floats:
        problem = replace(self.problem, weights=weights * self.problem.weights)
        return FusedLikelihood(problem)(values)[1]

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        values, weights, gradient = inputs
        if (weights == weights[0]).all():
            outputs[0][0] = weights[0] * gradient
            return
        # The kernels take no negative weight.
        positive = self._gradient_under(np.maximum(weights, 0), values)
        negative = self._gradient_under(np.maximum(-weights, 0), values)
        outputs[0][0] = positive - negative


@compat.with_pullback
class SubjectLoglik(InPython):
    """Each subject's weighted log-likelihood, and the gradient of their sum."""

    def __init__(self, problem: Problem) -> None:
        self.likelihood = FusedLikelihood(problem)

    def make_node(self, values: Tensor) -> Apply:
        by_subject = pt.tensor(dtype="float64", shape=self.likelihood.problem.weights.shape)
        return Apply(self, [values], [by_subject, values.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        loglik, gradient = self.likelihood.by_subject(inputs[0])
        outputs[0][0] = loglik * self.likelihood.problem.weights
        outputs[1][0] = gradient

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        return [_WeightedGradient(self.likelihood.problem)(inputs[0], pulls[0], outputs[1])]


@compat.with_pullback
class LogDensity(InPython):
    """Any Python function that returns a value and its gradient."""

    def __init__(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self.function = function

    def make_node(self, point: Tensor) -> Apply:
        return Apply(self, [point], [pt.dscalar(), point.type()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: Outputs) -> None:
        value, gradient = self.function(inputs[0])
        outputs[0][0] = np.asarray(value)
        outputs[1][0] = gradient

    def reverse(
        self, inputs: list[Tensor], outputs: list[Tensor], pulls: list[Tensor]
    ) -> list[Tensor]:
        return [pulls[0] * outputs[1]]
