"""The discrete solution as arrays of modes."""

from dataclasses import dataclass, field

import numpy as np

from .._numerics import dense, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array
from ._discretization import Discretization


def gradient(cells: Cells, modes: Array) -> Array:
    """Return the gradient, (n, dim, modes), of a scalar, in modes of the same degree."""
    d, count = cells.dim, modes.shape[1]
    slopes = reference.derivative(d, reference.degree_of(d, count))
    along_edges = modes @ slopes.transpose(1, 0, 2).reshape(count, d * count)
    return cells.gradients[:, 1:].transpose(0, 2, 1) @ along_edges.reshape(-1, d, count)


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
        """Return ‖P_M u_h − û‖² on each facet, (n, dim + 1)."""
        cells, scheme = self.data.cells, self.data.scheme
        project = np.hstack(list(reference.trace(cells.dim, scheme.degree, scheme._trace_degree)))
        jump = (self.u @ project).reshape(self.trace.shape) - self.trace
        return cells.area * np.einsum("nfm,nfm->nf", jump, jump)

    def error_floor(self) -> Array:
        """Return a cheap lower bound, on each cell, for the distance from σ* to the flux.

        The two differ by α j in the normal component, which the inverse trace inequality
        turns into a distance.
        """
        data, cells = self.data, self.data.cells
        p, d = data.scheme._recovery_degree, cells.dim
        height = cells.volume[:, None] / cells.area * d / ((p + 1) * (p + d))
        return np.sqrt((height / data.coefficient.normal * data.alpha**2 * self.jumps()).max(1))

    def resolution(self) -> Array:
        """Return the energy of one rounding of u_h's values, on each cell."""
        cells = self.data.cells
        stiffness = (self.data.coefficient.normal * cells.area**2).sum(axis=1) / cells.volume
        return reference.EPS * np.sqrt(stiffness * dense.squares(self.u)) / cells.dim
