"""help() and --help answer: every public argument and flag is explained, and every example runs."""

import doctest
import inspect
import pydoc
from functools import cache, cached_property
from importlib import import_module

import cyclopts
import matplotlib.pyplot as plt
import pytest

import bayeslm as blm
from bayeslm.cli import COMMANDS
from bayeslm.help_text import EXAMPLE_OPENINGS, described_arguments, documented


def exported():
    for name in blm.__all__:
        value = getattr(blm, name)
        if inspect.ismodule(value):
            for inner in value.__all__:
                yield f"{name}.{inner}", getattr(value, inner)
        elif callable(value):
            yield name, value


def public_objects():
    """Exported functions and classes, and the members that we wrote for those classes, once each."""
    found = {}
    for label, value in exported():
        found[value] = label
        if not inspect.isclass(value):
            continue
        for name in dir(value):
            member = inspect.getattr_static(value, name)
            owner = next(parent for parent in value.__mro__ if name in vars(parent))
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_code and not name.startswith("_") and owner.__module__.startswith("bayeslm"):
                found.setdefault(member, f"{label}.{name}")
    return {label: value for value, label in found.items()}


PUBLIC = public_objects()


@pytest.mark.parametrize("label", PUBLIC)
def test_every_argument_and_return_value_is_described(label):
    value = PUBLIC[label]
    docstring = inspect.getdoc(value)
    assert docstring
    if not inspect.isfunction(value) and value is not blm.LatentMarkov:
        return  # A property, or a class that only the library makes.
    signature = inspect.signature(value)
    assert set(described_arguments(docstring)) == set(signature.parameters) - {"self"}
    if inspect.isfunction(value) and signature.return_annotation not in (None, "None"):
        assert "\nReturns\n-------\n" in docstring
    assert "\nExamples\n--------\n>>> " in docstring


@cache
def names_after(opening):
    names = {}
    exec(doctest.script_from_examples(opening), names)
    return names


@pytest.mark.parametrize("label", [k for k, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")])
def test_examples_run(label, tmp_path, monkeypatch, uncompiled):
    """An example's output is compared only where the example shows one."""
    monkeypatch.chdir(tmp_path)
    docstring = inspect.getdoc(PUBLIC[label])
    names = {}
    for opening in sorted(EXAMPLE_OPENINGS.values(), key=len, reverse=True):
        if opening in docstring:
            names |= names_after(opening)
            docstring = docstring.replace(opening, "")

    class Checker(doctest.OutputChecker):
        def check_output(self, want, got, flags):
            return not want or super().check_output(want, got, flags)

    test = doctest.DocTestParser().get_doctest(docstring, names, label, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(Checker(), verbose=False, optionflags=flags).run(test)
    plt.close("all")
    assert not outcome.failed


def test_no_placeholder_is_left_unfilled():
    for label, value in PUBLIC.items():
        for line in (value.__doc__ or "").splitlines():
            assert not line.strip().strip("{}").isidentifier() or "{" not in line, label
            assert "{example " not in line, label


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_its_own_help(name):
    command = getattr(import_module(f"bayeslm.cli.{name}"), name)
    arguments = cyclopts.App(default_command=command).assemble_argument_collection(
        parse_docstring=True
    )
    lines = {flag.name: flag.parameter.help for flag in arguments if flag.show}
    assert [flag for flag, line in lines.items() if not line] == []
    texts = list(lines.values())
    assert [flag for flag, line in lines.items() if texts.count(line) > 1] == []


def test_shared_text_comes_from_the_source_before_the_common_arguments():
    def source():
        """Parameters
        ----------
        seed : int
            Its own words.
        """

    @documented(source)
    def borrower():
        """Summary.

        Parameters
        ----------
        {seed}
        {level}
        """

    entries = described_arguments(borrower.__doc__)
    assert entries["seed"] == "seed : int\n    Its own words."
    assert "coverage" in entries["level"]


def test_internal_members_work_but_are_not_offered():
    fit = names_after(EXAMPLE_OPENINGS["example fit"])["fit"]
    page = pydoc.render_doc(blm.Fit, renderer=pydoc.plaintext)
    for name in ("structure", "stored", "plausible_values", "decoding_values"):
        assert getattr(fit, name) is not None
        assert name not in dir(fit)
        assert f"|  {name}" not in page
    assert "estimates" in dir(fit)
    assert "|  estimates" in page


@pytest.mark.parametrize("name", EXAMPLE_OPENINGS)
def test_the_openings_of_examples_run(name):
    assert "blm" in names_after(EXAMPLE_OPENINGS[name])
