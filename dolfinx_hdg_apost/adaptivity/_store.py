"""A folder of arrays that is replaced atomically. docs/format.md gives the format."""

import errno
import hashlib
import io
import json
import os
import re
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective
from ._migration import migrated

FORMAT, VERSION = "dolfinx_hdg_apost checkpoint", 3
_MANIFEST, _OWNER = "checkpoint.json", "owner"
# How file systems say that they cannot sync a folder.
_NO_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM}


class CheckpointError(ValueError):
    """A checkpoint is damaged, is of a newer format, or belongs to another run."""


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    try:
        with ExitStack() as stack:
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_SYNC:
            raise


def _is_ours(state: Path) -> bool:
    """Return whether a store made this folder. A copy under another name is the user's."""
    owner = state / _OWNER
    return owner.is_file() and owner.read_bytes() == f"{FORMAT} {state.name}".encode()


def _remove(state: Path) -> None:
    """Remove a state's own files, and its folder if there are no others."""
    with suppress(OSError):
        parts = [path for path in state.iterdir() if re.fullmatch(r"part-\d+\.npz", path.name)]
        for path in [*parts, state / f"{_MANIFEST}.draft", state / _OWNER]:
            path.unlink(missing_ok=True)
        state.rmdir()


class Store:
    """One state: a record, and arrays that are split over the ranks. All methods are collective.

    Attributes:
        folder: The folder.
        record: The record of the stored state in the present format, or None if there is none yet.
    """

    def __init__(self, comm: MPI.Comm, folder: Any) -> None:
        """Open the folder, or create it."""
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint is {folder!r}. Give the path of a folder, or None.")
        self._comm, self.folder, content = comm, Path(folder), None
        with collective(comm):
            if comm.rank == 0:
                if self.folder.exists() and not self.folder.is_dir():
                    raise NotADirectoryError(f"checkpoint is {folder}, a file. Give a folder.")
                self.folder.mkdir(parents=True, exist_ok=True)
                content = self._read_manifest()
        self._content: dict[str, Any] | None = comm.bcast(content)
        self.record = None if self._content is None else self._content["record"]

    @property
    def has_same_ranks(self) -> bool:
        """Whether as many ranks wrote the stored state, if there is one."""
        return self._content is None or len(self._content["parts"]) == self._comm.size

    def refuse(self, cause: str) -> CheckpointError:
        """Return the error for a state that cannot be used."""
        return CheckpointError(
            f"checkpoint {self.folder} {cause}. It was left as it is: name another folder to "
            "start anew."
        )

    def _states(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if re.fullmatch(r"state-\d+", path.name)]

    def _begin_state(self) -> int:
        """Make the folder of the next state, under a name that nobody else has taken."""
        number = 0 if self._content is None else self._content["state"] + 1
        while True:
            if _is_ours(state := self.folder / f"state-{number}"):
                _remove(state)
            with suppress(FileExistsError):
                state.mkdir()
                (state / _OWNER).write_text(f"{FORMAT} {state.name}")
                return number
            number += 1

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / _MANIFEST
        if not path.exists():
            # A run that was killed in its first step leaves state-0 at most.
            if any(s.name != "state-0" and (s / "part-0.npz").exists() for s in self._states()):
                raise self.refuse(f"is damaged: {_MANIFEST} is missing")
            return None
        try:
            manifest = json.loads(path.read_bytes())
            ours, version = manifest["format"] == FORMAT, int(manifest["version"])
        except (ValueError, KeyError, TypeError, OverflowError):
            ours = False
        if not ours:
            raise self.refuse(f"is damaged: {_MANIFEST} cannot be read")
        if version > VERSION:
            raise CheckpointError(
                f"checkpoint {self.folder} has format version {version}, but this release reads "
                f"up to version {VERSION}. Upgrade dolfinx_hdg_apost."
            )
        if version < 1 or manifest.get("sha256") != _digest(manifest.get("content")):
            raise self.refuse(f"is damaged: {_MANIFEST} does not match its checksum")
        if version < VERSION:
            manifest["content"]["record"] = migrated(manifest["content"]["record"])
        return manifest["content"]

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """This rank's share of each stored array. The shares join in the order of the ranks."""
        assert self._content is not None
        comm, digests, parts = self._comm, self._content["parts"], []
        first, last = (len(digests) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        with collective(comm):
            for number in range(first, last):
                name = f"state-{self._content['state']}/part-{number}.npz"
                if not (self.folder / name).is_file():
                    raise self.refuse(f"is damaged: {name} is missing")
                content = (self.folder / name).read_bytes()
                if hashlib.sha256(content).hexdigest() != digests[number]:
                    raise self.refuse(f"is damaged: {name} does not match its checksum")
                parts.append(dict(np.load(io.BytesIO(content))))
        # The last rank always has a part, and tells the others the shapes.
        shapes = {name: array[:0] for part in parts for name, array in part.items()}
        parts.append(comm.bcast(shapes, root=comm.size - 1))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}

    def save(self, record: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Replace the state. If this fails or is cut short, the old one stays whole."""
        vars(self).pop("arrays", None)
        comm, old, state, renaming = self._comm, self._content, None, False
        try:
            with collective(comm):
                number = self._begin_state() if comm.rank == 0 else None
            state = self.folder / f"state-{(number := comm.bcast(number))}"
            draft = state / f"{_MANIFEST}.draft"
            with collective(comm):
                np.savez(buffer := io.BytesIO(), **arrays)
                _write(state / f"part-{comm.rank}.npz", buffer.getvalue())
            digests = comm.allgather(hashlib.sha256(buffer.getbuffer()).hexdigest())
            content = {"state": number, "parts": digests, "record": record}
            with collective(comm):
                if comm.rank == 0:
                    manifest = {"format": FORMAT, "version": VERSION, "sha256": _digest(content)}
                    _write(draft, json.dumps(manifest | {"content": content}, indent=1).encode())
                    _sync(state)
                    _sync(self.folder)
                    renaming = True  # From here on the manifest may name the new state.
                    draft.replace(self.folder / _MANIFEST)
        except OSError as error:
            if comm.rank == 0 and state and not renaming:
                _remove(state)
            raise OSError(
                error.errno,
                f"checkpoint {self.folder} could not be written ({error.strerror}). It still holds "
                "the step before, if there was one: mend the cause and run again.",
            ) from error
        self._content, self.record = content, record
        with collective(comm):
            if comm.rank == 0:
                _sync(self.folder)
                for other in set(self._states()) - {state}:
                    if _is_ours(other) or (old and other.name == f"state-{old['state']}"):
                        _remove(other)
