"""Savings for a run with many goals, whose time goes into their adjoints."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._simplex import Cells
from ..intervals import Interval
from ..problem import Transfer

# More goals than this are many.
FEW = 8


def sample(names: Sequence[str | None]) -> list[str | None]:
    """Return a few names that are spread over all."""
    return list(names[:: -(len(names) // -FEW)])


def carried(
    intervals: Mapping[str | None, Interval], refinement: Transfer, cells: Cells
) -> dict[str | None, Interval]:
    """Return intervals on the new `cells`, which share out their parents' parts. Collective."""
    result = {}
    for name, found in intervals.items():
        density = refinement.inherit(found.width.shares / found.cells.volume)[: cells.count]
        result[name] = found._replace(
            cells=cells,
            width=found.width._replace(shares=density * cells.volume, dual=0.0),
            unresolved=np.zeros(cells.count, bool),
            adjoint=None,
            potential=None,
        )
    return result
