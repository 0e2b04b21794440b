"""A specification and a user's frame, as parsed formulas and one finished panel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.aliases import Frame
from bayeslm.data.columns import as_frame, blank_as_missing, has_column, select_columns, snapshot
from bayeslm.data.formulas.model_formulas import (
    Formulas,
    check_responses,
    parse_formulas,
    with_quoted_names,
)
from bayeslm.data.names import loose_name, without_wave
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.validation import Need, complete_panel, open_panel, with_subject_columns
from bayeslm.data.panel.wide import check_layout, lengthen
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, listing, warn_all


def used_columns(spec: Specification, formulas: Formulas) -> list[str]:
    covariates = [name for name in formulas.covariates if name != "S"]
    named = [name for name in (spec.dropout, spec.weights, spec.censored) if name]
    return list(
        dict.fromkeys([spec.subject, spec.time, *formulas.response_names, *covariates, *named])
    )


def _needs(formulas: Formulas) -> list[Need]:
    needs = [Need(response.covariates, response.name) for response in formulas.responses]
    needs += [Need(formulas.hazard.covariates)] if formulas.hazard else []
    return needs + [
        Need(t.columns, first=role != "transition") for role, t in formulas.chain.items()
    ]


def _refuse_shadowed_s(
    data: pd.DataFrame, spec: Specification, formulas: Formulas, panel: Panel
) -> None:
    if "S" not in data.columns or "S" not in formulas.covariates or spec.dropout == "S":
        return
    theirs = select_columns(data, [spec.subject, "S"]).dropna()
    ours = theirs[spec.subject].map(pd.Series(panel.dropout_time, index=panel.subjects)).dropna()
    if not (
        theirs["S"][theirs[spec.subject].isin(panel.subjects)].to_numpy() == ours.to_numpy()
    ).all():
        raise InputError(
            "The data have a column 'S', but in a formula S is the dropout time, and the two "
            "differ. Rename the column, or pass dropout='S' to use it as the dropout time."
        )


def _load(
    spec: Specification, formulas: Formulas, data: pd.DataFrame
) -> tuple[pd.DataFrame, Panel]:
    """The columns that the model uses, as given, and the panel made from them."""
    names, responses = used_columns(spec, formulas), formulas.response_names
    check_responses(spec, formulas, data.columns)
    check_layout(data, spec.time, responses)
    data, notes = lengthen(data, spec.time, responses, [n for n in names if n not in responses])
    given = blank_as_missing(select_columns(data, names))
    panel = complete_panel(given, spec, responses, _needs(formulas))
    _refuse_shadowed_s(data, spec, formulas, panel)
    panel.notes.extend(notes)
    return given, panel


def _check_dropout_times(panel: Panel, planned: int) -> None:
    S = panel.dropout_time
    if (bad := (S % 1 != 0) | (np.clip(panel.lengths, 1, planned) > S) | (planned < S)).any():
        raise InputError(
            f"S is the position of the last occasion, not its time: a whole number up to {planned}, "
            f"and not before the last response. It is not for subject {listing(panel.subjects[bad], 4)}."
        )


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that ``data`` hands on. New subjects are read by what its panel taught."""

    spec: Specification
    formulas: Formulas
    frame: pd.DataFrame  # all of the user's columns
    used: pd.DataFrame  # those of the model, in the long layout
    panel: Panel

    @property
    def other_columns(self) -> list[str]:
        """Those that the model does not use, in any wave. A name that two share is left out."""
        used, labels = set(map(loose_name, self.used)), self.frame.columns
        stacked = len(self.used) > len(self.frame)
        return [
            label
            for label in labels[~labels.duplicated(keep=False)]
            if loose_name(label) not in used
            and not (stacked and loose_name(without_wave(label)) in used)
        ]

    def given(self, names: list[str]) -> pd.DataFrame:
        """Any of the user's columns, on the rows of ``used``."""
        extra = blank_as_missing(
            select_columns(self.frame, [n for n in names if n not in self.used])
        )
        # Wide data are stacked one whole wave after another.
        extra = extra.iloc[np.arange(len(self.used)) % len(self.frame)].set_axis(self.used.index)
        return pd.concat([self.used, extra], axis=1)[names]

    def with_columns(self, names: Iterable[str]) -> Panel:
        """The panel, with more of the user's columns."""
        panel, keys = self.panel, [self.spec.subject, self.spec.time]
        if not (extra := [name for name in names if name not in panel.rows]):
            return panel
        rows = pd.MultiIndex.from_frame(self.used[keys]).get_indexer(
            pd.MultiIndex.from_frame(panel.rows[keys])
        )
        added = self.given(extra).iloc[rows].set_axis(panel.rows.index)
        return replace(panel, rows=pd.concat([panel.rows, added], axis=1))

    def _for_new_data(self, occasions: pd.Index) -> Specification:
        listed = "sequence" if self.panel.in_sequence else tuple(occasions)
        return replace(self.spec, occasions=listed, weights=None)

    def _as_new(self, panel: Panel, spec: Specification, occasions: pd.Index) -> Panel:
        panel = with_subject_columns(panel, spec, len(self.panel.occasions))
        longest = max(panel.occasions, occasions, key=len)
        return replace(panel, occasions=longest, fitted=self.panel)

    def other_subjects(self, data: Frame) -> Panel:
        """Other subjects' responses, on the fitted occasions."""
        spec = self._for_new_data(self.panel.occasions)
        panel = _load(spec, self.formulas, as_frame(data))[1]
        warn_all(panel.warnings)
        return self._as_new(panel, spec, self.panel.occasions)

    def subjects_to_predict(self, data: Frame, occasions: pd.Index) -> Panel:
        """Other subjects, with or without responses."""
        spec, responses = self._for_new_data(occasions), self.formulas.response_names
        frame, uses_s = as_frame(data), "S" in self.formulas.covariates
        if not len(frame):
            raise InputError("The new data have no rows.")
        needed = [spec.subject, *(name for name in self.formulas.covariates if name != "S")]
        frame = lengthen(frame, spec.time, responses, [*needed, spec.dropout or spec.subject])[0]
        dropout = (spec.dropout or ("S" if "S" in frame.columns else None)) if uses_s else None
        optional = [n for n in (*responses, spec.censored) if n and has_column(frame, n)]
        names = [*needed, spec.time, *filter(None, [dropout]), *optional]
        frame = blank_as_missing(select_columns(frame, dict.fromkeys(names)))
        frame = frame.assign(**{name: np.nan for name in responses if name not in frame})
        panel = open_panel(frame, replace(spec, dropout=dropout), responses)
        if dropout and not spec.dropout:
            _check_dropout_times(panel, len(self.panel.occasions))
        if uses_s and dropout is None and not panel.lengths.all():
            raise InputError(
                f"The model conditions on the dropout time, which is unknown for subject "
                f"{listing(panel.subjects[panel.lengths == 0], 4)} with no response. Give it in a "
                "column S, or use marginal_means, which averages over it."
            )
        return self._as_new(panel, spec, occasions)


def prepare(spec: Specification, data: Frame) -> Prepared:
    """Needs neither Numba nor a model, so that most mistakes in the data show early."""
    frame = snapshot(data)
    spec = with_quoted_names(spec, frame.columns)
    formulas = parse_formulas(spec)
    used, panel = _load(spec, formulas, frame)
    return Prepared(
        spec, formulas, frame, used, with_subject_columns(panel, spec, len(panel.occasions))
    )
