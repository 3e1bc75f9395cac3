"""The coefficient on a group of cells, in which it is either constant or may vary.

Arrays have a row for each cell of the group. Vector fields are whitened, in modes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Points, Simplices, dense, reference
from ..data import Leaves, Need, Pieces, Sampler, Signal, resolve
from ._contrast import Contrast, contrast, relative_sizes, whitened

Pair = tuple[Array | None, Array | None]
"""A flux σ and a gradient v, which stand for σ − a v. None is zero."""


class Distances(NamedTuple):
    """How far a flux τ is from σ and from a∇s, on each cell."""

    flux: Array  # ‖a^(−1/2) (σ − τ)‖.
    potential: Array  # ‖a^(−1/2) (τ − a∇s)‖.
    kappa_minus: Array  # A κ with a⁻¹ ≤ κ ā⁻¹.
    kappa_plus: Array  # A κ with a ≤ κ ā.
    sampled: Array  # Where those four are estimates, and no bounds.
    unresolved: Array  # Where a does not seem to stay away from 0 and infinity.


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
        rows: Their index into an array for all owned cells.
        modes: The polynomial a_h that the schemes use for a, (n, dim, dim, modes).
        variation: κ₊²κ₋ for a_h at the schemes' quadrature points, (n,).
    """

    modes: Array

    def __init__(self, cells: Cells, flags: Array) -> None:
        self.on, self.rows = Simplices(cells, np.flatnonzero(flags)), dense.select(flags)
        self.variation = np.ones(len(self.on))

    @property
    def degree(self) -> int:
        """The polynomial degree of a_h."""
        return reference.degree_of(self.on.dim, self.modes.shape[-1])

    @abstractmethod
    def times(self, field: Array, inverse: bool) -> Array:
        """Return a v or a⁻¹v, nearly projected to the degree of v."""

    @abstractmethod
    def distances(self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool) -> Distances:
        """Return the distances of τ from σ and a∇s. If `is_gradient`, `tau` is a⁻¹τ."""

    @abstractmethod
    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return ∫ (σ − a v)·a⁻¹(σ' − a v')/2 − v·a v' for two pairs (σ, v), and its error."""


class ConstantCells(CellGroup):
    """Cells on which a is known to be constant. It is the identity in whitened axes."""

    def __init__(self, cells: Cells, flags: Array, sample: Sampler) -> None:
        super().__init__(cells, flags)
        with collective(cells.comm):
            self.modes, _ = project_matrices(self.on, sample, 0)

    def times(self, field: Array, inverse: bool) -> Array:
        return field

    def distances(self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool) -> Distances:
        volume, ones = self.on.measure, np.ones(len(self.on))
        flux, potential = (np.sqrt(volume * dense.squares(v - tau)) for v in (sigma, gradient))
        return Distances(flux, potential, ones, ones, ones < 0, ones < 0)

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        products = (one[0] - one[1]) * (two[0] - two[1]) / 2 - one[1] * two[1]
        return self.on.measure * np.einsum("nim->n", products), np.zeros(len(self.on))


class _Residual(NamedTuple):
    """A field r = σ − b v on some pieces, with bounds on the roots of some mean squares."""

    values: Array  # r at the points.
    gradient: Array  # v there.
    flux_size: Array  # For b^(−1/2) σ.
    gradient_size: Array  # For b^(1/2) v.
    height: int  # The most by which σ and v exceed their root mean squares, as a factor.


class _Batch:
    """b at the points of a rule on some pieces. Products come as means, each with its error."""

    def __init__(self, pieces: Pieces, degree: int, b: Array, bounds: Contrast) -> None:
        self.pieces, self.bounds, rough = pieces, bounds, bounds.is_rough
        self._points, self._weights = reference.rule(pieces.of.dim, degree)
        between = np.sqrt(bounds.lowest * bounds.highest)[rough]
        b[rough] = np.multiply.outer(between[:, None], np.eye(b.shape[-1]) if b.ndim > 2 else 1)
        self._b, self._inverse = b, 1 / b if b.ndim == 2 else dense.invert(b)[0]
        # The most by which b or b⁻¹ differs from these values, relative to its largest.
        self._crude = 1 - bounds.ratio ** np.where(rough, -0.5, -1)

    def residual(self, pair: Pair) -> _Residual:
        """Return the field for a pair that is given on all cells of the group."""
        values, sizes, height = [np.zeros(())] * 2, np.zeros((2, len(self.pieces))), 1
        for i, field in enumerate(pair):
            if field is not None:
                modes = self.pieces.restrict(field[self.pieces.owner])
                values[i], sizes[i] = reference.evaluate(modes, self._points), dense.squares(modes)
                height = reference.height(modes.shape[1], reference.degree_of(*modes.shape[1:]))
        r = values[0] if pair[1] is None else values[0] - dense.pointwise(self._b, values[1])
        flux_size, gradient_size = np.sqrt(sizes * [1 / self.bounds.lowest, self.bounds.highest])
        return _Residual(r, values[1], flux_size, gradient_size, height)

    def _mean(self, one: Array, matrix: Array, two: Array) -> Array:
        if matrix.ndim == 2:
            return (np.einsum("niq,niq->nq", one, two) * matrix) @ self._weights
        return np.einsum("niq,niq->nq", one, dense.pointwise(matrix, two)) @ self._weights

    def product(self, one: _Residual, two: _Residual) -> tuple[Array, Array]:
        """Return that of r·b⁻¹r'. docs/proof.md derives its error."""
        bounds, value = self.bounds, self._mean(one.values, self._inverse, two.values)
        crude = one.flux_size * two.flux_size + one.gradient_size * two.gradient_size
        squares = (
            value if one is two else self._mean(r.values, self._inverse, r.values)
            for r in (one, two)
        )
        x, y = (np.minimum(bounds.near, 1) * r.gradient_size for r in (one, two))
        first, second = np.sqrt(np.abs(list(squares))) + np.array([x, y])
        refined = bounds.loss * first * second + 2 * x * y
        refined += (1 + np.sqrt(1 + bounds.loss)) * (x * second + y * first)
        error = np.minimum(self._crude * crude, np.where(bounds.is_rough, np.inf, refined))
        return value, error + bounds.sliver * one.height * two.height * crude

    def energy(self, one: _Residual, two: _Residual) -> tuple[Array, Array]:
        """Return that of v·b v'."""
        error = np.where(
            self.bounds.is_rough, self._crude, np.minimum(self._crude, 2 * self.bounds.far)
        )
        error += self.bounds.sliver * one.height * two.height
        value = self._mean(one.gradient, self._b, two.gradient)
        return value, error * one.gradient_size * two.gradient_size


class VaryingCells(CellGroup):
    """Cells on which a may vary. a_h is its projection, and norms take a itself."""

    def __init__(
        self, flags: Array, sample: Sampler, signal: Signal, degrees: tuple[int, int]
    ) -> None:
        """Project a to the first degree, for schemes that integrate it by rules of the second.

        The `signal` is a on the flagged cells.
        """
        cells, (degree, rule_degree), self._signal = signal.on.cells, degrees, signal
        self._resolved: dict[int, tuple[Leaves, list[Contrast]]] = {}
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
        for part in dense.batches(len(self.on), len(points) * d * d):
            w = self._whiten[part]
            relative = np.einsum("nik,nklm,njl->nijm", w, self.modes[part], w, optimize=True)
            relative[..., 0] = 0
            change = reference.evaluate(relative, points)
            # Gershgorin's discs hold the eigenvalues.
            centre = np.einsum("niiq->niq", change)
            radius = np.abs(change).sum(axis=2) - np.abs(centre)
            below, above = ((radius + sign * centre).max(axis=(1, 2)) for sign in (-1, 1))
            kept = 0.75 / np.maximum(below, 0.75)
            self.modes[part, ..., 1:] *= kept[:, None, None, None]
            self.variation[part] = (1 + kept * above) ** 2 / (1 - kept * below)

    def _whitened(self, a: Array, rows: Array | slice) -> Array:
        """Return b for values of a on some rows, (n, q, ...), as scalars if a is."""
        whiten, flat = self._whiten[rows], a.reshape(*a.shape[:2], -1)
        return (
            flat[..., 0] * np.square(whiten[:, :1, 0])
            if flat.shape[2] == 1
            else whitened(whiten, flat)
        )

    def times(self, field: Array, inverse: bool) -> Array:
        if not self.degree:
            return field
        d, result = self.on.dim, np.empty(field.shape)
        degree = reference.degree_of(d, field.shape[2])
        points = reference.rule(d, 2 * degree + 2)[0]
        projector = reference.projector(d, degree, 2 * degree + 2)
        with collective(self.on.cells.comm):
            for part in dense.batches(len(field), len(points) * d * d):
                matrix = self._whitened(self._sample(Points(self.on[part], points)), part)
                if inverse:
                    matrix = 1 / matrix if matrix.ndim == 2 else dense.invert(matrix)[0]
                values = dense.pointwise(matrix, reference.evaluate(field[part], points))
                result[part] = reference.apply(values, projector)
        return result

    def _leaves(self, field: Array) -> tuple[Leaves, list[Contrast]]:
        """Return pieces for fields of this one's degree, and the bounds on each batch of them."""
        if (p := reference.degree_of(self.on.dim, field.shape[2])) not in self._resolved:
            # u has half a wave at least, so its relative error is some 3ᵖ times that of plain data.
            need = Need(p, p, factor=p, weight=1, floor=3.0**p, bounded=True)
            leaves = resolve(
                self._signal, need, partial(relative_sizes, self._signal, self._whiten)
            )
            with collective(self.on.cells.comm):
                batches = leaves.batches(self.on.dim)
                bounds = [contrast(leaves, *b, self._whiten[b[0].pieces.owner]) for b in batches]
            self._resolved[p] = leaves, bounds
        return self._resolved[p]

    def _integrate(self, field: Array, means: Callable[[_Batch], list[Array]]) -> Array:
        """Return two integrals over each cell, from their means over the pieces."""
        (leaves, contrasts), totals = self._leaves(field), np.zeros((len(self.on), 2))
        with collective(self.on.cells.comm):
            for (found, rule), bounds in zip(leaves.batches(self.on.dim), contrasts, strict=True):
                pieces, points = found.pieces, reference.rule(self.on.dim, rule.degree)[0]
                b = self._whitened(leaves.values(found, points), pieces.owner)
                parts = means(_Batch(pieces, rule.degree, b, bounds))
                np.add.at(totals, pieces.owner, np.transpose(pieces.share * parts))
        return self.on.measure * totals.T

    def distances(self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool) -> Distances:
        pairs: list[Pair] = [(sigma, tau), (None, tau - gradient)]
        pairs = pairs if is_gradient else [(sigma - tau, None), (tau, gradient)]

        def squares(batch: _Batch) -> list[Array]:
            return [np.add(*batch.product(r, r)) for r in map(batch.residual, pairs)]

        flux, potential = np.sqrt(self._integrate(sigma, squares).clip(0))
        (leaves, contrasts), extremes = self._leaves(sigma), np.zeros((3, len(self.on)))
        for (found, _), bounds in zip(leaves.batches(self.on.dim), contrasts, strict=True):
            for row, values in zip(
                extremes, (1 / bounds.lowest, bounds.highest, bounds.sampled), strict=True
            ):
                np.maximum.at(row, found.pieces.owner, values)
        return Distances(
            flux, potential, extremes[0], extremes[1], extremes[2] > 0, leaves.unresolved
        )

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, Array]:
        summing = self._leaves(one[0])[0].rounding

        def both(batch: _Batch) -> list[Array]:
            fields = batch.residual(one), batch.residual(two)
            (product, error), (energy, more) = batch.product(*fields), batch.energy(*fields)
            value, rounding = product / 2 - energy, summing[batch.pieces.owner]
            return [value, error / 2 + more + rounding * np.abs(value)]

        value, error = self._integrate(one[0], both)
        return value, error
