"""Whether the Dirichlet data are continuous, and have square integrable derivatives."""

from collections.abc import Callable

import numpy as np

from ..._backend import Array, parallel
from ..._simplex import Cells, Points, Simplices, dense, describe, reference
from ...data import Field, Leaves, Moments, boundary, projection

# Two formulas are compared along an edge by their projections of this degree.
_DEGREE = 14


class Continuity:
    """Collects what is found on each Dirichlet facet. All methods are collective.

    Its arrays are shaped like the facets of all cells, (n, dim + 1).

    Attributes:
        height: The height of the largest jump that was found, or 0.
        sampled: Flags the facets on which g or its derivative has no finite range.
        unproven: Flags the facets on which no jump was found, but none was ruled out.
        unresolved: Flags the facets on which the derivative does not seem to be square integrable.
    """

    def __init__(self, cells: Cells, g: Field, noise: float) -> None:
        """Differences up to the `noise` are round-off."""
        self._field, self._cells, self._noise = g, cells, noise
        self.height = np.zeros(cells.facets.shape)
        self.sampled, self.unproven, self.unresolved = np.zeros((3, *cells.facets.shape), bool)
        self._largest: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)

    def _note(self, on: Simplices, heights: Array, places: Array) -> None:
        if len(rows := np.flatnonzero(heights > 0)):
            np.maximum.at(self.height, on[rows].index, heights[rows])
            # Rounded, so that equal jumps are told apart by their places on any partition.
            sizes = heights[rows].astype(np.float32)
            best = np.lexsort([*places[rows].T[::-1], sizes])[-1]
            self._largest = max(self._largest, (float(sizes[best]), *places[rows[best]].tolist()))

    def compare(self, points: Points, gaps: Array) -> None:
        """Take how far g is from its mean over the facets that meet at some points."""
        if (gaps > self._noise).any():
            worst = np.arange(len(gaps)), gaps.argmax(axis=1)
            heights = 2 * gaps[worst] * (gaps[worst] > self._noise)
            self._note(points.on, heights, points.x[:, *worst].T)

    def compare_on_edges(self, on: Simplices, mean: Callable[[Array], Array]) -> None:
        """Compare the facets at each edge. `mean` averages rows over those facets."""
        field = self._field
        numbers = boundary.formula_numbers(field)[field.origin[on.index]].astype(float)
        differs = mean(1.0 * ((numbers < 0) | (mean(numbers) != numbers))) > 0
        if not parallel.anywhere(on.cells.comm, differs):
            return
        edges, table = on[differs], np.zeros((len(on), _DEGREE + 3))
        found = projection.project(edges, field, field.evaluate, Moments(_DEGREE, _DEGREE // 2))
        errors = np.transpose([found.error, found.oscillation]) / np.sqrt(edges.measure)[:, None]
        table[differs] = np.hstack([found.modes, errors])
        others = mean(table)[differs]
        gaps, errors = found.modes - others[:, :-2], errors + others[:, -2:]
        is_real = dense.norms(gaps) > errors[:, 0] + self._noise
        local = reference.rule(1, 2 * _DEGREE)[0]
        values = np.abs(reference.evaluate(gaps, local)) * is_real[:, None]
        self.compare(Points(edges, local), values)
        self.unproven[edges[errors[:, 1] > self._noise].index] = True

    def examine(self, leaves: Leaves) -> None:
        """Look inside the facets or edges on which g and its derivatives were resolved."""
        heights, places, is_open = boundary.find_jumps(self._field, leaves, self._noise)
        self._note(on := leaves.integrand.on, heights, places)
        self.sampled[on[leaves.sampled].index] = True
        self.unproven[on[is_open].index] = True
        self.unresolved[on[leaves.unresolved].index] = True

    def largest_jump(self) -> str:
        """Return the size and the place of the largest jump for a message, or ""."""
        height, *place = max(self._cells.comm.allgather(self._largest))
        place = np.array(place[: self._cells.mesh.geometry.dim])
        return f"a jump of about {height:.2g} at {describe(place)}" if height else ""
