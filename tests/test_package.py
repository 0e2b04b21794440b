import ast
import os
import shutil
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import bayeslm as blm
from tests.conftest import ROOT

LAYERS = [
    "__main__",
    "cli",
    "paper",
    "plots",
    "report",
    "analysis",
    "model",
    "results",
    "inference",
    "assembly",
    "likelihood",
    "families",
    "datasets",
    "data",
    "numerics",
    "parallel",
    "progress",
    "seeds",
    "compat",
    "limits",
    "errors",
    "arrays",
]


def test_imports_point_one_way():
    for path in (ROOT / "bayeslm").rglob("*.py"):
        layer = path.relative_to(ROOT / "bayeslm").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                layer != "__init__"
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("bayeslm")
            ):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(LAYERS.index(name) >= LAYERS.index(layer) for name in imported), (
                    path,
                    imported,
                )


def test_every_export_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in [*blm.__all__, *blm.plots.__all__, *blm.paper.__all__]:
        assert name in manual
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
