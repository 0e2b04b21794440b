"""A specification and a user's frame, as parsed formulas and one finished panel."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.data.columns import blank_as_missing, has_column, select_columns, snapshot
from bayeslm.data.formulas.model_formulas import Formulas, parse_formulas, with_explicit_formulas
from bayeslm.data.layout.times import place_times
from bayeslm.data.layout.wide import Long
from bayeslm.data.names import loose_name, quoted, without_wave
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.exits import reason_warnings
from bayeslm.data.panel.no_response import changes_within_subjects
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.visits import with_occasions
from bayeslm.data.preparation.loading import column_warnings, explained_by_reading, finished, load
from bayeslm.data.preparation.other_subjects import OtherSubjects
from bayeslm.data.remarks import Remarks
from bayeslm.data.spec import Specification
from bayeslm.errors import InputError, unknown
from bayeslm.type_names.aliases import Frame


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
        """The columns that the model does not use, in any wave. A name that two share is left out."""
        used = set(map(loose_name, (*self.used, *self.spec.wide)))
        labels = self.frame.columns[~self.frame.columns.duplicated(keep=False)]
        others = [label for label in labels if loose_name(label) not in used]
        if len(self.used) > len(self.frame):  # Wide data were stacked.
            return [label for label in others if loose_name(without_wave(label)) not in used]
        return others

    def given(self, names: list[str], keep_blanks: bool = False) -> pd.DataFrame:
        """Any of the user's columns, on the rows of ``used``. Empty text is missing, by default."""
        further = [name for name in names if name not in self.used]
        absent = [name for name in further if not has_column(self.frame, name)]
        if absent and not self.other_columns:
            raise InputError(
                f"{unknown('column', absent[0], self.frame.columns)} A saved result has only the "
                "columns of its model: for others, start from the data."
            )
        extra = select_columns(self.frame, further)
        if not keep_blanks:
            extra = blank_as_missing(extra)
        # Wide data are stacked one whole wave after another.
        extra = extra.iloc[np.arange(len(self.used)) % len(self.frame)].set_axis(self.used.index)
        return pd.concat([self.used, extra], axis=1)[names]

    def with_columns(self, names: Iterable[str], panel: Panel | None = None) -> Panel:
        """The panel, or another one of these rows, with more of the user's columns."""
        panel = panel or self.panel
        further = [name for name in names if name not in panel.rows]
        if not further:
            return panel
        added = self.given(further).iloc[panel.sources].set_axis(panel.rows.index)
        if (panel.lengths == 0).any():
            # The row of a subject who had none at any occasion has only what never changes.
            real_times = self.used[panel.time].iloc[panel.sources].to_numpy(object, na_value=None)
            is_made = real_times != panel.rows[panel.time].to_numpy(object)
            for name in further if is_made.any() else ():
                if changes_within_subjects(added[name], panel.cells.subject):
                    added[name] = added[name].mask(is_made)
        return replace(panel, rows=pd.concat([panel.rows, added], axis=1))

    def extended(self, occasions: pd.Index) -> Panel:
        """The panel with later occasions, and with any rows that the data have for them."""
        panel = self.panel
        timeline = with_occasions(panel.timeline, len(occasions))
        longer = replace(panel, occasions=occasions, timeline=timeline)
        if panel.in_sequence or len(occasions) == len(panel.occasions):
            return longer
        places = place_times(self.used[panel.time], list(occasions))[0]
        subjects = panel.subjects.get_indexer(self.used[panel.subject])
        later = np.flatnonzero((places >= len(panel.occasions)) & (subjects >= 0))
        if not len(later):
            return longer
        added = self.used.iloc[later].reindex(columns=panel.rows.columns)
        # Any response there was dropped for a missing covariate.
        unseen = {
            name: added[name].mask(added[name].notna()) for name in self.formulas.response_names
        }
        cells = Cells(*np.concatenate([panel.cells, [subjects[later], places[later]]], axis=1))
        order = np.lexsort((cells.occasion, cells.subject))
        return replace(
            longer,
            rows=pd.concat([panel.rows, added.assign(**unseen)]).iloc[order],
            cells=cells.take(order),
            observed=np.append(panel.observed, np.zeros(len(later), bool))[order],
            sources=np.append(panel.sources, later)[order],
            fitted=panel,
        )

    def doubts_about(self, terms: str) -> list[str]:
        """What was assumed of the columns of further terms, beyond what the panel says already."""
        formula = f"{quoted(self.formulas.response_names[0])} ~ {terms}"
        spec = Specification(formula, self.spec.subject, self.spec.time, states=1)
        formulas = parse_formulas(spec)
        remarks = Remarks.of(self.frame)
        panel = self.with_columns(formulas.covariates)
        found = remarks.about("warning", formulas.covariates)
        found += column_warnings(spec, formulas, Long(self.frame, {}), panel, remarks)
        return [warning for warning in found if warning not in self.panel.warnings]

    @property
    def _others(self) -> OtherSubjects:
        return OtherSubjects(self.spec, self.formulas, self.frame, self.panel)

    def other_subjects(self, data: Frame) -> Panel:
        """Other subjects' responses, on the fitted occasions."""
        return self._others.with_responses(data)

    def subjects_to_predict(self, data: Frame, occasions: pd.Index) -> Panel:
        """Other subjects, with or without responses."""
        return self._others.to_predict(data, occasions)


def prepare(spec: Specification, data: Frame) -> Prepared:
    """The data, checked. It needs neither Numba nor a model, so that most mistakes show early."""
    frame = snapshot(data)
    spec = with_explicit_formulas(spec, frame.columns)
    formulas = parse_formulas(spec)
    with explained_by_reading(frame):
        used, panel = load(spec, formulas, frame)
    if spec.edition > 1:
        panel.warnings.extend(formulas.warnings)
    panel = finished(panel, spec, formulas)
    if spec.exit_reason is not None and panel.timeline.reasons is not None:
        labels = dict(Remarks.of(frame).labels.get(loose_name(spec.exit_reason), []))
        panel.warnings.extend(reason_warnings(panel.timeline.reasons, spec.exit_reason, labels))
    return Prepared(spec=spec, formulas=formulas, frame=frame, used=used, panel=panel)
