"""The small system of a `Space`, and bounds on its error at complex s. Nothing communicates.

docs/transient.md derives them, and has the letters.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._simplex import EPS, dense, reference

# Directions of the space with less than this share of the largest square are left out.
_NULL = 1e-13
# The round-off in the products of residuals, as a share of their lengths.
_GRAM = 1e-8
# The degree of the polynomials that β is on a panel.
_ORDER = 10
# In the choice of β, the squares of the members' residuals count so many times.
_CAUTION = 2


class Gram(NamedTuple):
    """Numbers for some roots, and then for the members. A leading axis of 2 adds their errors."""

    energies: Array  # B at the lowest shift, (2, n, n).
    heats: Array  # The products in m, with W in the place of a root, (2, n, n).
    loads: Array  # Each root's loads at each member, (2, roots, n).
    coordinates: Array  # In the basis, (·, n).
    sources: Array  # Those of each member's q, (·, n).
    left: Array  # The norm in m of what the coordinates leave.
    residuals: Array  # The products of both parts of the residuals that can cancel, (2, n, n).
    errors: Array  # η.
    others: Array  # A bound on the rest of each residual.
    shifts: Array
    rests: Array  # The norm in m of what each root's polynomial leaves of W.
    liftings: Array  # The energy and the norm in m of each root's lifting, (roots, 2).
    stretch: float  # The most by which a norm in m exceeds that of the coordinates, as a factor.


class Panels(NamedTuple):
    """Pieces of curves in the plane of s, each of which lies in a disc."""

    centres: Array
    radii: Array
    low: Array  # The least |s| on each.
    high: Array
    angles: Array  # The largest argument of s on each.

    @classmethod
    def at(cls, points: Array) -> "Panels":
        """Return single points."""
        return cls(points, np.zeros(len(points)), np.abs(points), np.abs(points), np.angle(points))


class Side(NamedTuple):
    """Bounds for one root, with a row for each panel."""

    root: int
    amounts: Array  # |β|, and then the same in the modes, (·, members + modes).
    misfit: Array  # The norm of β less the Galerkin solution, times the coercivity.
    lifting: Array  # The energy of the lifting.
    size: Array  # The norm in m of W + Yβ.
    error: Array  # ε, the dual norm of the residual. At a point, the next five share it out.
    joint: Array  # The residuals that can cancel.
    others: Array  # The rest of each root's and member's, (·, n).
    unused: Array  # N along each member's source, which is left for want of a finer mesh, (·, n).
    rest: Array  # What the root's polynomial leaves of W.
    gap: Array  # The part of N that more members would lower.
    lacking: Array  # The coordinates of that part, at the panel's centre.
    combination: Array  # The factor of each root and member there, (·, n).


class Transfer(NamedTuple):
    """The rational function direct + s inertia + Σ weights/(s + rates)."""

    direct: float
    inertia: float
    weights: Array
    rates: Array
    # The sizes of the terms in the first two, which set their round-off.
    sizes: tuple[float, float]

    def of(self, response: Any) -> Array:
        """Return the output for a `Response`."""
        value, slope, modes, *_ = response
        return self.direct * value + self.inertia * slope + modes @ self.weights

    def rounding(self, s: Array) -> Array:
        """Return the round-off in the values at some real s."""
        sizes = Transfer(*self.sizes, np.abs(self.weights), self.rates, self.sizes)
        return (len(self.rates) + 16) * EPS * sizes.at(s)

    def at(self, s: Array) -> Array:
        """Return the values at some real s."""
        return (
            self.direct + s * self.inertia + (self.weights / (s[:, None] + self.rates)).sum(axis=1)
        )


def _modes(energies: Array, heats: Array, shift: float) -> Array:
    """Return a basis in which both matrices are nearly diagonal, and the second is the identity."""
    both = energies + shift * heats
    scale = np.diagonal(both).clip(1e-300) ** -0.5
    squares, basis = np.linalg.eigh(scale[:, None] * both * scale)
    is_kept = squares > _NULL * squares.max(initial=0)
    basis = scale[:, None] * basis[:, is_kept] / np.sqrt(squares[is_kept])
    squares, turn = np.linalg.eigh(basis.T @ heats @ basis)
    is_kept = squares > _NULL * squares.max(initial=0)
    return basis @ turn[:, is_kept] / np.sqrt(squares[is_kept])


def _factor(matrix: Array) -> tuple[Array, Array]:
    """Return L with LLᵀ a Gram matrix, and by how much each unit may be longer than in that."""
    lengths = np.sqrt(np.diagonal(matrix))
    squares, turn = np.linalg.eigh(matrix / np.outer(lengths, lengths).clip(1e-300))
    return lengths[:, None] * turn * np.sqrt(squares.clip(0)), _GRAM**0.5 * lengths


def _bounded(series: Array) -> Array:
    """Return bounds on the norms of polynomials on the unit disc, from (·, degree + 1, width)."""
    return np.linalg.norm(series, axis=2).sum(axis=1)


class Reduced:
    """The Galerkin system of the members, in its modes.

    Attributes:
        gram: The numbers that it was made of.
        shift: The lowest, s₀.
        modes: The members' coefficients in each mode, Φ.
        rates: The modes' rates of decay.
    """

    def __init__(self, gram: Gram) -> None:
        self.gram, self.shift, count = gram, gram.shifts[0], len(gram.rests)
        self._members = own = slice(count, None)
        energies, heats = gram.energies[:, own, own], gram.heats[:, own, own]
        self.modes = basis = _modes(energies[0], heats[0], (self.shift * gram.shifts.max()) ** 0.5)
        self._noise = noise = (len(basis) + 2) * EPS
        stiffness = basis.T @ energies[0] @ basis
        self.rates = (np.diagonal(stiffness) - self.shift).clip(0)

        def errors(matrix: Array, diagonal: Array) -> Array:
            """Return those of a matrix for `Side.amounts`, if the modes make it diagonal."""
            result, sizes = np.zeros((sum(basis.shape),) * 2), np.abs(basis)
            result[: len(basis), : len(basis)] = matrix[1]
            off = np.abs(basis.T @ matrix[0] @ basis - np.diag(diagonal))
            result[len(basis) :, len(basis) :] = off + noise * sizes.T @ np.abs(matrix[0]) @ sizes
            return result

        def in_modes(rows: Array) -> tuple[Array, Array]:
            return rows[0] @ basis, np.hstack([rows[1], noise * np.abs(rows[0]) @ np.abs(basis)])

        self._errors = errors(energies, self.rates + self.shift), errors(heats, 0 * self.rates + 1)
        residuals = gram.loads[:, :, own] - gram.energies[:, :count, own] * [[[1]], [[-1]]]
        self._residuals, self._residual_errors = in_modes(residuals)
        self._heats, self._heat_errors = in_modes(gram.heats[:, :count, own])
        self._places = gram.coordinates[:, own] @ basis
        self._images = (gram.sources - gram.coordinates * gram.shifts)[:, own] @ basis
        self._factors = [_factor(matrix) for matrix in gram.residuals]

    def sides(self, roots: Iterable[int], panels: Panels) -> dict[int, Side]:
        """Return the bounds for some roots.

        Any β is sound. This one minimizes a sum of squares like that of the terms of ε.
        """
        gram, own, roots, (centres, radii, *_) = self.gram, self._members, list(roots), panels
        sizes, which = np.unique(panels.low, return_inverse=True)
        steady, heat = gram.residuals[:, :, own] @ self.modes
        joint = sizes[:, None, None] * steady + heat
        squares = _CAUTION * gram.others[own] ** 2 * np.maximum(gram.shifts[own], sizes[:, None])
        penalty = self.modes.T @ (joint[:, own] + squares[..., None] * self.modes)
        whole = self._images + centres[:, None, None] * self._places
        normal = (adjoint := whole.conj().swapaxes(1, 2)) @ whole + penalty[which]
        diagonal = np.einsum("nii->ni", normal)
        diagonal += 16 * EPS * diagonal.real + 1e-300
        inverse, order = -np.linalg.inv(normal), _ORDER * radii.any()
        steps = np.zeros((len(centres), order + 2, 1), complex)
        steps[:, 0, 0], steps[:, 1, 0] = centres - self.shift, radii
        terms = steps[..., None] * (inverse @ (adjoint @ gram.coordinates[:, roots]))[:, None]
        terms[:, 0] += inverse @ joint[:, roots].swapaxes(1, 2)[which]
        onward = radii[:, None, None] * (inverse @ (adjoint @ self._places)) if order else 0
        for n in range(order):
            terms[:, n + 1] += onward @ terms[:, n]
        # No β lowers the part of N that lies outside the range of the members' parts.
        lacking = steps[:, :1] * gram.coordinates[:, roots]
        if not order:
            span = np.linalg.qr(whole)[0]
            lacking -= span @ (span.conj().swapaxes(1, 2) @ lacking)
        pairs = zip(roots, np.moveaxis(terms, -1, 0), np.moveaxis(lacking, -1, 0), strict=True)
        return {root: self._side(root, panels, steps, *own) for root, *own in pairs}

    def _side(self, root: int, panels: Panels, steps: Array, terms: Array, lacking: Array) -> Side:
        """Return the bounds from s − s₀ and β in the modes, as polynomials on the unit disc."""
        gram, own, (centres, radii, low, high, _) = self.gram, self._members, panels
        raised = centres[:, None, None] * terms + radii[:, None, None] * np.roll(terms, 1, axis=1)
        in_modes, far = np.abs(terms).sum(axis=1), _bounded(steps)
        series = np.zeros((*terms.shape[:2], len(gram.errors)), complex)
        series[:, 0, root], series[..., own] = 1, reference.apply(terms, self.modes.T)
        amounts, spread = np.abs(series).sum(axis=1), in_modes @ np.abs(self.modes.T)
        amounts[:, own] += self._noise * spread
        others = amounts * gram.others * np.sqrt(gram.shifts / low[:, None]).clip(1)
        steady, heat = (
            _bounded(reference.apply(series, factor)) + amounts @ noise
            for factor, noise in self._factors
        )
        reach, lengths = high[:, None] + gram.shifts[own], np.linalg.norm(gram.coordinates, axis=0)
        noise = (spread * (1 + reach * lengths[own])).sum(axis=1) + far * lengths[root]
        rest = (amounts[:, own] * reach) @ gram.left[own] + self._noise * noise
        rest += far * (gram.left[root] + gram.rests[root])
        gaps = reference.apply(terms, self._images.T) + reference.apply(raised, self._places.T)
        gap = gram.stretch * _bounded(gaps := gaps + steps * gram.coordinates[:, root])
        in_heat = (heat + rest + gap) / np.sqrt(low)
        both = np.hypot(steady, in_heat)
        share = in_heat / both.clip(1e-300) / np.sqrt(low)
        along = (gaps[:, 0] - lacking) @ gram.sources
        squares = np.column_stack([np.abs(along), np.linalg.norm(lacking, axis=1) + 1e-150]) ** 2
        squares *= (share * gap / squares.sum(axis=1))[:, None]

        misfit = -steps * self._heats[root] - raised - self.rates * terms
        misfit[:, 0] += self._residuals[root]
        softness = (low[:, None] + self.rates) ** -0.5
        noise = far[:, None] * np.abs(self._heats[root]) + in_modes / softness**2
        whole = reference.apply(terms, self._places.T)
        whole[:, 0] += gram.coordinates[:, root]
        return Side(
            root=root,
            amounts=np.hstack([amounts[:, own], in_modes]),
            misfit=_bounded(misfit * softness[:, None])
            + self._noise * dense.norms(noise * softness),
            lifting=np.hypot(gram.liftings[root, 0], np.sqrt(high) * gram.liftings[root, 1]),
            size=gram.stretch * _bounded(whole) + amounts @ gram.left + gram.rests[root],
            error=both + others.sum(axis=1),
            joint=both - share * (rest + gap),
            others=others,
            unused=squares[:, :-1],
            rest=share * rest,
            gap=squares[:, -1],
            lacking=lacking,
            combination=series[:, 0],
        )

    def errors(self, one: Side, two: Side, panels: Panels) -> tuple[Array, Array]:
        """Return the bound on the error of `transfer`: its products, and its other terms."""
        gram, far = self.gram, np.abs(panels.centres - self.shift) + panels.radii
        first, second = one.error, two.error
        products = (first * second + one.misfit * two.misfit) / np.cos(panels.angles / 2)
        products += first * two.lifting + (second + two.lifting) * one.lifting
        products += far * (gram.rests + gram.left[: len(gram.rests)])[[one.root, two.root]].prod()
        still, moving = (((one.amounts @ own) * two.amounts).sum(axis=1) for own in self._errors)
        for side, other in ((one, two), (two, one)):
            still += other.amounts @ self._residual_errors[side.root]
            moving += other.amounts @ self._heat_errors[side.root]
        still += gram.energies[1, one.root, two.root]
        return products, still + far * (moving + gram.heats[1, one.root, two.root])

    def forcing(self, root: int) -> tuple[Array, Array]:
        """Return x and y such that the modes of a root's solution are x/(s + rates) − y."""
        heats = self._heats[root]
        return self._residuals[root] + (self.rates + self.shift) * heats, heats

    def transfer(self, one: int, two: int) -> Transfer:
        """Return the Galerkin output for two roots, but for their loads at each other."""
        (x, y), (other, more), both = (
            self.forcing(one),
            self.forcing(two),
            self.gram.heats[0, one, two],
        )
        inertia, size = y @ more - both, np.abs(y * more).sum() + abs(both)
        terms = np.r_[self._residuals[one] * more, y * other, self.gram.energies[0, one, two]]
        sizes = np.abs(terms).sum() + self.shift * size, size
        return Transfer(-terms.sum() - self.shift * inertia, inertia, x * other, self.rates, sizes)
