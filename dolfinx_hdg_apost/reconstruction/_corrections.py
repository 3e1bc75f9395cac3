"""Projections on gradients and on equilibrated fields, by a few steps of conjugate gradients.

Every iterate lies in its space, so a correction keeps u* and σ* admissible however early the
iteration stops.
"""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, Scope, kernel
from .._simplex import Numbering, Simplices, dense, lanes, reference
from ..problem import DiscreteData
from ._axis import vanish_on_axis
from ._bases import Basis, divergent_basis, flux_basis, normal_moments, potential_basis
from ._loads import FreeFacets
from ._robin_term import RobinTerm
from ._subdomain import preconditioner

_MOST_STEPS = 60
# The iteration stops when this many steps together gain under this share of what is left.
_THOROUGH, _QUICK = (3, 4e-3), (1, 2e-2)


class Correction(NamedTuple):
    """A function of one of the spaces, on each cell."""

    field: Array  # The flux or the gradient, whitened.
    trace: Array  # The change of û* or of u* on the natural facets.
    values: Array  # The change of u° or of u*, in modes.
    # The energy in ā by which round-off takes it out of its space. It follows the sizes of the
    # terms, which can be far above their sum.
    error: Array


@kernel
def _scatter(index: Array, values: Array, vector: Array) -> None:
    for c in range(len(index)):
        for i in range(index.shape[1]):
            vector[index[c, i]] += values[c, i]


class _Space:
    """The span of a basis, less the functions on some facets. All methods are collective."""

    _scale: Array  # The factor of the basis's values on each cell, on which a reaction acts.
    _robin: RobinTerm

    def __init__(
        self, data: DiscreteData, basis: Basis, mapping: Array, held: Simplices, quick: bool
    ) -> None:
        """`mapping` takes the basis's fields to whitened ones, (n, dim, dim)."""
        self._window, self._share = _QUICK if quick else _THOROUGH
        self._cells, self._basis, self._mapping = data.cells, basis, mapping
        self._numbering, self._metric = Numbering(data.cells, basis.layout), data.metric
        self._flat = basis.fields.reshape(len(basis.fields), -1)
        self._gram = data.cells.volume[:, None] * dense.gram(mapping)
        r = data.reaction
        self._uptake = r.mean * data.cells.volume * self._scale if r else None
        index = self._numbering.index[held.cell]
        free = self._numbering.assemble(1.0 * basis.on_facet[held.facet], index) == 0
        diagonal = self._diagonal()
        self._scaling = free / np.where(diagonal > 0, diagonal, np.inf)

    def _diagonal(self) -> Array:
        fields = self._basis.fields
        squares = np.einsum("pim,pjm->ijp", fields, fields).reshape(-1, len(fields))
        entries = self._gram @ squares
        if self._uptake is not None:
            entries += np.outer(self._uptake * self._scale, dense.squares(self._basis.values))
        self._robin.add_diagonal(entries)
        return self._numbering.assemble(entries)

    def _matrices(self, rows: Array) -> Array:
        """Return the matrices of some cells."""
        result = np.tensordot(self._gram[rows], self._products, 1)
        if self._uptake is not None:
            mass = self._basis.values @ self._basis.values.T
            result += np.multiply.outer((self._uptake * self._scale)[rows], mass)
        return result + self._robin.matrices(rows)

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
            index, values = self._numbering.index[part], self._basis.values
            if self._uptake is not None:
                weights = self._uptake[part] * self._scale[part]
                moments += weights[:, None] * (x.take(index) @ values) @ values.T
            _scatter(index, moments, result)
        if len(on := self._robin.on):
            _scatter(self._numbering.index[on.cell], self._robin.apply(self._numbering, x), result)
        return result

    def _load(self, target: Array, gap: Array, values: Array) -> Array:
        """Return the basis's products with a whitened field, and values on facets and in cells."""
        modes = reference.resized(target, self._basis.fields.shape[2])
        pulled = dense.product(self._mapping, modes, transposed=True)
        moments = pulled.reshape(len(pulled), self._flat.shape[1]) @ self._flat.T
        moments *= self._cells.volume[:, None]
        if self._uptake is not None:
            moments += self._uptake[:, None] * values @ self._basis.values.T
        self._robin.add_load(gap, moments)
        return self._numbering.assemble(moments)

    def _round_off(self, x: Array) -> Array:
        """Return `Correction.error` for the cells' unknowns."""
        weights = dense.row_sum(self._gram[:, :: self._cells.dim + 1]) + self._robin.masses.sum(
            axis=1
        )
        if self._uptake is not None:
            weights += self._uptake * self._scale
        return self._metric.cancellation * np.sqrt(weights) * (np.abs(x) @ self._basis.noise)

    def _solve(self, residual: Array, rest: float) -> Array:
        """Return the unknowns for a load, which is overwritten.

        `rest` is the squared distance that they are to shorten.
        """
        with closing(Scope(self._cells.comm)) as scope:
            parts = self._numbering, self._scaling, self._metric, self._matrices
            return self._iterate(residual, rest, preconditioner(scope, self._cells, *parts))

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
    """Fields of degree p with no flow through the natural boundary, but through its free facets.

    They are divergence-free, but where a reaction can take up a divergence by a change of u°.
    """

    def __init__(self, data: DiscreteData, free: FreeFacets, quick: bool) -> None:
        self._data, cells, reaction = data, data.cells, data.reaction
        sign = np.where(cells.leads[:, 0], 1, -1) / cells.volume
        basis = (divergent_basis if reaction else flux_basis)(cells.dim, data.degree)
        self._scale = np.zeros(cells.count)
        if reaction:
            is_even = reaction.most < 4 * reaction.least
            takes = reaction.strength(data.metric) > np.where(is_even, 1e-6, 1)
            self._scale[takes] = sign[takes] / reaction.middle[takes]
        on, c = data.natural, free.middle
        scale = free.flags * -(sign * cells.volume)[on.cell] / (on.measure * c)
        self._robin = RobinTerm(on, free.flags * c, scale, normal_moments(basis))
        mapping = sign[:, None, None] * data.metric.primal
        super().__init__(data, basis, mapping, on[~free.flags], quick)
        self._scaling[self._numbering.index[self._scale == 0][:, basis.values.any(axis=1)]] = 0

    def project(self, target: Array, gap: Array, values: Array, rest: float) -> Correction:
        """Return a field close to a whitened `target`.

        Its change of û* is −ρ·n over the `middle` c, and is close to `gap`. Its change of u° is its
        divergence over the `middle` r, and is close to some `values`.
        """
        x = self._solve(self._load(target, gap, values), rest)
        flux = dense.product(self._mapping, self._fields(x, slice(None)))
        vanish_on_axis(self._data, flux)
        trace, x = self._robin.values(self._numbering, x), x.take(self._numbering.index)
        change = self._scale[:, None] * (x @ self._basis.values)
        return Correction(flux, trace, change, self._round_off(x))


class Potentials(_Space):
    """Continuous functions of degree p that vanish on the Dirichlet boundary."""

    def __init__(self, data: DiscreteData, quick: bool) -> None:
        d, p, self._natural, c = data.cells.dim, data.degree, data.natural, data.robin.mean
        basis, self._scale = potential_basis(d, p), np.ones(data.cells.count)
        traces = basis.values @ reference.trace(d, p, p)
        self._robin = RobinTerm(data.natural, c, np.ones(len(c)), traces)
        super().__init__(data, basis, data.metric.dual, data.dirichlet, quick)

    def project(self, target: Array, gap: Array, values: Array, rest: float) -> Correction:
        """Return a function whose gradient is close to a whitened `target`.

        On Robin facets the values are close to `gap`, given on all natural facets. Where there is
        a reaction, they are close to the polynomials `values`.
        """
        x = self._solve(self._load(target, gap, values), rest).take(self._numbering.index)
        modes = x @ self._basis.values
        trace = self._natural.restrict(modes)
        return Correction(self._metric.gradient(modes), trace, modes, self._round_off(x))
