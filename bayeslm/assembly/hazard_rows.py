"""The rows of the hazard. Each belongs to the cell that a subject would have been seen at next."""

import pandas as pd

from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools

STAYS = "(stays)"  # the hazard's reference, beside the reasons
EXPOSURE = "(time at risk)"


def hazard_levels(panel: Panel) -> tuple[Label, ...]:
    return () if panel.exits is None else (STAYS, *panel.exits.reasons)


def _visits_before_the_end(panel: Panel) -> Bools:
    return panel.observed & (panel.cells.occasion + 1 < panel.follow_up[panel.cells.subject])


def hazard_rows(
    formula: ResponseFormula, panel: Panel, cells: Cells | None = None
) -> tuple[pd.DataFrame, Cells]:
    """At ``cells``, or else wherever the subject was at risk: after a visit, or at all times."""
    if panel.continuous:
        if cells is None:
            cells = Cells.up_to(panel.follow_up)
            at_once = (panel.follow_up == 1) & panel.dropped_out
            cells = cells.take((cells.occasion > 0) | at_once[cells.subject])
        frame = panel.frame_of_moves(formula.covariates, cells).assign(
            **{EXPOSURE: panel.gaps(cells)}
        )
    elif cells is None:
        which = _visits_before_the_end(panel)
        frame, visits = panel.frame_of_rows(formula.covariates, which), panel.cells.take(which)
        cells = Cells(visits.subject, visits.occasion + 1)
    else:
        frame = panel.frame_at(formula.covariates, cells.before())
    leaves = (
        cells.occasion
        == (panel.follow_up - 1 if panel.continuous else panel.lengths)[cells.subject]
    )
    if panel.exits is None:
        return frame.assign(hazard=leaves.astype(float)), cells
    levels = pd.Index(hazard_levels(panel), dtype=object)
    reasons = pd.Categorical.from_codes(leaves * panel.exits.codes[cells.subject], levels)
    return frame.assign(hazard=reasons), cells
