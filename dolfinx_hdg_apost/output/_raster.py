"""Pictures of distributed meshes.

Each rank draws its own cells into an image and the images are merged, so no mesh is gathered.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, compat
from .._simplex import reference

_PAPER, _INK = np.array([0.9, 0.94, 0.99]), np.array([0.08, 0.13, 0.27])
_LIGHT = np.array([-0.3, 0.6, 0.74])
_PIXELS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Picture:
    """An image of a mesh."""

    rgb: Array  # The pixels, (rows, columns, 3), from the bottom row up.
    colours: Any  # The colour scale, if a Function was drawn.


def _lattice(parts: int) -> tuple[Array, Array]:
    """Return barycentric points, with the vertices first, and the triangles between them."""
    steps = [(i, j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    steps.sort(key=lambda step: [(0, 0), (parts, 0), (0, parts), step].index(step))
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in steps if i + j < parts]
    down = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in steps if i + j < parts - 1]
    points = np.array([(parts - i - j, i, j) for i, j in steps]) / parts
    return points, np.array([list(map(steps.index, corners)) for corners in up + down])


def _faces(msh: mesh.Mesh, function: fem.Function | None, points: Array) -> Array:
    """Return x, y, z and the value at points on this rank's part of the surface, (n, ·, 4)."""
    topology, tdim = msh.topology, msh.topology.dim
    nodes = msh.geometry.x[compat.geometry_nodes(msh)]
    values = np.zeros((len(nodes), tdim + 1))
    if function is not None:
        linear = fem.Function(fem.functionspace(function.function_space.mesh, ("DG", 1)))
        compat.interpolate(linear, function)
        values = linear.x.array[linear.function_space.dofmap.list]
    cell = np.arange(topology.index_map(tdim).size_local)
    face = 0 * cell
    if tdim == 3:
        topology.create_connectivity(2, 3)
        facets = topology.connectivity(3, 2).array.reshape(-1, 4)
        cell, face = np.nonzero(np.isin(facets, mesh.exterior_facet_indices(topology)))
    local = points @ np.eye(tdim + 1)[reference.entities(tdim, 2)]
    degree, places = compat.geometry_degree(msh), compat.geometry_points(msh)
    shapes = reference.basis(degree, local) @ np.linalg.inv(reference.basis(degree, places))
    return np.dstack([shapes[face] @ nodes[cell], local[face] @ values[cell, :, None]])


def _split(faces: Array, points: Array, triangles: Array) -> Array:
    """Return the faces' triangles, with three more columns: the distances to the faces' edges."""
    xy = faces[:, :3, :2]
    edges = np.roll(xy, -2, axis=1) - np.roll(xy, -1, axis=1)
    area = np.abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])
    altitudes = area[:, None] / np.linalg.norm(edges, axis=2).clip(1e-300)
    return np.dstack([faces, points * altitudes[:, None]])[:, triangles].reshape(-1, 3, 7)


def _bounds(comm: MPI.Comm, values: Array) -> tuple[Array, Array]:
    """Return the least and greatest of (n, ·, m) values over all ranks, each (m,)."""
    low, high = values.min(axis=(0, 1), initial=np.inf), values.max(axis=(0, 1), initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    return low, high


def _camera(azimuth: float, elevation: float) -> Array:
    """Return the directions right, up and towards the viewer, as columns."""
    phi, theta = np.radians([azimuth, elevation])
    right = np.array([-np.sin(phi), np.cos(phi), 0])
    towards = np.array([np.cos(phi) * np.cos(theta), np.sin(phi) * np.cos(theta), np.sin(theta)])
    return np.column_stack([right, np.cross(towards, right), towards])


def _scan(triangles: Array, width: int, height: int) -> Array:
    """Return the depth, value, distance to an edge and shade at each pixel, (pixels, 4).

    `triangles` holds pixel coordinates, depth, value and those distances. Empty pixels are −∞.
    """
    normals = np.cross(*(triangles[:, i, :3] - triangles[:, 0, :3] for i in (1, 2)))
    sizes = np.linalg.norm(normals, axis=1)
    seen = np.abs(normals[:, 2]) > 1e-9 * sizes
    triangles, area = triangles[seen], normals[seen, 2]
    shade = 0.7 + 0.3 * np.sign(area) * (normals[seen] @ _LIGHT) / sizes[seen]
    xy = triangles[..., :2]
    start = np.roll(xy, -1, axis=1)
    edges = np.roll(xy, -2, axis=1) - start
    low = np.ceil(xy.min(axis=1)).astype(np.int64)
    box = np.floor(xy.max(axis=1)).astype(np.int64) + 1 - low
    ends = np.append(0, np.cumsum(box.prod(axis=1)))

    layers = np.full((width * height, 4), -np.inf)
    for first in range(0, ends[-1], _PIXELS_AT_ONCE):
        number = np.arange(first, min(first + _PIXELS_AT_ONCE, ends[-1]))
        t = np.searchsorted(ends, number, side="right") - 1
        pixel = low[t] + np.column_stack(np.divmod(number - ends[t], box[t, 1]))
        offset = pixel[:, None] - start[t]
        weights = edges[t, :, 0] * offset[..., 1] - edges[t, :, 1] * offset[..., 0]
        weights /= area[t, None]
        inside = weights.min(axis=1) > -1e-9
        t, weights, place = t[inside], weights[inside], pixel[inside] @ [1, width]
        depth, value, *distances = np.einsum("nv,nvi->in", weights, triangles[t, :, 2:])
        distance = np.min(distances, axis=0)
        np.maximum.at(layers[:, 0], place, depth)
        front = depth == layers[place, 0]
        layers[place[front]] = np.column_stack([depth, value, distance, shade[t]])[front]
    return layers


def _colours(low: float, high: float, logarithmic: bool) -> Any:
    from matplotlib import cm, colors

    if logarithmic and high > 0:
        scale = colors.LogNorm(max(low, 1e-6 * high), high, clip=True)
        return cm.ScalarMappable(scale, "YlOrRd")
    return cm.ScalarMappable(colors.Normalize(low, high), "coolwarm")


def rasterize(
    msh: mesh.Mesh,
    function: fem.Function | None = None,
    *,
    logarithmic: bool = False,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
) -> Picture:
    """Draw a mesh of triangles, or the surface of a mesh of tetrahedra. Collective.

    Args:
        msh: The mesh.
        function: A scalar Function to colour it by, drawn from its values at the vertices.
        logarithmic: Whether its colour scale is.
        pixels: The length of the picture's longer side.
        azimuth: The direction from which a 3D mesh is seen, in degrees from the x axis.
        elevation: The viewer's angle above the xy plane, in degrees.
    """
    lattice = _lattice(1 if compat.geometry_degree(msh) == 1 else 6)
    comm, triangles = msh.comm, _faces(msh, function, lattice[0])
    low, high = _bounds(comm, triangles)
    if msh.topology.dim == 3:
        camera = _camera(azimuth, elevation)
    else:
        thinnest = np.argmin((high - low)[:3])
        camera = np.eye(3)[:, [*np.delete(range(3), thinnest), thinnest]]
    view = triangles[..., :3] @ camera
    near, far = _bounds(comm, view)
    zoom = (pixels - 1) / (far - near)[:2].max()
    triangles[..., :3] = (view - near) * zoom
    width, height = np.rint((far - near)[:2] * zoom).astype(int) + 1

    layers = _scan(_split(triangles, *lattice), width, height)
    front = layers[:, 0].copy()
    comm.Allreduce(MPI.IN_PLACE, front, MPI.MAX)
    layers[layers[:, 0] < front] = -np.inf
    comm.Allreduce(MPI.IN_PLACE, layers, MPI.MAX)

    covered = np.isfinite(front)
    _, value, distance, shade = layers[covered].T
    colours, fill, opacity = None, _PAPER, 1.0
    if function is not None:
        colours = _colours(low[3], high[3], logarithmic)
        fill, opacity = colours.to_rgba(value)[:, :3], 0.6
    if msh.topology.dim == 3:
        fill = fill * shade[:, None]
    ink = opacity * np.clip(1 - distance, 0, 1)[:, None]
    rgb = np.ones((len(covered), 3))
    rgb[covered] = (1 - ink) * fill + ink * _INK
    return Picture(rgb.reshape(height, width, 3), colours)
