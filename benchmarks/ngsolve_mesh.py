"""Meshes for NGSolve, from arrays."""

import itertools

import netgen.meshing
import ngsolve as ng
import numpy as np


def box(dim: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points and cells of the unit box, with each small box cut along its main diagonal."""
    shape, origins = (n + 1,) * dim, np.argwhere(np.ones((n,) * dim))
    stairs = np.tril(np.ones((dim + 1, dim), int), -1)
    walks = np.array([stairs[:, order] for order in itertools.permutations(range(dim))])
    vertices = (origins[:, None, None] + walks).reshape(-1, dim + 1, dim)
    cells = np.ravel_multi_index(tuple(np.moveaxis(vertices, -1, 0)), shape)
    return np.argwhere(np.ones(shape)) / n, cells


def _boundary(cells: np.ndarray) -> np.ndarray:
    """Return the facets that only one cell has."""
    dim, ordered = cells.shape[1] - 1, np.sort(cells, axis=1)
    sides = np.vstack([ordered[:, kept] for kept in itertools.combinations(range(dim + 1), dim)])
    codes = np.ravel_multi_index(tuple(sides.T), (cells.max() + 1,) * dim)
    _, first, uses = np.unique(codes, return_index=True, return_counts=True)
    return sides[first[uses == 1]]


def create_mesh(
    points: np.ndarray,
    cells: np.ndarray,
    regions: np.ndarray | int = 0,
    sides: np.ndarray | None = None,
) -> ng.Mesh:
    """Return the mesh, whose regions are named by their tags.

    The `sides` are facets with their tags in a last column. They default to the boundary, with 0.
    """
    dim = points.shape[1]
    sides = np.pad(_boundary(cells), [(0, 0), (0, 1)]) if sides is None else sides
    result = netgen.meshing.Mesh(dim=dim)
    result.AddPoints(np.column_stack([points, np.zeros((len(points), 3 - dim))]).copy(order="C"))
    for size, rows in ((dim, np.c_[cells, np.broadcast_to(regions, len(cells))]), (dim - 1, sides)):
        for tag in np.unique(rows[:, -1]):
            region, data = result.AddRegion(str(tag), dim=size), rows[rows[:, -1] == tag, :-1]
            result.AddElements(dim=size, index=region, data=data.astype(np.int32, "C"), base=0)
    return ng.Mesh(result)
