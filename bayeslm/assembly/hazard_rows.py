"""The rows of the hazard. Each belongs to the cell that a subject would have been seen at next."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import sorted_levels
from bayeslm.data.formulas.model_formulas import Formulas, ResponseFormula
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.lags import as_covariate
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.timeline import AtRisk
from bayeslm.families.exits_on_grid import SURVIVED, PartlyAtRisk
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools

STAYS = "(stays)"  # the hazard's reference, beside the reasons
EXPOSURE = "(time at risk)"
# The wait for the first visit is no step like the others, and has no response before it.
NO_RESPONSE_YET = "no_response_yet"


def hazard_levels(panel: Panel) -> tuple[Label, ...]:
    reasons = panel.timeline.reasons
    return () if reasons is None else (STAYS, *reasons.labels)


def _has_no_response_yet(panel: Panel, at_risk: AtRisk, responses: list[str]) -> Bools:
    """Which rows come before the first visit, or before the first of any of these responses."""
    cells = at_risk.cells
    early = panel.timeline.before_any_response(cells, panel.visits)
    for name in responses:
        seen = panel.cells.take(panel.rows[name].notna().to_numpy())
        early |= panel.timeline.before_any_response(cells, seen)
    # Before a late entry, a subject faced what the others did.
    return early & (~at_risk.before_entry | (cells.occasion == panel.timeline.opening))


def hazard_formula(formulas: Formulas, panel: Panel) -> ResponseFormula | None:
    """The user's, with a term of its own for any risk before the first response."""
    hazard = formulas.hazard
    if hazard is None or not (panel.timeline.early_exits or formulas.responses_in_hazard):
        return hazard
    at_risk = panel.timeline.at_risk(panel.visits)
    if not _has_no_response_yet(panel, at_risk, formulas.responses_in_hazard).any():
        return hazard
    return replace(
        hazard, shared=hazard.shared.joined(parse_terms(f"0 + {NO_RESPONSE_YET}", "hazard"))
    )


def _last_responses(panel: Panel, name: str, cells: Cells) -> pd.Series:
    """The response of the visit before each cell. A typical one stands in where there is none yet."""
    seen = panel.rows[name].notna().to_numpy()
    latest = panel.cells.take(seen).latest(Cells(cells.subject, cells.occasion - 1))
    fitted = as_covariate((panel.fitted or panel).rows[name]).dropna()
    levels = sorted_levels(fitted)
    typical = fitted[fitted == levels[len(levels) // 2]].iloc[:1]
    values = pd.concat([as_covariate(panel.rows[name])[seen], typical]) if seen.any() else typical
    return values.iloc[latest]


def hazard_frame(
    formula: ResponseFormula,
    formulas: Formulas,
    panel: Panel,
    at_risk: AtRisk,
    is_real: bool = True,
) -> pd.DataFrame:
    """The covariates of these rows, their exposure, and in the column 'hazard' the real exits.

    Rows that are not ``is_real`` belong to a course in which the first visit is attended.
    """
    cells = at_risk.cells
    columns = formulas.without_responses(formula.covariates)
    frame = panel.frame_of_exits([name for name in columns if name != NO_RESPONSE_YET], cells)
    for name in formulas.responses_in_hazard:
        frame[name] = _last_responses(panel, name, cells).array
    if NO_RESPONSE_YET in columns and is_real:
        early = _has_no_response_yet(panel, at_risk, formulas.responses_in_hazard)
        frame[NO_RESPONSE_YET] = early.astype(float)
    elif NO_RESPONSE_YET in columns:
        frame[NO_RESPONSE_YET] = (cells.occasion == panel.timeline.opening).astype(float)
    frame[EXPOSURE] = at_risk.exposure
    exits = panel.timeline.exit_at(cells)
    if panel.timeline.reasons is None:
        return frame.assign(hazard=exits.astype(float))
    levels = pd.Index(hazard_levels(panel), dtype=object)
    return frame.assign(hazard=pd.Categorical.from_codes(exits, levels))


def as_hazard(rows: Response, panel: Panel, at_risk: AtRisk) -> Hazard:
    """The design of these rows, with what the timeline says of each."""
    terminal = panel.timeline.terminal
    hazard = Hazard(**vars(rows), terminal=terminal)
    if at_risk.before_entry.any():
        hazard = replace(hazard, y=np.where(at_risk.before_entry, SURVIVED, rows.y))
    if panel.continuous or ((at_risk.exposure == 1) & ~at_risk.before_entry).all():
        return hazard
    family = PartlyAtRisk(
        "logit", hazard_levels(panel) or (STAYS, "dropout"), terminal=tuple(terminal)
    )
    return replace(hazard, family=family, trials=at_risk.exposure)
