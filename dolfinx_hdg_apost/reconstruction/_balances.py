"""The net loads that σ* takes up: by its divergence, and by its normal component.

docs/bound.md derives both, and docs/sharp.md the simplices that are free.
"""

from dataclasses import replace

import numpy as np

from .._backend import Array
from .._simplex import dense, reference
from ..schemes import State
from ._residual import NetLoad, Residual

# By dimension, a piece of a facet is divided if the weight varies by more than this factor.
_SPREAD = {1: 1.02, 2: 1.4}
# Below this strength a mass is not worth freeing, in a cell and on a facet.
_WEAK_CELL, _WEAK_FACET = 1e-6, 1e-4
# How far the weight may vary on a free simplex. A stretched cell loses more by a fixed σ*·n.
_UNEVEN_CELL, _UNEVEN_FACET, _UNEVEN_IF_STRETCHED = 4, 1.5, 10


class CellBalance:
    """The net source f − r u_h. Making one is collective.

    Attributes:
        divergence: The modes of −div σ*, up to degree p − 1.
        oscillation: The norm of the rest of the net source, on the cells that are not stiff.
    """

    def __init__(self, state: State) -> None:
        self._operator, operator, mass = state.operator, state.operator, state.operator.cell_mass
        self._net = net = NetLoad(operator, state.loads.source, mass, state.u).projection
        self.divergence = net.modes[:, : reference.size(mass.on.dim, operator.degree - 1)]
        self.oscillation = net.distance(mass.on, self.divergence)
        self._is_stiff = np.zeros(len(mass.on), bool)
        if not mass.is_zero:
            # On these cells the weighted norm does better, and σ* balances what the scheme does.
            self._is_stiff = mass.strength(operator.metric) > 1
            own = reference.size(mass.on.dim, operator.degrees.reconstruction - 1)
            self.divergence = self.divergence.copy()
            self.divergence[self._is_stiff, own:], self.oscillation[self._is_stiff] = 0, 0

    def residual(self, value: Array, flows: Array, frees: bool) -> Residual:
        """Return the residual, from u_h in degree p and the flows that routed the imbalances."""
        mass, net, is_stiff = self._operator.cell_mass, self._net, self._is_stiff
        plain = Residual(
            mass=mass,
            value=value,
            oscillation=self.oscillation,
            load_error=net.integral_error,
            sampled=net.sampled,
            unresolved=net.unresolved,
            free=is_stiff,
        )
        if mass.is_zero:
            return plain
        mean = -flows[mass.outlets] / mass.on.measure
        level = mean / np.where(~is_stiff & (mass.inverse_mean > 0), mass.mean, np.inf)
        shift = net.modes - reference.resized(self.divergence, net.modes.shape[1])
        shift[:, 0] = mean
        shift /= np.where(is_stiff, mass.middle, np.inf)[:, None]
        value = value + shift
        value[:, 0] += level
        weight = np.where(is_stiff, mass.least, np.inf) ** -0.5
        is_even = frees & (mass.most < _UNEVEN_CELL * mass.least)
        return replace(
            plain,
            value=value,
            oscillation=self.oscillation + np.abs(level) * mass.deviation,
            load_error=~is_stiff * net.integral_error
            + np.abs(level) * mass.projection.integral_error,
            weighted=weight * net.oscillation,
            overlap=weight * np.minimum(net.error, net.oscillation),
            absorbed=mass.uptake(flows)[0],
            free=mass.strength(self._operator.metric) > np.where(is_even, _WEAK_CELL, 1),
            shift=shift,
        )


class BoundaryBalance:
    """The flux g − c û that the natural boundary asks for. Making one is collective."""

    def __init__(self, state: State, numerical_flux: Array) -> None:
        """`numerical_flux` is the state's, less any sheets, and single-valued on contacts."""
        self._operator = operator = state.operator
        mass = operator.boundary_mass
        on, area, inverse = mass.on, mass.on.measure, mass.inverse_mean
        flux, trace = numerical_flux[on.index] / area[:, None], mass.seen(state.trace[on.index])
        net = NetLoad(operator, state.loads.natural, mass, trace, _SPREAD[on.dim])
        self._net, weighted = net.projection, net.weighted_distance(flux)
        # A facet is stiff if the weighted norm bounds σ̂'s residual better than the trace does.
        rest = self._net.modes - reference.resized(flux, self._net.modes.shape[1])
        constant = operator.metric.trace_constant(on)
        plain = np.hypot(np.sqrt(area * dense.squares(rest)), self._net.oscillation)
        self._is_stiff = (weighted < constant * plain) & (inverse > 0) & (inverse < constant**2)
        self._is_stiff &= mass.opposite(self._is_stiff)
        weighted[~self._is_stiff] = 0
        # An exact solve leaves no residual of the trace's degree.
        unsolved = np.sqrt(area * inverse * dense.squares(rest[:, : trace.shape[1]]))
        self._unsolved = np.minimum(unsolved, weighted)
        self._weighted = weighted - self._unsolved

    def impose(self, moments: Array) -> None:
        """Give σ*·n the projection of the net load, on the facets that are not stiff."""
        on = self._operator.natural[~self._is_stiff]
        moments[on.index] = on.measure[:, None] * self._net.modes[~self._is_stiff]

    def _free(self) -> Array:
        mass = self._operator.boundary_mass
        metric = self._operator.metric
        cells = self._operator.cells
        ratio = np.where(metric.stretched[mass.on.cell], _UNEVEN_IF_STRETCHED, _UNEVEN_FACET)
        free = (mass.most < ratio * mass.least) & (mass.strength(metric) > _WEAK_FACET)
        free &= ~mass.is_contact & ~self._operator.ends.far[mass.on.index]
        if cells.radii is not None:
            # `vanish_on_axis` changes the normal component on a facet that ends there.
            free &= (cells.radii[:, reference.entities(2, 1)][mass.on.index] > 0).all(axis=1)
        return free

    def residual(self, value: Array, flows: Array, frees: bool, moments: Array) -> Residual:
        """Return the residual, from û in degree p, the routed flows and the moments of σ*·n."""
        mass, net, is_stiff = self._operator.boundary_mass, self._net, self._is_stiff
        free = self._free() if frees else np.zeros(len(mass.on), bool)
        outflow, oscillation = mass.uptake(flows)
        left = net.modes - moments[mass.on.index] / mass.on.measure[:, None]
        shift = left / np.where(free, mass.middle, np.inf)[:, None]
        weight = np.where(free & is_stiff, mass.least, np.inf) ** -0.5
        weighted, fixed = ~free * self._weighted + weight * net.oscillation, is_stiff & ~free
        return Residual(
            mass=mass,
            value=value + shift,
            oscillation=~is_stiff * net.oscillation + ~free * oscillation,
            load_error=~is_stiff * net.integral_error,
            sampled=net.sampled,
            unresolved=net.unresolved,
            weighted=weighted,
            overlap=weighted,
            imbalance=~free * (outflow + self._unsolved),
            absorbed=free * (outflow + self._unsolved),
            free=free,
            shift=shift,
            fixed=(fixed, net._replace(modes=left).times(fixed)) if frees else None,
        )
