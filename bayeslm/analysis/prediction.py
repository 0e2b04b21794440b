"""Expected responses of individual subjects: in gaps, after dropout, in the future, or for new subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.analysis.grid import Grid, extended_occasions, with_values
from bayeslm.analysis.outcome import Outcome
from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.assembly.inputs import blank_as_missing
from bayeslm.assembly.structure import Structure
from bayeslm.data.columns import as_frame, has_column, select_columns
from bayeslm.data.panel import Panel, build_panel
from bayeslm.data.wide import lengthen
from bayeslm.errors import InputError, check_level, listing
from bayeslm.likelihood.fused import FusedLikelihood
from bayeslm.results.base import Result, check_result


def _responded(panel: Panel, names: list[str]) -> tuple[Bools, Ints]:
    """The rows with a response, and the position of each subject's last one, or 0."""
    observed = panel.rows[names].notna().any(axis=1).to_numpy()
    lengths = np.zeros_like(panel.lengths)
    lengths[panel.cells.subject[observed]] = panel.cells.occasion[observed] + 1
    return observed, lengths


def _new_subjects(structure: Structure, data: Any, occasions: pd.Index) -> Panel:
    """A panel in which subjects need have no response."""
    spec, formulas, data = structure.spec, structure.formulas, as_frame(data)
    if not len(data):
        raise InputError("The new data have no rows.")
    others = [spec.subject, *(name for name in formulas.covariates if name != "S")]
    data = lengthen(
        data, spec.time, formulas.response_names, others + [spec.dropout or spec.subject]
    )[0]
    uses_s = "S" in formulas.covariates
    dropout = (spec.dropout or ("S" if "S" in data.columns else None)) if uses_s else None
    optional = [
        name
        for name in (*formulas.response_names, spec.censored)
        if name and has_column(data, name)
    ]
    needed = [name for name in formulas.covariates if name != "S"] + ([dropout] if dropout else [])
    frame = blank_as_missing(
        select_columns(data, dict.fromkeys([spec.subject, spec.time, *needed, *optional]))
    )
    frame = frame.assign(**{name: np.nan for name in formulas.response_names if name not in frame})
    listed = "sequence" if structure.panel.in_sequence else list(occasions)
    panel = build_panel(frame, spec.subject, spec.time, np.ones(len(frame), bool), listed, dropout)

    observed, lengths = _responded(panel, formulas.response_names)
    if panel.in_sequence:  # As in fitting, an empty row before the last response is no visit.
        visits = panel.rows[observed | (panel.cells.occasion >= lengths[panel.cells.subject])]
        panel = build_panel(
            visits, spec.subject, spec.time, np.ones(len(visits), bool), listed, dropout
        )
        observed, lengths = _responded(panel, formulas.response_names)
    if dropout and not spec.dropout:
        S, T = panel.dropout_time, len(structure.panel.occasions)
        if (bad := (S % 1 != 0) | (np.clip(lengths, 1, T) > S) | (S > T)).any():
            raise InputError(
                f"S is the position of the last occasion, not its time: a whole number up to {T}, "
                f"and not before the last response. It is not for subject {listing(panel.subjects[bad], 4)}."
            )
    if uses_s and dropout is None and not lengths.all():
        raise InputError(
            f"The model conditions on the dropout time, which is unknown for subject "
            f"{listing(panel.subjects[lengths == 0], 4)} with no response. Give it in a column S, "
            "or use marginal_means, which averages over it."
        )
    longest = max(occasions, panel.occasions, key=len)
    return replace(panel, occasions=longest, observed=observed, lengths=lengths)


def predict(
    result: Result,
    data: Any = None,
    *,
    times: Sequence[Any] = (),
    at: Mapping[str, Any] | None = None,
    response: str | None = None,
    category: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each subject's expected response at every occasion, given the responses they have.

    ``data`` holds other subjects, with or without responses. ``times`` adds later occasions.
    ``at`` sets covariates, and asks what the same hidden states would then give. The interval is
    for the expectation, not for a single response.
    """
    check_result(result)
    check_level(level)
    structure, outcome = result.structure, Outcome.choose(result.structure, response, category)
    occasions = extended_occasions(structure, times)
    panel = (
        replace(structure.panel, occasions=occasions)
        if data is None
        else _new_subjects(structure, data, occasions)
    )
    target = Grid(structure, with_values(structure, panel, at or {}))
    evidence = FusedLikelihood(Grid(structure, panel).evidence)

    def expected(values: Floats) -> Floats:
        return target.expected(outcome, values, evidence.expectations(values).smoothed).ravel()

    found = result.interval(expected, level, outcome.scale, costly=True)
    return target.keys(
        {"observed": ~np.isnan(target.problem.responses[outcome.index].y), **found._asdict()}
    )
