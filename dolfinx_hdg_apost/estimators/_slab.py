"""The oscillation of f in stretched cells, by Friedrichs's inequality across the whole domain."""

from mpi4py import MPI

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, dense
from ..equation import Operator
from ..reconstruction import Reconstruction

# A facet whose normal has no larger component along a direction is parallel to it.
_PARALLEL = 1e-12


def _directions(operator: Operator) -> Array:
    """Return the axes, and the principal ones of the Dirichlet boundary and of ā. Collective."""
    cells, root, normals = operator.cells, operator.metric.root, -operator.dirichlet.normals
    tensors = [
        np.einsum("n,ni,nj->ij", operator.dirichlet.measure, normals, normals),
        np.einsum("n,nik,njk->ij", cells.volume, root, root),
    ]
    axes = np.linalg.eigh(parallel.reduced(cells.comm, tensors))[1]
    return cells.comm.bcast(np.hstack([np.eye(cells.dim), *axes]).T)


def _constant(operator: Operator, kappa_minus: Array) -> float:
    """Return C with ‖v‖ ≤ C ‖a^(1/2) ∇v‖ if v is 0 on the Dirichlet boundary. Collective."""
    cells, directions = operator.cells, _directions(operator)

    def largest(values: Array) -> Array:
        rows = values.reshape(-1, len(directions))
        return parallel.reduced(cells.comm, rows.max(axis=0, initial=-np.inf), MPI.MAX)

    heights = cells.x @ (cells.frame @ directions.T)
    slopes = -operator.natural.normals @ directions.T
    free_ends = sum(largest(sign * slopes) > _PARALLEL for sign in (1, -1))
    widths = (largest(heights) + largest(-heights)) * np.array([1, 2, np.inf])[free_ends]
    # Along the strong direction, e·ā⁻¹e is a difference of far larger terms.
    round_off = 16 * EPS * dense.squares(whiten := operator.metric.whiten)
    resistance = dense.quadratic(dense.gram(whiten), directions) + round_off[:, None]
    resistance *= kappa_minus[:, None]
    return float(np.min(widths * np.sqrt(largest(resistance)))) / np.pi


def slab(reconstruction: Reconstruction, kappa_minus: Array) -> tuple[Array, float]:
    """Take the stretched cells whose own constant is over twice the domain's. Collective.

    Returns:
        The squares of the oscillation on the cells that are taken, and the energy of them all.
    """
    operator = reconstruction.operator
    cells = reconstruction.cells
    squares = reconstruction.residuals[0].oscillation ** 2
    squares *= operator.metric.stretched
    is_apt = cells.radii is None and not operator.conductors.count and cells.whole is cells.plain
    if not (is_apt and parallel.anywhere(cells.comm, squares > 0)):
        return np.zeros(cells.count), 0.0
    constant = _constant(operator, kappa_minus)
    squares *= np.sqrt(kappa_minus) * operator.metric.poincare_constant > 2 * constant
    total = parallel.total(cells.comm, squares)
    return squares, constant * total**0.5 if total else 0.0
