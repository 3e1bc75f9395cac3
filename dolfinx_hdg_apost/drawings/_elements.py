"""From Gmsh's elements to cells of one kind, with the entity of each cell and of its facets."""

from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import basix
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import cell_perm_array
from scipy.sparse import csr_array

from .._backend import Array
from .._simplex import polytopes
from ..shapes import Parametric
from ._knots import Triangles, on_knots

if TYPE_CHECKING:
    from ._gmsh import Content

_KINDS = {"Line": "interval", "Triangle": "triangle", "Quadrilateral": "quadrilateral"}
_KINDS |= {"Tetrahedron": "tetrahedron", "Hexahedron": "hexahedron"}
_KINDS |= {"Prism": "prism", "Pyramid": "pyramid", "Point": "point"}
# Where Gmsh goes round a quadrilateral, Basix goes row by row.
_VERTICES = {"quadrilateral": [0, 1, 3, 2], "pyramid": [0, 1, 3, 2, 4]}
_VERTICES |= {"hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


class Elements(NamedTuple):
    """A mesh on one rank. Entities are 0 where there is none."""

    kind: str
    order: int
    x: Array
    nodes: Array  # In Basix's order, (n, ·).
    entities: Array  # That of each cell, and then those of its facets, (n, 1 + facets).


def _distinct(nodes: Array, tag: int, vertices: int) -> Array:
    """Return elements with their entity. A file of version 2 lists them once for each group."""
    first = np.unique(np.sort(nodes[:, :vertices]), axis=0, return_index=True)[1]
    return np.c_[nodes[np.sort(first)], np.full(len(first), tag)]


def _blocks(content: "Content", codim: int, *, as_simplices: bool) -> Array:
    """Return the nodes and last the entity of all cells or facets, or of their simplices."""
    blocks = []
    for number, tag, nodes in content["elements"][codim]:
        name, _, count = content["kinds"][number]
        kind, rows = _KINDS[name.split()[0]], _distinct(nodes, tag, count)
        if as_simplices or codim:
            rows = rows[:, [*_VERTICES.get(kind, range(count)), -1]]
        if as_simplices and count > content["dim"] + 1 - codim:
            corners = polytopes.split(kind, content["x"][rows[:, :-1]])
            nodes = np.take_along_axis(rows[:, None, :-1], corners, 2).reshape(-1, corners.shape[2])
            rows = np.c_[nodes, np.full(len(nodes), tag)]
        blocks.append(rows)
    return np.vstack(blocks) if blocks else np.zeros((0, 2), int)


def _holders(facets: Array, unlisted: dict[int, Array], count: int) -> Array:
    """Return the entity that holds all vertices of each facet, among so many nodes, or 0."""
    rows, sizes = np.concatenate(list(unlisted.values())), list(map(len, unlisted.values()))
    columns = np.repeat(list(unlisted), sizes)
    holds = csr_array((rows >= 0, (rows, columns)), shape=(count, max(unlisted) + 1))
    return reduce(csr_array.multiply, (holds[vertices] for vertices in facets.T)).argmax(axis=1)


def _entities(
    kind: str, cells: Array, facets: Array, content: "Content"
) -> tuple[Array, frozenset]:
    """Return `Elements.entities`, and the entities with facets that no cell has."""
    sides = np.array(basix.topology(basix.CellType[kind])[-2])
    own = cells[:, sides].reshape(-1, sides.shape[1])
    both = np.sort(np.vstack([own, facets[:, :-1].reshape(-1, sides.shape[1])]))
    distinct, number = np.unique(both, axis=0, return_inverse=True)
    table, number, listed = np.zeros(len(distinct), int), number[: len(own)], number[len(own) :]
    table[listed] = facets[:, -1]
    if content["unlisted"]:
        # A file lists only the facets of groups, but its nodes keep their entities.
        bodies = cells[:, -1].repeat(len(sides))
        is_border = np.bincount(number, bodies, len(table))[number] != 2 * bodies
        rows = np.unique(number[is_border & (table[number] == 0)])
        table[rows] = _holders(distinct[rows], content["unlisted"], len(content["x"]))
    stray = frozenset(facets[~np.isin(listed, number), -1].tolist())
    return np.c_[cells[:, -1], table[number].reshape(len(cells), -1)], stray


def elements_of(
    content: "Content", x: Array, splines: dict[int, Parametric]
) -> tuple[Elements, frozenset]:
    """Return the mesh with some nodes, and with vertices on the knots of a plane model's splines.

    Cells that DOLFINx cannot tag or mix, and those of such a model, become straight simplices.
    With the mesh come the `stray` entities of `Groups`.
    """
    (first, *others), dim = {number for number, *_ in content["elements"][0]}, content["dim"]
    name, order, _ = content["kinds"][first]
    kind, count = _KINDS[name.split()[0]], content["elements"][0][0][2].shape[1]
    is_kept = not (others or splines or kind in ("prism", "pyramid")) and order <= 3
    if is_kept:
        cell = basix.CellType[kind]
        is_kept = count == len(
            basix.create_lattice(cell, order, basix.LatticeType.equispaced, True)
        )
    cells, facets = (_blocks(content, codim, as_simplices=not is_kept) for codim in (0, 1))
    if is_kept:
        cells = cells[:, [*cell_perm_array(mesh.CellType[kind], count), -1]]
    else:
        kind, order = ("interval", "triangle", "tetrahedron")[dim - 1], 1
    if splines:
        x, cells, facets = on_knots(Triangles(x, cells, facets), splines)
    used, nodes = np.unique(cells[:, :-1], return_inverse=True)
    entities, stray = _entities(kind, cells, facets, content)
    return Elements(kind, order, x[used], nodes, entities), stray
