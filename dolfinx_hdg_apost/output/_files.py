"""Writes Functions so that a failure is reported, and no file of the user's is lost.

DOLFINx's writers fail in silence or on one rank, and name their pieces without regard to dots.
So they write into a draft folder. The whole files are then renamed, over earlier output only.
"""

import ctypes
import errno
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem, io

from .._backend import collective, communicating, draft_folder
from ._ownership import may_replace, sign, tail


class Series(NamedTuple):
    """Some Functions, and the times for which `update` gives them their values. Collective."""

    functions: list[fem.Function]
    times: Sequence[float] = (0.0,)
    update: Callable[[float], None] = lambda _: None


def _draft_vtk(comm: MPI.Comm, draft: Path, target: Path, written: Series) -> dict:
    """Return the target of each of this rank's files."""
    with communicating(comm), io.VTKFile(comm, draft / "x.pvd", "w") as file:
        for t in written.times:
            written.update(t)
            file.write_function(written.functions, t)
    del file  # Its destructor writes the index once more.
    steps = [f"{number:06d}" for number in range(len(written.times))]
    indices = [*(f"x{step}.pvtu" for step in steps), "x.pvd"] * (comm.rank == 0)
    names = [*(f"x_p{comm.rank}_{step}.vtu" for step in steps), *indices]
    with collective(comm):
        for name in names:
            if b"</VTKFile>" not in tail(draft / name):
                raise OSError(errno.EIO, "a file was cut short, as on a full disk")
        for name in indices:
            tree = ElementTree.parse(draft / name)
            for key in ("file", "Source"):
                for element in tree.iterfind(f".//*[@{key}]"):
                    element.set(key, target.stem + element.attrib[key][1:])
            (draft / name).write_bytes(
                b'<?xml version="1.0"?>\n' + ElementTree.tostring(tree.getroot())
            )
        for name in names:
            sign(draft / name)
    return {draft / name: target.with_name(target.stem + name[1:]) for name in names}


def _require_room(comm: MPI.Comm, draft: Path, written: Series) -> None:
    """Try the room that ADIOS2 needs. If it runs out on one rank, the others wait for ever."""
    # A node takes 48 bytes besides its values, which are padded to three components.
    sizes = [function.x.array.size for function in written.functions]
    size = comm.allreduce(int(8 * (6 * sizes[0] + 1.5 * sum(sizes))) + 2**14) * len(written.times)
    with collective(comm):
        if comm.rank == 0 and comm.size > 1 and hasattr(os, "posix_fallocate"):
            try:
                with tempfile.TemporaryFile(dir=draft) as file:
                    os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise


def _draft_adios(comm: MPI.Comm, draft: Path, target: Path, written: Series) -> dict:
    """Write ADIOS2's files, and return the target of each of this rank's."""
    _require_room(comm, draft, written)
    with communicating(comm):
        writer = None
        try:
            writer = io.VTXWriter(comm, draft / "x.bp", written.functions, engine="BP4")
            for t in written.times:
                written.update(t)
                writer.write(t)
            writer.close()
        except RuntimeError as error:
            # The writer's destructor would try to finish the file, and abort the process.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(writer))
            raise OSError(errno.EIO, "ADIOS2 failed, as on a full disk") from error
    with collective(comm):
        if comm.rank == 0:
            if target.is_file():
                raise FileExistsError(
                    errno.EEXIST, "a file has that name, and ADIOS2 needs a folder"
                )
            sign(draft / "x.bp")
    files = sorted((draft / "x.bp").iterdir()) if comm.rank == 0 else []
    return {file: target / file.name for file in files}


def write_files(comm: MPI.Comm, files: dict[Path, Series]) -> None:
    """Write the Functions of each path, which all lie in one folder. Collective."""
    first, moves, stack = next(iter(files)), dict[Path, Path](), ExitStack()
    try:
        with collective(comm):
            first.parent.mkdir(parents=True, exist_ok=True)
            drafts = stack.enter_context(draft_folder(first.parent)) if comm.rank == 0 else None
        drafts = comm.bcast(drafts)
        for number, (target, written) in enumerate(files.items()):
            with collective(comm):
                (draft := drafts / str(number)).mkdir(exist_ok=True)
            write = _draft_vtk if target.suffix == ".pvd" else _draft_adios
            moves |= (mine := write(comm, draft, target, written))
            with collective(comm):
                for path in mine.values():
                    if not may_replace(path, target, first):
                        raise FileExistsError(errno.EEXIST, f"{path} is no earlier output of write")
        with collective(comm):
            for source, path in moves.items():
                path.parent.mkdir(exist_ok=True)
                source.replace(path)
    except OSError as error:
        message = (
            f"{first} could not be written: {error.strerror}. Mend that, or give another path."
        )
        raise OSError(error.errno, message) from error
    finally:
        stack.close()
