"""The hidden states given the data: up to the last visit, at further times, and across gaps under a lag."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.forecast.forecast import Forecast
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.paths import filtered_probs, sampled_path, viterbi_path
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import draw_path
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats, Ints


def _forward_pass(problem: Problem) -> FusedLikelihood:
    return FusedLikelihood(
        replace(problem, weights=np.ones(len(problem.lengths))), with_terms=False
    )


def _pieces(problem: Problem) -> Iterator[Problem]:
    """Runs of subjects, so that the tables of extended states stay small."""
    runs = problem.chunks()
    return iter([problem]) if len(runs) == 1 else map(problem.take, runs)


@dataclass(frozen=True, eq=False, kw_only=True)
class Decoder:
    """Its arrays run over the cells of ``problem``, of which ``cells`` are those to report."""

    panel: Panel
    problem: Problem
    cells: Cells
    forecast: Forecast | None  # None where the likelihood's own rows say all that is known

    @classmethod
    def of(
        cls,
        structure: Structure,
        panel: Panel,
        times: Sequence[Label],
        centre: Floats,
        subjects: Ints | None = None,
        filtered: bool = False,
    ) -> "Decoder":
        """Of the whole panel, or of some of its subjects, who may be repeated."""
        if len(times):
            forecast = replace(
                Forecast.of(structure, panel, times, centre=centre), filters=filtered
            )
            return cls(
                panel=forecast.panel,
                problem=forecast.evidence,
                cells=forecast.cells,
                forecast=forecast,
            )
        if filtered:  # Early on, a subject's effects are still as uncertain as the prior.
            problem = structure.resolved(structure.problem_on(panel))
        elif panel is structure.panel:
            problem = structure.problem
        else:
            problem = structure.placed(structure.problem_on(panel))
        problem = problem.plain()
        if subjects is not None:
            panel = panel.take(subjects)
            problem = problem.take(subjects)
        across_gaps = None
        if structure.formulas.responses_feed_responses and structure.spec.edition > 2:
            across_gaps = Forecast.of(structure, panel, centre=centre).until_last_response()
            if not across_gaps.has_gaps:
                across_gaps = None
            else:
                problem = problem.with_nodes_of(across_gaps.evidence)
        return cls(panel=panel, problem=problem, cells=panel.in_study, forecast=across_gaps)

    def _probs(self, likelihood: FusedLikelihood, values: Floats, filtered: bool) -> Floats:
        forecast = self.forecast
        if forecast is not None and not filtered:
            probs = forecast.states(values)
            if forecast.structure.formulas.responses_in_hazard and not forecast.has_gaps:
                # Only the later states need simulated responses.
                visited = self.panel.in_study.numbers(self.problem.lengths)
                probs[:, visited] = likelihood.smoothed(values)[:, visited]
            return probs
        if forecast is not None and forecast.has_gaps:
            return forecast.histories.filtered(values)
        probs = filtered_probs(likelihood, values) if filtered else likelihood.smoothed(values)
        return probs if forecast is None else forecast.exact.carried_on(values, probs).living

    def probabilities(
        self, draws: Floats, filtered: bool
    ) -> Iterator[tuple[Problem, Iterator[Floats]]]:
        """For each run of subjects: its problem, and for each draw (extended states, cells)."""
        for part in _pieces(self.problem) if self.forecast is None else [self.problem]:
            likelihood = _forward_pass(part)
            yield part, (self._probs(likelihood, values, filtered) for values in draws)

    def _completed(self, values: Floats, rng: np.random.Generator | None) -> Problem:
        """The problem, with values in the gaps that later responses depend on."""
        if self.forecast is None or not self.forecast.has_gaps:
            return self.problem
        completed = self.forecast.histories.completed(values, rng)
        cells = ranges(self.problem.starts[:-1], completed.lengths)
        outcomes = tuple(replace(own, cells=cells[own.cells]) for own in completed.outcomes)
        return replace(self.problem, outcomes=outcomes)

    def likeliest_path(self, values: Floats) -> Ints:
        pieces = _pieces(self._completed(values, None))
        return np.concatenate([viterbi_path(_forward_pass(part), values) for part in pieces])

    def sampled_paths(self, draws: Floats, rng: np.random.Generator) -> Iterator[Ints]:
        """One path for each subject and draw, a draw at a time."""
        likelihood = _forward_pass(self.problem)
        for values in draws:
            uniforms = rng.random(self.problem.n_cells)
            if self.forecast is None:
                yield sampled_path(likelihood, values, uniforms)
            else:
                yield draw_path(self._completed(values, rng), values, uniforms, given_data=True)
