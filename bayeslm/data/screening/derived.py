"""Rows that were filled in, not observed. They hide the dropout that the model is about."""

import re

import numpy as np
import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.data.panel.panel import Panel
from bayeslm.data.screening.schedule import flag_list
from bayeslm.errors import Caution, counted, listing, name_rows, spelt

_FILLED_IN = re.compile(r"\w*oc[fb]|lov|lvpd|[bw]c|endpoint|interp\w*|extrap\w*|phantom|imput\w*")
_OF_READINGS = ("average", "minimum", "maximum")  # of repeat readings, which were observed
_ADAM_COLUMNS = {"usubjid", "paramcd", "aval", "avisit", "avisitn"}
_FEWEST_RETURNS = 5  # of subjects who missed the occasion before the last
_FEWEST_CHANGES = 10  # expected at the last step, at the rate of the others


def _text(value: object) -> str:
    """A cell as text. pandas.read_sas gives bytes."""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()


def _words(records: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of that loose name as text, with "" in its empty cells. None if there is none."""
    names = [loose_name(label) for label in records.columns]
    if name not in names:
        return None
    column = records.iloc[:, names.index(name)]
    codes, values = pd.factorize(column)
    texts = np.array([*map(_text, values), ""], dtype=object)  # An empty cell has the code -1.
    return pd.Series(texts[codes], column.index, name=column.name)


def _repeats_other_visits(
    kind: str, kinds: pd.Series, values: pd.Series, subjects: pd.Series
) -> bool:
    """Whether the records of one DTYPE are the mean, or the latest, of the subject's other visits."""
    is_of_kind = (kinds == kind).to_numpy()
    if values.dtype.kind not in "iuf" or is_of_kind.sum() < _FEWEST_RETURNS:
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    underived = pd.Series(np.where(kinds == "", numbers, np.nan)).groupby(pd.factorize(subjects)[0])
    for summary in ("mean", "last"):
        copies = np.isclose(numbers, underived.transform(summary), rtol=1e-3)
        if copies[is_of_kind].mean() > 0.9:
            return True
    return False


def _filled_in(records: pd.DataFrame, kinds: pd.Series, observed: list[str]) -> list[str]:
    """A warning of the records whose DTYPE, in ``kinds``, is neither empty nor among ``observed``."""
    filled = kinds[~kinds.isin(["", *observed])]
    # Outside ADaM, a column of that name may be the type of a disease.
    has_adam_names = _ADAM_COLUMNS & {loose_name(label) for label in records.columns}
    is_adam = has_adam_names or (kinds.name == "DTYPE" and (kinds == "").any())
    is_known = any(_FILLED_IN.fullmatch(kind.casefold()) for kind in filled.unique())
    if filled.empty or not (is_adam or is_known):
        return []
    sentence = (
        f"Column '{kinds.name}' marks {counted(len(filled), 'response')} as derived "
        f"({listing(filled.unique(), 5)}; {name_rows(filled.index)}), but they were analysed as "
        "observed. Filled-in visits hide dropout, and make a result look robust to it. Keep the rows "
        f"in which it is {' or '.join(['empty', *observed])}, with where "
        f"(--where {kinds.name}={','.join(['', *observed])})."
    )
    return [Caution("derived_records", sentence)]


def _summary_visits(visits: pd.Series, kinds: pd.Series, observed: list[str]) -> list[str]:
    """A warning if one visit has only averages, and the others have single readings too."""
    is_summary = kinds.isin(observed)
    only_summaries = is_summary.groupby(visits.to_numpy(), sort=False).all()
    if only_summaries.all() or not only_summaries.any():
        return []
    suspect = [spelt(time) for time in only_summaries.index[only_summaries]]
    others = flag_list(only_summaries.index[~only_summaries])
    sentence = (
        f"At {visits.name} {listing(suspect)}, every record is derived "
        f"from others ({kinds.name} {listing(kinds[is_summary].unique())}). If those are repeat "
        "readings at that visit, all is well. If they are other visits, it is no visit of its own: "
        f"keep the others, with where (--where '{visits.name}={others}')."
    )
    return [Caution("summary_visit", sentence)]


def _unflagged(records: pd.DataFrame) -> list[str]:
    """A warning of the records that the analysis flag leaves out. A baseline often has no flag."""
    flags = _words(records, "anl01fl")
    if flags is None:
        return []
    is_kept = flags.str.upper().isin(["Y", "1", "1.0", "TRUE"]).to_numpy()
    baseline = _words(records, "ablfl")
    columns = str(flags.name)
    if baseline is not None:
        columns += f"|{baseline.name}"  # Some subjects have nothing but their baseline.
        is_kept = is_kept | (baseline.str.upper() == "Y").to_numpy()
    if is_kept.all():
        return []
    sentence = (
        f"Column '{flags.name}' leaves {counted(int((~is_kept).sum()), 'response')} out of the "
        f"analysis ({name_rows(flags.index[~is_kept])}), but they are in the data. To follow the "
        f"flag, keep the other rows, with where (--where '{columns}=Y')."
    )
    return [Caution("unflagged_records", sentence)]


def marked_as_derived(
    data: pd.DataFrame, responses: pd.DataFrame, visits: pd.DataFrame | None = None
) -> list[str]:
    """Warnings of responses that ADaM's DTYPE or ANL01FL marks as not for this analysis.

    ``responses`` has the same rows as ``data``. So has ``visits``, with the subject and the time.
    """
    wanted = {"dtype", "anl01fl", "ablfl", *_ADAM_COLUMNS}
    is_wanted = [loose_name(label) in wanted for label in data.columns.tolist()]
    has_response = responses.notna().any(axis=1).to_numpy()
    records = data.loc[has_response, is_wanted]
    warnings = _unflagged(records)
    kinds = _words(records.select_dtypes(exclude=["number", "bool"]), "dtype")
    if kinds is None:
        return warnings
    observed = [kind for kind in kinds.unique() if kind.casefold() in _OF_READINGS]
    if observed and visits is not None:
        subjects = visits.iloc[has_response, 0]
        times = visits.iloc[has_response, 1]
        values = responses.iloc[has_response, 0]
        observed = [
            kind for kind in observed if not _repeats_other_visits(kind, kinds, values, subjects)
        ]
        warnings += _summary_visits(times, kinds, observed)
    return warnings + _filled_in(records, kinds, observed)


def copied_endpoint(panel: Panel, responses: list[str]) -> list[str]:
    """A warning if the last occasion repeats each subject's latest response, even after a gap."""
    rows = np.flatnonzero(panel.observed)
    subject, occasion = panel.cells.take(rows)
    last = len(panel.occasions) - 1
    same_subject = np.diff(subject) == 0
    at_last = np.flatnonzero((occasion[1:] == last) & same_subject) + 1  # after an earlier response
    if (occasion[at_last - 1] < last - 1).sum() < _FEWEST_RETURNS:
        return []
    values = pd.util.hash_pandas_object(panel.rows[responses].iloc[rows], index=False).to_numpy()
    if (values[at_last] != values[at_last - 1]).any():
        return []
    # A response that seldom changes, such as a diagnosis, can stand still for one step.
    changes = (values[1:] != values[:-1])[same_subject]
    n_earlier_steps = max(len(changes) - len(at_last), 1)
    if changes.sum() * len(at_last) < _FEWEST_CHANGES * n_earlier_steps:
        return []
    sentence = (
        f"At {panel.time} {spelt(panel.occasions[-1])}, every response repeats the subject's one "
        "before, even after missed visits. If that is a derived endpoint, it hides dropout: remove "
        f"its rows (--where '{panel.time}={flag_list(panel.occasions[:-1])}'). If it was observed, "
        "list all the times in occasions (--occasions)."
    )
    return [Caution("copied_endpoint", sentence)]
