"""A reconstruction with bounds on its own error, as an output's interval needs them."""

from functools import cached_property

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Approximation
from ..reconstruction import Reconstruction
from ._theorem import Terms


class Certificate:
    """The reconstruction of a problem or of an adjoint, measured. All of it is collective.

    Attributes:
        reconstruction: The reconstruction.
        operator: The operator of the reconstruction.
        loads: The loads of the reconstruction.
        terms: The terms of the bound on the error of σ* itself.
        potential: u*, with the mean zero on each floating body.
        gap: The energy of d = (σ* − a∇u*, the masses' values − u*) on each cell.
        defect: By how much d may miss the true residual, on each cell, but for the load error.
    """

    def __init__(self, reconstruction: Reconstruction) -> None:
        self.reconstruction = reconstruction
        self.operator = reconstruction.operator
        self.loads = reconstruction.loads
        self.potential = reconstruction.potential.copy()
        if self.operator.bodies.count:
            self.potential[:, 0] -= self.operator.floating_mean(reconstruction.potential)
        self.terms = t = Terms(
            reconstruction,
            Approximation(reconstruction.flux, reconstruction.flux, False, reconstruction.values),
        )
        self.gap = dense.hypot(t.potential_distance, *t.mass_distances.values())
        lifting = dense.hypot(
            t.lifting_remainder + t.lifting_error, *reconstruction.lifting.in_masses.values()
        )
        self.defect = t.equilibrium_defect() + lifting + t.rounding
        self.defect += t.relative_rounding * (self.gap + self.defect)

    @cached_property
    def error(self) -> Array:
        """Numbers for the cells, whose norm bounds the energy of σ* − a∇u."""
        return self.terms.with_load_error(self.gap + self.defect)

    @cached_property
    def accuracy(self) -> float:
        """The norm of `error`, roughly, as a share of the energy of u."""
        comm = self.operator.cells.comm
        size = parallel.norm(comm, self.operator.metric.norm(self.reconstruction.flux))
        return parallel.norm(comm, self.error) / size if size else 0.0

    @property
    def lifting(self) -> Array:
        """A bound on the energy of Π∇w, on each cell."""
        return self.energy(self.reconstruction.gradient - self.reconstruction.unlifted_gradient)

    def energy(self, gradient: Array) -> Array:
        """Return a bound on the energy of a whitened gradient, on each cell."""
        return np.sqrt(self.terms.kappa_plus) * self.operator.metric.norm(gradient)
