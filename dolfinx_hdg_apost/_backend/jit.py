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
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numba
import numba.core.serialize

from .locks import guarded

T = TypeVar("T")


def _digest(*key: Any) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


@contextmanager
def _draft(parent: Path) -> Iterator[Path]:
    """Yield a private folder in `parent`, or elsewhere if that cannot be written."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="draft-", dir=parent))
        folder.chmod(parent.stat().st_mode)
    except OSError:
        folder = Path(tempfile.mkdtemp())
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class _Entries:
    """Stands in for numba's index file, whose numbering of entries races between processes."""

    def __init__(self, folder: str, name: str, source: bytes) -> None:
        self._folder, self._name, self._source = Path(folder), name, source

    def _path(self, key: tuple) -> Path:
        return self._folder / f"{self._name}-{_digest(key, self._source, numba.__version__)}.nbc"

    def load(self, key: tuple) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: tuple, data: Any) -> None:
        with suppress(OSError), _draft(self._folder) as draft:
            (draft / "entry").write_bytes(numba.core.serialize.dumps(data))
            os.replace(draft / "entry", self._path(key))


@contextmanager
def _switched_on() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT: kernels use machine instructions, which Python cannot run."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


def kernel(function: Callable) -> Any:
    """Compile a function with numba on its first call, and keep the result on disk."""
    # Reassociation lets the compiler vectorize sums. NaN and infinity keep their meaning.
    with _switched_on():
        compiled = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})(function)
    # Numba tries the package's folder, then the user's cache, and raises if neither is writable.
    with suppress(RuntimeError, OSError):
        compiled.enable_caching()
        # Kernels inline the vector operations, so those are part of their source.
        files = Path(function.__code__.co_filename), Path(__file__).with_name("simd.py")
        source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        compiled._cache._cache_file = _Entries(compiled._cache.cache_path, name, source)
    return _switched_on()(compiled) if numba.config.DISABLE_JIT else compiled


def constant(size: int) -> tuple[int, ...]:
    """Return an argument whose `len` is `size`, which a kernel knows when it is compiled."""
    return (0,) * size


def with_ffcx_cache(comm: MPI.Comm, key: Any, build: Callable[[dict[str, Any]], T]) -> T:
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
        with _draft(folder.parent) as draft:
            result = build(options | {"cache_dir": draft})
            with suppress(OSError):
                draft.rename(folder)
        return result

    return dolfinx.jit.mpi_jit_decorator(build_here)(guarded(comm))
