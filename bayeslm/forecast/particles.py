"""Drawing unseen responses in order, so that each can be a covariate of those after it.

Every subject has several copies. Each copy draws the responses, and filters the states exactly, given
those. A copy's weight is how well it explains what was seen later.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayeslm.assembly.response_rows import ResponseRows
from bayeslm.forecast.setting import Adjust, Setting
from bayeslm.forecast.unseen import Drawn, Limits, Mixture, pick
from bayeslm.likelihood.course import Steps, moved, steps
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.responses import Response
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Floats, Ints

LEAST_EFFECTIVE = 0.5  # the share of a subject's copies that must count
_ALL_BUT_ONE = 0.8  # a weight that leaves the other copies no say


def log_densities(response: Response, problem: Problem, values: Floats, index: int) -> Floats:
    """(extended states, rows)."""
    eta, extra = response.predictors(problem.space, problem.layout.split(values).responses[index])
    with np.errstate(all="ignore"):
        return response.family.density(response.y, eta, extra, response.trials).log_density


def effective_share(weights: Floats) -> Floats:
    """For each subject, from their (copies, subjects) weights."""
    return 1 / (weights**2).sum(axis=0) / len(weights)


@dataclass(frozen=True, eq=False)
class Copies:
    """All the subjects of a setting, and then all of them again, ``count`` times."""

    setting: Setting
    count: int

    def __post_init__(self) -> None:
        size = self.count * self.setting.problem.n_cells * self.setting.problem.space.size
        advice = "Ask about fewer subjects at a time."
        check_limit("array cells", 10 * size, "The table of simulated histories", advice)

    @cached_property
    def origin(self) -> Ints:
        return np.tile(np.arange(len(self.setting.known)), self.count)

    @cached_property
    def rows(self) -> ResponseRows:
        return self.setting.rows.take(self.origin)

    @cached_property
    def asked(self) -> ResponseRows:
        if self.setting.asked is self.setting.rows:
            return self.rows
        return self.setting.asked.take(self.origin)

    @cached_property
    def drawable(self) -> Bools:
        return np.tile(self.setting.asked.drawable, self.count)

    @cached_property
    def seen(self) -> Bools:
        """(outcomes, rows) the responses that are evidence."""
        setting = self.setting
        seen = ~np.isnan(setting.rows.ys) & setting.rows.drawable
        return np.tile(seen & (setting.evidence is not None), self.count)

    @cached_property
    def unseen(self) -> Bools:
        """(outcomes, rows) the responses that are drawn."""
        if self.setting.evidence is None:
            return self.drawable
        return self.drawable & np.isnan(self.rows.ys)

    def outcome(self, index: int, rows: Ints, ys: Floats, shifts: Floats | None) -> Response:
        """Some rows of a response. Those that were seen keep the covariates that they were seen at."""
        response = self.asked.outcome(index, rows, ys)
        seen = self.seen[index, rows]
        if self.asked is not self.rows and seen.any():
            own = self.rows.outcome(index, rows, ys)
            response = replace(
                response,
                trials=np.where(seen, own.trials, response.trials),
                offset=np.where(seen, own.offset, response.offset),
                shared=np.where(seen[:, None], own.shared, response.shared),
                slopes=np.where(seen[:, None], own.slopes, response.slopes),
            )
            if own.random_terms is not None and response.random_terms is not None:
                terms = np.where(seen[:, None], own.random_terms, response.random_terms)
                response = replace(response, random_terms=terms)
        if shifts is None:
            return response
        return replace(response, offset=response.offset + shifts[index, rows % shifts.shape[1]])


class Mover:
    """Takes the copies' states from one occasion to the next, at one set of parameters."""

    def __init__(self, copies: Copies, values: Floats) -> None:
        self.copies = copies
        self.values = values
        setting = copies.setting
        self._by_copy = setting.reasons is not None and bool(
            setting.rows.formulas.responses_in_hazard
        )
        self._later = steps(setting.problem, values, None if self._by_copy else setting.reasons)

    @cached_property
    def _within_evidence(self) -> Floats:
        """The moves, times the chance of the real exit or stay."""
        evidence = self.copies.setting.evidence
        assert evidence is not None
        hazard = evidence.hazard
        if hazard is None:
            return steps(evidence, self.values).moves
        draining = np.ones(len(hazard.terminal), bool) if evidence.has_exits else None
        logs = np.zeros((evidence.n_cells, evidence.space.size))
        logs[hazard.cells] = log_densities(hazard, evidence, self.values, len(evidence.outcomes)).T
        chances = np.exp(logs).reshape(evidence.n_cells, -1, 1, evidence.space.n_combined)
        return steps(evidence, self.values, draining).moves * chances

    def _cells(self, who: Ints, occasion: int) -> Ints:
        return self.copies.setting.problem.starts[self.copies.origin[who]] + occasion

    def within_evidence(self, probs: Floats, who: Ints, occasion: int) -> Floats:
        return moved(probs, self._within_evidence[self._cells(who, occasion)]).reshape(probs.shape)

    def onward(self, probs: Floats, who: Ints, occasion: int, ys: Floats) -> tuple[Floats, Floats]:
        """Past the evidence: the states of those who stay, and (copies, reasons) the exits."""
        cells = self._cells(who, occasion)
        step = Steps(self._later.moves[cells], self._later.exits[cells])
        living = moved(probs, step.moves).reshape(probs.shape)
        if not self._by_copy:
            return living, moved(probs, step.exits).sum(axis=1)
        problem = self.copies.rows.problem
        assert problem.hazard is not None
        own_cells = problem.starts[who] + occasion
        at_risk = np.isin(own_cells, problem.hazard.cells)
        hazard = self.copies.rows.hazard(
            np.searchsorted(problem.hazard.cells, own_cells[at_risk]), ys
        )
        leaving = np.zeros((*living.shape, len(hazard.terminal)))
        chances = replace(problem, hazard=hazard).leaving(self.values) * hazard.trials
        leaving[at_risk] = np.where(np.asarray(self.copies.setting.reasons), chances.T, 0.0)
        return living * (1 - leaving.sum(axis=2)), np.einsum("ck,ckr->cr", living, leaving)


class Particles:
    """One pass over the occasions. Its arrays have the copies' subjects, rows or cells last.

    ``uniforms`` is (2, outcomes, rows of the copies): for a state, and for a response in it.
    """

    def __init__(
        self,
        copies: Copies,
        values: Floats,
        uniforms: Floats,
        rng: np.random.Generator,
        *,
        shifts: Floats | None = None,
        bounds: Sequence[Limits] = (),
        adjust: Adjust | None = None,
    ) -> None:
        self.copies = copies
        self.values = values
        self._rng = rng
        self._shifts = shifts
        self._bounds = bounds
        self._adjust = adjust
        setting = copies.setting
        self._problem = copies.rows.problem
        self._known = setting.known[copies.origin]
        self.uniforms = uniforms
        self.ys = np.where(copies.unseen, np.nan, copies.rows.ys)
        self.states = np.zeros(self.ys.shape, np.int64)  # that each response was drawn in
        self.log_predictive = np.zeros(self.ys.shape)  # of each response, when it was drawn
        self.survival = np.ones(self._problem.n_cells)  # given the responses before
        self.log_weights = np.zeros(len(copies.origin))
        self.probs = np.tile(setting.first_states(values), (copies.count, 1))
        self.filtered = np.zeros((self._problem.space.size, setting.problem.n_cells))
        self.n_scarce = 0  # of the times when one copy of a subject had nearly all the weight
        mover = Mover(copies, values)
        for occasion in range(self._problem.lengths.max()):
            self._step(mover, occasion)
        self.n_scarce += int(np.count_nonzero(self.weights.max(axis=0) > _ALL_BUT_ONE))

    @property
    def weights(self) -> Floats:
        """(copies, subjects)."""
        return special.softmax(self.log_weights.reshape(self.copies.count, -1), axis=0)

    def _step(self, mover: Mover, occasion: int) -> None:
        rows = self.copies.rows.by_occasion.get(occasion, np.zeros(0, np.int64))
        subjects = self.copies.rows.cells.subject[rows]
        draws_now = self.copies.unseen[:, rows].any(axis=0) & (occasion < self._known[subjects])
        self._resample(np.unique(self.copies.origin[subjects[draws_now]]))

        present = np.flatnonzero(self._problem.lengths > occasion)
        within = present[occasion < self._known[present]]
        if len(within):
            self.probs[within] = mover.within_evidence(self.probs[within], within, occasion)
            self.log_weights[within] += self._normalise(within)
        past = present[occasion >= self._known[present]]
        if len(past):
            self.probs[past], _ = mover.onward(self.probs[past], past, occasion, self.ys)
            cells = self._problem.starts[past] + occasion
            earlier = self.survival[cells - 1] if occasion else 1.0
            self.survival[cells] = earlier * np.exp(self._normalise(past))
        for index in range(len(self.ys)):
            self._respond(
                index, rows[self.copies.seen[index, rows] | self.copies.unseen[index, rows]]
            )
        self._record_filtered(present, occasion)

    def _normalise(self, who: Ints) -> Floats:
        """Returns the log of what each copy's probabilities added up to."""
        totals = np.maximum(self.probs[who].sum(axis=1), 1e-300)
        self.probs[who] /= totals[:, None]
        return np.log(totals)

    def _record_filtered(self, present: Ints, occasion: int) -> None:
        subjects = present[: len(present) // self.copies.count]
        by_copy = self.probs[present].reshape(self.copies.count, len(subjects), -1)
        cells = self.copies.setting.problem.starts[subjects] + occasion
        self.filtered[:, cells] = np.einsum("cs,csk->ks", self.weights[:, subjects], by_copy)

    def _respond(self, index: int, rows: Ints) -> None:
        """Draw the unseen ones among these rows of one occasion, and filter on them all."""
        if not len(rows):
            return
        who = self.copies.rows.cells.subject[rows]
        response = self.copies.outcome(index, rows, self.ys, self._shifts)
        if self._adjust is not None:
            own = rows[: len(rows) // self.copies.count]
            shift = self._adjust(index, own, self._mixture(index, response, who))
            response = replace(response, offset=response.offset + np.tile(shift, self.copies.count))
        unseen = self.copies.unseen[index, rows]
        self._draw(index, rows[unseen], response.where(unseen))
        logs = log_densities(
            replace(response, y=self.ys[index, rows]), self._problem, self.values, index
        )
        with np.errstate(divide="ignore"):
            joint = np.log(self.probs[who].T) + np.maximum(logs, -1e300)
        log_predictive = special.logsumexp(joint, axis=0)
        self.probs[who] = np.exp(joint - log_predictive).T
        self.log_predictive[index, rows] = log_predictive
        self.log_weights[who[~unseen]] += log_predictive[~unseen]

    def _mixture(self, index: int, response: Response, who: Ints) -> Mixture:
        params = self._problem.layout.split(self.values).responses[index]
        eta, extra = response.predictors(self._problem.space, params)
        return pooled(response, eta, extra, self.probs[who].T, self.copies.count)

    def _draw(self, index: int, rows: Ints, response: Response) -> None:
        if not len(rows):
            return
        who = self.copies.rows.cells.subject[rows]
        self.states[index, rows] = pick(self.probs[who].T, self.uniforms[0, index, rows])
        with np.errstate(over="ignore"):
            self.ys[index, rows] = self.drawn(index, rows, response).responses(np.zeros(1))[0]

    def drawn(self, index: int, rows: Ints, response: Response) -> Drawn:
        """These rows of a response, in the states that were drawn for them."""
        params = self._problem.layout.split(self.values).responses[index]
        eta, extra = response.along(self._problem.space, params, self.states[index, rows])
        return Drawn(
            family=response.family,
            eta=eta[:, None],
            extra=extra[:, None],
            trials=response.trials,
            uniforms=self.uniforms[1, index, rows][None],
            bounds=self._bounds[index] if self._bounds else None,
        )

    def _resample(self, subjects: Ints) -> None:
        """Before these subjects draw again, replace those of their copies that no longer count."""
        count = self.copies.count
        if count == 1 or not len(subjects):
            return
        weights = self.weights
        subjects = subjects[effective_share(weights[:, subjects]) < LEAST_EFFECTIVE]
        if not len(subjects):
            return
        self.n_scarce += int(np.count_nonzero(weights[:, subjects].max(axis=0) > _ALL_BUT_ONE))
        positions = (np.arange(count) + self._rng.random()) / count
        parents = np.arange(count)[:, None].repeat(weights.shape[1], axis=1)
        for subject in subjects:
            below = weights[:, subject].cumsum()[:-1]
            parents[:, subject] = np.searchsorted(below, positions, side="right")
        owners = self.copies.setting.rows.cells.subject
        rows = (parents[:, owners] * len(owners) + np.arange(len(owners))).ravel()
        was_drawn = ~np.isnan(self.ys) & self.copies.unseen
        self.uniforms = np.where(was_drawn, self.uniforms[..., rows], self.uniforms)
        self.ys = self.ys[:, rows]
        self.states = self.states[:, rows]
        self.probs = self.probs[(parents * weights.shape[1] + np.arange(weights.shape[1])).ravel()]
        self.log_weights.reshape(count, -1)[:, subjects] = 0.0


def by_component(array: Floats, count: int) -> Floats:
    """From (..., states, rows of the copies) to (..., states of every copy, rows)."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * count, -1)


def pooled(response: Response, eta: Floats, extra: Floats, masses: Floats, count: int) -> Mixture:
    """The copies of each row as one mixture. ``masses`` is (states, rows of the copies)."""
    probs = by_component(masses, count)
    totals = probs.sum(axis=0)
    return Mixture(
        family=response.family,
        eta=by_component(eta, count),
        extra=extra.repeat(count, axis=1),
        trials=response.trials[: len(totals)],
        probs=probs / np.maximum(totals, 1e-300),
        survival=totals,
    )
