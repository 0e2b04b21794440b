"""The terms of a trial's analysis and of its mean model, as text."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from bayeslm.analysis.effects.arms import arm_term
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.events import Strategy
from bayeslm.data.columns import has_column
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import parse_formula, parse_terms
from bayeslm.data.names import loose_name, quote_names, quoted
from bayeslm.errors import InputError, as_list, check_kind

_QUOTED_TEXT = r""""[^"]*"|'[^']*'"""
# A function with up to two more levels of brackets inside it, or an expression in braces.
_CALL = r"[\w.]+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|\{[^}]*\}"


def _term_text(term: Term) -> str:
    texts = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            texts.append(quoted(factor.expr))
        elif re.fullmatch(r"[\w.]+\([^()]*\)", factor.expr):
            texts.append(factor.expr)
        else:
            texts.append(f"{{{factor.expr}}}")
    return ":".join(texts)


def single_terms(adjust: Sequence[str] | None, frame: pd.DataFrame) -> list[str]:
    """The entries of ``adjust`` as one term each, however they were split into strings."""
    texts = []
    for entry in as_list(() if adjust is None else adjust):
        check_kind("Each entry of adjust", entry, str, "a column's name, or a term like 'C(site)'")
        text = quoted(entry) if has_column(frame, entry) else quote_names(entry, frame.columns)
        terms = parse_terms(text, "adjust").without_intercept().terms
        if len(terms) == 1:
            texts.append(text)
        else:
            texts.extend(_term_text(term) for term in terms)
    return list(dict.fromkeys(texts))


def columns_of(terms: Sequence[str], role: str) -> list[str]:
    """The columns that some terms use."""
    return parse_terms(" + ".join(terms), role).columns if terms else []


def written_terms(formula: str, response: str, by: str, frame: pd.DataFrame) -> str:
    """The right-hand side of the analyst's ``formula``, which may leave out the response."""
    check_kind("formula", formula, str, "terms, such as '(arm + base) * week + region'")
    left, _, terms = quote_names(formula, frame.columns).rpartition("~")
    if left.strip() and loose_name(parse_formula(f"{left} ~ 1")[0]) != loose_name(response):
        raise InputError(f"formula is of {left.strip()}, but the response is {response}.")
    terms = terms.strip()
    if by not in parse_formula(f"{quoted(response)} ~ {terms}")[1].columns:
        raise InputError(f"formula '{formula}' does not have the arm, '{by}', so it has no effect.")
    return terms


def renamed(terms: str, old: str, new: str) -> str:
    """The terms with another name for one column."""
    own = rf"`{re.escape(old)}`|(?<![\w.]){re.escape(old)}(?![\w.(])"
    pattern = rf"({own})|`[^`]*`|{_QUOTED_TEXT}"
    return re.sub(pattern, lambda match: new if match[1] else match[0], terms, flags=re.IGNORECASE)


def with_factor(terms: str, name: str) -> str:
    """The terms with a column as a factor, wherever it is not inside a function."""
    own = rf"`{re.escape(name)}`|(?<![\w.]){re.escape(name)}(?![\w.(])"
    pattern = rf"({own})|`[^`]*`|{_CALL}"
    return re.sub(
        pattern,
        lambda match: f"C({match[1]})" if match[1] else match[0],
        terms,
        flags=re.IGNORECASE,
    )


def _is_identified_at_every_visit(estimand: Estimand, term: str) -> bool:
    """Whether those who are seen at each visit, before any event, show all of a term's effects."""
    trial = estimand.trial
    parsed = parse_terms(term, "adjust")
    subjects = trial.at_every_visit[1][parsed.columns].iloc[:: trial.n_visits]
    matrix = Encoder.learn(parsed, subjects)[1]
    matrix = matrix - matrix.mean(axis=0)
    rank = np.linalg.matrix_rank(matrix)
    untrained = trial.after_event(*(rule for rule in Strategy if rule != Strategy.TREATMENT_POLICY))
    return all(
        np.linalg.matrix_rank(matrix[seen] - matrix[seen][0]) >= rank
        for seen in (trial.observed & ~untrained).T
        if seen.any()
    )


def default_terms(estimand: Estimand, occasion: str) -> str:
    """The arm and each narrow baseline term by occasion, and the other baseline terms once.

    The arms must be free to differ at every visit, or the imputations would pull the effect
    towards the model's own.
    """
    trial = estimand.trial
    baseline = estimand.baseline
    changing = [term for term in baseline.changing if _is_identified_at_every_visit(estimand, term)]
    constant = [term for term in baseline.terms if term not in changing]
    by_occasion = " + ".join([arm_term(trial.panel, trial.arms), *changing])
    if trial.n_visits > 1:
        by_occasion = f"({by_occasion}) * {occasion}" if changing else f"{by_occasion} * {occasion}"
    return " + ".join([by_occasion, *constant])
