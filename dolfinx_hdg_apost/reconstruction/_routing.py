"""Carries imbalances of cells to the boundary, as lowest-order fluxes along a tree.

Each cell drains through one facet, on its path of least resistance to an outlet. A reaction gives
a cell an outlet of its own. The tree is found by Dijkstra's algorithm on each rank, repeated until
no rank can offer another a shorter path, so it does not depend on the partition.
"""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from .._backend import Array, Scope, kernel, laplacian, parallel, petsc
from .._simplex import dense
from ..problem import DiscreteData


@kernel
def _shorten(
    neighbours: Array, resistance: Array, distance: Array, drain: Array, heap: Array, size: int
) -> None:
    """Spread the improved `distance` of some cells, and update each cell's `drain`.

    Those cells are the first `size` in heap[0], by increasing distance. heap[1] has the place of
    each cell in heap[0], or −1.
    """
    cell, place, key = heap[0], heap[1], np.empty(len(distance))
    for at in range(size):
        key[at] = distance[cell[at]]
    while size:
        c, reached, size = cell[0], key[0], size - 1
        last, at = cell[size], 0
        while 2 * at + 1 < size:
            child = 2 * at + 1
            child += key[child + 1] < key[child]
            if key[size] <= key[child]:
                break
            cell[at], key[at], place[cell[child]], at = cell[child], key[child], at, child
        cell[at], key[at], place[last] = last, key[size], at
        place[c] = -1
        for f in range(neighbours.shape[1]):
            other, offer = neighbours[c, f], reached + resistance[c, f]
            if other < 0 or not offer < distance[other]:
                continue
            distance[other], at = offer, place[other]
            for back in range(neighbours.shape[1]):
                drain[other] = back if neighbours[other, back] == c else drain[other]
            if at < 0:
                at, size = size, size + 1
            while at and offer < key[(at - 1) >> 1]:
                above = (at - 1) >> 1
                cell[at], key[at], place[cell[above]], at = cell[above], key[above], at, above
            cell[at], key[at], place[other] = other, offer, at


@kernel
def _accumulate(parent: Array, waiting: Array, loads: Array) -> None:
    """Add to each entry of `loads` all those upstream of it. Roots have the parent −1.

    `waiting` counts each cell's children, and is used up.
    """
    for start in range(len(parent)):
        c = start
        while waiting[c] == 0:
            waiting[c] = -1
            if parent[c] < 0:
                break
            loads[parent[c]] += loads[c]
            c = parent[c]
            waiting[c] -= 1


class Flows(NamedTuple):
    """The ways by which loads leave their cells."""

    facets: Array  # The integrals of a normal flux out of each cell, (n, dim + 1).
    absorbed: Array  # What its reaction takes up, (n,).

    def rest(self, loads: Array) -> Array:
        """Return what is left of some loads."""
        return loads - dense.row_sum(self.facets) - self.absorbed


class Network:
    """The cells as a network of resistors. All methods are collective.

    Attributes:
        inner: The energy ‖ā^(−1/2) φ‖² of the Raviart-Thomas field with a unit flow through
            one facet of the cell, (n, dim + 1).
        distance: The resistance of each cell's path to its outlet.
    """

    def __init__(self, data: DiscreteData) -> None:
        """Find the tree."""
        self._data, cells, d = data, data.cells, data.cells.dim
        # φ = (x − opposite vertex)/(d |K|).
        arms = dense.quadratic(data.metric.flux_gram, np.eye(d + 1)[:, 1:] - 1 / (d + 1))
        self.inner = arms @ (np.eye(d + 1) + 1 / ((d + 1) * (d + 2)))
        self.inner /= d * d * cells.volume[:, None]
        own = self.inner * cells.tie_breaker[:, None]
        # Dirichlet facets inside the mesh are outlets, as those on its boundary are.
        self._outer = cells.boundary | data.fixed
        self._neighbours = np.where(data.fixed, -1, cells.neighbours)
        self._resistance = own + self._across(own)
        with np.errstate(over="ignore"):
            outlet = data.robin.inverse_mean / data.natural.measure
            sink = (data.reaction.inverse_mean if data.reaction else 0) / cells.volume
        self._sink = np.where(sink > 0, sink, np.inf)
        self._resistance[data.natural.index] += np.where(outlet > 0, outlet, np.inf)
        drain, self.distance = self._find_tree()
        # The cells that drain, and the flat position of the facet through which each does.
        self._draining = np.flatnonzero(drain >= 0)
        self._outlets = (d + 1) * self._draining + drain[self._draining]

    def _across(self, values: Array) -> Array:
        result = self._data.cells.across(values)
        result[self._data.dirichlet.index] = 0
        return result

    def _find_tree(self) -> tuple[Array, Array]:
        cells, distance = self._data.cells, np.where(self._data.bodies.root, 0, self._sink)
        seeds, drain = np.isfinite(distance), np.full(cells.count, -1)
        heap = np.full((2, cells.count), -1)
        edge = np.divmod(np.flatnonzero(self._neighbours < 0), cells.dim + 1)
        offers = np.where(self._outer[edge], 0, np.inf) + self._resistance[edge]
        while True:
            shorter = offers < distance[edge[0]]
            np.minimum.at(distance, edge[0], offers)
            shorter &= offers == distance[edge[0]]
            drain[edge[0][shorter]], seeds[edge[0][shorter]] = edge[1][shorter], True
            if not parallel.anywhere(cells.comm, seeds):
                return drain, distance
            changed = np.flatnonzero(seeds)
            changed = changed[np.argsort(distance[changed])]
            heap[0, : len(changed)], heap[1, changed] = changed, np.arange(len(changed))
            _shorten(self._neighbours, self._resistance, distance, drain, heap, len(changed))
            if cells.comm.size == 1:
                return drain, distance
            offers = cells.across(cells.per_facet(distance))[edge] + self._resistance[edge]
            seeds[:] = False

    def drain(self, loads: Array) -> Flows:
        """Return flows along the tree that sum to `loads` in each cell.

        The loads of a floating body must sum to zero.
        """
        cells, outlets = self._data.cells, self._outlets
        parent = np.full(cells.count, -1)
        parent[self._draining] = beyond = self._neighbours.take(outlets)
        crossing = outlets[(beyond < 0) & ~self._outer.take(outlets)]
        children = np.bincount(parent + 1, minlength=cells.count + 1)[1:]
        out, loads, flows = np.zeros(cells.count), loads.copy(), np.zeros(cells.facets.shape)
        while True:
            _accumulate(parent, children.copy(), loads)
            out += loads
            sent = loads[crossing // (cells.dim + 1)]
            if not parallel.anywhere(cells.comm, sent != 0):
                break
            flows.put(crossing, sent)
            loads = dense.row_sum(self._across(flows))
        flows.put(outlets, out[self._draining])
        out[self._draining] = 0
        return Flows(flows - self._across(flows), out * np.isfinite(self._sink))

    def diffuse(self, loads: Array) -> Flows:
        """Return the flows of least energy that sum, nearly, to `loads`."""
        cells, comm, n = self._data.cells, self._data.cells.comm, self._data.cells.count
        conductance = 1 / self._resistance
        rows = np.arange(*cells.index_map.local_range)[:, None]
        others = np.where(self._outer, -1, cells.across(cells.per_facet(rows[:, 0])))
        diagonal = conductance.sum(axis=1) + self._data.bodies.root / self.inner[:, 0]
        diagonal += 1 / self._sink
        with closing(Scope(comm)) as scope:
            matrix = petsc.create_square(scope, comm, np.full(n, cells.dim + 2))
            entries = np.column_stack([diagonal, -conductance])
            petsc.add_blocks(matrix, rows, np.column_stack([rows, others]), entries)
            matrix.assemble()
            scaling, cycle = laplacian.prepare(scope, matrix)
            load, result = (scope.own(vector) for vector in matrix.createVecs())
            load.array[:] = loads * scaling
            options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "ksp_max_it": 100}
            petsc.create_solver(scope, matrix, options | cycle).solve(load, result)
            level = np.nan_to_num(result.array_r * scaling, posinf=0, neginf=0)
        potential = cells.per_facet(level)
        return Flows(conductance * (potential - self._across(potential)), level / self._sink)

    def energy(self, flows: Flows) -> float:
        """Return the flows' energy norm in the network, in which facets do not interact."""
        with np.errstate(invalid="ignore"):
            pairs = zip(flows, (self._resistance, self._sink), strict=True)
            facets, cells = (np.where(q != 0, resistance * q * q, 0) for q, resistance in pairs)
        energy = (facets.sum() + facets[self._outer].sum()) / 2 + cells.sum()
        return parallel.total(self._data.cells.comm, energy) ** 0.5

    def balance(self, loads: Array, is_negligible: Callable[[float], bool]) -> Flows:
        """Return flows that sum to `loads`: along the tree, unless that costs too much energy."""
        flows = self.drain(loads)
        if is_negligible(energy := self.energy(flows)):
            return flows
        spread = self.diffuse(loads)
        spread = Flows(*map(np.add, spread, self.drain(spread.rest(loads))))
        return spread if self.energy(spread) < energy else flows
