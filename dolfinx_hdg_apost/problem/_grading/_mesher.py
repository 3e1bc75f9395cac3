"""A program that has Gmsh fill boxes around some facets. It reads and writes pickles.

It runs in a process of its own, so that it shares no state with a user's Gmsh, and no crash.
"""

import pickle
import sys

import gmsh
import numpy as np


def fill(points: np.ndarray, facets: np.ndarray, sources: np.ndarray, growth: float) -> tuple:
    """Return the points and cells of a box, of which the given points are the first.

    Each of the `sources` is a position in space, and the size of the cells there.
    """
    (count, d), model = points.shape, gmsh.model
    model.add("box")
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    low, sides = (low - sides.max() / 4).tolist(), (sides + sides.max() / 2).tolist()
    box = model.occ.addBox(*low, *sides) if d == 3 else model.occ.addRectangle(*low, 0, *sides)
    model.occ.synchronize()
    inner, nodes = model.addDiscreteEntity(d - 1), 1 + np.arange(count)
    model.mesh.addNodes(d - 1, inner, nodes, np.pad(points, [(0, 0), (0, 3 - d)]).ravel())
    model.mesh.addElementsByType(inner, d - 1, [], nodes[facets].ravel())
    model.mesh.embed(d - 1, [inner], d, box)
    places, sizes = sources[:, :3].T.copy(), sources[:, 3].copy()

    def size(dim: int, tag: int, x: float, y: float, z: float, own: float) -> float:
        ways = places - [[x], [y], [z]]
        return (sizes + growth * np.sqrt(np.einsum("in,in->n", ways, ways))).min()

    model.mesh.setSizeCallback(size)
    model.mesh.generate(d)
    nodes, x, _ = model.mesh.getNodes()
    cells, order = model.mesh.getElementsByType(2 * d - 2, box)[1], np.argsort(nodes)
    model.remove()
    return x.reshape(-1, 3)[order, :d], np.searchsorted(nodes[order], cells).reshape(-1, d + 1)


if __name__ == "__main__":
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Delaunay's algorithm, since a front does not cross the embedded lines.
    gmsh.option.setNumber("Mesh.Algorithm", 5)
    for name in ("Renumber", "MeshSizeFromPoints", "MeshSizeExtendFromBoundary"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    pickle.dump([fill(*task) for task in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
