import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

from bayeslm.numerics import lanes


@numba.njit
def _apply(x, exps, logs):
    for row in range(len(x)):
        lanes.store(exps, row, lanes.exp(lanes.load(x, row)))
        lanes.store(logs, row, lanes.log(lanes.load(exps, row)))


def test_exp_and_log_are_correct_to_rounding():
    x = (
        np.random.default_rng(0).uniform(-1, 1, (600, lanes.WIDTH))
        * np.geomspace(1e-3, 707, 600)[:, None]
    )
    x[0, :5] = -800, 800, -np.inf, np.inf, np.nan
    exps, logs = np.empty_like(x), np.empty_like(x)
    _apply(x, exps, logs)
    np.testing.assert_array_equal(exps[0, :5], [0, np.inf, 0, np.inf, np.nan])
    np.testing.assert_allclose(exps[1:], np.exp(x[1:]), rtol=7e-16)
    np.testing.assert_allclose(logs[1:], np.log(exps[1:]), rtol=7e-16)


def test_cached_kernels_follow_a_change_of_width(tmp_path):
    package = shutil.copytree(
        Path(lanes.__file__).parents[1],
        tmp_path / "bayeslm",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    script = """
import numpy as np
from bayeslm.numerics import scaling
density = np.zeros((2, 1, 64))
scaling.exponentiate(density, np.ones((1, 64)), np.zeros((1, 64)))
print(int(density.sum()))
"""
    source = package / "numerics" / "lanes.py"
    original = source.read_text()
    for width in (8, 4):
        source.write_text(original.replace(f"WIDTH = {lanes.WIDTH}", f"WIDTH = {width}"))
        filled = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path)
        assert int(filled) == 2 * width
