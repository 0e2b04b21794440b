"""From the ways of giving a delta to a shift for each row."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms, position_among
from bayeslm.analysis.imputation.after_dropout import reason_position
from bayeslm.errors import InputError, check_kind, listing, spelt, unknown
from bayeslm.forecast.forecast import Forecast
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats

Delta = float | Mapping[Label, float | Mapping[Label, float]]


def _delta_table(delta: Delta, arms: Arms, grid: Forecast) -> Floats:
    """(arms, occasions)."""
    delta = dict(delta) if isinstance(delta, pd.Series) else delta
    check_kind("delta", delta, Real | Mapping, "a number, or a dict from arms to numbers")
    if isinstance(delta, Mapping) and arms.name is None and list(delta) != arms.levels:
        raise InputError(
            "A delta for each arm needs by, the column of arms. For one by visit in all arms, write "
            "{'all': {visit: delta}}."
        )
    table = np.zeros((len(arms.levels), max(len(grid.occasions), 1)))
    for arm, own in delta.items() if isinstance(delta, Mapping) else [(None, delta)]:
        row = table if arm is None else table[arms.position(arm)]
        for time, shift in own.items() if isinstance(own, Mapping | pd.Series) else [(None, own)]:
            if time is not None and grid.panel.continuous:
                raise InputError(
                    "A delta by visit is not supported with occasions='continuous', where subjects "
                    "share no visits. Give one delta for each arm."
                )
            check_kind("An arm's delta", shift, Real, "a number, or a dict from visits to numbers")
            row[
                ...,
                slice(None)
                if time is None
                else position_among(list(grid.occasions), time, "occasion"),
            ] = shift
    if not np.isfinite(table).all():
        raise InputError(f"delta must be finite, not {delta}.")
    return table


def shifts_by_row(delta: Delta, arms: Arms, grid: Forecast) -> Floats:
    """The keys of a dict are arms, or else reasons for leaving, each with a delta of its own."""
    panel, (subject, occasion) = grid.panel, grid.cells
    delta, after = (
        dict(delta) if isinstance(delta, pd.Series) else delta,
        panel.timeline.dropped_out[subject] & (occasion >= panel.timeline.stays[subject]),
    )
    if (
        isinstance(delta, Mapping)
        and panel.timeline.reasons
        and {*map(str, delta)} & {*map(spelt, panel.timeline.reasons.labels)}
    ):
        if {*map(str, delta)} <= {*map(spelt, arms.levels)}:
            raise InputError(
                f"{listing(delta)} in delta could be arms or reasons for leaving. Rename the reasons."
            )
        shifts = np.zeros(len(subject))
        for reason, own in delta.items():
            theirs = panel.timeline.exits[subject] == reason_position(panel, reason)
            shifts += theirs * _delta_by_row(own, arms, grid)
        return shifts * after
    if (
        isinstance(delta, Mapping)
        and panel.timeline.reasons
        and arms.name is None
        and [*delta] != arms.levels
    ):
        raise InputError(
            f"{unknown('exit reason', [*delta][0], panel.timeline.reasons.labels)} For arms, pass by."
        )
    return _delta_by_row(delta, arms, grid) * after


def _delta_by_row(delta: Delta, arms: Arms, grid: Forecast) -> Floats:
    table = _delta_table(delta, arms, grid)
    return table[
        arms.of_subject[grid.cells.subject], grid.cells.occasion * (not grid.panel.continuous)
    ]
