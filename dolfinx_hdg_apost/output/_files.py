"""Writes Functions so that a failure is reported, and no file of the user's is lost.

DOLFINx's writers fail in silence or on one rank, and name their pieces without regard to dots.
So they write into a draft folder. What is whole is then renamed, over earlier output only.
"""

import errno
import mmap
import os
import shutil
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem, io

from .._backend import collective, communicating, compat


def _is_earlier_output(path: Path, names: list[str]) -> bool:
    """Return whether a file is absent, empty, or holds Functions with these names."""
    if not path.is_file() or not path.stat().st_size:
        return not path.is_dir()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if path.suffix != ".pvd":
            return all(content.find(f'Name="{name}"'.encode()) >= 0 for name in names)
    with suppress(ElementTree.ParseError, ValueError, KeyError):
        (dataset,) = ElementTree.parse(path).iter("DataSet")
        name = dataset.attrib["file"]
        return name.endswith("000000.pvtu") and _is_earlier_output(path.parent / name, names)
    return False


def _draft_vtk(comm: MPI.Comm, draft: Path, target: Path, written: list[fem.Function]) -> dict:
    """Return the target of each of this rank's files, and the file that tells who wrote that."""
    with communicating(comm), io.VTKFile(comm, draft / "x.pvd", "w") as file:
        file.write_function(written)
    del file  # Its destructor writes the index once more.
    moves, indices = {}, ["x000000.pvtu", "x.pvd"] * (comm.rank == 0)
    with collective(comm):
        for name in [f"x_p{comm.rank}_000000.vtu", *indices]:
            with (draft / name).open("rb") as content:
                content.seek(max((draft / name).stat().st_size - 16, 0))
                if b"</VTKFile>" not in content.read():
                    raise OSError(errno.EIO, "a file was cut short, as on a full disk")
            moves[draft / name] = (target.with_name(target.stem + name[1:]),) * 2
        for name in indices:
            tree = ElementTree.parse(draft / name)
            for key in ("file", "Source"):
                for element in tree.iterfind(f".//*[@{key}]"):
                    element.set(key, target.stem + element.attrib[key][1:])
            tree.write(draft / name, encoding="utf-8", xml_declaration=True)
    return moves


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
    """Like `_draft_vtk`."""
    _require_room(comm, draft, written)
    with communicating(comm):
        compat.write_adios(comm, draft / "x.bp", written)
    with collective(comm):
        files = sorted((draft / "x.bp").iterdir()) * (comm.rank == 0)
        if files and target.is_file():
            raise FileExistsError(errno.EEXIST, "a file has that name, and ADIOS2 needs a folder")
    index = target / "md.0"
    return {
        file: (target / file.name, index if index.exists() else target / file.name)
        for file in files
    }


def write_files(comm: MPI.Comm, files: dict[Path, list[fem.Function]]) -> None:
    """Write the Functions of each path, which all lie in one folder. Collective."""
    first, moves = next(iter(files)), dict[Path, tuple]()
    drafts = first.with_name(comm.bcast(f".draft-{uuid.uuid4().hex}"))
    try:
        for number, (target, written) in enumerate(files.items()):
            with collective(comm):
                (draft := drafts / str(number)).mkdir(parents=True, exist_ok=True)
            write = _draft_vtk if target.suffix == ".pvd" else _draft_adios
            moves |= (mine := write(comm, draft, target, written))
            with collective(comm):
                for path, witness in mine.values():
                    if not _is_earlier_output(witness, [function.name for function in written[:2]]):
                        raise FileExistsError(errno.EEXIST, f"{path} is no earlier output of write")
        with collective(comm):
            for source, (path, _) in moves.items():
                path.parent.mkdir(exist_ok=True)
                source.replace(path)
    except OSError as error:
        message = (
            f"{first} could not be written: {error.strerror}. Mend that, or give another path."
        )
        raise OSError(error.errno, message) from error
    finally:
        for _ in range(4):  # After a failure, ADIOS2's threads may still be creating its files.
            shutil.rmtree(drafts, ignore_errors=True)
