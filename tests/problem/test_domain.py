"""Solving in a part of the cells, and conductors that are meshed."""

import gmsh
import numpy as np
import pytest
from dolfinx import fem, mesh
from drawn_models import drawn
from ranks import raises_everywhere
from support import COMM

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def cable():
    def build(occ):
        discs = [(2, occ.addDisk(0, 0, 0, radius, radius)) for radius in (1, 2, 3)]
        occ.fragment(discs, [])
        occ.synchronize()
        for dim, names in ((2, ("core", "sheath", "air")), (1, ("bare", "skin", "far"))):
            parts = sorted(
                gmsh.model.getEntities(dim), key=lambda e: gmsh.model.getBoundingBox(*e)[3]
            )
            for (_, tag), name in zip(parts, names, strict=True):
                gmsh.model.addPhysicalGroup(dim, [tag], name=name)

    return drawn(build)[0]


def check(problem, goal, exact):
    found = hdg.adapt(problem, goal=goal, rtol=1e-7, progress=False).enclosure
    assert found.proven and exact in found and found.half_width < 1e-6 * abs(exact)


def test_only_the_domain_is_solved_in(cable):
    data = {"coefficient": {"sheath": 2, "air": 9}, "dirichlet": {"bare": 1}}
    problem = hdg.Problem(cable, **data, robin={hdg.REST: (1, 0)}, domain="sheath")
    check(problem, hdg.BoundaryFlux("bare"), 2 * np.pi / (np.log(2) / 2 + 1 / 2))
    with raises_everywhere(ValueError, "names 'far', which has no facet in the domain"):
        hdg.Problem(cable, dirichlet={"far": 0}, domain=("core", "sheath"))
    with raises_everywhere(ValueError, "names 'core', which has no cell in the domain"):
        hdg.Problem(cable, dirichlet={"core": 1, "skin": 0}, domain="sheath")
    for goal in (hdg.Mean(cells="air"), hdg.Integral({"air": 1})):
        with raises_everywhere(ValueError, "names 'air', which has no cell in the domain"):
            hdg.enclose(hdg.solve(problem, hdg.Primal(1)), goal)


def test_a_marker_as_the_domain_carries_functions():
    f = fem.Function(fem.functionspace(msh := mesh.create_unit_square(COMM, 4, 4), ("P", 1)))
    f.interpolate(lambda x: x[0])
    held = {lambda x: np.isclose(x[0], 0.5): 0}
    problem = hdg.Problem(msh, source=1.0, dirichlet=held, domain=lambda x: x[0] < 0.5)
    check(problem.replace(source=f), hdg.BoundaryFlux(*held), -1 / 8)
    check(problem, hdg.Integral(f), 1 / 128)
    with raises_everywhere(ValueError, "the domain takes whole cells"):
        hdg.Problem(msh, domain=lambda x: x[0] < 0.4)


def test_a_conductor_is_held_and_needs_no_material(cable):
    data = {"coefficient": {"sheath": 2e-11, "air": 1e-11}, "dirichlet": {"core": 5.0, "far": 0}}
    capacitance = 2e-11 * np.pi / (np.log(2) / 2 + np.log(1.5))
    check(problem := hdg.Problem(cable, **data), hdg.BoundaryFlux("core"), 5 * capacitance)
    check(problem, hdg.Energy(), 25 * capacitance)
    check(problem.replace(source=1e-11), hdg.Mean(cells="core"), 5)
    with raises_everywhere(ValueError, "coefficient gives no material"):
        problem.replace(dirichlet={"far": 0})
    with raises_everywhere(TypeError, "a conductor has one value"):
        problem.replace(dirichlet={"core": lambda x: x[0]})


def test_a_conductor_at_the_boundary(cable):
    problem = hdg.Problem(cable, dirichlet={"core": 1, "air": 0})
    check(problem, hdg.BoundaryFlux("air"), -2 * np.pi / np.log(2))
