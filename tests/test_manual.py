"""The runner of the manual's examples, which `make docs` relies on to find a stale output."""

import re

import pytest

from docs.tools.examples import agrees, run_page
from tests.conftest import ROOT


def page_with(tmp_path, code, output=None, comment=None, language="python"):
    text = f"<!-- {comment} -->\n" if comment else ""
    text += f"```{language}\n{code}\n```\n"
    if output is not None:
        text += f"\n```text\n{output}\n```\n"
    page = tmp_path / "page.md"
    page.write_text(f"# Title\n\n{text}\nThe end.\n")
    return page


@pytest.mark.parametrize(
    ("printed", "is_the_same"),
    [
        ("drug   -2.45 120", True),
        ("drug -2.46 120", True),
        ("drug -2.47 120", False),
        ("drug -2.4 120", False),
        ("drug 2.45 120", False),
        ("drug -2.45 121", False),
        ("placebo -2.45 120", False),
        ("drug -2.45 120 0.5", False),
    ],
)
def test_only_rounding_and_spacing_may_differ(printed, is_the_same):
    assert agrees("drug -2.45 120", printed) == is_the_same


@pytest.mark.parametrize("shown", ["3", None])
def test_a_stale_or_absent_output_is_found_and_can_be_rewritten(tmp_path, shown):
    page = page_with(tmp_path, "print(1 + 1)", shown)
    outcome = run_page(page)
    assert len(outcome.stale) == 1
    assert outcome.text == page_with(tmp_path, "print(1 + 1)", "2").read_text()
    assert run_page(page).stale == []


def test_a_warning_that_the_page_does_not_show_is_stale(tmp_path):
    code = "import warnings, bayeslm\nwarnings.warn('Doubtful.', bayeslm.FitWarning)"
    assert run_page(page_with(tmp_path, code)).stale
    assert not run_page(page_with(tmp_path, code, "FitWarning: Doubtful.")).stale
    assert not run_page(page_with(tmp_path, code, comment="warnings not shown")).stale


def test_failing_code_and_commands_fail_unless_they_are_not_run(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run_page(page_with(tmp_path, "1 / 0", comment="output not shown"))
    with pytest.raises(RuntimeError, match="absent.csv"):
        run_page(page_with(tmp_path, "bayeslm fit absent.csv", language="sh"))
    assert not run_page(page_with(tmp_path, "1 / 0", comment="not run: it fails")).stale


def test_the_links_of_the_readme_and_the_notebooks_lead_to_files():
    for path in [ROOT / "README.md", *(ROOT / "notebooks").glob("*.ipynb")]:
        for target in re.findall(r"\]\(([\w./-]+\.\w+)[)#]", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), (path.name, target)
