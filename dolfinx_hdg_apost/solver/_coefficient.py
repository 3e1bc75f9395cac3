"""The coefficient as the kernels see it: a polynomial a_h on each cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import dense, parallel, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array, collective
from .._numerics.points import Points, Simplices
from ..problem._fields import Fields
from ..schemes._kernels import rule_degree
from ..schemes._schemes import Scheme


@dataclass(frozen=True)
class Coefficient:
    """The discrete coefficient a_h, with cell mean ā.

    Attributes:
        modes: a_h, (n, dim, dim, modes).
        root: L with L Lᵀ = ā, (n, dim, dim).
        whiten: W = L⁻¹, so that ‖ā^(−1/2) σ‖ = ‖W σ‖.
        dual: Lᵀ J⁻ᵀ, which takes a gradient on the reference cell to W ā∇u.
        normal: n·ā n on each facet, (n, dim + 1).
        variation: κ₊²/κ₋, where κ₋ā ≤ a_h ≤ κ₊ā at the kernels' points, (n,).
    """

    modes: Array
    root: Array
    whiten: Array
    dual: Array
    normal: Array
    variation: Array

    @property
    def mean(self) -> Array:
        """ā, (n, dim, dim)."""
        return self.modes[..., 0]

    @cached_property
    def size(self) -> Array:
        """The mean eigenvalue of ā, (n,)."""
        return np.einsum("nii->n", self.mean) / self.mean.shape[1]

    @property
    def degree(self) -> int:
        """The polynomial degree of a_h."""
        return reference.degree_of(self.modes.shape[1], self.modes.shape[-1])


def project_coefficient(cells: Cells, fields: Fields, degree: int) -> tuple[Array, bool]:
    """Return the L² projection of a, and whether a varies inside a cell."""
    d, on = cells.dim, Simplices.of_cells(cells)
    exactness = 2 * degree + 2 * (degree > 0)
    points, projector = reference.rule(d, exactness)[0], reference.projector(d, degree, exactness)
    modes, varies = np.zeros((cells.count, d, d, projector.shape[1])), False
    for part in dense.batches(cells.count, len(points), 1 << 16):
        values = np.moveaxis(fields.coefficient_at(Points(on[part], points)), 1, -1)
        projected = values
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


def _limit(modes: Array, whiten: Array, exactness: int) -> Array:
    """Pull a_h towards ā, in place, until a_h ≥ ā/4 at the kernels' points. Return κ₊²/κ₋."""
    count, d = modes.shape[:2]
    on_facets = reference.rule(d - 1, exactness)[0] @ np.eye(d + 1)[reference.entities(d, d - 1)]
    points = np.vstack([reference.rule(d, exactness)[0], *on_facets])
    variation = np.empty(count)
    for part in dense.batches(count, len(points) * d * d):
        w = whiten[part]
        relative = np.einsum("nik,nklm,njl->nijm", w, modes[part], w, optimize=True)
        relative[..., 0] = 0
        change = reference.evaluate(relative, points)
        # Gershgorin's discs hold the eigenvalues.
        centre = np.einsum("niiq->niq", change)
        radius = np.abs(change).sum(axis=2) - np.abs(centre)
        below, above = ((radius + sign * centre).max(axis=(1, 2)) for sign in (-1, 1))
        kept = 0.75 / np.maximum(below, 0.75)
        modes[part, ..., 1:] *= kept[:, None, None, None]
        variation[part] = (1 + kept * above) ** 2 / (1 - kept * below)
    return variation


def discretize_coefficient(cells: Cells, fields: Fields, scheme: Scheme) -> Coefficient:
    """Return a_h: the cell values of a, or its limited projection if it varies. Collective."""
    with collective(cells.comm):
        degree = scheme._recovery_degree if fields.coefficient.degree else 0
        modes, varies = project_coefficient(cells, fields, degree)
    root, whiten = dense.cholesky(modes[..., 0])
    if parallel.anywhere(cells.comm, varies):
        variation = _limit(modes, whiten, rule_degree(scheme.degree, degree))
    else:
        modes, variation = np.ascontiguousarray(modes[..., :1]), np.ones(cells.count)
    d = cells.dim
    dual = dense.product(root, cells.gradients[:, 1:].transpose(0, 2, 1), transposed=True)
    # The normal of a facet is the gradient of a barycentric coordinate times a height.
    height = d * cells.volume[:, None] / cells.area
    normal = dense.quadratic(dense.gram(dual), reference.slopes(d)) * height**2
    return Coefficient(modes, root, whiten, dual, normal, variation)
