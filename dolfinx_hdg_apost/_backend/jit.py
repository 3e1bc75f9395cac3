"""Compilation by numba and FFCx, into disk caches that need no locks.

Every entry is built under a private name and then renamed to one that its content decides. So
any number of ranks and jobs can share a cold cache, and a killed compile leaves nothing in the
way of the next.
"""

import hashlib
import os
import pickle
import shutil
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ffcx.codegeneration.jit
import llvmlite.binding
import numba
import numpy as np
import ufl

from .files import draft_folder

# Reassociation lets the compiler vectorize sums. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _digest(*key: Any) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


@contextmanager
def _switched_on() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT: kernels use machine instructions, which Python cannot run."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


def cache_name(function: Callable, signature: tuple) -> str:
    """Return a name for a kernel that changes with anything that its machine code depends on.

    A kernel inlines the vector operations, and the numbers that its module holds or imports.
    """
    files = Path(function.__code__.co_filename), Path(__file__).with_name("simd.py")
    numbers = [item for item in function.__globals__.items() if isinstance(item[1], int | float)]
    processor = (
        llvmlite.binding.get_host_cpu_name(),
        llvmlite.binding.get_host_cpu_features().flatten(),
    )
    sources = [file.read_bytes() for file in files if file.is_file()]
    return (
        f"{function.__name__}_{_digest(signature, sources, numbers, processor, numba.__version__)}"
    )


@cache
@_switched_on()
def _compiled(function: Any, signature: tuple) -> Callable:
    # Processes race for the numbers in an index of numba's cache, so each index gets one entry.
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = cache_name(function, signature)
    # The cache may have no writable folder, a full one or a damaged file.
    with suppress(RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        return numba.njit([signature], cache=True, **_OPTIONS)(copy)
    return numba.njit([signature], **_OPTIONS)(copy)


def _kind(argument: Any) -> Any:
    """Return a key that decides an argument's type for numba, and is far quicker to find."""
    if isinstance(argument, np.ndarray):
        return argument.dtype.num, argument.ndim, argument.flags.num
    return tuple(map(_kind, argument)) if isinstance(argument, tuple) else type(argument)


def kernel(function: Callable) -> Any:
    """Compile a function with numba when it is called, and keep the result on disk."""
    known: dict[tuple, Callable] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (kinds := _kind(arguments)) not in known:
            known[kinds] = _compiled(function, tuple(map(numba.typeof, arguments)))
        return known[kinds](*arguments)

    # Other kernels may call it too.
    numba.extending.overload(call, jit_options=_OPTIONS, strict=False)(lambda *_: function)
    return call


def constant(size: int) -> tuple[int, ...]:
    """Return an argument whose `len` is `size`, which a kernel knows when it is compiled."""
    return (0,) * size


def with_ffcx_cache[T](comm: MPI.Comm, key: Any, build: Callable[[dict[str, Any]], T]) -> T:
    """Return `build(jit_options)`, with a cache folder that `key` names. Collective.

    Rank 0 goes first, so that the others find its result.
    """
    options = dolfinx.jit.get_options()
    # FFCx names its modules by these too, so environments that share a cache need a folder each.
    versions = ffcx.__version__, basix.__version__, sysconfig.get_config_vars("SOABI", "CFLAGS")
    folder = Path(options["cache_dir"]) / f"hdg-{_digest(key, versions, sorted(options.items()))}"

    def build_here() -> T:
        if os.path.isdir(folder):
            # Another job may be removing a damaged folder. A fault of the form shows again below.
            with suppress(Exception):
                return build(options | {"cache_dir": folder, "timeout": 1})
            shutil.rmtree(folder, ignore_errors=True)
        with ExitStack() as stack:
            try:
                folder.parent.mkdir(parents=True, exist_ok=True)
                draft = stack.enter_context(draft_folder(folder.parent))
            except OSError:
                draft = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            result = build(options | {"cache_dir": draft})
            with suppress(OSError):
                draft.rename(folder)
        return result

    return dolfinx.jit.mpi_jit_decorator(build_here)(comm)


def compile_forms(comm: MPI.Comm, forms: Sequence[ufl.Form]) -> tuple[Any, list[int]]:
    """Compile forms of one integral each, and return their module and kernel addresses.

    Collective. The addresses are valid for as long as the module is referenced.
    """
    # By default FFCx rounds table entries that are within 1e-6 of 0 or ±1.
    exact = {"scalar_type": np.float64, "table_rtol": 1e-14, "table_atol": 1e-14}
    build = partial(ffcx.codegeneration.jit.compile_forms, list(forms), ffcx.get_options(exact))
    key = [form.signature() for form in forms]
    compiled, module, _ = with_ffcx_cache(comm, key, lambda cache: build(**cache))
    kernels = [form.form_integrals[0].tabulate_tensor_float64 for form in compiled]
    return module, [int(module.ffi.cast("uintptr_t", kernel)) for kernel in kernels]
