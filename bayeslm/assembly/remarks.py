"""What a model assumes of its awkward subjects, in words."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslm.assembly.lag_gaps import MOST_COMPLETIONS, after_a_gap, number_of_values
from bayeslm.errors import Caution, counted, listing, name_rows, spelt

if TYPE_CHECKING:
    from bayeslm.assembly.structure import Structure


def follow_up_notes(structure: "Structure") -> list[str]:
    """Of subjects with no response, late entry, and terms in time."""
    panel = structure.panel
    notes = []
    silent = panel.subjects[panel.lengths == 0]
    if len(silent):
        note = f"No response was seen for {counted(len(silent), 'subject')} ({listing(silent, 5)})."
        if structure.spec.hazard is not None:
            note += " They are at risk from their entry, and are predicted and imputed."
        else:
            note += " They add nothing to the likelihood, and are predicted and imputed."
        if "S" in structure.formulas.covariates and panel.dropout is None:
            earliest = spelt(panel.dropout_time.min().item())
            note += f" They are taken to be like those who left first, with S = {earliest}."
        notes.append(note)
    late = int(np.count_nonzero(panel.timeline.enters_late))
    if late and structure.spec.hazard is not None:
        notes.append(
            f"The likelihood is conditional on the survival of {counted(late, 'subject')} until "
            "their late entry."
        )
    for formula in structure.formulas.responses:
        if structure.formulas.has_lag(formula):
            notes.append(f"The likelihood is conditional on {formula.name} at the first occasion.")
    return notes


def count_in_likelihood(structure: "Structure", index: int) -> int:
    """How many real responses the likelihood has, with those after gaps that are summed out."""
    problem = structure.problem
    cells = problem.outcomes[index].cells
    if problem.completions is not None:
        copies = problem.completions.problem
        owners = copies.subject_of[copies.outcomes[index].cells]
        occasions = copies.outcomes[index].cells - copies.starts[owners]
        cells = np.union1d(cells, problem.starts[problem.completions.subjects[owners]] + occasions)
    panel = structure.panel
    seen = panel.cells.take(panel.rows[structure.outcomes[index].name].notna().to_numpy())
    return int(np.isin(seen.numbers(problem.lengths), cells).sum())


def _gap_warning(structure: "Structure", index: int, lost: int, total: int) -> str:
    name = structure.outcomes[index].name
    lagged = [d for d in structure.outcomes if d.name in structure.formulas.lags.values()]
    why = "cannot be summed out"
    if all(number_of_values(design.family) for design in lagged):
        why = (
            "could not be summed out, because its covariates are unknown or a subject's gaps have "
            f"over {MOST_COMPLETIONS} combinations of values"
        )
    sentence = (
        f"{counted(lost, 'response')} of '{name}' ({lost / total:.0%}) come after a gap in a lagged "
        f"response that {why}. They are left out of the likelihood, which avoids a bias but costs "
        "precision. A model without lag() uses them all."
    )
    return Caution("lag_gaps", sentence)


def feedback_warnings(structure: "Structure") -> list[str]:
    """Of responses that were seen, but lack one that they depend on."""
    panel = structure.panel
    formulas = structure.formulas
    if not formulas.responses_feed_responses:
        return []
    seen = panel.rows[formulas.response_names].notna().to_numpy().T
    broken = after_a_gap(formulas, panel.cells, seen)
    warnings = []
    for index, formula in enumerate(formulas.responses):
        needed = list(formulas.sources_of(formula))
        if not needed:
            continue
        modelled = structure.modelled(formula, panel)
        given = seen[index] & ~modelled
        if formulas.has_lag(formula):
            given &= panel.cells.occasion > 0
        regained = count_in_likelihood(structure, index) - int(modelled.sum())
        if structure.stops_at_gaps:
            lost = int((given & broken).sum()) - regained
            if lost > 0:
                warnings.append(_gap_warning(structure, index, lost, int(seen[index].sum())))
        if structure.stops_at_gaps or regained == (given & broken).sum():
            given &= ~broken
        if given.any():
            sentence = (
                f"{counted(int(given.sum()), 'response')} of '{formula.name}' lack "
                f"{' or '.join(needed)} ({name_rows(panel.rows.index[given])}). They are "
                "conditioned on, and add nothing to the likelihood."
            )
            warnings.append(Caution("conditioned_responses", sentence))
    return warnings
