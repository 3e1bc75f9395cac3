"""The cells in the metric of a constant matrix ā on each.

Fluxes σ are stored as W σ, with WᵀW = ā⁻¹, and gradients as W ā∇u. In these *whitened* axes ā is
the identity, and an energy is a sum of squares.
"""

from functools import cached_property

import numpy as np

from .._backend import Array, parallel
from . import dense, reference
from .cells import Cells
from .points import Simplices
from .reference import EPS

_STRETCHED = 30
# By dimension, the unknowns of a factorization of some gigabytes.
_MOST_FACTORED: dict[int, float] = {2: 3e6, 3: 4e5}


class Metric:
    """The whitened Jacobian R = W J of each cell, and what follows from it.

    Attributes:
        size: The mean eigenvalue of ā, (n,).
        root: L with L Lᵀ = ā, (n, dim, dim).
        whiten: W = L⁻¹.
        dual: R⁻ᵀ, which takes a gradient on the reference cell to W ā∇u.
        gradient_gram: R⁻¹R⁻ᵀ, (n, dim²).
        normal: n·ā n on each facet, (n, dim + 1).
    """

    def __init__(self, cells: Cells, mean: Array) -> None:
        self._cells, d = cells, cells.dim
        self.size = np.einsum("nii->n", mean) / d
        self.root, self.whiten = dense.cholesky(mean)
        self.dual = dense.product(self.root, cells.gradients[:, 1:].swapaxes(1, 2), transposed=True)
        self.gradient_gram = dense.gram(self.dual)
        # The normal of a facet is the gradient of a barycentric coordinate times a height.
        height = d * cells.volume[:, None] / cells.area
        slopes = dense.product(self.root, cells.gradients.swapaxes(1, 2), transposed=True)
        self.normal = np.einsum("nif,nif->nf", slopes, slopes) * height**2

    @cached_property
    def primal(self) -> Array:
        """R, which takes a field s on the reference cell to the flux W J s, (n, dim, dim)."""
        return dense.product(self.whiten, self._cells.jacobian)

    @cached_property
    def flux_gram(self) -> Array:
        """RᵀR, (n, dim²)."""
        return dense.gram(self.primal)

    @cached_property
    def diameter(self) -> Array:
        """The longest edge in the metric ā⁻¹, (n,)."""
        cells, d, squares = self._cells, self._cells.dim, np.empty(self._cells.count)
        ends = np.eye(d + 1)[reference.entities(d, 1)][..., 1:]
        for part in dense.batches(cells.count, d * d, 1 << 16):
            gram = dense.gram(dense.product(self.whiten[part], cells.jacobian[part]))
            squares[part] = dense.row_max(dense.quadratic(gram, ends[:, 1] - ends[:, 0]))
        return np.sqrt(squares)

    @property
    def stiffness(self) -> Array:
        """Σ_F (n·ā n) |F|²/|K|, (n,)."""
        return dense.row_sum(self.normal * self._cells.area**2) / self._cells.volume

    @cached_property
    def stretch(self) -> Array:
        """The diameter over the least height, both in the metric ā⁻¹, (n,)."""
        slopes = dense.quadratic(self.gradient_gram, reference.hat_gradients(self._cells.dim))
        return self.diameter * np.sqrt(dense.row_max(slopes))

    @property
    def stretched(self) -> Array:
        """Flags the cells on which methods that treat each unknown by itself converge slowly."""
        return self.stretch > _STRETCHED

    @cached_property
    def condition(self) -> Array:
        """‖R‖ ‖R⁻¹‖, by which a way through the reference cell magnifies round-off, (n,)."""
        return np.sqrt(dense.squares(self.primal) * dense.squares(self.dual))

    @cached_property
    def _is_diagonal(self) -> bool:
        return not (self.root[:, 1:, 0].any() or self.root[:, 2:, 1].any())

    @cached_property
    def distortion(self) -> Array:
        """A bound on the relative error of L Lᵀ in any direction, (n,).

        Its entries err by up to (dim + 1) ε |L| |Lᵀ|. That is far above ε in the weak direction of
        an anisotropy which does not follow the axes.
        """
        d, spread = self._cells.dim, np.ones(self._cells.count)
        if not self._is_diagonal:
            spread += dense.norms(np.tril(np.abs(self.whiten) @ np.abs(self.root), -1))
        return (d + 1) * EPS * spread**2

    @cached_property
    def cancellation(self) -> Array | float:
        """The factor by which the terms of `dual` exceed their sum, under a tilted anisotropy."""
        if self._is_diagonal:
            return 1.0
        terms = np.abs(self._cells.gradients[:, 1:]) @ np.abs(self.root)
        return np.sqrt(dense.squares(terms) / dense.squares(self.dual))

    def is_worth_factoring(self, owned: int) -> bool:
        """Return whether to solve exactly for so many unknowns on stretched cells. Collective.

        In 3D the cost of each grows with their number, and that of iterating with the stretch.
        """
        comm, most = self._cells.comm, _MOST_FACTORED[self._cells.dim]
        if self._cells.dim == 3:
            most = min(most, 500 * parallel.largest(comm, self.stretch))
        return 0 < comm.allreduce(owned) <= most

    @property
    def poincare_constant(self) -> Array:
        """C with ‖v − v̄_K‖_K ≤ C ‖ā^(1/2) ∇v‖_K, by Payne and Weinberger's inequality."""
        return self.diameter / np.pi

    def oscillation_constant(self, on: Simplices) -> Array:
        """Return the `trace_constant` of some facets, or the `poincare_constant` of all cells."""
        return self.poincare_constant if on.facet is None else self.trace_constant(on)

    def flow_constant(self, energies: Array) -> Array:
        """Return C with |v̄_F − v̄_K| ≤ C ‖ā^(1/2) ∇v‖_K, from the energies of unit flows."""
        return np.sqrt(energies)

    def weighed(self, field: Array) -> Array:
        """Return the flux of a whitened gradient, in modes of the same degree."""
        return field

    def unweighed(self, field: Array) -> Array:
        """Return the gradient that is closest to a whitened flux."""
        return field

    def _on_facets(self, on: Simplices, share: float) -> Array:
        """Return the trace constant of what is at most a `share` of h times its gradient."""
        factor = share**2 + 2 / self._cells.dim * share
        return self.diameter[on.cell] * np.sqrt(factor * on.measure / self._cells.volume[on.cell])

    def trace_constant(self, on: Simplices) -> Array:
        """Return C with ‖v − v̄_K‖_F ≤ C ‖ā^(1/2) ∇v‖_K on some facets."""
        return self._on_facets(on, 1 / np.pi)

    def fine_trace_constant(self, on: Simplices, degree: int) -> Array:
        """Return the `trace_constant` for v less its projection to some degree."""
        return self._on_facets(on, 0.5 / np.sqrt((degree + 1) * (degree + 1 + self._cells.dim)))

    def norm(self, field: Array) -> Array:
        """Return the energy norm of a whitened field on each cell."""
        return np.sqrt(self._cells.volume * dense.squares(field))

    def inner(self, a: Array, b: Array) -> Array:
        """Return the energy product of two whitened fields on each cell."""
        return self._cells.volume * np.einsum("nim,nim->n", a, b)

    def gradient(self, modes: Array) -> Array:
        """Return the whitened gradient of a scalar, in modes of the same degree."""
        return reference.gradient(modes, self.dual)
