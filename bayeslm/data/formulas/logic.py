"""Giving yes-or-no values inside a term the meaning that they have in R, and not NumPy's."""

import ast
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[<>=!]=|.""", re.DOTALL)
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_AND_OR = ("&", "|")
_CLOSING = {"(": ")", "{": "}", "[": "]"}


def _bracket_comparisons(tokens: Iterator[str], closing: str) -> str:
    """The text up to and with a closing bracket, with brackets round comparisons beside & or |.

    At the outermost level ``closing`` is empty, and nothing is changed: | is no logic there.
    """
    finished = ""
    operand: list[str] = []
    follows_logic = False
    for token in tokens:
        if token in _CLOSING:
            operand.append(token + _bracket_comparisons(tokens, _CLOSING[token]))
            continue
        if token not in (*_AND_OR, ",", closing):
            operand.append(token)
            continue
        text = "".join(operand)
        is_beside_logic = follows_logic or token in _AND_OR
        if closing and is_beside_logic and _COMPARISONS & set(operand):
            text = text.replace(text.strip(), f"({text.strip()})")
        finished += text + token
        operand = []
        follows_logic = token in _AND_OR
        if token == closing:
            break
    return finished + "".join(operand)


def with_comparisons_first(formula: str) -> str:
    """The formula with a == 1 & b written as (a == 1) & b. Python would read a == (1 & b)."""
    if not re.search("[&|]", formula):
        return formula
    try:
        return _bracket_comparisons(iter(_TOKEN.findall(formula)), closing="")
    except RecursionError:
        return formula  # The parser refuses it.


def _as_number(values: pd.Series, _call_number: int = 0) -> pd.Series:
    """True and false as 1 and 0. Anything else stays as it is."""
    is_yes_no = getattr(getattr(values, "dtype", None), "kind", "") == "b"
    return values.astype(np.int64) if is_yes_no else values


def _as_truth(values: pd.Series) -> pd.Series:
    """Any number but 0 as true."""
    # An undefined value must stay so, where != 0 would make it true.
    if not np.isfinite(values).all():
        raise ValueError("a side of & or | is infinite or undefined")
    return values != 0


def _as_factor(values: pd.Series) -> pd.Series:
    """True and false as the two levels of a factor."""
    values = pd.Series(values)
    if not values.isin([0, 1]).all():
        raise ValueError("it must be true or false")
    return values.astype(bool).astype(pd.CategoricalDtype([False, True]))


FUNCTIONS = {
    "_bayeslm_number": _as_number,
    "_bayeslm_truth": _as_truth,
    "_bayeslm_factor": _as_factor,
}


def as_factor_code(code: str) -> str:
    """Code that gives a true-or-false expression as a factor."""
    return f"_bayeslm_factor({code})"


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_bayeslm_{function}"), list(arguments), [])


class LogicAsInR(ast.NodeTransformer):
    """Rewrites an expression: arithmetic counts true as 1, and logic takes all but 0 as true.

    The functions that are named in ``keep_type`` get their argument as it is.
    """

    def __init__(self, keep_type: tuple[str, ...]) -> None:
        self.keep_type = keep_type
        self.n_calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        kind = "truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "number"
        left = _call(kind, self.visit(node.left))
        right = _call(kind, self.visit(node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        kind = "truth" if isinstance(node.op, ast.Invert) else "number"
        return ast.UnaryOp(node.op, _call(kind, self.visit(node.operand)))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        n_values = 2 if name.endswith(("minimum", "maximum")) else 1
        for i in range(n_values):
            node.args[i] = self.visit(node.args[i])
            if name not in self.keep_type:
                # Formulaic keeps one centre for two calls that read alike, so each gets a number.
                self.n_calls += 1
                node.args[i] = _call("number", node.args[i], ast.Constant(self.n_calls))
        return node
