"""Without a scheme, `adapt` picks the degree and refines several levels between two solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, measures, owned, tag_cells, tag_facets
from round_models import layers, shapes_of
from support import COMM, integrate

import dolfinx_hdg_apost as hdg

RIGIDITY = 0.2140758026844


def l_shape(comm=COMM):
    return hdg.Problem(hdg.gallery.l_shape_2d(comm).problem.mesh, source=1.0)


def sizes(result):
    return [step.cells for step in result.history]


@pytest.mark.parallel
def test_a_corner_is_resolved_in_few_solves_on_any_partition():
    mine, alone = (
        hdg.adapt(l_shape(comm), goal=hdg.Integral(), tol=1e-9) for comm in (COMM, MPI.COMM_SELF)
    )
    assert (
        mine.converged and abs(mine.enclosure.value - RIGIDITY) <= mine.enclosure.half_width + 1e-11
    )
    assert len(mine.history) <= 5 and sizes(mine)[-1] < 1000
    assert sizes(mine) == sizes(alone)


@pytest.mark.long
@pytest.mark.parametrize(
    ("create", "rtol", "most"), [(hdg.gallery.kellogg, 3e-2, 8), (hdg.gallery.l_shape_2d, 1e-4, 5)]
)
def test_the_bound_takes_few_solves_and_not_many_more_cells(create, rtol, most):
    case = create(COMM)
    result = hdg.adapt(case.problem, rtol=rtol)
    plain = hdg.adapt(case.problem, result.solution.scheme, rtol=rtol, sharp=True, max_steps=99)
    assert result.converged and case.error(result.solution) <= result.estimate.bound
    assert len(result.history) <= most < len(plain.history)
    assert sizes(result)[-1] < 3 * sizes(plain)[-1]


@pytest.mark.parallel
@pytest.mark.parametrize(("anisotropy", "is_tried"), [(1, False), (1e4, True)])
def test_only_stretched_cells_make_the_first_mesh_try_sharpening(anisotropy, is_tried):
    problem = hdg.Problem(box(2, 2), source=1.0, coefficient=np.diag([anisotropy, 1.0]))
    first, _ = hdg.adapt(problem, rtol=1e-7, max_steps=2).history
    assert (first.lower_bound is not None) == is_tried


def test_the_degree_follows_the_way_from_the_first_mesh_to_the_tolerance():
    def degree(n, **tolerance):
        problem = hdg.Problem(box(2, n), source=1e6)
        return hdg.adapt(
            problem, goal=hdg.Integral(), max_steps=1, **tolerance
        ).solution.scheme.degree

    assert 2 == degree(4, rtol=0.1) < degree(4, rtol=1e-5) < degree(4, rtol=1e-10)
    assert degree(4, tol=0.35) == degree(4, rtol=1e-5) > degree(48, rtol=1e-5) == 2
    assert degree(4, rtol=1e-10, max_dofs=500) == 3


@pytest.mark.parametrize("most", [3000, 9000])
def test_no_leap_exceeds_max_dofs_or_ends_far_below(most):
    result = hdg.adapt(l_shape(), goal=hdg.Integral(), tol=1e-11, max_dofs=most)
    assert "max_dofs" in result.reason and most / 2 < result.history[-1].dofs <= most


def test_a_leap_that_is_too_long_gives_way_to_one_level():
    result = hdg.adapt(hdg.Problem(box(2, 4), source=1.0), rtol=1e-7, max_dofs=10_000)
    assert 5000 < result.history[-1].dofs <= 10_000


@pytest.mark.parallel
def test_a_run_that_was_cut_short_takes_the_same_leaps(shared_path):
    def run(**more):
        return hdg.adapt(l_shape(), goal=hdg.Integral(), tol=1e-10, **more)

    def cut(solution, estimate):
        if solution.problem.mesh.topology.index_map(2).size_global > 100:
            raise KeyError("cut")

    with pytest.raises(KeyError, match="cut"):
        run(checkpoint=shared_path, callback=cut)
    resumed, whole = run(checkpoint=shared_path), run()
    assert resumed.converged and sizes(resumed) == sizes(whole)
    assert resumed.solution.scheme == whole.solution.scheme


@pytest.mark.parallel
def test_tags_and_functions_come_through_several_levels(ghost_mode):
    msh = box(2, 4, ghost_mode=ghost_mode)
    cell_tags = tag_cells(msh, lambda x: 1 + ((x[0] < 0.5) & (x[1] < 0.5)))
    facet_tags = tag_facets(msh, lambda x: 3 * ((x[1] == 0) & (x[0] > 0.25)))
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    f.interpolate(lambda x: np.exp(x[0] - x[1]))
    data = {"source": f, "coefficient": {1: 1.0, 2: 9.0}, "dirichlet": {3: 0.0}}
    problem = hdg.Problem(msh, cell_tags=cell_tags, facet_tags=facet_tags, **data)
    goals = {"out": hdg.BoundaryFlux(3), "mean": hdg.Integral()}
    result = hdg.adapt(problem, goal=goals, rtol=1e-5)
    last = result.solution.problem
    smallest = last.mesh.h(2, owned(last.mesh)).min(initial=1)
    assert COMM.allreduce(smallest, MPI.MIN) < 0.1 * 0.5 ** len(sizes(result))
    assert measures(last.mesh, last.cell_tags) == pytest.approx({1: 0.75, 2: 0.25})
    assert measures(last.mesh, last.facet_tags) == pytest.approx({3: 0.75})
    assert result.enclosures["out"].value == pytest.approx(-integrate(f * ufl.dx), rel=1e-12)


@pytest.mark.long
@pytest.mark.parallel
def test_a_circle_stays_exact_through_several_levels():
    problem = hdg.Problem(**layers("disc", [1], 0.7), source=1.0, shapes=shapes_of("disc", 1))
    result = hdg.adapt(problem.replace(source=lambda x: 1 + x[0]), goal=hdg.Integral(), tol=1e-11)
    assert result.converged and np.pi / 8 in result.enclosure
