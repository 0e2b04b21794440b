"""Running independent tasks here, on local cores, or on a Dask cluster.

Every task carries its own seed and uses one BLAS thread, so where it runs changes no result.
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import Any, TypeVar

from bayeslm.errors import check_count
from bayeslm.running.progress import progress_bar
from bayeslm.running.termination import end_with_parent

Item = TypeVar("Item")
Output = TypeVar("Output")
Workers = Any  # None for the local cores, a number of processes, or a distributed.Client

# Seconds of work left that make it worth using processes: new ones, each of which must import the
# package, and those that are still there from earlier work.
_WORTH_STARTING = 6.0
_WORTH_REUSING = 0.5
_LONGER_THAN_A_COMPILE = 30.0
_IDLE_SECONDS = 300  # after which joblib ends its processes
_pool_last_used = -math.inf
_WORKERS_DIED = (
    "A worker process died, and so did the one that took over its tasks. The system may have run "
    "out of memory. Try fewer workers; with workers=1 no other process is used."
)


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


def _unchanged(task: Callable[[Item], Output]) -> Callable[[Item], Output]:
    return task


def _on_cluster(
    task: Callable[[Item], Output], items: Sequence[Item], client: Any
) -> Iterator[tuple[int, Output]]:
    from distributed import KilledWorker, as_completed

    # Submitted rather than scattered, so that the scheduler can make it again if a worker dies.
    shared = client.submit(_unchanged, task, pure=False)
    futures = [
        client.submit(_run, shared, index, item, pure=False) for index, item in enumerate(items)
    ]
    try:
        for future in as_completed(futures):
            yield future.result()
    except KilledWorker as error:
        raise ChildProcessError(_WORKERS_DIED) from error
    finally:
        client.cancel(futures)


def _in_one_pool(
    task: Callable[[Item], Output], items: dict[int, Item], cores: int
) -> Iterator[tuple[int, Output]]:
    import joblib

    global _pool_last_used
    with joblib.parallel_config(
        "loky", inner_max_num_threads=1, initializer=end_with_parent, initargs=(os.getpid(),)
    ):
        pool = joblib.Parallel(cores, return_as="generator_unordered", max_nbytes=None)
        yield from pool(joblib.delayed(_run)(task, index, item) for index, item in items.items())
    _pool_last_used = time.monotonic()


def _in_processes(
    task: Callable[[Item], Output], items: dict[int, Item], cores: int
) -> Iterator[tuple[int, Output]]:
    """As ``as_finished``. If a worker dies, new ones run the unfinished tasks again, once."""
    unfinished = dict(items)
    try:
        for index, output in _in_one_pool(task, items, cores):
            del unfinished[index]
            yield index, output
    except BrokenExecutor:
        try:
            yield from _in_one_pool(task, unfinished, cores)
        except BrokenExecutor as error:
            raise ChildProcessError(_WORKERS_DIED) from error


def _worth_processes(durations: list[float], n_left: int) -> bool:
    """Whether the tasks that are left will take long enough, to judge by those that are done."""
    if not durations:
        return False
    seconds_left = min(durations) * n_left
    if time.monotonic() - _pool_last_used < _IDLE_SECONDS:
        return seconds_left > _WORTH_REUSING
    # The first task may have compiled, so it alone says little about the rest.
    is_telling = len(durations) > 1 or durations[0] > _LONGER_THAN_A_COMPILE
    return is_telling and seconds_left > _WORTH_STARTING


def as_finished(
    task: Callable[[Item], Output], items: Sequence[Item], workers: Workers = None
) -> Iterator[tuple[int, Output]]:
    """(index, output) for each item, as they finish.

    With ``workers=None`` the tasks begin here, and move to processes once that seems to pay.
    """
    if hasattr(workers, "submit"):
        yield from _on_cluster(task, items, workers)
        return
    cores = local_cores(workers)
    durations: list[float] = []
    for index, item in enumerate(items):
        n_left = len(items) - index
        can_share = cores > 1 and n_left > 1
        if can_share and (workers is not None or _worth_processes(durations, n_left)):
            left = {later: items[later] for later in range(index, len(items))}
            yield from _in_processes(task, left, cores)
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
