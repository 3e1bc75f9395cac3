"""The oscillation of f in stretched cells, by Friedrichs's inequality across the whole domain."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, dense
from ...problem import DiscreteData
from ...reconstruction import Reconstruction

# A facet whose normal has no larger component along a direction is parallel to it.
_PARALLEL = 1e-12


class Slab(NamedTuple):
    """The `squares` of the oscillation on the cells that it takes, and their `energy`."""

    squares: Array
    energy: float


def _directions(data: DiscreteData) -> Array:
    """Return the axes, and the principal ones of the Dirichlet boundary and of ā. Collective."""
    cells, root, normals = data.cells, data.metric.root, -data.dirichlet.normals
    tensors = [
        np.einsum("n,ni,nj->ij", data.dirichlet.measure, normals, normals),
        np.einsum("n,nik,njk->ij", cells.volume, root, root),
    ]
    axes = np.linalg.eigh(parallel.reduced(cells.comm, tensors))[1]
    return cells.comm.bcast(np.hstack([np.eye(cells.dim), *axes]).T)


def _constant(data: DiscreteData, kappa_minus: Array) -> float:
    """Return C with ‖v‖ ≤ C ‖a^(1/2) ∇v‖ if v is 0 on the Dirichlet boundary. Collective."""
    cells, directions = data.cells, _directions(data)

    def largest(values: Array) -> Array:
        rows = values.reshape(-1, len(directions))
        return parallel.reduced(cells.comm, rows.max(axis=0, initial=-np.inf), MPI.MAX)

    heights = cells.x @ (cells.frame @ directions.T)
    slopes = -data.natural.normals @ directions.T
    free_ends = sum(largest(sign * slopes) > _PARALLEL for sign in (1, -1))
    widths = (largest(heights) + largest(-heights)) * np.array([1, 2, np.inf])[free_ends]
    # Along the strong direction, e·ā⁻¹e is a difference of far larger terms.
    round_off = 16 * EPS * dense.squares(whiten := data.metric.whiten)
    resistance = dense.quadratic(dense.gram(whiten), directions) + round_off[:, None]
    resistance *= kappa_minus[:, None]
    return float(np.min(widths * np.sqrt(largest(resistance)))) / np.pi


def slab(pair: Reconstruction, kappa_minus: Array) -> Slab:
    """Take the stretched cells whose own constant is over twice the domain's. Collective."""
    data, cells, squares = pair.data, pair.data.cells, pair.cell_residual.oscillation**2
    squares *= data.metric.stretched
    if cells.radii is not None or not parallel.anywhere(cells.comm, squares > 0):
        return Slab(np.zeros(cells.count), 0.0)
    constant = _constant(data, kappa_minus)
    squares *= np.sqrt(kappa_minus) * data.metric.poincare_constant > 2 * constant
    total = parallel.total(cells.comm, squares)
    return Slab(squares, constant * total**0.5 if total else 0.0)
