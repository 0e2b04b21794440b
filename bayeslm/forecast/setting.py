"""The arrays that a forecast's two back ends work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslm.assembly.response_rows import ResponseRows
from bayeslm.forecast.unseen import Mixture
from bayeslm.likelihood.course import first_states
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.problem import Problem
from bayeslm.type_names.arrays import Bools, Floats, Ints

# Given a response's number, some rows and their distribution: what to add to their linear predictor.
Adjust = Callable[[int, Ints, Mixture], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    rows: ResponseRows  # with the hazard, if any exits operate
    asked: ResponseRows  # the same rows, with the covariates that the responses are asked about at
    reasons: Bools | None = None  # the exits that operate
    evidence: Problem | None = None  # the same chain, with rows only where something was seen
    known: Ints  # how many of each subject's cells the evidence settles
    visited: Ints  # how many run up to their last response
    # For a forecast that is not given the data: a likelihood that says where each subject started.
    start: FusedLikelihood | None = None

    @classmethod
    def without_data(cls, rows: ResponseRows) -> "Setting":
        """Given the covariates alone, with nobody leaving."""
        zeros = np.zeros_like(rows.problem.lengths)
        return cls(rows=rows, asked=rows, known=zeros, visited=zeros)

    @property
    def problem(self) -> Problem:
        return self.rows.problem

    def with_nodes_of(self, other: Problem) -> "Setting":
        """On the nodes that the same subjects have in another problem."""
        rows = asked = replace(self.rows, problem=self.rows.problem.with_nodes_of(other))
        if self.asked is not self.rows:
            asked = replace(self.asked, problem=self.asked.problem.with_nodes_of(other))
        evidence = self.evidence and self.evidence.with_nodes_of(other)
        return replace(self, rows=rows, asked=asked, evidence=evidence)

    @cached_property
    def likelihood(self) -> FusedLikelihood:
        assert self.evidence is not None
        return FusedLikelihood(self.evidence, with_terms=False)

    def first_states(self, values: Floats) -> Floats:
        """(subjects, extended states)."""
        if self.start is None:
            return first_states(self.problem, values)
        return self.start.smoothed(values)[:, self.start.problem.starts[:-1]].T

    @cached_property
    def may_have_ended(self) -> Bools:
        """The other rows' survival is exactly 1. Its rounding error would pass for a slope."""
        hazard = self.problem.hazard
        if hazard is None or self.reasons is None:
            return np.zeros(len(self.rows.numbers), bool)
        subject, occasion = self.rows.cells
        return np.isin(self.rows.numbers, hazard.cells) & (occasion >= self.known[subject])

    @cached_property
    def evidence_rows(self) -> list[Ints]:
        """For each response, which of the rows those of the evidence are."""
        assert self.evidence is not None
        return [np.searchsorted(self.rows.numbers, seen.cells) for seen in self.evidence.outcomes]

    def shifted_evidence(self, shifts: Floats | None) -> Problem | None:
        """The evidence with ``shifts`` in its linear predictors, if they reach any of it."""
        if shifts is None or self.evidence is None:
            return None
        added = [shifts[index, rows] for index, rows in enumerate(self.evidence_rows)]
        if not any(part.any() for part in added):
            return None
        pairs = zip(self.evidence.outcomes, added, strict=True)
        outcomes = tuple(replace(seen, offset=seen.offset + part) for seen, part in pairs)
        return replace(self.evidence, outcomes=outcomes)
