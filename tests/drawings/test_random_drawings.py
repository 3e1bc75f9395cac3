"""A few of the random drawings, which `make soak` runs by the thousand."""

import pytest
from drawn import drawn_case

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


def check(case):
    solution = case.solve()
    for goal, value, accuracy in case.outputs():
        found = hdg.enclose(solution, goal)
        assert found.proven, (case.draw, found)
        assert abs(found.value - value) <= found.half_width + accuracy, (case.draw, found)


@pytest.mark.long(but=3)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("cells", ["grid", "products", "simplices"])
@pytest.mark.parametrize("seed", range(2))
def test_intervals_hold(seed, cells, dim):
    check(drawn_case(seed, dim=dim, cells=cells, order=2))


def test_a_spline_far_from_the_origin():
    check(drawn_case(13006))


@pytest.mark.parametrize("seed", [13041, 13087])
def test_a_point_on_a_cooled_spline_or_ellipse(seed):
    check(drawn_case(seed))
