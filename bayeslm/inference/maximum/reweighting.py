"""Refitting with other weights for the subjects: the draws behind imputation, and resampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Prior, Target, ValueAndGradient
from bayeslm.inference.maximum.optimise import climb
from bayeslm.inference.maximum.quasi_newton import maximise
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.running.parallel import Workers, one_blas_thread, run_all
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Array, Floats

_MOST_RIVALS = 6  # the maxima that a refit chooses from
_RIVAL_GAP = 8.0  # how far below the best they may lie
_PER_TASK = 25
_DIFFERENCE = 1e-6
_LEAST_CURVATURE = 0.05
_THIN = (
    0.25  # Scores that show less than this share of the model's variance come from few subjects.
)


class Effort(NamedTuple):
    """How far a refit climbs. Its first step is Newton's, with the maximum's curvature."""

    steps: int
    flat: float  # the slope per standard error at which it stops
    learns_curvature: bool = True  # If not, all its steps are like the first.


# A draw starts beside its answer. With under 20 steps, though, the draws vary too little.
_FOR_A_DRAW = Effort(steps=21, flat=0.3)
_FOR_A_RESAMPLE = Effort(steps=500, flat=0.06)
_FOR_THE_SAMPLE = Effort(steps=500, flat=1e-3)  # It gives the estimate, whatever gives the error.
# Without one subject a shallow maximum can vanish, and a jackknife would magnify the move to the next.
_FOR_A_JACKKNIFE = Effort(steps=3, flat=0.0, learns_curvature=False)


class Shape(NamedTuple):
    """The log posterior around one maximum."""

    point: Floats
    root: Floats  # a square root of the covariance
    thin_root: Floats  # a square root of the part of it that reweighting cannot show


def _inverse_root(curvature: Floats) -> Floats:
    eigenvalues, axes = np.linalg.eigh(curvature)
    return (axes / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))) @ axes.T


def _thin_root(curvature: Floats, score_variance: Floats) -> Floats:
    """A root of the doubt about the means that the subjects' scores do not show.

    A mean that rests on one subject fits them exactly, whatever their weight. Their score is 0, and
    the whole of the model's variance is added there. Where many subjects count, none is.
    """
    root = _inverse_root(curvature)
    shown, axes = np.linalg.eigh(root @ score_variance @ root)
    return root @ (axes * np.sqrt(np.maximum(1 - shown / _THIN, 0.0))) @ axes.T


def _after_newton_steps(function: ValueAndGradient, point: Floats, steps: int) -> Floats:
    """For a function whose curvature is about 1 along every axis."""
    height, slope = function(point)
    for _ in range(steps):
        for tried in (point + slope, point + 0.4 * slope):
            found = function(tried)
            if found[0] > height:
                point = tried
                height, slope = found
                break
    return point


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Climbs under a prior, so that no draw is stuck where the likelihood alone is flat."""

    target: Target
    maxima: list[Floats]  # as points, best first
    sampled: bool  # whether the weights are a survey's
    _shapes: dict[int, Shape] = field(default_factory=dict)

    @classmethod
    def near(
        cls, structure: Structure, prior: Prior, optima: Floats, heights: Floats
    ) -> "Reweighting":
        """From a search's maxima and their heights, which may be those of another prior."""
        target = Target(structure.problem, prior)
        summits = []
        with one_blas_thread():
            for values in optima[heights > heights[0] - _RIVAL_GAP][:_MOST_RIVALS]:
                starts = (values, soften_chain(structure.parameters, values))
                start = max(starts, key=lambda start: target(prior.point(start))[0])
                summits.append(climb(target, start, 1e-7))
        summits.sort(key=lambda summit: -summit.height)
        maxima = [prior.point(summit.values) for summit in summits]
        return cls(target, maxima, bool(structure.spec.sampling_weights))

    @cached_property
    def _subject_logliks(self) -> Floats:
        """(maxima, subjects)."""
        values = map(self.target.prior.values, self.maxima)
        return np.array([self.target.fused.subject_loglik(own) for own in values])

    @cached_property
    def _log_priors(self) -> Floats:
        """Of the maxima, less that of the best."""
        densities = np.array([self.target.prior.log_density(point) for point in self.maxima])
        return densities - densities[0]

    def heights(self, weights: Floats) -> Floats:
        """Each maximum's log-likelihood under these weights, with its prior against the best's."""
        return self._subject_logliks @ weights + self._log_priors

    def random_weights(self, seed: int, number: int) -> Floats:
        """The subjects' weights in one draw. Models of the same subjects share them."""
        rng = stream(seed, Stream.PARAMETER_DRAWS, number)
        weights = self.target.problem.weights
        if self.sampled:
            return weights * rng.exponential(size=len(weights))
        return rng.gamma(weights)

    def _slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The subjects' log-likelihoods, and the gradient of the log posterior."""
        prior = self.target.prior
        logliks, gradient = self.target.fused.by_subject(prior.values(point))
        return logliks, prior.add(point, 0.0, gradient)[1]

    def _moves_only_means(self, point: Floats, moved: Floats) -> bool:
        problem = self.target.problem
        change = self.target.prior.values(moved) - self.target.prior.values(point)
        for response in problem.layout.split(change).responses[: len(problem.outcomes)]:
            response.coef[...] = 0.0
            response.state_coef[...] = 0.0
        return not change.any()

    def _shape_at(self, point: Floats) -> Shape:
        logliks, gradient = self._slopes(point)
        curvature = np.empty((len(point), len(point)))
        of_means = []
        scores = []
        for index, moved in enumerate(point + _DIFFERENCE * np.eye(len(point))):
            moved_logliks, moved_gradient = self._slopes(moved)
            curvature[index] = (gradient - moved_gradient) / _DIFFERENCE
            if self._moves_only_means(point, moved):
                of_means.append(index)
                scores.append((moved_logliks - logliks) / _DIFFERENCE)
        curvature = np.nan_to_num(curvature + curvature.T, posinf=0.0, neginf=0.0) / 2
        thin_root = np.zeros((len(point), len(of_means)))
        if of_means:
            weights = self.target.problem.weights
            weighted = np.array(scores) * (weights if self.sampled else np.sqrt(weights))
            variance = weighted @ weighted.T + np.diag(self.target.prior.precision[of_means])
            thin_root[of_means] = _thin_root(curvature[np.ix_(of_means, of_means)], variance)
        return Shape(point, _inverse_root(curvature), thin_root)

    def _shape(self, maximum: int) -> Shape:
        if maximum not in self._shapes:
            with one_blas_thread():
                self._shapes[maximum] = self._shape_at(self.maxima[maximum])
        return self._shapes[maximum]

    def _highest_shape(self, weights: Floats) -> Shape:
        return self._shape(int(self.heights(weights).argmax()))

    def _refit(self, shape: Shape, weights: Floats, tilt: Floats | float, effort: Effort) -> Floats:
        """The point that is best under these weights, with a linear tilt of the log posterior."""
        likelihood = self.target.fused.reweighted(weights)
        prior = self.target.prior

        def in_standard_errors(distance: Floats) -> tuple[float, Floats]:
            point = shape.point + shape.root @ distance
            height, gradient = prior.add(point, *likelihood(prior.values(point)))
            return height + float(np.sum(tilt * point)), (gradient + tilt) @ shape.root

        start = np.zeros(prior.size)
        if effort.learns_curvature:
            distance, _, _ = maximise(
                in_standard_errors,
                start,
                flat=effort.flat,
                steps=effort.steps,
                variance=1.0,
                by_axis=True,
            )
        else:
            distance = _after_newton_steps(in_standard_errors, start, effort.steps)
        return shape.point + shape.root @ distance

    def _draw(self, seed: int, numbers: Sequence[int]) -> list[Floats]:
        prior = self.target.prior
        draws = []
        for number in numbers:
            weights = self.random_weights(seed, number)
            shape = self._highest_shape(weights)
            rng = stream(seed, Stream.PARAMETER_DRAWS, number, 1)
            # Shaking the prior's centre adds the doubt about what the data say nothing of.
            tilt = np.sqrt(prior.precision) * rng.normal(size=prior.size)
            point = self._refit(shape, weights, tilt, _FOR_A_DRAW)
            point += shape.thin_root @ rng.normal(size=shape.thin_root.shape[1])
            draws.append(prior.values(point))
        return draws

    def _resample(self, precise: bool, weights: Floats) -> list[Floats]:
        points = []
        for row in weights:
            if np.array_equal(row, self.target.problem.weights):
                points.append(self._refit(self._shape(0), row, 0.0, _FOR_THE_SAMPLE))
            elif precise:
                points.append(self._refit(self._shape(0), row, 0.0, _FOR_A_JACKKNIFE))
            else:
                points.append(self._refit(self._highest_shape(row), row, 0.0, _FOR_A_RESAMPLE))
        return [self.target.prior.values(point) for point in points]

    def _in_batches(
        self, task: Callable[..., list[Floats]], items: Array, workers: Workers
    ) -> Floats:
        self._shape(0)  # Once here, and not again in each worker.
        batches = [items[i : i + _PER_TASK] for i in range(0, len(items), _PER_TASK)]
        if workers is None and not self.target.prior.is_cheap_to_copy:
            workers = 1
        return np.concatenate(run_all(task, batches, workers))

    def draws(self, numbers: int | Sequence[int], seed: int, workers: Workers) -> Floats:
        """Approximate posterior draws by the weighted likelihood bootstrap: so many, or those so numbered.

        Each climbs from the maximum that is highest under its weights, so they range over the
        maxima that the data cannot tell apart.
        """
        chosen = np.arange(numbers) if isinstance(numbers, int | np.integer) else np.array(numbers)
        return self._in_batches(partial(self._draw, seed), chosen, workers)

    def refits(self, weights: Floats, precise: bool, workers: Workers) -> Floats:
        """The mode under each row of weights. ``precise`` stays on one maximum, as a jackknife must."""
        return self._in_batches(partial(self._resample, precise), weights, workers)
