"""How often those still in the study attend a visit.

On a grid the hazard is of leaving after an attended visit, so at an occasion it is that times this.
"""

import numpy as np

from bayeslm.assembly.hazard_rows import hazard_rows
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.panel import Cells
from bayeslm.errors import InputError
from bayeslm.type_names.arrays import Floats, Ints


def attendance(structure: Structure, terms: Floats, occasions: Ints) -> Floats:
    """At rows with these terms of the hazard, by a regression on them at each occasion.

    Past the fitted occasions, the last one with a hazard stands.
    """
    panel, design, chances = structure.panel, structure.designs[-1], np.ones(len(occasions))
    cells = Cells.up_to(np.minimum(panel.lengths, panel.follow_up - 1))
    # Nobody in the data can have left before their first visit.
    entries = np.full(len(panel.subjects), len(panel.occasions))
    np.minimum.at(entries, *panel.cells.take(panel.observed))
    cells = cells.take(cells.occasion >= entries[cells.subject])
    rows = panel.row_of(cells)
    attended = (rows >= 0) & panel.observed[rows]
    if attended.all():
        return chances
    try:
        frame = hazard_rows(design.formula, panel, Cells(cells.subject, cells.occasion + 1))[0]
        known = design.arrays(frame, rows).shared
    except InputError:  # A covariate is unknown in the gaps.
        known, terms = np.empty((len(rows), 0)), terms[:, :0]
    occasions = np.minimum(occasions, cells.occasion.max())
    for occasion in np.unique(cells.occasion[~attended]):
        own, wanted = cells.occasion == occasion, occasions == occasion
        weights = panel.weights[cells.subject[own]]
        centre, root = weights @ known[own] / weights.sum(), np.sqrt(weights)
        matrix = np.column_stack([np.ones(own.sum()), known[own] - centre])
        coef = np.linalg.lstsq(matrix * root[:, None], attended[own] * root, rcond=1e-9)[0]
        chances[wanted] = coef[0] + (terms[wanted] - centre) @ coef[1:]
    return chances.clip(0, 1)
