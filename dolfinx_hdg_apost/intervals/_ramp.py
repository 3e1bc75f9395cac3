"""Continuous Dirichlet data that bracket those with jumps. docs/intervals.md derives their use."""

from dataclasses import replace

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Simplices, reference
from ..data import (
    Field,
    Integrand,
    Moments,
    Node,
    Pieces,
    Polynomial,
    Table,
    apply,
    projection,
    resolve,
    terminal,
)
from ..equation import Forcing, Operator


def _mean(on: Simplices, values: Array | float) -> Array:
    """Return the mean over some facets at each vertex, or 0, (n, dim + 1). Collective."""
    return on.onto_vertices(np.reshape(values, (-1, 1))) / on.onto_vertices(1.0).clip(1)


class Ramp:
    """g_m = (1 − ψ) g + ψ m and b = ψ B, with |g − g_m| ≤ b. All methods are collective.

    ψ, m and B are continuous and linear on each facet. ψ is 1 on the facets at a jump.

    Attributes:
        facets: Flags the Dirichlet facets on which ψ is not zero, (n, dim + 1).
        cells: Flags the cells that touch those.
        sizes: A measure of ∫ b over each cell's facets at a jump.
        is_bounded: Whether g has a finite range on them. If not, the rest is of no use.
    """

    def __init__(self, operator: Operator, field: Field, jumps: Array) -> None:
        """Take the flags of the facets on which g jumps, or at whose rim it does."""
        self._cells = cells = operator.cells
        self._blend = _mean(Simplices.of_facets(cells, jumps), 1.0)
        corners = reference.entities(cells.dim, cells.dim - 1)
        self.facets = operator.fixed & self._blend[:, corners].any(axis=2)
        self._is_flat = self._blend[:, corners].all(axis=2)
        on = Simplices.of_facets(cells, self.facets)
        self.cells = _mean(on, 1.0).any(axis=1)
        low, high = self._ranges(
            projection.integrand_of(on, (field, field.evaluate)), operator.degree
        )
        self.is_bounded = not parallel.anywhere(cells.comm, ~np.isfinite(high - low))
        low, high = (np.where(self.is_bounded, ends, 0) for ends in (low, high))
        self._level = _mean(on, (low + high) / 2)
        levels = self._level[on.cell[:, None], on.corners]
        reach = np.maximum(high - levels.min(axis=1), levels.max(axis=1) - low)
        # At a vertex, the norm of these over its facets is at least each of them.
        self._reach = np.sqrt(on.onto_vertices(reach[:, None] ** 2))
        self.sizes = on.onto_cells(on.measure * reach * jumps[on.index])

    def _ranges(self, integrand: Integrand, degree: int) -> Array:
        """Return the ends of g's range on each facet, from samples if it has no graph."""
        on, ends, is_opaque = integrand.on, np.zeros((2, len(integrand.on))), integrand.is_opaque
        # The samples must resolve g, since nothing else looks at it where ψ is 1.
        start, local = Pieces.cover(on, is_opaque), reference.rule(on.dim, 30)[0]
        leaves = resolve(
            replace(integrand, start=start[is_opaque[start.owner]]), Moments(degree, degree)
        )
        with collective(on.cells.comm):
            if len(on):
                (found,) = integrand.ranges(Pieces.whole(on), reading="closed").outputs
                ends[:] = found.low, found.high
                ends[:, is_opaque] = [[np.inf], [-np.inf]]
            for group, _ in leaves.groups:
                values = integrand.sample(group.pieces, local)[..., 0]
                spans = 0.1 * np.ptp(values, axis=1)
                np.minimum.at(ends[0], group.pieces.owner, values.min(axis=1) - spans)
                np.maximum.at(ends[1], group.pieces.owner, values.max(axis=1) + spans)
        return ends

    def _blended(self, forcing: Forcing, target: Array) -> Forcing:
        """Return data whose g turns into a linear function where ψ is 1."""
        blend, level = (
            terminal(Polynomial(reference.from_nodes(nodal, self._cells.dim)), 1)
            for nodal in (self._blend, target)
        )
        is_flat = terminal(Table(1.0 * self._is_flat))

        def change(g: Node) -> Node:
            return apply(np.where, is_flat, level, g + blend * (level - g))

        return replace(forcing, dirichlet=forcing.dirichlet.changed(change, self.facets))

    def middle(self, forcing: Forcing) -> Forcing:
        """Return the problem's data with g_m in place of g."""
        return self._blended(forcing, self._level)

    def margin(self, zero: Forcing) -> Forcing:
        """Return data that are all zero, with b in place of g."""
        return self._blended(zero, self._reach)
