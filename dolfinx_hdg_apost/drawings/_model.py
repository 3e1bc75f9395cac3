"""A drawing with its mesh and its groups."""

import numbers
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._backend import Array, Fetcher, collective, meshes, stage
from .._simplex import EPS
from ..shapes import Drawing, Parametric
from ._elements import Elements, elements_of
from ._faces import Geometry

if TYPE_CHECKING:
    from ._gmsh import Content

# How whole files end. Gmsh reads some that are cut short without a word.
_STEP = rb"END-ISO-10303-21\s*;"
_ENDINGS = {".msh": rb"\$End\w+", ".step": _STEP, ".stp": _STEP, ".brep": rb"\*\s+[-+ie]\d+ \d+"}
_PROGRAM = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import _gmsh.__main__"


class Groups(NamedTuple):
    """The groups of a model's cells or of its facets, each with the tags of Gmsh's entities."""

    by_tag: Mapping[int, list[int]]
    by_name: Mapping[str, list[int]]
    stray: frozenset[int] = frozenset()  # The entities with facets that no cell has.

    def name_of(self, dim: int, entity: int) -> str:
        """Return a curve or a surface as it appears in messages, with its smallest group."""
        names = sorted((len(own), name) for name, own in self.by_name.items() if entity in own)
        return f"{('Curve', 'Surface')[dim - 1]} {entity}" + "".join(
            f" ({n!r})" for _, n in names[:1]
        )

    def tags(self, entities: Array) -> Array:
        """Return the tag of the smallest group that holds each entity, or 0."""
        table = np.zeros(
            max([entities.max(initial=0), *map(max, filter(None, self.by_tag.values()))]) + 1,
            np.int32,
        )
        for tag, members in sorted(self.by_tag.items(), key=lambda item: (-len(item[1]), -item[0])):
            table[members] = tag
        return table[entities]


class Parts(NamedTuple):
    """What a `Problem` needs of a model besides its mesh. Pairs are for cells and facets."""

    entities: tuple[MeshTags, MeshTags]
    groups: tuple[Groups, Groups]
    drawing: Drawing | None  # None if the model has only a mesh.
    corners: Array | None  # The ends of all its curves, if it knows them.


@dataclass(frozen=True, eq=False)
class Model:
    """A drawing with its mesh, as `read_model` returns it. Give it to `Problem` as a whole.

    Attributes:
        mesh: The mesh.
        cell_tags: The tag of each cell's physical group, or of its entity if there are no groups.
            Where groups overlap it is that of the smallest, but as keys they all hold whole.
        facet_tags: The tag of each facet's group, likewise.
    """

    mesh: Mesh
    cell_tags: MeshTags
    facet_tags: MeshTags
    _parts: Parts


def parts_of(model: Model) -> Parts:
    """Return the content of a model."""
    return model._parts  # noqa: SLF001


def _from_file(path: Path, size: float) -> "Content":
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        if not re.search(_ENDINGS.get(path.suffix.lower(), b"") + rb"\s*\Z", file.read()):
            raise ValueError("it is cut short, or is not what its name says")
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result"
        command = [sys.executable, "-P", "-c", _PROGRAM, str(path), repr(size), str(result)]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        found = pickle.loads(result.read_bytes()) if result.exists() else "Gmsh crashed on it"
    if isinstance(found, str):
        raise ValueError(found)
    return found


def _content(source: Any, size: float) -> "Content":
    if not find_spec("gmsh"):
        raise ImportError(
            "read_model needs Gmsh. Install conda-forge's python-gmsh, or the extra gmsh."
        )
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and source is not getattr(sys.modules.get("gmsh"), "model", ()):
        raise TypeError(f"source is {source!r}. Give the path of a file, or gmsh.model.")
    try:
        if is_path:
            return _from_file(Path(source), size)
        from ._gmsh import content_of

        return content_of(size, {})
    except OSError:
        raise
    except Exception as error:  # Gmsh raises no narrower kind.
        name = os.fspath(source) if is_path else "gmsh.model"
        raise ValueError(f"{name} cannot be read: {str(error).rstrip('.')}.") from None


def _read(source: Any, size: float, scale: float) -> tuple[Elements, Any, Any, Any]:
    content = _content(source, size / scale)
    dim, x, drawing = content["dim"], scale * content["x"], None
    groups = tuple(map(Groups, content["tags"], content["names"]))
    if content["entities"] is not None:
        geometry = Geometry(content["entities"], dim, scale, partial(groups[1].name_of, dim - 1))
        x, drawing = geometry.snapped(x), geometry.faces
    loci = {tag: face.locus for tag, face in (drawing or {}).items() if dim == 2}
    splines = {tag: c for tag, c in loci.items() if isinstance(c, Parametric) and c.is_exact}
    elements, stray = elements_of(content, x, splines)
    groups = groups[0], groups[1]._replace(stray=stray)
    is_used = np.abs(elements.x).max(axis=0) > 64 * EPS * np.abs(elements.x).max()
    gdim = max(dim, np.flatnonzero(is_used).max() + 1)
    corners = x[content["corners"]] if len(content["corners"]) else None
    return elements._replace(x=np.ascontiguousarray(elements.x[:, :gdim])), groups, drawing, corners


def _tags(msh: Mesh, dim: int, values: Array) -> MeshTags:
    """Return the tags for the positive values of all cells, or of all their facets."""
    entities = np.arange(len(values)) if values.ndim == 1 else meshes.facets_of(msh)
    return meshes.tags_from(msh, dim, entities[values > 0], values[values > 0].astype(np.int32))


@stage("measure")
def read_model(
    source: Any, comm: MPI.Comm, *, size: float | None = None, scale: float = 1
) -> Model:
    """Return a drawing with its exact curves and faces, for `Problem`. Collective.

    A mesh that is there is kept. Otherwise Gmsh makes a coarse one that suits the curves and the
    gaps. Gmsh's own state stays as it is, and only rank 0 reads the source.

    Args:
        source: `gmsh.model`, or the path of a `.msh`, `.geo`, `.step` or `.brep` file. The solids
            of the last two are glued where they touch, and those of a STEP file go by their names.
        comm: The ranks that share the mesh.
        size: The largest size of the cells that are made, after scaling.
        scale: The factor for all lengths. A STEP file comes in millimetres: give 1e-3 for metres.

    Raises:
        ValueError: If the source is damaged, or cannot be meshed.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm is {comm!r}. Give a communicator, such as MPI.COMM_WORLD.")
    for name, value in {"size": 1 if size is None else size, "scale": scale}.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} is {value!r}. Give a positive number.")
    whole = shared = None
    with collective(comm):
        if comm.rank == 0:
            whole, *rest = _read(source, float(size or 0), float(scale))
            shared = Elements(*whole[:2], *(array[:0] for array in whole[2:])), *rest
    none, groups, *geometry = comm.bcast(shared)
    kind, order, x, nodes, entities = whole or none
    msh = meshes.create_cells(comm, kind, order, x, nodes)
    fetcher = Fetcher(comm, len(entities), msh.topology.original_cell_index)
    entities, dim = fetcher.deliver(entities[fetcher.rows]), msh.topology.dim
    both = [(dim, entities[:, 0]), (dim - 1, entities[:, 1:])]
    tags = [_tags(msh, d, own.tags(values)) for own, (d, values) in zip(groups, both, strict=True)]
    numbered = _tags(msh, *both[0]), _tags(msh, *both[1])
    return Model(msh, tags[0], tags[1], Parts(numbered, groups, *geometry))
