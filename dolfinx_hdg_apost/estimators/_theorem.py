"""Theorems 1 and 2 of the paper, with the terms for general data. docs/bound.md has the proof."""

import math

from mpi4py import MPI

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Approximation, Operator
from ..reconstruction import Reconstruction
from ._findings import Findings
from ._rounding import (
    flux_rounding,
    load_noise,
    net_load_rounding,
    potential_rounding,
    relative_rounding,
)
from ._slab import slab


def _enlarged(comm: MPI.Comm, local: Array, energy: float, weights: Array) -> Array:
    """Return indicators whose norm is larger by `energy`, shared out by `weights`. Collective."""
    if not energy:
        return local
    excess = energy * (energy + 2 * parallel.norm(comm, local))
    return np.sqrt(local**2 + excess * (weights / parallel.total(comm, weights)))


def _drained(operator: Operator, kappa_minus: Array, errors: Array) -> float:
    """Return the energy of the flows that drain errors in the cells' net loads. Collective.

    Whatever the errors' signs, the flows are no larger than for their absolute values.
    """
    comm, metric, in_masses = operator.cells.comm, operator.metric, list[float]()
    if not parallel.anywhere(comm, errors > 0):
        return 0.0
    flows = operator.network.drain(errors)
    inside = dense.row_sum(np.abs(flows[:, :-1]) * metric.flow_constant(operator.network.inner))
    for mass in operator.nonzero_masses:
        uptake, oscillation = mass.uptake(flows)
        inside += mass.on.onto_cells(metric.oscillation_constant(mass.on) * oscillation)
        in_masses.append(parallel.norm(comm, uptake))
    return math.hypot(parallel.norm(comm, np.sqrt(kappa_minus) * inside), *in_masses)


class Terms:
    """The terms of the bound, for any reconstruction and any approximation. Collective.

    Arrays have an entry for each owned cell. Dicts have an array for each mass, by its name.

    Attributes:
        flux_distance: ‖a^(−1/2) (σ* − τ)‖.
        potential_distance: ‖a^(−1/2) (τ − a∇u* − aΠ∇w)‖.
        kappa_minus: With `kappa_plus`, κ₋⁻¹ ā ≤ a ≤ κ₊ ā.
        oscillations: The residual's part with mean zero, by Poincaré's or the trace inequality.
        sheets: The residual of the sheets and of a goal's further loads.
        balanced_distances: From the judged values to those for which σ* is balanced.
        mass_residuals: Each mass's part of η_CF.
        mass_distances: From the judged values to u*.
        lifting_remainder: The energy of ∇w − Π∇w.
        lifting_error: The energy of the error in ∇w.
        rounding: The energy of the round-off in u*.
        flux_rounding: `rounding`, plus the round-off in σ* and in the loads.
        relative_rounding: The share by which a norm over the mesh may be too small.
        load_errors: δ_K, the error in each cell's net load.
        load_energy: The most energy that all δ_K together can cause.
        load_rounding: The part of `load_energy` that is due to round-off.
        slab_squares: The squared oscillation of f that the slab inequality takes from the cells.
        slab_energy: The energy of that oscillation.
        findings: The gaps between the bound and a proof.
    """

    def __init__(
        self, reconstruction: Reconstruction, judged: Approximation, sharp: bool = False
    ) -> None:
        """If `sharp`, the oscillation of f in stretched cells may go to the slab."""
        self._reconstruction, operator = reconstruction, reconstruction.operator
        exact = judged.gradient if judged.is_gradient else judged.flux
        found = operator.coefficient.distances(
            reconstruction.flux, reconstruction.gradient, exact, judged.is_gradient
        )
        self.flux_distance, self.potential_distance = found.flux, found.potential
        self.kappa_minus, self.kappa_plus = found.kappa_minus, found.kappa_plus
        softer, stiffer = np.sqrt(self.kappa_minus), np.sqrt(self.kappa_plus)

        self.oscillations, self.balanced_distances = dict[str, Array](), dict[str, Array]()
        self.mass_residuals, self.mass_distances = dict[str, Array](), dict[str, Array]()
        errors = np.zeros(operator.cells.count)
        for mass, residual in zip(operator.masses, reconstruction.residuals, strict=True):
            on, name = mass.on, mass.name
            constant = operator.metric.oscillation_constant(on)
            self.oscillations[name] = softer * on.onto_cells(constant * residual.oscillation)
            self.balanced_distances[name] = mass.distance(judged.values[name], residual.value)
            self.mass_residuals[name] = residual.added_to(self.balanced_distances[name])
            self.mass_distances[name] = mass.distance(
                judged.values[name], mass.seen(on.restrict(reconstruction.potential))
            )
            errors += on.onto_cells(residual.load_error)
        self.sheets = softer * reconstruction.sheet_residual
        self.slab_squares, self.slab_energy = np.zeros(operator.cells.count), 0.0
        if sharp:
            self.slab_squares, self.slab_energy = slab(reconstruction, self.kappa_minus)
            self.oscillations[operator.cell_mass.name][self.slab_squares > 0] = 0
        self.lifting_remainder = stiffer * reconstruction.lifting.remainder
        self.lifting_error = stiffer * reconstruction.lifting.error

        self.rounding = potential_rounding(reconstruction, self.kappa_plus)
        self.relative_rounding = relative_rounding(reconstruction)
        noise = load_noise(reconstruction)
        # The Function that users get is rounded too, which may show in either half.
        self.flux_rounding = flux_rounding(reconstruction, self.kappa_minus, noise) + self.rounding
        errors += sum(
            load.on.onto_cells(load.projection.integral_error)
            for load in reconstruction.loads.sheets
        )
        self.load_errors = errors + (rounded := net_load_rounding(reconstruction, noise))
        self.load_rounding = _drained(operator, self.kappa_minus, rounded)
        self.load_energy = _drained(operator, self.kappa_minus, errors) + self.load_rounding
        self.findings = Findings(reconstruction, found)

    @property
    def oscillation(self) -> Array:
        """The terms of all residuals that the diffusion bounds."""
        return sum(self.oscillations.values(), self.sheets)

    def with_load_error(self, local: Array) -> Array:
        """Return indicators whose norm is larger by `load_energy`. Collective."""
        return _enlarged(self._reconstruction.cells.comm, local, self.load_energy, self.load_errors)

    def equilibrium_defect(self, *, but_fixed: bool = False) -> Array:
        """Return the energy by which σ* misses equilibrium, but for the load error and the slab."""
        in_masses = (
            residual.norm(but_fixed=but_fixed) for residual in self._reconstruction.residuals
        )
        return dense.hypot(self.oscillation, *in_masses) + self.flux_rounding

    def conforming(self) -> Array:
        """Return η_CF,K. Collective."""
        local = dense.hypot(self.flux_distance + self.oscillation, *self.mass_residuals.values())
        local = (local + self.flux_rounding) * (1 + self.relative_rounding)
        comm = self._reconstruction.cells.comm
        return self.with_load_error(_enlarged(comm, local, self.slab_energy, self.slab_squares))

    def nonconforming(self) -> Array:
        """Return η_NC,K. The error has a square of at most Σ_K (η_CF,K² + η_NC,K²)."""
        # Where a is constant, the lifting's remainder is orthogonal to polynomials.
        add = np.add if self._reconstruction.operator.coefficient.varies else dense.hypot
        inside = add(self.potential_distance, self.lifting_remainder) + self.lifting_error
        lifting = self._reconstruction.lifting.in_masses
        in_masses = (distance + lifting[name] for name, distance in self.mass_distances.items())
        return (dense.hypot(inside, *in_masses) + self.rounding) * (1 + self.relative_rounding)
