"""The coefficient on the whole mesh, as groups of cells."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Metric, Points, Simplices, dense, reference
from ..data import COMPARISONS, Field, Formula, Node, Part, Pieces, Signal, number
from ._contrast import has_sliver
from ._groups import CellGroup, ConstantCells, Distances, VaryingCells


def coefficient_at(field: Field, points: Points) -> Array:
    """Return checked values of a in the axes of the mesh's frame: (n, q) if all of it is scalar."""
    cells, matrices = points.on.cells, field.has_matrices

    def convert(part: Part, some: Points, values: Array) -> Array:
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


def _formula(cells: Cells, field: Field, part: Part) -> Formula | None:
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


def _keeps_its_shape(part: Part) -> bool:
    """Return whether a part is a scalar times a matrix that is constant on each cell."""
    if not part.shape or part.formula is None:
        return not part.shape
    return len(set(map(_varying_factors, part.formula.outputs)) - {None}) == 1


def _signal(field: Field, on: Simplices, side: int) -> Signal:
    """Return a, or with a `side` of 1 its first entry."""

    def sample(pieces: Pieces, local: Array) -> Array:
        values = coefficient_at(field, pieces.points(local))
        values = values[..., :side, :side] if field.has_matrices else values
        return values.reshape(len(pieces), len(local), side**2)

    whole = (_formula(on.cells, field, part) for part in field.parts)
    formulas = [formula and Formula(formula.outputs[: side**2]) for formula in whole]
    diagonal = tuple(range(0, side**2, side + 1))
    return Signal(on, side**2, formulas, field.choice[on.cell], sample, positive=diagonal)


def _may_vary(cells: Cells, field: Field, side: int) -> Array:
    """Flag the cells on which a is not known to be constant."""
    flags = field.degrees(Simplices.of_cells(cells)) > 0
    nodes = (node for part in field.parts if part.formula for node in part.formula.nodes)
    if any(node.operation in COMPARISONS or node.operation is np.floor for node in nodes):
        on = Simplices(cells, np.flatnonzero(flags))
        signal, whole = _signal(field, on, side), Pieces.whole(on)
        found = signal.ranges(whole, depth=0)
        flags[on.cell] = ~found.are_constant
        moved = whole[found.are_constant & has_sliver(whole, found.snapped)]
        flags[on.cell[moved.owner]] = ~signal.ranges(moved, reading="exact").are_constant
    return flags


class Coefficient:
    """Does on all owned cells what a `CellGroup` does on its own. All methods are collective.

    Attributes:
        at: Returns the values at points. It does not communicate.
        groups: Those that have a cell on any rank.
        varies: Whether a may vary inside any cell of the mesh.
        degree: The highest of a_h.
        modes: a_h, (n, dim, dim, modes).
        variation: That of each cell in its group.
        metric: That of the cell means ā.
    """

    def __init__(self, cells: Cells, field: Field, degree: int, rule_degree: int) -> None:
        """Sort the cells into groups. The degrees are those of `VaryingCells`."""
        self.at = partial(coefficient_at, field)
        # In whitened axes, a matrix that keeps its shape is a scalar.
        turns = parallel.anywhere(cells.comm, not all(map(_keeps_its_shape, field.parts)))
        flags = _may_vary(cells, field, side := cells.dim if turns else 1)
        self._count, self.varies = cells.count, parallel.anywhere(cells.comm, flags)
        self.groups: list[CellGroup] = []
        if parallel.anywhere(cells.comm, ~flags):
            self.groups.append(ConstantCells(cells, ~flags, self.at))
        if self.varies:
            signal = _signal(field, Simplices(cells, np.flatnonzero(flags)), side)
            self.groups.append(VaryingCells(flags, self.at, signal, (degree, rule_degree)))
        self.degree, size = self.groups[-1].degree, self.groups[-1].modes.shape[-1]
        *padded, last = (group.modes for group in self.groups)
        self.modes = self.join([*(reference.resized(modes, size) for modes in padded), last])
        self.variation = self.join([group.variation for group in self.groups])
        self.metric = Metric(cells, self.modes[..., 0])

    def join(self, parts: Sequence[Array]) -> Array:
        """Return one array for all cells, from one for each group. It does not communicate."""
        if len(parts) == 1:
            return parts[0]
        result = np.empty((self._count, *parts[0].shape[1:]), parts[0].dtype)
        for group, part in zip(self.groups, parts, strict=True):
            result[group.rows] = part
        return result

    def times(self, field: Array, *, inverse: bool = False) -> Array:
        """Return a whitened a v or a⁻¹v, nearly projected to the degree of v."""
        return self.join([group.times(field[group.rows], inverse) for group in self.groups])

    def distances(self, sigma: Array, gradient: Array, tau: Array, is_gradient: bool) -> Distances:
        """Return the distances of τ from σ and a∇s. If `is_gradient`, `tau` is a⁻¹τ."""
        parts = [
            group.distances(sigma[group.rows], gradient[group.rows], tau[group.rows], is_gradient)
            for group in self.groups
        ]
        return Distances._make(map(self.join, zip(*parts, strict=True)))

    def products(self, one: tuple[Array, Array], two: tuple[Array, Array]) -> tuple[Array, ...]:
        """Return the integrals of `CellGroup.products`, and their errors."""
        parts = [
            group.products(*((flux[group.rows], v[group.rows]) for flux, v in (one, two)))
            for group in self.groups
        ]
        return tuple(map(self.join, zip(*parts, strict=True)))
