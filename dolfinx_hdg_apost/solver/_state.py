"""The discrete solution as arrays of modes."""

from dataclasses import dataclass, field

import numpy as np

from .._numerics import dense, reference
from .._numerics.parallel import Array
from ._discretization import Discretization


def gradient(modes: Array, mapping: Array) -> Array:
    """Return `mapping` times the reference gradient, (n, dim, modes), in the scalar's own modes."""
    d, count = mapping.shape[1], modes.shape[1]
    slopes = reference.derivative(d, reference.degree_of(d, count))
    along_edges = modes @ slopes.transpose(1, 0, 2).reshape(count, d * count)
    return dense.product(mapping, along_edges.reshape(-1, d, count))


@dataclass
class State:
    """The unknowns on the owned cells.

    Attributes:
        data: The discretized problem.
        trace: û on each facet, (n, dim + 1, m).
        numerical_flux: The integrals of σ̂·n against the facet basis, (n, dim + 1, m).
        u: u_h, (n, modes).
        sigma: The mixed schemes' σ_h, (n, dim, modes).
    """

    data: Discretization
    trace: Array
    numerical_flux: Array
    u: Array
    sigma: Array = field(default_factory=lambda: np.empty(0))

    def jumps(self) -> Array:
        """Return P_M u_h − û, shaped like `trace`."""
        cells, scheme = self.data.cells, self.data.scheme
        project = np.hstack(list(reference.trace(cells.dim, scheme.degree, scheme._trace_degree)))
        jumps = (self.u @ project).reshape(self.trace.shape)
        jumps -= self.trace
        return jumps

    def penalties(self) -> Array:
        """Return α ‖P_M u_h − û‖² on each facet, (n, dim + 1)."""
        squares = dense.squares(self.jumps().reshape(-1, self.trace.shape[2]))
        return self.data.alpha * self.data.cells.area * squares.reshape(self.trace.shape[:2])

    def error_floor(self, penalties: Array) -> Array:
        """Return a cheap lower bound, on each cell, for the distance from σ* to the flux.

        The two differ by α j in the normal component, which the inverse trace inequality
        turns into a distance.
        """
        data, cells = self.data, self.data.cells
        p, d = data.scheme._recovery_degree, cells.dim
        worst = dense.row_max(data.alpha * penalties / (cells.area * data.coefficient.normal))
        return np.sqrt(worst * cells.volume * (d / ((p + 1) * (p + d))))

    def resolution(self) -> Array:
        """Return the energy of one rounding of u_h's values, on each cell."""
        cells = self.data.cells
        stiffness = dense.row_sum(self.data.coefficient.normal * cells.area**2) / cells.volume
        return reference.EPS * np.sqrt(stiffness * dense.squares(self.u)) / cells.dim
