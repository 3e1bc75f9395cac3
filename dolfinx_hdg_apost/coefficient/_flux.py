"""Fluxes in the true coordinates, from those on the straight cells."""

import numpy as np
import ufl
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Metric, Points, Simplices, dense, functions, reference


def true_flux(cells: Cells, metric: Metric, flux: Array) -> Array:
    """Return the modes of a whitened flux in the true domain, nearly projected to its degree."""
    modes = dense.product(metric.root, metric.unweighed(flux))
    modes /= cells.circumference[:, None, None]
    if cells.curving is None:
        return modes
    degree, curved = reference.degree_of(cells.dim, flux.shape[2]), np.flatnonzero(cells.kinds)
    local = reference.rule(cells.dim, 2 * degree + 2)[0]
    for part in dense.batches(len(curved), len(local) * cells.dim**2):
        points = Points(Simplices(cells, rows := curved[part]), local)
        jacobian = cells.curving.on(rows).jacobian(local, cells.gradients[rows])
        scale = dense.invert(jacobian)[1]
        if cells.radii is not None:
            scale *= points.x[0] / points.coordinate(0)
        values = dense.pointwise(jacobian, reference.evaluate(modes[rows], local)) / scale[:, None]
        modes[rows] = reference.apply(
            values, reference.projector(cells.dim, degree, 2 * degree + 2)
        )
    return modes


def chart_jacobian(cells: Cells, position: Expr) -> Expr:
    """Return the gradient of other coordinates, which is the identity across an embedded plane."""
    axes = cells.frame[: cells.mesh.geometry.dim]
    if len(axes) == cells.dim:
        return ufl.grad(position)
    return ufl.grad(position) + ufl.as_matrix((np.eye(len(axes)) - axes @ axes.T).tolist())


def straight_position(cells: Cells) -> Expr:
    """Return the coordinates of the straight cells. Collective."""
    if cells.straight is cells.mesh:
        return ufl.SpatialCoordinate(cells.mesh)
    vertices = cells.x[..., : cells.mesh.geometry.dim].swapaxes(1, 2)
    return functions.from_nodes(cells.mesh, vertices, "straight", cells.order, cells.spaces)


def true_position(cells: Cells) -> Expr:
    """Return the true coordinates. Collective."""
    if cells.curving is None or not cells.curving.has_shapes:
        return ufl.SpatialCoordinate(cells.mesh)
    offset, arms, gaps = cells.curving.on(np.arange(cells.count))
    result = straight_position(cells) + functions.from_modes(cells, offset, "offset")
    for arm, gap in zip(arms.swapaxes(0, 1), gaps.swapaxes(0, 1), strict=True):
        stretch = 1 / ufl.sqrt(1 - functions.from_modes(cells, gap, "gap")) - 1
        result += stretch * functions.from_modes(cells, arm, "arm")
    return result


def true_gradient(cells: Cells, u: Expr, position: Expr) -> Expr:
    """Return the gradient of a scalar by the true `position`."""
    if isinstance(position, ufl.SpatialCoordinate):
        return ufl.grad(u)
    return ufl.inv(chart_jacobian(cells, position)).T * ufl.grad(u)


def flux_expression(cells: Cells, flux: Expr) -> Expr:
    """Return the true flux, for one of the straight cells without the weight ω. Collective."""
    if cells.curving is not None:
        straight, true = straight_position(cells), true_position(cells)
        jacobian = chart_jacobian(cells, true) * ufl.inv(chart_jacobian(cells, straight))
        flux = jacobian * flux / ufl.det(jacobian)
        if cells.radii is not None:
            flux *= ufl.conditional(true[0] > 0, straight[0] / true[0], 1)
    return flux
