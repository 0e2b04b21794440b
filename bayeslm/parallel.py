"""Running independent tasks here, on local cores, or on a Dask cluster.

Every task carries its own seed and uses one BLAS thread, so where it runs changes no result.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

from bayeslm.errors import check_count
from bayeslm.progress import progress_bar

Item = TypeVar("Item")
Output = TypeVar("Output")
Workers = Any  # None for the local cores, a number of processes, or a distributed.Client

# Seconds of work left that make it worth starting processes, each of which must import the package.
_WORTH_A_POOL = 6.0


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


def as_finished(
    task: Callable[[Item], Output], items: Sequence[Item], workers: Workers = None
) -> Iterator[tuple[int, Output]]:
    """(index, output) for each item, as they finish."""
    if hasattr(workers, "submit"):
        yield from _on_cluster(task, items, workers)
        return
    cores, done, quickest = local_cores(workers), 0, float("inf")
    while done < len(items):
        left = len(items) - done
        # The first task may have compiled, so it alone says little about the rest.
        slow = quickest * left > _WORTH_A_POOL and (done > 1 or (done == 1 and quickest > 30))
        if cores > 1 and left > 1 and (workers is not None or slow):
            break
        began = time.perf_counter()
        output = _run(task, done, items[done])
        quickest = min(quickest, time.perf_counter() - began)
        yield output
        done += 1
    if done < len(items):
        import joblib

        with joblib.parallel_config("loky", inner_max_num_threads=1):
            pool = joblib.Parallel(cores, return_as="generator_unordered", max_nbytes=None)
            yield from pool(
                joblib.delayed(_run)(task, i, items[i]) for i in range(done, len(items))
            )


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
