"""A progress bar on standard error, shown only where someone is watching."""

import mmap
import struct
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple


@contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yields ``update(done)``. With no label, nothing is shown."""
    if label is not None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        console = Console(stderr=True)
        if console.is_terminal or (console.is_jupyter and find_spec("ipywidgets")):
            columns = (*Progress.get_default_columns(), MofNCompleteColumn())
            with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
                task = bar.add_task(label, total=total)
                yield lambda done: bar.update(task, completed=done)
            return
    yield lambda done: None


class SharedCounter(NamedTuple):
    """Counts that other processes of this machine can advance, kept in a small file."""

    path: Path | None

    def ticker(self, slot: int) -> Callable[[], None]:
        """A function that adds one to a task's count. On another machine it does nothing."""
        if self.path is None or not self.path.exists():
            return lambda: None
        with self.path.open("r+b") as file:
            counts = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")

        def tick() -> None:
            counts[slot] += 1

        return tick


@contextmanager
def shared_progress(label: str | None, slots: int, each: int) -> Iterator[SharedCounter]:
    """One bar for ``slots`` tasks of ``each`` steps."""
    if label is None:
        yield SharedCounter(None)
        return
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        progress_bar(label, slots * each) as update,
    ):
        path = Path(folder) / "counts"
        finished = threading.Event()
        path.write_bytes(bytes(8 * slots))

        def watch() -> None:
            while not finished.wait(0.25):
                update(sum(struct.unpack(f"{slots}q", path.read_bytes())))

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield SharedCounter(path)
        finally:
            finished.set()
            watcher.join()
