"""Dörfler marking over all ranks."""

import numbers
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..._backend import collective, parallel
from ..._simplex import EPS, Cells

# Indicators that agree this closely are tied: round-off must not split a symmetric pair.
_TIE = 1e-7


def check_theta(theta: Any) -> None:
    """Refuse a share outside (0, 1]."""
    if not isinstance(theta, numbers.Real) or not 0 < float(theta) <= 1:
        raise ValueError(f"theta is {theta!r}. Give a number above 0 and at most 1.")


def _owned_values(indicators: Any) -> parallel.Array:
    if not isinstance(indicators, fem.Function):
        raise TypeError(f"indicators is a {type(indicators).__name__}. Give estimate.indicators.")
    space = indicators.function_space
    if indicators.ufl_shape or space.ufl_element().embedded_superdegree:
        raise ValueError("indicators must have one value a cell. Give a scalar DG0 Function.")
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    values = indicators.x.array[space.dofmap.list[:count, 0]].astype(np.float64)
    with collective(space.mesh.comm):
        if (bad := ~np.isfinite(values) | (values < 0)).any():
            raise ValueError(f"indicators holds {values[bad][0]}. Give finite values of 0 or more.")
    return values


def mark(indicators: fem.Function, theta: float = 0.5) -> npt.NDArray[np.int32]:
    """Return this rank's owned cells of the smallest set that holds `theta` of Σ η_K².

    Cells tied with the last one, to a relative 1e-7, are marked too. Collective.

    Args:
        indicators: η_K, a DG0 Function such as `Estimate.indicators`.
        theta: The share, above 0 and at most 1.
    """
    check_theta(theta)
    values = _owned_values(indicators)
    return largest_share(indicators.function_space.mesh.comm, values, theta)


def _threshold(comm: Any, ascending: parallel.Array, tails: parallel.Array, goal: float) -> float:
    """Return the largest indicator from which on the squares sum to the goal. Collective."""
    if comm.size == 1:
        return ascending[np.count_nonzero(tails[1:-1] >= goal)]
    # Positive floats are ordered like their bit patterns, so this search ends on an indicator.
    low, high = 0, int(np.float64(1).view(np.int64)) + 1
    while high - low > 1:
        trials = np.arange(low, high, max((high - low) // 256, 1))
        sums = parallel.reduced(comm, tails[np.searchsorted(ascending, trials.view(np.float64))])
        last = int(np.flatnonzero(sums >= goal).max(initial=0))
        low, high = int(trials[last]), int(trials[last + 1]) if last + 1 < len(trials) else high
    return np.int64(low).view(np.float64)


def largest_share(comm: Any, values: parallel.Array, theta: float) -> npt.NDArray[np.int32]:
    """Return the cells that `mark` picks, from an array of indicators. Collective."""
    top = parallel.largest(comm, values)
    if top == 0 or theta == 1:
        return np.flatnonzero(values).astype(np.int32)
    ascending = np.sort(values / top)
    tails = np.append(np.cumsum(np.square(ascending[::-1]))[::-1], 0)
    goal = theta * parallel.total(comm, tails[0]) * (1 - 1e-11)
    threshold = _threshold(comm, ascending, tails, goal)
    return np.flatnonzero(values / top >= threshold * (1 - _TIE)).astype(np.int32)


def too_small(cells: Cells, marked: parallel.Array) -> bool:
    """Return whether coordinates could no longer tell the marked cells' children apart."""
    height = cells.dim * cells.volume[marked] / cells.area[marked].max(axis=1)
    resolution = np.maximum(1024 * EPS * cells.reach[marked], 1e-40 * cells.extent)
    if cells.setting.is_periodic:
        # Smaller facets would not find their partners.
        resolution += 1e-9 * cells.extent * cells.plain.boundary[marked].any(axis=1)
    if cells.radii is not None:
        # Vertices that are any closer would count as on the axis.
        resolution += 1e-10 * cells.high[0] * (cells.radii[marked] == 0).any(axis=1)
    return parallel.anywhere(cells.comm, height < resolution)
