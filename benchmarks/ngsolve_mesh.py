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


def create_mesh(points: np.ndarray, cells: np.ndarray) -> ng.Mesh:
    """Return the mesh, with one region for its cells and one for its boundary."""
    dim, ordered = points.shape[1], np.sort(cells, axis=1)
    sides = np.vstack([ordered[:, kept] for kept in itertools.combinations(range(dim + 1), dim)])
    codes = np.ravel_multi_index(tuple(sides.T), (len(points),) * dim)
    _, first, uses = np.unique(codes, return_index=True, return_counts=True)
    result = netgen.meshing.Mesh(dim=dim)
    result.AddPoints(np.column_stack([points, np.zeros((len(points), 3 - dim))]).copy(order="C"))
    for size, elements in ((dim, cells), (dim - 1, sides[first[uses == 1]])):
        region = result.AddRegion(f"dimension {size}", dim=size)
        result.AddElements(dim=size, index=region, data=elements.astype(np.int32, "C"), base=0)
    return ng.Mesh(result)
