"""What a latent Markov model says of unseen responses, under each assumption about life after dropout."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from bayeslm.analysis.effects.histories import Histories
from bayeslm.analysis.effects.means import expected, predictors
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.effects.unseen import Drawn, Expected
from bayeslm.analysis.imputation.after_dropout import Switch, refuse_without_direction
from bayeslm.assembly.feedback import Feedback
from bayeslm.assembly.grid import Grid
from bayeslm.errors import InputError, counted, listing, warn_all
from bayeslm.likelihood.course import carried_on, state_probs, steps, survival_along
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import sampled_path
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import draw_path
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Bools, Floats, Ints

AllBounds = Sequence[tuple[float, float] | None]  # of each response
# Where a later response tells of a missing one: paths, and then cells of histories, to choose from.
_PATHS, _CANDIDATE_CELLS = 40, 300_000
_WIDEST_SHIFT = 30.0  # on a logit-like scale


def _choose(logs: Floats, firsts: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """For each cell a copy, the same over each run of cells; and each run's largest weight."""
    weights = special.softmax(np.add.reduceat(logs, firsts, axis=1), axis=0)
    chosen = (weights.cumsum(axis=0)[:-1] < rng.random(len(firsts))).sum(axis=0)
    return chosen.repeat(np.diff(firsts, append=logs.shape[1])), weights.max(axis=0)


def _shift_to(problem: Problem, outcome: Outcome, values: Floats, target: Floats) -> Floats:
    """What to add to every state's linear predictor to make the marginal mean ``target``."""
    response = problem.responses[outcome.index]
    family, probs = response.family, state_probs(problem, values)[:, response.cells]
    eta, extra = predictors(problem, outcome.index, values)

    def mean(shift: Floats) -> Floats:
        return (outcome.mean(family, eta + shift, extra) * probs).sum(axis=0)

    shift = np.zeros(len(target))
    if family.link in ("identity", "log"):
        return target - mean(shift) if family.link == "identity" else np.log(target / mean(shift))
    low, high = shift - _WIDEST_SHIFT, shift + _WIDEST_SHIFT
    for _ in range(60):  # Newton's steps, or halving where they leave the bracket.
        gap = mean(shift) - target
        if np.abs(gap).max() < 1e-10:
            break
        low, high = np.where(gap < 0, shift, low), np.where(gap > 0, shift, high)
        with np.errstate(all="ignore"):
            tried = shift - gap * 1e-6 / (mean(shift + 1e-6) - target - gap)
        shift = np.where((low <= tried) & (tried <= high), tried, (low + high) / 2)
    return shift


class Forecaster:
    """Works on the subjects who lack a response. ``rows`` holds, for each response, those they lack."""

    def __init__(self, grid: Grid, switch: Switch | None, wanted: list[Bools]) -> None:
        """``wanted`` marks, for each response, the grid's rows to forecast."""
        self.grid, self.switch, self._scarce = grid, switch, 0
        who = np.unique(grid.cells.subject[np.any(wanted, axis=0)])
        self._who = who = who if len(who) else np.zeros(1, np.int64)  # A problem needs a subject.
        theirs = np.isin(grid.cells.subject, who)
        self.rows = [np.flatnonzero(marks[theirs]) for marks in wanted]
        self._own = grid.feedback.take(who), grid.evidence.take(who)
        self._cells, cells = self._own[0].problem.responses[0].cells, grid.cells.take(theirs)
        self._subject = np.searchsorted(who, cells.subject)
        last = self._own[1].starts[:-1] + grid.panel.lengths[who] - 1
        self._last = np.searchsorted(self._cells, last)[self._subject]
        self._places = ranges(grid.evidence.starts[who], grid.lengths[who])
        self._at_risk = None if grid.terminal is None else grid.at_risk.take(who)
        _refuse_undetermined(grid, wanted)
        strategies: Ints = np.zeros(len(self._cells), np.int64)
        if switch is not None:
            gone = cells.occasion >= grid.panel.stays[cells.subject]
            strategies = switch.of_subject[cells.subject] * gone
            other, moved = (
                grid.in_arm(switch.by, switch.reference),
                switch.of_subject[grid.cells.subject] > 0,
            )
            _refuse_undetermined(other, [marks & moved for marks in wanted])
            self._reference = other.feedback.take(who), other.evidence.take(who)
        _, self._jumps, self._copies, self._increments = strategies == np.arange(4)[:, None]
        if grid.structure.formulas.fed and (self._jumps | self._increments).any():
            raise InputError(
                "Jump to reference and copy increments are not supported with responses as "
                "covariates. Use copy_reference, or a delta."
            )

    @cached_property
    def _likelihood(self) -> FusedLikelihood:
        return FusedLikelihood(self._own[1])

    @cached_property
    def _reference_likelihood(self) -> FusedLikelihood:
        return FusedLikelihood(self._reference[1])

    def _predictors(self, index: int, values: Floats) -> tuple[Floats, Floats]:
        """eta (M, K, rows) and the extras (A, K, 1)."""
        problem = self._own[0].problem
        eta, extra = predictors(problem, index, values)
        if self._copies.any():
            eta = np.where(
                self._copies, predictors(self._reference[0].problem, index, values)[0], eta
            )
        if (shifted := self._jumps | self._increments).any() and self.switch:
            structure = self.grid.structure
            refuse_without_direction(structure.designs[index].family, self.switch.strategy)
            outcome = Outcome.ordered(structure, index)
            target = expected(self._reference[0].problem, outcome, values)
            shift = _shift_to(problem, outcome, values, target)
            eta = eta + shifted * (shift - self._increments * shift[self._last])
        return eta[..., self.rows[index]], extra

    def _alive(self, values: Floats, path: Ints, rng: np.random.Generator) -> Floats:
        """Whether each row comes before a terminal exit, drawn along the path."""
        if self._at_risk is None or self.grid.terminal is None:
            return np.ones(len(self._cells))
        span = self.grid.structure.span(self.grid.panel)[self._who]
        survival = survival_along(self._at_risk, values, path, self.grid.terminal, span)[
            self._cells
        ]
        return (rng.random(len(self.grid.lengths))[self._who[self._subject]] < survival).astype(
            float
        )

    def _along_paths(self, values: Floats, seed: int, number: int) -> list[list[Floats]]:
        """For each response: eta, the extras, uniforms and who is alive, at its rows."""
        # Drawn for everybody, so that a subject's imputations do not depend on who else is wanted.
        rng = stream(seed, 10, number)
        uniforms, *of_responses = rng.random((1 + len(self.rows), self.grid.evidence.n_cells))[
            :, self._places
        ]
        path = sampled_path(self._likelihood, values, uniforms)
        alive, states, found = self._alive(values, path, rng), path[self._cells], []
        if self._copies.any():
            other = sampled_path(self._reference_likelihood, values, uniforms)
            alive = np.where(self._copies, self._alive(values, other, rng), alive)
            states = np.where(self._copies, other[self._cells], states)
        for index, rows in enumerate(self.rows):
            eta, extra = self._predictors(index, values)
            own = states[rows]
            found.append(
                [
                    eta[:, own, np.arange(len(rows))],
                    extra[:, own, 0],
                    of_responses[index][self._cells[rows]],
                    alive[rows],
                ]
            )
        return found

    @cached_property
    def _has_gaps(self) -> bool:
        """Whether a response that was seen depends on one that is imputed."""
        feedback, evidence = self._own
        pairs = zip(
            feedback.problem.responses, evidence.responses, feedback.drawable(), strict=False
        )
        return any((np.isfinite(every.y) & own).sum() > len(seen.y) for every, seen, own in pairs)

    def _fed_forward(
        self,
        model: tuple[Feedback, Problem],
        values: Floats,
        rng: np.random.Generator,
        bounds: AllBounds,
    ) -> list[list[Floats]]:
        """As ``_along_paths``, at every row."""
        feedback, evidence = model
        histories = Histories(
            feedback, evidence, values, _PATHS if self._has_gaps else 1, rng, bounds
        )
        chosen = _choose(histories.later_evidence(), evidence.starts[:-1], rng)[0]
        path = histories.path.reshape(histories.copies, -1)[chosen, np.arange(len(chosen))]
        # Given the path, a visit with nothing missing cuts a history into parts that are chosen alone.
        for sweep in range(2 * self._has_gaps):
            if sweep:
                path = draw_path(histories.completed(chosen), values, rng.random(len(path)), True)
            copies = int(np.clip(_CANDIDATE_CELLS // len(path), 100, 1000))
            histories = Histories(feedback, evidence, values, copies, rng, bounds, path)
            chosen, largest = _choose(histories.later_evidence(), self._parts, rng)
            self._scarce = max(self._scarce, int((largest > 0.8).sum()) * sweep)
        own, alive = (
            (chosen[self._cells], np.arange(len(self._cells))),
            self._alive(values, path, rng),
        )
        return [
            [
                *(part[:, *own] for part in histories.along(index, values)),
                uniforms.reshape(histories.copies, -1)[own],
                alive,
            ]
            for index, uniforms in enumerate(histories.uniforms)
        ]

    @cached_property
    def _parts(self) -> Ints:
        """The cells that no missing response at an earlier one reaches."""
        feedback, evidence = self._own
        reached = np.zeros(evidence.n_cells + 1, bool)
        if any(source.lag for source in feedback.fed.values()):
            for response in feedback.problem.responses[: len(self.rows)]:
                reached[response.cells[np.isnan(response.y)] + 1] = True
        reached[evidence.starts] = False
        return np.flatnonzero(~reached[:-1])

    def _imputation(
        self, values: Floats, seed: int, number: int, bounds: AllBounds
    ) -> list[list[Floats]]:
        if not self.grid.structure.formulas.fed:
            return self._along_paths(values, seed, number)
        found = self._fed_forward(self._own, values, stream(seed, 10, number), bounds)
        if self._copies.any():
            other = self._fed_forward(self._reference, values, stream(seed, 10, number), bounds)
            found = [
                [np.where(self._copies, *pair) for pair in zip(theirs, ours, strict=True)]
                for theirs, ours in zip(other, found, strict=True)
            ]
        return [
            [part[..., rows] for part in parts]
            for parts, rows in zip(found, self.rows, strict=True)
        ]

    def drawn(self, draws: Floats, seed: int, bounds: AllBounds) -> list[Drawn]:
        """For each response: one imputation for each set of parameters."""
        imputations = [
            self._imputation(values, seed, number, bounds) for number, values in enumerate(draws)
        ]
        warn_all([
            f"At {counted(self._scarce, 'visit')}, a later response all but fixes a missing one, which "
            "is then imputed only roughly. Within a visit, list first the response that is seen more often."
        ] * bool(self._scarce))  # fmt: skip
        found = []
        for index, rows in enumerate(self.rows):
            response = self._own[0].problem.responses[index]
            eta, extra, uniforms, alive = (
                np.stack(part, axis=-2)
                for part in zip(*(one[index] for one in imputations), strict=True)
            )
            found.append(
                Drawn(
                    response.family,
                    eta,
                    extra,
                    response.trials[rows],
                    uniforms,
                    bounds[index],
                    None if self._at_risk is None else alive,
                )
            )
        return found

    def expected(self, index: int, draws: Floats) -> Expected:
        if self.grid.structure.formulas.fed:
            raise InputError(
                "The bootstrap and the jackknife are not supported with responses as covariates. "
                "Use variance='rubin'."
            )
        own, other = self._likelihood, self._reference_likelihood if self._copies.any() else None

        def living(likelihood: FusedLikelihood, values: Floats) -> Floats:
            probs = likelihood.smoothed(values)
            if self._at_risk is not None:
                moves = steps(self._at_risk, values, self.grid.terminal).moves
                probs = carried_on(
                    self._at_risk,
                    moves,
                    probs,
                    self.grid.structure.span(self.grid.panel)[self._who],
                )
            return probs[:, self._cells]

        probs = np.array(
            [
                (
                    living(own, v)
                    if other is None
                    else np.where(self._copies, living(other, v), living(own, v))
                )[:, self.rows[index]]
                for v in draws
            ]
        )
        eta, extra = zip(*(self._predictors(index, values) for values in draws), strict=True)
        family, alive = self._own[0].problem.responses[index].family, probs.sum(axis=1)
        return Expected(
            family,
            np.stack(eta, axis=1),
            np.stack(extra, axis=1),
            probs / alive[:, None],
            None if self._at_risk is None else alive,
        )


def _refuse_undetermined(grid: Grid, wanted: list[Bools]) -> None:
    for index, marks in enumerate(wanted):
        if marks.any() and (unknown := grid.undetermined(index) & marks).any():
            subjects = grid.panel.subjects[np.unique(grid.cells.subject[unknown])]
            raise InputError(
                f"The data cannot identify the responses at {grid.name_occasions(unknown)}"
                f" of subject {listing(subjects, 4)}: nobody with "
                "such an arm and covariates is seen there. Use another occasion, or fewer terms."
            )
