"""The responses as one observed variable, whose independent units are the subjects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant

from bayeslm.assembly.structure import Structure
from bayeslm.bayes.fused_op import SubjectLoglik
from bayeslm.data.panel.cells import Cells
from bayeslm.errors import InputError
from bayeslm.families.numbering import codes_for, users_numbers
from bayeslm.forecast.replicas import RealVisits
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.scan import subject_loglik
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label, Tensor
from bayeslm.type_names.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The distribution of all subjects' responses, as ``pm.CustomDist`` takes it.

    A value is (subjects, occasions), with a last axis if there are several responses.
    It has the numbers of the data, and is NaN where nothing was seen.
    The visits and any dropout indicators are those of the data.
    """

    visits: RealVisits
    shape: tuple[int, ...]
    engine: str
    of_data: Problem  # Its nodes may be placed on the real responses.

    @property
    def problem(self) -> Problem:
        return self.visits.problem

    @property
    def n_outcomes(self) -> int:
        return len(self.problem.outcomes)

    @cached_property
    def _places(self) -> list[tuple[Ints, ...]]:
        """For each response, the indices of its rows in the table."""
        cells = Cells.up_to(self.problem.lengths)
        places = []
        for index, response in enumerate(self.problem.outcomes):
            place = tuple(cells.take(response.cells))
            if self.n_outcomes > 1:
                place += (np.array(index),)
            places.append(place)
        return places

    def table(self, ys: list[Floats]) -> Floats:
        """Each response's values, given row by row, as one table."""
        table = np.full(self.shape, np.nan)
        for place, y in zip(self._places, ys, strict=False):
            table[place] = y
        return table

    def _in_users_numbers(self, ys: list[Floats]) -> Floats:
        pairs = zip(self.problem.outcomes, ys, strict=True)
        return self.table([users_numbers(response.family, y) for response, y in pairs])

    @property
    def observed(self) -> Floats:
        return self._in_users_numbers([response.y for response in self.problem.outcomes])

    @property
    def observed_codes(self) -> Floats:
        """``observed``, with categories counted from 0."""
        return self.table([response.y for response in self.problem.outcomes])

    def _problem_of(self, value: Tensor) -> Problem:
        """The problem with the responses in this table, which ``pm.observe`` may have replaced."""
        unseen = np.isnan(self.observed)
        if not isinstance(value, Constant) or not np.array_equal(np.isnan(value.data), unseen):
            raise InputError(
                "'responses' can be observed only as a fixed array, with NaN where the data have "
                "no response. For other visits, build a model with replace(data=...)."
            )
        has_feedback = bool(self.visits.rows.formulas.feedback)
        if has_feedback and not np.array_equal(value.data, self.observed, equal_nan=True):
            raise InputError(
                "Observing other responses is not supported with responses as covariates. Build a "
                "model with replace(data=...)."
            )
        if np.array_equal(value.data, self.observed, equal_nan=True):
            return self.of_data
        ys = [
            codes_for(response.family, value.data[place], response.y)
            for response, place in zip(self.problem.outcomes, self._places, strict=True)
        ]
        return self.problem.with_outcomes(ys)

    def logp(self, value: Tensor, values: Tensor, _template: Tensor) -> Tensor:
        """Each subject's weighted log-likelihood. The template only gives PyMC the table's shape."""
        problem = self._problem_of(value)
        values = pt.specify_shape(values.ravel(), (problem.layout.size,))
        if self.engine == "scan":
            return subject_loglik(problem, values) * problem.weights
        return SubjectLoglik(problem)(values)[0]

    def random(
        self, values: Floats, _template: Floats, rng: np.random.Generator, size: object
    ) -> Floats:
        """A table of new responses, with new states, at the observed visits."""
        return self._in_users_numbers(self.visits(values.ravel(), rng))


def added_dims(coords: Mapping[str, Sequence[Label]]) -> tuple[str, ...]:
    """Add coordinates to the current model, and return the names of their dimensions.

    A named model prefixes them, so that several panels can differ.
    """
    model = pm.modelcontext(None)
    named = {model.name_for(dim): labels for dim, labels in coords.items()}
    model.add_coords(named)
    return tuple(named)


def trajectories_of(
    structure: Structure, engine: str
) -> tuple[Trajectories, dict[str, list[Label]]]:
    """The distribution of a model's responses, and the coordinates of their table."""
    panel = structure.panel
    names = structure.formulas.response_names
    coords: dict[str, list[Label]] = {
        "subject": list(panel.subjects),
        "occasion": list(panel.occasions),
    }
    if len(names) > 1:
        coords["response"] = list(names)
    shape = tuple(map(len, coords.values()))
    check_limit(
        "array cells", math.prod(shape), "The table of subjects and occasions", "Use sample()."
    )
    return Trajectories(RealVisits.of(structure), shape, engine, structure.problem), coords


def observe_responses(structure: Structure, values: Tensor, engine: str) -> Tensor:
    """Add the observed variable ``responses`` to the current model, and return it."""
    model = pm.modelcontext(None)
    trajectories, coords = trajectories_of(structure, engine)
    core = "t,r" if "response" in coords else "t"  # the axes of one subject's trajectory
    # As a tensor, or PyMC would take each NaN for an unknown to sample.
    observed = pt.as_tensor(trajectories.observed)
    variable = pm.CustomDist(
        "responses",
        values,
        np.zeros(trajectories.shape, np.int8),
        logp=trajectories.logp,
        random=trajectories.random,
        signature=f"(p),({core})->({core})",
        observed=observed,
        dims=added_dims(coords),
    )
    # Named, but not a Deterministic, which every draw would have to compute a second time.
    total = trajectories.logp(observed, values, observed).sum()
    total.name = model.name_for("log_likelihood")
    model.add_named_variable(total)
    return variable
