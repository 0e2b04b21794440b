"""Sharing short pieces of compiled work between threads."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


class Team:
    """The calling thread and ``size - 1`` helpers.

    ``Executor.map`` would wake the caller after every piece, and each waking takes the GIL from a
    thread that has work to do.
    """

    def __init__(self, size: int) -> None:
        self._n_helpers = size - 1
        self._start_pool()

    def _start_pool(self) -> None:
        self._pool = ThreadPoolExecutor(self._n_helpers or 1)  # No thread starts until it has work.
        self._process = os.getpid()

    def map(self, task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        """``[task(item) for item in items]``, shared between the threads."""
        if self._process != os.getpid():
            # A forked process has a copy of the pool but none of its threads, and would wait for ever.
            self._start_pool()
        waiting = deque(enumerate(items))
        outputs: list[Any] = [None] * len(items)

        def take() -> tuple[int, Item] | None:
            with suppress(IndexError):
                return waiting.popleft()
            return None

        def work() -> None:
            try:
                for index, item in iter(take, None):
                    outputs[index] = task(item)
            finally:
                waiting.clear()  # After an error or Ctrl-C, the others stop too.

        helpers = [self._pool.submit(work) for _ in range(self._n_helpers)]
        work()
        for helper in helpers:
            helper.result()
        return outputs
