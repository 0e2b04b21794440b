"""The package stays readable for a statistician who reads Python slowly."""

import ast
import re

import pytest

from bayeslm.warning_codes import WARNING_CODES
from tests.conftest import ROOT

PACKAGE = ROOT / "bayeslm"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(PACKAGE.rglob("*.py"))
}


def is_call_of(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names


def is_condition(node):
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    is_test = is_call_of(node, "bool", "isinstance", "any", "all")
    return is_negation or is_test or isinstance(node, ast.Compare | ast.BoolOp)


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, ast.List | ast.Tuple | ast.JoinedStr | ast.ListComp)


def is_count(node):
    """Whether a repetition is plainly by a number. A bare name could as well hold a condition."""
    if isinstance(node, ast.Constant | ast.BinOp) or is_call_of(node, "len", "int", "max", "min"):
        return True
    last_word = ast.unparse(node).split(".")[-1]
    counts = r"n_.*|.*(count|size|ndim|width|length|states|classes|chains|draws|shape\[.*\])"
    return re.fullmatch(counts, last_word, re.IGNORECASE) is not None


def compressions(source):
    """Each line that is written too tightly, with what is wrong with it."""
    for number, line in enumerate(source.splitlines(), start=1):
        if re.search(r"# *fmt: *(skip|off)", line):
            yield number, "the formatter is switched off"
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Assign):
            unpacks = isinstance(node.targets[0], ast.Tuple | ast.List)
            if unpacks and isinstance(node.value, ast.Tuple | ast.List):
                yield node.lineno, "parallel assignment"
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Add | ast.Sub):
            if is_condition(node.left) or is_condition(node.right):
                yield node.lineno, "arithmetic on a condition"
            elif (
                isinstance(node.op, ast.Mult)
                and is_sequence(node.left)
                and not is_count(node.right)
            ):
                yield node.lineno, "a sequence times what may be a condition"


@pytest.mark.parametrize(
    "line",
    [
        "a, b = 1, 2",
        "a = ['x'] * (n > 1)",
        "a = 's' * plural",
        "a = b[: 2 - (not c)]",
        "a = 1  # fmt: skip",
    ],
)
def test_the_scan_finds_compressed_lines(line):
    assert list(compressions(line))


def test_the_scan_allows_plain_lines():
    assert not list(compressions("a, b = f()\nc = [0] * len(a)\nd = [None] * n_rows"))


@pytest.mark.parametrize("name", SOURCES)
def test_code_is_plain(name):
    assert sorted(compressions(SOURCES[name])) == []


def codes_in_use():
    for source in SOURCES.values():
        for node in ast.walk(ast.parse(source)):
            if is_call_of(node, "Caution") and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value


def test_every_warning_code_is_registered_and_used():
    assert set(codes_in_use()) | {"other"} == set(WARNING_CODES)


def test_no_warning_code_is_registered_twice():
    listed = re.findall(r'^    "(\w+)":', SOURCES["warning_codes.py"], re.MULTILINE)
    assert sorted(listed) == sorted(WARNING_CODES)
