"""The transfer of tags and data to a mesh whose cells lie in those of another."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..._backend import Array, Fetcher, compat, expressions, meshes
from ..._simplex import Bends, Cells, Curving, Glued, bent_mesh, functions, reference, seams_of
from ...data import DatumLike, Varying, terminals
from ._copies import Copy, Descent, at_nodes
from ._tags import UNTAGGED, Tags


def _within(corners: Array) -> Array:
    """Flag each facet that lies in a facet of the parent, on which that coordinate vanishes."""
    off = corners != 0
    return off.sum(axis=1, keepdims=True) == off


def with_expressions(value: DatumLike, change: Callable[[uc.Expr], uc.Expr]) -> DatumLike:
    """Return a datum, or a container of data, with each of its UFL expressions changed."""
    if isinstance(value, Mapping):
        return (
            {key: with_expressions(item, change) for key, item in value.items()} if value else value
        )
    if isinstance(value, tuple | list):
        return [with_expressions(item, change) for item in value]
    if isinstance(value, Varying):
        return value.with_factors(lambda item: with_expressions(item, change))
    return change(value) if isinstance(value, uc.Expr) else value


class Transfer:
    """A new mesh of straight cells, and the way from each of them to its parent.

    Attributes:
        old: The mesh of the parents.
        keeps_shapes: Whether the new cells follow the shapes that their parents do.
    """

    keeps_shapes = True

    def __init__(
        self, old: Cells, msh: Mesh, fetcher: Fetcher, parents: Array, corners: Array
    ) -> None:
        """The `fetcher` takes a row for each of this rank's `parents` to the new cells.

        `corners` has the vertices of each owned and ghost cell in its parent's barycentric
        coordinates.
        """
        self.old, self._straight, self._corners = old.plain, msh, corners
        self._seams = seams_of(old)
        self._fetcher, self._parents = fetcher, parents
        self._carried: dict[fem.Function, fem.Function] = {}
        self._earlier: Transfer | None = None
        self._within: Array | None = None

    def straight_cells(self) -> Cells:
        """Measure the new mesh as if it were straight, and glue it as the old one. Collective."""
        cells = Cells(self._straight, setting=self.old.setting)
        if cells.setting.box:
            cells.beyond = self.passed_on(self.old.beyond, cells) > 0
        return cells if self._seams is None else Glued(cells, self.passed_on(self._seams, cells))

    def start_with(self, earlier: "Transfer") -> None:
        """Lead from the parents of a transfer whose `straight_cells` are `old`. Collective."""
        self._corners = self._corners @ self.inherit(earlier.corners(self.old))
        self.old, self._earlier, self._seams, self._within = earlier.old, earlier, None, None

    def inherit(self, values: Array) -> Array:
        """Return the parent's row for each owned and ghost cell. Collective."""
        values = self._earlier.inherit(values) if self._earlier else values
        return self._fetcher.deliver(values.take(self._parents, 0))

    @cached_property
    def _bends(self) -> tuple[Array, Bends]:
        """The owned and ghost cells with a curved parent, and its displacement. Collective."""
        assert self.old.curving is not None
        flags = self.inherit(self.old.kinds) > 0
        bends = self.old.curving.on(np.arange(self.old.count))
        return flags, Bends(*(self.inherit(array)[flags] for array in bends))

    @cached_property
    def mesh(self) -> Mesh:
        """The mesh for users, with the old mesh's degree and all nodes at their true places."""
        degree = compat.geometry_degree(self.old.mesh)
        if self.old.curving is None:
            return self._straight if degree == 1 else compat.with_degree(self._straight, degree)
        flags, bends = self._bends
        return bent_mesh(
            self._straight,
            degree,
            self.old.frame,
            flags,
            lambda local: bends.at(local @ self._corners[flags]),
        )

    def cells(self) -> Cells:
        """Measure the new mesh. Collective."""
        old, cells = self.old, Cells(self.mesh, self._straight, self.old.setting)
        if old.curving is not None:
            flags, bends = self._bends
            flags, turn = flags[: cells.count], cells.frame.T @ old.frame
            corners, d = self.corners(cells)[flags], cells.dim
            offset, arms, gaps = (
                reference.from_nodes(at_nodes(a[: len(corners)], corners), d) for a in bends
            )
            cells.curving = Curving(
                flags, Bends(turn @ offset, turn @ arms, gaps), old.curving.has_shapes
            )
        cells.depth = old.depth
        if old.setting.box:
            cells.beyond = self.passed_on(old.beyond, cells) > 0
        if old.radii is not None:
            cells.revolve()
        return cells

    def corners(self, cells: Cells) -> Array:
        """Return the sorted vertices of the new `cells` in their parents' coordinates."""
        rows = cells.order + (cells.dim + 1) * np.arange(cells.count)[:, None]
        return self._corners.reshape(-1, cells.dim + 1).take(rows, 0)

    def modes(self, modes: Array, cells: Cells) -> Array:
        """Return polynomials of the parents as modes on the new `cells`. Collective."""
        values = at_nodes(self.inherit(modes)[: cells.count], self.corners(cells))
        return reference.from_nodes(values, cells.dim)

    def passed_on(self, values: Array, cells: Cells) -> Array:
        """Return whole numbers for the parents or their facets on the new `cells`. Collective.

        A facet inside a parent gets 0.
        """
        values = self.inherit(values.astype(np.int64))[: cells.count]
        if values.ndim == 1:
            return values
        if self._within is None:
            self._within = _within(self.corners(cells))
        return np.einsum("nij,nj->ni", self._within, values)

    def tags(self, tags: Tags, cells: Cells) -> Tags:
        """Return the tags on the new `cells`, with their names and markers. Collective."""
        result = Tags(tags.kind, self._mesh_tags(tags), cells)
        result.names, result.members, result.present = tags.names, tags.members, tags.present
        result.is_model = tags.is_model
        if tags.is_model:
            result.entities = self.passed_on(tags.entities, cells)
        result.first, result.lumps = tags.first or self.old, tags.lumps
        result.origin = self.passed_on(tags.origin + 1, cells) - 1
        for key, mark in tags.marks.items():
            result.marks[key] = mark._replace(codes=self.passed_on(mark.codes, cells))
        return result

    def _mesh_tags(self, tags: Tags) -> MeshTags | None:
        if tags.given is None:
            return None
        dim, values = tags.given.dim, self.inherit(tags.values)
        if tags.kind == "facet":
            cell, facet, parent_facet = np.nonzero(_within(self._corners))
            links = meshes.facets_of(self.mesh)
            entities, first = np.unique(links[cell, facet], return_index=True)
            values = values[cell, parent_facet][first]
        else:
            entities = np.arange(len(values))
        keep = values != UNTAGGED
        kept = values[keep].astype(tags.given.values.dtype)
        result = meshtags(self.mesh, dim, entities[keep].astype(np.int32), kept)
        result.name = tags.given.name
        return result

    def datum(self, value: DatumLike) -> DatumLike:
        """Return the same datum on the new mesh. Collective."""
        return with_expressions(value, self._expression)

    def _expression(self, value: uc.Expr) -> uc.Expr:
        found = terminals(value)
        changes = {f: self._function(f) for f in functions.in_shared_order(self.mesh.comm, found)}
        for terminal in found:
            if isinstance(terminal, uc.GeometricQuantity):
                changes[terminal] = type(terminal)(self.mesh.ufl_domain())
        return expressions.substitute(value, changes) if changes else value

    def _descent(self, earlier: Descent | None) -> Descent:
        """Return the way from the old mesh, or from the one that it descends from. Collective."""
        old = self.old
        if earlier is None:
            return Descent(
                old.order, self.inherit(np.arange(*old.index_map.local_range)), self._corners
            )
        corners = np.take_along_axis(earlier.corners[: old.count], old.order[..., None], 1)
        return Descent(
            earlier.order, self.inherit(earlier.cell), self._corners @ self.inherit(corners)
        )

    def _function(self, function: fem.Function) -> fem.Function:
        if function not in self._carried:
            is_copy = isinstance(function, Copy)
            descent = self._descent(function.descent if is_copy else None)
            original = function.original if is_copy else function
            self._carried[function] = Copy(original, self.mesh, descent)
        return self._carried[function]
