"""Parsing formulas into checked terms, before any data are touched."""

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from bayeslm.data.formulas.expressions import Expression, check_expression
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
    factors: dict[str, Expression]
    lenders: tuple[str, ...] = ()  # see Specification

    @property
    def lags(self) -> dict[str, str]:
        """For each column that ``lag()`` stands for, the response that it comes from."""
        names = (match[1].strip("`") for match in _LAG.finditer(self.text) if match[1])
        return {f"lag({name})": name for name in names if f"lag({name})" in self.columns}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns))

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self.terms)

    def joined(self, other: "Terms") -> "Terms":
        terms = self.terms + tuple(term for term in other.terms if term not in self.terms)
        return replace(self, terms=terms, factors=self.factors | other.factors)

    def without_intercept(self) -> "Terms":
        return replace(self, terms=tuple(term for term in self.terms if term.degree))

    def as_written(self, lenders: tuple[str, ...]) -> "Terms":
        """To be evaluated as plain Python, as in edition 1."""
        factors = {source: factor._replace(code="") for source, factor in self.factors.items()}
        return replace(self, factors=factors, lenders=lenders)

    @property
    def codes(self) -> dict[str, str]:
        """What is evaluated for each factor. The number keeps any two apart."""
        return {
            source: f"({factor.code}, {i})[0]" if factor.code else source
            for i, (source, factor) in enumerate(self.factors.items())
        }

    def evaluated(self, terms: Iterable[Term]) -> list[Term]:
        codes = self.codes
        return [
            Term(
                f
                if codes.get(f.expr, f.expr) == f.expr
                else Factor(codes[f.expr], eval_method="python")
                for f in term.factors
            )
            for term in terms
        ]


def _most_terms(node: ASTNode) -> float:
    """An upper bound on the work of expanding a formula, which is exponential in its length."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    if node.operator.symbol in ("**", "^"):
        power = str(node.args[1])
        return sizes[0] ** min(int(power), 20) * int(power) if power.isdigit() else sizes[0]
    if node.operator.symbol in ("*", ":"):
        return min(sizes[0] * sizes[1] + (node.operator.symbol == "*") * sum(sizes), 1e9)
    return min(sum(sizes), 1e9)


def _reason(text: str, error: Exception) -> str:
    """Why a formula failed to parse, in the user's terms where the cause is a known one."""
    if "as.factor(" in text:
        return "write factor() for as.factor()."
    if "__formulaic_variables_available__" in str(error):
        return "list the columns in place of the dot."
    if isinstance(error, SyntaxError):
        for quoted, bare in re.findall(r"[({]\s*(?:`([^`]*)`|(\w+)\s*[,)}])", text):
            name = quoted or bare
            if keyword.iskeyword(name) or not re.sub(r"\W", "", f"_{name}").isidentifier():
                return f"the name '{name}' cannot stand inside a function. Rename the column."
    return re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]


def _parse(text: str, role: str) -> Formula:
    check_limit("formula characters", len(text), role)
    try:
        plain = _LAG.sub(lambda m: f"`lag({m[1].strip('`')})`" if m[1] else m[0], text)
        if _most_terms(DefaultFormulaParser().get_ast(plain)) > 10 * LIMITS["parameters"]:
            raise InputError(f"{role} '{text}' expands to too many terms.")
        return Formula(plain)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, IndexError) as error:
        raise InputError(f"{role} '{text}' cannot be read: {_reason(text, error)}") from None


def _checked(text: str, parsed: Formula, role: str) -> Terms:
    if not isinstance(parsed, SimpleFormula):
        raise InputError(
            f"{role} '{text}' must be a sum of terms, with no '|' and no further '~'. "
            "State-specific terms go in varying."
        )
    terms, offsets, factors = [], [], {}
    for term in parsed:
        for factor in term.factors:
            if factor.eval_method.value == "python":
                factors[factor.expr] = check_expression(factor.expr)
            elif factor.eval_method.value == "lookup":
                factors[factor.expr] = Expression((factor.expr,))
        used = [factors[factor.expr] for factor in term.factors if factor.expr in factors]
        if not any("offset" in expression.calls for expression in used):
            terms.append(term)
        elif role in ("formula", "hazard") and len(used) == 1 and used[0].function == "offset":
            offsets.append(term)
        else:
            raise InputError(f"offset() is not supported inside another term, or in {role}.")
    return Terms(text, tuple(terms), tuple(offsets), factors)


def parse_terms(text: str, role: str) -> Terms:
    """Parse a formula with no response. ``role`` is the argument's name, for messages."""
    if not text.strip():
        raise InputError(f"{role} is empty. Write '1' for an intercept alone.")
    return _checked(text, _parse(text.strip().removeprefix("~"), role), role)


def parse_formula(text: str) -> tuple[str, Terms]:
    """The response column and the terms of 'response ~ terms'."""
    parsed = _parse(text, "formula")
    left = getattr(parsed, "lhs", None)
    if not isinstance(left, SimpleFormula):
        raise InputError(f"formula '{text}' must have the form 'response ~ terms'.")
    factors = [factor for term in left for factor in term.factors]
    if len(factors) != 1 or factors[0].eval_method.value != "lookup":
        raise InputError(
            f"The left side of '{text}' must be one column. Make a transformed response a column "
            "of its own, and give several responses a formula each."
        )
    return factors[0].expr, _checked(text, parsed.rhs, "formula")
