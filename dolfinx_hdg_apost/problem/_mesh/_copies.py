"""A user's Function on a refined mesh, which follows the changes of the original."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._backend import Array, Fetcher, parallel
from ..._simplex import dense, functions, reference
from ...data import hand_down, round_off


def at_nodes(modes: Array, corners: Array) -> Array:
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


class Descent(NamedTuple):
    """The places of a mesh's owned and ghost cells in a coarser one."""

    order: Array  # The order of the sorted vertices of the coarse cells that this rank owns.
    cell: Array  # The global number of the coarse cell that holds each one.
    corners: Array  # Each cell's vertices, in the coarse cell's barycentric coordinates.


class Copy(functions.Derived):
    """A DG Function that equals the `original` whenever it is read, within a known round-off."""

    def __init__(self, original: fem.Function, msh: Mesh, descent: Descent) -> None:
        """Make the copy on a mesh that was refined from the original's. Collective."""
        element = "DG", original.ufl_element().embedded_superdegree, original.ufl_shape or None
        super().__init__(fem.functionspace(msh, element), name=original.name)
        self.original, self.descent, self._seen = original, descent, np.full(1, np.inf)
        self.update()

    def update(self) -> None:
        """Take the original's values, if they have changed. Collective."""
        original, (order, cell, corners) = self.original, self.descent
        space, comm = self.function_space, self.function_space.mesh.comm
        if isinstance(original, functions.Derived):
            original.update()
        is_same = np.array_equal(original.x.array, self._seen, equal_nan=True)
        if not parallel.anywhere(comm, not is_same):
            return
        self._seen, fetcher = original.x.array.copy(), Fetcher(comm, len(order), cell)
        modes = functions.to_modes(original, order)
        error = round_off(original, modes, space.mesh.topology.dim)
        hand_down(original, self, fetcher.deliver(error[fetcher.rows]))
        values = at_nodes(fetcher.deliver(modes[fetcher.rows]), corners)
        self.x.array.reshape(-1, *self.ufl_shape)[space.dofmap.list] = np.moveaxis(values, -1, 1)
        self.x.scatter_forward()
