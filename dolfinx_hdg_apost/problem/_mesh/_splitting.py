"""Meshes of intervals, quadrilaterals, hexahedra and prisms, as meshes of simplices.

An interval becomes a strip of two triangles, along whose height nothing changes.
"""

from collections.abc import Callable, Iterator
from functools import cache

from mpi4py import MPI

import basix
import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..._backend import Array, compat, expressions, meshes, parallel
from ..._simplex import (
    EPS,
    Cells,
    Setting,
    bent_mesh,
    curving_of,
    functions,
    polytopes,
    reference,
    skewed,
)
from ...data import hand_down, terminals
from ._tags import UNTAGGED, shared_tags

# By kind of cell, the degree on its simplices of a polynomial whose degree on it is 1.
_DEGREES = {"interval": 1, "quadrilateral": 2, "hexahedron": 3, "prism": 2}
# A cell is split around its centre if a simplex would have less than this share of its due volume.
_THIN = 0.25
# The round-off in a Function's values at the nodes of a cell, and in their interpolant.
_READING = 1024 * EPS


@cache
def _lagrange(kind: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    family, variants = basix.ElementFamily.P, basix.LagrangeVariant
    variant = variants.equispaced if kind == basix.CellType.prism else variants.gll_warped
    return basix.create_element(family, kind, degree, variant, discontinuous=not degree)


def needs_splitting(msh: mesh.Mesh) -> bool:
    """Return whether something is a mesh whose cells can be split, and are no simplices."""
    return isinstance(msh, mesh.Mesh) and msh.topology.cell_name() in _DEGREES


def _vertices(msh: mesh.Mesh) -> tuple[Array, Array, Array]:
    """Return the owned cells' vertices by global numbers and by coordinates, and the owned ones."""
    dim, index_map = msh.topology.dim, msh.topology.index_map(0)
    count, width = msh.topology.index_map(dim).size_local, len(basix.geometry(msh.basix_cell()))
    local, x = (
        msh.topology.connectivity(dim, 0).array.reshape(-1, width),
        np.zeros((parallel.local_size(index_map), 3)),
    )
    x[local] = msh.geometry.x[compat.geometry_nodes(msh)[:, :width]]
    return (
        parallel.global_indices(index_map)[local[:count]],
        x[local[:count]],
        x[: index_map.size_local],
    )


def _simplices(msh: mesh.Mesh, x: Array, setting: Setting) -> tuple[Array, Array]:
    """Return each simplex's cell and its vertices among those of that, with the centre last."""
    kind, corners = msh.topology.cell_name(), basix.geometry(msh.basix_cell())
    keys = skewed(x.reshape(-1, 3)).reshape(x.shape) if setting.is_periodic else x
    local = polytopes.split(kind, keys)
    is_thin = np.zeros(len(x), bool)
    if msh.topology.dim == 3:
        true, due = np.take_along_axis(x[:, None], local[..., None], 2), corners[local]
        volumes = np.divide(*(np.linalg.det(y[:, :, 1:] - y[:, :, :1]) for y in (true, due)))
        is_thin = ~(volumes / volumes.mean(axis=1, keepdims=True) > _THIN).all(axis=1)
    parts = local[~is_thin], polytopes.split(kind, keys[is_thin], around_centre=True)
    cells = (
        np.flatnonzero(f).repeat(p.shape[1])
        for f, p in zip((~is_thin, is_thin), parts, strict=True)
    )
    return np.concatenate(list(cells)), np.vstack([p.reshape(-1, p.shape[2]) for p in parts])


class Splitting:
    """A user's mesh and its simplices, which lie on the same ranks. All methods are collective.

    Attributes:
        given: The user's mesh.
        cells: The simplices, which are curved where the cells are not affine.
        parents: The given cell of each owned simplex.
        sides: The parent's facet that holds each facet of a simplex, or −1, (n, dim + 1).
    """

    def __init__(self, given: mesh.Mesh, setting: Setting) -> None:
        self.given, self._copies, comm = given, dict[fem.Function, fem.Function](), given.comm
        meshes.check(given)
        numbers, x, points = _vertices(given)
        corners, height = basix.geometry(given.basix_cell()), 0.0
        if given.topology.dim == 1:
            height = _height(given, x)
            parents, local = (
                np.arange(len(x)).repeat(2),
                np.tile([[0, 1, 1], [0, 0, 1]], (len(x), 1)),
            )
            nodes = 2 * numbers[parents[:, None], local] + np.tile(
                [[0, 0, 1], [0, 1, 1]], (len(x), 1)
            )
            points = (points[:, None] + [[0, 0, 0], [0, height, 0]]).reshape(-1, 3)
        else:
            parents, local = _simplices(given, x, setting)
            corners = np.vstack([corners, corners.mean(axis=0)])
            nodes, points = _with_centres(comm, numbers, x, points, parents, local)
        kind = ("triangle", "tetrahedron")[local.shape[1] - 3]
        points = np.ascontiguousarray(points[:, : max(given.geometry.dim, 2)])
        straight = meshes.create_cells(comm, kind, 1, points, nodes, stays=True)
        rows = straight.topology.original_cell_index - (comm.exscan(len(nodes)) or 0)
        self.parents, self._corners = parents[rows], corners[local[rows]]
        self.cells = self._bent(straight, setting)
        if height:
            self.cells.depth = 1 / height
        local = np.take_along_axis(local[rows], self.cells.order, 1)
        facets = basix.topology(given.basix_cell())[-2]
        holds = np.array([np.isin(local, facet) for facet in facets])
        holds = holds[:, :, reference.entities(self.cells.dim, self.cells.dim - 1)].all(axis=3)
        self.sides = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)

    def _at(
        self, element: basix.finite_element.FiniteElement, values: Array, local: Array
    ) -> Array:
        """Return the given cells' polynomials, (·, nodes, ...), at points of the simplices."""
        kinds, which = np.unique(self._corners, axis=0, return_inverse=True)
        result = np.empty((len(self.parents), len(local), *values.shape[2:]))
        for index, corners in enumerate(kinds):
            own, table = values[self.parents[which == index]], element.tabulate(0, local @ corners)
            change = np.einsum("qk,nk...->nq...", table[0, ..., 0], own - own[:, :1], optimize=True)
            result[which == index] = own[:, :1] + change
        return result

    def _bent(self, straight: mesh.Mesh, setting: Setting) -> Cells:
        """Return the simplices with the given cells' geometry."""
        given, degree = self.given, self.degree(compat.geometry_degree(self.given))
        element, x = compat.geometry_element(given), given.geometry.x[compat.geometry_nodes(given)]

        def displace(local: Array) -> Array:
            moves = self._at(element, x - x[:, :1], np.vstack([np.eye(local.shape[1]), local]))
            moves = moves[:, local.shape[1] :] - local @ moves[:, : local.shape[1]]
            noise = 32 * EPS * np.abs(x[self.parents]).max(axis=(1, 2))
            return moves.swapaxes(1, 2) * (np.abs(moves).max(axis=(1, 2)) > noise)[:, None, None]

        nodes = reference.nodes(straight.topology.dim, degree)
        if not parallel.anywhere(given.comm, displace(nodes)):
            return Cells(straight, setting=setting)
        msh = bent_mesh(straight, degree, np.eye(3), np.ones(len(self.parents), bool), displace)
        # Far from the origin, the mesh's nodes have fewer digits than the moves.
        cells, moves = (
            Cells(msh, straight, setting),
            displace(compat.geometry_points(msh)).swapaxes(1, 2),
        )
        cells.curving = curving_of(msh, moves, cells.order, cells.frame, 0)
        return cells

    def degree(self, own: int) -> int:
        """Return the degree on the simplices of a polynomial that has its `own` on the cells."""
        return _DEGREES[self.given.topology.cell_name()] * own

    def tags(self, kind: str, given: mesh.MeshTags | None) -> mesh.MeshTags | None:
        """Return the tags of the simplices, or of their facets."""
        if given is None:
            return None
        cells, values = self.cells, shared_tags(kind, given, self.given)
        if kind == "cell":
            entities, values = np.arange(cells.count), values[self.parents]
        else:
            entities, values = cells.facets[self.sides >= 0], values[self.facets][self.sides >= 0]
            cells.mesh.topology.create_connectivity(cells.dim - 1, cells.dim)
        dim, kept = cells.dim - (kind != "cell"), values != UNTAGGED
        values = values[kept].astype(given.values.dtype)
        result = meshes.tags_from(cells.mesh, dim, entities[kept], values)
        result.name = given.name
        return result

    @property
    def facets(self) -> Array:
        """The given facet of each facet of a simplex, where it has `sides`."""
        return meshes.facets_of(self.given)[self.parents[:, None], self.sides]

    def values(self, function: fem.Function) -> Array:
        """Return a given Function at the Lagrange nodes of the simplices, (n, nodes, ...)."""
        own = function.ufl_element().embedded_superdegree
        element, count = _lagrange(self.given.basix_cell(), own), self.parents.max(initial=-1) + 1
        values = functions.at_points(function, element.points, count)
        return self._at(element, values, reference.nodes(self.cells.dim, self.degree(own)))

    def gathered(self, values: Array, name: str) -> fem.Function:
        """Return the DG0 Function on the given mesh, whose squares sum those of some values."""
        result = fem.Function(space := fem.functionspace(self.given, ("DG", 0)), name=name)
        np.add.at(result.x.array, space.dofmap.list[self.parents, 0], values**2)
        result.x.array[:] **= 0.5
        result.x.scatter_forward()
        return result

    def _copy(self, name: str, function: fem.Function) -> fem.Function:
        if function not in self._copies:
            functions.check_polynomial(name, function)
            functions.check_unmapped(name, function, self.cells)
            if np.dtype(function.dtype).kind == "c":
                raise TypeError(f"{name} is complex, but the problem is real. Give real data.")
            self._copies[function] = _Copy(function, self.cells.mesh, self.values, self.degree)
        return self._copies[function]

    def expression(self, name: str, value: uc.Expr) -> uc.Expr:
        """Return an expression in which all that lives on the given mesh lives on the simplices."""
        is_line, domain = self.given.topology.dim == 1, self.given.ufl_domain()
        with expressions.deep_recursion():
            value = expand_derivatives(value) if is_line else value
        found, changes = terminals(value), {}
        for function in functions.in_shared_order(self.given.comm, found):
            if meshes.is_same_mesh(function.function_space.mesh, self.given):
                changes[function] = self._copy(name, function)
        for item in found:
            if isinstance(item, uc.GeometricQuantity) and item.ufl_domains() == (domain,):
                if not isinstance(item, uc.SpatialCoordinate | uc.FacetNormal):
                    raise ValueError(
                        f"{name} uses {type(item).__name__}, but the cells are split into "
                        "simplices. Interpolate it into a DG Function."
                    )
                own = type(item)(self.cells.mesh.ufl_domain())
                changes[item] = ufl.as_vector([own[0]]) if is_line else own
        if is_line:
            changes |= dict(_slopes(value, changes))
        value = expressions.substitute(value, changes) if changes else value
        return value[0, 0] if is_line and value.ufl_shape == (1, 1) else value


def _height(msh: mesh.Mesh, x: Array) -> float:
    """Return a power of two between the least and the largest length of some intervals."""
    if msh.geometry.dim > 1:
        raise ValueError(f"mesh has intervals with {msh.geometry.dim} coordinates. Give them one.")
    logs = np.log2(np.ptp(x[..., 0], axis=1).clip(1e-30))
    ends = parallel.reduced(msh.comm, [(s * logs).max(initial=-np.inf) for s in (1, -1)], MPI.MAX)
    return 2.0 ** round((ends[0] - ends[1]) / 2)


def _with_centres(
    comm: MPI.Comm, numbers: Array, x: Array, points: Array, parents: Array, local: Array
) -> tuple[Array, Array]:
    """Return the simplices' vertices, and this rank's points with the centres that are used."""
    has_centre = np.bincount(parents, (local == x.shape[1]).any(axis=1), len(x)) > 0
    owned, added = np.transpose(comm.allgather((len(points), has_centre.sum())))
    before = np.cumsum(added) - added
    centres = np.cumsum(owned)[comm.rank] + before[comm.rank] + np.cumsum(has_centre) - 1
    numbers = numbers + before[np.searchsorted(np.cumsum(owned), numbers, "right")]
    nodes = np.c_[numbers, centres][parents[:, None], local]
    return nodes, np.vstack([points, x[has_centre].mean(axis=1)])


def _slopes(value: uc.Expr, copies: dict) -> Iterator[tuple[uc.Expr, uc.Expr]]:
    """Yield each gradient on a line, with the derivative of the copy along the strip."""
    for gradient in extract_type(value, uc.Grad):
        inner, order = gradient, 0
        while isinstance(inner, uc.Grad):
            inner, order = inner.ufl_operands[0], order + 1
        if inner in copies:
            parts = [
                (copies[inner][i] if i else copies[inner]).dx(*[0] * order)
                for i in np.ndindex(inner.ufl_shape)
            ]
            table = np.fromiter(parts, object).reshape(gradient.ufl_shape)
            yield gradient, ufl.as_tensor(table.tolist())


class _Copy(functions.Derived):
    """A DG Function on the simplices that equals the `original` whenever it is read."""

    def __init__(
        self, original: fem.Function, msh: mesh.Mesh, read: Callable, degree: Callable
    ) -> None:
        element = (
            "DG",
            degree(original.ufl_element().embedded_superdegree),
            original.ufl_shape or None,
        )
        super().__init__(fem.functionspace(msh, element), name=original.name)
        self._original, self._read = original, read
        self.update()

    def update(self) -> None:
        """Take the original's values. Collective."""
        values = self._read(self._original)
        hand_down(
            self._original,
            self,
            _READING * np.abs(values).max(axis=1) * (np.ptp(values, axis=1) > 0),
        )
        self.x.array.reshape(-1, *self.ufl_shape)[self.function_space.dofmap.list] = values
