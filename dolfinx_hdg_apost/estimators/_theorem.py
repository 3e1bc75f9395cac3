"""Theorems 1 and 2 of the paper, with the terms for general data. docs/bound.md has the proof."""

import numpy as np

from .._backend import Array
from .._simplex import dense
from ..problem import Approximation
from ..reconstruction import Reconstruction
from ._terms import (
    Slab,
    dirichlet_lifting,
    enlarged,
    findings,
    flux_and_potential_distances,
    flux_rounding,
    load_error,
    load_noise,
    neumann_oscillation,
    reaction_distance,
    reaction_residual,
    relative_rounding,
    robin_distance,
    rounding,
    slab,
    source_oscillation,
)


class Terms:
    """The terms of the bound on each owned cell, for any reconstruction and any approximation."""

    def __init__(self, pair: Reconstruction, judged: Approximation, sharp: bool = False) -> None:
        """If `sharp`, the oscillation of f in stretched cells may go to `slab`. Collective."""
        data, on, residual = pair.data, pair.data.natural, pair.residual
        distances = flux_and_potential_distances(pair, judged)
        self.flux_distance, self.potential_distance = distances.flux, distances.potential
        self.kappa_minus, self.kappa_plus = distances.kappa_minus, distances.kappa_plus
        self.source_oscillation = source_oscillation(pair, self.kappa_minus)
        self.slab = slab(pair, self.kappa_minus) if sharp else Slab(np.zeros(data.cells.count), 0)
        self.source_oscillation[self.slab.squares > 0] = 0
        self.neumann_oscillation = neumann_oscillation(data, residual.oscillation, self.kappa_minus)
        self.neumann_oscillation += np.sqrt(self.kappa_minus) * pair.sheet_residual
        self.robin_residual = on.norm_by_cell(residual.robin + residual.uneven)
        self.robin_imbalance = on.norm_by_cell(residual.imbalance)
        self.trace_distance = robin_distance(data, judged.trace, pair.trace)
        self.reaction_residual = reaction_residual(pair, judged.value)
        self.reaction_distance = reaction_distance(data, pair.potential, judged.value)
        self._pair = pair
        self.robin_distance = robin_distance(data, judged.trace, on.restrict(pair.potential))
        self.lifting = dirichlet_lifting(pair, self.kappa_plus)
        self.rounding = rounding(pair, self.kappa_plus)
        self.relative_rounding, noise = relative_rounding(pair), load_noise(pair)
        # The Function that users get is rounded too, which may show in either half.
        self.flux_rounding = flux_rounding(pair, self.kappa_minus, noise) + self.rounding
        self.load_error = load_error(pair, self.kappa_minus, noise)
        self.findings = findings(pair, distances)

    def equilibrium_defect(self, counted: Array | bool = True) -> Array:
        """By how much σ* misses equilibrium, in energy, but for the load error and the slab.

        The Robin residual is that of the `counted` natural facets.
        """
        on, r = self._pair.data.natural, self._pair.residual
        inside = self.source_oscillation + self.neumann_oscillation
        on_robin = on.norm_by_cell(counted * (r.robin + r.uneven))
        on_robin += on.norm_by_cell(counted * r.imbalance)
        return dense.hypot(inside, on_robin, self._pair.cell_residual.stiff) + self.flux_rounding


def indicators(
    pair: Reconstruction, judged: Approximation, sharp: bool = False
) -> tuple[Array, Array, Terms]:
    """Return η_CF,K and η_NC,K, and their terms. Collective.

    The error of `judged` has a square of at most Σ_K (η_CF,K² + η_NC,K²).
    """
    t, comm = Terms(pair, judged, sharp), pair.data.cells.comm
    inside = t.flux_distance + t.source_oscillation + t.neumann_oscillation
    on_robin = t.trace_distance + t.robin_residual + t.robin_imbalance
    conforming = dense.hypot(inside, on_robin, t.reaction_residual) + t.flux_rounding
    inside = t.lifting.added_to(t.potential_distance)
    on_robin = t.robin_distance + t.lifting.on_robin
    nonconforming = dense.hypot(inside, on_robin, t.reaction_distance + t.lifting.in_cell)
    nonconforming += t.rounding
    conforming *= 1 + t.relative_rounding
    nonconforming *= 1 + t.relative_rounding
    conforming = enlarged(comm, conforming, t.slab.energy, t.slab.squares)
    return t.load_error.added_to(comm, conforming), nonconforming, t
