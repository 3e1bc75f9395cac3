"""Projections on gradients and on equilibrated fields, by a few steps of conjugate gradients.

Every iterate lies in its space, so a correction keeps u* and σ* admissible however early the
iteration stops.
"""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import Array, Scope, kernel, parallel
from .._simplex import Numbering, Simplices, dense, lanes, reference
from ..problem import DiscreteData
from ._axis import vanish_on_axis
from ._bases import Basis, divergent_basis, flux_basis, potential_basis
from ._subdomain import preconditioner

_MOST_STEPS = 60
# The iteration stops when this many steps together gain under this share of what is left.
_THOROUGH, _QUICK = (3, 4e-3), (1, 2e-2)
# The relative error of a basis function, which comes from small linear solves.
_ROUND_OFF = 1e3 * reference.EPS


class Correction(NamedTuple):
    """A function of one of the spaces, on each cell."""

    field: Array  # The flux or the gradient, whitened.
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
        return self._numbering.assemble(entries)

    def _matrices(self, rows: Array) -> Array:
        """Return the matrices of some cells."""
        result = np.tensordot(self._gram[rows], self._products, 1)
        if self._uptake is not None:
            mass = self._basis.values @ self._basis.values.T
            result += np.multiply.outer((self._uptake * self._scale)[rows], mass)
        return result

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
        return result

    def _load(self, target: Array, values: Array) -> Array:
        """Return the products of a whitened field and of some values with the basis."""
        modes = reference.resized(target, self._basis.fields.shape[2])
        pulled = dense.product(self._mapping, modes, transposed=True)
        moments = pulled.reshape(len(pulled), self._flat.shape[1]) @ self._flat.T
        moments *= self._cells.volume[:, None]
        if self._uptake is not None:
            moments += self._uptake[:, None] * values @ self._basis.values.T
        return self._numbering.assemble(moments)

    def _round_off(self, x: Array, mass: Array | float = 0.0) -> Array:
        """Return `Correction.error` for the cells' unknowns, and any further `mass` of values."""
        norms = np.sqrt(dense.squares(self._basis.fields) + dense.squares(self._basis.values))
        weights = dense.row_sum(self._gram[:, :: self._cells.dim + 1]) + mass
        if self._uptake is not None:
            weights += self._uptake * self._scale
        return _ROUND_OFF * np.sqrt(weights) * (np.abs(x) @ norms)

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
    """Fields of degree p with no flow through the natural boundary.

    They are divergence-free, but where a reaction can take up a divergence by a change of u°.
    """

    def __init__(self, data: DiscreteData, quick: bool) -> None:
        self._data, cells, reaction = data, data.cells, data.reaction
        sign = np.where(cells.leads[:, 0], 1, -1) / cells.volume
        basis = (divergent_basis if reaction else flux_basis)(cells.dim, data.degree)
        self._scale = np.zeros(cells.count)
        if reaction:
            is_even = reaction.most < 4 * reaction.least
            takes = reaction.strength(data.metric) > np.where(is_even, 1e-6, 1)
            self._scale[takes] = sign[takes] / reaction.middle[takes]
        mapping = sign[:, None, None] * data.metric.primal
        super().__init__(data, basis, mapping, data.natural, quick)
        self._scaling[self._numbering.index[self._scale == 0][:, basis.values.any(axis=1)]] = 0

    def project(self, target: Array, values: Array, rest: float) -> Correction:
        """Return a field close to a whitened `target`.

        Its change of u° is its divergence over the `middle` r, and is close to some `values`.
        """
        x = self._solve(self._load(target, values), rest)
        flux = dense.product(self._mapping, self._fields(x, slice(None)))
        vanish_on_axis(self._data, flux)
        x = x.take(self._numbering.index)
        return Correction(flux, self._scale[:, None] * (x @ self._basis.values), self._round_off(x))


class Potentials(_Space):
    """Continuous functions of degree p that vanish on the Dirichlet boundary."""

    def __init__(self, data: DiscreteData, quick: bool) -> None:
        d, p = data.cells.dim, data.degree
        basis, self._robin = potential_basis(d, p), data.robin.mean > 0
        self._on = data.natural[self._robin]
        self._mass = self._on.measure * data.robin.mean[self._robin]
        self._traces = basis.values @ reference.trace(d, p, p)
        self._scale = np.ones(data.cells.count)
        super().__init__(data, basis, data.metric.dual, data.dirichlet, quick)

    def _on_robin(self, traces: Array, values: Array) -> Array:
        """Return this rank's part of <c̄ z, v>, for z in modes and v with these `traces`."""
        moments = np.empty((len(values), traces.shape[1]))
        for f, table in enumerate(traces):
            moments[self._on.facet == f] = values[self._on.facet == f] @ table.T
        index = self._numbering.index[self._on.cell]
        return parallel.add_rows(index, self._mass[:, None] * moments, self._numbering.size)

    def _diagonal(self) -> Array:
        ones = np.ones((len(self._on), self._traces.shape[2]))
        return super()._diagonal() + self._numbering.share(self._on_robin(self._traces**2, ones))

    def _matrices(self, rows: Array) -> Array:
        mass = np.zeros(self._cells.facets.shape)
        mass[self._on.index] = self._mass
        on_facets = self._traces @ self._traces.swapaxes(1, 2)
        return super()._matrices(rows) + np.tensordot(mass[rows], on_facets, 1)

    def _apply(self, x: Array) -> Array:
        result = super()._apply(x)
        if len(self._on):
            local = x[self._numbering.index[self._on.cell]] @ self._traces
            result += self._on_robin(self._traces, local[self._on.facet, np.arange(len(self._on))])
        return result

    def project(self, target: Array, gap: Array | None, values: Array, rest: float) -> Correction:
        """Return a function whose gradient is close to a whitened `target`.

        On Robin facets the values are close to `gap`, given on all natural facets, or to 0. Where
        there is a reaction, they are close to the polynomials `values`.
        """
        load = self._load(target, values)
        if gap is not None:
            load += self._numbering.share(self._on_robin(self._traces, gap[self._robin]))
        x = self._solve(load, rest).take(self._numbering.index)
        modes, error = x @ self._basis.values, self._round_off(x, self._on.onto_cells(self._mass))
        return Correction(self._metric.gradient(modes), modes, error)
