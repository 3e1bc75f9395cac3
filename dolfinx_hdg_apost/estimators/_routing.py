"""Carries imbalances of cells to the boundary, as lowest-order fluxes along a tree.

Each cell drains through one facet, on its path of least resistance to an outlet. The tree is
found by Dijkstra's algorithm on each rank, repeated until no rank can offer another a shorter
path, so it does not depend on the partition.
"""

import heapq
from contextlib import ExitStack

import numpy as np

from .._numerics import parallel, petsc
from .._numerics.jit import kernel
from .._numerics.parallel import Array
from ..solver._bodies import tie_breaker
from ..solver._discretization import Discretization
from ..solver._multigrid import AMG_OPTIONS


@kernel
def _shorten(
    neighbours: Array, resistance: Array, seeds: Array, distance: Array, drain: Array
) -> None:
    """Spread the improved `distance` of the cells `seeds`, and update each cell's `drain`."""
    heap = [(distance[c], c) for c in seeds]
    heapq.heapify(heap)
    while heap:
        reached, c = heapq.heappop(heap)
        if reached > distance[c]:
            continue
        for f in range(neighbours.shape[1]):
            other, offer = neighbours[c, f], reached + resistance[c, f]
            if other >= 0 and offer < distance[other]:
                distance[other] = offer
                for back in range(neighbours.shape[1]):
                    if neighbours[other, back] == c:
                        drain[other] = back
                heapq.heappush(heap, (offer, other))


@kernel
def _accumulate(parent: Array, loads: Array) -> None:
    """Add to each entry of `loads` all those upstream of it. Roots have the parent −1."""
    waiting = np.zeros(len(parent), np.int64)
    for c in parent:
        if c >= 0:
            waiting[c] += 1
    for start in range(len(parent)):
        c = start
        while waiting[c] == 0:
            waiting[c] = -1
            if parent[c] < 0:
                break
            loads[parent[c]] += loads[c]
            c = parent[c]
            waiting[c] -= 1


class Network:
    """The cells as a network of resistors. All methods are collective.

    Flows are integrals of a normal flux out of each cell, (n, dim + 1).

    Attributes:
        inner: The energy ‖ā^(−1/2) φ‖² of the Raviart-Thomas field with a unit flow through
            one facet of the cell, (n, dim + 1).
    """

    def __init__(self, data: Discretization) -> None:
        """Find the tree."""
        self._data, cells, d = data, data.cells, data.cells.dim
        # φ = (x − opposite vertex)/(d |K|).
        corners = np.eye(d + 1)[1:] - 1 / (d + 1)
        arms = np.square((data.coefficient.whiten @ cells.jacobian).reshape(-1, d) @ corners)
        arms = arms.reshape(-1, d, d + 1).sum(axis=1)
        self.inner = arms + arms.sum(axis=1, keepdims=True) / ((d + 1) * (d + 2))
        self.inner /= d * d * cells.volume[:, None]
        own = self.inner * tie_breaker(cells)[:, None]
        self._resistance = own + cells.across(own)
        with np.errstate(divide="ignore", over="ignore"):
            transfer = np.abs(data.natural.measure * data.transfer.modes[:, 0])
            self._resistance[data.natural.index] += 1 / transfer
        self._find_tree()

    def _find_tree(self) -> None:
        cells, root = self._data.cells, self._data.bodies.root
        distance, self._drain = np.where(root, 0, np.inf), np.full(cells.count, -1)
        seeds, beyond = root, np.where(cells.boundary, 0, np.inf)
        while True:
            offers = beyond + self._resistance
            best = offers.argmin(axis=1)
            offer = offers[np.arange(cells.count), best]
            shorter = offer < distance
            distance[shorter], self._drain[shorter] = offer[shorter], best[shorter]
            if not parallel.anywhere(cells.comm, seeds | shorter):
                break
            changed = np.flatnonzero(seeds | shorter)
            _shorten(cells.neighbours, self._resistance, changed, distance, self._drain)
            seeds, beyond = np.zeros_like(root), cells.across(cells.per_facet(distance))
        self._drains = np.arange(cells.dim + 1) == self._drain[:, None]

    def drain(self, loads: Array) -> Array:
        """Return flows along the tree that sum to `loads` over each cell's facets.

        The loads of a floating body must sum to zero.
        """
        cells = self._data.cells
        parent = np.where(self._drains, cells.neighbours, -1).max(axis=1)
        crossing = self._drains & (cells.neighbours < 0) & ~cells.boundary
        out, loads = np.zeros(cells.count), loads.copy()
        while True:
            _accumulate(parent, loads)
            out += loads
            sent = crossing * loads[:, None]
            if not parallel.anywhere(cells.comm, sent != 0):
                break
            loads = cells.across(sent).sum(axis=1)
        flows = self._drains * out[:, None]
        return flows - cells.across(flows)

    def diffuse(self, loads: Array) -> Array:
        """Return the flows of least energy that sum, nearly, to `loads`."""
        cells, comm, n = self._data.cells, self._data.cells.comm, self._data.cells.count
        conductance = 1 / self._resistance
        rows = np.arange(*cells.index_map.local_range)[:, None]
        others = np.where(cells.boundary, -1, cells.across(cells.per_facet(rows[:, 0])))
        diagonal = conductance.sum(axis=1) + self._data.bodies.root / self.inner[:, 0]
        with ExitStack() as stack:
            matrix = petsc.create_matrix(stack, comm, (n, n), (cells.dim + 2, cells.dim + 1))
            entries = np.column_stack([diagonal, -conductance])
            petsc.add_blocks(matrix, rows, np.column_stack([rows, others]), entries)
            matrix.assemble()
            scaling = petsc.equilibrate(stack, matrix).array_r
            load, result = (petsc.own(stack, vector) for vector in matrix.createVecs())
            load.array[:] = loads * scaling
            options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0, "ksp_max_it": 100}
            petsc.create_solver(stack, matrix, options | AMG_OPTIONS).solve(load, result)
            potential = cells.per_facet(np.nan_to_num(result.array_r * scaling, posinf=0, neginf=0))
        return conductance * (potential - cells.across(potential))

    def energy(self, flows: Array) -> float:
        """Return the flows' energy norm in the network, in which facets do not interact."""
        share = np.where(self._data.cells.boundary, 1, 0.5)
        resistance = np.where(flows != 0, self._resistance, 0)
        return parallel.total(self._data.cells.comm, share * resistance * flows**2) ** 0.5

    def balance(self, loads: Array, negligible: float) -> Array:
        """Return flows that sum to `loads`: along the tree, unless that costs too much energy."""
        flows = self.drain(loads)
        if (energy := self.energy(flows)) <= negligible:
            return flows
        spread = self.diffuse(loads)
        spread += self.drain(loads - spread.sum(axis=1))
        return spread if self.energy(spread) < energy else flows
