"""The pieces on which a function's integrals are known, and the rules for them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import EPS, dense, reference
from ._integrand import Integrand
from ._piece_bounds import PieceBounds, Rule, Singular, sliver_widths
from ._pieces import Pieces
from ._steering import Measure, Tolerance, weighted
from ._subdivision import Subdivision

# Dirichlet values that differ by under this share of their size are the same but for round-off.
_NO_JUMP = 1e-12


class Moments(NamedTuple):
    """The integrals that are wanted of a function f."""

    degree: int  # The degree of the polynomials against which f q is integrated.
    order: int  # The degree of the discretization, which sets the accuracy.
    factor: int = 0  # The degree of q. The square of f q is integrated too.
    weight: int = 0  # The degree of a further factor of that square.
    floor: float = 0.0  # The size of other data, against which f may be negligible.
    bounded: bool = False  # Whether f must be bounded, and not just square integrable.
    accuracy: float | None = None  # The relative error of the discretization, if it is known.
    singular: Singular = "bounded"  # The property to prove where f has no finite range.
    impact: Array | float = 1.0  # The energy that an error causes in each cell, over the largest.

    def rule(self, fit: int) -> Rule:
        """Return the rule that is exact if f has a degree."""
        exactness = 2 * (fit + self.factor) + self.weight
        close = exactness - self.degree - self.factor
        return Rule(exactness, fit, close, min(fit, self.sampled), self.weight, self.singular)

    @property
    def sampled(self) -> int:
        """The degree that is fitted to samples."""
        return max(self.degree, self.order) + 3 - (self.factor > 1)


@dataclass(frozen=True)
class Leaves:
    """Pieces that tile some simplices, with what is known of a function on each."""

    integrand: Integrand
    groups: list[tuple[PieceBounds, Rule]]  # The pieces, by the rule that serves them.
    sampled: Array  # The simplices with a piece of which only samples are known.
    unresolved: Array  # Flags the simplices whose samples speak against the theory's assumptions.

    @property
    def rounding(self) -> Array:
        """The relative round-off in a sum over the pieces of each simplex."""
        owners = np.concatenate([np.zeros(0, int), *(g.pieces.owner for g, _ in self.groups)])
        return EPS * (np.bincount(owners, minlength=len(self.sampled)) - 1)

    def extremes(self) -> tuple[Array, Array]:
        """Return the range of the first component on each simplex, if that had to be bounded."""
        least, most = np.full((2, len(self.sampled)), [[np.inf], [-np.inf]])
        for found, _ in self.groups:
            low, high = found.low[:, 0].copy(), found.high[:, 0].copy()
            if (rows := found.pieces.have_slivers(found.snapped * ~found.sampled)).any():
                exact = self.integrand.ranges(found.pieces[rows], reading="exact").outputs[0]
                low[rows], high[rows] = exact.low, exact.high
            np.minimum.at(least, found.pieces.owner, low)
            np.maximum.at(most, found.pieces.owner, high)
        return least, most

    def for_moments(self, degree: int) -> "Leaves":
        """Return the leaves with a low rule where only the distance from a constant is known."""
        groups = []
        for found, rule in self.groups:
            is_flat = (np.minimum(found.near, found.far) >= (found.high - found.low) / 2).all(
                axis=1
            )
            is_flat &= ~found.sampled & (found.snapped == 0)
            low = rule._replace(degree=min(rule.degree, max(2 * degree, 4)))
            groups += [(found[dense.select(is_flat)], low), (found[dense.select(~is_flat)], rule)]
        return replace(self, groups=[(found, rule) for found, rule in groups if len(found)])

    def batches(self, width: int = 1) -> Iterator[tuple[PieceBounds, Rule]]:
        """Yield the pieces a few at a time, for work on `width` numbers at each point."""
        for found, rule in self.groups:
            points = len(reference.rule(self.integrand.on.dim, rule.degree)[1])
            for rows in dense.batches(len(found), points * width, 1 << 16):
                yield found[rows], rule

    def values(self, found: PieceBounds, local: Array) -> Array:
        """Return values, (m, q, width), that lie in the proven intervals, or that stand in."""
        if found.singular.any():
            values = found.low[:, None].repeat(len(local), axis=1)
            if (rest := ~found.singular).any():
                values[rest] = self.values(found[rest], local)
            return values
        if (found.low == found.high).all() and not found.sampled.any():
            self.integrand.sample(found.pieces, local[:1])
            return found.low[:, None].repeat(len(local), axis=1)
        if not found.sampled.any():
            values = self.integrand.sample(found.pieces, local)
            return values.clip(found.low[:, None], found.high[:, None], out=values)
        values = self.integrand.sample(replace(found.pieces, blind=found.sampled), local)
        clipped = values.clip(found.low[:, None], found.high[:, None])
        return np.where(found.sampled[:, None, None], values, clipped)


def _rules(integrand: Integrand, wanted: Moments) -> list[Rule]:
    """Return the rules to choose from, of which the last serves divided simplices. Collective."""
    on, comm = integrand.on, integrand.on.cells.comm
    least = max(wanted.degree - wanted.factor, 1)
    if parallel.anywhere(comm, integrand.is_opaque):
        return [wanted.rule(wanted.sampled)]
    degree = parallel.largest(
        comm, np.array([f.degree for f in integrand.formulas if f is not None])
    )
    # In 3D the rules above degree 14 have several times as many points.
    most = max(wanted.degree, wanted.order) + {1: 8, 2: 4, 3: 2}[on.dim]
    most = max(most, (14 - wanted.weight) // 2 - wanted.factor if on.dim == 3 else 0)
    is_large = comm.allreduce(len(on)) > 1000
    if wanted.weight and not is_large:
        # On few cells the weight bends much, and at high degrees the cap allows few pieces.
        wanted = wanted._replace(weight=max(wanted.weight, wanted.factor))
    if degree <= most + 2:
        return [wanted.rule(max(int(degree), least if is_large else min(most, least + 3)))]
    return [wanted.rule(fit) for fit in range(max(least, most - 4) if is_large else most, most + 1)]


def _count_slivers(
    integrand: Integrand, found: PieceBounds, wanted: Moments, size: float | None
) -> None:
    """Add to the errors the most that conditions can have changed where they were overruled.

    Dirichlet values come with their derivatives, and with their largest `size`.
    """
    if len(rows := np.flatnonzero(found.snapped * ~found.sampled)):
        widths = sliver_widths(integrand, pieces := found.pieces[rows])
        widths, share = np.where(np.isfinite(widths), widths, 0), found.snapped[rows, None]
        found.far[rows] += share * widths
        if wanted.singular == "integrable":
            # Beside a strong mass a load counts by its root mean square.
            is_wide = pieces.have_slivers(share[:, 0])[:, None]
            found.near[rows] += is_wide * np.sqrt(share) * widths / 2
        if size is not None:
            # The lifting reads `near` alone, and twice that must bound the root mean square.
            change = share[:, 0] * pieces.extent * widths[:, 1:].sum(axis=1)
            is_steep = change[:, None] > _NO_JUMP * size
            found.near[rows] += is_steep * np.sqrt(share) * widths / 2
            found.near[rows, 0] += change / 2


def resolve(integrand: Integrand, wanted: Moments, measure: Measure = weighted) -> Leaves:
    """Return pieces on which the wanted integrals are known well enough. Collective.

    They tile the simplices, or the integrand's `start`.
    """
    tolerance = Tolerance(integrand.on, wanted.order, wanted.floor, wanted.accuracy, wanted.impact)
    start = integrand.start
    start = Pieces.cover(integrand.on, integrand.is_opaque) if start is None else start
    work = Subdivision(integrand, start, _rules(integrand, wanted), tolerance, measure)
    work.run()
    found, whole = work.found, work.found.pieces.share == 1
    groups = [*work.served, (found[whole], work.rule), (found[~whole], work.rule)]
    groups = [(group, rule) for group, rule in groups if len(group)]
    size = None
    if wanted.singular == "continuous":
        values = [np.abs(group.value[:, 0]).max() for group, _ in groups]
        size = parallel.largest(integrand.on.cells.comm, np.array(values))
    for group, _ in groups:
        _count_slivers(integrand, group, wanted, size)
    sampled = np.bincount(found.pieces.owner[found.sampled], minlength=len(integrand.on)) > 0
    return Leaves(integrand, groups, sampled, work.unresolved(wanted.bounded))
