"""A formula's operators where formulaic would read them otherwise than R does."""

import re

from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from bayeslm.errors import InputError

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_ENDS_WITH_A_NAME = re.compile(r"[\w.]\s*$")
_NO_INTERCEPT = re.compile(r"(?<![\w.])0(?![\w.])|-\s*1(?![\w.])")


def _outline(text: str) -> str:
    """The formula's own operators: quoted text and the arguments of functions become underscores.

    Every character keeps its position. ``log(a - 1) + (b - 1)`` gives ``log_______ + (b - 1)``.
    """
    characters = list(_QUOTED.sub(lambda match: "_" * len(match[0]), text))
    depth_in_function = 0
    for position, character in enumerate(characters):
        opens_call = character == "(" and _ENDS_WITH_A_NAME.search(text, 0, position)
        if character == "{" or opens_call or (depth_in_function and character == "("):
            depth_in_function += 1
        if depth_in_function:
            characters[position] = "_"
            if character in ")}":
                depth_in_function -= 1
    return "".join(characters)


def _bracket_depth(outline: str, position: int) -> int:
    return outline.count("(", 0, position) - outline.count(")", 0, position)


def _right_operand(outline: str, start: int) -> str:
    """What follows an operator that ends at ``start``, up to the next that binds less tightly."""
    depth = 0
    for position in range(start, len(outline)):
        character = outline[position]
        if depth == 0 and character in "+-*/%)":
            return outline[start:position]
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
    return outline[start:]


def with_nesting_as_in_r(text: str, role: str) -> str:
    """The formula with ``a %in% b`` written as ``a:b``. Formulaic would add the main effect of b."""
    outline = _outline(text)
    for match in reversed(list(re.finditer("%in%", outline))):
        if re.search(r"[-+*/]", _right_operand(outline, match.end())):
            raise InputError(
                f"{role} '{text}' has several terms after %in%. Write the interaction that you "
                "mean, such as x:g:h."
            )
        text = text[: match.start()] + ":" + text[match.end() :]
    return text


def _difference_from_r(outline: str, parsed: SimpleFormula) -> str | None:
    """What to write in place of the first thing that R would read differently, if there is one."""
    if "%" in outline.replace("%in%", ""):
        return "of the operators between percent signs, a formula can use only %in%."
    if re.search(r"-\s*-", outline):
        return "write one sign in place of two minus signs."
    if re.search(r"-[\s(]*offset_", outline):
        return "an offset cannot be taken away. For its negative, write + offset(-x)."
    for match in _NO_INTERCEPT.finditer(outline):
        if _bracket_depth(outline, match.start()):
            return "write the 0 or -1 outside the brackets."
    for term in parsed:
        has_number = any(factor.eval_method is Factor.EvalMethod.LITERAL for factor in term.factors)
        if has_number and len(term.factors) > 1:
            return "a number cannot be part of an interaction. For a multiple, write I(2 * x)."
    return None


def refuse_other_meanings(text: str, parsed: SimpleFormula, role: str) -> None:
    """Refuse a formula whose terms are not those that R would find in it."""
    if advice := _difference_from_r(_outline(text), parsed):
        raise InputError(f"{role} '{text}' would not mean what it does in R: {advice}")
