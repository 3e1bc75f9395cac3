"""Errors and warnings under MPI: raised on all ranks together, and never a cause of waiting."""

import atexit
import inspect
import os
import pickle
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .parallel import over_ranks

# Seconds for which a rank that failed waits for others that may be blocked by its absence.
_PATIENCE = 10.0
_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_postponed: list[tuple["Vote", Callable[[], Any]]] = []
_abort_statuses: list[int] = []


def _portable(error: BaseException | None) -> BaseException:
    """Return the exception, or a stand-in if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first exception that the block raises on any rank.

    Collective on exit. The block itself must not communicate.
    """
    error = None
    try:
        yield
    except BaseException as caught:
        error = caught
    first = over_ranks(comm, comm.size if error is None else comm.rank, MPI.MIN)
    if first < comm.size:
        copy = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise error if error is not None and comm.rank == first else copy


class Vote:
    """Tells which rank has failed, on a communicator where no other message can interfere."""

    def __init__(self, comm: MPI.Comm) -> None:
        """Do first what earlier votes among the same ranks postponed. Collective."""
        _catch_up(comm)
        self.comm = comm.Dup()
        release: Any = weakref.finalize(self, self.comm.free)
        release.atexit = False

    def cast(self, failed: bool, patience: float = 0.0) -> int | None:
        """Return the lowest rank that failed, or the number of ranks. Collective.

        A rank that failed gives up after `patience` seconds and gets None. It must `postpone`.
        """
        self._first = np.array([self.comm.rank if failed else self.comm.size], np.int32)
        self.request = self.comm.Iallreduce(MPI.IN_PLACE, self._first, MPI.MIN)
        deadline = time.monotonic() + patience
        while failed and not self.request.Test():
            if time.monotonic() >= deadline:
                return None
        self.request.Wait()
        return int(self._first[0])

    def postpone(self, work: Callable[[], Any]) -> None:
        """Leave work until the same ranks next meet for a vote, or end."""
        _postponed.append((self, work))


def _catch_up(comm: MPI.Comm | None) -> None:
    for vote, work in list(_postponed):
        if comm is None or comm.Compare(vote.comm) == MPI.CONGRUENT:
            _postponed.remove((vote, work))
            vote.request.Wait()
            work()


@contextmanager
def communicating(comm: MPI.Comm) -> Iterator[None]:
    """Raise a block's exception on all ranks, as `collective` does, though it may communicate.

    If the others are waiting inside it for a rank that failed, that rank raises alone.
    """
    vote, error = Vote(comm), None
    try:
        yield
    except BaseException as caught:
        error = caught
    first = vote.cast(error is not None, _PATIENCE)
    if error is not None and first in (None, comm.rank):
        copy, others = _portable(error), set(range(comm.size)) - {comm.rank}
        vote.postpone([vote.comm.isend(copy, rank) for rank in others].clear)
        raise error
    if first is not None and first < comm.size:
        raise vote.comm.recv(source=first)


def _note_status(*_: object) -> None:
    """Read the argument of `mpi4py.run.set_abort_status`, which has just been called."""
    status = inspect.stack(0)[1].frame.f_locals["status"]
    status = status.code if isinstance(status, SystemExit) else status
    if status is not None and status != 0:
        _abort_statuses.append(status if isinstance(status, int) else 1)


def _watch_launcher() -> None:
    """Learn when `python -m mpi4py` decides to abort, which mpi4py has no way to ask for."""
    monitoring, start = sys.monitoring, sys.monitoring.events.PY_START
    tool = next((tool for tool in (3, 4) if monitoring.get_tool(tool) is None), None)
    if (launcher := sys.modules.get("mpi4py.run")) and tool:
        monitoring.use_tool_id(tool, "dolfinx_hdg_apost")
        monitoring.register_callback(tool, start, _note_status)
        monitoring.set_local_events(tool, launcher.set_abort_status.__code__, start)


_watch_launcher()


@atexit.register
def _leave() -> None:
    """End a failed job now: mpi4py would wait until PETSc has finalized, which is collective."""
    if MPI.Is_initialized() and not MPI.Is_finalized():
        if _abort_statuses and MPI.COMM_WORLD.size > 1:
            with suppress(Exception):
                sys.stdout.flush()
            time.sleep(0.5)  # The launcher drops what it has not yet read of the traceback.
            MPI.COMM_WORLD.Abort(_abort_statuses[-1])
        _catch_up(None)


def warn(message: str) -> None:
    """Issue a `UserWarning` from the line that called the package. All ranks must call this."""
    files = [frame.filename for frame in inspect.stack(0)]
    warnings.warn(message, stacklevel=max(i for i, f in enumerate(files) if _PACKAGE in f) + 2)
