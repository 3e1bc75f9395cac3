"""What surrounds each stage of the work: a timer, and a limit on BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import dolfinx
import threadpoolctl

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Time a block, or a decorated function, with DOLFINx's timer "hdg: `name`".

    BLAS gets one thread meanwhile, since the ranks fill the cores, unless the user set a count.
    """
    threads = None if any(variable in os.environ for variable in _THREAD_VARIABLES) else 1
    with dolfinx.common.Timer(f"hdg: {name}"), _blas().limit(limits=threads):
        yield
