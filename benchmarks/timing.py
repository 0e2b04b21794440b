"""Timing calls and whole processes, and printing the rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import contextmanager

import numpy as np

from bayeslm.running.parallel import one_blas_thread


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ratio(work, ours, theirs):
    row(work, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}")


def timed(work):
    began = time.perf_counter()
    output = work()
    return time.perf_counter() - began, output


def _calls_in_a_turn(work):
    work()  # The first may compile, or start workers.
    return max(int(0.1 / timed(work)[0]), 1)


def best_times(*works, rounds=7):
    """Each one's fastest time for a call. They take turns, so that a busy spell hits them alike."""
    calls = [_calls_in_a_turn(work) for work in works]
    turns = [
        [timeit.timeit(work, number=n) / n for work, n in zip(works, calls, strict=True)]
        for _ in range(rounds)
    ]
    return np.min(turns, axis=0)


def python(*arguments, environment=None):
    command = [sys.executable, *map(str, arguments)]
    return timed(
        lambda: subprocess.run(
            command, capture_output=True, text=True, env=os.environ | (environment or {})
        )
    )


def process(*arguments, environment=None):
    seconds, done = python("-m", "benchmarks.processes", *arguments, environment=environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout) | {"seconds": seconds}


@contextmanager
def empty_caches():
    with tempfile.TemporaryDirectory() as folder:
        yield {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }


@contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    with one_blas_thread():
        yield
    os.sched_setaffinity(0, cores)
