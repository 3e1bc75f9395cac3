"""Keeps `shapes` from moving what a Function says about the flat mesh."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms.analysis import has_type

from ..._backend import Array, meshes, parallel
from ..._simplex import EPS, Cells, Curving, Simplices, functions, reference
from ...data import Field, Piecewise, Varying, terminals
from ._copies import Copy
from ._keys import Region
from ._transfer import Transfer

# Values that differ by under this share of their size are equal but for round-off.
_SAME = 1e-12
# Vertices are moved onto a shape by less than this share of their cells, and keep their facets.
_SNAPPED = 1e-5


def _is_users(function: fem.Function) -> bool:
    """Return whether a Function is meant on the flat mesh, unlike a solution on the true one."""
    original = function.original if isinstance(function, Copy) else function
    return functions.cells_with_shapes(original) is None


def _largest(modes: Array) -> Array:
    return np.abs(np.nan_to_num(modes)).max(axis=tuple(range(1, modes.ndim)), initial=0)


def _jumps(cells: Cells, modes: Array) -> Array:
    """Flag the interior facets between cells on which a Function has other means. Collective."""
    own = np.nan_to_num(modes[:, None, ..., 0]).repeat(cells.dim + 1, axis=1)
    beyond = cells.across(own)
    differs = np.abs(own - beyond) > _SAME * (np.abs(own) + np.abs(beyond))
    return differs.any(axis=tuple(range(2, own.ndim))) & ~cells.boundary


def _terminals_in(value: Any) -> Iterator[uc.Terminal]:
    if isinstance(value, uc.Expr):
        yield from terminals(value)
    elif isinstance(value, Varying):
        yield from _terminals_in([term.factors for term in value.terms])
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _terminals_in(item)


def interfaces(cells: Cells, data: list) -> list[Region]:
    """Return the facets across which the Functions in some data jump, if any. Collective."""
    flags = np.zeros(cells.facets.shape, bool)
    for function in functions.in_shared_order(cells.comm, _terminals_in(data)):
        if meshes.is_same_mesh(function.function_space.mesh, cells.mesh) and _is_users(function):
            flags |= _jumps(cells, functions.to_modes(function, cells.order))
    return [Region("interfaces", flags)] * parallel.anywhere(cells.comm, flags)


class Displacement(NamedTuple):
    """The cells and facets that `shapes` moves from their places in the user's mesh."""

    cells: Array  # (n,).
    facets: Array  # (n, dim + 1).
    kept: Array  # The facets that stay where they are, or are part of the model, (n, dim + 1).

    @classmethod
    def of(cls, cells: Cells, before: Curving | None, held: Array) -> "Displacement":
        """Compare the map of some cells with their map `before` the bending."""
        assert cells.curving is not None
        local, rows = reference.nodes(cells.dim, 4), np.flatnonzero(cells.kinds)
        moves = cells.curving.on(rows).at(local) - (before.on(rows).at(local) if before else 0)
        shares = np.zeros((cells.count, len(local)))
        shares[rows] = np.linalg.norm(moves, axis=1) - 16 * EPS * cells.reach[rows, None]
        shares /= cells.diameter[:, None]
        on_facets = (shares[:, None] * (local.T < 1e-9)).max(axis=2)
        return cls(shares.max(axis=1) > 1e-11, on_facets > 1e-11, held | (on_facets < _SNAPPED))

    def after(self, transfer: Transfer, cells: Cells) -> "Displacement":
        """Return the flags on the new `cells` of a transfer. Collective."""
        return Displacement(*(transfer.passed_on(flags, cells) > 0 for flags in self))

    def check(self, cells: Cells, field: Field) -> None:
        """Refuse a frozen field with a user's Function whose values are moved. Collective."""
        assert field.inputs is not None
        for index, part in enumerate(field.given):
            on = Simplices.flagged(cells, field.origin == index)
            is_plain = not isinstance(part, Piecewise) and not part.is_callable
            is_trace = on.facet is not None and is_plain and not has_type(part.value, uc.Derivative)
            found = functions.in_shared_order(cells.comm, part.terminals)
            for function in filter(_is_users, found):
                modes, name = field.inputs.stored(function), part.name
                values, is_moved = modes[on.cell], self.cells[on.cell]
                if is_trace:
                    degree = reference.degree_of(cells.dim, modes.shape[-1])
                    table = reference.trace(cells.dim, degree, degree)[on.facet]
                    values = np.einsum("n...m,nmk->n...k", values, table)
                    is_moved = self.facets[on.index]
                varies = _largest(values[..., 1:]) > _SAME * _largest(modes[on.cell])
                if place := cells.locate(on.onto_cells(1.0 * (varies & is_moved)) > 0):
                    raise ValueError(
                        f"{name} holds the Function {function.name!r}, which varies near {place}. "
                        "Its values there belong to the flat mesh, and not to the points of the "
                        "shape. Give a formula or a callable, or pass shapes={} for the mesh as "
                        "it is."
                    )
                is_used = cells.per_facet(self.cells & (on.onto_cells(np.ones(len(on))) > 0))
                if on.facet is None and (
                    place := cells.locate(_jumps(cells, modes) & is_used & ~self.kept)
                ):
                    raise ValueError(
                        f"{name} holds the Function {function.name!r}, which jumps near {place}, "
                        "across a facet that shapes has bent. Tag the cells on its two sides, or "
                        "give the Function to Problem with its jumps in place."
                    )
