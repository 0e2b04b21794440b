"""All the formulas of one model, parsed and checked against each other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.formulas.expressions import FACTORS, MOST_BASIS_COLUMNS
from bayeslm.data.formulas.logic import with_comparisons_first
from bayeslm.data.formulas.random_slopes import random_slopes
from bayeslm.data.formulas.terms import Terms, parse_formula, parse_terms
from bayeslm.data.names import loose_name, quote_names
from bayeslm.data.spec import CHAIN_FORMULAS, ResponseSpec, Specification
from bayeslm.errors import Caution, InputError, listing


@dataclass(frozen=True)
class ResponseFormula:
    """The terms of one response, or of the hazard."""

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

    @property
    def intercept_warnings(self) -> list[str]:
        """Of a formula that asks for no intercept, and gets one all the same."""
        if self.shared.has_intercept or not self.varying.has_intercept:
            return []
        if self.spec.family == "ordinal":
            why = (
                "an ordinal model keeps one in place of its first cutpoint. Leave out the 0 or -1."
            )
        elif self.is_hazard:
            why = "each state keeps its own. Leave out the 0 or -1."
        else:
            why = (
                "each state keeps its own. Leave out the 0 or -1, or let other terms differ by "
                "state: varying='0 + x'."
            )
        return [Caution("intercept_kept", f"'{self.shared.text}' asks for no intercept, but {why}")]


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
        """The responses, and then the hazard if there is one."""
        return self.responses if self.hazard is None else [*self.responses, self.hazard]

    @property
    def terms(self) -> list[Terms]:
        of_parts = [terms for part in self.parts for terms in (part.shared, part.varying)]
        of_parts += [part.random for part in self.parts if part.random]
        return [*of_parts, *self.chain.values()]

    @property
    def intensities(self) -> list[Terms]:
        """The terms of the moves and of the exits."""
        if self.hazard is None:
            return [self.chain["transition"]]
        return [self.chain["transition"], self.hazard.shared, self.hazard.varying]

    @property
    def warnings(self) -> list[str]:
        return [warning for part in self.parts for warning in part.intercept_warnings]

    @property
    def response_names(self) -> list[str]:
        return [response.name for response in self.responses]

    @cached_property
    def lags(self) -> dict[str, str]:
        """For each column that ``lag()`` stands for, the response that it comes from."""
        return {column: name for terms in self.terms for column, name in terms.lags.items()}

    @cached_property
    def feedback(self) -> dict[str, Source]:
        """The columns of the formulas that are responses, or their lags."""
        sources = {column: Source(name, lag=1) for column, name in self.lags.items()}
        for terms in self.terms:
            for column in terms.columns:
                if column in self.response_names:
                    sources[column] = Source(column, lag=0)
        return sources

    def sources_of(self, part: ResponseFormula) -> dict[str, Source]:
        """The responses among the covariates of one part, by their column."""
        return {name: self.feedback[name] for name in part.covariates if name in self.feedback}

    def without_responses(self, columns: list[str]) -> list[str]:
        return [name for name in columns if name not in self.feedback]

    def has_lag(self, response: ResponseFormula) -> bool:
        return any(source.lag for source in self.sources_of(response).values())

    def has_own_lag(self, response: ResponseFormula) -> bool:
        return Source(response.name, lag=1) in self.sources_of(response).values()

    @property
    def responses_feed_responses(self) -> bool:
        return any(self.sources_of(response) for response in self.responses)

    @property
    def responses_in_hazard(self) -> list[str]:
        return [] if self.hazard is None else list(self.sources_of(self.hazard))

    @property
    def covariates(self) -> list[str]:
        """Every column of the formulas that is not a response."""
        names = [name for part in self.parts for name in part.covariates]
        names += [name for terms in self.chain.values() for name in terms.columns]
        return self.without_responses(list(dict.fromkeys(names)))

    @property
    def needed_at_entry(self) -> set[str]:
        """The covariates of the chain and the hazard."""
        names = {name for terms in self.chain.values() for name in terms.columns}
        return names if self.hazard is None else names | set(self.hazard.covariates)

    @property
    def factor_columns(self) -> set[str]:
        """The columns that a formula makes a factor of, whatever their type."""
        factors = [factor for terms in self.terms for factor in terms.factors.values()]
        arguments = {f.argument.strip("`") for f in factors if f.function in FACTORS}
        return {name for factor in factors for name in factor.columns if name in arguments}


def with_explicit_formulas(spec: Specification, columns: pd.Index) -> Specification:
    """The specification with formulas that parse as meant, without knowing the columns."""

    def quoted(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(quoted, value))
        if isinstance(value, ChosenTerms):
            return value.rewritten(quoted)
        if not value:
            return value
        text = quote_names(value, columns)
        return with_comparisons_first(text) if spec.edition > 1 else text

    names = ("formula", "varying", "hazard", "random", *CHAIN_FORMULAS)
    return replace(spec, **{name: quoted(getattr(spec, name)) for name in names})


def _under_rules(part: ResponseFormula, spec: Specification) -> ResponseFormula:
    """The part as the specification's edition reads it."""
    if spec.edition == 1:
        shared = part.shared.as_written(spec.lenders)
        return replace(part, shared=shared, varying=part.varying.as_written(spec.lenders))
    # The default of varying would bring back the intercept that the formula took out.
    if not part.shared.has_intercept and spec.states == 1 and part.spec.family != "ordinal":
        return replace(part, varying=part.varying.without_intercept())
    return part


def _parse_hazard(spec: Specification) -> ResponseFormula | None:
    if spec.hazard is None:
        return None
    if spec.continuous:
        family = "exits"
    elif spec.exit_reason:
        family = "categorical"
    else:
        family = "bernoulli"
    as_response = ResponseSpec(
        formula=spec.hazard,
        family=family,
        link=None,
        varying="1",
        dispersion="shared",
        trials=None,
        forbidden=spec.forbidden_exits,
    )
    hazard = ResponseFormula(
        name="hazard",
        spec=as_response,
        shared=parse_terms(spec.hazard, "hazard", spec.edition),
        varying=parse_terms("1", "varying"),
        is_hazard=True,
    )
    return _under_rules(hazard, spec)


def _parse_chain(spec: Specification) -> dict[str, Terms]:
    chain = {}
    for role in CHAIN_FORMULAS:
        terms = parse_terms(getattr(spec, role) or "0", role, spec.edition)
        choices = spec.classes if role == "membership" else spec.states
        if choices == 1:  # There is nothing to choose, and so no parameter.
            terms = parse_terms("0", role)
        chain[role] = terms.as_written(spec.lenders) if spec.edition == 1 else terms
    return chain


def parse_formulas(spec: Specification) -> Formulas:
    responses = []
    for response in spec.responses:
        name, shared = parse_formula(response.formula, spec.edition)
        varying = parse_terms(response.varying, "varying", spec.edition)
        responses.append(_under_rules(ResponseFormula(name, response, shared, varying), spec))
    random = random_slopes(spec, [response.name for response in responses])
    responses = [replace(response, random=random) for response in responses]
    formulas = Formulas(responses, _parse_hazard(spec), _parse_chain(spec))
    _check_feedback(spec, formulas)
    _check_combinations(spec, formulas)
    return formulas


def check_responses(spec: Specification, formulas: Formulas, labels: pd.Index) -> None:
    """Refuse a response that plays another part too, however its name is spelt."""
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
                f"The response '{name}' also stands as a covariate, under another spelling or as "
                "trials. To use it in a later formula, spell it in the same way."
            )


def _check_response_in_hazard(column: str, source: Source, spec: Specification) -> None:
    if source.lag:
        raise InputError(
            f"{column} is not supported in hazard. There, {source.response} is already the "
            "response of the visit just made."
        )
    if spec.continuous:
        raise InputError(
            f"The response '{column}' is not supported in hazard with occasions='continuous': the "
            "hazard runs between visits, when the response is unknown. The states, or a random "
            "intercept, carry its level there."
        )


def _check_feedback(spec: Specification, formulas: Formulas) -> None:
    """Refuse a response as a covariate where the model could not draw it first."""
    names = formulas.response_names
    for column, source in formulas.feedback.items():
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
        for role, terms in formulas.chain.items():
            if column in terms.columns:
                raise InputError(
                    f"A response as a covariate ('{column}') is not supported in {role}: the "
                    "states would no longer be a Markov chain. Put it in the formula."
                )
        if formulas.hazard is not None and column in formulas.hazard.covariates:
            _check_response_in_hazard(column, source, spec)
    for position, response in enumerate(formulas.responses):
        for column in (*response.shared.columns, *response.varying.columns):
            if column in names[position:]:
                raise InputError(
                    f"'{column}' cannot be a covariate in the formula for {response.name}: only a "
                    f"response that is listed earlier can. For its previous value, write lag({column})."
                )


def _check_combinations(spec: Specification, formulas: Formulas) -> None:
    if formulas.hazard and "S" in formulas.covariates:
        raise InputError(
            "hazard is not supported with S in a formula: the joint model explains the dropout "
            "time, so it cannot also condition on it."
        )
    factors = [factor for terms in formulas.terms for factor in terms.factors.values()]
    for factor in factors:
        if spec.edition > 1 and factor.basis_size > MOST_BASIS_COLUMNS:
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
