"""Drawing responses along a path, in order, so that each can be a covariate of those after it."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.assembly.structure import Structure
from bayeslm.data.formulas.model_formulas import Source
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.errors import InputError, listing
from bayeslm.likelihood.problem import Problem, ranges
from bayeslm.likelihood.simulation import path_given_exits
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

# Given a response's number, some of its rows, and their eta, extras and trials: their responses.
Draw = Callable[[int, Ints, Floats, Floats, Floats], Floats]


def _as_covariate(values: ArrayLike) -> Array:
    column = pd.Series(values)
    return (
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "biuf"
        else column.to_numpy(object)
    )


@contextmanager
def _blaming_draws(fed: Collection[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"A simulated value of {listing(fed)} left the range that the formula can take, although "
            "the real ones did not. Use a term that holds for every value of the family, and for "
            f"counts one that cannot explode, such as log1p. The cause: {error}"
        ) from None


class _Seen(NamedTuple):
    """What a problem's arrays leave out."""

    covariates: list[pd.DataFrame]  # of each response, at every cell where it has a row
    rows: list[Ints]  # for each response and cell, its row there
    responses: dict[str, Array]  # at every cell


@dataclass(frozen=True, eq=False)
class Feedback:
    """A problem whose responses can be drawn again, with their designs if those depend on them."""

    problem: Problem
    outcomes: list[ResponseDesign]
    fed: dict[str, Source]
    _seen: _Seen | None
    _origin: Ints | None = None  # each cell's place in what was seen

    @classmethod
    def of(cls, structure: Structure, panel: Panel, problem: Problem) -> "Feedback":
        fed, outcomes = structure.formulas.fed, structure.outcomes
        problem = problem.covering()
        if not fed:
            return cls(problem, outcomes, fed, None)
        cells, seen = Cells.up_to(problem.lengths), _Seen([], [], {})
        for design, response in zip(outcomes, problem.responses, strict=False):
            given = [name for name in design.formula.covariates if name not in fed]
            seen.covariates.append(panel.frame_at(given, cells.take(response.cells)))
            seen.rows.append(np.searchsorted(response.cells, np.arange(problem.n_cells)))
            column = panel.rows[design.name]
            column = pd.Series(_as_covariate(column)).array.take(
                panel.row_of(cells), allow_fill=True
            )
            seen.responses[design.name] = np.asarray(
                column, float if column.dtype.kind == "f" else object
            )
        return cls(problem, outcomes, fed, seen, np.arange(problem.n_cells))

    def take(self, subjects: Ints) -> "Feedback":
        return self.within(self.problem.take(subjects), subjects)

    def within(self, part: Problem, subjects: Ints) -> "Feedback":
        """For some of the subjects, with their first cells and some of the rows."""
        if self._origin is None:
            return replace(self, problem=part)
        cells = ranges(self.problem.starts[subjects], part.lengths)
        return replace(self, problem=part, _origin=self._origin[cells])

    def run(self, values: Floats, path: Ints, draw: Draw) -> tuple[Problem, list[Bools]]:
        """The problem with what ``draw`` gives, and for each response the rows that could be drawn.

        The others lack an earlier response, and stay as they are.
        """
        problem, params = self.problem, self.problem.layout.split(values).responses
        responses, count = list(problem.responses), len(self.outcomes)
        if self._seen is None or self._origin is None:
            for i, response in enumerate(responses[:count]):
                along = response.along(problem.space, params[i], path[response.cells])
                responses[i] = replace(
                    response, y=draw(i, np.arange(len(response.y)), *along, response.trials)
                )
            return problem.with_parts(tuple(responses)), [
                np.ones(len(r.y), bool) for r in responses[:count]
            ]

        known = {name: column[self._origin] for name, column in self._seen.responses.items()}
        changing = ("y", "offset", "shared", "slopes")
        responses[:count] = [
            replace(r, **{n: getattr(r, n).copy() for n in changing}) for r in responses[:count]
        ]
        drawn = [np.zeros(len(r.y), bool) for r in responses[:count]]
        occasion = Cells.up_to(problem.lengths).occasion * any(s.lag for s in self.fed.values())
        turns = [pd.Series(r.cells).groupby(occasion[r.cells]).indices for r in responses[:count]]
        for t, (i, design) in product(range(occasion.max() + 1), enumerate(self.outcomes)):
            sources = {
                name: self.fed[name] for name in design.formula.covariates if name in self.fed
            }
            if t not in turns[i] or any(source.lag > t for source in sources.values()):
                continue
            rows, response = turns[i][t], responses[i]
            fed = {
                name: known[s.response][response.cells[rows] - s.lag] for name, s in sources.items()
            }
            usable = np.all([rows >= 0, *map(pd.notna, fed.values())], axis=0)
            rows, cells = rows[usable], response.cells[rows[usable]]
            frame = self._seen.covariates[i].iloc[self._seen.rows[i][self._origin[cells]]]
            with _blaming_draws(self.fed):
                own = design.arrays(
                    frame.assign(**{name: column[usable] for name, column in fed.items()}), cells
                )
            with _blaming_draws(self.fed), np.errstate(over="ignore"):
                own.y[:] = draw(
                    i, rows, *own.along(problem.space, params[i], path[cells]), own.trials
                )
            for name in changing:
                getattr(response, name)[rows] = getattr(own, name)
            known[design.name][cells], drawn[i][rows] = (
                _as_covariate(design.family.decode(own.y)),
                True,
            )
        return problem.with_parts(tuple(responses)), drawn

    def drawable(self) -> list[Bools]:
        """For each response, the rows that ``run`` draws."""
        fillers = [
            np.nanmax(response.y, initial=1 - design.family.discrete)
            for design, response in zip(self.outcomes, self.problem.responses, strict=False)
        ]
        path = np.zeros(self.problem.n_cells, np.int64)
        return self.run(
            self.problem.layout.shift, path, lambda i, rows, *_: np.full(len(rows), fillers[i])
        )[1]

    def sampled(self, values: Floats, path: Ints, rng: np.random.Generator) -> Problem:
        """With new responses, and without any row that could not be drawn."""
        problem, drawn = self.run(
            values, path, lambda i, _, *given: self.outcomes[i].family.sample(rng, *given)
        )
        kept = [
            r if own.all() else r.take(np.flatnonzero(own))
            for r, own in zip(problem.responses, drawn, strict=False)
        ]
        return problem.with_parts((*kept, *problem.responses[len(kept) :]))

    def at_visits(self, values: Floats, rng: np.random.Generator) -> list[Floats]:
        """New responses where the real ones were seen. Under a hazard, they are given the real dropout."""
        count = len(self.outcomes)
        problem = self.sampled(values, path_given_exits(self.problem, count, values, rng), rng)
        return [response.y for response in problem.responses[:count]]
