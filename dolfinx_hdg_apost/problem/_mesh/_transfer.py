"""The transfer of tags and data to a mesh whose cells lie in those of another."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..._backend import Array, Fetcher, compat
from ..._simplex import Bends, Cells, Curving, bent_mesh, dense, functions, reference
from ...data import Datum, hand_down, round_off, terminals
from ._tags import UNTAGGED, Tags


def _at_nodes(modes: Array, corners: Array) -> Array:
    """Return each polynomial's values at the Lagrange nodes of the simplex with these corners."""
    dim, values = corners.shape[1] - 1, modes.copy()
    nodes = reference.nodes(dim, reference.degree_of(dim, modes.shape[-1]))
    # Left out, a large mean adds no round-off.
    values[..., 0] = 0
    for part in dense.batches(len(modes), len(nodes) ** 2, 1 << 16):
        if len(nodes) == dim + 1:
            at_vertices = reference.evaluate(values[part], nodes)
            values[part] = np.einsum("nvw,n...w->n...v", corners[part], at_vertices)
        else:
            values[part] = reference.evaluate(values[part], nodes @ corners[part])
    values += modes[..., :1]
    return values


def _within(corners: Array) -> Array:
    """Flag each facet that lies in a facet of the parent, on which that coordinate vanishes."""
    off = corners != 0
    return off.sum(axis=1, keepdims=True) == off


class Transfer:
    """A new mesh of straight cells, and the way from each of them to its parent.

    Attributes:
        old: The mesh of the parents.
    """

    # The vertices of each owned and ghost cell, in the barycentric coordinates of its parent.
    _corners: Array

    def __init__(self, old: Cells, msh: Mesh, fetcher: Fetcher, parents: Array) -> None:
        """The `fetcher` takes a row for each of this rank's `parents` to the new cells."""
        self.old, self._straight, self._fetcher, self._parents = old, msh, fetcher, parents
        self._carried: dict[fem.Function, fem.Function] = {}
        self._earlier: Transfer | None = None

    def straight_cells(self) -> Cells:
        """Measure the new mesh as if it were straight. Collective."""
        return Cells(self._straight)

    def start_with(self, earlier: "Transfer") -> None:
        """Lead from the parents of a transfer whose `straight_cells` are `old`. Collective."""
        self._corners = self._corners @ self.inherit(earlier.corners(self.old))
        self.old, self._earlier = earlier.old, earlier

    def inherit(self, values: Array) -> Array:
        """Return its parent's row for each owned and ghost cell. Collective."""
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
        """The mesh for users. It has the old one's degree, and its nodes at their true places."""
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
        old, cells = self.old, Cells(self.mesh, self._straight)
        if old.curving is not None:
            flags, bends = self._bends
            flags, turn = flags[: cells.count], cells.frame.T @ old.frame
            corners, d = self.corners(cells)[flags], cells.dim
            offset, arms, gaps = (
                reference.from_nodes(_at_nodes(a[: len(corners)], corners), d) for a in bends
            )
            cells.curving = Curving(
                flags, Bends(turn @ offset, turn @ arms, gaps), old.curving.has_shapes
            )
        if old.radii is not None:
            cells.revolve()
        return cells

    def corners(self, cells: Cells) -> Array:
        """Return the sorted vertices of the new `cells` in their parents' coordinates."""
        rows = cells.order + (cells.dim + 1) * np.arange(cells.count)[:, None]
        return self._corners.reshape(-1, cells.dim + 1).take(rows, 0)

    def modes(self, modes: Array, cells: Cells) -> Array:
        """Return polynomials of the parents as modes on the new `cells`. Collective."""
        values = _at_nodes(self.inherit(modes)[: cells.count], self.corners(cells))
        return reference.from_nodes(values, cells.dim)

    def tags(self, tags: Tags, cells: Cells) -> Tags:
        """Return the tags on the new `cells`, with their names and markers. Collective."""
        result = Tags(tags.kind, self._mesh_tags(tags), cells)
        result.names = tags.names
        within = _within(self.corners(cells)) if tags.kind == "facet" else None

        def passed_on(values: Array) -> Array:
            values = self.inherit(values.astype(np.int64))[: cells.count]
            return values if within is None else np.einsum("nij,nj->ni", within, values)

        result.first, result.origin = tags.first or self.old, passed_on(tags.origin + 1) - 1
        for key, mark in tags.marks.items():
            result.marks[key] = mark._replace(codes=passed_on(mark.codes))
        return result

    def _mesh_tags(self, tags: Tags) -> MeshTags | None:
        if tags.given is None:
            return None
        topology, dim = self.mesh.topology, tags.given.dim
        values = self.inherit(tags.values)
        if tags.kind == "facet":
            topology.create_entities(dim)
            topology.create_connectivity(dim + 1, dim)
            topology.create_connectivity(dim, dim + 1)
            cell, facet, parent_facet = np.nonzero(_within(self._corners))
            links = topology.connectivity(dim + 1, dim).array.reshape(-1, dim + 2)
            entities, first = np.unique(links[cell, facet], return_index=True)
            values = values[cell, parent_facet][first]
        else:
            entities = np.arange(len(values))
        keep = values != UNTAGGED
        kept = values[keep].astype(tags.given.values.dtype)
        result = meshtags(self.mesh, dim, entities[keep].astype(np.int32), kept)
        result.name = tags.given.name
        return result

    def datum(self, value: Datum) -> Datum:
        """Return the same datum on the new mesh. Collective."""
        if isinstance(value, Mapping):
            return {tag: self.datum(item) for tag, item in value.items()} if value else value
        if isinstance(value, tuple | list):
            return [self.datum(item) for item in value]
        if not isinstance(value, uc.Expr):
            return value
        found = terminals(value)
        changes = {f: self._function(f) for f in functions.in_shared_order(self.mesh.comm, found)}
        for terminal in found:
            if isinstance(terminal, uc.GeometricQuantity):
                changes[terminal] = type(terminal)(self.mesh.ufl_domain())
        return compat.substitute(value, changes) if changes else value

    def _function(self, function: fem.Function) -> fem.Function:
        """Return a DG Function that equals `function` everywhere, within a known round-off."""
        if function not in self._carried:
            modes = functions.to_modes(function, self.old.order)
            values = _at_nodes(self.inherit(modes), self._corners)
            self._carried[function] = copy = functions.from_nodes(self.mesh, values, function.name)
            error = round_off(function, modes, self.old.dim)
            hand_down(function, copy, self.inherit(error))
        return self._carried[function]
