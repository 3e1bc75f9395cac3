"""A problem or its adjoint, reconstructed and measured for an interval."""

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
        gap: The energy of d = (σ* − a∇u*, û − u*, u° − u*) on each cell.
        defect: By how much d may miss the true residual, on each cell, but for the load error.
        ramp: Flags the cells at which a ramp stands for a jump of the Dirichlet data.
    """

    def __init__(self, pair: Reconstruction, ramp: Array | None = None) -> None:
        """Collective."""
        self.pair, self.data, self.potential = pair, pair.data, pair.potential.copy()
        self.ramp = np.zeros(pair.data.cells.count, bool) if ramp is None else ramp
        if pair.data.bodies.count:
            self.potential[:, 0] -= pair.data.floating_mean(pair.potential)
        itself = Approximation(pair.flux, pair.flux, False, pair.trace, pair.value, np.zeros(0))
        self.terms = t = Terms(pair, itself)
        self.gap = np.hypot(np.hypot(t.potential_distance, t.robin_distance), t.reaction_distance)
        inside = t.lifting.remainder + t.lifting.error
        lifting = dense.hypot(inside, t.lifting.on_robin, t.lifting.in_cell)
        self.defect = t.equilibrium_defect() + lifting + t.rounding
        self.defect += t.relative_rounding * (self.gap + self.defect)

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
    """The reconstructions of a solved state, each made once when first asked for. Collective."""

    def __init__(
        self, state: State, weighted: bool, quick: bool, ramp: Array | None = None
    ) -> None:
        """`quick` is as for `Improver`, and `ramp` as for `Side`."""
        self._state, self._weighted, self._quick, self._ramp = state, weighted, quick, ramp

    def of(self, state: State, ramp: Array | None = None) -> "Sides":
        """Return those of a state for other loads, whose improved degree is the same."""
        return Sides(state, True, self._quick, ramp)

    @cached_property
    def default(self) -> tuple[Reconstruction, Approximation]:
        """The paper's, and the state as a bound sees it."""
        return reconstruct(self._state, self._weighted)

    @cached_property
    def improver(self) -> Improver:
        """What makes better ones."""
        return Improver(self._state, self._weighted, quick=self._quick)

    @cached_property
    def _plain(self) -> Side:
        return Side(self.default[0], self._ramp)

    @cached_property
    def _improved(self) -> Side:
        return Side(self.improver.approach_each_other(), self._ramp)

    def side(self, sharp: bool = False) -> Side:
        """Return the default or the improved reconstruction, measured for an interval."""
        return self._improved if sharp else self._plain
