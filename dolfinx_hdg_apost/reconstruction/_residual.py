"""A load less what its mass takes, f − r u or g − c û, and the residual that σ* leaves of it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import EPS, dense, reference
from ..data import Leaves, Moments, PieceBounds, Projection, Sizes, projection, resolve, weighted
from ..equation import Load, Mass, Operator


def _on_pieces(modes: Array, found: PieceBounds, points: Array) -> Array:
    """Return the values of the simplices' polynomials at some points of each piece."""
    return reference.evaluate(found.pieces.restrict(modes[found.pieces.owner]), points)


class NetLoad:
    """f − w y, for a load f, a mass's weight w and a polynomial y. All methods are collective.

    Where w varies, the two terms are integrated together, since they may nearly cancel.

    Attributes:
        projection: The projection of f − w y.
    """

    def __init__(
        self, operator: Operator, load: Load, mass: Mass, y: Array, spread: float = np.inf
    ) -> None:
        """Resolve the net load, on pieces on which w varies by at most a factor `spread`."""
        self._mass, self._leaves, self.projection = mass, None, load.projection
        if mass.is_zero:
            return
        modes = reference.resized(load.modes, reference.size(mass.on.dim, operator.degree))
        modes[:, : y.shape[1]] -= mass.mean[:, None] * y
        self.projection = Projection(modes, *map(np.copy, load.projection[1:]))
        if parallel.anywhere(operator.cells.comm, len(rows := mass.varying) > 0):
            self._y = y = y[rows]
            self._factors = np.ones((len(rows), 2))
            self._factors[:, 1] = reference.largest(y, mass.on.dim)
            self._leaves = self._resolve(operator, load, spread)
            (found,) = projection.on_leaves(self._leaves, operator.degree, self._combine)
            self.projection.put(rows, found.plus(load.added.take(rows)) if load.added else found)

    def _resolve(self, operator: Operator, load: Load, spread: float) -> Leaves:
        def measure(found: PieceBounds) -> Sizes:
            sizes = weighted(found, self._factors[found.pieces.owner])
            if spread == np.inf:
                return sizes
            low, high = found.low[:, 1], found.high[:, 1]
            return sizes._replace(coarse=(low > 0) & (high > spread * low) & ~found.rough)

        assert load.field is not None
        mass, p = self._mass, operator.degree
        f, w = (load.field, partial(load.field.evaluate, singular=True)), (mass.weight, mass.at)
        degree = reference.degree_of(mass.on.dim, self._y.shape[1])
        wanted = Moments(p, p, degree, singular="integrable", impact=operator.softness)
        return resolve(projection.integrand_of(mass.on[mass.varying], f, w), wanted, measure)

    def _combine(
        self, found: PieceBounds, points: Array, values: Array
    ) -> tuple[Array, Array, Array]:
        """Return the net load's values, `near` and `far`, from those of f and w."""
        factors = self._factors[found.pieces.owner]
        near, far = ((errors * factors).sum(axis=1) for errors in (found.near, found.far))
        return values[..., 0] - values[..., 1] * _on_pieces(self._y, found, points), near, far

    def weighted_distance(self, q: Array) -> Array:
        """Return a bound on ‖w^(−1/2) (f − w y − q)‖, for a polynomial q on each simplex."""
        mass, on, result = self._mass, self._mass.on, np.full(len(q), np.inf)
        distance = self.projection.distance(on, q)
        np.divide(distance, np.sqrt(np.abs(mass.mean)), out=result, where=mass.mean > 0)
        if self._leaves is None:
            return result
        q, squares = q[mass.varying], np.zeros(len(mass.varying))
        with collective(on.cells.comm):
            for found, rule in self._leaves.batches():
                points, weights = reference.rule(on.dim, rule.degree)
                # At a singularity w is within twice `near` of its stand-in, or else that is 0.
                least = found.low[:, 1] - 2 * found.singular * found.near[:, 1]
                net, near, _ = self._combine(found, points, self._leaves.values(found, points))
                size = np.sqrt(np.square(net - _on_pieces(q, found, points)) @ weights) + 2 * near
                means = np.full(len(size), np.inf)
                with np.errstate(over="ignore"):
                    np.divide(size**2, least, out=means, where=least > 0)
                np.add.at(squares, found.pieces.owner, found.pieces.share * means)
        result[mass.varying] = np.sqrt(on.measure[mass.varying] * squares)
        return result


@dataclass(frozen=True, kw_only=True)
class Residual:
    """The residual e on the simplices of one mass: f − r u° + div σ*, or g − c û* − σ*·n.

    A part of e with mean zero is bounded by the diffusion. The rest is bounded by the mass, in the
    *weighted* norm ‖w^(−1/2) ·‖. Arrays have a row for each simplex.
    """

    mass: Mass
    value: Array  # u° or û*, for which σ* is balanced.
    oscillation: Array  # The L² norm of the part with mean zero.
    load_error: Array  # The quadrature error in that part's integral.
    sampled: Array  # Flags the simplices on which e could only be sampled.
    unresolved: Array  # Flags the simplices on which e does not seem to be square integrable.
    weighted: Array | float = 0.0  # The weighted norm of the rest, without `imbalance`.
    overlap: Array | float = 0.0  # The part of that norm which is not orthogonal to polynomials.
    imbalance: Array | float = 0.0  # The weighted norm of the part from an inexact solve.
    absorbed: Array | float = 0.0  # The energy of the imbalance that `value` has taken up.
    # Flags the simplices on which `value` may change, as σ* makes up for it at the `middle` weight.
    free: Array
    shift: Array | float = 0.0  # The change of `value` so far.
    # For a sharp bound: the stiff simplices that are not free, and the projection of e on them.
    fixed: tuple[Array, Projection] | None = None

    @cached_property
    def _uneven(self) -> Array | float:
        """The weighted norm of what the `shift` leaves, as w varies and `value` is rounded."""
        if not len(rows := np.flatnonzero(self.free)):
            return 0.0
        assert isinstance(self.shift, np.ndarray)
        mass, result = self.mass, np.zeros(len(self.free))
        least, middle = mass.least[rows], mass.middle[rows]
        sizes = (middle - least) * dense.norms(self.shift[rows])
        sizes += 2 * EPS * middle * dense.norms(self.value[rows])
        result[rows] = sizes * np.sqrt(mass.on.measure[rows] / least)
        return result

    def shifted(self, change: Array) -> Self:
        """Return the residual once `value` has changed on the free simplices."""
        return replace(self, value=self.value + change, shift=self.shift + change)

    def _by_cell(self, *norms: Any) -> Array | float:
        return 0.0 if self.mass.is_zero else sum(map(self.mass.on.norm_by_cell, norms))

    def own_norm(self) -> Array | float:
        """Return the weighted norm on each cell, without the imbalance."""
        return self._by_cell(self.weighted + self._uneven)

    def algebraic_norm(self) -> Array | float:
        """Return the energy on each cell of the imbalance, whether it was absorbed or not."""
        return self._by_cell(np.hypot(self.imbalance, self.absorbed))

    def norm(self, *, but_fixed: bool = False) -> Array | float:
        """Return the weighted norm on each cell."""
        counted = ~self.fixed[0] if but_fixed and self.fixed else True
        return self._by_cell(counted * (self.weighted + self._uneven), counted * self.imbalance)

    def added_to(self, distance: Array) -> Array:
        """Return ‖w^(1/2) z + w^(−1/2) e‖ on each cell, from ‖w^(1/2) z‖ for a polynomial z."""
        overlap = self._by_cell(self.overlap + self._uneven, self.imbalance)
        return np.sqrt(distance * (distance + 2 * overlap) + self.norm() ** 2)
