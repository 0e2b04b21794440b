"""All the formulas of one model, parsed and checked against each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.formulas.expressions import MOST_BASIS_COLUMNS
from bayeslm.data.formulas.logic import with_comparisons_first
from bayeslm.data.formulas.random_slopes import random_slopes
from bayeslm.data.formulas.terms import Terms, parse_formula, parse_terms
from bayeslm.data.names import loose_name, quote_names
from bayeslm.data.spec import CHAIN_FORMULAS, ResponseSpec, Specification
from bayeslm.errors import InputError, listing


@dataclass(frozen=True)
class ResponseFormula:
    name: str
    spec: ResponseSpec
    shared: Terms
    varying: Terms
    is_hazard: bool = False
    random: Terms | None = None  # if there are random slopes

    @property
    def covariates(self) -> list[str]:
        trials = [self.spec.trials] if self.spec.trials else []
        random = self.random.columns if self.random else []
        return list(dict.fromkeys([*self.shared.columns, *self.varying.columns, *random, *trials]))


class Source(NamedTuple):
    """Where a covariate that is a response comes from."""

    response: str
    lag: int  # 0 for the same visit


@dataclass(frozen=True)
class Formulas:
    responses: list[ResponseFormula]
    hazard: ResponseFormula | None
    chain: dict[str, Terms]

    @property
    def parts(self) -> list[ResponseFormula]:
        return [*self.responses, *filter(None, [self.hazard])]

    @property
    def terms(self) -> list[Terms]:
        return [t for part in self.parts for t in (part.shared, part.varying, part.random) if t] + [
            *self.chain.values()
        ]

    @property
    def warnings(self) -> list[str]:
        return [
            f"'{part.shared.text}' asks for no intercept, but "
            + (
                "an ordinal model keeps one in place of its first cutpoint. Leave out the 0 or -1."
                if part.spec.family == "ordinal"
                else "each state keeps its own. Leave out the 0 or -1"
                + (
                    "."
                    if part.is_hazard
                    else ", or let other terms differ by state: varying='0 + x'."
                )
            )
            for part in self.parts
            if part.varying.has_intercept and not part.shared.has_intercept
        ]

    @property
    def response_names(self) -> list[str]:
        return [response.name for response in self.responses]

    @cached_property
    def fed(self) -> dict[str, Source]:
        """The columns of the formulas that are responses, or their lags."""
        names = self.response_names
        found = {c: Source(name, 1) for terms in self.terms for c, name in terms.lags.items()}
        return found | {
            c: Source(c, 0) for terms in self.terms for c in terms.columns if c in names
        }

    def has_lag(self, response: ResponseFormula) -> bool:
        return any(self.fed[name].lag for name in response.covariates if name in self.fed)

    @property
    def covariates(self) -> list[str]:
        """Without those that are ``fed``."""
        fed = self.fed
        groups = [part.covariates for part in (*self.responses, self.hazard) if part]
        groups += [terms.columns for terms in self.chain.values()]
        return list(dict.fromkeys(name for group in groups for name in group if name not in fed))


def with_explicit_formulas(spec: Specification, columns: pd.Index) -> Specification:
    """The specification with formulas that parse as meant, without knowing the columns."""

    def quoted(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(quoted, value))
        if isinstance(value, ChosenTerms):
            return value.rewritten(quoted)
        text = value and quote_names(value, columns)
        return with_comparisons_first(text) if text and spec.edition > 1 else text

    names = ("formula", "varying", "hazard", "random", *CHAIN_FORMULAS)
    return replace(spec, **{name: quoted(getattr(spec, name)) for name in names})


def _under_rules(part: ResponseFormula, spec: Specification) -> ResponseFormula:
    if spec.edition == 1:
        shared, varying = (terms.as_written(spec.lenders) for terms in (part.shared, part.varying))
        return replace(part, shared=shared, varying=varying)
    # The default of varying would bring back the intercept that the formula took out.
    if not part.shared.has_intercept and spec.states == 1 and part.spec.family != "ordinal":
        return replace(part, varying=part.varying.without_intercept())
    return part


def parse_formulas(spec: Specification) -> Formulas:
    responses = []
    for response in spec.responses:
        name, shared = parse_formula(response.formula, spec.edition)
        responses.append(
            ResponseFormula(
                name, response, shared, parse_terms(response.varying, "varying", spec.edition)
            )
        )
    hazard = None
    if spec.hazard is not None:
        shared = parse_terms(spec.hazard, "hazard", spec.edition)
        family = "exits" if spec.continuous else "categorical" if spec.exit_reason else "bernoulli"
        as_response = ResponseSpec(spec.hazard, family, None, "1", "shared", None)
        hazard = ResponseFormula("hazard", as_response, shared, parse_terms("1", "varying"), True)
    chain = {
        role: parse_terms(getattr(spec, role) or "0", role, spec.edition) for role in CHAIN_FORMULAS
    }
    # A choice among one state, or one class, has no parameters.
    unused = {
        "membership": spec.classes == 1,
        "initial": spec.states == 1,
        "transition": spec.states == 1,
    }
    chain |= {role: parse_terms("0", role) for role in chain if unused[role]}
    if spec.edition == 1:
        chain = {role: terms.as_written(spec.lenders) for role, terms in chain.items()}
    random = random_slopes(spec, [response.name for response in responses])
    responses = [replace(_under_rules(response, spec), random=random) for response in responses]
    formulas = Formulas(responses, hazard and _under_rules(hazard, spec), chain)
    _check_combinations(spec, formulas)
    return formulas


def check_responses(spec: Specification, formulas: Formulas, labels: pd.Index) -> None:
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
            raise InputError(
                f"The response '{name}' also stands as a covariate, under another spelling or as trials. "
                "To use it in a later formula, spell it in the same way."
            )


def _check_feedback(spec: Specification, formulas: Formulas) -> None:
    names, fed = formulas.response_names, formulas.fed
    elsewhere = formulas.chain | ({"hazard": formulas.hazard.shared} if formulas.hazard else {})
    for column, source in fed.items():
        if source.response not in names:
            raise InputError(
                f"{column} is not supported: lag takes a response ({listing(names)}). For a "
                "covariate's earlier value, make a column."
            )
        if source.lag and spec.continuous:
            raise InputError(
                f"{column} is not supported with occasions='continuous', where visits are not a "
                "fixed step apart. Use occasions='sequence'."
            )
        for role, terms in elsewhere.items():
            if column in terms.columns:
                raise InputError(
                    f"A response as a covariate ('{column}') is not supported in {role}."
                )
    for position, response in enumerate(formulas.responses):
        for column in {*response.shared.columns, *response.varying.columns} & {*names[position:]}:
            raise InputError(
                f"'{column}' cannot be a covariate in the formula for {response.name}: only a "
                f"response that is listed earlier can. For its previous value, write lag({column})."
            )


def _check_combinations(spec: Specification, formulas: Formulas) -> None:
    _check_feedback(spec, formulas)
    if formulas.hazard and "S" in formulas.covariates:
        raise InputError(
            "hazard is not supported with S in a formula: the joint model explains the dropout "
            "time, so it cannot also condition on it."
        )
    for terms in formulas.terms if spec.edition > 1 else ():
        for factor in terms.factors.values():
            if factor.basis_size > MOST_BASIS_COLUMNS:
                raise InputError(
                    f"A polynomial or spline of '{factor.columns[0]}' has {factor.basis_size} "
                    f"columns; the limit is {MOST_BASIS_COLUMNS}. Use fewer knots."
                )
    for name in spec.constant:
        if loose_name(name) in map(loose_name, (spec.time, *formulas.response_names)):
            raise InputError(f"constant cannot list '{name}', which is the time or a response.")
    for response in formulas.responses:
        if spec.classes > 1 and not response.varying.has_intercept:
            raise InputError("classes is not supported without an intercept in varying.")
    for part in formulas.parts:
        if spec.random and not part.varying.has_intercept:
            raise InputError("random is not supported without an intercept. Leave out the 0 or -1.")
