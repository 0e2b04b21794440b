"""The part of the reference that comes from the package: docstrings, flags and warning codes.

Each public name and each command gets a page in reference/generated. Wherever the manual names
one in code font, the name becomes a link to that page.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import cyclopts
from docutils import nodes
from sphinx.addnodes import pending_xref

import bayeslm as blm
from bayeslm.cli import COMMANDS

_TABLE_OF_WARNINGS = "<!-- the table of warnings -->"
_USUAL_VARIABLES = {
    "model": "LatentMarkov",
    "fit": "Fit",
    "posterior": "Posterior",
    "analysis": "TrialAnalysis",
}


def _escaped(text):
    """Plain text, made safe for a cell of a Markdown table."""
    escaped = re.sub(r"([\\`*_|<>\[\]$])", r"\\\1", " ".join(text.split()))
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", escaped)


def _page_of_name(name):
    """The reStructuredText that has Sphinx print the docstrings of one export."""
    value = getattr(blm, name)
    lines = [name, "=" * len(name), ""]
    if inspect.ismodule(value):
        lines += [f".. automodule:: bayeslm.{name}", ""]
        for function in value.__all__:
            lines += [f".. autofunction:: {function}", ""]
    elif inspect.isclass(value):
        # Users call one class. The others are results, whose constructors are not public.
        signature = "" if value is blm.LatentMarkov else "()"
        lines += [f".. autoclass:: bayeslm.{name}{signature}"]
        if members := _public_members(value):
            lines += [f"   :members: {', '.join(members)}", "   :inherited-members:"]
    else:
        lines += [f".. autofunction:: bayeslm.{name}"]
    return "\n".join(lines) + "\n"


def _public_members(cls):
    """The methods and properties that help() shows, and that the package itself defines."""
    members = []
    for name in dir(cls):
        owner = next(parent for parent in cls.__mro__ if name in vars(parent))
        is_ours = owner.__module__.startswith("bayeslm")
        is_field = name in vars(owner).get("__annotations__", {})  # Listed under Attributes.
        if is_ours and not is_field and not name.startswith("_"):
            members.append(name)
    return members


def _page_of_command(name):
    """One command's --help, as Markdown."""
    command = getattr(import_module(f"bayeslm.cli.{name}"), name)
    app = cyclopts.App(default_command=command, default_parameter=cyclopts.Parameter(negative=()))
    description = re.split(r"\nParameters\n-+\n", inspect.getdoc(command))[0]
    lines = [f"(command-{name})=", f"# bayeslm {name}", "", _escaped(description), ""]
    lines += ["| flag | meaning |", "|---|---|"]
    for flag in app.assemble_argument_collection(parse_docstring=True):
        if flag.show:
            spellings = ", ".join(f"`{spelling}`" for spelling in flag.names)
            lines.append(f"| {spellings} | {_escaped(flag.parameter.help or '')} |")
    return "\n".join(lines) + "\n"


def _write_pages(app):
    folder = Path(app.srcdir, "reference", "generated")
    folder.mkdir(exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for name in blm.__all__:
        if name != "WARNING_CODES":
            (folder / f"api-{name}.rst").write_text(_page_of_name(name), encoding="utf-8")
    for name in COMMANDS:
        (folder / f"command-{name}.md").write_text(_page_of_command(name), encoding="utf-8")


def _table_of_warnings():
    lines = ["| code | meaning and cure |", "|---|---|"]
    for code, explanation in sorted(blm.WARNING_CODES.items()):
        lines.append(f"| `{code}` | {_escaped(explanation)} |")
    return "\n".join(lines)


def _complete_page(app, page, source):
    source[0] = source[0].replace(_TABLE_OF_WARNINGS, _table_of_warnings())
    children = {"reference/api": "api", "reference/cli": "command"}
    if page in children:
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\ngenerated/{children[page]}-*\n```\n"


def _link_to(text):
    """The link for some words in code font, or None if they name nothing that has a page."""
    if text.startswith("bayeslm ") and text.split()[1] in COMMANDS:
        target = f"/reference/generated/command-{text.split()[1]}"
        return pending_xref("", refdomain="std", reftype="doc", reftarget=target, refexplicit=True)
    first, dot, rest = text.partition("(")[0].removeprefix("blm.").partition(".")
    if dot:
        first = _USUAL_VARIABLES.get(first, first)
    if first in blm.__all__:
        target = f"bayeslm.{first}{dot}{rest}"
        return pending_xref("", refdomain="py", reftype="obj", reftarget=target)
    return None


def _link_names(app, document):
    for code in list(document.findall(nodes.literal)):
        link = _link_to(code.astext())
        if link is None or isinstance(code.parent, pending_xref | nodes.reference | nodes.title):
            continue
        link["refdoc"] = app.env.docname
        # Sphinx drops the code font from a link to a page, so the link goes inside it.
        link += nodes.inline("", code.astext())
        code.clear()
        code += link


def _keep_sentence(app, kind, name, member, options, lines):
    """Napoleon takes a property's words before a colon for its type, so put them back."""
    if kind == "property":
        lines[:] = [*inspect.getdoc(member).splitlines(), ""]


def setup(app):
    app.connect("autodoc-process-docstring", _keep_sentence, priority=600)  # After Napoleon.
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _complete_page)
    app.connect("doctree-read", _link_names)
