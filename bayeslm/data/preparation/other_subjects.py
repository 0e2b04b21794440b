"""Reading other subjects by what the fitted data taught."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import as_frame, has_column
from bayeslm.data.formulas.model_formulas import Formulas
from bayeslm.data.layout.exit_rows import with_exit_columns
from bayeslm.data.layout.wide import lengthen
from bayeslm.data.names import loose_name
from bayeslm.data.panel.exits import is_marked
from bayeslm.data.panel.missing_covariates import with_carried_values
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.validation import open_panel
from bayeslm.data.panel.visits import with_occasions
from bayeslm.data.preparation.loading import (
    explained_by_reading,
    finished,
    load,
    settled,
    used_columns,
)
from bayeslm.data.remarks import Remarks
from bayeslm.data.spec import Specification
from bayeslm.errors import Caution, InputError, listing, warn_all
from bayeslm.type_names.aliases import Frame


def _check_dropout_times(panel: Panel, planned: int) -> None:
    S = panel.dropout_time
    impossible = (S % 1 != 0) | (np.clip(panel.lengths, 1, planned) > S) | (planned < S)
    if impossible.any():
        raise InputError(
            f"S is the position of the last occasion, not its time: a whole number up to {planned}, "
            "and not before the last response. It is not for subject "
            f"{listing(panel.subjects[impossible], 4)}."
        )


@dataclass(frozen=True, eq=False)
class OtherSubjects:
    """Makes panels of new data. The fields are those of the fitted data."""

    spec: Specification
    formulas: Formulas
    frame: pd.DataFrame
    fitted: Panel

    @property
    def _uses_s(self) -> bool:
        return "S" in self.formulas.covariates

    def _spec_on(self, occasions: pd.Index) -> Specification:
        """Without the weights, which new subjects need not have."""
        spec = replace(self.spec, constant=(), weights=None, sampling_weights=None)
        needed = set(map(loose_name, used_columns(spec, self.formulas)))
        constant = tuple(name for name in self.spec.constant if loose_name(name) in needed)
        listed = self.spec.occasions if self.fitted.in_sequence else tuple(occasions)
        return replace(spec, occasions=listed, constant=constant)

    def _censoring_mark(self, frame: pd.DataFrame) -> str | None:
        """The column of new data that says who is still in the study, even if nobody fitted was."""
        is_marked_now = has_column(frame, "censored")
        was_in_fitted = has_column(self.frame, "censored")
        if self.spec.exit_reason and self.spec.hazard:
            if is_marked_now and not was_in_fitted:
                raise InputError(
                    "The column 'censored' is not supported with exit_reason. Leave "
                    f"'{self.spec.exit_reason}' empty for those who are still in the study."
                )
            return None
        if self.spec.censored or not is_marked_now or "censored" in self.fitted.rows:
            return self.spec.censored
        if was_in_fitted:
            sentence = (
                "The column 'censored' is ignored here, as it was in fitting. To use it, fit a "
                "joint model with censored='censored'."
            )
            warn_all([Caution("censored_ignored", sentence)])
            return None
        return "censored"

    def _as_completers(self, panel: Panel, mark: str) -> Panel:
        """In a conditional model, someone who is still in the study is taken to complete it."""
        fitted = self.fitted
        end = fitted.dropout_time.max() if panel.continuous else len(fitted.occasions)
        S = np.where(is_marked(panel, mark), end, replace(panel, fitted=fitted).dropout_time)
        return replace(panel, rows=panel.rows.assign(S=S[panel.cells.subject]), dropout="S")

    def _finished(self, panel: Panel, spec: Specification, occasions: pd.Index) -> Panel:
        panel = finished(panel, spec, self.formulas, self.fitted)
        longest = max(panel.occasions, occasions, key=len)
        return replace(
            panel, occasions=longest, timeline=with_occasions(panel.timeline, len(longest))
        )

    def with_responses(self, data: Frame) -> Panel:
        """Subjects to score or decode, on the fitted occasions."""
        frame = as_frame(data)
        spec = self._spec_on(self.fitted.occasions)
        mark = None
        if spec.hazard is not None:
            spec = replace(spec, censored=self._censoring_mark(frame))
        elif self._uses_s and spec.dropout is None:
            mark = self._censoring_mark(frame)
        if spec.hazard is None and spec.exit_reason and not has_column(frame, spec.exit_reason):
            spec = replace(spec, exit_reason=None, exit_time=None, terminal=())
        with explained_by_reading(frame):
            _, panel = load(spec, self.formulas, frame, self.spec, further=[mark] if mark else [])
        warn_all(panel.warnings)
        if mark:
            panel = self._as_completers(panel, mark)
        return self._finished(panel, spec, self.fitted.occasions)

    def to_predict(self, data: Frame, occasions: pd.Index) -> Panel:
        """Subjects with or without responses, on those occasions."""
        spec = self._spec_on(occasions)
        responses = self.formulas.response_names
        frame = as_frame(data)
        if not len(frame):
            raise InputError("The new data have no rows.")
        needed = [spec.subject, *(name for name in self.formulas.covariates if name != "S")]
        frame = lengthen(frame, self.spec, responses, [*needed, spec.dropout or spec.subject]).frame
        frame = with_exit_columns(frame, spec, responses)
        dropout = None
        if self._uses_s:
            dropout = spec.dropout or ("S" if "S" in frame.columns else None)
        mark = None
        if spec.hazard or (self._uses_s and dropout is None):
            mark = self._censoring_mark(frame)
        optional = (*responses, dropout, mark, spec.exit_reason, spec.exit_time, spec.known)
        names = [*needed, spec.time, *(n for n in optional if n and has_column(frame, n))]
        if dropout is not None:
            names.append(dropout)
        frame, _ = settled(frame, spec, list(dict.fromkeys(names)), Remarks(), is_new=True)
        frame = frame.assign(**{name: np.nan for name in responses if name not in frame})
        panel = open_panel(frame, replace(spec, dropout=dropout), responses)
        panel, _ = with_carried_values(panel, self.fitted.carried)

        assumed = (panel.lengths == 0) & (self._uses_s and dropout is None)
        if spec.hazard is not None:
            spec = replace(spec, censored=mark)
        elif mark is not None:
            assumed &= ~is_marked(panel, mark)
            panel = self._as_completers(panel, mark)
        if dropout is not None and spec.dropout is None and not spec.continuous:
            _check_dropout_times(panel, len(self.fitted.occasions))
        if assumed.any():
            self._say_that_s_is_assumed(panel.subjects[assumed])
        return self._finished(panel, spec, occasions)

    def _say_that_s_is_assumed(self, ids: pd.Index) -> None:
        """Where the fitted data had such subjects too, they have left. Otherwise they may be new."""
        unknown = (
            f"The model conditions on the dropout time, which is unknown for subject "
            f"{listing(ids, 4)} with no response."
        )
        advice = "Give it in a column S, or use marginal_means, which averages over it."
        if (self.fitted.lengths > 0).all() and not ids.isin(self.fitted.subjects).all():
            raise InputError(f"{unknown} {advice}")
        if not ids.isin(self.fitted.subjects).all():
            sentence = f"{unknown} They are taken to have left before their first visit. {advice}"
            warn_all([Caution("dropout_time_assumed", sentence)])
