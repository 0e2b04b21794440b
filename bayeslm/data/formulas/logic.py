"""Giving yes-or-no values inside a term the meaning that they have in R, and not NumPy's."""

import ast
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[<>=!]=|.""", re.DOTALL)
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_CLOSING = {"(": ")", "{": "}", "[": "]"}


def _bracketed(tokens: Iterator[str], closing: str) -> str:
    """The text up to a closing bracket, and that bracket."""
    done, operand, after_logic = "", list[str](), False
    for token in tokens:
        if token not in ("&", "|", ",", closing):
            operand.append(
                token + _bracketed(tokens, _CLOSING[token]) if token in _CLOSING else token
            )
            continue
        text = "".join(operand)
        if closing and (after_logic or token in "&|") and _COMPARISONS & set(operand):
            text = text.replace(text.strip(), f"({text.strip()})")
        done, operand, after_logic = done + text + token, [], token in "&|"
        if token == closing:
            break
    return done + "".join(operand)


def with_comparisons_first(formula: str) -> str:
    """a == 1 & b as (a == 1) & b. Python would read it as a == (1 & b)."""
    try:
        return (
            _bracketed(iter(_TOKEN.findall(formula)), "") if re.search("[&|]", formula) else formula
        )
    except RecursionError:
        return formula  # The parser refuses it.


def _number(values: pd.Series, _place: int = 0) -> pd.Series:
    is_yes_no = getattr(getattr(values, "dtype", None), "kind", "") == "b"
    return values.astype(np.int64) if is_yes_no else values


def _truth(values: pd.Series) -> pd.Series:
    # An undefined value must stay so, where != 0 would make it true.
    if not np.isfinite(values).all():
        raise ValueError("a side of & or | is infinite or undefined")
    return values != 0


FUNCTIONS = {"_bayeslm_number": _number, "_bayeslm_truth": _truth}


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_bayeslm_{function}"), list(arguments), [])


class Rewriter(ast.NodeTransformer):
    """Arithmetic counts true as 1, and logic takes any number but 0 as true."""

    def __init__(self, keep_type: tuple[str, ...]) -> None:
        self.keep_type, self.place = keep_type, 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        kind = "truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "number"
        return ast.BinOp(
            _call(kind, self.visit(node.left)), node.op, _call(kind, self.visit(node.right))
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        kind = "truth" if isinstance(node.op, ast.Invert) else "number"
        return ast.UnaryOp(node.op, _call(kind, self.visit(node.operand)))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        for i in range(2 if name.endswith(("minimum", "maximum")) else 1):
            node.args[i] = self.visit(node.args[i])
            if name not in self.keep_type:
                # Formulaic keeps one centre for two calls that read alike, so none may.
                self.place += 1
                node.args[i] = _call("number", node.args[i], ast.Constant(self.place))
        return node
