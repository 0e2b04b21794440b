"""One subject under two spellings of an id, which makes a dropout and a late entrant of them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayeslm.data.panel.panel import Panel
from bayeslm.errors import Caution, counted, listing
from bayeslm.type_names.arrays import Ints

# Each with the characters that it needs, since looking for those is much faster than replacing.
_SPELLINGS = (
    (r"[.,]0+$", r"[.,]0+$", ""),
    (r"\pL[\s_.-]", r"(\pL)[\s_.-]+", r"\1"),
    (r"(^|\D)0\d", r"(^|[^\d.])0+(\d)", r"\1\2"),
)


def _alike(ids: pd.Index) -> Ints:
    """One number for ids that differ only in case, padding, a separator, leading zeros or .0."""
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(ids.astype(str), pa.large_string())))
    for sign, pattern, replacement in _SPELLINGS:
        if pc.any(pc.match_substring_regex(texts, sign)).as_py():
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return pd.factorize(texts.to_pandas())[0]


def split_subjects(panel: Panel) -> list[str]:
    """A warning of ids that are spelt alike, unless they have responses at the same time."""
    if panel.subjects.dtype.kind not in "OU":
        return []
    groups = _alike(panel.subjects)
    has_twin = np.bincount(groups) > 1
    if not has_twin.any():
        return []
    group_of_row = groups[panel.cells.subject]
    rows = np.flatnonzero(has_twin[group_of_row] & panel.observed)
    times = pd.factorize(panel.rows[panel.time].iloc[rows])[0]
    repeated = pd.MultiIndex.from_arrays([group_of_row[rows], times]).duplicated()
    is_split = has_twin.copy()
    is_split[group_of_row[rows][repeated]] = False
    # Where most like ids are different people, spelling is how these ids differ.
    if 2 * is_split.sum() < has_twin.sum():
        return []
    examples = [
        " and ".join(map(repr, panel.subjects[groups == group][:3].tolist()))
        for group in np.flatnonzero(is_split)[:3]
    ]
    return [
        Caution(
            "split_ids",
            f"Column '{panel.subject}' has {counted(int(is_split.sum()), 'id')} in more than one "
            f"spelling, such as {listing(examples)}, and the spellings never have a response at the "
            "same time. Each was fitted as a subject, which changes S. If they are one subject, use one "
            "spelling; if not, give them ids that differ more.",
        )
    ]
