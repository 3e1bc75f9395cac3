"""The round-off between the modes of a Function and the datum that the user gave."""

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import basix
import ffcx
import numpy as np
from dolfinx import fem

from .._backend import Array, compat
from .._simplex import EPS, functions, reference

# For a copy: the round-off that it has inherited, and whether its original `is_spread`.
_origins: WeakKeyDictionary[fem.Function, tuple[Array, bool]] = WeakKeyDictionary()


def hand_down(original: fem.Function, copy: fem.Function, error: Array) -> None:
    """Record that a copy on another mesh has this `round_off` from the parents of its cells."""
    _origins[copy] = error, is_spread(original)


def is_spread(function: fem.Function) -> bool:
    """Return whether a Piola map has spread the round-off of each component over the others."""
    if function in _origins:
        return _origins[function][1]
    return functions.is_mapped(function.ufl_element())


@cache
def _interpolation_gain(dim: int, degree: int) -> float:
    """Return the size of the terms by which nodal values in [−1, 1] come back from their modes."""
    table = reference.interpolator(dim, degree)
    values = reference.to_nodes(np.eye(len(table)), dim)
    return float((np.abs(table).sum(axis=0) @ np.abs(values)).max())


@cache
def _reading_errors(element: Any, dim: int, degree: int) -> tuple[float, float]:
    """Return the error in an element's values at the nodes, per size and per variation of them.

    Basix's tables are hundreds of ε off for some elements. FFCx prints 16 digits of them, and
    takes what is near −1, 0 or 1 for that. Then values no longer give the unknowns that gave them.
    """
    if element.sub_elements:
        return tuple(np.max([_reading_errors(e, dim, degree) for e in element.sub_elements], 0))
    if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
        return 0.0, 0.0
    if not element.embedded_superdegree:
        return 0.0, 0.0
    element, options = element.basix_element, ffcx.get_options()
    table = element.tabulate(0, np.ascontiguousarray(reference.nodes(dim, degree)[:, 1:]))[0]
    for whole in (-1, 0, 1):
        table[np.isclose(table, whole, options["table_rtol"], options["table_atol"])] = whole
    spread = np.kron(np.eye(table.shape[2]), reference.lagrange_values(degree, element.points))
    table = np.vstack(table.transpose(2, 0, 1))
    # Hermite's unknowns take derivatives, and not values alone.
    has_slopes = element.interpolation_nderivs > 0
    unknowns = np.linalg.pinv(table) if has_slopes else element.interpolation_matrix @ spread
    again = table @ unknowns
    error = np.abs(again @ again - again).sum(axis=1).max()
    if np.isin(table, (0, 1)).all() and (table.sum(axis=1) == 1).all():
        return 0.0, error
    return error + 4 * EPS * (np.abs(table) @ np.abs(unknowns).sum(axis=1)).max(), 0.0


def _thinness(function: fem.Function, count: int, dim: int) -> Array:
    """Return how far the terms of the Jacobian's determinant may exceed it, on the first cells."""
    msh = function.function_space.mesh
    x = msh.geometry.x[compat.geometry_nodes(msh)[:count, : dim + 1]]
    lengths = np.linalg.svd(x[:, 1:] - x[:, :1], compute_uv=False)
    return np.prod(lengths[:, :1] / lengths, axis=1)


@np.errstate(invalid="ignore")  # A Function need not be finite where it does not apply.
def round_off(function: fem.Function, modes: Array, dim: int) -> Array:
    """Return a bound on the error of each component on each cell, given its `to_modes`."""
    element, degree = function.ufl_element(), reference.degree_of(dim, modes.shape[-1])
    values = reference.to_nodes(modes, dim)
    size, variation = np.abs(values).max(axis=-1), np.abs(values - values[..., :1]).max(axis=-1)
    of_size, of_variation = _reading_errors(element, dim, degree)
    # An error at the nodes may be larger between them.
    gain, lebesgue = _interpolation_gain(dim, degree), reference.lebesgue_constant(dim, degree)
    error = (4 * EPS + lebesgue * of_size) * size
    error += (EPS * gain + lebesgue * of_variation) * variation
    if functions.is_mapped(element):
        axes = tuple(range(1, error.ndim))
        magnified = error.max(axis=axes) * _thinness(function, len(modes), dim) ** len(axes)
        error[:] = np.expand_dims(magnified, axes)
    # DOLFINx crashes if it is asked this of a mixed element.
    elif not element.is_mixed and function.function_space.element.interpolation_ident:
        error *= modes[..., 1:].any(axis=-1)  # Equal values at points make an exact constant.
    return error + (_origins[function][0][: len(modes)] if function in _origins else 0)
