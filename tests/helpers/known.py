"""For tests of problems on unit boxes, whose outputs have closed forms."""

import numpy as np
from dolfinx import mesh
from support import COMM


def box(dim, n=4):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    return create(COMM, *[n] * dim)


def side(level, axis=0):
    return lambda x: np.isclose(x[axis], level)


def check(found, exact, width):
    assert found.proven and exact in found and found.half_width < width, (found, exact)
