"""Sorting, numbering and checking the rows of a long frame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_text
from bayeslm.data.layout.repeats import RepeatedVisit
from bayeslm.data.layout.times import place_times, rank_times
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.spec import BY_ROW
from bayeslm.errors import InputError, counted, listing, name_rows, spelt
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Ints


def _number_subjects(column: pd.Series) -> tuple[Ints, pd.Index]:
    if is_text(column) and column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        codes, ids = pd.factorize(column)
        order = np.argsort([repr(value) for value in ids])
        return np.argsort(order)[codes].astype(np.int32), ids[order]
    codes, ids = pd.factorize(column, sort=True)
    return codes.astype(np.int32), ids


def _refuse_missing_keys(frame: pd.DataFrame, subject: str, time: str) -> None:
    carry = f"If an id stands for the rows below it too, set constant (--constant '{subject}')."
    leave = "If those rows are not visits, leave them out with where (--where COLUMN=VALUE)."
    for role, name, advice in (("subject", subject, carry), ("time", time, leave)):
        if frame[name].isna().any():
            rows = name_rows(frame.index[frame[name].isna()])
            raise InputError(f"The {role} column '{name}' is empty in {rows}. {advice}")


def _sorted_order(frame: pd.DataFrame, subject: str, time: str, cells: Cells) -> Ints | None:
    """The order that sorts the rows, or None if they are sorted. Refuses a duplicate visit."""
    keys = cells.subject * np.int64(cells.occasion.max() + 1) + cells.occasion
    if (keys[1:] > keys[:-1]).all():
        return None
    repeated = pd.Index(keys).duplicated(keep=False)
    if repeated.any():
        first = frame[repeated].iloc[:1]
        raise RepeatedVisit(
            f"A subject has two rows for one time: columns '{subject}' and '{time}' repeat in "
            f"{name_rows(frame.index[repeated])} (first: subject {spelt(first[subject].iloc[0])} "
            f"at {spelt(first[time].iloc[0])})."
        )
    return np.argsort(keys)


def _sequence_numbers(subject: Ints, counts_as_visit: Bools) -> Ints:
    """Number each subject's visits; empty rows count only after the last visit."""
    rows = pd.Series(counts_as_visit[::-1]).groupby(subject[::-1]).cumsum().to_numpy()[::-1]
    numbered = counts_as_visit | (rows == 0)
    return np.where(numbered, pd.Series(numbered).groupby(subject).cumsum().to_numpy() - 1, -1)


def build_panel(
    frame: pd.DataFrame,
    subject: str,
    time: str,
    observed: Bools,
    occasions: str | Sequence[Label] | None = None,
    dropout: str | None = None,
) -> Panel:
    """Sort, number and check the rows. ``observed`` marks those with a response."""
    _refuse_missing_keys(frame, subject, time)
    warnings, continuous = [], occasions == "continuous"
    if continuous and frame[time].dtype.kind not in "iuf":
        raise InputError(
            f"With occasions='continuous', the time column '{time}' must hold numbers, such as days "
            f"since entry, but it has {frame[time].iloc[0]!r}. Their unit is that of the intensities."
        )
    codes, subjects = _number_subjects(frame[subject])
    listed = occasions is not None and not isinstance(occasions, str)
    if occasions is not None and listed:
        ranks, grid = place_times(frame[time], occasions)
        if (ranks < 0)[observed].any():
            stray = frame[time][observed & (ranks < 0)]
            raise InputError(
                f"Column '{time}' has {listing(stray.unique(), 4)} in {name_rows(stray.index)}, "
                f"which is not among the occasions ({listing(grid)}). List it, or keep only the "
                f"listed times with where (--where '{time}=A,B,C')."
            )
        if (ranks < 0).any():
            ranks = np.where(ranks < 0, len(grid) + pd.factorize(frame[time])[0], ranks)
    else:
        ranks, grid = rank_times(frame[time])
    cells = Cells(codes, ranks.astype(np.int32))
    order = _sorted_order(frame, subject, time, cells)
    if order is not None:
        frame, cells, observed = frame.iloc[order], cells.take(order), observed[order]

    occasion = cells.occasion
    if occasions == "sequence":
        occasion = _sequence_numbers(cells.subject, observed).astype(np.int32)
        grid = pd.RangeIndex(1, occasion[observed].max() + 2)
    elif continuous:
        occasion = Cells.up_to(np.bincount(cells.subject)).occasion
        grid = pd.RangeIndex(1, occasion.max() + 2)
    elif not listed:
        used = np.bincount(occasion[observed], minlength=len(grid)) > 0
        if not used.all():
            warnings.append(
                f"Nobody has a response at {time} {listing(grid[~used])}, so that is not counted "
                "as an occasion. To count it, list it in occasions."
            )
            occasion = np.where(used, np.cumsum(used, dtype=np.int32) - 1, -1)[occasion]
            grid = grid[used]

    lengths = np.zeros(len(subjects), np.int64)
    lengths[cells.subject[observed]] = occasion[observed] + 1  # Sorted, so the last one stays.
    seen = lengths > 0
    if not seen.all():
        warnings.append(
            f"Left out {counted(int((~seen).sum()), 'subject')} with no observed response: "
            f"{listing(subjects[~seen], 5)}."
        )
    cells = Cells(cells.subject, occasion)
    keep = seen[cells.subject] & (occasion >= 0) & (occasion < len(grid))
    if not keep.all():
        frame, cells, observed = frame[keep], cells.take(keep), observed[keep]
        cells = Cells((np.cumsum(seen, dtype=np.int32) - 1)[cells.subject], cells.occasion)
        subjects, lengths = subjects[seen], lengths[seen]

    if occasions is None and 2 * (cells.occasion < lengths[cells.subject]).sum() < lengths.sum():
        raise InputError(
            f"The times in column '{time}' look continuous: they take {len(grid):,} values, and "
            "under half of the occasions up to each subject's last visit have a row. Use "
            "occasions='continuous' for a chain in real time, occasions='sequence' to number each "
            "subject's visits, or give occasions as a list."
        )
    check_limit("occasions", len(grid), f"Column '{time}'")
    check_limit("array cells", int(lengths.sum()), "The grid of subjects and occasions")
    in_sequence = occasions in BY_ROW if isinstance(occasions, str) else False
    return Panel(
        subject,
        time,
        subjects,
        grid,
        in_sequence,
        frame,
        cells,
        observed,
        lengths,
        np.full(len(subjects), len(grid)),
        np.ones(len(subjects)),
        dropout,
        warnings,
        continuous=continuous,
    )
