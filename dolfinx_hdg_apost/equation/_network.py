"""Carries imbalances of cells to the boundary or into a mass, as lowest-order fluxes along a tree.

Each cell drains through one outlet, on its path of least resistance. Each rank finds shortest
paths until no rank can offer another a shorter one, so the tree does not depend on the partition.
A floating conductor passes all that it gets to one cell.

*Flows* are arrays (n, dim + 2): the integral of the flux out of each facet of a cell, and last the
load that a mass absorbs inside the cell.
"""

from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._backend import Array, Scope, kernel, laplacian, parallel, petsc
from .._simplex import Cells, Metric, dense
from ._conductors import Conductors
from ._masses import Mass


@kernel
def _accumulate(parent: Array, waiting: Array, loads: Array) -> None:
    """Add to each entry of `loads` all entries upstream. Roots have the parent −1.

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


def _shortest_paths(
    neighbours: Array, resistance: Array, seeds: Array, offers: Array
) -> tuple[Array, Array]:
    """Return each cell's distance from some seeds that start at the `offers`, and its next cell."""
    count, width = neighbours.shape
    # One more node leads to the seeds. An outlet without a neighbour leads back to that node.
    ends = np.append(np.where(neighbours < 0, count, neighbours), seeds).astype(np.int32)
    starts = np.append(np.arange(0, neighbours.size + 1, width), len(ends)).astype(np.int32)
    graph = scipy.sparse.csr_array((np.append(resistance, offers), ends, starts), (count + 1,) * 2)
    distance, parent = scipy.sparse.csgraph.dijkstra(graph, indices=count, return_predecessors=True)
    return distance[:count], parent[:count]


class Network:
    """The cells as a network of resistors. All methods are collective.

    Attributes:
        inner: The energy ‖ā^(−1/2) φ‖² of the Raviart-Thomas field with a unit flow through
            one facet of the cell, (n, dim + 1).
    """

    def __init__(
        self,
        cells: Cells,
        metric: Metric,
        fixed: Array,
        conductors: Conductors,
        masses: Iterable[Mass],
        roots: Array,
    ) -> None:
        """Find the tree to the `fixed` facets, the masses and the `roots` of floating bodies."""
        self._cells, self._held, self._roots, d = cells, np.nonzero(fixed), roots, cells.dim
        self._conductors, self._exits = conductors, np.zeros(fixed.shape, bool)
        # φ = (x − opposite vertex)/(d |K|).
        arms = dense.quadratic(metric.flux_gram, np.eye(d + 1)[:, 1:] - 1 / (d + 1))
        self.inner = arms @ (np.eye(d + 1) + 1 / ((d + 1) * (d + 2)))
        self.inner /= d * d * cells.volume[:, None]
        # Dirichlet facets inside the mesh are outlets, as those on its boundary are.
        self._is_outlet = np.ones((cells.count, d + 2), bool)
        self._is_outlet[:, :-1] = cells.boundary | fixed
        self._is_end = self._is_outlet.copy()
        self._is_end[:, :-1] &= ~conductors.flags
        self._neighbours = np.full((cells.count, d + 2), -1, np.int32)
        self._neighbours[:, :-1] = np.where(fixed, -1, cells.neighbours)
        self._resistance = np.zeros((cells.count, d + 2))
        self._resistance[:, :-1] = self.inner * cells.tie_breaker[:, None]
        for mass in masses:
            with np.errstate(over="ignore"):
                resistance = mass.inverse_mean / mass.on.measure
            self._resistance[mass.outlets] += np.where(resistance > 0, resistance, np.inf)
        self._resistance += self._across(self._resistance)
        if place := cells.locate(((drain := self._find_tree()) < 0) & ~roots):
            raise ValueError(
                f"The body at {place} is held or cooled so weakly that its resistance overflows. "
                "Rescale the data, or leave out a term that is so small."
            )
        # The cells that drain, and the flat position in the flows through which each does.
        self._draining = np.flatnonzero(drain >= 0)
        self._drains = (d + 2) * self._draining + drain[self._draining]

    def _across(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        result[:, :-1] = self._cells.across(values[:, :-1])
        result[self._held] = 0
        return result

    def closing(self, flows: Array) -> Array | float:
        """Return flows through facets that leave the conductors with nothing of those given."""
        conductors = self._conductors
        return -conductors.spread(conductors.sum(flows)) * self._exits if conductors.count else 0.0

    def _received(self, flows: Array) -> Array:
        """Return what enters through each facet, of some flows that leave other cells."""
        result = self._across(flows)
        result[:, :-1] -= self.closing(flows[:, :-1])
        return result

    def _find_exits(self, distance: Array, known: Array) -> None:
        """Move the exit of each conductor that is now nearer than is `known`, and lower that."""
        conductors, ways = self._conductors, distance[:, None] + self._resistance[:, :-1]
        least, first = conductors.least(ways), self._cells.index_map.local_range[0] * ways.shape[1]
        places = first + np.arange(ways.size).reshape(ways.shape)
        places = np.where(ways == conductors.spread(least), places, np.inf)
        is_moved = conductors.spread(least < known) > 0
        self._exits[is_moved] = (places == conductors.spread(conductors.least(places)))[is_moved]
        np.minimum(known, least, out=known)

    def _find_tree(self) -> Array:
        """Return the column of the flows through which each cell drains, or −1 for a root."""
        cells, neighbours, resistance = self._cells, self._neighbours, self._resistance
        distance, drain = np.full(cells.count, np.inf), np.full(cells.count, -1)
        cell, column = ends = np.nonzero((neighbours < 0) & (resistance < np.inf))
        offers = np.where(self._is_end[ends], resistance[ends], np.inf)
        conductors, hubs = self._conductors, np.full(self._conductors.count, np.inf)
        while True:
            best = np.where(self._roots, 0, np.inf)
            np.minimum.at(best, cell, offers)
            if not parallel.anywhere(cells.comm, is_seed := best < distance):
                return drain
            if len(seeds := np.flatnonzero(is_seed)):
                found, parent = _shortest_paths(
                    neighbours[:, :-1], resistance[:, :-1], seeds, best[seeds]
                )
                # Only a strictly shorter path counts, or two ranks might drain into each other.
                is_shorter = found < distance
                for facet in range(cells.dim + 1):
                    drain[is_shorter & (neighbours[:, facet] == parent)] = facet
                is_taken = (
                    is_shorter[cell] & (parent[cell] == cells.count) & (offers == found[cell])
                )
                drain[cell[is_taken]], distance = column[is_taken], np.minimum(distance, found)
            if cells.comm.size == 1 and not conductors.count and cells is cells.plain:
                return drain
            beyond = self._across(np.broadcast_to(distance[:, None], resistance.shape))
            if conductors.count:
                self._find_exits(distance, hubs)
                beyond[:, :-1] += conductors.spread(hubs)
            offers = beyond[ends] + resistance[ends]

    def drain(self, loads: Array) -> Array:
        """Return flows along the tree that sum to `loads`. A floating body's must sum to zero."""
        cells, drains = self._cells, self._drains
        parent = np.full(cells.count, -1)
        parent[self._draining] = beyond = self._neighbours.take(drains)
        crossing = drains[(beyond < 0) & ~self._is_end.take(drains)]
        children = np.bincount(parent + 1, minlength=cells.count + 1)[1:]
        out, loads, flows = np.zeros(cells.count), loads.copy(), np.zeros(self._resistance.shape)
        while True:
            _accumulate(parent, children.copy(), loads)
            out += loads
            sent = loads[crossing // (cells.dim + 2)]
            if not parallel.anywhere(cells.comm, sent != 0):
                break
            flows.put(crossing, sent)
            loads = dense.row_sum(self._received(flows))
        flows.put(drains, out[self._draining])
        return flows - self._received(flows)

    def diffuse(self, loads: Array) -> Array:
        """Return the flows of least energy that sum, nearly, to `loads`."""
        cells, comm, conductance = self._cells, self._cells.comm, 1 / self._resistance
        rows = np.arange(*cells.index_map.local_range)[:, None]
        others = np.where(self._is_outlet, -1, self._across(rows + 0 * conductance))
        diagonal = conductance.sum(axis=1) + self._roots / self.inner[:, 0]
        with closing(Scope(comm)) as scope:
            matrix = petsc.create_square(scope, comm, np.full(cells.count, cells.dim + 2))
            entries = np.column_stack([diagonal, -conductance])
            petsc.add_blocks(matrix, rows, np.column_stack([rows, others]), entries)
            matrix.assemble()
            scaling, cycle = laplacian.prepare(scope, matrix)
            load, result = (scope.own(vector) for vector in matrix.createVecs())
            load.array[:] = loads * scaling
            options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "ksp_max_it": 100}
            petsc.create_solver(scope, matrix, options | cycle).solve(load, result)
            level = np.nan_to_num(result.array_r * scaling, posinf=0, neginf=0)
        potential = np.broadcast_to(level[:, None], conductance.shape)
        return conductance * (potential - self._across(potential))

    def energy(self, flows: Array) -> float:
        """Return the flows' energy norm in the network, in which facets do not interact."""
        with np.errstate(invalid="ignore"):
            squares = np.where(flows != 0, self._resistance * flows * flows, 0)
        energy = (squares.sum() + squares[self._is_outlet].sum()) / 2
        return parallel.total(self._cells.comm, energy) ** 0.5

    def balance(self, loads: Array, is_negligible: Callable[[float], bool]) -> Array:
        """Return flows that sum to `loads`: along the tree, unless that costs too much energy."""
        flows = self.drain(loads)
        if is_negligible(energy := self.energy(flows)):
            return flows
        spread = self.diffuse(loads)
        spread[:, :-1] += self.closing(spread[:, :-1])
        spread += self.drain(loads - dense.row_sum(spread))
        return spread if self.energy(spread) < energy else flows
