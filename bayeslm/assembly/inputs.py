"""From a specification and a user's frame to parsed formulas and a panel with no missing covariate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools
from bayeslm.data.columns import as_frame, is_text, select_columns
from bayeslm.data.formulas import Terms, parse_formula, parse_terms
from bayeslm.data.names import loose_name, quote_names
from bayeslm.data.panel import Panel, build_panel
from bayeslm.data.spec import CHAIN_FORMULAS, ResponseSpec, Specification
from bayeslm.data.wide import check_layout, lengthen
from bayeslm.errors import InputError, counted, listing, name_rows


@dataclass(frozen=True)
class ResponseFormula:
    name: str
    spec: ResponseSpec
    shared: Terms
    varying: Terms
    is_hazard: bool = False

    @property
    def covariates(self) -> list[str]:
        trials = [self.spec.trials] if self.spec.trials else []
        return list(dict.fromkeys([*self.shared.columns, *self.varying.columns, *trials]))


@dataclass(frozen=True)
class Formulas:
    responses: list[ResponseFormula]
    hazard: ResponseFormula | None
    chain: dict[str, Terms]

    @property
    def response_names(self) -> list[str]:
        return [response.name for response in self.responses]

    @property
    def covariates(self) -> list[str]:
        groups = [part.covariates for part in (*self.responses, self.hazard) if part]
        groups += [terms.columns for terms in self.chain.values()]
        return list(dict.fromkeys(name for group in groups for name in group))


def with_quoted_names(spec: Specification, columns: pd.Index) -> Specification:
    """The specification with formulas that parse without knowing the columns."""

    def quoted(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(quoted, value))
        return value and quote_names(value, columns)

    names = ("formula", "varying", "hazard", *CHAIN_FORMULAS)
    return replace(spec, **{name: quoted(getattr(spec, name)) for name in names})


def parse_formulas(spec: Specification) -> Formulas:
    responses = []
    for response in spec.responses:
        name, shared = parse_formula(response.formula)
        responses.append(
            ResponseFormula(name, response, shared, parse_terms(response.varying, "varying"))
        )
    hazard = None
    if spec.hazard is not None:
        shared = parse_terms(spec.hazard, "hazard")
        as_response = ResponseSpec(spec.hazard, "bernoulli", None, "1", "shared", None)
        hazard = ResponseFormula("hazard", as_response, shared, parse_terms("1", "varying"), True)
    chain = {role: parse_terms(getattr(spec, role) or "0", role) for role in CHAIN_FORMULAS}
    # A choice among one state, or one class, has no parameters.
    unused = {
        "membership": spec.classes == 1,
        "initial": spec.states == 1,
        "transition": spec.states == 1,
    }
    chain |= {role: parse_terms("0", role) for role in chain if unused[role]}
    formulas = Formulas(responses, hazard, chain)
    _check_combinations(spec, formulas)
    return formulas


def _check_responses(spec: Specification, formulas: Formulas, labels: pd.Index) -> None:
    """A response plays no other part, however its name is spelt."""
    by_loose_name = {loose_name(label): label for label in labels}

    def column(name: str) -> str:
        if name == "S" or name in labels:
            return name
        return by_loose_name.get(loose_name(name), loose_name(name))

    names = formulas.response_names
    for name in names:
        if [*map(column, names)].count(column(name)) > 1 or (name == "hazard" and formulas.hazard):
            raise InputError(f"Two parts of the model are called '{name}'. Rename one column.")
        if column(name) in map(column, (spec.subject, spec.time)):
            raise InputError(f"'{name}' cannot be both the response and the subject or time.")
        if column(name) in map(column, formulas.covariates):
            raise InputError(f"A response as a covariate ('{name}') is not supported.")


def _check_combinations(spec: Specification, formulas: Formulas) -> None:
    if formulas.hazard and "S" in formulas.covariates:
        raise InputError(
            "hazard is not supported with S in a formula: the joint model explains the dropout "
            "time, so it cannot also condition on it."
        )
    for response in formulas.responses:
        if spec.classes > 1 and not response.varying.has_intercept:
            raise InputError("classes is not supported without an intercept in varying.")


def used_columns(spec: Specification, formulas: Formulas) -> list[str]:
    covariates = [name for name in formulas.covariates if name != "S"]
    named = [name for name in (spec.dropout, spec.weights, spec.censored) if name]
    return list(
        dict.fromkeys([spec.subject, spec.time, *formulas.response_names, *covariates, *named])
    )


def blank_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Empty text is an empty cell, as in a file."""
    blanks = {
        name: frame[name].astype(str).str.strip() == "" for name in frame if is_text(frame[name])
    }
    return frame.assign(
        **{str(n): frame[n].mask(blank) for n, blank in blanks.items() if blank.any()}
    )


def _missing_covariates(panel: Panel, formulas: Formulas) -> dict[str, Bools]:
    """For each column, the rows that need it and lack it."""
    rows, first = panel.rows, panel.cells.occasion == 0
    needs = [(r.covariates, rows[r.name].notna().to_numpy()) for r in formulas.responses]
    if formulas.hazard:
        needs.append((formulas.hazard.covariates, panel.observed))
    for role, terms in formulas.chain.items():
        needs.append((terms.columns, panel.observed & (~first if role == "transition" else first)))
    lacking: dict[str, Bools] = {}
    for columns, where in needs:
        for name in columns:
            if name != "S" and (absent := rows[name].isna().to_numpy() & where).any():
                lacking[name] = lacking.get(name, False) | absent
    return lacking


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


def load_panel(spec: Specification, formulas: Formulas, data: Any) -> tuple[pd.DataFrame, Panel]:
    """The columns that the model uses, as given, and the panel made from them."""
    names, responses = used_columns(spec, formulas), formulas.response_names
    data = as_frame(data)
    _check_responses(spec, formulas, data.columns)
    check_layout(data, spec.time, responses)
    data, notes = lengthen(data, spec.time, responses, [n for n in names if n not in responses])
    given = frame = blank_as_missing(select_columns(data, names))
    if not len(frame):
        raise InputError("The data have no rows.")
    dropped: list[Any] = []
    while True:
        seen = frame[formulas.response_names].notna()
        for name in seen.columns[~seen.any()]:
            cause = " once the rows with missing covariates are dropped" if dropped else ""
            raise InputError(f"The response '{name}' is missing in every row{cause}.")
        observed = seen.any(axis=1).to_numpy()
        panel = build_panel(frame, spec.subject, spec.time, observed, spec.occasions, spec.dropout)
        lacking = _missing_covariates(panel, formulas)
        if not lacking:
            break
        if spec.missing == "error":
            where = "; ".join(
                f"'{n}' in {name_rows(panel.rows.index[r])}" for n, r in lacking.items()
            )
            raise InputError(
                f"A covariate is missing beside an observed response: {where}. Fill it in, or pass "
                "missing='drop' (--missing drop) to treat those visits as unobserved."
            )
        bad = panel.rows[np.any(list(lacking.values()), axis=0)]
        dropped += list(bad.index)
        keys = [spec.subject, spec.time]
        gone = pd.MultiIndex.from_frame(frame[keys]).isin(pd.MultiIndex.from_frame(bad[keys]))
        frame = frame.assign(**{name: frame[name].mask(gone) for name in formulas.response_names})
    if dropped:
        panel.warnings.append(
            f"Dropped {counted(len(dropped), 'response')} with a missing covariate "
            f"({given.index.name or 'row'} {listing(dropped)}). S is counted without them."
        )
    _refuse_shadowed_s(data, spec, formulas, panel)
    panel.notes.extend(notes)
    return given, panel


def check_inputs(spec: Specification, data: pd.DataFrame) -> None:
    """The checks that need no model, on a frame small enough that doing them twice costs nothing."""
    if len(data) < 100_000:
        spec = with_quoted_names(spec, data.columns)
        load_panel(spec, parse_formulas(spec), data)
