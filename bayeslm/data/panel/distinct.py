"""Subjects in an order that only their data decide, with identical ones merged.

Rounding depends on the order of a sum, and a search can turn that into another maximum.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.panel.panel import Panel
from bayeslm.type_names.aliases import Column
from bayeslm.type_names.arrays import Array, Ints


def _for_hashing(column: pd.Series) -> Column:
    """Numbers as floats, so that their type plays no part, unless long codes would lose digits."""
    if column.dtype.kind not in "biuf":
        return column.array
    floats = column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iu" and (np.abs(floats) >= 2**53).any():
        return column.array
    return floats


def _of_timeline(panel: Panel) -> dict[str, Array]:
    """What the timeline says of each row and of its subject."""
    timeline = panel.timeline
    subject = panel.cells.subject
    content: dict[str, Array] = {"occasion": panel.cells.occasion, "end": timeline.planned[subject]}
    if panel.continuous:
        content["time"] = panel.real_time.times_at(panel.cells)
        content["end time"] = panel.real_time.end_times[subject]
    if timeline.reasons is not None:
        content["exit"] = timeline.exits[subject]
    if timeline.entry.any():
        content["entry"] = timeline.entry[subject]
    exposed = timeline.observed_span - timeline.stays
    if not panel.continuous and (exposed != timeline.dropped_out).any():
        content["exposure"] = (timeline.observed_span + timeline.known_alive)[subject]
    return content


def subject_keys(panel: Panel, columns: Sequence[str], in_gaps: bool) -> Array:
    """A hash of each subject's values. ``in_gaps`` says whether rows with no response count."""
    content = {str(k): _for_hashing(panel.rows[name]) for k, name in enumerate(columns)}
    table = pd.DataFrame(content | _of_timeline(panel), copy=False)
    # Hashed twice, so that no exchange of values between two rows can keep their sum.
    by_row = pd.util.hash_array(pd.util.hash_pandas_object(table, index=False).to_numpy())
    if not in_gaps and not panel.continuous:
        by_row[~panel.observed & (panel.lengths[panel.cells.subject] > 0)] = 0
    keys = np.zeros(len(panel.subjects), np.uint64)
    np.add.at(keys, panel.cells.subject, by_row)
    return keys ^ pd.util.hash_array(np.asarray(panel.dropout_time, float))


def merged(panel: Panel, keys: Array) -> tuple[Panel, Ints]:
    """One subject for each key, with the weight of them all, and which of those each subject is."""
    _, first, origin = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(panel.weights, kind="stable")
    weights = np.bincount(origin[order], panel.weights[order]).astype(float)
    return replace(panel.take(first), weights=weights), origin
