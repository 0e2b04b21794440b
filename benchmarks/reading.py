"""Reading a clean CSV file, against pandas. Each reading is a process of its own, timed in CPU seconds.

python -m benchmarks.reading [ROWS ...]
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import python, row

_BLOCK_ROWS = 500_000


def _write(path, rows):
    """A trial's columns: an id, a visit, an arm in words, three covariates, a response with gaps."""
    rng = np.random.default_rng(1)
    for start in range(0, rows, _BLOCK_ROWS):
        i = np.arange(start, min(start + _BLOCK_ROWS, rows))
        block = {"id": i // 10, "t": i % 10, "arm": np.where(i // 10 % 2, "active", "placebo")}
        block |= {f"x{k}": rng.normal(size=len(i)).round(6) for k in range(3)}
        block["y"] = np.where(rng.random(len(i)) < 0.1, np.nan, rng.normal(size=len(i)).round(3))
        pd.DataFrame(block).to_csv(path, mode="a", header=not start, index=False)


def _peak_bytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def _measure(reader, path):
    from bayeslm import read_data

    read = {"ours": lambda: read_data(path, subject="id"), "pandas": lambda: pd.read_csv(path)}
    before, began = _peak_bytes(), time.process_time()
    frame = read[reader]()
    seconds, growth = time.process_time() - began, _peak_bytes() - before
    print(json.dumps([seconds, growth, len(frame), frame.y.sum()]))


def reading(sizes=(100_000, 1_000_000, 10_000_000)):
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _write(path := Path(folder) / "panel.csv", rows)
            turns = [
                [
                    json.loads(python("-m", "benchmarks.reading", reader, path)[1].stdout)
                    for reader in ("ours", "pandas")
                ]
                for _ in range(3)
            ]
        ours, theirs = np.min(turns, axis=0)
        np.testing.assert_allclose(ours[2:], theirs[2:])
        row(
            f"reading {rows:,} rows of CSV, against pandas",
            f"{ours[0]:.3g} s, {ours[0] / rows * 1e9:.0f} ns and {ours[1] / rows:.0f} bytes a row",
            f"{theirs[0]:.3g} s, {theirs[1] / rows:.0f} bytes a row",
            f"{theirs[0] / ours[0]:.3g}",
        )


if __name__ == "__main__":
    if sys.argv[1:2] in (["ours"], ["pandas"]):
        _measure(*sys.argv[1:])
    else:
        reading(*filter(None, [list(map(int, sys.argv[1:]))]))
