"""Better reconstructions of a higher degree, and the lower bound. docs/sharp.md derives both."""

from dataclasses import replace

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.parallel import Array
from ..schemes._schemes import Mixed
from ..solver._state import State
from . import _natural as natural
from ._corrections import Potentials, Solenoidal
from ._indicators import Defects, root_sum
from ._norms import Norms, integrate_norms
from ._reconstruction import Reconstruction, reconstruct

# A few steps must gain this share of the squared bound for an iteration to go on.
_WORTHWHILE = 4e-3


class Sharpener:
    """Improves σ* and u* in spaces of a higher degree. All methods are collective.

    Attributes:
        fields: The best reconstruction so far.
    """

    def __init__(self, state: State, weighted: bool) -> None:
        """Start from the paper's reconstructions, in the higher degree."""
        # At a singularity the gain depends on the ratio of the degrees, not on their difference.
        p = state.data.degree
        data = state.data.with_degree(p + 2 + (p > 3))
        self.fields = reconstruct(replace(state, data=data), weighted)
        self._potentials = Potentials(data, self.fields.metric)
        self._fluxes = Solenoidal(data, self.fields.metric)

    def _energy(self, field: Array, gap: Array | None = None) -> float:
        data = self.fields.state.data
        energy = np.sum(self.fields.metric.inner(field, field))
        if gap is not None:
            energy += np.sum(natural.robin_norm(data, gap) ** 2)
        return parallel.total(data.cells.comm, energy)

    def _move_potential(self, target: Array, other: float) -> None:
        fields, dim = self.fields, self.fields.state.data.cells.dim
        wanted, gap = target - fields.slope, natural.trace_gap(fields.state, fields.potential)
        step = self._potentials.project(wanted, gap, other + self._energy(wanted, gap), _WORTHWHILE)
        # The sum is rounded once more, and the step is continuous up to its own round-off.
        sizes = dense.row_max(np.abs(reference.to_nodes(step, dim)))
        self.fields = replace(
            fields,
            potential=fields.potential + step,
            slope=fields.slope + fields.metric.gradient(step),
            nodal_error=2 * fields.nodal_error + 1e3 * reference.EPS * sizes,
        )

    def _move_flux(self, wanted: Array, other: float) -> None:
        step = self._fluxes.project(wanted, other + self._energy(wanted), _WORTHWHILE)
        self.fields = replace(self.fields, change=self.fields.change + step)

    def approach_solution(self) -> Reconstruction:
        """Bring σ* and a∇u* close to the discrete flux, which lowers the bound on its error."""
        self._move_potential(self.fields.discrete_slope, 0.5 * self._energy(self.fields.change))
        rest = self._energy(self.fields.discrete_slope - self.fields.slope)
        self._move_flux(-self.fields.change, rest)
        return self.fields

    def approach_each_other(self) -> Reconstruction:
        """Bring σ* and a∇u* close to each other, and so to the exact flux."""
        metric = self.fields.metric

        def gap() -> Array:
            return self.fields.flux - metric.times_coefficient(self.fields.slope)

        for _ in range(2):
            self._move_potential(self.fields.slope + gap(), 0)
            self._move_flux(-gap(), 0)
        return self.fields

    def _polynomial_error(self) -> Array:
        """Return the energy by which the discrete flux or slope differs from its polynomial."""
        fields, data = self.fields, self.fields.state.data
        if not data.fields.coefficient.degree:
            return np.zeros(data.cells.count)
        flux = fields.discrete_flux
        return integrate_norms(data, flux, fields.discrete_slope, flux, True).potential

    def lower_bound(self, norms: Norms, defects: Defects, bound: float) -> float:
        """Return a number that the error is at least, by testing it with one field of each half."""
        fields, metric, data = self.fields, self.fields.metric, self.fields.state.data
        comm, mixed = data.cells.comm, isinstance(data.scheme, Mixed)
        projection = self._polynomial_error()

        def quotient(product: Array, sizes: Array, doubt: Array) -> float:
            size = parallel.norm(comm, sizes)
            return parallel.total(comm, product - sizes * doubt) / size if size else 0.0

        v = self._potentials.project(fields.change, None, 1.5 * bound**2, _WORTHWHILE)
        slope = metric.gradient(v)
        robin = root_sum(data, natural.robin_norm(data, natural.on_facets(data, v)))
        sizes = np.hypot(np.sqrt(norms.hardness) * metric.norm(slope), robin)
        doubt = defects.residual + (not mixed) * projection
        residual = quotient(metric.inner(fields.change, slope), sizes, doubt) - defects.quadrature

        gap = fields.slope - fields.discrete_slope
        rho = self._fluxes.project(gap, 1.5 * bound**2, _WORTHWHILE)
        sizes = np.sqrt(norms.softness) * metric.norm(rho)
        # ρ is a polynomial, so it does not see the rest of ∇w.
        doubt = defects.doubt + defects.rounding + mixed * projection
        distance = quotient(metric.inner(gap, rho), sizes, doubt)

        lower = np.hypot(max(residual, 0), max(distance, 0)) - parallel.norm(comm, defects.rounding)
        return float(max(lower, 0))
