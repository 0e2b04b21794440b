"""Where responses are covariates, unseen ones must be drawn before later means can be given."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.effects.unseen import Drawn
from bayeslm.assembly.feedback import Feedback
from bayeslm.assembly.grid import Grid
from bayeslm.errors import listing
from bayeslm.likelihood.course import survival_along
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.simulation import draw_path, path_terms
from bayeslm.limits import check_limit
from bayeslm.results.base import Result
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Bools, Floats, Ints

_FEWEST_COPIES, _MOST_COPIES = 30, 400
_LEAST_EFFECTIVE = 0.5  # of a subject's copies, before they are drawn again


def _stratified(rng: np.random.Generator, copies: int, size: int) -> Floats:
    """(copies * size,) uniforms. The copies of a row share out the interval between them."""
    ranks = rng.permuted(np.arange(copies)[:, None].repeat(size, axis=1), axis=0)
    return ((ranks + rng.random(ranks.shape)) / copies).ravel()


class Histories:
    """Copies of every subject, one after another, each with a path and with responses drawn along it.

    With ``evidence``, the responses that were seen stay, and the paths are given them.
    All copies share a ``path`` that is given.
    """

    def __init__(
        self,
        feedback: Feedback,
        evidence: Problem | None,
        values: Floats,
        copies: int,
        rng: np.random.Generator,
        bounds: Sequence[tuple[float, float] | None] = (),
        path: Ints | None = None,
    ) -> None:
        count, n = len(feedback.outcomes), len(feedback.problem.lengths)
        self.copies, self.origin = copies, np.tile(np.arange(n), copies)
        self.uniforms = [
            _stratified(rng, copies, len(r.y)) for r in feedback.problem.responses[:count]
        ]
        uniforms, feedback = (
            _stratified(rng, copies, feedback.problem.n_cells),
            feedback.take(self.origin),
        )
        seen, evidence = feedback.problem.responses, evidence and evidence.take(self.origin)
        if path is None:
            # In continuous time, rows of the hazard would condition the path on not leaving.
            source = evidence or feedback.problem.with_parts(
                tuple(r.take(np.zeros(0, np.int64)) for r in seen)
            )
            self.path = draw_path(source, values, uniforms, evidence is not None)
        else:
            self.path = np.tile(path, copies)

        def draw(i: int, rows: Ints, eta: Floats, extra: Floats, trials: Floats) -> Floats:
            drawn = Drawn(
                seen[i].family,
                eta,
                extra,
                trials,
                self.uniforms[i][rows],
                bounds[i] if bounds else None,
            )
            y = drawn.responses(np.zeros(1))
            return (
                y if evidence is None else np.where(np.isnan(seen[i].y[rows]), y, seen[i].y[rows])
            )

        self.problem, self.modelled = feedback.run(values, self.path, draw)
        known = self.modelled
        if evidence is not None:  # One that was seen after a gap is not in the likelihood.
            pairs = zip(seen, evidence.responses, self.modelled, strict=False)
            known = [own & (np.isnan(r.y) | np.isin(r.cells, e.cells)) for r, e, own in pairs]
        self._joint, self._values = self._with_rows(known, evidence is not None), values
        self._at_draws = path_terms(self._joint, values, self.path)

    def later_evidence(self) -> Floats:
        """(copies, cells) the log-density of the responses that were seen, and depend on drawn ones."""
        every = path_terms(self._with_rows(self.modelled, True), self._values, self.path)
        return (every - self._at_draws).reshape(self.copies, -1)

    def completed(self, chosen: Ints) -> Problem:
        """One history for each subject, with each cell from the chosen copy."""
        template = self.problem.take(np.arange(len(self.origin) // self.copies))
        responses = []
        for every, own, modelled in zip(
            self.problem.responses, template.responses, self.modelled, strict=False
        ):
            rows = np.flatnonzero(modelled[: len(own.y)])
            responses.append(
                every.take(chosen[own.cells[rows]] * len(own.y) + rows, own.cells[rows])
            )
        return template.with_parts((*responses, *template.responses[len(responses) :]))

    def _with_rows(self, rows: list[Bools], with_hazard: bool) -> Problem:
        every = self.problem.responses
        kept = [r.take(np.flatnonzero(own)) for r, own in zip(every, rows, strict=False)]
        kept += [r if with_hazard else r.take(np.zeros(0, np.int64)) for r in every[len(rows) :]]
        return self.problem.with_parts(tuple(kept))

    def weights(self, values: Floats) -> Floats:
        """(copies, subjects) importance weights, which make averages smooth in the parameters."""
        logs = np.add.reduceat(
            path_terms(self._joint, values, self.path) - self._at_draws, self._joint.starts[:-1]
        )
        return special.softmax(logs.reshape(self.copies, -1), axis=0)

    def along(self, index: int, values: Floats) -> tuple[Floats, Floats]:
        """eta (M, copies, rows) and the extras (A, copies, rows)."""
        response, own = (
            self.problem.responses[index],
            self.problem.layout.split(values).responses[index],
        )
        parts = response.along(self.problem.space, own, self.path[response.cells])
        eta, extra = (
            part.reshape(len(part), self.copies, len(response.y) // self.copies) for part in parts
        )
        return eta, extra


class SimulatedMeans:
    """Call it with ``values`` for each of a grid's rows: the outcome's mean times the chance of
    being alive, and that chance.
    """

    def __init__(
        self, grid: Grid, evidence: Problem | None, outcome: Outcome, result: Result, cells: int
    ) -> None:
        self.grid, self.outcome = grid, outcome
        size = grid.problem.n_cells * grid.problem.space.size
        copies = int(np.clip(cells // size, _FEWEST_COPIES, _MOST_COPIES))
        check_limit(
            "array cells",
            10 * copies * size,
            "The table of simulated histories",
            "Ask about fewer subjects at a time.",
        )
        self._evidence, self._copies, self._seed = evidence, copies, result.seed
        self._histories = self._drawn_at(result.values)
        response = grid.problem.responses[outcome.index]
        self.modelled = self._histories.modelled[outcome.index][: len(response.y)]
        # A response that is conditioned on stands for its own mean.
        self._given = outcome.of_responses(np.nan_to_num(response.y), response.trials)
        self.unknown = ~self.modelled & np.isnan(response.y)
        if grid.terminal is not None:
            span = grid.structure.span(grid.panel) * (evidence is not None)
            self._at_risk, self._span = (
                grid.at_risk.take(self._histories.origin),
                np.tile(span, copies),
            )

    def _drawn_at(self, values: Floats) -> Histories:
        rng = stream(self._seed, 17)
        return Histories(self.grid.feedback, self._evidence, values, self._copies, rng)

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        grid, histories = self.grid, self._histories
        weights = histories.weights(values)
        # Reweighting cannot reach parameters that are far off, or a long forecast.
        if (weights**2).sum(axis=0).max() * self._copies * _LEAST_EFFECTIVE > 1:
            histories = self._drawn_at(values)
            weights = np.full_like(weights, 1 / self._copies)
        weights = weights[:, grid.cells.subject]
        if grid.terminal is not None:
            alive = survival_along(self._at_risk, values, histories.path, grid.terminal, self._span)
            weights *= alive.reshape(histories.copies, -1)[:, grid.numbers]
        family = grid.problem.responses[self.outcome.index].family
        means = self.outcome.mean(family, *histories.along(self.outcome.index, values))
        living = np.where(grid.may_have_ended, weights.sum(axis=0), 1.0)
        return np.where(self.modelled, (weights * means).sum(axis=0), self._given * living), living


def never_modelled(grid: Grid, rows: Bools) -> list[str]:
    subjects = grid.panel.subjects[np.unique(grid.cells.subject[rows])]
    return [
        f"The model says nothing of the response at {grid.name_occasions(rows)} for subject "
        f"{listing(subjects, 4)}, who had no earlier one for the lag. It is left blank."
    ] * bool(rows.any())
