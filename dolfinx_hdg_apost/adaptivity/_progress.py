"""What a run shows while it works: a line for each step, and in a terminal the present stage."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from .._backend import collective, running_stages

# The seconds until work counts as long, and between two updates.
_DELAY, _INTERVAL = 1.0, 0.5
_ERASE = "\r\x1b[K"


class Progress:
    """The argument `progress` of `adapt`."""

    def __init__(self, comm: MPI.Comm, progress: Any) -> None:
        """Refuse anything but None, a bool or a function."""
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(
                f"progress is {progress!r}. Give True, False or a function of one line."
            )
        self._comm, is_first = comm, comm.rank == 0
        on_terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
        prints = is_first and (progress is True or (progress is None and on_terminal))
        self._function: Callable[[str], Any] | None = (
            progress if callable(progress) and is_first else None
        )
        self._prints, self._ticks = prints, prints and on_terminal

    def report(self, line: str) -> None:
        """Show a step's line. Collective."""
        with collective(self._comm):
            if self._function:
                self._function(line)
            elif self._prints:
                print(line, flush=True)

    @contextmanager
    def showing(self, title: str) -> Iterator[None]:
        """Show a title, the stage and the time while a long block runs, and then erase them."""
        start, has_ended = time.perf_counter(), threading.Event()

        def tick() -> None:
            if has_ended.wait(_DELAY):
                return
            while not has_ended.is_set():
                stages, seconds = ", ".join(running_stages()), time.perf_counter() - start
                print(f"{_ERASE}{title}  {seconds:.0f} s  {stages}", end="", flush=True)
                has_ended.wait(_INTERVAL)
            print(_ERASE, end="", flush=True)

        thread = threading.Thread(target=tick, daemon=True)
        if self._ticks:
            thread.start()
        try:
            yield
        finally:
            has_ended.set()
            if self._ticks:
                thread.join()
