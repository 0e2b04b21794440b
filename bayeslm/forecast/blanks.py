"""The rows of a forecast that the model cannot speak of, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.panel.cells import Cells
from bayeslm.errors import Caution, code_of, listing
from bayeslm.forecast.forecast import Forecast
from bayeslm.likelihood.course import running_total
from bayeslm.type_names.arrays import Bools


class Blanks(NamedTuple):
    rows: Bools
    causes: list[str]  # whole sentences, each with its code

    @property
    def warnings(self) -> list[str]:
        return [Caution(code_of(c), f"{c} They are left blank.") for c in self.causes]


def name_occasions(forecast: Forecast, rows: Bools) -> str:
    cells = forecast.cells.take(rows)
    if forecast.times is None:
        found = forecast.occasions[np.unique(cells.occasion)]
    else:
        found = pd.unique(forecast.panel.real_time.times_at(cells))
    return f"{forecast.occasion_name} {listing(found)}"


def _name_subjects(forecast: Forecast, rows: Bools) -> str:
    return listing(forecast.panel.subjects[np.unique(forecast.cells.subject[rows])], 4)


def undetermined(forecast: Forecast, index: int) -> Bools:
    """The rows where a response's mean needs a term that the data cannot identify."""
    structure = forecast.structure
    rows = forecast.rows
    cells = Cells.up_to(forecast.lengths)
    in_chain = np.zeros(len(cells.subject))
    for part in structure.chain.parts:
        where = (cells.occasion > 0) == (part.role == "transition")
        # That a chain carries on after its own S is an assumption, not a matter for the data.
        if "S" not in part.covariates and part.aliases is not None and where.any():
            frame = forecast.switched_panel.frame_of_moves(part.covariates, cells.take(where))
            in_chain[where] += part.aliases.broken_in(part.encoder.apply(frame)[0])
    broken = running_total(rows.problem, in_chain)[rows.numbers] > 0
    design = structure.outcomes[index]
    if design.aliases is not None and len(broken):
        matrix = design.encoder.apply(rows.parts[index].frame)[0]
        broken |= design.aliases.broken_in(matrix) & rows.predictable[index]
    return broken


def _unknown_covariates(forecast: Forecast, index: int, wanted: Bools) -> list[str]:
    causes: list[str] = []
    part = forecast.rows.parts[index]
    for name, rows in part.unknown.items():
        cells = forecast.cells.take(rows & wanted)
        given = forecast.switched_panel.with_values(forecast.at).frame_at([name], cells)[name]
        empty = given.isna().to_numpy()
        if empty.any():
            sentence = forecast.panel.unknown_in_words(name, cells.take(empty))
            causes.append(Caution("unknown_covariate", sentence))
        if not empty.all():
            sentence = (
                f"'{name}' is {listing(given[~empty].unique(), 4)} for "
                f"{forecast.panel.name_cells(cells.take(~empty))}, but the model was fitted to other "
                "levels only. To extrapolate, use a simpler formula."
            )
            causes.append(Caution("unknown_covariate", sentence))
    return causes


def blanks(forecast: Forecast, index: int, wanted: Bools, to_draw: bool = False) -> Blanks:
    """Among the ``wanted`` rows, those with no mean, or ``to_draw``, with no distribution."""
    rows = forecast.rows
    part = rows.parts[index]
    lost = wanted & ~(rows.drawable if to_draw else rows.predictable)[index]
    causes = _unknown_covariates(forecast, index, lost)
    unstarted = lost & (part.is_complete if to_draw else part.has_covariates)
    if unstarted.any():
        sentence = (
            f"The model says nothing of the response at {name_occasions(forecast, unstarted)} for "
            f"subject {_name_subjects(forecast, unstarted)}: it depends on another response, which "
            "was not seen and cannot be drawn."
        )
        causes.append(Caution("no_earlier_response", sentence))
    unidentified = wanted & ~lost & undetermined(forecast, index)
    if unidentified.any():
        sentence = (
            f"The data cannot identify the mean at {name_occasions(forecast, unidentified)} of "
            f"subject {_name_subjects(forecast, unidentified)}: it needs a combination of covariates "
            "in which no response was seen. To extrapolate, use a simpler formula."
        )
        causes.append(Caution("mean_not_identified", sentence))
    return Blanks(lost | unidentified, causes)
