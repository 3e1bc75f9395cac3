"""The slab that stays undecided holds the interface, and is thin."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy.optimize import brentq

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Simplices
from dolfinx_hdg_apost.data import Moments, Pieces, projection
from dolfinx_hdg_apost.data._quadrature._piece_bounds import bound_pieces
from dolfinx_hdg_apost.problem import statement_of

COMM = MPI.COMM_WORLD
SUBJECTS = {
    "root": lambda x: np.hypot(x[0] - 0.1, x[1] + x[2] / 3),
    "square": lambda x: ((x - 0.3) ** 2).sum(axis=0),
    "saddle": lambda x: (x[0] - 0.4) * (x[1] + x[2] - 0.5) + 0.4,
    "wave": lambda x: x[1] + 0.2 * np.sin(5 * x[0] + x[2]) ** 3,
    "two discs": lambda x: np.minimum(x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2),
    "step": lambda x: np.exp(x[0] * x[1]) - 0.7 - 0.2 * (x[0] >= 0.5),
}


def box(dim, n):
    return mesh.create_unit_square(COMM, n, n) if dim == 2 else mesh.create_unit_cube(COMM, n, n, n)


def source_of(msh, source):
    statement = statement_of(hdg.Problem(msh, source=source))
    return Simplices.of_cells(statement.cells), statement.fields["source"].frozen(statement.cells)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", SUBJECTS)
def test_points_beside_the_slab_are_on_their_side(name, dim):
    on, field = source_of(box(dim, 24 // dim), lambda x: 1.0 * (SUBJECTS[name](x) > 0.47))
    integrand, pieces = projection.integrand_of(on, (field, field.evaluate)), Pieces.whole(on)
    (found,) = bound_pieces(integrand, pieces.split(), [Moments(1, 1).rule(3)])
    found = found[np.isfinite(found.thickness) & (found.thickness > 0)]
    found = found[found.threshold == 0.47]
    local = np.random.default_rng(0).dirichlet(np.full(dim + 1, 0.7), 400)
    levels = found.levels @ local.T
    is_above = SUBJECTS[name](found.pieces.points(local).x) > 0.47
    is_decided = np.abs(levels) > found.thickness[:, None]
    assert COMM.allreduce(int(is_decided.sum())) > 1000
    assert (is_above == (levels > 0))[is_decided].all()


@pytest.mark.parametrize(
    ("dim", "volume", "accuracy"), [(2, np.pi, 2e-6), (3, 4 * np.pi / 3, 7e-2)]
)
@pytest.mark.parallel
def test_the_volume_of_a_ball_is_enclosed_closely(dim, volume, accuracy):
    on, field = source_of(box(dim, 4), lambda x: 1.0 * (((x[:dim] - 0.5) ** 2).sum(axis=0) < 0.09))
    found = projection.project(on, field, field.evaluate, Moments(2, 2, accuracy=1e-3))
    value = COMM.allreduce(on.measure @ found.modes[:, 0]) / 0.3**dim
    error = COMM.allreduce(found.integral_error.sum()) / 0.3**dim
    assert abs(value - volume) <= error <= accuracy * volume


@pytest.mark.parallel
def test_an_angle_whose_cut_lies_on_the_rim():
    def subject(x):
        return np.arctan2(-x[1], -100.0) + 804 * x[1] ** 2

    def load(x):
        return 1.0 * (subject(x) < 4) + 2e5 * ((x[1] < -0.75) - 0.5 * (x[1] < -0.5))

    def held(x):
        return np.isclose(x[0], 0)

    msh = mesh.create_rectangle(COMM, [[-1, -1], [0, 0]], [8, 8])
    problem = hdg.Problem(msh, dirichlet={held: 0.0}, neumann={lambda x: x[0] == -1: load})
    flux = hdg.enclose(hdg.solve(problem, hdg.Primal(2)), hdg.BoundaryFlux(held))
    assert flux.proven and -brentq(lambda t: subject([-1, -t]) - 4, 1e-9, 1, xtol=1e-16) in flux
