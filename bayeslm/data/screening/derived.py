"""Rows that were filled in, not observed. They hide the dropout that the model is about."""

import re

import numpy as np
import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.panel.panel import Panel
from bayeslm.data.screening.schedule import flag_list
from bayeslm.errors import counted, listing, name_rows, spelt

_DERIVATIONS = re.compile(
    r"\w*oc[fb]|lov|lvpd|[bw]c|average|minimum|maximum|endpoint|interp\w*|extrap\w*|phantom|imput\w*"
)
_ADAM_COLUMNS = {"usubjid", "paramcd", "aval", "avisit", "avisitn"}
_FEWEST_RETURNS = 5  # of subjects who missed the occasion before the last
_FEWEST_CHANGES = 10  # expected at the last step, at the rate of the others


def _text(value: object) -> str:
    """pandas.read_sas gives bytes."""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()


def marked_as_derived(data: pd.DataFrame, responses: pd.DataFrame) -> list[str]:
    """ADaM's DTYPE is empty in an observed record. ``responses`` has the same rows as ``data``."""
    names = list(map(loose_name, data.columns))
    if "dtype" not in names:
        return []
    column = data.iloc[:, names.index("dtype")][responses.notna().any(axis=1).to_numpy()]
    if column.dtype.kind not in "OSU":
        return []
    kinds = [value for value in column.dropna().unique() if _text(value)]
    words, derived = list(map(_text, kinds)), column.isin(kinds)
    # Outside ADaM, a column of that name may be the type of a disease.
    is_adam = _ADAM_COLUMNS & set(names) or (column.name == "DTYPE" and not derived.all())
    if not kinds or not (is_adam or any(_DERIVATIONS.fullmatch(w.casefold()) for w in words)):
        return []
    return [
        f"Column '{column.name}' marks {counted(int(derived.sum()), 'response')} as derived "
        f"({listing(words, 5)}; {name_rows(column.index[derived])}), but they were analysed as "
        "observed. Filled-in visits hide dropout, and make a result look robust to it. Keep the rows "
        f"in which it is empty, with where (--where {column.name}=)."
    ]


def copied_endpoint(panel: Panel, responses: list[str]) -> list[str]:
    """A last occasion that repeats each subject's latest response, even for those who had left."""
    rows = np.flatnonzero(panel.observed)
    subject, occasion = panel.cells.take(rows)
    last = len(panel.occasions) - 1
    ends = np.flatnonzero((occasion[1:] == last) & (np.diff(subject) == 0)) + 1
    if (occasion[ends - 1] < last - 1).sum() < _FEWEST_RETURNS:
        return []
    values = pd.util.hash_pandas_object(panel.rows[responses].iloc[rows], index=False).to_numpy()
    if (values[ends] != values[ends - 1]).any():
        return []
    # A response that seldom changes, such as a diagnosis, can stand still for one step.
    changes = (values[1:] != values[:-1])[np.diff(subject) == 0]
    if changes.sum() * len(ends) < _FEWEST_CHANGES * max(len(changes) - len(ends), 1):
        return []
    return [
        f"At {panel.time} {spelt(panel.occasions[-1])}, every response repeats the subject's one "
        "before, even after missed visits. If that is a derived endpoint, it hides dropout: remove "
        f"its rows (--where '{panel.time}={flag_list(panel.occasions[:-1])}'). If it was observed, "
        "list all the times in occasions (--occasions)."
    ]
