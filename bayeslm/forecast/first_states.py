"""Whether subjects' first states depend on something that the model takes them not to."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayeslm.assembly.structure import Structure
from bayeslm.errors import Caution, spelt
from bayeslm.likelihood.course import state_probs
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.type_names.arrays import Floats, Ints

_ALARM = 0.001


def _surprises(structure: Structure, values: Floats, index: int) -> tuple[Ints, Floats]:
    """The subjects with a modelled response, and how far their data move its first linear predictor."""
    problem = structure.resolved(structure.problem.plain())
    problem = replace(problem, weights=np.ones(len(structure.weights)))
    response = problem.outcomes[index]
    subjects, first = np.unique(problem.subject_of[response.cells], return_index=True)
    response = response.take(first)
    eta, _ = response.predictors(problem.space, problem.layout.split(values).responses[index])
    given_data = FusedLikelihood(problem, with_terms=False).smoothed(values)
    change = given_data - state_probs(problem, values)
    return subjects, (eta[-1] * change[:, response.cells]).sum(axis=0)


def _p_related(surprises: Floats, covariate: Floats, weights: Floats) -> float:
    """The p-value of a score test."""
    scores = (surprises - np.average(surprises, weights=weights)) * (
        covariate - np.average(covariate, weights=weights)
    )
    spread = np.sqrt(weights @ scores**2)
    return float(2 * special.ndtr(-abs(weights @ scores) / spread)) if spread > 1e-12 else 1.0


def _first_response_warnings(structure: Structure, values: Floats, index: int) -> list[str]:
    panel = structure.panel
    design = structure.outcomes[index]
    seen = panel.rows[design.name].notna().to_numpy()
    first = np.flatnonzero(seen)[panel.cells.take(seen).first_of_each(len(panel.subjects))]
    subjects, surprises = _surprises(structure, values, index)
    column = panel.rows[design.name].iloc[first[subjects]]
    levels = (
        column.to_numpy(float) if column.dtype.kind in "biuf" else column.factorize(sort=True)[0]
    )
    p = _p_related(surprises, levels, structure.weights[subjects])
    if p >= _ALARM:
        return []
    places = ["the formula"] if structure.spec.random else []
    places += ["initial"] if structure.spec.states > 1 else []
    sentence = (
        f"The first response of '{design.name}' says something of the subject's lasting level or "
        f"first state (p = {p:.1g}), which overstates its lag. Make a column of each subject's first "
        f"response, and put it in {' and in '.join(places)}."
    )
    return [Caution("informative_first_response", sentence)]


def _late_entry_warnings(structure: Structure, values: Floats) -> list[str]:
    timeline = structure.panel.real_time
    subjects, surprises = _surprises(structure, values, 0)
    starts = timeline.start_times
    p = _p_related(surprises, starts[subjects], structure.weights[subjects])
    if p >= _ALARM:
        return []
    sentence = (
        f"Subjects who entered later began in other states (p = {p:.1g}), but each one's chain starts "
        f"at their own entry, in the same way. If it has run for everybody since {structure.spec.time} "
        f"{spelt(float(starts.min()))}, pass that as origin (--origin). Otherwise put "
        f"{structure.spec.time} in initial."
    )
    return [Caution("entry_selects_states", sentence)]


def first_state_warnings(structure: Structure, values: Floats) -> list[str]:
    """Of an informative first response under a lag, and of late entrants whom survival selected."""
    spec = structure.spec
    if spec.states == 1 and spec.random is None:
        return []
    warnings = []
    for index, response in enumerate(structure.formulas.responses):
        if structure.formulas.has_own_lag(response):
            warnings += _first_response_warnings(structure, values, index)
    can_select = spec.continuous and structure.hazard is not None and spec.origin is None
    if can_select and np.ptp(structure.panel.real_time.start_times) > 0:
        warnings += _late_entry_warnings(structure, values)
    return warnings
