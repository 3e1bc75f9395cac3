"""A mesh that is glued to itself, along pairs of sides of which one is a translate of the other."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._backend import Array, Fetcher, parallel
from . import reference
from .cells import Cells, describe
from .points import Points, Simplices
from .reference import EPS
from .wiring import Wired

# Facets match if their vertices do within this share of the mesh's size, and within round-off.
_MATCH = 1e-11


class Rise(NamedTuple):
    """A function that is linear in each cell, and higher on each second side than on the first."""

    heights: Array  # Its values at the vertices, (n, dim + 1). They are 0 away from the seams.
    steps: Array  # By how much it exceeds its value across each facet.
    clash: str  # A place at which no function has these steps, or "".


def _nearest(cells: Cells, held: Array, places: Array, wanted: Array) -> Array:
    """Return the place of the point, on any rank, that is nearest to each wanted one. Collective.

    It is −1 where none is close.
    """
    comm, margin = cells.comm, 1e-6 * cells.extent + 1e-9 * np.abs(held).max(initial=0)
    box = held.min(axis=0, initial=np.inf) - margin, held.max(axis=0, initial=-np.inf) + margin
    asked = [((low <= wanted) & (wanted <= high)).all(axis=1) for low, high in comm.allgather(box)]
    found = (KDTree(held).query(x) for x in comm.alltoall([wanted[rows] for rows in asked]))
    answers = comm.alltoall([(gaps, places[rows]) for gaps, rows in found])
    least, result = np.full(len(wanted), np.inf), np.full(len(wanted), -1)
    for rows, (gaps, names) in zip(asked, answers, strict=True):
        result[rows] = np.where(gaps < least[rows], names, result[rows])
        least[rows] = np.minimum(gaps, least[rows])
    return result


class Glued(Wired):
    """Cells for which the facets of some sides are interior ones. All methods are collective.

    Attributes:
        seams: −k on the facets of the first side of the k-th pair, k on the second, and else 0.
        periods: The translation of each pair, (pairs, 3).
    """

    def __init__(self, cells: Cells, seams: Array) -> None:
        super().__init__(cells, seams != 0)
        self.seams, self._on = seams, Simplices.of_facets(cells, seams != 0)
        on, own, count = self._on, seams[seams != 0], int(parallel.largest(cells.comm, seams))
        x, kept = cells.x[on.cell[:, None], on.corners], ~cells.beyond[on.cell]
        terms = (on.measure * kept)[:, None] * np.c_[x.mean(axis=1) - cells.low, np.ones(len(on))]
        sums = parallel.reduced(cells.comm, parallel.add_rows(own + count, terms, 2 * count + 1))
        middles = sums[:, :3] / sums[:, 3:].clip(1e-300)
        self.periods = middles[count + 1 :] - middles[count - 1 :: -1]
        # The second side is moved onto the first, and each pair lies apart in a fourth coordinate.
        x = x - (own > 0)[:, None, None] * self.periods[np.abs(own) - 1, None]
        keys = (np.c_[x.mean(axis=1), sign * own * cells.extent] for sign in (1, -1))
        first = cells.comm.exscan(len(on)) or 0
        partners = _nearest(cells, next(keys), first + np.arange(len(on)), next(keys))
        self._partners = Fetcher(cells.comm, len(on), partners.clip(0))
        self._check(x, partners < 0)
        self.boundary = cells.boundary & (seams == 0)
        self._number_facets()

    def _swapped(self, values: Array) -> Array:
        return self._partners.deliver(values[self._partners.rows])

    def _check(self, x: Array, is_lost: Array) -> None:
        on, cells = self._on, self._cells
        if cells.curving is not None:
            local = Points(on, reference.nodes(on.dim, 3))
            moves = cells.curving.on(on.cell).at(local.in_cell).swapaxes(1, 2) @ cells.frame.T
            x = np.hstack([x, local.local @ x + moves])
        allowed = _MATCH * cells.extent + 32 * EPS * cells.reach[on.cell]
        is_lost |= np.abs(x - self._swapped(x)).max(axis=(1, 2)) > allowed
        is_lost |= self.leads[on.index] == self._swapped(self.leads[on.index])
        if parallel.anywhere(cells.comm, is_lost):
            middle = cells.first(cells.x[on.cell[:, None], on.corners].mean(axis=1), is_lost)
            raise ValueError(
                f"periodic has a facet at {describe(middle[: cells.mesh.geometry.dim])} that does "
                "not match any on the other side. The sides must be translates that face away from "
                "each other, and be meshed alike: call Gmsh's model.mesh.setPeriodic first."
            )

    def across(self, values: Array) -> Array:
        result = self._cells.across(values)
        result[self._on.index] = self._swapped(np.asarray(values[self._on.index], np.float64))
        return result

    def rise(self, rises: Array) -> Rise:
        """Return a function that is higher on the second side of each pair, by some `rises`."""
        basis: list[int] = []
        for pair in range(len(rises)):
            if np.linalg.matrix_rank(self.periods[[*basis, pair]], 1e-8 * self.extent) > len(basis):
                basis.append(pair)
        turns = (self.x - self.low) @ np.linalg.pinv(self.periods[basis])
        sums = self.at_vertices(np.dstack([turns, np.ones(self.facets.shape)]))
        # The copies of a vertex lie whole periods apart, so their mean is no irrational step away.
        heights = np.floor(turns - sums[..., :-1] / sums[..., -1:] + 1 / np.e) @ rises[basis]
        steps = np.sign(self.seams) * np.append(0, rises)[np.abs(self.seams)]
        own = heights[:, reference.entities(self.dim, self.dim - 1)]
        gaps = np.abs(own - self.across(own) - steps[..., None]).max(axis=2) * (self.seams != 0)
        return Rise(heights, steps, self.locate(gaps > 4 * EPS * np.abs(rises).sum()))


def seams_of(cells: Cells) -> Array | None:
    """Return the `seams` of cells that are glued, whether they are cut too or not."""
    return whole.seams if isinstance(whole := cells.whole, Glued) else None
