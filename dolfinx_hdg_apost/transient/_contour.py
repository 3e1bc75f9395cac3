"""From bounds on an error at complex s to bounds in time. docs/transient.md derives them."""

from typing import NamedTuple

import numpy as np

from .._backend import Array
from ._reduced import Panels

ANGLE = 2 * np.pi / 3
"""That of the rays, along which |exp(s t)| is exp(−|s| t/2)."""
# The panels of an arc. The rays have two for each doubling of |s|, and an arc starts at each.
_ON_ARC = 6


class Contour:
    """Arcs about 0 and a ray, in the upper half of the plane, with bins of the time since a load.

    Attributes:
        radii: Those of the arcs. The last is S, at which the ray's panels end.
        panels: Each arc's, and then the ray's.
        edges: The upper ends of the bins. The first bin reaches from 0 to 1/S.
    """

    def __init__(self, slowest: float, fastest: float) -> None:
        """Cover some range of |s|."""
        count = int(np.ceil(np.log2(fastest / slowest)))
        ends = slowest * 2.0 ** (np.arange(2 * count + 1) / 2)
        self.radii, angles = ends[::2], np.linspace(0, ANGLE, _ON_ARC + 1)
        radii, half = self.radii.repeat(_ON_ARC), ANGLE / _ON_ARC / 2
        ways = np.tile(np.exp(1j * (angles[1:] - half)), count + 1)
        arcs = radii * ways, half * radii, radii, radii, np.tile(angles[1:], count + 1)
        middles, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
        ray = middles * np.exp(1j * ANGLE), halves, ends[:-1], ends[1:], 0 * halves + ANGLE
        self.panels = Panels(*map(np.append, arcs, ray))
        self.edges = 2.0 ** (np.arange(2 * count + 7) / 2) / self.radii[-1]
        early, late = self.edges[:-1, None], self.edges[1:, None]
        growth = radii * np.tile(np.cos(angles[:-1]), count + 1)
        self._on_arcs = (
            2 * half * radii * np.exp(np.maximum(growth * early, growth * late).clip(max=300))
        )
        self._on_ray = np.exp(-ends[:-1] * early / 2) * -np.expm1(-halves * early) * 2 / early
        top, early = self.radii[-1], early[:, 0]
        self._beyond = np.exp(-top * early / 2) * (2 * top / early + 4 / early**2)

    def on_axis(self, values: Array) -> Array:
        """Return the values on the panels that hold the `radii`."""
        return values[: _ON_ARC * len(self.radii) : _ON_ARC]

    def integrals(self, values: Array, slope: float) -> Array:
        """Return (1/2π) ∫ |exp(s t)| f |ds| for each bin but the first, by way of each arc.

        f has some `values` on the panels, and beyond them is at most the `slope` times |s|.
        """
        count = _ON_ARC * len(self.radii)
        arcs = (self._on_arcs * values[:count]).reshape(len(self._on_arcs), -1, _ON_ARC).sum(axis=2)
        ray = np.column_stack([self._on_ray * values[count:], slope * self._beyond])
        return (arcs + np.cumsum(ray[:, ::-1], axis=1)[:, ::-2]) / np.pi

    def bins(self, ages: Array) -> Array:
        """Return the bin of each time. Beyond the last there is one more."""
        return np.searchsorted(self.edges, ages)


class Errors(NamedTuple):
    """Bounds on the error E of a transfer function."""

    contour: Contour
    values: Array  # On the contour's panels.
    variation: float  # That of E's spectral measure at S.

    @property
    def at_top(self) -> float:
        """The bound at S."""
        return float(self.contour.on_axis(self.values)[-1])

    def integrals(self, kernel: Array, at_top: float) -> Array:
        """Return `Contour.integrals` for E times a kernel, which falls beyond S."""
        slope = self.at_top / self.contour.radii[-1] + 4 * self.variation
        return self.contour.integrals(self.values * kernel, slope * at_top)

    def of_power(self, power: int) -> Array:
        """Return the error in each bin after an impulse, a step or a ramp, for the power 0 to 2."""
        contour, first = self.contour, np.inf
        if power == 2:
            first = self.at_top * contour.edges[0] + 9 / 8 * self.variation
        found = self.integrals(contour.panels.low**-power, contour.radii[-1] ** -power)
        return np.r_[first, found.min(axis=1), np.inf]
