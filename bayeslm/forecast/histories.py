"""The back end for responses, or exits, that depend on unseen responses: simulated histories.

The histories are drawn once, and are reweighted for other parameters, so that means are smooth in them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.errors import Caution, counted
from bayeslm.forecast.particles import (
    LEAST_EFFECTIVE,
    Copies,
    Mover,
    Particles,
    by_component,
    effective_share,
    log_densities,
    pooled,
)
from bayeslm.forecast.setting import Adjust, Setting
from bayeslm.forecast.unseen import Drawn, Limits, Mixture, pick
from bayeslm.likelihood.course import Course
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.responses import Response
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Bools, Floats, Ints

# A subject's copies are as many as keep a table of copies, cells and states within these sizes.
FOR_SUBJECTS = 3_000_000
FOR_IMPUTATIONS = 400_000
FOR_AVERAGES = 100_000
_FEWEST_COPIES = 32
_MOST_COPIES = 1024
_FEWEST_CANDIDATES = 128  # from which a response in a gap is drawn
# Of a Sobol sequence. With the same number, its first dimensions are the same.
_FEWEST_DIMENSIONS = 64
_MOST_DIMENSIONS = 20_000


def _copies_within(size: int, setting: Setting, fewest: int = _FEWEST_COPIES) -> int:
    """A power of two, at which a Sobol sequence is balanced."""
    n_cells = setting.problem.n_cells
    if setting.evidence is not None:  # A few further times then change nothing before them.
        n_cells = max(int(setting.visited.sum()), n_cells // 3)
    affordable = size / (n_cells * setting.problem.space.size)
    return int(2 ** np.floor(np.log2(np.clip(affordable, fewest, _MOST_COPIES))))


def has_gaps(setting: Setting) -> bool:
    """Whether a response that was seen depends on one that is drawn."""
    rows = setting.rows
    seen = ~np.isnan(rows.ys)
    for index, marks in enumerate(seen & rows.drawable):
        if not rows.has_sources(index, np.flatnonzero(marks), seen).all():
            return True
    return False


def _even_uniforms(copies: Copies, rng: np.random.Generator) -> Floats:
    """``Particles.uniforms``, with the copies of a subject spread evenly over their draws.

    Given the data, subjects with the same data get the same ones. Otherwise each subject's are
    shifted, so that their errors cancel in an average.
    """
    from scipy.stats import qmc

    subjects = copies.setting.rows.cells.subject
    unseen = copies.unseen[:, : len(subjects)]
    earlier = pd.Series(unseen.T.ravel()).groupby(subjects.repeat(len(unseen))).cumsum()
    numbers = np.maximum(earlier.to_numpy().reshape(len(subjects), -1).T - 1, 0)
    dimensions = np.array([2 * numbers + 1, 2 * numbers])
    if dimensions.max(initial=0) >= _MOST_DIMENSIONS:
        return rng.random((2, *copies.unseen.shape))
    n_dimensions = max(dimensions.max(initial=0) + 1, _FEWEST_DIMENSIONS)
    points = qmc.Sobol(n_dimensions, rng=rng).random(copies.count)
    uniforms = np.moveaxis(points[:, dimensions], 0, 2)
    if copies.setting.evidence is None:
        uniforms = (uniforms + rng.random((2, len(unseen), 1, len(subjects)))) % 1
    return uniforms.reshape(2, len(unseen), -1).clip(1e-12, 1 - 1e-12)


class _Weighted(NamedTuple):
    """The histories at some parameters."""

    masses: Floats  # (outcomes, extended states, rows of the copies) before each response is known
    course: Course
    final_weights: Floats  # (copies, subjects)


class _Sample:
    """Histories that were drawn at one set of parameters."""

    def __init__(self, copies: Copies, values: Floats, seed: int, shifts: Floats | None) -> None:
        self.copies = copies
        self._shifts = shifts
        rng = stream(seed, Stream.HISTORIES)
        self.particles = Particles(copies, values, _even_uniforms(copies, rng), rng, shifts=shifts)
        setting = copies.setting
        subject, occasion = copies.rows.cells
        self._known = setting.known[copies.origin]
        # A cell where the subject was only seen to leave has its responses drawn afterwards.
        settled = np.where(setting.known > setting.visited, setting.known - 1, setting.known)
        self.is_early = occasion < settled[copies.origin][subject]
        self._in_model = copies.seen | copies.unseen
        self._usable = [np.flatnonzero(marks) for marks in self._in_model | self._predictable]
        self._responses = [
            copies.outcome(index, rows, self.particles.ys, shifts)
            for index, rows in enumerate(self._usable)
        ]
        if setting.evidence is not None:
            self._loglik = self.likelihood.subject_loglik(values)
        self._effective = effective_share(self.weighted(values).final_weights)

    @property
    def _predictable(self) -> Bools:
        return np.tile(self.copies.setting.asked.predictable, self.copies.count)

    def _rows(self, index: int, rows: Ints) -> Response:
        return self._responses[index].take(np.searchsorted(self._usable[index], rows))

    @cached_property
    def likelihood(self) -> FusedLikelihood:
        """Of each copy's evidence, and of what was drawn within it."""
        evidence = self.copies.setting.evidence
        assert evidence is not None
        outcomes = tuple(
            self._rows(index, np.flatnonzero(marks & self.is_early))
            for index, marks in enumerate(self._in_model)
        )
        completed = replace(evidence.plain().take(self.copies.origin), outcomes=outcomes)
        everybody = np.arange(len(self._known))
        return FusedLikelihood(completed.take(everybody, self._known), with_terms=False)

    def weights(self, values: Floats) -> Floats:
        """(copies, subjects) given the evidence."""
        logs = self.particles.log_weights
        if self.copies.setting.evidence is not None:
            logs = logs + self.likelihood.subject_loglik(values) - self._loglik
        return special.softmax(logs.reshape(self.copies.count, -1), axis=0)

    def weighted(self, values: Floats) -> _Weighted:
        """The histories, reweighted for these parameters."""
        copies = self.copies
        problem = copies.rows.problem
        weights = self.weights(values).ravel()
        living = np.zeros((problem.space.size, problem.n_cells))
        probs = np.tile(copies.setting.first_states(values), (copies.count, 1)) * weights[:, None]
        if copies.setting.evidence is not None:
            settled = ranges(problem.starts[:-1], self._known)
            living[:, settled] = self.likelihood.smoothed(values) * weights.repeat(self._known)
            probs = living[:, problem.starts[:-1] + self._known - 1].T.copy()
        masses = np.tile(living[:, copies.rows.numbers], (len(self._in_model), 1, 1))
        n_reasons = 0 if copies.setting.reasons is None else len(copies.setting.reasons)
        exits = np.zeros((problem.n_cells, n_reasons))
        mover = Mover(copies, values)
        for occasion in range(max(self._known.min() - 1, 0), problem.lengths.max()):
            who = np.flatnonzero((self._known <= occasion) & (occasion < problem.lengths))
            cells = problem.starts[who] + occasion
            if len(who):
                probs[who], exits[cells] = mover.onward(
                    probs[who], who, occasion, self.particles.ys
                )
                living[:, cells] = probs[who].T
            rows = copies.rows.by_occasion.get(occasion, np.zeros(0, np.int64))
            rows = rows[~self.is_early[rows]]
            for index in range(len(masses)):
                masses[index][:, rows] = probs[copies.rows.cells.subject[rows]].T
                self._condition(probs, index, rows[copies.unseen[index, rows]], values)
        course = Course(
            living=living.reshape(len(living), copies.count, -1).sum(axis=1),
            exits=exits.reshape(copies.count, problem.n_cells // copies.count, -1).sum(axis=0),
        )
        final = probs.sum(axis=1).reshape(copies.count, -1)
        final = final / np.maximum(final.sum(axis=0), 1e-300) + 1e-100
        return _Weighted(masses, course, final)

    def is_reliable(self, found: _Weighted) -> bool:
        """Whether enough of the copies still count. In a population, subjects' errors average out."""
        kept = effective_share(found.final_weights) / self._effective
        if self.copies.setting.evidence is None:
            return bool(kept.mean() > LEAST_EFFECTIVE)
        return bool(kept.min() > LEAST_EFFECTIVE)

    def _condition(self, probs: Floats, index: int, rows: Ints, values: Floats) -> None:
        """Weight the states by the responses that were drawn, and keep each subject's total."""
        if not len(rows):
            return
        who = self.copies.rows.cells.subject[rows]
        logs = log_densities(self._rows(index, rows), self.copies.rows.problem, values, index)
        ratios = np.exp(np.minimum(logs - self.particles.log_predictive[index, rows], 600.0))
        before = probs[who].reshape(self.copies.count, -1, probs.shape[1])
        after = before * ratios.T.reshape(before.shape)
        after *= (before.sum(axis=(0, 2)) / np.maximum(after.sum(axis=(0, 2)), 1e-300))[:, None]
        probs[who] = after.reshape(len(who), -1)

    @cached_property
    def _asked(self) -> list[Response]:
        """Each response in every row, at the covariates that are asked about."""
        every = np.arange(len(self.is_early))
        ys = self.particles.ys
        return [self.copies.asked.outcome(index, every, ys) for index in range(len(ys))]

    def mixture(self, values: Floats, index: int, masses: Floats) -> Mixture:
        copies = self.copies
        problem = copies.rows.problem
        response = self._asked[index]
        eta, extra = response.predictors(
            problem.space, problem.layout.split(values).responses[index]
        )
        if self._shifts is not None:
            eta = eta + np.tile(self._shifts[index], copies.count)
        mixture = pooled(response, eta, extra, masses[index], copies.count)
        is_source = any(index == s for i in range(len(masses)) for s, _ in copies.rows.sources(i))
        is_settled = ~self._predictable[index] | (copies.unseen[index] & self.is_early & is_source)
        settled = np.where(is_settled, self.particles.ys[index], np.nan)
        return replace(
            mixture,
            survival=np.where(copies.setting.may_have_ended, mixture.survival, 1.0),
            settled=by_component(np.broadcast_to(settled, eta.shape[1:]), copies.count),
        )


class Histories:
    """``shifts`` are (outcomes, rows), and are added to the linear predictors.

    The histories are drawn at ``centre``, if that is given, and otherwise at the first parameters.
    """

    def __init__(
        self, setting: Setting, seed: int, size: int, centre: Floats | None = None
    ) -> None:
        self.setting = setting
        self._seed = seed
        self._size = size
        self._centre = centre
        self._sample: _Sample | None = None
        self.warnings: list[str] = []  # about the draws so far

    @cached_property
    def _copies(self) -> Copies:
        single = Copies(self.setting, 1)
        if not single.unseen.any():
            return single
        return Copies(self.setting, _copies_within(self._size, self.setting))

    def _weighted(self, values: Floats, shifts: Floats | None) -> tuple[_Sample, _Weighted]:
        if shifts is None:
            if self._sample is None:
                centre = values if self._centre is None else self._centre
                self._sample = _Sample(self._copies, centre, self._seed, None)
            found = self._sample.weighted(values)
            if self._sample.is_reliable(found):
                return self._sample, found
        # Reweighting cannot reach parameters that are far off, or a long forecast.
        sample = _Sample(self._copies, values, self._seed, shifts)
        return sample, sample.weighted(values)

    def course(self, values: Floats, shifts: Floats | None = None) -> Course:
        return self._weighted(values, shifts)[1].course

    def mixture(self, values: Floats, index: int, shifts: Floats | None = None) -> Mixture:
        sample, found = self._weighted(values, shifts)
        return sample.mixture(values, index, found.masses)

    def filtered(self, values: Floats) -> Floats:
        """(extended states, cells), each given the data up to it."""
        return _Sample(self._copies, values, self._seed, None).particles.filtered

    def completed(self, values: Floats, rng: np.random.Generator | None) -> Problem:
        """The evidence of one copy of each subject: drawn by weight, or without ``rng`` the likeliest."""
        sample, _ = self._weighted(values, None)
        weights = sample.weights(values)
        if rng is None:
            chosen = sample.likelihood.subject_loglik(values).reshape(weights.shape).argmax(axis=0)
        else:
            chosen = pick(weights, rng.random(len(self.setting.known)))
        return sample.likelihood.problem.take(chosen * len(chosen) + np.arange(len(chosen)))

    @cached_property
    def _even(self) -> Floats:
        return _even_uniforms(self._copies, stream(self._seed, Stream.HISTORIES))

    def walk(self, values: Floats, adjust: Adjust) -> None:
        """Show ``adjust`` the distribution of each response in turn, and add what it returns."""
        rng = stream(self._seed, Stream.HISTORIES)
        Particles(self._copies, values, self._even, rng, adjust=adjust)

    @cached_property
    def _candidates(self) -> Copies:
        if not has_gaps(self.setting):
            return Copies(self.setting, 1)
        count = _copies_within(FOR_IMPUTATIONS, self.setting, _FEWEST_CANDIDATES)
        return Copies(self.setting, count)

    def draw(
        self,
        values: Floats,
        rng: np.random.Generator,
        lifespans: Floats,
        bounds: Sequence[Limits],
        shifts: Floats | None,
    ) -> list[Drawn]:
        """One trajectory for each subject. ``lifespans`` has a uniform for each."""
        copies = self._candidates
        uniforms = rng.random((2, *copies.unseen.shape))
        particles = Particles(copies, values, uniforms, rng, shifts=shifts, bounds=bounds)
        if copies.count > 1 and particles.n_scarce:
            sentence = (
                f"At about {counted(particles.n_scarce, 'visit')}, a later response all but fixes a "
                "missing one, which is then imputed only roughly. Within a visit, list first the "
                "response that is seen more often."
            )
            self.warnings[:] = self.warnings or [Caution("rough_imputation", sentence)]
        subjects = self.setting.rows.cells.subject
        chosen = pick(particles.weights, rng.random(len(lifespans)))
        rows = chosen[subjects] * len(subjects) + np.arange(len(subjects))
        alive = None
        if self.setting.reasons is not None:
            survival = particles.survival[copies.rows.numbers[rows]]
            alive = (lifespans[subjects] < survival).astype(float)[None]
        found = []
        for index in range(len(particles.ys)):
            response = copies.outcome(index, rows, particles.ys, shifts)
            found.append(replace(particles.drawn(index, rows, response), alive=alive))
        return found
