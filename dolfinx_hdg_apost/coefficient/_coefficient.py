"""The coefficient on the whole mesh, as groups of cells."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Cells, Metric, Points, Simplices, dense, reference
from ..data import (
    COMPARISONS,
    Datum,
    Field,
    Formula,
    Integrand,
    Node,
    Pieces,
    PulledBack,
    Spline,
    number,
)
from ._curved import Cover, CurvedCells
from ._groups import CellGroup, ConstantCells, Distances, RangedCells, VaryingCells
from ._revolution import RevolvedMetric, mean_square_over


def coefficient_at(field: Field, points: Points) -> Array:
    """Return checked values of a in the axes of the mesh's frame: (n, q) if all of it is scalar."""
    cells, matrices = points.on.cells, field.has_matrices

    def convert(part: Datum, some: Points, values: Array) -> Array:
        if not part.shape:
            part.require(values > 0, some, values, "positive")
            return values[..., None, None] * np.eye(cells.dim) if matrices else values
        if part.shape[0] != cells.dim:
            values = cells.frame.T @ values @ cells.frame
        mirror = values.swapaxes(-1, -2)
        scale = np.abs(np.einsum("nqii->nq", values))[..., None, None]
        symmetric = (np.abs(values - mirror) <= 1e-12 * scale).all(axis=(-1, -2))
        part.require(symmetric, some, values, "symmetric")
        definite = np.isfinite(dense.cholesky(values)[1][..., -1, -1])
        part.require(definite, some, values, "positive definite")
        return (values + mirror) / 2

    return field.evaluate(points, (cells.dim,) * 2 if matrices else (), convert)


def coefficient_formula(cells: Cells, field: Field, part: Datum) -> Formula | None:
    """Return the graph of what `coefficient_at` gives for a part."""
    if part.formula is None or not field.has_matrices:
        return part.formula
    if not part.shape:
        return Formula(
            part.formula.outputs[0] if one else number(0) for one in np.eye(cells.dim).flat
        )
    entries = np.array(part.formula.outputs).reshape(part.shape)
    if part.shape[0] != cells.dim:
        entries = cells.frame.T.astype(object) @ entries @ cells.frame.astype(object)
    return Formula(
        a if a is b else (a + b) / 2 for a, b in zip(entries.flat, entries.T.flat, strict=True)
    )


def _varying_factors(node: Node) -> tuple[int, ...] | None:
    """Return the identities of a product's factors that vary inside a cell, or None if it is 0."""
    found, pending = [], [node]
    while pending:
        operation, operands = (node := pending.pop()).operation, node.operands
        is_scaled = operation is np.divide and operands[1].degree == 0
        if node.equals(0):
            return None
        if is_scaled or operation in (np.multiply, np.negative):
            pending += operands
        elif node.degree > 0:
            found.append(id(node))
    return tuple(sorted(found))


def _is_scaled(formula: Formula) -> bool:
    """Return whether a formula is a scalar times a matrix that is constant on each cell."""
    return len(set(map(_varying_factors, formula.outputs)) - {None}) == 1


def _keeps_its_shape(part: Datum) -> bool:
    return not part.shape or (part.formula is not None and _is_scaled(part.formula))


def coefficient_integrand(field: Field, on: Simplices, side: int) -> Integrand:
    """Return a, or with a `side` of 1 its first entry."""

    def sample(pieces: Pieces, local: Array) -> Array:
        values = coefficient_at(field, pieces.points(local))
        values = values[..., :side, :side] if field.has_matrices else values
        return values.reshape(len(pieces), len(local), side**2)

    whole = (coefficient_formula(on.cells, field, part) for part in field.parts)
    formulas = [formula and Formula(formula.outputs[: side**2]) for formula in whole]
    diagonal = tuple(range(0, side**2, side + 1))
    return Integrand(on, side**2, formulas, field.choice[on.cell], sample, positive=diagonal)


def _scalar(field: Field, on: Simplices) -> Integrand:
    """Return the scalar in a on curved cells, where a keeps its shape."""
    formulas = [
        Formula([part.true.outputs[0] * part.mapping.widening])
        if isinstance(part, PulledBack) and part.formula and _is_scaled(part.true)
        else None
        for part in field.parts
    ]
    return Integrand(on, 1, formulas, field.choice[on.cell], lambda *_: np.empty(0))


def _side(cells: Cells, field: Field) -> int:
    """Return 1 if a keeps its shape, so that it is a scalar in whitened axes. Collective."""
    turns = parallel.anywhere(cells.comm, not all(map(_keeps_its_shape, field.parts)))
    return cells.dim if turns else 1


def _may_vary(cells: Cells, field: Field, side: int) -> Array:
    """Flag the straight cells on which a is not known to be constant."""
    flags = cells.kinds == 0
    flags[flags] = field.degrees(Simplices(cells, np.flatnonzero(flags))) > 0
    nodes = (node for part in field.parts if part.formula for node in part.formula.nodes)
    steps = *COMPARISONS, np.floor
    if any(node.operation in steps or isinstance(node.operation, Spline) for node in nodes):
        on = Simplices(cells, np.flatnonzero(flags))
        integrand, whole = coefficient_integrand(field, on, side), Pieces.whole(on)
        found = integrand.ranges(whole, depth=0)
        flags[on.cell] = ~found.are_constant
        moved = whole[found.are_constant & whole.have_slivers(found.snapped)]
        flags[on.cell[moved.owner]] = ~integrand.ranges(moved, reading="exact").are_constant
    return flags


class Coefficient:
    """Does on all owned cells what a `CellGroup` does on its own. All methods are collective.

    Attributes:
        at: Returns the values at points. It does not communicate.
        groups: The groups that have a cell on any rank.
        is_constant: Flags the straight cells in which a is, but for the weight ω.
        varies: Whether a may vary inside any cell of the mesh, if only by the weight ω.
        degree: The highest of a_h.
        variation: Each cell's `CellGroup.variation`.
        metric: The metric of the cell means ā.
        cover: The pieces of the curved cells, if the mesh has any.
    """

    cover: Cover

    def __init__(
        self, cells: Cells, field: Field, degree: int, rule_degree: int, like: "Coefficient | None"
    ) -> None:
        """Sort the cells into groups. `VaryingCells` describes the degrees.

        A coefficient for other degrees, but else `like` this one, saves work.
        """
        self._cells, self.at, self.groups = cells, partial(coefficient_at, field), list[CellGroup]()
        straight, rough, degrees = field.straight, cells.kinds > 0, (degree, rule_degree)
        varying = _may_vary(cells, straight, side := _side(cells, straight))
        self.is_constant = constant = ~varying & ~rough
        if parallel.anywhere(cells.comm, constant):
            self.groups.append(ConstantCells(cells, constant, partial(coefficient_at, straight)))
        if cells.curving is not None:
            with collective(cells.comm):
                on = Simplices.flagged(cells, rough)
                self.cover = cover = like.cover if like else Cover(_scalar(field, on), self.at)
            mild = np.zeros(cells.count, bool)
            mild[rough] = cover.is_served
            if parallel.anywhere(cells.comm, mild):
                self.groups.append(CurvedCells(mild, cover, self.at, degrees))
            rough &= ~mild
        for flags, own, width in ((varying, straight, side), (rough, field, cells.dim)):
            if parallel.anywhere(cells.comm, flags):
                integrand = coefficient_integrand(
                    own, Simplices(cells, np.flatnonzero(flags)), width
                )
                self.groups.append(
                    RangedCells(flags, integrand, partial(coefficient_at, own), degrees)
                )
        self.varies = cells.weights is not None or isinstance(self.groups[-1], VaryingCells)
        self.degree = max(group.degree for group in self.groups)
        self.variation = self.join([group.variation for group in self.groups])
        mean = self.join([group.modes[..., 0] for group in self.groups])
        self.metric = (
            Metric(cells, mean)
            if cells.weights is None
            else RevolvedMetric(cells, mean, cells.weights)
        )
        # Up to there, an error of half the distortion changes an inverse by at most all of it.
        if place := cells.locate(self.metric.distortion > 1):
            raise ValueError(
                f"coefficient is so close to a singular matrix near {place} that round-off hides "
                "its least eigenvalue. Lower the anisotropy, or let it follow the axes."
            )

    @property
    def modes(self) -> Array:
        """a_h without the weight ω, (n, dim, dim, modes). It does not communicate."""
        size = reference.size(self._cells.dim, self.degree)
        return self.join([reference.resized(group.modes, size) for group in self.groups])

    def join(self, parts: Sequence[Array]) -> Array:
        """Return one array for all cells, from one for each group. It does not communicate."""
        if len(parts) == 1:
            return parts[0]
        result = np.empty((self._cells.count, *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self.groups, parts, strict=True):
            result[group.rows] = part
        return result

    def times(self, field: Array, *, inverse: bool = False) -> Array:
        """Return a whitened a v or a⁻¹v, nearly projected to the degree of v."""
        field = self.metric.unweighed(field) if inverse else field
        field = self.join([group.times(field[group.rows], inverse) for group in self.groups])
        return field if inverse else self.metric.weighed(field)

    def distances(
        self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool, least: float = 0
    ) -> Distances:
        """Return the result of `CellGroup.distances` for all cells."""
        if (weights := self._cells.weights) is None:
            return self._distances(sigma, gradient, tau, is_gradient, least)
        sigma, rest = reference.divided(sigma, weights)
        tau, more = (tau, 0 * rest) if is_gradient else reference.divided(tau, weights)
        found = self._distances(sigma, gradient, tau, is_gradient, least)
        flux, potential = (
            self._with_remainder(distance, self._norm(remainder, found.kappa_minus))
            for distance, remainder in ((found.flux, rest - more), (found.potential, more))
        )
        kappa_plus = found.kappa_plus * weights.max(axis=1)
        return found._replace(flux=flux, potential=potential, kappa_plus=kappa_plus)

    def _norm(self, remainder: Array, kappa_minus: Array) -> Array:
        """Return a bound on the energy of what a division by ω leaves of a flux."""
        assert self._cells.weights is not None
        square = mean_square_over(remainder, self._cells.weights)
        return np.sqrt(kappa_minus * self._cells.volume * square)

    def _with_remainder(self, distance: Array, norm: Array) -> Array:
        """Where a is constant but for ω, the remainder is orthogonal to the rest."""
        return np.where(self.is_constant, dense.hypot(distance, norm), distance + norm)

    def _distances(self, sigma: Array, gradient: Array, tau: Array, *options: Any) -> Distances:
        parts = [
            group.distances(sigma[group.rows], gradient[group.rows], tau[group.rows], *options)
            for group in self.groups
        ]
        return Distances._make(map(self.join, zip(*parts, strict=True)))

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, ...]:
        """Return the integrals of `CellGroup.products`, and their errors."""
        if (weights := self._cells.weights) is None:
            return self._products(one, two)
        pairs, sizes = [], []
        for flux, gradient in (one, two):
            quotient, remainder = reference.divided(flux, weights)
            found = self._distances(quotient, gradient, gradient, True, 0)
            pairs.append((quotient, gradient))
            sizes.append((found.flux, self._norm(remainder, found.kappa_minus)))
        (value, error), ((gap, rest), (other, more)) = self._products(*pairs), sizes
        return value, error + (gap * more + other * rest + rest * more) / 2

    def _products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, ...]:
        parts = [
            group.products(*((flux[group.rows], v[group.rows]) for flux, v in (one, two)))
            for group in self.groups
        ]
        return tuple(map(self.join, zip(*parts, strict=True)))
