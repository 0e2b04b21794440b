"""Reading why each subject left, and when."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeslm.data.columns import (
    as_numbers,
    as_yes_no,
    is_text,
    refuse_near_duplicate_levels,
    sorted_levels,
)
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.timeline import ExitReasons
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, check_choice, listing, spelt, unknown
from bayeslm.limits import check_limit
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

_NO_EXIT = re.compile(
    r"^(0|false|no|none)$|\b(alive|living|surviv(ed|or)|censor\w*|complet(ed?|ers?|ion)|ongoing"
    r"|continuing|still in|no event|event free|end of (the )?(study|trial|follow ?up)|study end\w*)\b"
)
_NEGATED = re.compile(r"\b(not|non|never|before|without|prior)\b|n't")
_ROUNDING = 3e-7  # of a number that has been stored in single precision
# The last exit against the last visit: a ratio that suggests other units, and one that says so alone.
_SUSPECT_RATIO = 6
_TELLING_RATIO = 10


def is_marked(panel: Panel, name: str) -> Bools:
    """Who has a yes in the column, on all of their rows or on one."""
    flags = as_yes_no(panel.rows[name], "The censored column")
    return np.bincount(panel.cells.subject, flags == 1) > 0


def given_reasons(panel: Panel, spec: Specification) -> pd.Series:
    """One for each subject, and empty for censoring."""
    if spec.exit_reason not in panel.rows:
        return pd.Series(np.nan, panel.subjects)
    return panel.rows[spec.exit_reason].iloc[panel.first_rows]


def _sounds_like_censoring(words: str) -> bool:
    words = re.sub(r"[\s_-]+", " ", words.casefold()).strip()
    return bool(_NO_EXIT.search(words)) and not _NEGATED.search(words)


def learn_reasons(given: pd.Series, left: Bools, spec: Specification) -> ExitReasons:
    """The reasons that anybody left for."""
    if is_text(given):
        refuse_near_duplicate_levels(given)
    labels = sorted_levels(given[left])
    check_limit("response categories", len(labels), f"Column '{given.name}'", "Group the reasons.")
    possible = list(given.cat.categories) if given.dtype == "category" else sorted_levels(given)
    for reason in spec.terminal:
        role = f"terminal reason, in column '{given.name}':"
        check_choice(role, spelt(reason), list(map(spelt, possible)))
    terminal = [spelt(label) in map(spelt, spec.terminal) for label in labels]
    return ExitReasons(labels, np.array(terminal, bool))


def reason_warnings(reasons: ExitReasons, name: str, labels: Mapping[Label, str]) -> list[str]:
    """Of a reason that seems to mean only that follow-up ended. ``labels`` explain a file's codes."""
    doubtful = [r for r in reasons.labels if _sounds_like_censoring(labels.get(r, spelt(r)))]
    if not doubtful:
        return []
    shown = [f"{spelt(r)} ({labels[r]})" if r in labels else spelt(r) for r in doubtful]
    sentence = (
        f"In column '{name}', {listing(shown)} is taken as a reason for leaving. If it means that "
        f"follow-up just ended, leave it empty (--na-values='{name}={spelt(doubtful[0])}')."
    )
    return [Caution("censoring_as_exit", sentence)]


def exit_numbers(given: pd.Series, left: Bools, reasons: ExitReasons) -> Ints:
    """For each subject: 0, or the number of their reason from 1."""
    positions = pd.Index(reasons.labels, dtype=object).get_indexer(given.astype(object))
    unseen = left & (positions < 0)
    if unseen.any():
        raise unknown("exit reason", given[unseen].iloc[0], reasons.labels)
    return np.where(left, positions + 1, 0)


def exit_times(panel: Panel, spec: Specification, last_visits: Floats) -> Floats:
    """Each subject's ``exit_time``, or NaN. It may differ from the last visit by rounding alone."""
    if spec.exit_time not in panel.rows:
        return np.full(len(last_visits), np.nan)
    ends = as_numbers(panel.rows[spec.exit_time].iloc[panel.first_rows])
    is_rounded = (ends < last_visits) & (last_visits - ends <= _ROUNDING * np.abs(last_visits))
    ends = np.where(is_rounded, last_visits, ends)
    impossible = (ends < last_visits) | np.isinf(ends)
    if impossible.any():
        first = impossible.argmax()
        raise InputError(
            f"The exit time in column '{spec.exit_time}' is infinite or before the last visit for "
            f"subject {listing(panel.subjects[impossible], 4)} (first: {spelt(ends[first])}, with "
            f"a visit at {spelt(last_visits[first])}). It must be on the scale of '{panel.time}'."
        )
    return ends


def unit_warnings(
    ends: Floats, last_visits: Floats, start: float, spec: Specification
) -> list[str]:
    """Of exit times so much larger than the times of visits that they seem to be in other units."""
    given = ~np.isnan(ends)
    visiting = last_visits.max() - start
    if not given.any() or visiting <= 0:
        return []
    ratio = (ends[given].max() - start) / visiting
    waits = (ends - last_visits)[given & (last_visits > start)]
    nobody_leaves_soon = len(waits) > 0 and np.quantile(waits, 0.05) > visiting
    if ratio < _TELLING_RATIO and not (ratio > _SUSPECT_RATIO and nobody_leaves_soon):
        return []
    sentence = (
        f"The times in column '{spec.exit_time}' run to {ends[given].max():g}, but the visits in "
        f"'{spec.time}' only to {last_visits.max():g}. If they are in other units, or count from "
        f"another day, put '{spec.exit_time}' on the scale of '{spec.time}'."
    )
    return [Caution("exit_time_units", sentence)]
