"""A specification and a user's frame, as parsed formulas and one finished panel."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_frame, blank_as_missing, has_column, select_columns, snapshot
from bayeslm.data.formulas.coding import coding_warnings
from bayeslm.data.formulas.model_formulas import (
    Formulas,
    check_responses,
    parse_formulas,
    with_explicit_formulas,
)
from bayeslm.data.layout.constant import spread
from bayeslm.data.layout.exit_rows import with_exit_columns
from bayeslm.data.layout.repeats import RepeatedVisit, advice_on_repeats
from bayeslm.data.layout.wide import Long, check_layout, lengthen
from bayeslm.data.names import loose_name, quoted, without_wave
from bayeslm.data.panel.follow_up import with_exits
from bayeslm.data.panel.lags import lags_made_by_hand, with_lags
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.validation import (
    Need,
    complete_panel,
    is_marked,
    open_panel,
    with_subject_columns,
)
from bayeslm.data.remarks import Remarks
from bayeslm.data.screening.derived import copied_endpoint, marked_as_derived
from bayeslm.data.screening.schedule import schedule_warnings
from bayeslm.data.screening.split_ids import split_subjects
from bayeslm.data.screening.time_column import settle_times
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, listing, unknown, warn_all
from bayeslm.type_names.aliases import Frame


def used_columns(spec: Specification, formulas: Formulas) -> list[str]:
    covariates = [name for name in formulas.covariates if name != "S"]
    roles = (spec.dropout, spec.weights, spec.sampling_weights, spec.censored, spec.known)
    named = [name for name in (*roles, spec.exit_reason, spec.exit_time) if name]
    names = list(
        dict.fromkeys([spec.subject, spec.time, *formulas.response_names, *covariates, *named])
    )
    return names + [n for n in spec.constant if loose_name(n) not in map(loose_name, names)]


def _needs(formulas: Formulas, continuous: bool) -> list[Need]:
    fed = formulas.fed
    needs = [Need([c for c in r.covariates if c not in fed], r.name) for r in formulas.responses]
    needs += [Need(formulas.chain["transition"].columns)] if continuous else []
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


@contextmanager
def _explained_by_reading(data: pd.DataFrame) -> Iterator[None]:
    """An empty cell or an odd name may come from what was assumed of the file."""
    try:
        yield
    except InputError as error:
        causes = Remarks.of(data).explaining(str(error))
        raise InputError(" ".join([str(error), *causes])) from None


def _settled(
    data: pd.DataFrame, spec: Specification, names: list[str], remarks: Remarks, is_new: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Some columns of a long frame, as they are meant, and warnings of what that assumed."""
    given = blank_as_missing(select_columns(data, names))
    if constant := tuple(n for n in names if loose_name(n) in map(loose_name, spec.constant)):
        given = spread(given, spec.subject, constant)
    if exits := tuple(n for n in names if n in (spec.exit_reason, spec.exit_time)):
        given = spread(given, spec.subject, exits, "describes a subject's one exit")
    if spec.edition == 1:
        return given, []
    times, warnings = settle_times(given, spec, remarks, is_new)
    given[spec.time] = times.array
    return given, warnings


def _doubts(
    spec: Specification, formulas: Formulas, long: Long, panel: Panel, remarks: Remarks
) -> list[str]:
    labels = {
        name: {
            code: text
            for column in long.stacked.get(name, [name])
            for code, text in remarks.labels.get(loose_name(column), [])
        }
        for name in panel.rows
        if name != spec.subject
    }
    labelled = {name: own for name, own in labels.items() if own}
    warnings = coding_warnings(panel.rows, formulas, spec.time, labelled, list(long.stacked))
    warnings += lags_made_by_hand(panel, formulas.response_names, formulas.covariates)
    if long.by_position and spec.time in formulas.covariates:
        warnings.append(
            f"The waves in wide have {spec.time} = 1, 2, ... in the formulas. To set their times, "
            "list one for each in occasions (--occasions)."
        )
    return warnings


def _load(
    spec: Specification, formulas: Formulas, data: pd.DataFrame, fitted: Specification | None = None
) -> tuple[pd.DataFrame, Panel]:
    """The columns that the model uses, and the panel made from them.

    New subjects' wide columns get their times as those of the ``fitted`` data did.
    """
    names, responses = used_columns(spec, formulas), formulas.response_names
    check_responses(spec, formulas, data.columns)
    check_layout(data, spec, responses)
    long = lengthen(data, fitted or spec, responses, [n for n in names if n not in responses])
    long = long._replace(frame=with_exit_columns(long.frame, spec, responses))
    remarks = Remarks.of(data)
    given, assumed = _settled(long.frame, spec, names, remarks, fitted is not None)
    try:
        panel = complete_panel(given, spec, responses, _needs(formulas, spec.continuous))
    except RepeatedVisit as error:
        advice = advice_on_repeats(long.frame, given[[spec.subject, spec.time]], responses)
        causes = remarks.about("time", [spec.time]) if spec.edition > 1 else []
        raise InputError(" ".join([str(error), *causes, advice])) from None
    _refuse_shadowed_s(long.frame, spec, formulas, panel)
    sources = [column for name in names for column in long.stacked.get(name, [name])]
    panel.notes.extend([*remarks.about("note", sources), *long.notes])
    panel.warnings.extend([*remarks.about("warning", sources), *long.warnings, *assumed])
    if spec.edition > 1:
        panel.warnings.extend(_doubts(spec, formulas, long, panel, remarks))
        derived = marked_as_derived(long.frame, given[responses], given[[spec.subject, spec.time]])
        panel.warnings.extend([*derived, *split_subjects(panel)])
        if spec.occasions is None and not spec.wide:
            panel.warnings.extend([] if derived else copied_endpoint(panel, responses))
            panel.warnings.extend(schedule_warnings(panel, given[spec.time]))
    return given, panel


def _finished(
    panel: Panel, spec: Specification, formulas: Formulas, fitted: Panel | None = None
) -> Panel:
    """With the weights, the exits and the lags."""
    panel = with_subject_columns(panel, spec, len((fitted or panel).occasions))
    if panel.continuous:  # There is no planned end.
        panel = replace(panel, follow_up=panel.lengths, responses=formulas.response_names)
    panel = with_exits(panel, spec, fitted.exits if fitted else None)
    return with_lags(
        panel, {c: source.response for c, source in formulas.fed.items() if source.lag}
    )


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
        used, labels = set(map(loose_name, (*self.used, *self.spec.wide))), self.frame.columns
        stacked = len(self.used) > len(self.frame)
        return [
            label
            for label in labels[~labels.duplicated(keep=False)]
            if loose_name(label) not in used
            and not (stacked and loose_name(without_wave(label)) in used)
        ]

    def given(self, names: list[str]) -> pd.DataFrame:
        """Any of the user's columns, on the rows of ``used``."""
        absent = [n for n in names if n not in self.used and not has_column(self.frame, n)]
        if absent and not self.other_columns:
            raise InputError(
                f"{unknown('column', absent[0], self.frame.columns)} A saved result has only the "
                "columns of its model: for others, start from the data."
            )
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
        timed = np.flatnonzero(self.used[self.spec.time].notna())  # The others can repeat.
        visits = pd.MultiIndex.from_frame(self.used[keys].iloc[timed])
        rows = timed[visits.get_indexer(pd.MultiIndex.from_frame(panel.rows[keys]))]
        if panel.inserted is not None:
            rows = rows[~panel.inserted][np.cumsum(~panel.inserted) - 1]
        added = self.given(extra).iloc[rows].set_axis(panel.rows.index)
        return replace(panel, rows=pd.concat([panel.rows, added], axis=1))

    def doubts_about(self, terms: str) -> list[str]:
        """What was assumed of the columns of further terms, beyond what the panel says already."""
        formula = f"{quoted(self.formulas.response_names[0])} ~ {terms}"
        spec = Specification(formula, self.spec.subject, self.spec.time, 1)
        formulas, remarks = parse_formulas(spec), Remarks.of(self.frame)
        panel = self.with_columns(formulas.covariates)
        found = remarks.about("warning", formulas.covariates)
        found += _doubts(spec, formulas, Long(self.frame, {}), panel, remarks)
        return [warning for warning in found if warning not in self.panel.warnings]

    def _for_new_data(self, occasions: pd.Index) -> Specification:
        needed = set(
            map(
                loose_name,
                used_columns(
                    replace(self.spec, constant=(), weights=None, sampling_weights=None),
                    self.formulas,
                ),
            )
        )
        constant = tuple(name for name in self.spec.constant if loose_name(name) in needed)
        listed = self.spec.occasions if self.panel.in_sequence else tuple(occasions)
        return replace(
            self.spec, occasions=listed, weights=None, sampling_weights=None, constant=constant
        )

    def _censoring_mark(self, frame: pd.DataFrame) -> str | None:
        """The column of new data that says who is still in the study, even if nobody fitted was."""
        if self.spec.exit_reason and self.spec.hazard:
            if has_column(frame, "censored") and not has_column(self.frame, "censored"):
                raise InputError(
                    "The column 'censored' is not supported with exit_reason. Leave "
                    f"'{self.spec.exit_reason}' empty for those who are still in the study."
                )
            return None
        if self.spec.censored or not has_column(frame, "censored") or "censored" in self.used:
            return self.spec.censored
        if has_column(self.frame, "censored"):
            doubt = (
                "The column 'censored' is ignored here, as it was in fitting. To use it, fit a "
                "joint model with censored='censored'."
            )
            warn_all([doubt])
            return None
        return "censored"

    def _as_new(self, panel: Panel, spec: Specification, occasions: pd.Index) -> Panel:
        panel = _finished(panel, spec, self.formulas, self.panel)
        longest = max(panel.occasions, occasions, key=len)
        return replace(panel, occasions=longest, fitted=self.panel)

    def other_subjects(self, data: Frame) -> Panel:
        """Other subjects' responses, on the fitted occasions."""
        frame = as_frame(data)
        spec = self._for_new_data(self.panel.occasions)
        if spec.hazard is not None:
            spec = replace(spec, censored=self._censoring_mark(frame))
        elif spec.exit_reason and not has_column(frame, spec.exit_reason):
            spec = replace(spec, exit_reason=None, exit_time=None, terminal=())
        with _explained_by_reading(frame):
            panel = _load(spec, self.formulas, frame, self.spec)[1]
        warn_all(panel.warnings)
        return self._as_new(panel, spec, self.panel.occasions)

    def subjects_to_predict(self, data: Frame, occasions: pd.Index) -> Panel:
        """Other subjects, with or without responses."""
        spec, responses = self._for_new_data(occasions), self.formulas.response_names
        frame, uses_s = as_frame(data), "S" in self.formulas.covariates
        if not len(frame):
            raise InputError("The new data have no rows.")
        needed = [spec.subject, *(name for name in self.formulas.covariates if name != "S")]
        frame = lengthen(frame, self.spec, responses, [*needed, spec.dropout or spec.subject]).frame
        dropout = (spec.dropout or ("S" if "S" in frame.columns else None)) if uses_s else None
        mark = self._censoring_mark(frame) if spec.hazard or (uses_s and not dropout) else None
        optional = [
            n
            for n in (*responses, mark, spec.exit_reason, spec.exit_time)
            if n and has_column(frame, n)
        ]
        names = [*needed, spec.time, *filter(None, [dropout]), *optional]
        frame = _settled(frame, spec, list(dict.fromkeys(names)), Remarks(), True)[0]
        frame = frame.assign(**{name: np.nan for name in responses if name not in frame})
        panel = open_panel(frame, replace(spec, dropout=dropout), responses)
        if spec.hazard is not None:
            spec = replace(spec, censored=mark)
        elif mark:  # Someone who is still in the study is taken to complete it.
            still_in = is_marked(panel, mark)
            end = self.panel.dropout_time.max() if panel.continuous else len(self.panel.occasions)
            S = np.where(still_in, end, panel.dropout_time)
            panel = replace(panel, rows=panel.rows.assign(S=S[panel.cells.subject]), dropout="S")
            dropout = "S" if (still_in | (panel.lengths > 0)).all() else None
        if dropout and not spec.dropout and not spec.continuous:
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
    spec = with_explicit_formulas(spec, frame.columns)
    formulas = parse_formulas(spec)
    with _explained_by_reading(frame):
        used, panel = _load(spec, formulas, frame)
    panel.warnings.extend(formulas.warnings if spec.edition > 1 else [])
    return Prepared(spec, formulas, frame, used, _finished(panel, spec, formulas))
