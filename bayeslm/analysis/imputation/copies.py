"""A subject with a frequency weight as that many subjects, who each get imputations of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.data.columns import has_column
from bayeslm.data.panel.cells import Cells
from bayeslm.data.preparation import prepare
from bayeslm.errors import InputError
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Ints


def _ids(subjects: pd.Index, copies: Cells) -> pd.Index:
    """The first copy keeps its id. Numbers go on from the largest, and text gets the copy's number."""
    original = subjects[copies.subject]
    is_extra = copies.occasion > 0
    if subjects.dtype.kind in "iuf":
        return pd.Index(np.where(is_extra, subjects.max() + np.cumsum(is_extra), original))
    names = [
        f"{name} ({number + 1})" for name, number in zip(original, copies.occasion, strict=True)
    ]
    ids = pd.Index(np.where(is_extra, np.array(names, object), original.astype(object)))
    if ids.has_duplicates:
        raise InputError(f"A copy would get the id '{ids[ids.duplicated()][0]}', which is taken.")
    return ids


def _rows_by_subject(owners: Ints, copies: Cells) -> tuple[Ints, Ints]:
    """The rows of each copy in turn, and how many each has."""
    order = np.argsort(owners, kind="stable")
    first = np.searchsorted(owners[order], copies.subject)
    sizes = np.searchsorted(owners[order], copies.subject, side="right") - first
    within = Cells.up_to(sizes)
    return order[first[within.subject] + within.occasion], sizes


def with_copies(structure: Structure) -> Structure:
    """The same model on the copies, whose weights are 1. The column ``copy_of`` has their real ids.

    Other weights are left as they are: a fraction of a subject has no responses of its own.
    """
    spec = structure.spec
    weights = structure.weights
    if spec.weights is None or (weights == 1).all() or (weights % 1 != 0).any():
        return structure
    if spec.edition == 1:
        raise InputError(
            "This result's centres and knots ignore its weights. Fit it again to impute."
        )
    prepared = structure.prepared
    long = prepared.given([*prepared.used.columns, *prepared.other_columns], keep_blanks=True)
    check_limit("array cells", int(weights.mean() * long.size), "The table of copies")
    copies = Cells.up_to(weights.astype(np.int64))
    subjects = structure.panel.subjects
    rows, sizes = _rows_by_subject(subjects.get_indexer(long[spec.subject]), copies)
    frame = long.iloc[rows].reset_index(drop=True)
    frame["copy_of_" if has_column(frame, "copy_of") else "copy_of"] = frame[spec.subject]
    frame[spec.subject] = _ids(subjects, copies).repeat(sizes)
    frame[spec.weights] = 1
    return Structure(prepare(replace(spec, wide=()), frame))
