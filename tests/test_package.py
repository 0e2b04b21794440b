import ast
import os
import re
import shutil
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import bayeslm as blm
from tests.conftest import ROOT

# In each folder, a name may import only those after it. Files that are not listed stand at "*".
LAYERS = {
    "": "__main__ cli paper plots report analysis model results inference bayes forecast assembly "
    "likelihood families datasets data numerics running compat limits help_text "
    "errors warning_codes type_names",
    "cli": "* common",
    "analysis": "trial imputation mmrm selection checks effects *",
    "results": "loading * methods derived presentation storage provenance intervals",
    "inference": "sampling maximum *",
    "likelihood": "placement fused *",
    "data": "preparation reading formulas screening panel layout *",
}
SOURCES = sorted((ROOT / "bayeslm").rglob("*.py"))


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bayeslm"):
            yield from ([*node.module.split(".")[1:], alias.name] for alias in node.names)


def test_imports_point_one_way():
    for path in set(SOURCES) - {ROOT / "bayeslm" / "__init__.py"}:
        own = path.relative_to(ROOT / "bayeslm").with_suffix("").parts
        for other in imported_modules(path):
            depth = int(own[0] == other[0])
            order = LAYERS.get(own[0] if depth else "", "*").split()
            here, there = (
                order.index(n[depth] if n[depth] in order else "*") for n in (own, other)
            )
            assert here <= there, (path, other)


def test_at_most_one_line_in_a_hundred_says_any():
    text = "".join(path.read_text(encoding="utf-8") for path in SOURCES)
    assert 100 * len(re.findall(r"\bAny\b", text)) <= text.count("\n")


def test_every_export_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for name in blm.__all__:  # The site lists a module's functions by itself.
        assert f"`{name}`" in manual
    assert all(getattr(blm, name).__doc__ for name in blm.__all__)


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Files where the folders should be: unlike permissions, that stops root too.
    shutil.copytree(
        ROOT / "bayeslm", tmp_path / "bayeslm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {
        "HOME": str(tmp_path / "home")
    }
    script = """
import bayeslm as blm
data = blm.paper.joint_scheme(50, 3, seed=1)
model = blm.LatentMarkov("y ~ x", data, subject="id", time="time", states=1)
posterior = model.sample(draws=50, tune=50, chains=2, seed=1)
print(blm.__file__, model.fit().converged, posterior.idata.posterior.sizes["draw"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout == f"{tmp_path / 'bayeslm' / '__init__.py'} True 50\n", done.stderr


@pytest.mark.notebooks
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run_at_reduced_size(path, real_file, monkeypatch):
    if "amenorrhea" in path.stem:
        real_file("amenorrhea.csv")
    if path.stem[0] in "57":
        real_file("antidepressant.csv")
    if "multi_state" in path.stem:
        real_file("cav.csv")
    if "latent_transitions" in path.stem:
        real_file("psid.csv")
    if path.stem[0] == "8":
        real_file("fev.csv")
    if path.stem[0] in "23":
        real_file("skin_cancer.csv")
    monkeypatch.setenv("BAYESLM_QUICK", "1")
    monkeypatch.setenv("PYTENSOR_FLAGS", "mode=FAST_COMPILE,cxx=")
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=900).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
