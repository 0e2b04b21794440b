"""From a user's frame to a finished panel, in the same way for the fitted data and for new ones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from bayeslm.data.columns import blank_as_missing, select_columns
from bayeslm.data.formulas.coding import coding_warnings
from bayeslm.data.formulas.model_formulas import Formulas, check_responses
from bayeslm.data.formulas.running_time import running_time
from bayeslm.data.layout.constant import spread
from bayeslm.data.layout.exit_rows import with_exit_columns
from bayeslm.data.layout.repeats import RepeatedVisit, advice_on_repeats
from bayeslm.data.layout.wide import Long, check_layout, lengthen
from bayeslm.data.names import loose_name
from bayeslm.data.panel.follow_up import with_follow_up
from bayeslm.data.panel.lags import lags_made_by_hand, with_lags
from bayeslm.data.panel.missing_covariates import Need, Where
from bayeslm.data.panel.no_response import without_unusable
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.validation import complete_panel, with_weights
from bayeslm.data.remarks import Remarks
from bayeslm.data.screening.derived import copied_endpoint, marked_as_derived
from bayeslm.data.screening.schedule import schedule_warnings
from bayeslm.data.screening.split_ids import split_subjects
from bayeslm.data.screening.time_column import settle_times
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError


def used_columns(spec: Specification, formulas: Formulas) -> list[str]:
    """The columns of the data that the model needs."""
    covariates = [name for name in formulas.covariates if name != "S"]
    roles = (spec.dropout, spec.weights, spec.sampling_weights, spec.censored, spec.known)
    named = [name for name in (*roles, spec.exit_reason, spec.exit_time) if name]
    names = [spec.subject, spec.time, *formulas.response_names, *covariates, *named]
    names = list(dict.fromkeys(names))
    return names + [n for n in spec.constant if loose_name(n) not in map(loose_name, names)]


def _needs(spec: Specification, formulas: Formulas) -> list[Need]:
    """Where each covariate must have a value."""
    needs = []
    for response in formulas.responses:
        where = Where.EVERY_VISIT
        if spec.edition > 2 and formulas.has_own_lag(response):
            where = Where.AFTER_FIRST_RESPONSE  # The first is conditioned on.
        needs.append(Need(formulas.without_responses(response.covariates), where, response.name))
    holds = spec.edition > 2 and spec.missing != "drop"
    for role, terms in formulas.chain.items():
        where = Where.FIRST_OCCASION
        if role == "transition":
            where = Where.EVERY_VISIT if spec.continuous else Where.LATER_OCCASIONS
        needs.append(Need(terms.columns, where, holds=holds))
    if formulas.hazard is not None:
        needs.append(Need(formulas.without_responses(formulas.hazard.covariates), holds=holds))
    return needs


def _refuse_shadowed_s(
    data: pd.DataFrame, spec: Specification, formulas: Formulas, panel: Panel
) -> None:
    if "S" not in data.columns or "S" not in formulas.covariates or spec.dropout == "S":
        return
    theirs = select_columns(data, [spec.subject, "S"]).dropna()
    theirs = theirs[theirs[spec.subject].isin(panel.subjects)]
    ours = theirs[spec.subject].map(pd.Series(panel.dropout_time, index=panel.subjects))
    if not (theirs["S"].to_numpy() == ours.to_numpy()).all():
        raise InputError(
            "The data have a column 'S', but in a formula S is the dropout time, and the two "
            "differ. Rename the column, or pass dropout='S' to use it as the dropout time."
        )


@contextmanager
def explained_by_reading(data: pd.DataFrame) -> Iterator[None]:
    """Adds to an error what was assumed of the file, which may explain an empty cell or an odd name."""
    try:
        yield
    except InputError as error:
        causes = Remarks.of(data).explaining(str(error))
        raise InputError(" ".join([str(error), *causes])) from None


def settled(
    data: pd.DataFrame, spec: Specification, names: list[str], remarks: Remarks, is_new: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Some columns of a long frame, as they are meant, and warnings of what that assumed."""
    given = blank_as_missing(select_columns(data, names))
    constant = tuple(n for n in names if loose_name(n) in map(loose_name, spec.constant))
    if constant:
        given = spread(given, spec.subject, constant)
    exits = tuple(name for name in names if name in (spec.exit_reason, spec.exit_time))
    if exits:
        given = spread(given, spec.subject, exits, "describes a subject's one exit")
    if spec.edition == 1:
        return given, []
    times, warnings = settle_times(given, spec, remarks, is_new)
    given[spec.time] = times.array
    return given, warnings


def column_warnings(
    spec: Specification, formulas: Formulas, long: Long, panel: Panel, remarks: Remarks
) -> list[str]:
    """Of columns that may not mean what the formulas take them to."""
    labelled = {}
    for name in panel.rows.columns.drop(spec.subject):
        labels: dict[float, str] = {}
        for column in long.stacked.get(name, [name]):
            labels.update(remarks.labels.get(loose_name(column), []))
        if labels:
            labelled[name] = labels
    warnings = coding_warnings(panel.rows, formulas, spec.time, labelled, list(long.stacked))
    warnings += lags_made_by_hand(panel, formulas.response_names, formulas.covariates)
    if long.by_position and spec.time in formulas.covariates:
        sentence = (
            f"The waves in wide have {spec.time} = 1, 2, ... in the formulas. To set their times, "
            "list one for each in occasions (--occasions)."
        )
        warnings.append(Caution("waves_by_position", sentence))
    return warnings


def _row_warnings(
    spec: Specification, responses: list[str], long: Long, given: pd.DataFrame, panel: Panel
) -> list[str]:
    """Of rows that may not be the visits that they seem."""
    derived = marked_as_derived(long.frame, given[responses], given[[spec.subject, spec.time]])
    warnings = [*derived, *split_subjects(panel)]
    if spec.occasions is None and not spec.wide:
        if not derived:
            warnings += copied_endpoint(panel, responses)
        warnings += schedule_warnings(panel, given[spec.time])
    return warnings


def load(
    spec: Specification,
    formulas: Formulas,
    data: pd.DataFrame,
    fitted: Specification | None = None,
    further: Sequence[str] = (),
) -> tuple[pd.DataFrame, Panel]:
    """The columns that the model uses, and the panel made from them, which ``finished`` completes.

    New subjects' wide columns get their times as those of the ``fitted`` data did. The panel
    also has the ``further`` columns.
    """
    names = [*used_columns(spec, formulas), *further]
    responses = formulas.response_names
    check_responses(spec, formulas, data.columns)
    check_layout(data, spec, responses)
    long = lengthen(data, fitted or spec, responses, [n for n in names if n not in responses])
    long = long._replace(frame=with_exit_columns(long.frame, spec, responses))
    remarks = Remarks.of(data)
    given, assumed = settled(long.frame, spec, names, remarks, is_new=fitted is not None)
    try:
        panel = complete_panel(given, spec, responses, _needs(spec, formulas))
    except RepeatedVisit as error:
        advice = advice_on_repeats(long.frame, given[[spec.subject, spec.time]], responses)
        causes = remarks.about("time", [spec.time]) if spec.edition > 1 else []
        raise InputError(" ".join([str(error), *causes, advice])) from None
    panel = without_unusable(
        panel, spec, formulas.covariates, formulas.needed_at_entry, formulas.factor_columns
    )
    responders = panel.without(panel.lengths == 0)
    _refuse_shadowed_s(long.frame, spec, formulas, responders)
    sources = [column for name in names for column in long.stacked.get(name, [name])]
    panel.notes.extend([*remarks.about("note", sources), *long.notes])
    panel.warnings.extend([*remarks.about("warning", sources), *long.warnings, *assumed])
    if spec.edition > 1:
        panel.warnings.extend(column_warnings(spec, formulas, long, responders, remarks))
        panel.warnings.extend(_row_warnings(spec, responses, long, given, responders))
    return given, panel


def _with_running_time(
    panel: Panel, spec: Specification, formulas: Formulas, fitted: Panel | None
) -> Panel:
    """In continuous time, with the occasions that terms in time need."""
    if fitted is not None:
        pace = fitted.pace
    else:
        span = panel.timeline.observed_span if spec.hazard else panel.lengths.clip(1)
        pace = running_time(formulas.intensities, panel, span, spec.breaks)
    if pace is None and spec.breaks is not None:
        raise InputError(
            f"breaks has no effect: no term of transition or hazard changes with '{spec.time}' "
            f"between rows. For a step, write a term such as I({spec.time} >= 5)."
        )
    return panel if pace is None else pace.followed(replace(panel, pace=pace))


def finished(
    panel: Panel, spec: Specification, formulas: Formulas, fitted: Panel | None = None
) -> Panel:
    """With the weights, the whole timeline and the lags."""
    panel = replace(with_weights(panel, spec), fitted=fitted)
    panel = with_follow_up(panel, spec, fitted, bool(formulas.responses_in_hazard))
    if panel.continuous and spec.edition > 2:
        panel = _with_running_time(panel, spec, formulas, fitted)
    return with_lags(panel, formulas.lags)
