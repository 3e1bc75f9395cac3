"""Writes Functions so that a failure is reported, and no file of the user's is lost.

DOLFINx's writers fail in silence or on one rank, and name their pieces without regard to dots.
So they write into a draft folder. The whole files are then renamed, over earlier output only.
"""

import ctypes
import errno
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem, io

from .._backend import collective, communicating, draft_folder
from ._ownership import may_replace, sign, tail


def _draft_vtk(comm: MPI.Comm, draft: Path, target: Path, written: list[fem.Function]) -> dict:
    """Return the target of each of this rank's files."""
    with communicating(comm), io.VTKFile(comm, draft / "x.pvd", "w") as file:
        file.write_function(written)
    del file  # Its destructor writes the index once more.
    indices = ["x000000.pvtu", "x.pvd"] * (comm.rank == 0)
    names = [f"x_p{comm.rank}_000000.vtu", *indices]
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


def _require_room(comm: MPI.Comm, draft: Path, written: list[fem.Function]) -> None:
    """Try the room that ADIOS2 needs. If it runs out on one rank, the others wait for ever."""
    # A node takes 48 bytes besides its values, which are padded to three components.
    numbers = 6 * written[0].x.array.size + 1.5 * sum(f.x.array.size for f in written)
    size = comm.allreduce(int(8 * numbers) + 2**14)
    with collective(comm):
        if comm.rank == 0 and comm.size > 1 and hasattr(os, "posix_fallocate"):
            try:
                with tempfile.TemporaryFile(dir=draft) as file:
                    os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise


def _draft_adios(comm: MPI.Comm, draft: Path, target: Path, written: list[fem.Function]) -> dict:
    """Write ADIOS2's files, and return the target of each of this rank's."""
    _require_room(comm, draft, written)
    with communicating(comm):
        writer = None
        try:
            writer = io.VTXWriter(comm, draft / "x.bp", written, engine="BP4")
            writer.write(0.0)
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


def write_files(comm: MPI.Comm, files: dict[Path, list[fem.Function]]) -> None:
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
