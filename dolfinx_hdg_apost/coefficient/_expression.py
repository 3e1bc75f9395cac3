"""The coefficient as a UFL expression, for the flux a∇u_h that users integrate."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import has_type
from ufl.classes import Expr

from .._backend import Array, collective, expressions, parallel
from .._simplex import Cells, Simplices, functions
from ..data import Datum, Field, projection, to_ufl
from ._coefficient import Coefficient, coefficient_at
from ._groups import project_matrices


def coefficient_function(cells: Cells, field: Field, modes: Array) -> fem.Function:
    """Return the Function for matrices in the frame's axes, scalar if the field is. Collective."""
    if not field.has_matrices:
        return functions.from_modes(cells, modes[:, 0, 0], "coefficient")
    axes, size = cells.frame[: cells.mesh.geometry.dim], np.einsum("nii->n", modes[..., 0])
    modes = np.einsum("ik,nklm,jl->nijm", axes, modes, axes, optimize=True)
    # Across the plane of an embedded mesh any value will do that keeps the matrix invertible.
    modes[..., 0] += size[:, None, None] / cells.dim * (np.eye(len(axes)) - axes @ axes.T)
    return functions.from_modes(cells, modes, "coefficient")


def _as_given(cells: Cells, part: Datum, copies: dict, x: Expr) -> Expr | None:
    """Return a datum at x with its frozen values, or None if UFL cannot express the datum."""
    if not part.is_callable:
        if not isinstance(x, ufl.SpatialCoordinate):
            if has_type(part.value, ufl.classes.Derivative):
                return None
            copies = copies | {t: x for t in part.terminals if isinstance(t, ufl.SpatialCoordinate)}
        return expressions.substitute(part.value, copies) if copies else part.value
    entries = part.formula and to_ufl(part.formula, x, partial(fem.Constant, cells.mesh))
    if not entries or not part.shape:
        return entries[0] if entries else None
    side = part.shape[0]
    return ufl.as_matrix([entries[i : i + side] for i in range(0, len(entries), side)])


def _embedded(cells: Cells, value: Expr, matrices: bool) -> Expr:
    if not value.ufl_shape:
        return value * ufl.Identity(cells.mesh.geometry.dim) if matrices else value
    if cells.mesh.geometry.dim == cells.dim:
        return value
    axes = ufl.as_matrix(cells.frame.tolist())
    return axes * (value if value.ufl_shape == (2, 2) else axes.T * value * axes) * axes.T


def _projected(cells: Cells, field: Field, degree: int) -> fem.Function:
    with collective(cells.comm):
        sample = partial(coefficient_at, field)
        modes, _ = project_matrices(Simplices.of_cells(cells), sample, degree)
    return coefficient_function(cells, field, modes)


def coefficient_expression(
    cells: Cells, field: Field, a: Coefficient, x: Expr, degree: int
) -> Expr:
    """Return a at the true x, projected to a degree where UFL cannot hold it. Collective."""
    if not a.varies:
        return coefficient_function(cells, field, a.modes)
    field = field if cells.is_plain else field.pulled_back(cells, "value")
    if field.degree == 0:
        return _projected(cells, field, 0)
    return _by_parts(cells, field, x, lambda: _projected(cells, field, degree))


def scalar_expression(cells: Cells, field: Field, x: Expr, degree: int) -> Expr:
    """Return another datum of the cells likewise. Collective."""

    def projected() -> fem.Function:
        with collective(cells.comm):
            sample = partial(field.evaluate, singular=True)
            modes = projection.by_rule(Simplices.of_cells(cells), sample, degree, 2 * degree)[0]
        return functions.from_modes(cells, modes, field.name)

    is_set = functions.from_modes(cells, 1.0 * (field.choice[:, None] >= 0), "is_set")
    return ufl.conditional(is_set > 0.5, _by_parts(cells, field, x, projected), 0)


def _by_parts(cells: Cells, field: Field, x: Expr, projected: Callable[[], Expr]) -> Expr:
    assert field.inputs is not None
    copies, result = field.inputs.copies(), None
    values = [_as_given(cells, part, copies, x) for part in field.plain]
    if parallel.anywhere(cells.comm, any(value is None for value in values)):
        result = projected()
    choice = functions.from_modes(cells, field.origin[:, None].astype(float), "material")
    for number, value in enumerate(values):
        if value is not None:
            value, here = _embedded(cells, value, field.has_matrices), abs(choice - number)
            result = value if result is None else ufl.conditional(here < 0.5, value, result)
    return result
