"""Some functions on a set of simplices, with their graphs and their samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._backend import Array
from ..._simplex import Simplices, dense
from .._graph import Formula, Spline
from .._ranges import Range, Ranges, Restriction, Switch, range_of, ranges
from ._pieces import Pieces

# Ranges are taken of so many pieces at a time, which keeps their tables in cache.
_BATCH = 2048


@dataclass(frozen=True)
class Integrand:
    """A function with `width` components."""

    on: Simplices  # The simplices on which the function is wanted.
    width: int
    formulas: Sequence[Formula | None]  # The graphs, or None where there is none.
    choice: Array  # The graph that holds on each simplex.
    # Takes pieces and barycentric points, and returns checked values, (m, q, width).
    sample: Callable[[Pieces, Array], Array]
    # Takes pieces and the round-off that the sizes of samples suggest, and returns the true one.
    noise: Callable[[Pieces, Array], Array] | None = None
    positive: tuple[int, ...] = ()  # The components whose range must be, to count as finite.
    start: Pieces | None = None  # The pieces to begin with, which need not tile the simplices.

    @property
    def nodes(self) -> int:
        """The size of its largest graph."""
        return max((len(formula.nodes) for formula in self.formulas if formula), default=0)

    @property
    def is_opaque(self) -> Array:
        """Flags the simplices on which the function has no graph."""
        return np.array([formula is None for formula in self.formulas], bool)[self.choice]

    @cached_property
    def edges(self) -> dict[tuple[int, int], Array]:
        """The inner edges of its tables, by the numbers of a graph and of an argument in that."""
        found: dict[tuple[int, int], Array] = {}
        for index, formula in enumerate(self.formulas):
            nodes = formula.nodes if formula else []
            for node in (node for node in nodes if isinstance(node.operation, Spline)):
                for operand, ends in zip(node.operands, node.operation.edges, strict=True):
                    key = index, nodes.index(operand)
                    found[key] = np.union1d(found.get(key, []), ends[1:-1])
        return found

    def ranges(self, pieces: Pieces, case: Restriction | None = None, **options: object) -> Ranges:
        """Return the ranges on some pieces. The function `ranges` describes the options."""
        count, vertices = pieces.corners.shape[:2]
        unknown = Range.constant(np.nan, vertices).table
        tables, switch = np.empty((self.width, len(unknown), count)), Switch.none(count, vertices)
        cases, origins = [np.zeros((0, self.width, 3))], [np.zeros(0, np.int64)]
        formulas, snapped = [*self.formulas, None], np.zeros(count)
        choice = np.where(pieces.blind, len(self.formulas), self.choice[pieces.owner])
        for index in np.flatnonzero(np.bincount(choice)):
            chosen = np.flatnonzero(choice == index)
            if (formula := formulas[index]) is None:
                tables[:, :, chosen] = unknown
                continue
            for part in dense.batches(len(chosen), 1, _BATCH):
                rows = part if len(chosen) == count else chosen[part]
                found = _ranges(formula, pieces[rows], case and _taken(case, rows), options)
                for target, u in zip(tables, found.outputs, strict=True):
                    target[:, rows] = u.table
                for target, source in zip(switch, found.switch, strict=True):
                    target[rows] = source
                snapped[rows] = found.snapped
                cases.append(found.cases)
                origins.append(chosen[part][found.origin])
        outputs = list(map(Range, tables))
        return Ranges(outputs, switch, np.concatenate(cases), np.concatenate(origins), snapped)


def _taken(case: Restriction, rows: Array | slice) -> Restriction:
    return Restriction(*(array[rows] for array in case))


def _ranges(formula: Formula, pieces: Pieces, case: Restriction | None, options: dict) -> Ranges:
    def read(item: object, rows: Array) -> Range:
        return range_of(item, pieces.of[pieces.owner[rows]], pieces.corners[rows])

    return ranges(formula, read, pieces.corners.shape[:2], case, **options)
