"""Parsing formulas into checked terms, before any data are touched."""

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from bayeslm.data.formulas.expressions import Expression, check_expression
from bayeslm.data.formulas.syntax import refuse_other_meanings, with_nesting_as_in_r
from bayeslm.data.spec import EDITION
from bayeslm.errors import InputError
from bayeslm.limits import LIMITS, check_limit

# Quoted text is passed over, so a column that is really called `lag(y)` stays one.
_LAG = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])lag\(\s*(`[^`]*`|[\w.]+)\s*\)""")


@dataclass(frozen=True)
class Terms:
    """The right-hand side of a formula."""

    text: str
    terms: tuple[Term, ...]  # without the offsets
    offsets: tuple[Term, ...]
    factors: dict[str, Expression]  # the parts of the terms, by their source text
    lenders: tuple[str, ...] = ()  # see Specification
    edition: int = EDITION

    @property
    def lags(self) -> dict[str, str]:
        """For each column that ``lag()`` stands for, the response that it comes from."""
        names = (match[1].strip("`") for match in _LAG.finditer(self.text) if match[1])
        return {f"lag({name})": name for name in names if f"lag({name})" in self.columns}

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the terms use, in order and once each."""
        names = (name for factor in self.factors.values() for name in factor.columns)
        return list(dict.fromkeys(names))

    @property
    def in_arithmetic(self) -> set[str]:
        """The columns that are computed with, and so must be numbers."""
        return {name for factor in self.factors.values() for name in factor.arithmetic}

    @property
    def functions(self) -> set[str]:
        """The transforms that the terms call."""
        return {name for factor in self.factors.values() for name in factor.calls}

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self.terms)

    def joined(self, other: "Terms") -> "Terms":
        """These terms, and then those of ``other`` that are new."""
        terms = self.terms + tuple(term for term in other.terms if term not in self.terms)
        return replace(self, terms=terms, factors=self.factors | other.factors)

    @property
    def offset_columns(self) -> list[str]:
        factors = [self.factors[factor.expr] for term in self.offsets for factor in term.factors]
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))

    def without_intercept(self) -> "Terms":
        return replace(self, terms=tuple(term for term in self.terms if term.degree))

    def as_written(self, lenders: tuple[str, ...]) -> "Terms":
        """The terms, to be evaluated as plain Python, as in edition 1."""
        factors = {source: factor._replace(code="") for source, factor in self.factors.items()}
        return replace(self, factors=factors, lenders=lenders, edition=1)

    @property
    def codes(self) -> dict[str, str]:
        """What is evaluated for each factor, by its source text."""
        codes = {}
        for number, (source, factor) in enumerate(self.factors.items()):
            # The number changes no value. It keeps apart two sources that have the same code.
            codes[source] = f"({factor.code}, {number})[0]" if factor.code else source
        return codes

    def evaluated(self, terms: Iterable[Term]) -> list[Term]:
        """Some of the terms as formulaic gets them, with ``codes`` in place of the user's text."""
        codes = self.codes

        def as_code(factor: Factor) -> Factor:
            code = codes.get(factor.expr, factor.expr)
            return factor if code == factor.expr else Factor(code, eval_method="python")

        return [Term(as_code(factor) for factor in term.factors) for term in terms]


def _most_terms(node: ASTNode) -> float:
    """An upper bound on the work of expanding a formula, which is exponential in its length."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = str(node.args[1])
        return sizes[0] ** min(int(power), 20) * int(power) if power.isdigit() else sizes[0]
    if symbol == ":":
        bound = sizes[0] * sizes[1]
    elif symbol == "*":
        bound = sizes[0] * sizes[1] + sum(sizes)
    else:
        bound = sum(sizes)
    return min(bound, 1e9)


def _reason(text: str, error: Exception) -> str:
    """Why a formula failed to parse, in the user's terms where the cause is a known one."""
    if "as.factor(" in text:
        return "write factor() for as.factor()."
    if text.count("`") % 2:
        return "a backtick is not closed. If it is part of a column's name, rename the column."
    if "__formulaic_variables_available__" in str(error):
        return "list the columns in place of the dot."
    if isinstance(error, SyntaxError):
        for quoted, bare in re.findall(r"[({]\s*(?:`([^`]*)`|(\w+)\s*[,)}])", text):
            name = quoted or bare
            if keyword.iskeyword(name) or not re.sub(r"\W", "", f"_{name}").isidentifier():
                return f"the name '{name}' cannot stand inside a function. Rename the column."
    without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    return without_colours.split("\n")[0]


def _lag_as_column(match: re.Match[str]) -> str:
    """lag(y) in backticks, so that it parses as the name of a column."""
    if not match[1]:
        return match[0]
    return f"`lag({match[1].strip('`')})`"


@lru_cache(
    maxsize=256
)  # A model has many formulas, most of them '1', and each takes a millisecond.
def _parse(text: str, role: str, edition: int) -> Formula:
    """Formulaic's reading of the text, with its errors as ours."""
    check_limit("formula characters", len(text), role)
    plain = with_nesting_as_in_r(text, role) if edition >= 3 else text
    plain = _LAG.sub(_lag_as_column, plain)
    try:
        if _most_terms(DefaultFormulaParser().get_ast(plain)) > 10 * LIMITS["parameters"]:
            raise InputError(f"{role} '{text}' expands to too many terms.")
        return Formula(plain)
    except InputError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        RecursionError,
        IndexError,
        TypeError,
    ) as error:
        raise InputError(f"{role} '{text}' cannot be read: {_reason(text, error)}") from None


def _checked(text: str, parsed: Formula, role: str, edition: int) -> Terms:
    """A parsed right-hand side as ``Terms``, with its offsets set apart."""
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"{role} '{text}' must be a sum of terms, with no '|' and no further '~'. "
            "State-specific terms go in varying."
        )
    if edition >= 3:
        refuse_other_meanings(text, parsed, role)
    terms = []
    offsets = []
    factors = {}
    for term in parsed:
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON:
                factors[factor.expr] = check_expression(factor.expr)
            elif factor.eval_method is Factor.EvalMethod.LOOKUP:
                factors[factor.expr] = Expression(columns=(factor.expr,))
        used = [factors[factor.expr] for factor in term.factors if factor.expr in factors]
        if not any("offset" in expression.calls for expression in used):
            terms.append(term)
        elif role in ("formula", "hazard") and len(used) == 1 and used[0].function == "offset":
            offsets.append(term)
        else:
            raise InputError(f"offset() is not supported inside another term, or in {role}.")
    return Terms(text, tuple(terms), tuple(offsets), factors, edition=edition)


def parse_terms(text: str, role: str, edition: int = EDITION) -> Terms:
    """The terms of a formula with no response. ``role`` is the argument's name, for messages."""
    if not text.strip():
        raise InputError(f"{role} is empty. Write '1' for an intercept alone.")
    parsed = _parse(text.strip().removeprefix("~"), role, edition)
    return _checked(text, parsed, role, edition)


def parse_formula(text: str, edition: int = EDITION) -> tuple[str, Terms]:
    """The response column and the terms of 'response ~ terms'."""
    parsed = _parse(text, "formula", edition)
    left = getattr(parsed, "lhs", None)
    if not isinstance(left, SimpleFormula):
        raise InputError(f"formula '{text}' must have the form 'response ~ terms'.")
    factors = [factor for term in left for factor in term.factors]
    if len(factors) != 1 or factors[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise InputError(
            f"The left side of '{text}' must be one column. Make a transformed response a column "
            "of its own, and give several responses a formula each."
        )
    return factors[0].expr, _checked(text, parsed.rhs, "formula", edition)
