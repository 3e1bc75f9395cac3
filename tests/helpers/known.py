"""For tests of problems on unit boxes, whose outputs have closed forms."""

import numpy as np


def side(level, axis=0):
    return lambda x: np.isclose(x[axis], level)


def check(found, exact, width):
    assert found.proven and exact in found and found.half_width < width, (found, exact)
