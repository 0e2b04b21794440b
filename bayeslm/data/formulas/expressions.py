"""What may stand inside a formula's terms. Formulas come from files, so they are not trusted."""

import ast
import re
from typing import NamedTuple

from bayeslm.data.formulas.logic import LogicAsInR
from bayeslm.errors import InputError

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor")
NUMPY_FUNCTIONS = (*_ELEMENTWISE, "minimum", "maximum")
_BASES = ("poly", "bs", "cr", "cc")  # polynomials and splines
STATEFUL = ("center", "scale", "standardize", *_BASES)  # These learn from the fitted data.
FACTORS = ("C", "factor")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "Treatment", "Sum")
TRANSFORMS = (*FACTORS, "I", "offset", *STATEFUL, *NUMPY_FUNCTIONS)
_CALLABLE = {*TRANSFORMS, *_CONTRASTS, *(f"np.{name}" for name in NUMPY_FUNCTIONS)}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
MOST_BASIS_COLUMNS = 100
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


class Expression(NamedTuple):
    """One part of a term, such as ``age`` or ``log(dose)``, and what it uses."""

    columns: tuple[str, ...]
    function: str = ""  # the outermost call
    argument: str = ""  # its first argument, as a formula would write it
    basis_size: int = 1  # its number of columns, unless it is a factor
    calls: tuple[str, ...] = ()
    arithmetic: tuple[str, ...] = ()  # columns that must be numbers
    code: str = ""  # what is evaluated in its place, if anything
    is_condition: bool = False  # whether it is true or false, whatever its columns hold
    is_two_level_factor: bool = False  # whether true and false each get a column


def plain_name(column: str) -> str:
    """A Python name for any column. Formulaic's own stand-ins for CD4# and CD4% are the same."""
    return column if column.isidentifier() else f"_column_{column.encode().hex()}_"


def _basis_size(name: str, node: ast.Call) -> int:
    """The number of columns that a call of a polynomial or a spline gives."""
    by_position = {"poly": ["degree"], "bs": ["df", "knots", "degree", "include_intercept"]}
    given = dict(zip(by_position.get(name, ["df", "knots"]), node.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    options = {key: ast.literal_eval(value) for key, value in given.items()}
    if isinstance(options.get("df"), int | float):
        return int(options["df"])

    knots = options.get("knots")
    size = len(knots) if isinstance(knots, list | tuple | set) else 0
    if name in ("cr", "cc"):
        size += 2 if name == "cr" else 1  # The ends are knots too, and in a cycle they are one.
        return size - 1 if options.get("constraints") else size
    degree = options.get("degree", 1 if name == "poly" else 3)
    size += int(degree) if isinstance(degree, int | float) else 1
    return size + 1 if options.get("include_intercept") else size


class _Checker:
    """Walks an expression, refuses what is not allowed, and notes the columns and calls."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.aliases: dict[str, str] = {}  # the columns in backticks, by their stand-ins
        self.columns: list[str] = []
        self.arithmetic: list[str] = []
        self.calls: list[str] = []
        self.basis_size = 1

    def refuse(self, what: str) -> InputError:
        return InputError(
            f"A formula cannot use {what} (in '{self.source}'). It can use columns, numbers, "
            f"arithmetic, comparisons and {', '.join(TRANSFORMS)}."
        )

    def alias(self, match: re.Match[str]) -> str:
        """A stand-in that Python can parse, for a name in backticks. Text in quotes stays."""
        if match[1]:
            return match[1]
        if re.search(r"""["'\\\n]""", match[2]):
            raise self.refuse("quotes or backslashes in a column name inside a function")
        name = f"_quoted{len(self.aliases)}_"
        self.aliases[name] = match[2]
        return name

    def value(self, node: ast.expr, any_type: bool = False) -> None:
        """Check a column of values, or a number. Unless ``any_type``, columns must be numbers."""
        match node:
            case ast.Name(id=name):
                self.columns.append(self.aliases.get(name, name))
                if not any_type:
                    self.arithmetic.append(self.columns[-1])
            case ast.Constant(value=int() | float()):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert(), operand=operand):
                self.value(operand)
            case ast.BinOp(op=op, left=left, right=right) if isinstance(
                op, (*_ARITHMETIC, ast.BitAnd, ast.BitOr)
            ):
                before = len(self.columns)
                self.value(left)
                self.value(right)
                if isinstance(op, ast.Pow) and len(self.columns) == before:
                    raise self.refuse("a power of two constants; write out its value")
            case ast.Compare(left=left, comparators=[right], ops=[op]) if not isinstance(
                op, ast.In | ast.NotIn | ast.Is | ast.IsNot
            ):
                is_with_text = _is_string(left) or _is_string(right)
                for side in (left, right):
                    if not _is_string(side):
                        self.value(side, any_type=is_with_text)
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse("^ inside a function; write a power as **")
            case ast.Call():
                self.call(node)
            case _:
                raise self.refuse(f"'{ast.unparse(node)}'")

    def call(self, node: ast.Call) -> None:
        """Check a call of a transform, with its values and its options."""
        name = ast.unparse(node.func)
        if name == "lag":
            raise self.refuse("lag of more than one step, or of anything but a response's name")
        if name not in _CALLABLE or name in _CONTRASTS:
            raise self.refuse(f"the function {self.aliases.get(name, name)}")
        is_basis = name in _BASES
        if not node.args or (is_basis and set(self.calls) & set(_BASES)):
            raise self.refuse(f"{name} in this form")
        self.calls.append(name)
        has_options = name in (*FACTORS, *STATEFUL)
        n_values = 2 if name.endswith(("minimum", "maximum")) else 1
        if not has_options and (len(node.args) != n_values or node.keywords):
            raise self.refuse(f"{name} with other than {n_values} argument(s)")
        for argument in node.args[:n_values]:
            self.value(argument, any_type=name in FACTORS)
        for option in (*node.args[n_values:], *(keyword.value for keyword in node.keywords)):
            self.option(option, of_basis=is_basis)
        for keyword in node.keywords:
            if keyword.arg is None or keyword.arg.startswith("_"):
                raise self.refuse(f"the argument {keyword.arg or '**'}")
            if keyword.arg in ("df", "degree"):
                self.size(keyword.value)
        if is_basis:
            for argument in node.args[1:]:
                self.size(argument)
            self.basis_size = _basis_size(name, node)

    def option(self, node: ast.expr, of_basis: bool) -> None:
        """Check an option: a literal, or a contrast built from literals."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _CONTRASTS and not of_basis:
            for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
                self.option(argument, of_basis)
        elif ast.unparse(node) not in _CONTRASTS:
            try:
                ast.literal_eval(node)
            except (ValueError, TypeError):
                raise self.refuse(f"'{ast.unparse(node)}' as an option") from None

    def size(self, node: ast.expr) -> None:
        """Check an option that may set the number of columns of a basis."""
        size = ast.literal_eval(node)
        if isinstance(size, int | float) and size > MOST_BASIS_COLUMNS:
            raise self.refuse(f"a basis of more than {MOST_BASIS_COLUMNS} columns")


def _is_string(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_condition(node: ast.expr) -> bool:
    """Whether it is a comparison, or logic, perhaps inside I()."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_condition(inner)
        case (
            ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert())
        ):
            return True
    return False


def check_expression(source: str) -> Expression:
    """What an expression uses. Everything but arithmetic and the listed transforms is refused."""
    checker = _Checker(source)
    if "\\" in source or any("`" in (match[1] or "") for match in _QUOTED.finditer(source)):
        raise checker.refuse("backslashes, or backticks inside quotes")
    try:
        tree = ast.parse(_QUOTED.sub(checker.alias, source).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise checker.refuse("this syntax") from None
    checker.value(tree, any_type=isinstance(tree, ast.Name))
    if not checker.columns:
        raise checker.refuse("a term without a column")
    function = ""
    argument = ""
    if isinstance(tree, ast.Call):
        function = ast.unparse(tree.func)
        argument = ast.unparse(tree.args[0])
        for alias, name in checker.aliases.items():
            argument = argument.replace(alias, f"`{name}`")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in checker.aliases:
            node.id = plain_name(checker.aliases[node.id])
    is_condition = _is_condition(tree)
    rewritten = LogicAsInR(keep_type=(*FACTORS, "I")).visit(tree)
    return Expression(
        columns=tuple(checker.columns),
        function=function,
        argument=argument,
        basis_size=checker.basis_size,
        calls=tuple(checker.calls),
        arithmetic=tuple(checker.arithmetic),
        code=ast.unparse(rewritten),
        is_condition=is_condition,
    )
