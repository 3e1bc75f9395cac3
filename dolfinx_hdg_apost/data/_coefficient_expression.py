"""The coefficient as a UFL expression, for the flux a∇u_h that users integrate."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._backend import Array, collective, compat
from .._simplex import Cells, Simplices, functions
from ._coefficient import Coefficient
from ._field import Field, Piece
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


def _as_given(cells: Cells, piece: Piece, matrices: bool) -> Expr:
    constants = (t for t in piece.terminals if isinstance(t, fem.Constant))
    copies = {c: fem.Constant(cells.mesh, np.array(c.value, dtype=np.float64)) for c in constants}
    value = compat.substitute(piece.value, copies) if copies else piece.value
    if not piece.shape:
        return value * ufl.Identity(cells.mesh.geometry.dim) if matrices else value
    if cells.mesh.geometry.dim == cells.dim:
        return value
    axes = ufl.as_matrix(cells.frame.tolist())
    return axes * (value if piece.shape == (2, 2) else axes.T * value * axes) * axes.T


def coefficient_expression(cells: Cells, field: Field, a: Coefficient, degree: int) -> Expr:
    """Return a. UFL cannot hold a callable, which is projected to a degree. Collective."""
    if not a.varies:
        return coefficient_function(cells, field, a.modes)
    result = None
    if any(not isinstance(piece.value, Expr) for piece in field.pieces):
        with collective(cells.comm):
            modes, _ = project_matrices(Simplices.of_cells(cells), a.at, degree)
        result = coefficient_function(cells, field, modes)
    choice = functions.from_modes(cells, field.choice[:, None].astype(float), "material")
    for number, piece in enumerate(field.pieces):
        if isinstance(piece.value, Expr):
            value = _as_given(cells, piece, field.has_matrices)
            here = ufl.lt(abs(choice - number), 0.5)
            result = value if result is None else ufl.conditional(here, value, result)
    return result
