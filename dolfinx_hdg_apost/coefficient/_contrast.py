"""The coefficient's distance from a constant and from polynomials, on pieces of cells.

b is a in the whitened axes of its cell, so that its mean is about the identity.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, collective
from .._simplex import dense, reference
from ..data import Integrand, Leaves, Moments, PieceBounds, Pieces, Ranges, Rule, Sizes, resolve
from ._factors import Factors

# The share by which the square of a distance may be overestimated, by dimension.
_LOSS = {2: 0.01, 3: 0.08}


class Contrast(NamedTuple):
    """Bounds on b for each piece. The relative ones refer to its least value there."""

    lowest: Array  # On its eigenvalues.
    highest: Array
    ratio: Array  # b(x) ≤ ratio b(y).
    bend: Array  # Relative, as in a `PieceBounds`.
    near: Array
    far: Array
    sampled: Array  # Flags the pieces whose bounds are estimates.
    # The share of the piece in which only `lowest` and `highest` hold, times 1 − lowest/highest.
    sliver: Array | float = 0.0

    @property
    def loss(self) -> Array:
        """The relative error of a rule in ∫ r·b⁻¹r, if it is exact for r·r times some polynomials.

        b is within `bend` of one. By convexity, b⁻¹ is close to its chord, which is affine in b.
        """
        by_chord = 2 * self.bend + (np.sqrt(self.ratio) - 1) ** 2
        return np.minimum(by_chord, self.ratio - 1)

    @property
    def is_rough(self) -> Array:
        """Flags the pieces where a constant between the extremes serves better than samples."""
        return self.near > 0.5


Rules = tuple[Sequence[tuple[Pieces, int, Contrast, Callable[[Array], Factors]]], Array]
"""Batches of pieces that tile some cells, and the flags of the cells on which a is unresolved.

A batch has its pieces, the degree of their rule, the bounds on b, and b's factors at local points.
"""


def whitened(whiten: Array, matrices: Array) -> Array:
    """Return W a Wᵀ for matrices as rows of entries, (n, q, dim²), and a W for each n."""
    n, d, _ = whiten.shape
    both_sides = np.einsum("nik,njl->nklij", whiten, whiten).reshape(n, d * d, d * d)
    return (matrices @ both_sides).reshape(*matrices.shape[:2], d, d)


def relative(whiten: Array, a: Array) -> Array:
    """Return b for values of a, (n, q, ...), as scalars if a is."""
    flat = a.reshape(*a.shape[:2], -1)
    if flat.shape[2] == 1:
        return flat[..., 0] * np.square(whiten[:, :1, 0])
    return whitened(whiten, flat)


def _norm(matrices: Array) -> Array:
    """Bound the spectral norms of symmetric matrices by their row sums."""
    return np.abs(matrices).sum(axis=-1).max(axis=-1)


def _of_scalars(found: PieceBounds, whiten: Array) -> Contrast:
    low, high, unit = found.low[:, 0], found.high[:, 0], whiten[:, 0, 0] ** 2
    bend, near, far = (array[:, 0] / low for array in (found.bend, found.near, found.far))
    return Contrast(unit * low, unit * high, high / low, bend, near, far, found.sampled)


def _by_intervals(found: Ranges, whiten: Array) -> tuple[Array, Array]:
    """Return bounds on the eigenvalues from the entries' intervals, case by case."""
    outputs, switch, cases, origin, _ = found
    if len(outputs) == 1:
        return whiten[:, 0, 0] ** 2 * outputs[0].low, whiten[:, 0, 0] ** 2 * outputs[0].high
    plain = np.flatnonzero(switch.subject < 0)
    ends = np.transpose([[u.low[plain], u.high[plain]] for u in outputs], (2, 0, 1))
    ends, origin = np.concatenate([cases[..., :2], ends]), np.concatenate([origin, plain])
    is_finite = np.isfinite(ends).all(axis=(1, 2))
    low, high = np.where(is_finite[:, None], ends.transpose(2, 0, 1), 0)[:, :, None]
    spectra = np.linalg.eigvalsh(whitened(whiten[origin], (low + high) / 2)[:, 0])
    radii = (high - low) / 2 + 8 * reference.EPS * np.maximum(high, -low)
    radius = _norm(whitened(np.abs(whiten[origin]), radii)[:, 0])
    lowest, highest = np.full(len(whiten), np.inf), np.zeros(len(whiten))
    np.minimum.at(lowest, origin, spectra[:, 0] - radius)
    np.maximum.at(highest, origin, spectra[:, -1] + radius)
    return lowest, highest


def _of_matrices(leaves: Leaves, found: PieceBounds, rule: Rule, whiten: Array) -> Contrast:
    """Bound the polynomial through some samples, as ranges miss how the entries are linked."""
    d, n = whiten.shape[1], rule.fit
    points, weights = reference.rule(d, 2 * n)
    values = leaves.values(found, points)
    mean = (weights @ values).reshape(-1, d, d)
    own = dense.cholesky(mean)[1]
    modes = whitened(own, reference.projector(d, n, 2 * n).T @ values)
    near, far = _norm(whitened(np.abs(own), np.stack([found.near, found.far], axis=1))).T
    bend = near * np.where(found.sampled, 3, 1 + reference.height(d, n))
    for k in range(2, n + 1):
        squares = np.square(modes[:, reference.size(d, k - 1) : reference.size(d, k)]).sum(axis=1)
        bend = bend + reference.height(d, k) * _norm(np.sqrt(squares))
    at_vertices = np.einsum(
        "vm,nmij->nvij", reference.basis(1, np.eye(d + 1))[:, 1:], modes[:, 1 : d + 1]
    )
    spread = _norm(at_vertices).max(axis=1) + bend
    least, is_known = np.maximum(1 - spread, 0.25), spread < 0.75
    spectra = np.linalg.eigvalsh(whitened(whiten, mean.reshape(-1, 1, d * d))[:, 0])
    lowest = least * spectra[:, 0]
    highest = (1 + spread) * spectra[:, -1]
    sampled = found.sampled.copy()
    ratio, bend, near, far = (array / least for array in (1 + spread, bend, near, far))
    if len(rows := np.flatnonzero(~is_known)):
        intervals = leaves.integrand.ranges(found.pieces[rows])
        lowest[rows], highest[rows] = _by_intervals(intervals, whiten[rows])
        failed = rows[~(lowest[rows] > 0)]
        spectra = np.linalg.eigvalsh(
            whitened(whiten[failed], leaves.integrand.sample(found.pieces[failed], points))
        )
        lowest[failed], highest[failed] = spectra.min(axis=(1, 2)) / 2, 2 * spectra.max(axis=(1, 2))
        ratio[rows], sampled[failed] = highest[rows] / lowest[rows], True
        bend[rows] = near[rows] = far[rows] = np.inf
    return Contrast(lowest, highest, ratio, bend, near, far, sampled)


def _with_slivers(
    bounds: Contrast, integrand: Integrand, found: PieceBounds, whiten: Array
) -> Contrast:
    """Let the extremes hold in the slivers too, in which a is not what the rules see."""
    rows = np.flatnonzero(found.snapped * ~bounds.sampled)
    if not len(rows := rows[found.pieces[rows].have_slivers(found.snapped[rows])]):
        return bounds
    low, high = _by_intervals(integrand.ranges(found.pieces[rows], reading="exact"), whiten[rows])
    is_known, sampled = (low > 0) & (high < 1e150), bounds.sampled.copy()
    sampled[rows], rows = ~is_known, rows[is_known]
    lowest, highest, sliver = bounds.lowest, bounds.highest, np.zeros(len(found))
    lowest[rows] = np.minimum(lowest[rows], low[is_known])
    highest[rows] = np.maximum(highest[rows], high[is_known])
    sliver[rows] = found.snapped[rows] * (1 - lowest[rows] / highest[rows])
    ratio = np.where(bounds.is_rough, highest / lowest, bounds.ratio)
    return bounds._replace(ratio=ratio, sampled=sampled, sliver=sliver)


def _contrast(leaves: Leaves, found: PieceBounds, rule: Rule, whiten: Array) -> Contrast:
    """Return the bounds on some pieces, whose cells have the given W."""
    is_scalar = leaves.integrand.width == 1
    bounds = _of_scalars(found, whiten) if is_scalar else _of_matrices(leaves, found, rule, whiten)
    return _with_slivers(bounds, leaves.integrand, found, whiten)


def _relative_sizes(integrand: Integrand, whiten: Array, found: PieceBounds) -> Sizes:
    """Return the errors by their effect on energies, for cells with the given W."""
    whiten, d = whiten[found.pieces.owner], integrand.on.dim
    errors = (np.stack([found.near, found.far], axis=1) - 2 * found.noise[:, None]).clip(0)
    if integrand.width == 1:
        lowest, highest, ratio, bend, *_ = _of_scalars(found, whiten)
        near, far = errors[..., 0].T / found.low[:, 0]
    else:
        corners = 0.9 * np.eye(d + 1) + 0.1 / (d + 1)
        values = integrand.sample(found.pieces, corners)
        own = dense.cholesky(values.mean(axis=1).reshape(-1, d, d))[1]
        spread = np.minimum(_norm(whitened(own, values) - np.eye(d)).max(axis=1), 0.9)
        size = _norm(whitened(whiten, values)).max(axis=1)
        ratio, bend = (1 + spread) / (1 - spread), 2 * spread**2
        near, far = _norm(whitened(np.abs(own), errors)).T
        lowest, highest = size / ratio, size * (1 + np.minimum(near, 1))
        spectra = np.linalg.eigvalsh(whitened(whiten[found.sampled], values[found.sampled]))
        lowest[found.sampled] = spectra[..., 0].min(1)
        highest[found.sampled] = spectra[..., -1].max(1)
        # Beyond this spread, no polynomial shows that the matrix stays definite.
        near = np.maximum(near, (spread > 0.4) & ~found.rough)
    # Samples of a smooth a do not show that its inverse is not.
    peak, steep = np.maximum(highest, 1 / lowest), found.sampled & (ratio > 4)
    near, rough = np.maximum(near, steep), found.rough | steep
    near, far = np.minimum(near, 1) * np.sqrt(peak), np.minimum(far, 1) * peak
    loss = 2 * bend + (np.sqrt(ratio) - 1) ** 2
    value = np.log(lowest * highest)[:, None] / 2
    slope = np.log(ratio)[:, None] / 4 * ~rough[:, None]
    return Sizes(near, far, value, slope, peak, rough, (loss > _LOSS[d]) & ~rough)


def by_ranges(integrand: Integrand, p: int, whiten: Array) -> Rules:
    """Return rules for fields of degree p, from the ranges of a's entries. Collective."""
    # u has half a wave at least, so its relative error is some 3ᵖ times that of plain data.
    wanted = Moments(p, p, factor=p, weight=1, floor=3.0**p, bounded=True)
    leaves, batches = resolve(integrand, wanted, partial(_relative_sizes, integrand, whiten)), []

    def factors(found: PieceBounds, local: Array) -> Factors:
        return Factors.of(relative(whiten[found.pieces.owner], leaves.values(found, local)))

    with collective(integrand.on.cells.comm):
        for found, rule in leaves.batches(integrand.on.dim):
            bounds = _contrast(leaves, found, rule, whiten[found.pieces.owner])
            batches.append((found.pieces, rule.degree, bounds, partial(factors, found)))
    return batches, leaves.unresolved
