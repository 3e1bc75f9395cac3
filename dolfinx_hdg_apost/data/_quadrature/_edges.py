"""The edges of tables that cross some pieces, and the strips between them."""

import numpy as np

from ..._backend import Array
from ..._simplex import EPS
from ._integrand import Integrand
from ._piece_bounds import PieceBounds
from ._pieces import Pieces

# A table with no more edges along an axis is cut at all of them, whatever the errors are.
_SMALL = 32


class Crossings:
    """The edges that the subject of each piece's switch crosses, if that is one of a table.

    Attributes:
        count: The number of edges that cross each piece.
        is_urgent: Flags the pieces whose cut is so cheap that no error is needed to ask for it.
    """

    def __init__(self, integrand: Integrand, found: PieceBounds) -> None:
        self._found, self._edges = found, np.zeros(1)
        self.count, self._first = np.zeros((2, len(found)), np.int64)
        self.is_urgent = np.ones(len(found), bool)
        for (index, subject), edges in integrand.edges.items():
            is_mine = (integrand.choice[found.pieces.owner] == index) & (found.subject == subject)
            rows = np.flatnonzero(is_mine & ~found.singular & np.isin(found.threshold, edges))
            values, margin = found.levels[rows] + found.threshold[rows, None], self._margin(rows)
            first = np.searchsorted(edges, values.min(axis=1) + margin)
            last = np.searchsorted(edges, values.max(axis=1) - margin)
            self.count[rows], self._first[rows] = (last - first).clip(1), first + len(self._edges)
            self.is_urgent[rows] = integrand.on.dim == 1 or len(edges) <= _SMALL
            self._edges = np.concatenate([self._edges, edges])

    def _margin(self, rows: Array) -> Array:
        """Return how near to a vertex an edge is left to a cut of its own."""
        sizes = np.abs(self._found.levels[rows]).max(axis=1) + np.abs(self._found.threshold[rows])
        return 64 * EPS * sizes

    @property
    def cost(self) -> Array:
        """About how many pieces each becomes, until no edge crosses them."""
        dim = self._found.pieces.of.dim
        return (
            np.where(self._found.thickness == 0, 2.0**dim - 1, self.count ** (dim - 1)) * self.count
        )

    def strips(self, chosen: Array) -> Pieces:
        """Return some pieces, cut along all their edges."""
        found, counts = self._found, self.count[rows := np.flatnonzero(chosen)] + 1
        strip = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        rows = rows.repeat(counts)
        bounds = []
        for sign, edge in ((1, strip - 1), (-1, strip)):
            level = self._edges.take(self._first[rows] + edge, mode="clip") - found.threshold[rows]
            levels = sign * (found.levels[rows] - level[:, None])
            levels *= np.abs(levels) > self._margin(rows)[:, None]
            bounds.append(np.where(((edge < 0) | (edge == self.count[rows]))[:, None], 1.0, levels))
        pieces, both = found.pieces[rows], np.stack(bounds, axis=2)
        for side in range(2):
            pieces, origin, within = pieces.cut(both[..., side])
            both = within @ both[origin]
            is_kept = both[..., side].sum(axis=1) > 0
            pieces, both = pieces[is_kept], both[is_kept]
        return pieces
