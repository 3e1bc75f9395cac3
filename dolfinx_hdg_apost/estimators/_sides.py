"""A problem or its adjoint, reconstructed and measured for an interval."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..goals import Known
from ..problem import Approximation
from ..reconstruction import Improver, Reconstruction, reconstruct
from ..schemes import State
from ._theorem import Terms


class Side:
    """The reconstruction of the problem or of its adjoint, with the sizes that the interval needs.

    Attributes:
        pair: The reconstruction.
        data: Its problem.
        terms: Those of the bound on the error of σ* itself.
        potential: u*, with the mean zero on each floating body.
        gap: The energy of d = (σ* − a∇u*, û − u*) on each cell.
        defect: By how much d may miss the true residual, on each cell, but for the load error.
        ramp: Flags the cells at which a ramp stands for a jump of the Dirichlet data.
    """

    def __init__(self, pair: Reconstruction, ramp: Array | None = None) -> None:
        """Collective."""
        self.pair, self.data, self.potential = pair, pair.data, pair.potential.copy()
        self.ramp = np.zeros(pair.data.cells.count, bool) if ramp is None else ramp
        if pair.data.bodies.count:
            self.potential[:, 0] -= pair.data.floating_mean(pair.potential)
        self.terms = t = Terms(pair, Approximation(pair.flux, pair.flux, False, pair.trace))
        self.gap = np.hypot(t.potential_distance, t.robin_distance)
        lifting = dense.hypot(t.lifting.remainder + t.lifting.error, t.lifting.on_robin)
        self.defect = t.equilibrium_defect + lifting + t.rounding

    def known(self) -> Known:
        """Return what a goal may ask of the problem's own side. Collective."""
        pair, comm = self.pair, self.data.cells.comm
        error = self.terms.load_error.added_to(comm, self.gap + self.defect)
        size = parallel.norm(comm, self.data.metric.norm(pair.flux))
        accuracy = parallel.norm(comm, error) / size if size else 0.0
        return Known(self.data, self.potential, pair.flux, pair.gradient, self.gap, error, accuracy)

    def energy(self, gradient: Array) -> Array:
        """Return a bound on the energy of a whitened gradient, on each cell."""
        return np.sqrt(self.terms.kappa_plus) * self.data.metric.norm(gradient)


class Sides:
    """The default `Side` of a solved state and the improved one, each made once. Collective."""

    def __init__(
        self,
        state: State,
        pair: Reconstruction | None = None,
        improver: Callable[[], Improver] | None = None,
        ramp: Array | None = None,
    ) -> None:
        """Take the state, with its reconstruction and its improver if they are shared."""
        self.state, self._pair, self._improver, self._ramp = state, pair, improver, ramp

    @cached_property
    def _default(self) -> Side:
        return Side(self._pair or reconstruct(self.state, True)[0], self._ramp)

    @cached_property
    def _improved(self) -> Side:
        improver = self._improver() if self._improver else Improver(self.state, True)
        return Side(improver.approach_each_other(), self._ramp)

    def side(self, sharp: bool = False) -> Side:
        """Return one of the two."""
        return self._improved if sharp else self._default
