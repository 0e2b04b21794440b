"""Subjects in an order that only their data decide, with identical ones merged.

Rounding depends on the order of a sum, and a search can turn that into another maximum.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.type_names.aliases import Column
from bayeslm.type_names.arrays import Array, Ints


def _for_hashing(column: pd.Series) -> Column:
    """Numbers as floats, so that their type plays no part, unless long codes would lose digits."""
    if column.dtype.kind not in "biuf":
        return column.array
    floats = column.to_numpy(float, na_value=np.nan)
    return column.array if column.dtype.kind in "iu" and (np.abs(floats) >= 2**53).any() else floats


def subject_keys(panel: Panel, columns: Sequence[str], in_gaps: bool) -> Array:
    """A hash of each subject's values. ``in_gaps`` says whether rows with no response count."""
    content = {str(k): _for_hashing(panel.rows[name]) for k, name in enumerate(columns)}
    content |= {"occasion": panel.cells.occasion, "end": panel.follow_up[panel.cells.subject]}
    content |= {"time": panel.times} if panel.continuous else {}
    content |= {"exit": panel.exits.codes[panel.cells.subject]} if panel.exits else {}
    by_row = pd.util.hash_pandas_object(pd.DataFrame(content, copy=False), index=False).to_numpy()
    # Hashed again, so that no exchange of values between two rows can keep their sum.
    by_row = pd.util.hash_array(by_row) * (panel.observed | in_gaps | panel.continuous)
    keys = np.zeros(len(panel.subjects), np.uint64)
    np.add.at(keys, panel.cells.subject, by_row)
    return keys ^ pd.util.hash_array(np.asarray(panel.dropout_time, float))


def merged(panel: Panel, keys: Array) -> tuple[Panel, Ints]:
    """One subject for each key, with the weight of them all, and which of those each subject is."""
    _, first, origin = np.unique(keys, return_index=True, return_inverse=True)
    sizes = np.bincount(panel.cells.subject)
    starts, kept = np.cumsum(sizes) - sizes, sizes[first]
    positions = Cells.up_to(kept)
    rows = starts[first][positions.subject] + positions.occasion
    order = np.argsort(panel.weights, kind="stable")
    distinct = replace(
        panel,
        subjects=panel.subjects[first],
        rows=panel.rows.iloc[rows],
        cells=Cells(positions.subject, panel.cells.occasion[rows]),
        observed=panel.observed[rows],
        lengths=panel.lengths[first],
        follow_up=panel.follow_up[first],
        weights=np.bincount(origin[order], panel.weights[order]).astype(float),
        fitted=panel,
        inserted=None if panel.inserted is None else panel.inserted[rows],
        exits=panel.exits and panel.exits._replace(codes=panel.exits.codes[first]),
    )
    return distinct, origin
