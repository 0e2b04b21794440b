"""From a user's data to those of the analysis: its population, its outcome visits and its baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.events import NO_EVENTS, EventPlan
from bayeslm.analysis.imputation.visit_grid import (
    at_every_visit,
    borrowed_exposures,
    changes_within_subjects,
    every_cell,
    refuse_continuous,
    subject_column,
    unused_name,
)
from bayeslm.analysis.trial.baseline_visit import count_opening_visits, opening_caution
from bayeslm.analysis.trial.terms import columns_of, renamed, with_factor
from bayeslm.assembly.response_design import family_of
from bayeslm.data.columns import as_numbers, sorted_levels
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.terms import parse_terms
from bayeslm.data.names import quoted
from bayeslm.data.preparation import Prepared, prepare
from bayeslm.errors import (
    Caution,
    InputError,
    check_choice,
    code_of,
    counted,
    listing,
    spelt,
    warnings_held,
)
from bayeslm.families import make_family
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Bools, Ints

_MOST_COPIES = 50_000  # Beyond that the bootstrap counts them, at no cost for each.
_OWN_LEVEL = "missing"


class WhoCounts(StrEnum):
    """Who is analysed."""

    ALL = "all"
    OBSERVED = "observed"


class Missing(StrEnum):
    """What is done about an empty covariate."""

    ERROR = "error"
    DROP = "drop"
    CARRY = "carry"
    MEAN = "mean"


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What the analysis needs of the data, beyond the columns of a model."""

    by: str
    adjust: Sequence[str] = ()  # single terms
    formula: str | None = None  # the terms of the mean model, as the analyst wrote them
    exposure: str | None = None
    of_responder: Sequence[str] = ()  # the baseline columns in a responder's condition
    events: EventPlan = NO_EVENTS
    population: str = WhoCounts.ALL
    missing: str = Missing.ERROR
    keeps_baseline_visit: bool = False

    def __post_init__(self) -> None:
        check_choice("population", self.population, list(WhoCounts))
        check_choice("value of missing", self.missing, list(Missing))


@dataclass(frozen=True, eq=False)
class Tidied:
    """The data with one row for each analysed subject and outcome visit."""

    prepared: Prepared
    occasion: str  # the column that has the visit as a factor
    steps: str  # the column that numbers the visits
    formula: str | None  # the analyst's terms, with that factor for the time
    opening_visits: pd.Index  # up to the baseline
    empty_visits: pd.Index  # planned, but with no response
    left_out: pd.Series  # the arm of each subject who is not analysed
    cautions: list[str]
    notes: list[str]


class _Tidying:
    """The steps of ``tidy``. Each changes the frame, which has a row for each subject and visit."""

    def __init__(self, prepared: Prepared, roles: Roles) -> None:
        refuse_continuous(prepared.spec)
        self.given = prepared
        self.roles = roles
        self.panel = prepared.panel
        self.responses = prepared.formulas.response_names
        self.cautions: list[str] = []
        self.notes: list[str] = []
        self.baseline, self.changing = self._covariates()
        panel = prepared.with_columns(self.changing)
        self.spec, self.frame = at_every_visit(prepared, panel)
        rows = panel.row_of(every_cell(panel))
        self.sources = np.where(rows >= 0, panel.sources[rows], -1)  # the user's row, for each here
        self.kept_subjects = np.ones(len(panel.subjects), bool)
        self.kept_visits = np.ones(len(panel.occasions), bool)

    def _covariates(self) -> tuple[list[str], list[str]]:
        """Those with one value for each subject, and those of the mean model that change."""
        roles = self.roles
        reserved = (roles.by, "S", *self.responses)
        named = [*columns_of(roles.adjust, "adjust"), *roles.of_responder]
        baseline = [name for name in dict.fromkeys(named) if name not in reserved]
        changing = [] if roles.exposure is None else [roles.exposure]
        for name in columns_of([roles.formula] if roles.formula else [], "formula"):
            if name in (*reserved, *baseline, self.panel.time, *map("lag({})".format, reserved)):
                continue
            if len(changes_within_subjects(self.given, name)):
                changing.append(name)
            else:
                baseline.append(name)
        return baseline, changing

    def _table(self, name: str) -> Bools:
        """(subjects, visits) where the column has a value."""
        return self.frame[name].notna().to_numpy().reshape(len(self.kept_subjects), -1)

    def _set_for_subjects(self, name: str, values: pd.Series) -> None:
        self.frame[name] = values.array.repeat(len(self.kept_visits))

    @property
    def _observed(self) -> Bools:
        return np.logical_or.reduce([self._table(name) for name in self.responses])

    def add_arms_and_events(self) -> pd.Series:
        by = self.roles.by
        advice = "Give each subject the arm that they were assigned to."
        arms = subject_column(self.given, by, "an arm", advice)
        self._set_for_subjects(by, arms)
        for name, values in self.roles.events.subject_columns(self.given).items():
            self._set_for_subjects(name, values)
        if arms.isna().any():
            self._leave_out(arms.isna().to_numpy(), f"The arm '{by}' is missing", "Fill it in")
        return arms

    def _leave_out(self, lacking: Bools, fault: str, cure: str) -> None:
        """Leave out subjects who lack something, if they have no response or the user allows it."""
        lacking = lacking & self.kept_subjects
        if not lacking.any():
            return
        refused = lacking & self._observed.any(axis=1)
        if refused.any() and self.roles.missing != Missing.DROP:
            raise InputError(
                f"{fault} for subject {listing(self.panel.subjects[refused], 4)}. {cure}, or leave "
                "those subjects out with missing='drop'."
            )
        self.kept_subjects &= ~lacking
        sentence = (
            f"{fault} for {counted(int(lacking.sum()), 'subject')} "
            f"({listing(self.panel.subjects[lacking], 4)}), who are left out. {cure} to keep them."
        )
        self.cautions.append(Caution("subjects_dropped", sentence))

    def add_baseline(self) -> None:
        for name in self.baseline:
            advice = "Adjust for its value at baseline."
            values = subject_column(self.given, name, "a baseline covariate", advice)
            if values.isna().any() and self.roles.missing == Missing.MEAN:
                values = self._with_mean(values)
            self._set_for_subjects(name, values)
            fault = f"The baseline covariate '{name}' is missing"
            self._leave_out(values.isna().to_numpy(), fault, "Pass missing='mean'")

    def _is_factor(self, values: pd.Series) -> bool:
        terms = [*self.roles.adjust, *filter(None, [self.roles.formula])]
        factors = parse_terms(" + ".join(terms) or "1", "formula").factors.values()
        is_coded = any(values.name in own.columns and own.function in FACTORS for own in factors)
        return values.dtype.kind not in "iuf" or is_coded

    def _with_mean(self, values: pd.Series) -> pd.Series:
        """Empty values at the mean of all arms, which keeps the arms balanced, or at a new level."""
        name = values.name
        lacking = values.isna()
        if lacking.all():
            raise InputError(f"The baseline covariate '{name}' is missing for every subject.")
        if name in self.roles.of_responder:
            raise InputError(
                f"'{name}' is missing for subject {listing(values.index[lacking], 4)}, and a mean "
                "cannot stand in for it in responder. Fill it in, or pass missing='drop'."
            )
        if self._is_factor(values):
            levels = [spelt(level) for level in sorted_levels(values)]
            labels = values.astype(object).map(spelt).mask(lacking, _OWN_LEVEL)
            filled = labels.astype(pd.CategoricalDtype(list(dict.fromkeys([*levels, _OWN_LEVEL]))))
            words = f"a level of its own, '{_OWN_LEVEL}'"
        else:
            mean = np.average(values[~lacking].astype(float), weights=self.panel.weights[~lacking])
            filled = values.astype(float).fillna(mean)
            words = f"the mean of all arms, {mean:.4g}"
        who = counted(int(lacking.sum()), "subject")
        self.notes.append(f"For {who}, the empty baseline '{name}' takes {words}.")
        return filled

    def _fill_exposure(self, name: str) -> None:
        """With the median of each visit, since periods can differ in length."""
        panel = self.given.with_columns([name])
        exposure = pd.Series(as_numbers(self.frame[name]))
        lacking = borrowed_exposures(panel, name).ravel()
        if name == self.roles.exposure:
            lacking |= (exposure <= 0).to_numpy()
        lacking &= ~self._observed.ravel()
        if not lacking.any():
            return
        known = exposure.mask(lacking)
        visits = every_cell(panel).occasion
        typical = known.groupby(visits).transform("median").fillna(known.median())
        self.frame[name] = exposure.mask(lacking, typical)
        self.notes.append(
            f"Where a missing count has no '{name}', it is imputed for the median of that visit."
        )

    def _exposures(self) -> list[str]:
        """The plan's, and the numbers in the offsets of a model for counts."""
        names = [] if self.roles.exposure is None else [self.roles.exposure]
        for formula in self.given.formulas.responses:
            if family_of(formula).link == "log":
                names += formula.shared.offset_columns
        reserved = ("S", self.panel.time, *self.given.formulas.feedback)
        return [name for name in dict.fromkeys(names) if name not in reserved]

    def fill_changing_covariates(self) -> None:
        subjects = self.frame[self.panel.subject]
        for name in self._exposures():
            self._fill_exposure(name)
        if self.roles.missing == Missing.CARRY:
            for name in self.changing:
                self.frame[name] = self.frame[name].groupby(subjects, observed=True).ffill()

    def leave_out_opening_visits(self) -> pd.Index:
        has_one_plain_response = len(self.responses) == 1 and not self.given.formulas.feedback
        if self.roles.keeps_baseline_visit or self.panel.in_sequence or not has_one_plain_response:
            return self.panel.occasions[:0]
        count = count_opening_visits(
            self.frame[self.kept_subjects.repeat(len(self.kept_visits))],
            len(self.kept_visits),
            self.responses[0],
            self.baseline,
            make_family(self.spec.responses[0].family).discrete,
        )
        self.kept_visits[:count] = False
        if count:
            self.cautions.append(opening_caution(self.panel.time, self.panel.occasions[:count]))
        return self.panel.occasions[:count]

    def leave_out_empty_visits(self) -> pd.Index:
        """A model has no term for a planned visit at which nobody was seen."""
        empty = self.kept_visits & ~self._observed[self.kept_subjects].any(axis=0)
        self.kept_visits &= ~empty
        return self.panel.occasions[empty]

    def _leave_out_unmatched(self, has_response: Bools) -> None:
        """Nothing can be imputed for an arm or a centre in which nobody has a response."""
        for name in (self.roles.by, *self.baseline):
            values = self.frame[name].iloc[:: len(self.kept_visits)]
            if name != self.roles.by and not self._is_factor(values):
                continue
            unmatched = self.kept_subjects & ~values.isin(values[has_response]).to_numpy()
            if unmatched.any():
                self.kept_subjects &= ~unmatched
                sentence = (
                    f"Nobody with {name} = {listing(values[unmatched].unique(), 4)} has a response, "
                    f"so that leaves out {counted(int(unmatched.sum()), 'subject')} "
                    f"({listing(self.panel.subjects[unmatched], 4)}). To keep them, merge that level "
                    "with another."
                )
                self.cautions.append(Caution("subjects_dropped", sentence))

    def choose_population(self) -> None:
        has_response = self.kept_subjects & self._observed[:, self.kept_visits].any(axis=1)
        if self.roles.population == WhoCounts.ALL:
            self._leave_out_unmatched(has_response)
        unseen = self.kept_subjects & ~has_response
        if not unseen.any():
            return
        who = (
            f"{counted(int(unseen.sum()), 'subject')} with no response to analyse "
            f"({listing(self.panel.subjects[unseen], 4)})"
        )
        if self.roles.population == WhoCounts.ALL:
            self.notes.append(f"The population includes {who}.")
            return
        self.kept_subjects &= ~unseen
        sentence = (
            f"population='observed' leaves out {who}. If leaving so early depends on the arm, that "
            "biases the effect."
        )
        self.cautions.append(Caution("observed_population", sentence))

    def _subjects_as_copies(self) -> Ints | None:
        """A subject of whole weight w as w subjects, who each get imputations of their own."""
        weights = self.panel.weights[self.kept_subjects]
        if self.spec.weights is None or (weights % 1 != 0).any() or weights.sum() > _MOST_COPIES:
            return None
        size = int(weights.sum()) * len(self.kept_visits) * self.frame.shape[1]
        check_limit("array cells", size, "The table of copies")
        return np.flatnonzero(self.kept_subjects).repeat(weights.astype(np.int64))

    def keep_what_is_analysed(self) -> None:
        copies = self._subjects_as_copies()
        subjects = np.flatnonzero(self.kept_subjects) if copies is None else copies
        visits = np.flatnonzero(self.kept_visits)
        if not len(subjects):
            raise InputError("No subject is left to analyse.")
        rows = subjects[:, None] * len(self.kept_visits) + visits
        self.frame = self.frame.iloc[rows.ravel()].reset_index(drop=True)
        self.sources = self.sources[rows.ravel()]
        self.spec = replace(self.spec, occasions=tuple(self.panel.occasions[visits]))
        if copies is not None:
            self.frame[self.panel.subject] = np.arange(len(copies)).repeat(len(visits))
            self.spec = replace(self.spec, weights=None)

    def add_occasion_columns(self) -> tuple[str, str]:
        """The visit as a factor, and as a number."""
        labels = self.panel.occasions[self.kept_visits].astype(str)
        positions = np.tile(np.flatnonzero(self.kept_visits), len(self.frame) // len(labels))
        taken = pd.DataFrame(columns=[*self.frame.columns, *self.given.frame.columns])
        occasion = unused_name("occasion", taken)
        steps = unused_name("steps", taken)
        codes = np.searchsorted(np.flatnonzero(self.kept_visits), positions)
        self.frame[occasion] = pd.Categorical.from_codes(codes, labels)
        self.frame[steps] = positions
        return occasion, steps

    def arms_left_out(self, analysed: Prepared) -> pd.Series:
        """The arm of each subject in the user's data who is not analysed, at whichever step."""
        by = self.roles.by
        owners = self.given.used[self.panel.subject].to_numpy()
        arms = self.given.given([by])[by].groupby(owners).first()
        kept = self.panel.subjects[self.kept_subjects]
        if self.spec.weights == self.given.spec.weights:  # Copies have other ids.
            kept = analysed.panel.subjects
        return arms[~arms.index.isin(kept)]

    def prepared_with(self, terms: list[str]) -> Prepared:
        """The frame as a panel, with more terms in the model's formulas."""
        formulas = [" + ".join([own.formula, *terms]) for own in self.spec.responses]
        missing = Missing.DROP if self.roles.missing == Missing.DROP else self.spec.missing
        spec = replace(
            self.spec, formula=tuple(formulas), missing=str(missing), fixed=(), nodes=None
        )
        with warnings_held():
            prepared = prepare(spec, self.frame)
        self.cautions += [w for w in prepared.panel.warnings if code_of(w) == "subjects_left_out"]
        n_dropped = self.frame[self.responses].count() - prepared.panel.rows[self.responses].count()
        if n_dropped.any():
            sentence = (
                f"Dropped {counted(int(n_dropped.sum()), 'response')} with an empty covariate."
            )
            self.cautions.append(Caution("responses_dropped", sentence))
        # The other columns are for completed data. In a formula, S is never the user's column.
        given = self.given.frame
        names = [name for name in self.given.other_columns if name not in (*self.frame, "S")]
        # Wide data are stacked one whole wave after another.
        rows = np.where(self.sources >= 0, self.sources % len(given), -1)
        others = given[names].reset_index(drop=True).reindex(rows).reset_index(drop=True)
        return replace(
            prepared,
            frame=pd.concat([self.frame, others], axis=1),
            panel=prepared.with_columns(self.frame.columns),
        )


def tidy(prepared: Prepared, roles: Roles) -> Tidied:
    """The data of the analysis, and what was done to get them."""
    tidying = _Tidying(prepared, roles)
    arms = tidying.add_arms_and_events()
    tidying.add_baseline()
    tidying.fill_changing_covariates()
    opening_visits = tidying.leave_out_opening_visits()
    empty_visits = tidying.leave_out_empty_visits()
    tidying.choose_population()
    tidying.keep_what_is_analysed()
    occasion, steps = tidying.add_occasion_columns()
    formula = None
    terms = []
    if roles.formula is not None:
        formula = renamed(roles.formula, prepared.spec.time, occasion)
        if arms.nunique() > 2 and arms.dtype.kind in "iuf":  # The codes of arms are no dose.
            formula = with_factor(formula, roles.by)
        terms.append(formula)
    if roles.exposure is not None:
        terms.append(f"offset(log({quoted(roles.exposure)}))")
    analysed = tidying.prepared_with(terms)
    return Tidied(
        prepared=analysed,
        occasion=occasion,
        steps=steps,
        formula=formula,
        opening_visits=opening_visits,
        empty_visits=empty_visits,
        left_out=tidying.arms_left_out(analysed),
        cautions=tidying.cautions,
        notes=tidying.notes,
    )
