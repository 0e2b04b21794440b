"""Where a covariate must have a value, and what ``missing`` does where it has none."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.data.layout.constant import is_given_once
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.panel import Panel
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, counted, listing, name_rows
from bayeslm.type_names.arrays import Bools


class Where(Enum):
    """The visits at which some columns are needed."""

    EVERY_VISIT = auto()
    FIRST_OCCASION = auto()
    LATER_OCCASIONS = auto()
    AFTER_FIRST_RESPONSE = auto()


class Need(NamedTuple):
    """Columns that must have a value beside one ``response``, or else for the chain or the hazard."""

    columns: list[str]
    where: Where = Where.EVERY_VISIT
    response: str | None = None
    holds: bool = False  # whether an earlier row's value will do

    def rows(self, panel: Panel) -> Bools:
        seen = panel.observed
        if self.response is not None:
            seen = panel.rows[self.response].notna().to_numpy()
        if self.where is Where.FIRST_OCCASION:
            return seen & (panel.cells.occasion == 0)
        if self.where is Where.LATER_OCCASIONS:
            return seen & (panel.cells.occasion > 0)
        if self.where is Where.AFTER_FIRST_RESPONSE:
            return seen & (pd.Series(seen).groupby(panel.cells.subject).cumsum().to_numpy() > 1)
        return seen


class Lack(NamedTuple):
    """The rows in which a column is needed and empty."""

    column: str
    response: str | None  # that needs it; None for the chain or the hazard
    rows: Bools


def find_lacks(panel: Panel, needs: list[Need]) -> tuple[list[Lack], list[str]]:
    """What the panel lacks, and notes of the values that are held in the chain and the hazard."""
    lacks = []
    notes = {}
    for need in needs:
        for name in need.columns:
            if name == "S":
                continue
            given = panel.rows[name].notna().to_numpy()
            absent = need.rows(panel) & ~given
            if need.holds and absent.any():
                notes[name] = (
                    f"'{name}' is empty at {counted(int(absent.sum()), 'visit')}. In the chain and "
                    "the hazard, a value holds until the next row that gives one."
                )
                absent &= panel.cells.take(given).latest(panel.cells) < 0
            if absent.any():
                lacks.append(Lack(name, need.response, absent))
    return lacks, list(notes.values())


def _rows_by_column(lacks: list[Lack]) -> dict[str, Bools]:
    rows: dict[str, Bools] = {}
    for lack in lacks:
        rows[lack.column] = rows.get(lack.column, False) | lack.rows
    return rows


def columns_to_carry(spec: Specification, needs: list[Need]) -> tuple[str, ...]:
    """The covariates, but for the time. A number of trials belongs to its own response."""
    left_alone = {"S", spec.time, *(response.trials for response in spec.responses)}
    names = (name for need in needs for name in need.columns if name not in left_alone)
    return tuple(dict.fromkeys(names))


def with_carried_values(panel: Panel, columns: tuple[str, ...]) -> tuple[Panel, list[str]]:
    """The panel with each empty cell of these columns holding the subject's last value, and notes."""
    filled = {}
    notes = []
    for name in columns:
        if name not in panel.rows or not (empty := panel.rows[name].isna().to_numpy()).any():
            continue
        filled[name] = panel.covariates.held(name, panel.cells)
        if (carried := empty & panel.observed & ~np.asarray(filled[name].isna())).any():
            notes.append(
                f"'{name}' is empty at {counted(int(carried.sum()), 'visit')} "
                f"({name_rows(panel.rows.index[carried])}), and takes the subject's last value."
            )
    return replace(panel, rows=panel.rows.assign(**filled), carried=columns), notes


def constant_advice(frame: pd.DataFrame, panel: Panel, lacks: list[Lack]) -> str:
    """The advice for columns that seem to be given once for each subject, if there are any."""
    ids = panel.rows[panel.subject]
    once = [
        name
        for name, rows in _rows_by_column(lacks).items()
        if is_given_once(frame, panel.subject, name, ids[rows])
    ]
    if not once:
        return ""
    return (
        f"No subject has two values of {listing(once)}. If each one's value holds at all their "
        f"visits, set constant (--constant '{','.join(once)}')."
    )


def missing_covariate_error(
    panel: Panel, spec: Specification, needs: list[Need], lacks: list[Lack], advice: str
) -> InputError:
    """The error that names the rows. It advises only the values of ``missing`` that would cure it."""
    places = [
        f"'{name}' in {name_rows(panel.rows.index[rows])}"
        for name, rows in _rows_by_column(lacks).items()
    ]
    found = f"A covariate is missing beside an observed response: {'; '.join(places)}."
    if spec.missing == "carry":
        found += " There is no earlier value to carry."
    if advice:
        return InputError(f"{found} {advice}")
    cures = "missing='drop' (--missing drop) to leave out the responses that need it"
    carried, _ = with_carried_values(panel, columns_to_carry(spec, needs))
    if not find_lacks(carried, needs)[0]:
        cures += ", or missing='carry' to use the subject's last value"
    return InputError(f"{found} Fill it in, or pass {cures}.")


def rows_to_drop(lacks: list[Lack], response: str, edition: int) -> Bools:
    """The rows that lose a response. Before edition 3, an incomplete visit lost them all."""
    own = [lack.rows for lack in lacks if edition < 3 or lack.response in (None, response)]
    return np.asarray(np.any(own, axis=0)) if own else np.zeros(len(lacks[0].rows), bool)


def _has_no_value_to_hold(panel: Panel, need: Need, name: str) -> Bools:
    """The subjects whose chain needs the column before they give any value of it."""
    first_occasion = 1 if need.where is Where.LATER_OCCASIONS else 0
    cells = Cells.one_each(np.full(len(panel.subjects), first_occasion))
    reaches_back = panel.continuous or need.where is Where.EVERY_VISIT
    if need.where is Where.EVERY_VISIT:
        cells = Cells.one_each(panel.timeline.entry)
    values = panel.covariates.held(name, cells, panel.timeline.entry if reaches_back else None)
    return np.asarray(values.isna()) & (panel.lengths > first_occasion)


def without_unstartable(panel: Panel, needs: list[Need]) -> Panel:
    """Without the subjects who lack a first value of a covariate of the chain or the hazard.

    Dropping that visit would not help, since every later response rests on the chain.
    """
    lacking: dict[str, Bools] = {}
    for need in needs:
        for name in need.columns:
            if need.response is None and name not in ("S", panel.time):
                lacking[name] = lacking.get(name, False) | _has_no_value_to_hold(panel, need, name)
    names = [f"'{name}'" for name, subjects in lacking.items() if subjects.any()]
    if not names:
        return panel
    left_out = np.asarray(np.any(list(lacking.values()), axis=0))
    if (left_out | (panel.lengths == 0)).all():
        raise InputError(
            f"Nobody has a value of {listing(names)} when their chain begins. Give it there, or take "
            "it out of the formula."
        )
    sentence = (
        f"Left out {counted(int(left_out.sum()), 'subject')} with no value of {listing(names)} when "
        f"their chain begins: {listing(panel.subjects[left_out], 5)}. To keep them, give it there."
    )
    panel.warnings.append(Caution("subjects_left_out", sentence))
    return panel.without(left_out)
