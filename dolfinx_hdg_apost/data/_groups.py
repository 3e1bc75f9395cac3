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
from . import projection, quadrature
from .projection import Sampler
from .quadrature import Pieces, Sample

Integrand = Callable[..., Array]
"""Takes the maps v ↦ a v and v ↦ a⁻¹v and some fields, and returns products of two fields."""


class Distances(NamedTuple):
    """How far a flux τ is from σ and from a∇s, on each cell."""

    flux: Array  # ‖a^(−1/2) (σ − τ)‖.
    potential: Array  # ‖a^(−1/2) (τ − a∇s)‖.
    kappa_minus: Array  # The least κ with a⁻¹ ≤ κ ā⁻¹.
    kappa_plus: Array  # The least κ with a ≤ κ ā.
    unresolved: Array  # Where a could not be integrated.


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
    def distances(self, fields: list[Array], is_gradient: bool, elsewhere: float) -> Distances:
        """Measure the `fields` σ, ∇s and τ, or for the last a⁻¹τ if `is_gradient`.

        `elsewhere` is the sum of both squared distances on this rank's other cells.
        """

    @abstractmethod
    def integral(self, integrand: Integrand, fields: list, degree: int, size: Array) -> tuple:
        """Return the integrals and their errors. See `projection.integral` for the last two."""


class ConstantCells(CellGroup):
    """Cells on which a is known to be constant. It is the identity in whitened axes."""

    def __init__(self, cells: Cells, flags: Array, sample: Sampler) -> None:
        super().__init__(cells, flags)
        with collective(cells.comm):
            self.modes, _ = project_matrices(self.on, sample, 0)

    def times(self, field: Array, inverse: bool) -> Array:
        return field

    def distances(self, fields: list[Array], is_gradient: bool, elsewhere: float) -> Distances:
        volume, ones = self.on.measure, np.ones(len(self.on))
        flux, potential = (np.sqrt(volume * dense.squares(v - fields[2])) for v in fields[:2])
        return Distances(flux, potential, ones, ones, ones < 0)

    def integral(self, integrand: Integrand, fields: list, degree: int, size: Array) -> tuple:
        products = integrand(np.asarray, np.asarray, *fields)
        return self.on.measure * np.einsum("nim->n", products), 0 * size


class VaryingCells(CellGroup):
    """Cells on which a may vary. a_h is its projection, and norms take a itself, adaptively."""

    def __init__(
        self, cells: Cells, flags: Array, sample: Sampler, degree: int, rule_degree: int
    ) -> None:
        """Project a to a `degree`, for schemes that integrate it by rules of `rule_degree`."""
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

    def _relative(self, points: Points, rows: Array | slice) -> tuple[Array, Array]:
        """Return W a Wᵀ and its inverse at points on some rows, as scalars if a is."""
        a, whiten = self._sample(points), self._whiten[rows]
        if a.ndim == 2:
            b = a * np.square(whiten[:, :1, 0])
            return b, 1 / b
        n, q, d, _ = a.shape
        both_sides = np.einsum("nik,njl->nklij", whiten, whiten).reshape(n, d * d, d * d)
        b = (a.reshape(n, q, d * d) @ both_sides).reshape(a.shape)
        return b, dense.invert(b)[0]

    def times(self, field: Array, inverse: bool) -> Array:
        if not self.degree:
            return field
        d, result = self.on.dim, np.empty(field.shape)
        degree = reference.degree_of(d, field.shape[2])
        points = reference.rule(d, 2 * degree + 2)[0]
        projector = reference.projector(d, degree, 2 * degree + 2)
        with collective(self.on.cells.comm):
            for part in dense.batches(len(field), len(points) * d * d):
                matrix = self._relative(Points(self.on[part], points), part)[inverse]
                values = dense.pointwise(matrix, reference.evaluate(field[part], points))
                result[part] = reference.apply(values, projector)
        return result

    def distances(self, fields: list[Array], is_gradient: bool, elsewhere: float) -> Distances:
        on, stack = self.on, np.stack(fields, axis=1)
        rules = projection.rule_pair(on, reference.degree_of(on.dim, stack.shape[-1]))
        amplitude = 256 * reference.EPS * np.sqrt(dense.squares(stack))

        def measure(pieces: Pieces) -> Sample:
            points = pieces.points(rules.points)
            b, inverse = both = self._relative(points, pieces.owner)
            # Row sums bound the spectra.
            spectra = np.stack([m if m.ndim == 2 else abs(m).sum(-1).max(-1) for m in both], axis=1)
            values = reference.evaluate(stack[pieces.owner], points.local)
            sigma, gradient, tau = values.swapaxes(0, 1)
            tau = dense.pointwise(b, tau) if is_gradient else tau
            gaps = sigma - tau, tau - dense.pointwise(b, gradient)
            squares = [np.einsum("niq,niq->nq", gap, dense.pointwise(inverse, gap)) for gap in gaps]
            square, highest = squares[0] + squares[1], spectra.max(axis=2)
            noise = amplitude[pieces.owner] * np.sqrt(highest.max(axis=1))
            noise *= 1 + pieces.blur / reference.EPS * np.log(highest.prod(axis=1)).clip(0, 1) / 256
            mass, error, rough = rules.compare(square, noise)
            for side in spectra.swapaxes(0, 1):
                hidden = rules.hidden(rules.distance(side), 1e-9 * side.max(axis=1)) > 0
                error = np.maximum(error, (hidden & ~rough) * rules.blind * square.max(axis=1))
            # The extremes on one rule fall short of those on all points; continue by as much again.
            sparse = spectra[:, :, rules.coarse > 0].max(axis=2)
            peaks = np.column_stack([square.max(axis=1), 2 * highest - sparse])
            means = np.column_stack([part @ rules.fine for part in squares])
            return Sample(mass, error, 0 * mass, noise, means, peaks)

        width = 2 * len(rules.points)
        totals, unresolved = quadrature.integrate(on, measure, width, on.cells.volume, elsewhere)
        # The error is that of the sum of both squares, and may lie in either.
        flux, potential = np.sqrt(on.measure * (totals.means.T.clip(0) + totals.error))
        return Distances(flux, potential, totals.peaks[:, 2], totals.peaks[:, 1], unresolved)

    def integral(self, integrand: Integrand, fields: list, degree: int, size: Array) -> tuple:
        stack = np.stack(fields, axis=1)

        def sample(points: Points) -> Array:
            rows = np.searchsorted(self.on.cell, points.on.cell)
            maps = (partial(dense.pointwise, matrix) for matrix in self._relative(points, rows))
            values = reference.evaluate(stack[rows], points.local).swapaxes(0, 1)
            return integrand(*maps, *values).sum(axis=1)

        return projection.integral(self.on, sample, degree, np.full(len(size), np.inf), size)
