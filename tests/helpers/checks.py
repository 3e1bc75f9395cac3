"""Checks that several test files share."""

import numpy as np

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.data._ranges import affine, ranges


def check_run(problem, value, tol, scheme=hdg.Primal(4), goal=hdg.BoundaryFlux(2)):  # noqa: B008
    """Adapt to a proven result, whose every step must hold the value."""
    result = hdg.adapt(problem, scheme, goal=goal, tol=tol, max_steps=12)
    assert result.converged and result.enclosure.proven, result.reason
    for step in result.history:
        assert abs(step.value - value) <= step.half_width
    return result


def quadratic(x):
    return 1 + x[0] ** 2 - 2 * x[0] * x[1] + 0.5 * x[1] + x[len(x) - 1] ** 2


def check_points(problem, points, u, width, scheme=hdg.Primal(2), proven=True, **options):  # noqa: B008
    goals = {str(x): hdg.PointValue(x) for x in points}
    for name, found in hdg.enclose(hdg.solve(problem, scheme), goals, **options).items():
        assert found.status == ("proven" if proven else "estimated"), found
        assert u(np.array(goals[name].x)) in found and found.half_width < width, (name, found)


def ranges_on(formula, vertices, **options):
    """Return the ranges of a formula in the coordinates, on some triangles."""

    def read(item, rows):
        corners = np.broadcast_to(np.eye(3), (len(rows), 3, 3))
        return affine(vertices[rows, :, item.axis] - item.shift, corners, item.shift)

    return ranges(formula, read, vertices.shape[:2], **options)
