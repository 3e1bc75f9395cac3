"""Round models from Gmsh, with tags. Each rank gets its share of a mesh that rank 0 makes."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io import gmsh as gmsh_io

import dolfinx_hdg_apost as hdg

FLAT = 9
"""The tag of all flat boundaries, but for a pipe's ends."""


def sample(dim: int, entity: int) -> tuple[np.ndarray, bool]:
    """Return a point on a curve or a surface of the model, and whether that is flat."""
    low, high = gmsh.model.getParametrizationBounds(dim, entity)
    x = gmsh.model.getValue(dim, entity, 0.43 * low + 0.57 * high)
    return np.array(x), gmsh.model.getType(dim, entity) in ("Line", "Plane")


def _reach(part: tuple[int, int]) -> list[float]:
    return np.round(gmsh.model.getBoundingBox(*part)[3:], 4).tolist()


def meshed(
    build: Callable,
    dim: int,
    size: float | tuple[float, float],
    order: int = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **options: Any,
) -> dict[str, Any]:
    """Return the arguments of `Problem` for a model. `build` returns a function for facet tags.

    That takes a point on a surface, and whether the surface is flat. Cell tags follow the parts.
    The `size` of the cells may be a range.
    """
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if comm.rank == 0:
            tag_of = build(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            groups = {}
            for _, entity in gmsh.model.getEntities(dim - 1):
                groups.setdefault(tag_of(*sample(dim - 1, entity)), []).append(entity)
            for tag, entities in groups.items():
                if tag:
                    gmsh.model.addPhysicalGroup(dim - 1, entities, tag)
            parts = sorted(gmsh.model.getEntities(dim), key=_reach)
            for tag, (_, part) in enumerate(parts, 1):
                gmsh.model.addPhysicalGroup(dim, [part], tag)
            gmsh.option.setNumber("Mesh.MeshSizeMin", np.min(size))
            gmsh.option.setNumber("Mesh.MeshSizeMax", np.max(size))
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
        data = gmsh_io.model_to_mesh(gmsh.model, comm, 0, **({"gdim": dim} | options))
    finally:
        gmsh.finalize()
    return {"mesh": data.mesh, "cell_tags": data.cell_tags, "facet_tags": data.facet_tags}


def layers(
    kind: str,
    radii: Sequence[float],
    size: float,
    order: int = 1,
    *,
    solid: bool = False,
    half: bool = False,
    length: float = 1.0,
    **options: Any,
) -> dict[str, Any]:
    """Return concentric discs, balls or pipes, without the innermost unless they are `solid`.

    The surface of radii[i] has the tag i + 1. A `half` has x₀ ≥ 0. A pipe's ends are 7 and 8.
    """
    dim = 2 if kind == "disc" else 3

    def build(occ: Any) -> Callable:
        add = {
            "disc": lambda r: occ.addDisk(0, 0, 0, r, r),
            "ball": lambda r: occ.addSphere(0, 0, 0, r),
            "pipe": lambda r: occ.addCylinder(0, 0, 0, 0, 0, length, r),
        }[kind]
        parts, far = [(dim, add(r)) for r in radii], 2 * radii[-1] + length
        if len(parts) > 1:
            parts, origins = occ.fragment(parts[-1:], parts[:-1])
            if not solid:
                occ.remove(origins[1], True)
                parts = [part for part in parts if part not in origins[1]]
        if half:
            box = (
                occ.addBox(-far, -far, -far, far, 2 * far, 2 * far)
                if dim == 3
                else occ.addRectangle(-far, -far, 0, far, 2 * far)
            )
            occ.cut(parts, [(dim, box)])
        return tag_of

    def tag_of(x: np.ndarray, is_flat: bool) -> int:
        if is_flat:
            return (
                7 + int(x[2] > length / 2)
                if kind == "pipe" and min(abs(x[2]), abs(x[2] - length)) < 1e-9
                else FLAT
            )
        return 1 + int(
            np.argmin(np.abs(np.linalg.norm(x[: 3 if kind == "ball" else 2]) - np.array(radii)))
        )

    return meshed(build, dim, size, order, **options)


def shapes_of(kind: str, count: int) -> dict[int, Any]:
    """Return the argument `shapes` for so many `layers`."""
    shape = {"disc": hdg.Circle, "ball": hdg.Sphere, "pipe": hdg.Cylinder}[kind]
    return {tag: shape() for tag in range(1, count + 1)}
