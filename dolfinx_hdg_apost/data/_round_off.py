"""How far the modes of a Function may be from the datum that the user gave."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from .._backend import Array
from .._simplex import EPS, functions, reference


class _Origin(NamedTuple):
    error: Array
    has_map: bool


_origins: WeakKeyDictionary[fem.Function, _Origin] = WeakKeyDictionary()


def hand_down(original: fem.Function, copy: fem.Function, error: Array) -> None:
    """Record that a copy on another mesh has this `round_off` from the parents of its cells."""
    _origins[copy] = _Origin(error, is_spread(original))


def is_spread(function: fem.Function) -> bool:
    """Return whether a Piola map has spread the round-off of each component over the others."""
    if function in _origins:
        return _origins[function].has_map
    return functions.is_mapped(function.ufl_element())


@np.errstate(invalid="ignore")  # A Function need not be finite where it does not apply.
def round_off(function: fem.Function, modes: Array, dim: int) -> Array:
    """Return a bound on the error of each component on each cell, given its `to_modes`."""
    element, size = function.ufl_element(), np.abs(reference.to_nodes(modes, dim)).max(axis=-1)
    if functions.is_mapped(element):
        size[:] = size.max(axis=tuple(range(1, size.ndim)), keepdims=True)
    # DOLFINx crashes if it is asked this of a mixed element.
    elif not element.is_mixed and function.function_space.element.interpolation_ident:
        size *= modes[..., 1:].any(axis=-1)  # Equal values at points make an exact constant.
    inherited = _origins[function].error[: len(modes)] if function in _origins else 0
    return 4 * EPS * size + inherited
