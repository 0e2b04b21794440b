"""Ending cleanly when the system asks, as a batch scheduler or ``kill`` does."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LOOKS = 0.5


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM. All that tidies up after Ctrl-C does so after this too."""


def _raise_terminated(*_: object) -> None:
    raise Terminated


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Within this, SIGTERM raises ``Terminated``. It is for the command, since a library owns no signal."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _raise_terminated)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def end_with_parent(parent: int) -> None:
    """Make this worker process end soon after the process ``parent``, however that one ends."""

    def watch() -> None:
        # The system gives an orphan another parent.
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
