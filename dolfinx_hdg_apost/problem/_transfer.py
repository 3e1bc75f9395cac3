"""The transfer of tags and data to a mesh whose cells lie in those of another."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import ufl.classes as uc
from dolfinx import fem, mesh

from .._numerics import compat, functions, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array, Fetcher
from ._data import Datum
from ._formula import terminals
from ._tags import UNTAGGED, Tags


def find_functions(value: Datum) -> list[fem.Function]:
    """Return the distinct Functions in a datum, or in nested containers of data."""
    if isinstance(value, Mapping | tuple | list):
        items = value.values() if isinstance(value, Mapping) else value
        return list(dict.fromkeys(function for item in items for function in find_functions(item)))
    found = terminals(value) if isinstance(value, uc.Expr) else []
    return [terminal for terminal in found if isinstance(terminal, fem.Function)]


class Transfer(ABC):
    """A new mesh, and the way from each of its cells to the parent.

    Attributes:
        mesh: The new mesh.
    """

    # The vertices of each owned and ghost cell, in the barycentric coordinates of its parent.
    _corners: Array

    def __init__(self, msh: mesh.Mesh, parents: Array) -> None:
        """`parents` has a local row for each cell that this rank put into the mesh. Collective."""
        self.mesh = msh
        self._fetcher = Fetcher(msh.comm, len(parents), msh.topology.original_cell_index)
        self._parents = parents[self._fetcher.rows]
        self._carried: dict[fem.Function, fem.Function] = {}

    @abstractmethod
    def _parent_tags(self, tags: Tags) -> Array:
        """Return the values of these tags on the parents."""

    @abstractmethod
    def _parent_modes(self, function: fem.Function) -> Array:
        """Return the modes of this Function on the parents. Collective."""

    def modes(self, modes: Array, cells: Cells) -> Array:
        """Return polynomials of the parents as modes on the new `cells`. Collective."""
        corners = self._corners[np.arange(cells.count)[:, None], cells.order]
        values = reference.at_nodes(self.inherit(modes)[: cells.count], corners)
        return reference.from_nodes(values, cells.dim)

    def inherit(self, values: Array) -> Array:
        """Return its parent's row for each owned and ghost cell. Collective."""
        return self._fetcher.deliver(values.take(self._parents, 0))

    def tags(self, tags: Tags) -> mesh.MeshTags | None:
        """Return the tags on the new mesh. Collective."""
        if tags.given is None:
            return None
        topology, dim = self.mesh.topology, tags.given.dim
        values = self.inherit(self._parent_tags(tags))
        if tags.kind == "facet":
            topology.create_entities(dim)
            topology.create_connectivity(dim + 1, dim)
            topology.create_connectivity(dim, dim + 1)
            # A facet lies in the parent's facet i if coordinate i vanishes on all its vertices.
            within = self._corners.sum(axis=1, keepdims=True) == self._corners
            cell, facet, parent_facet = np.nonzero(within)
            links = topology.connectivity(dim + 1, dim).array.reshape(-1, dim + 2)
            entities, first = np.unique(links[cell, facet], return_index=True)
            values = values[cell, parent_facet][first]
        else:
            entities = np.arange(len(values))
        keep = values != UNTAGGED
        kept = values[keep].astype(tags.given.values.dtype)
        result = mesh.meshtags(self.mesh, dim, entities[keep].astype(np.int32), kept)
        result.name = tags.given.name
        return result

    def datum(self, value: Datum) -> Datum:
        """Return the same datum on the new mesh. Collective."""
        if isinstance(value, Mapping):
            return {tag: self.datum(item) for tag, item in value.items()}
        if isinstance(value, tuple | list):
            return [self.datum(item) for item in value]
        if not isinstance(value, uc.Expr):
            return value
        changes = {}
        for terminal in terminals(value):
            if isinstance(terminal, fem.Function):
                changes[terminal] = self._function(terminal)
            elif isinstance(terminal, uc.GeometricQuantity):
                changes[terminal] = type(terminal)(self.mesh.ufl_domain())
        return compat.substitute(value, changes) if changes else value

    def _function(self, function: fem.Function) -> fem.Function:
        """Return a DG Function that equals `function` everywhere."""
        if function not in self._carried:
            modes = self.inherit(self._parent_modes(function))
            values = reference.at_nodes(modes, self._corners)
            self._carried[function] = functions.from_nodes(self.mesh, values, function.name)
        return self._carried[function]
