"""How often those still in the study attend a visit.

On a grid the hazard is of leaving after an attended visit, so at an occasion it is that times this.
"""

import numpy as np

from bayeslm.assembly.hazard_rows import hazard_frame
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.skipping import opportunities
from bayeslm.data.panel.timeline import AtRisk
from bayeslm.data.panel.visits import Visits
from bayeslm.errors import InputError
from bayeslm.likelihood.responses import Response
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Floats, Ints


def _terms(hazard: Response) -> Floats:
    return np.hstack([hazard.shared, hazard.slopes])


def _terms_after(structure: Structure, visits: Cells) -> tuple[Floats, Ints]:
    """The hazard's terms after each visit, and their positions among all its terms.

    Those with a response are left out, since it is unknown at a visit that was skipped.
    """
    assert structure.hazard is not None
    count = len(visits.subject)
    cells = Cells(visits.subject, visits.occasion + 1)
    at_risk = AtRisk(cells, exposure=np.ones(count), before_entry=np.zeros(count, bool))
    formula = structure.hazard.formula
    try:
        frame = hazard_frame(formula, structure.formulas, structure.panel, at_risk, is_real=False)
        terms = _terms(structure.hazard.arrays(frame, np.arange(count)))
    except InputError:  # A covariate is unknown in the gaps.
        return np.empty((count, 0)), np.empty(0, np.int64)
    is_kept = np.ones(terms.shape[1], bool)
    for name in structure.formulas.responses_in_hazard:
        # A term has the response if it changes when each row is given another's.
        shuffled = frame.assign(**{name: frame[name].array.take(stream(0).permutation(count))})
        is_kept &= (_terms(structure.hazard.arrays(shuffled, np.arange(count))) == terms).all(
            axis=0
        )
    return terms[:, is_kept], np.flatnonzero(is_kept)


def attendance(structure: Structure, hazard: Response, occasions: Ints) -> Floats:
    """For each row of a hazard, the chance that the visit at its occasion was attended.

    It comes from a regression on the hazard's terms at each occasion. Past the fitted occasions, the
    last one with a hazard stands.
    """
    panel = structure.panel
    assert isinstance(panel.timeline, Visits)
    chances = np.ones(len(occasions))
    visits, attended, weights = opportunities(panel.timeline, panel.visits, panel.weights)
    if attended.all():
        return chances
    known, positions = _terms_after(structure, visits)
    terms = _terms(hazard)[:, positions]
    occasions = np.minimum(occasions, visits.occasion.max())
    for occasion in np.unique(visits.occasion[~attended]):
        own = visits.occasion == occasion
        centre = np.average(known[own], axis=0, weights=weights[own]) if known.size else 0.0
        root = np.sqrt(weights[own])
        matrix = np.column_stack([np.ones(len(root)), known[own] - centre])
        coef = np.linalg.lstsq(matrix * root[:, None], attended[own] * root, rcond=1e-9)[0]
        wanted = occasions == occasion
        chances[wanted] = coef[0] + (terms[wanted] - centre) @ coef[1:]
    return chances.clip(0, 1)
