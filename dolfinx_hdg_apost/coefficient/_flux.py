"""Fluxes in the true coordinates, from those on the straight cells."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

from .._backend import Array
from .._simplex import Cells, Metric, Points, Simplices, dense, functions, reference


def true_flux(cells: Cells, metric: Metric, flux: Array) -> Array:
    """Return the modes of a whitened flux in the true domain, nearly projected to its degree."""
    modes = dense.product(metric.root, metric.unweighed(flux))
    modes /= cells.girth[:, None, None]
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


class Chart(NamedTuple):
    """Other coordinates for the points of the users' mesh, in UFL. Vectors have its axes."""

    position: Expr
    jacobian: Expr  # Their gradient on that mesh. Across an embedded plane it is the identity.

    @classmethod
    def of(cls, cells: Cells, position: Expr) -> "Chart":
        """Return the chart for some coordinates."""
        axes = cells.frame[: cells.mesh.geometry.dim]
        across = np.eye(len(axes)) - axes @ axes.T
        jacobian = ufl.grad(position)
        return cls(
            position,
            jacobian + ufl.as_matrix(across.tolist()) if len(axes) > cells.dim else jacobian,
        )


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
    return ufl.inv(Chart.of(cells, position).jacobian).T * ufl.grad(u)


def flux_expression(cells: Cells, flux: Expr) -> Expr:
    """Return the true flux, for one of the straight cells without the weight ω. Collective."""
    if cells.curving is not None:
        straight, true = (
            Chart.of(cells, find(cells)) for find in (straight_position, true_position)
        )
        jacobian = true.jacobian * ufl.inv(straight.jacobian)
        flux = jacobian * flux / ufl.det(jacobian)
        if cells.radii is not None:
            flux *= ufl.conditional(
                true.position[0] > 0, straight.position[0] / true.position[0], 1
            )
    return flux
