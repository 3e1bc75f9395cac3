"""Insulated boundaries, holes, and bodies that float or lie apart."""

import re

import numpy as np
import pytest
from manufactured import random_case
from ranks import box, raises_everywhere
from support import COMM, SCHEMES, create_mesh, distorted_box, distorted_mesh, side_tags
from true_error import gauss_rule, sample

import dolfinx_hdg_apost as hdg


def values_of(solution):
    """Return x, weights and u_h at the points of a rule, from all ranks."""
    x, weights, values, _ = sample(solution.u, gauss_rule(solution.problem.mesh.topology.dim, 4))
    return (np.concatenate(COMM.allgather(part), axis=-1) for part in (x, weights, values[0]))


def two_squares(shift, ghost_mode):
    """Return the unit square and a shifted copy, which share any vertex that coincides."""
    points, cells = distorted_box(2, 3)
    points, number = np.unique(np.vstack([points, points + shift]), axis=0, return_inverse=True)
    return create_mesh(points, number[np.vstack([cells, cells + cells.max() + 1])], ghost_mode)


@pytest.mark.long(but=4)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", ["box", "hole", "bodies"])
def test_pure_neumann_solution_has_mean_zero_on_each_body(shape, scheme):
    fixed = {"dim": 2, "boundary": "N", "order": 2, "length": 1, "anisotropy": 1, "varying": False}
    case = random_case(7, **fixed, shape=shape, scheme=scheme, data="callable", rtol=None)
    solution = case.solve()
    estimate = hdg.estimate(solution)
    assert not estimate.notes and 1 <= estimate.bound / case.error(solution) < 6
    x, weights, u = values_of(solution)
    order = np.sort(x[0])
    first = x[0] <= (order[np.diff(order).argmax()] if shape == "bodies" else np.inf)
    for body in (first, ~first):
        assert abs(weights[body] @ u[body]) <= 1e-12 * np.abs(u).max()


@pytest.mark.parametrize("excess", [0.25, 1e-6])
def test_incompatible_data_are_refused_with_their_mismatch(excess):
    msh = distorted_mesh(2, 4)
    data = {"source": lambda x: np.pi / 2 * np.sin(np.pi * x[0]), "neumann": {2: excess - 1}}
    problem = hdg.Problem(msh, dirichlet={}, facet_tags=side_tags(msh), **data)
    with pytest.raises(ValueError, match="source and neumann are incompatible") as caught:
        hdg.solve(problem, hdg.Primal(1))
    stated = re.search(r"mismatch is (\S+)\. ", str(caught.value))
    assert float(stated[1]) == pytest.approx(excess, rel=1e-4)


def test_each_floating_body_must_balance_by_itself(ghost_mode):
    msh = two_squares([2, 0], ghost_mode)
    problem = hdg.Problem(msh, source=lambda x: np.sign(x[0] - 1.5), dirichlet={})
    with pytest.raises(ValueError, match=r"mismatch is -?1\. "):
        hdg.solve(problem, hdg.Mixed(0))


@pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Primal(2, reduced=True)], ids=str)
def test_facets_that_nothing_names_are_insulated(scheme):
    msh = distorted_mesh(2, 4)
    problem = hdg.Problem(msh, source=2.0, dirichlet={1: 0}, facet_tags=side_tags(msh))
    solution = hdg.solve(problem, scheme)
    x, _, u = values_of(solution)
    assert np.abs(u - x[0] * (2 - x[0])).max() < 1e-12
    assert hdg.estimate(solution).bound < 1e-11


def test_floating_body_beside_a_fixed_one(ghost_mode):
    msh = two_squares([2, 0], ghost_mode)
    data = {"source": lambda x: np.where(x[0] < 1.5, 2.0, -2.0), "neumann": {2: 2}}
    problem = hdg.Problem(msh, dirichlet={1: 5}, facet_tags=side_tags(msh), **data)
    solution = hdg.solve(problem, hdg.Primal(2))
    (x, *_), _, u = values_of(solution)
    assert np.abs(u - np.where(x < 1.5, 5 + x * (2 - x), (x - 2) ** 2 - 1 / 3)).max() < 1e-11
    estimate = hdg.estimate(solution)
    assert estimate.guaranteed and estimate.bound < 1e-10


def test_bodies_that_touch_at_a_vertex_are_solved_apart_but_bounded_as_one(ghost_mode):
    msh = two_squares([1, 1], ghost_mode)
    problem = hdg.Problem(msh, dirichlet={1: 0, 2: 1}, facet_tags=side_tags(msh))
    solution = hdg.solve(problem, hdg.Primal(1))
    x, _, u = values_of(solution)
    assert np.abs(u - (x[0] > 1)).max() < 1e-12
    estimate = hdg.estimate(solution)
    assert estimate.guaranteed and 0.1 < estimate.bound < 2


def test_body_whose_only_outlet_overflows_is_refused():
    (msh := box(2, 3)).geometry.x[:] *= 1e-6
    problem = hdg.Problem(msh, reaction=1e-298, source=1e-100, dirichlet={})
    with hdg.Solver(problem, hdg.Primal(1)) as solver:
        (start := solver.create_vector()).set(0)
        with raises_everywhere(ValueError, "so weakly"):
            hdg.estimate(solver.recover(start))
        start.destroy()
