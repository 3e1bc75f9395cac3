"""Projections on gradients and on equilibrated fields, by a few steps of conjugate gradients.

Every iterate lies in its space, so a correction keeps u* and σ* admissible however early the
iteration stops.
"""

from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, kernel
from .._simplex import Numbering, Simplices, dense, lanes, reference
from ..equation import Operator
from ._bases import Basis, divergent_basis, flux_basis, normal_moments, potential_basis
from ._flux import vanish_on_axis
from ._mass_term import MassTerm
from ._reconstruction import Change, Reconstruction
from ._subdomain import Factors

_MOST_STEPS = 60
# The iteration stops when this many steps together gain under this share of what is left.
_THOROUGH, _QUICK = (3, 4e-3), (1, 2e-2)


class Effort(NamedTuple):
    """How to improve a reconstruction."""

    quick: bool = False  # Whether to leave out the last gains, which refinement has for less.
    more: int = 0  # The degrees to add, or 0 for the usual number.
    factors: Factors | None = None  # Keeps the preconditioners for further corrections.


@kernel
def _scatter(index: Array, values: Array, vector: Array) -> None:
    for c in range(len(index)):
        for i in range(index.shape[1]):
            vector[index[c, i]] += values[c, i]


class _Space:
    """The span of a basis, less the functions on some facets. All methods are collective."""

    _terms: dict[str, MassTerm]  # The terms of the masses that are not zero, by name.

    def __init__(
        self, operator: Operator, basis: Basis, mapping: Array, held: Simplices, effort: Effort
    ) -> None:
        """`mapping` takes the basis's fields to whitened ones, (n, dim, dim)."""
        self._window, self._share = _QUICK if effort.quick else _THOROUGH
        self._factors = effort.factors
        self._cells, self._basis, self._mapping = operator.cells, basis, mapping
        self._numbering, self._metric = Numbering(operator.cells, basis.layout), operator.metric
        self._flat = basis.fields.reshape(len(basis.fields), -1)
        self._gram = operator.cells.volume[:, None] * dense.gram(mapping)
        index = self._numbering.index[held.cell]
        free = self._numbering.assemble(1.0 * basis.on_facet[held.facet], index) == 0
        diagonal = self._diagonal()
        self._scaling = free / np.where(diagonal > 0, diagonal, np.inf)

    def _diagonal(self) -> Array:
        fields = self._basis.fields
        squares = np.einsum("pim,pjm->ijp", fields, fields).reshape(-1, len(fields))
        entries = sum((term.diagonal() for term in self._terms.values()), self._gram @ squares)
        return self._numbering.assemble(entries)

    def _matrices(self, rows: Array) -> Array:
        """Return the matrices of some cells."""
        result = np.tensordot(self._gram[rows], self._products, 1)
        return sum((term.matrices(rows) for term in self._terms.values()), result)

    @cached_property
    def _products(self) -> Array:
        return lanes.products(self._basis.fields)

    def _fields(self, x: Array, part: slice) -> Array:
        fields = x.take(self._numbering.index[part]) @ self._flat
        return fields.reshape(-1, *self._basis.fields.shape[1:])

    def _apply(self, x: Array) -> Array:
        """Return this rank's part of the matrix times x."""
        result = np.zeros(len(x))
        for part in dense.batches(self._cells.count, self._flat.shape[1], 1 << 15):
            weighted = dense.product(self._gram[part], self._fields(x, part))
            moments = weighted.reshape(len(weighted), -1) @ self._flat.T
            _scatter(self._numbering.index[part], moments, result)
        for term in self._terms.values():
            _scatter(self._numbering.index[term.on.cell], term.apply(self._numbering, x), result)
        return result

    def _load(self, wanted: Change) -> Array:
        """Return the basis's products with a change."""
        modes = reference.resized(wanted.field, self._basis.fields.shape[2])
        pulled = dense.product(self._mapping, modes, transposed=True)
        moments = pulled.reshape(len(pulled), self._flat.shape[1]) @ self._flat.T
        moments *= self._cells.volume[:, None]
        for name, term in self._terms.items():
            moments += term.on.onto_cells(term.moments(wanted.values[name]))
        return self._numbering.assemble(moments)

    def _round_off(self, x: Array) -> Array:
        """Return `Change.error`, which follows the sizes of the terms and not their sum."""
        weights = dense.row_sum(self._gram[:, :: self._cells.dim + 1])
        weights += sum(term.sizes.sum(axis=1) for term in self._terms.values())
        sizes = np.abs(x.take(self._numbering.index)) @ self._basis.noise
        return self._metric.cancellation * np.sqrt(weights) * sizes

    def _solve(self, residual: Array, rest: float) -> Array:
        """Return the unknowns for a load, which is overwritten.

        `rest` is the squared distance that the correction is to shorten.
        """
        kept, space = self._factors, (type(self).__name__, len(self._flat))
        with nullcontext(kept) if kept else closing(Factors(self._cells.comm)) as factors:
            parts = self._cells, self._numbering, self._scaling, self._metric, self._matrices
            smooth, is_free = factors.preconditioner(space, *parts), self._scaling > 0
            return self._iterate(residual, rest, lambda load: smooth(load) * is_free)

    def _iterate(self, residual: Array, rest: float, smooth: Callable[[Array], Array]) -> Array:
        dot, x = self._numbering.dot, np.zeros(len(residual))
        direction = smooth(residual)
        first = size = dot(residual, direction)
        gains: list[float] = []
        while len(gains) < _MOST_STEPS and size > 1e-14 * abs(first):
            image = self._numbering.share(self._apply(direction))
            # A flatter direction is round-off among the redundant functions.
            if not (curvature := dot(direction, image)) > 1e-5 * size:
                break
            x += size / curvature * direction
            residual -= size / curvature * image
            gains.append(size * (size / curvature))
            if sum(gains[-self._window :]) <= self._share * max(rest - sum(gains), 1e-12 * rest):
                break
            smoothed, previous = smooth(residual), size
            size = dot(residual, smoothed)
            direction *= size / previous
            direction += smoothed
        return x


class Fluxes(_Space):
    """Fields of degree p that keep σ* in equilibrium.

    They have a divergence, or a flow through the natural boundary, only on the free simplices of
    a mass. There the mass's value makes up for it, at the `middle` weight.
    """

    def __init__(self, start: Reconstruction, effort: Effort) -> None:
        operator, cells, self._terms = start.operator, start.operator.cells, {}
        sign = np.where(cells.leads[:, 0], 1, -1) / cells.volume
        create = flux_basis if operator.cell_mass.is_zero else divergent_basis
        basis, (in_cells, on_boundary, *_) = create(cells.dim, operator.degree), start.residuals
        for residual in (residual for residual in start.residuals if not residual.mass.is_zero):
            mass, on = residual.mass, residual.mass.on
            if on.facet is None:
                weight, factor, tables = mass.mean, sign, basis.values[None]
            else:
                factor = -(sign * cells.volume)[on.cell] / on.measure
                weight, tables = mass.middle, normal_moments(basis)
            scale = factor / np.where(residual.free, mass.middle, np.inf)
            self._terms[mass.name] = MassTerm(on, np.where(residual.free, weight, 0), scale, tables)
        mapping = sign[:, None, None] * operator.metric.primal
        held = np.zeros(cells.facets.shape, bool)
        held[operator.natural.index] = ~on_boundary.free
        if operator.conductors.count and self._terms:
            # Only curls are sure to leave a conductor's flux as it is.
            held |= operator.conductors.flags & cells.boundary
        super().__init__(operator, basis, mapping, Simplices.of_facets(cells, held), effort)
        self._scaling[self._numbering.index[~in_cells.free][:, basis.values.any(axis=1)]] = 0

    def project(self, wanted: Change, rest: float) -> Change:
        """Return a field with its changes of the masses' values, close to a `wanted` change."""
        x = self._solve(self._load(wanted), rest)
        flux = dense.product(self._mapping, self._fields(x, slice(None)))
        vanish_on_axis(self._cells, self._metric, flux)
        values = {name: term.values(self._numbering, x) for name, term in self._terms.items()}
        return Change(flux, values, self._round_off(x))


class Potentials(_Space):
    """Continuous functions of degree p that vanish on the Dirichlet boundary and at far ends."""

    def __init__(self, operator: Operator, effort: Effort) -> None:
        self._operator, d, p, self._terms = operator, operator.cells.dim, operator.degree, {}
        basis = potential_basis(d, p)
        for mass in operator.nonzero_masses:
            tables = (
                basis.values[None] if mass.on.dim == d else basis.values @ reference.trace(d, p, p)
            )
            self._terms[mass.name] = MassTerm(mass.on, mass.mean, np.ones(len(mass.on)), tables)
        held = Simplices.of_facets(operator.cells, operator.fixed | operator.ends.far)
        super().__init__(operator, basis, operator.metric.dual, held, effort)

    def project(self, wanted: Change, rest: float) -> Change:
        """Return a function's gradient and its values on the masses, close to a `wanted` change."""
        x = self._solve(self._load(wanted), rest)
        modes = x.take(self._numbering.index) @ self._basis.values
        gradient, values = self._metric.gradient(modes), self._operator.values_of(modes)
        return Change(gradient, values, self._round_off(x))
