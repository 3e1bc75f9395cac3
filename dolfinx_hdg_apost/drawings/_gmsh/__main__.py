"""Reads a file in a process of its own, which shares no state with a user's Gmsh, and no crash.

Its arguments are the file, the size of the cells or 0, and a file for the pickled result.
"""

import pickle
import sys
from pathlib import Path

import gmsh

from ._content import Content, content_of

_CAD = ".step", ".stp", ".brep", ".rle", ".iges", ".igs"


def _names() -> dict[tuple[int, int], list[str]]:
    """Return the names of a CAD file's parts, which Gmsh gives as paths through the assembly."""
    paths = {entity: gmsh.model.getEntityName(*entity) for entity in gmsh.model.getEntities()}
    return {entity: path.split("/")[1:] for entity, path in paths.items() if path}


def _glued() -> dict[tuple[int, int], list[str]]:
    """Let a CAD file's parts share the faces on which they touch, and return their names."""
    model, names = gmsh.model, _names()
    parts = model.getEntities(dim := model.getDimension())
    if len(parts) < 2:
        return names
    parts += [entity for entity in names if entity[0] == dim - 1]
    children, result = model.occ.fragment(parts, [])[1], dict[tuple[int, int], list[str]]()
    model.occ.synchronize()
    for part, pieces in zip(parts, children, strict=True):
        for piece in pieces:
            result.setdefault(piece, []).extend(names.get(part, []))
    return result


def _read(path: str, size: float) -> Content:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.logger.start()
    if path.lower().endswith(".brep"):
        # Gmsh knows that ending in small letters only.
        gmsh.model.occ.importShapes(path, highestDimOnly=False, format="brep")
        gmsh.model.occ.synchronize()
    else:
        gmsh.open(path)
    if errors := [text for text in gmsh.logger.get() if text.startswith("Error")]:
        raise ValueError(errors[0].removeprefix("Error: "))
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()
    return content_of(size, _glued() if Path(path).suffix.lower() in _CAD else {})


try:
    found: Content | str = _read(sys.argv[1], float(sys.argv[2]))
except Exception as error:  # Gmsh raises no narrower kind.
    found = str(error)
Path(sys.argv[3]).write_bytes(pickle.dumps(found))
