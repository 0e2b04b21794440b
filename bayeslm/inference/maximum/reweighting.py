"""Refitting with other weights for the subjects: the draws behind imputation, and resampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, Target
from bayeslm.inference.maximum.optimise import climb, curvature
from bayeslm.inference.maximum.quasi_newton import maximise
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.running.parallel import Workers, one_blas_thread, run_all
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Array, Floats

_RIVALS, _RIVAL_GAP = 4, 6.0  # the most maxima that a refit chooses from; how far below the best
_PER_TASK = 25


def _root(curvature: Floats) -> Floats:
    eigenvalues, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(eigenvalues, 0.05))


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Climbs under a prior, so that no draw is stuck where the likelihood alone is flat."""

    problem: Problem
    prior: Prior
    modes: list[tuple[Floats, Floats]]  # a point, and a square root of its covariance
    sampled: bool  # whether the weights are a survey's

    @classmethod
    def near(
        cls,
        structure: Structure,
        prior: Prior,
        optima: Floats,
        heights: Floats,
        known: Floats | None = None,
    ) -> "Reweighting":
        """``known`` is the curvature at the first of ``optima``, if that is a mode under this prior."""
        target, found = Target(structure.problem, prior), list[tuple[float, Floats, Floats]]()
        with one_blas_thread():
            for values in optima[heights > heights[0] - _RIVAL_GAP][:_RIVALS]:
                if known is not None and not found:
                    found.append((heights[0], prior.point(values), _root(known)))
                    continue
                starts = values, soften_chain(structure.parameters, values)
                start = max(starts, key=lambda start: target(prior.point(start))[0])
                summit = climb(target, start, 1e-10)
                point = prior.point(summit.values)
                found.append((summit.height, point, _root(curvature(target, point))))
        ranked = sorted(found, key=lambda mode: -mode[0])
        return cls(
            structure.problem,
            prior,
            [(point, root) for _, point, root in ranked],
            bool(structure.spec.sampling_weights),
        )

    def _refit(self, weights: Floats, tilt: Floats, precise: bool = False) -> Floats:
        likelihood, prior = self._likelihood.reweighted(weights), self.prior

        def tilted(point: Floats) -> tuple[float, Floats]:
            value, gradient = prior.add(point, *likelihood(prior.values(point)))
            return value + float(tilt @ point), gradient + tilt

        rivals = self.modes[: 1 if precise else None]
        centre, root = max(rivals, key=lambda mode: tilted(mode[0])[0]) if rivals[1:] else rivals[0]

        def whitened(white: Floats) -> tuple[float, Floats]:
            value, gradient = tilted(centre + root @ white)
            return value, gradient @ root

        # The coordinates are in standard errors, and so is the tolerance.
        found = maximise(whitened, np.zeros(len(centre)), flat=1e-5 if precise else 0.06, steps=500)
        return prior.values(centre + root @ found[0])

    @cached_property
    def _likelihood(self) -> FusedLikelihood:
        return FusedLikelihood(self.problem)

    def _random_weights(self, rng: np.random.Generator) -> Floats:
        weights = self.problem.weights
        return weights * rng.exponential(size=len(weights)) if self.sampled else rng.gamma(weights)

    def _draw(self, seed: int, numbers: Sequence[int]) -> list[Floats]:
        draws = []
        for rng in (stream(seed, 12, number) for number in numbers):
            # Shaking the prior's centre adds the doubt about what the data say nothing of.
            tilt = np.sqrt(self.prior.precision) * rng.normal(size=self.prior.size)
            draws.append(self._refit(self._random_weights(rng), tilt))
        return draws

    def _resample(self, precise: bool, weights: Floats) -> list[Floats]:
        return [self._refit(row, np.zeros(self.prior.size), precise) for row in weights]

    def _in_batches(
        self, task: Callable[..., list[Floats]], items: Array, workers: Workers
    ) -> Floats:
        batches = [items[i : i + _PER_TASK] for i in range(0, len(items), _PER_TASK)]
        workers = 1 if workers is None and not self.prior.is_cheap_to_copy else workers
        return np.concatenate(run_all(task, batches, workers))

    def draws(self, count: int, seed: int, workers: Workers) -> Floats:
        """Approximate posterior draws, by the weighted likelihood bootstrap."""
        return self._in_batches(partial(self._draw, seed), np.arange(count), workers)

    def refits(self, weights: Floats, precise: bool, workers: Workers) -> Floats:
        """The mode under each row of weights. ``precise`` stays on one maximum, as a jackknife must."""
        return self._in_batches(partial(self._resample, precise), weights, workers)
