"""The coefficient as a UFL expression, for the flux a∇u_h that users integrate."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._numerics import functions, parallel
from ..problem._data import Piece
from ._coefficient import project_coefficient
from ._discretization import Discretization


def tabulated(data: Discretization, modes: parallel.Array) -> fem.Function:
    """Return the Function for matrices in the frame's axes, scalar if the coefficient is."""
    cells = data.cells
    axes = cells.frame[: cells.mesh.geometry.dim]
    if any(piece.shape for piece in data.fields.coefficient.pieces):
        modes = np.einsum("ik,nklm,jl->nijm", axes, modes, axes, optimize=True)
        # Across the plane of an embedded mesh any value will do that keeps the matrix invertible.
        across = np.eye(len(axes)) - axes @ axes.T
        modes[..., 0] += data.coefficient.size[:, None, None] * across
    else:
        modes = modes[:, 0, 0]
    return functions.from_modes(cells, modes, "coefficient")


def _as_given(data: Discretization, piece: Piece, matrices: bool) -> Expr:
    msh = data.cells.mesh
    copies = {
        constant: fem.Constant(msh, np.array(constant.value, dtype=np.float64))
        for constant in piece.terminals
        if isinstance(constant, fem.Constant)
    }
    value = ufl.replace(piece.value, copies) if copies else piece.value
    if not piece.shape:
        return value * ufl.Identity(msh.geometry.dim) if matrices else value
    if msh.geometry.dim == data.cells.dim:
        return value
    axes = ufl.as_matrix(data.cells.frame.tolist())
    return axes * (value if piece.shape == (2, 2) else axes.T * value * axes) * axes.T


def coefficient_expression(data: Discretization) -> Expr:
    """Return a. UFL cannot hold a callable, which is projected to degree k + 2. Collective."""
    cells, field = data.cells, data.fields.coefficient
    if not field.degree:
        return tabulated(data, data.coefficient.modes)
    result = None
    if any(not isinstance(piece.value, Expr) for piece in field.pieces):
        with parallel.collective(cells.comm):
            modes, _ = project_coefficient(cells, data.fields, data.scheme.degree + 2)
        result = tabulated(data, modes)
    matrices = any(piece.shape for piece in field.pieces)
    choice = functions.from_modes(cells, field.choice[:, None].astype(float), "material")
    for number, piece in enumerate(field.pieces):
        if isinstance(piece.value, Expr):
            value = _as_given(data, piece, matrices)
            here = ufl.lt(abs(choice - number), 0.5)
            result = value if result is None else ufl.conditional(here, value, result)
    return result
