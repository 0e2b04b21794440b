"""The baseline covariates that an effect is adjusted for."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeslm.analysis.effects.arms import Arms
from bayeslm.assembly.coordinates import Coordinates, Counts
from bayeslm.assembly.structure import Structure
from bayeslm.data.columns import has_column
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.names import quote_names, quoted
from bayeslm.data.preparation import Prepared
from bayeslm.errors import Caution, InputError, as_list, check_kind, listing, warn_all
from bayeslm.type_names.arrays import Bools, Floats

_MOST_CHANGING_COLUMNS = 2  # A centre by occasion would have too many empty cells.


def _as_term(entry: object, prepared: Prepared) -> str:
    check_kind("Each entry of adjust", entry, str, "a column's name, or a term such as 'C(site)'")
    if entry in prepared.used or has_column(prepared.frame, str(entry)):
        return quoted(str(entry))
    return quote_names(str(entry), prepared.frame.columns)


def subject_values(prepared: Prepared, name: str, is_arm: bool = False) -> pd.Series:
    """A column that has one value for each subject, given in any of their rows."""
    panel = prepared.with_columns([name])
    groups = panel.rows[name].groupby(panel.cells.subject)
    if (changes := (groups.nunique() > 1).to_numpy()).any():
        role = "a baseline covariate"
        advice = "Adjust for its value at baseline"
        if is_arm:
            role = "an arm"
            advice = "Give each subject the arm that they were assigned to"
        raise InputError(
            f"'{name}' is not {role}: it changes within subject "
            f"{listing(panel.subjects[changes], 4)}. {advice}."
        )
    first = groups.first()
    if first.isna().any():  # A baseline row that has no response is not in the panel.
        elsewhere = prepared.given([name])[name].groupby(prepared.used[panel.subject].to_numpy())
        first = first.fillna(elsewhere.first().reindex(panel.subjects).set_axis(first.index))
    if (absent := first.isna().to_numpy()).any():
        raise InputError(
            f"The {'arm' if is_arm else 'baseline covariate'} '{name}' is missing for subject "
            f"{listing(panel.subjects[absent], 4)}. Fill it in, or leave those subjects out."
        )
    return first


@dataclass(frozen=True, eq=False)
class Baseline:
    terms: list[str]
    columns: list[str]
    matrix: Floats  # (subjects, columns of the terms), standardised
    changing: list[str]  # the terms that are narrow enough to have an effect for each occasion
    by_occasion: Bools  # their columns
    linear: Sequence[str] = ()  # the terms that are one column with more than two values

    @classmethod
    def of(cls, prepared: Prepared, adjust: Sequence[str] | None, arms: Arms) -> "Baseline":
        texts = [_as_term(entry, prepared) for entry in as_list(() if adjust is None else adjust)]
        if not texts:
            return cls([], [], np.empty((len(arms.of_subject), 0)), [], np.zeros(0, bool))
        terms = parse_terms(" + ".join(texts), "adjust")
        reserved = (arms.name, "S", *prepared.formulas.response_names)
        for name in terms.columns:
            if name in reserved:
                raise InputError(
                    f"adjust cannot name '{name}': the arm, the dropout time and the responses are "
                    "not baseline covariates."
                )
        panel = prepared.panel
        frame = pd.DataFrame({name: subject_values(prepared, name) for name in terms.columns})
        encoder, matrix, _ = Encoder.learn(terms, frame.set_axis(panel.subjects))
        coordinates = Coordinates(encoder, matrix, Counts(panel.weights))
        warn_all(coordinates.warnings("adjust"))
        columns = coordinates.columns()
        skip = int(columns.has_intercept)
        matrix = columns.of(matrix, skip) / columns.scale[skip:]
        kept = columns.positions[skip:]
        design = np.column_stack([arms.indicators, matrix])
        if np.linalg.matrix_rank(design, rtol=1e-8) < design.shape[1]:
            raise InputError(
                f"{listing(texts)} in adjust determines the arm, so no effect can be told apart "
                "from it. Leave it out."
            )
        own = np.array([encoder.belongs_to(parse_terms(text, "adjust")) for text in texts])[:, kept]
        narrow = own.sum(axis=1) <= _MOST_CHANGING_COLUMNS
        changing = [text for text, fits in zip(texts, narrow, strict=True) if fits]
        linear = [
            t
            for t, at in zip(texts, own, strict=True)
            if at.sum() == 1 and len(np.unique(matrix[:, at])) > 2
        ]
        return cls(texts, terms.columns, matrix, changing, own[narrow].any(axis=0), linear)

    @property
    def in_words(self) -> str:
        return f"adjusted for {', '.join(self.terms)}" if self.terms else "unadjusted"

    def doubts(self, structure: Structure, arms: Arms, settled: Collection[str] = ()) -> list[str]:
        """A reminder, if nothing is adjusted for although the model has baseline covariates."""
        panel = structure.panel
        if self.terms or arms.name is None:
            return []
        offsets = [
            name for own in structure.formulas.responses for name in own.shared.offset_columns
        ]
        unused = [
            name
            for name in structure.formulas.covariates
            if name not in ("S", panel.time, arms.name, *settled, *offsets)
            and panel.constant_within(name) == "subject"
            and panel.rows[name].groupby(arms.of_subject[panel.cells.subject]).nunique().max() > 1
        ]
        if not unused:
            return []
        sentence = (
            f"This is unadjusted: it includes any imbalance between the arms in {listing(unused)}. "
            f"To standardise both arms, pass adjust={unused} (--adjust)."
        )
        return [Caution("unadjusted", sentence)]
