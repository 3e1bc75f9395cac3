"""What surrounds each stage of the work: a timer, and a limit on threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import dolfinx
import threadpoolctl

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a block, or a decorated function, with DOLFINx's timer "hdg: `name`".

    The ranks fill the cores, so BLAS and OpenMP get one thread, unless the user set a count.
    """
    threads = None if any(variable in os.environ for variable in _THREAD_VARIABLES) else 1
    with dolfinx.common.Timer(f"hdg: {name}"), _pools().limit(limits=threads):
        yield
