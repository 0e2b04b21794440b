"""Rows for responses that may not have been seen, whose designs follow the values drawn for others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.assembly.response_design import ResponseDesign
from bayeslm.data.formulas.model_formulas import Formulas, Source
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.lags import as_covariate, follows_on
from bayeslm.data.panel.panel import Panel
from bayeslm.errors import InputError, listing
from bayeslm.likelihood.problem import AnyResponse, Problem, ranges
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.type_names.arrays import Bools, Floats, Ints


class Part(NamedTuple):
    """What it takes to make the design of a response, or of the hazard, again."""

    design: ResponseDesign
    frame: pd.DataFrame  # its covariates, with a stand-in where one is unknown
    unknown: dict[str, Bools]  # those rows, for each column that has any

    @property
    def has_covariates(self) -> Bools:
        """The rows whose mean can be given. That needs no number of trials."""
        formula = self.design.formula
        trials = formula.spec.trials
        in_terms = [*formula.shared.columns, *formula.varying.columns]
        if formula.random:
            in_terms += formula.random.columns
        marks = [rows for name, rows in self.unknown.items() if name != trials or name in in_terms]
        return ~np.any([np.zeros(len(self.frame), bool), *marks], axis=0)

    @property
    def is_complete(self) -> Bools:
        """The rows at which a response can be drawn."""
        return ~np.any([np.zeros(len(self.frame), bool), *self.unknown.values()], axis=0)


def part_at(
    design: ResponseDesign,
    formulas: Formulas,
    panel: Panel,
    cells: Cells,
    fitted: pd.DataFrame,
    holds: bool,
) -> Part:
    """A response and its covariates at any cells. ``fitted`` has the rows that its design learnt from.

    With ``holds``, a covariate keeps its last value where no row gives one.
    """
    formula = design.formula
    columns = formulas.without_responses(formula.covariates)
    frame = panel.frame_at(columns, cells)
    rows = panel.row_of(cells)
    for name in (formula.name, *(mark for mark in formula.spec.marks if mark in panel.rows)):
        frame[name] = panel.rows[name].array.take(rows, allow_fill=True)
    unknown = {}
    for name in columns:
        if holds and name not in ("S", panel.time):
            frame[name] = panel.covariates.held(name, cells)
        lacking = frame[name].isna().to_numpy()
        if name in formulas.factor_columns or fitted[name].dtype.kind == "O":
            lacking = ~frame[name].isin(fitted[name].unique()).to_numpy()
        if lacking.any():
            unknown[name] = lacking
    for name, lacking in unknown.items():
        stand_in = fitted[name].max() if name == formula.spec.trials else fitted[name].iloc[0]
        frame[name] = frame[name].astype(object).mask(lacking, stand_in).infer_objects()
    for name in formulas.sources_of(formula):
        given = pd.Series(panel.rows[name].array.take(rows, allow_fill=True), frame.index)
        frame[name] = given.astype(object).mask(given.isna(), fitted[name].iloc[0]).infer_objects()
    return Part(design, frame, unknown)


@contextmanager
def _blaming_draws(sources: dict[str, Source]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"A simulated value of {listing(sources)} left the range that the formula can take, "
            "although the real ones did not. Use a term that holds for every value of the family, "
            f"and for counts one that cannot explode, such as log1p. The cause: {error}"
        ) from None


def _rows_of(response: Response, problem: Problem, subjects: Ints) -> Ints:
    bounds = np.searchsorted(response.cells, problem.starts)
    return ranges(bounds[subjects], np.diff(bounds)[subjects])


@dataclass(frozen=True, eq=False, kw_only=True)
class ResponseRows:
    """A problem whose outcomes all have the same rows, with a ``y`` of NaN where nothing was seen.

    Its hazard, if it has one, has a row wherever a subject could leave, and is no evidence.
    Values for all the outcomes are passed round as ``ys``, an array (outcomes, rows).
    """

    problem: Problem
    formulas: Formulas
    parts: list[Part]
    hazard_part: Part | None
    frame_rows: Ints  # where the outcomes' rows are in the frames of ``parts``
    hazard_frame_rows: Ints
    opening: int  # the first occasion at which anybody has a response

    def take(self, subjects: Ints) -> "ResponseRows":
        """Some of the subjects, who may be repeated."""
        problem = self.problem
        hazard_rows = self.hazard_frame_rows
        if problem.hazard is not None:
            hazard_rows = hazard_rows[_rows_of(problem.hazard, problem, subjects)]
        return replace(
            self,
            problem=problem.take(subjects),
            frame_rows=self.frame_rows[_rows_of(problem.outcomes[0], problem, subjects)],
            hazard_frame_rows=hazard_rows,
        )

    @property
    def numbers(self) -> Ints:
        """Each row's place among the problem's cells."""
        return self.problem.outcomes[0].cells

    @cached_property
    def cells(self) -> Cells:
        subject = self.problem.subject_of[self.numbers]
        return Cells(subject, self.numbers - self.problem.starts[subject])

    @cached_property
    def by_occasion(self) -> dict[int, Ints]:
        """The rows at each occasion, in order."""
        return pd.Series(self.numbers).groupby(self.cells.occasion).indices

    @property
    def ys(self) -> Floats:
        """A new array of the responses that were seen."""
        return np.array([response.y for response in self.problem.outcomes])

    def sources(self, index: int) -> list[tuple[int, int]]:
        """The responses that one depends on: the number of each, and its lag."""
        sources = self.formulas.sources_of(self.formulas.responses[index]).values()
        return [(self.formulas.response_names.index(s.response), s.lag) for s in sources]

    def has_sources(self, index: int, rows: Ints, available: Bools) -> Bools:
        """Which of these rows have every response that they depend on ``available``."""
        found = np.ones(len(rows), bool)
        for source, lag in self.sources(index):
            found &= available[source, rows - lag]
            if lag:
                found &= self._follows_on[rows]
        return found

    @cached_property
    def _follows_on(self) -> Bools:
        return follows_on(self.cells)

    def _reached(self, possible: Bools) -> Bools:
        """The ``possible`` rows whose sources were seen, or can be drawn first."""
        if not self.formulas.responses_feed_responses:
            return possible
        reached = np.zeros_like(possible)
        available = ~np.isnan(self.ys)
        for rows in self.by_occasion.values():
            for index in range(len(possible)):
                reached[index, rows] = possible[index, rows] & self.has_sources(
                    index, rows, available
                )
                available[index, rows] |= reached[index, rows] & self.is_complete[index, rows]
        return reached

    @cached_property
    def is_complete(self) -> Bools:
        """(outcomes, rows) where all the covariates that are not responses are known."""
        return np.array([part.is_complete[self.frame_rows] for part in self.parts])

    @cached_property
    def predictable(self) -> Bools:
        """(outcomes, rows) where the model gives a mean."""
        return self._reached(
            np.array([part.has_covariates[self.frame_rows] for part in self.parts])
        )

    @property
    def drawable(self) -> Bools:
        """(outcomes, rows) where the model gives a distribution. Any other response is conditioned on."""
        return self.predictable & self.is_complete

    def _redesigned(
        self, part: Part, template: AnyResponse, frame_rows: Ints, rows: Ints, ys: Floats
    ) -> AnyResponse:
        """The template, with each response among its covariates taken from those ``rows`` of ys."""
        sources = self.formulas.sources_of(part.design.formula)
        if not sources or not len(rows):
            return template
        frame = part.frame.iloc[frame_rows].drop(columns=part.design.name)
        for column, source in sources.items():
            index = self.formulas.response_names.index(source.response)
            y = ys[index, rows - source.lag]
            known = ~np.isnan(y)
            decoded = pd.Series(self.parts[index].design.family.decode(y[known]))
            values = as_covariate(decoded).to_numpy()
            if not known.all():  # The frame's stand-in stays.
                values = frame[column].to_numpy(values.dtype, copy=True)
                values[known] = as_covariate(decoded).to_numpy()
            frame[column] = values
        with _blaming_draws(sources):
            arrays = part.design.arrays(frame, template.cells)
        return replace(
            template,
            offset=arrays.offset,
            shared=arrays.shared,
            slopes=arrays.slopes,
            random_terms=arrays.random_terms,
        )

    def outcome(self, index: int, rows: Ints, ys: Floats) -> Response:
        """Some rows of one response, with the values and the design that ``ys`` give them."""
        template = replace(self.problem.outcomes[index].take(rows), y=ys[index, rows])
        return self._redesigned(self.parts[index], template, self.frame_rows[rows], rows, ys)

    def hazard(self, rows: Ints, ys: Floats) -> Hazard:
        """Some rows of the hazard, with the design that the responses before them give."""
        assert self.problem.hazard is not None
        assert self.hazard_part is not None
        template = self.problem.hazard.take(rows)
        before = np.searchsorted(self.numbers, template.cells) - 1
        owners = self.problem.subject_of[template.cells]
        has_row = (before >= 0) & (self.cells.subject[before] == owners)
        has_row &= template.cells - self.problem.starts[owners] > self.opening
        unseen = np.full((len(ys), 1), np.nan)
        previous = np.hstack([ys[:, before], unseen])
        own = np.where(has_row, np.arange(len(rows)), len(rows))
        return self._redesigned(
            self.hazard_part, template, self.hazard_frame_rows[rows], own, previous
        )
