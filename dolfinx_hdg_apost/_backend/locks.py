"""A guard against a deadlock between mpi4py and the garbage collector of Python 3.11.

The first time that a communicator exchanges objects in some way, mpi4py makes a lock for that
while it holds a global one. Freeing a communicator needs the global lock too. Python 3.11 may
collect at any allocation, so a discarded mesh that is freed just then hangs the process. Later
Pythons collect only between instructions.
"""

import gc
import sys
from functools import cache
from typing import Any

from mpi4py import MPI


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(nopython=True)


def guarded(comm: Any) -> Any:
    """Return the communicator once its locks are made, with the collector off. Collective."""
    if sys.version_info >= (3, 12) or comm.Get_attr(_key()):
        return comm
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        comm.allreduce(0)
        comm.exscan(0)
        comm.bcast(None)
        comm.alltoall(comm.allgather(None))
    finally:
        if was_enabled:
            gc.enable()
    comm.Set_attr(_key(), 1)
    return comm
