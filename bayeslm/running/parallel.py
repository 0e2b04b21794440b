"""Running independent tasks here, on local cores, or on a Dask cluster.

Every task carries its own seed and uses one BLAS thread, so where it runs changes no result.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

from bayeslm.errors import check_count
from bayeslm.running.progress import progress_bar

Item = TypeVar("Item")
Output = TypeVar("Output")
Workers = Any  # None for the local cores, a number of processes, or a distributed.Client

# Seconds of work left that make it worth using processes: new ones, each of which must import the
# package, and those that are still there from earlier work.
_WORTH_STARTING, _WORTH_REUSING = 6.0, 0.5
_IDLE_SECONDS = 300  # after which joblib ends its processes
_pool_last_used = -math.inf


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before it can be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context manager. The matrices here are so small that BLAS threads only get in the way."""
    return _thread_pools().limit(limits=1)


def local_cores(workers: Workers) -> int:
    """How many cores of this machine the caller may use."""
    if workers is None or hasattr(workers, "submit"):
        import joblib

        return int(joblib.cpu_count())
    check_count("workers", workers)
    return int(workers)


def _run(task: Callable[[Item], Output], index: int, item: Item) -> tuple[int, Output]:
    with one_blas_thread():
        return index, task(item)


def _boxed(box: Any) -> Any:
    return box


def _on_cluster(
    task: Callable[[Item], Output], items: Sequence[Item], client: Any
) -> Iterator[tuple[int, Output]]:
    from distributed import as_completed

    # Submitted rather than scattered, so that the scheduler can make it again if a worker dies.
    shared = client.submit(_boxed, task, pure=False)
    futures = [client.submit(_run, shared, *pair, pure=False) for pair in enumerate(items)]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        client.cancel(futures)


def _in_processes(
    task: Callable[[Item], Output], numbered: list[tuple[int, Item]], cores: int
) -> Iterator[tuple[int, Output]]:
    import joblib

    global _pool_last_used
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(cores, return_as="generator_unordered", max_nbytes=None)
        yield from pool(joblib.delayed(_run)(task, *pair) for pair in numbered)
    _pool_last_used = time.monotonic()


def _worth_processes(durations: list[float], left: int) -> bool:
    if not durations:
        return False
    if time.monotonic() - _pool_last_used < _IDLE_SECONDS:
        return min(durations) * left > _WORTH_REUSING
    # The first task may have compiled, so it alone says little about the rest.
    return min(durations) * left > _WORTH_STARTING and (len(durations) > 1 or durations[0] > 30)


def as_finished(
    task: Callable[[Item], Output], items: Sequence[Item], workers: Workers = None
) -> Iterator[tuple[int, Output]]:
    """(index, output) for each item, as they finish."""
    if hasattr(workers, "submit"):
        yield from _on_cluster(task, items, workers)
        return
    cores, durations = local_cores(workers), list[float]()
    for index, item in enumerate(items):
        left = len(items) - index
        if cores > 1 and left > 1 and (workers is not None or _worth_processes(durations, left)):
            yield from _in_processes(task, list(enumerate(items))[index:], cores)
            return
        began = time.perf_counter()
        output = _run(task, index, item)
        durations.append(time.perf_counter() - began)
        yield output


def run_all(
    task: Callable[[Item], Output],
    items: Sequence[Item],
    workers: Workers = None,
    label: str | None = None,
) -> list[Output]:
    """``[task(item) for item in items]``, with a progress bar if there is a label."""
    outputs: dict[int, Output] = {}
    with progress_bar(label, len(items)) as update:
        for index, output in as_finished(task, items, workers):
            outputs[index] = output
            update(len(outputs))
    return [outputs[index] for index in range(len(items))]
