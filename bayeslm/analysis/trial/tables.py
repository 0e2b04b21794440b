"""From the rows of an analysis to its tables, and its warnings."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.estimand import Estimand, Visits
from bayeslm.analysis.imputation.mixed_model import LATENT_MARKOV
from bayeslm.analysis.trial import trust
from bayeslm.analysis.trial.estimator import Effect
from bayeslm.analysis.trial.row_names import label_of
from bayeslm.analysis.trial.rows import Row, Rows
from bayeslm.errors import Caution, InputError, code_of, prefixed
from bayeslm.running.progress import progress_bar

COLUMNS = [
    *("model", "arm", "subjects", "reference_mean", "arm_mean"),
    *("estimate", "se", "lower", "upper", "coef", "coef_se", "p", "df"),
    *("mc_error", "se_mc_error", "p_mc_error", "label"),
    *("reference_mean_se", "arm_mean_se", "imputer", "shift", "flag"),
]


class Tables(NamedTuple):
    at_occasion: pd.DataFrame
    by_visit: pd.DataFrame
    cautions: list[str]


def grouped(cautions: Mapping[str, Sequence[str]]) -> list[str]:
    """Each warning once, after the names of the rows that gave it with the same or other figures."""
    kinds: dict[tuple[str, str], dict[str, str]] = {}
    for name, sentences in cautions.items():
        for sentence in sentences:
            kind = (code_of(sentence), re.sub(r"\d+(\.\d+)?", "", sentence))
            kinds.setdefault(kind, {}).setdefault(name, sentence)
    warnings: list[str] = []
    for by_row in kinds.values():
        names = ", ".join(by_row)
        if len(set(by_row.values())) > 1:
            names += " (with the figures of the first)"
        warnings.append(prefixed(f"{names}: ", next(iter(by_row.values()))))
    return warnings


def make_rows(
    names: Sequence[str], make: Callable[[str], Row], progress: bool, needs_one: bool = True
) -> dict[str, Row]:
    """A row that cannot be estimated stays, with the reason among its warnings."""
    rows = {}
    failures = []
    with progress_bar("Estimating the rows" if progress else None, len(names)) as update:
        for name in names:
            try:
                rows[name] = make(name)
            except InputError as error:
                failures.append(error)
                rows[name] = Row({}, [Caution("row_failed", f"could not be estimated. {error}")])
            update(len(rows))
    if needs_one and len(failures) == len(names):
        raise failures[-1]
    return rows


def compared_with_mmrm(rows: dict[str, Row], visits: Visits) -> None:
    """Warn in the ignorable row if it is far from the MMRM, which assumes the same."""
    if "MMRM" not in rows or "ignorable" not in rows or rows["ignorable"].imputer != LATENT_MARKOV:
        return
    ours = rows["ignorable"].effects.get(visits)
    theirs = rows["MMRM"].effects.get(visits)
    if isinstance(ours, Effect) and isinstance(theirs, Effect):
        rows["ignorable"].cautions.extend(
            trust.gap_from_the_mmrm(
                ours.columns["estimate"], theirs.columns["estimate"], theirs.columns["se"]
            )
        )


def _lines(name: str, row: Row, visits: Visits, estimand: Estimand) -> list[dict[str, object]]:
    """A row's line for each compared arm. It has no figures where there is no estimate."""
    columns = {}
    effect = row.effects.get(visits)
    if isinstance(effect, Effect):
        columns = dict(effect.columns)
        at_random = (row.at_random or {}).get(visits)
        if isinstance(at_random, Effect):
            columns["shift"] = columns["estimate"] - at_random.columns["estimate"]
    shared = {
        "model": name,
        "label": label_of(name, row.imputer),
        "imputer": row.imputer,
        "flag": trust.flag_of(row.cautions),
    }
    n_arms = len(estimand.others)
    columns = {key: np.broadcast_to(values, n_arms) for key, values in columns.items()}
    return [
        shared | {"arm": arm} | {key: values[position] for key, values in columns.items()}
        for position, arm in enumerate(estimand.compared)
    ]


def table_at(rows: Mapping[str, Row], estimand: Estimand) -> pd.DataFrame:
    """The table at the estimand's own visits."""
    lines = [
        line for name, row in rows.items() for line in _lines(name, row, estimand.visits, estimand)
    ]
    return pd.DataFrame(lines).reindex(columns=COLUMNS)


def _table_by_visit(rows: Mapping[str, Row], estimand: Estimand) -> pd.DataFrame:
    trial = estimand.trial
    lines = []
    visits = []
    for name, row in rows.items():
        for visit in range(trial.n_visits):
            lines += _lines(name, row, (visit,), estimand)
            visits += [visit] * len(estimand.others)
    table = pd.DataFrame(lines).reindex(columns=COLUMNS)
    time = trial.panel.occasion_name
    table.insert(2, f"{time}_" if time in COLUMNS else time, trial.visits[visits])
    return table


def _blank_visit_cautions(row: Row, estimand: Estimand) -> list[Caution]:
    trial = estimand.trial
    blank = [
        visit
        for visit in range(trial.n_visits)
        if not isinstance(row.effects.get((visit,)), Effect)
    ]
    if not row.effects or not blank:
        return []
    sentence = (
        f"by_visit has no estimate at {trial.name_visits(blank)}, where the data do not give one."
    )
    reasons = [row.effects[(visit,)] for visit in blank if (visit,) in row.effects]
    return [Caution("visit_failed", " ".join([sentence, *map(str, reasons[:1])]))]


def tabulate(rows: dict[str, Row], estimand: Estimand) -> Tables:
    """The table at the estimand's visits, the table by visit, and the rows' warnings."""
    compared_with_mmrm(rows, estimand.visits)
    cautions = {
        name: [*row.cautions, *_blank_visit_cautions(row, estimand)] for name, row in rows.items()
    }
    return Tables(table_at(rows, estimand), _table_by_visit(rows, estimand), grouped(cautions))


def imputed_tables(names: Sequence[str], rows: Rows, progress: bool) -> Tables:
    """The tables of the named rows, each with its shift from missing at random."""
    made = make_rows(names, rows.row, progress)
    made = {
        name: rows.with_at_random(name, row) if row.effects else row for name, row in made.items()
    }
    return tabulate(made, rows.estimand)


def estimated(tables: Tables) -> list[str]:
    """The names of the rows that have an estimate."""
    return list(tables.at_occasion.dropna(subset="estimate")["model"].unique())
