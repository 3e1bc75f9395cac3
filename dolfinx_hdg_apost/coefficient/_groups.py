"""The coefficient on a group of cells, in which it is either constant or may vary.

Arrays have a row for each cell of the group. Vector fields are whitened, in modes. On a body of
revolution, a and the fluxes come without the weight ω, and all integrals have it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Points, Simplices, dense, reference
from ..data import Integrand, Sampler
from ._contrast import Rules, by_ranges, relative
from ._products import Pair, Products


class Distances(NamedTuple):
    """The distances of a flux τ from σ and from a∇s, on each cell."""

    flux: Array  # ‖a^(−1/2) (σ − τ)‖.
    potential: Array  # ‖a^(−1/2) (τ − a∇s)‖.
    kappa_minus: Array  # A κ with a⁻¹ ≤ κ ā⁻¹.
    kappa_plus: Array  # A κ with a ≤ κ ā.
    sampled: Array  # Flags the cells on which these numbers are mere estimates.
    unresolved: Array  # Flags where a does not seem to stay away from 0 and infinity.


def project_matrices(on: Simplices, sample: Sampler, degree: int) -> tuple[Array, bool]:
    """Return the L² projection of a, (n, dim, dim, modes), and whether a varies inside a cell."""
    d, exactness = on.dim, 2 * degree + 2 * (degree > 0)
    points, projector = reference.rule(d, exactness)[0], reference.projector(d, degree, exactness)
    modes, varies = np.zeros((len(on), d, d, projector.shape[1])), False
    for part in dense.batches(len(on), len(points), 1 << 16):
        projected = values = np.moveaxis(sample(Points(on[part], points)), 1, -1)
        if degree:
            varying = values - values[..., :1]
            varies |= bool((np.abs(varying) > 8 * reference.EPS * np.abs(values)).any())
            projected = reference.apply(varying, projector)
            projected[..., 0] += values[..., 0]
        if values.ndim == 2:
            for i in range(d):
                modes[part, i, i] = projected
        else:
            modes[part] = projected
    return modes, varies


class CellGroup(ABC):
    """Some of the owned cells. Making a group and all its methods are collective.

    Attributes:
        on: The cells.
        rows: The cells' index into an array for all owned cells.
        modes: The polynomial a_h that the schemes use for a, (n, dim, dim, modes).
        variation: κ₊²κ₋ for a_h at the schemes' quadrature points, (n,).
    """

    modes: Array

    def __init__(self, cells: Cells, flags: Array) -> None:
        self.on, self.rows = Simplices(cells, np.flatnonzero(flags)), dense.select(flags)
        self.variation = np.ones(len(self.on))
        self._weights = None if cells.weights is None else cells.weights[self.rows]

    @property
    def degree(self) -> int:
        """The polynomial degree of a_h."""
        return reference.degree_of(self.on.dim, self.modes.shape[-1])

    @abstractmethod
    def times(self, field: Array, inverse: bool) -> Array:
        """Return a v or a⁻¹v, nearly projected to the degree of v."""

    @abstractmethod
    def distances(
        self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool, least: float
    ) -> Distances:
        """Return the distances of τ from σ and a∇s. If `is_gradient`, `tau` is a⁻¹τ.

        Distances below the `least`, over the whole mesh, need not be accurate.
        """

    @abstractmethod
    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return ∫ (σ − a v)·a⁻¹(σ' − a v')/2 − v·a v' for two pairs (σ, v), and its error."""


class ConstantCells(CellGroup):
    """Cells on which a is known to be constant. It is the identity in whitened axes."""

    def __init__(self, cells: Cells, flags: Array, sample: Sampler) -> None:
        super().__init__(cells, flags)
        with collective(cells.comm):
            self.modes, _ = project_matrices(self.on, sample, 0)

    def _inner(self, one: Array, two: Array) -> Array:
        if self._weights is not None:
            two = reference.weighed(two, self._weights)[..., : one.shape[2]]
        return self.on.measure * np.einsum("nim,nim->n", one, two)

    def times(self, field: Array, inverse: bool) -> Array:
        return field

    def distances(
        self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool, least: float
    ) -> Distances:
        ones, gaps = np.ones(len(self.on)), (v - tau for v in (sigma, gradient))
        flux, potential = (np.sqrt(np.abs(self._inner(gap, gap))) for gap in gaps)
        return Distances(flux, potential, ones, ones, ones < 0, ones < 0)

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        value = self._inner(one[0] - one[1], two[0] - two[1]) / 2 - self._inner(one[1], two[1])
        return value, np.zeros(len(self.on))


class VaryingCells(CellGroup):
    """Cells on which a may vary. a_h is its projection, and norms take a itself."""

    def __init__(
        self, cells: Cells, flags: Array, sample: Sampler, degrees: tuple[int, int]
    ) -> None:
        """Project a to the first degree, for schemes that integrate it by rules of the second."""
        degree, rule_degree = degrees
        super().__init__(cells, flags)
        with collective(cells.comm):
            self.modes, varies = project_matrices(self.on, sample, degree)
        self._sample, self._whiten = sample, dense.cholesky(self.modes[..., 0])[1]
        if parallel.anywhere(cells.comm, varies):
            self._limit(rule_degree)
        else:
            self.modes = np.ascontiguousarray(self.modes[..., :1])

    def _limit(self, exactness: int) -> None:
        """Pull a_h towards ā until a_h ≥ ā/4 at the schemes' points, and find `variation`."""
        d = self.on.dim
        facets = reference.rule(d - 1, exactness)[0] @ np.eye(d + 1)[reference.entities(d, d - 1)]
        points = np.vstack([reference.rule(d, exactness)[0], *facets])
        is_scalar = self._sample(Points(self.on[:0], points)).ndim == 2
        for part in dense.batches(len(self.on), len(points) * (1 if is_scalar else d * d)):
            w, modes = self._whiten[part], self.modes[part]
            if is_scalar:
                modes = modes[:, :1, :1] / modes[:, :1, :1, :1]
            else:
                modes = np.einsum("nik,nklm,njl->nijm", w, modes, w, optimize=True)
            modes[..., 0] = 0
            change = reference.evaluate(modes, points)
            # Gershgorin's discs hold the eigenvalues.
            centre = np.einsum("niiq->niq", change)
            radius = np.abs(change).sum(axis=2) - np.abs(centre)
            below, above = ((radius + sign * centre).max(axis=(1, 2)) for sign in (-1, 1))
            kept = 0.75 / np.maximum(below, 0.75)
            self.modes[part, ..., 1:] *= kept[:, None, None, None]
            self.variation[part] = (1 + kept * above) ** 2 / (1 - kept * below)

    def times(self, field: Array, inverse: bool) -> Array:
        if not self.degree:
            return field
        d, result = self.on.dim, np.empty(field.shape)
        degree = reference.degree_of(d, field.shape[2])
        points = reference.rule(d, 2 * degree + 2)[0]
        projector = reference.projector(d, degree, 2 * degree + 2)
        with collective(self.on.cells.comm):
            for part in dense.batches(len(field), len(points) * d * d):
                matrix = relative(self._whiten[part], self._sample(Points(self.on[part], points)))
                if inverse:
                    matrix = 1 / matrix if matrix.ndim == 2 else dense.invert(matrix)[0]
                values = dense.pointwise(matrix, reference.evaluate(field[part], points))
                result[part] = reference.apply(values, projector)
        return result

    def distances(
        self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool, least: float
    ) -> Distances:
        pairs: list[Pair] = [(sigma, tau), (None, tau - gradient)]
        pairs = pairs if is_gradient else [(sigma - tau, None), (tau, gradient)]
        return self._norms(pairs, reference.degree_of(self.on.dim, sigma.shape[2]), least)

    @abstractmethod
    def _norms(self, pairs: list[Pair], p: int, least: float) -> Distances:
        """Return the norms of σ − a v for two pairs of a degree."""


class RangedCells(VaryingCells):
    """Cells on which the ranges of a's entries decide the pieces and their rules."""

    def __init__(
        self, flags: Array, integrand: Integrand, sample: Sampler, degrees: tuple[int, int]
    ) -> None:
        self._integrand, self._known = integrand, dict[int, Rules]()
        super().__init__(integrand.on.cells, flags, sample, degrees)

    def _rules(self, p: int) -> Rules:
        if p not in self._known:
            self._known[p] = by_ranges(self._integrand, p, self._whiten)
        return self._known[p]

    def _integrate(self, p: int, means: Callable[[Products], list[Array]]) -> Array:
        """Return two integrals over each cell, from their means over the pieces."""
        batches, totals = self._rules(p)[0], np.zeros((len(self.on), 2))
        with collective(self.on.cells.comm):
            for pieces, exactness, bounds, factors in batches:
                degree = exactness + (self._weights is not None)
                b = factors(reference.rule(self.on.dim, degree)[0])
                parts = means(Products(pieces, degree, b, bounds))
                np.add.at(totals, pieces.owner, np.transpose(pieces.share * parts))
        return self.on.measure * totals.T

    def _norms(self, pairs: list[Pair], p: int, least: float) -> Distances:
        def squares(batch: Products) -> list[Array]:
            return [np.add(*batch.product(r, r)) for r in map(batch.residual, pairs)]

        flux, potential = np.sqrt(self._integrate(p, squares).clip(0))
        (batches, unresolved), extremes = self._rules(p), np.zeros((3, len(self.on)))
        for pieces, _, bounds, _ in batches:
            for row, values in zip(
                extremes, (1 / bounds.lowest, bounds.highest, bounds.sampled), strict=True
            ):
                np.maximum.at(row, pieces.owner, values)
        return Distances(flux, potential, extremes[0], extremes[1], extremes[2] > 0, unresolved)

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        p = reference.degree_of(self.on.dim, one[0].shape[2])
        owners = [np.zeros(0, int), *(batch[0].owner for batch in self._rules(p)[0])]
        summing = reference.EPS * (np.bincount(np.concatenate(owners)) - 1)

        def both(batch: Products) -> list[Array]:
            fields = batch.residual(one), batch.residual(two)
            (product, error), (energy, more) = batch.product(*fields), batch.energy(*fields)
            value, rounding = product / 2 - energy, summing[batch.pieces.owner]
            return [value, error / 2 + more + rounding * np.abs(value)]

        value, error = self._integrate(p, both)
        return value, error
