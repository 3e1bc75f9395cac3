"""A timer and a limit on threads, around each stage of the work."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import dolfinx
import threadpoolctl

# The variables by which a user sets the threads of each kind of library.
_THREAD_VARIABLES = {
    "blas": ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    "openmp": ("OMP_NUM_THREADS",),
}
_running: list[str] = []


def running_stages() -> list[str]:
    """Return the names of the stages that have begun and not ended, the outermost first."""
    return list(dict.fromkeys(_running))


@cache
def _libraries() -> list:
    return threadpoolctl.ThreadpoolController().lib_controllers


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a block, or a decorated function, with DOLFINx's timer "hdg: `name`".

    The ranks fill the cores, so BLAS and OpenMP get one thread, unless the user set a count.
    """
    counts = [
        (library, count)
        for library in _libraries()
        if (count := library.num_threads) != 1
        and os.environ.keys().isdisjoint(_THREAD_VARIABLES.get(library.user_api, ()))
    ]
    _running.append(name)
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        with dolfinx.common.Timer(f"hdg: {name}"):
            yield
    finally:
        _running.pop()
        for library, count in counts:
            library.set_num_threads(count)
