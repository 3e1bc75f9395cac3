"""No collective step depends on an order that the ranks need not share."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, owned, tag_cells
from support import COMM

import dolfinx_hdg_apost as hdg

TORSION = 0.035144253738788


def filled(msh, value, element=("DG", 0), **options):
    function = fem.Function(fem.functionspace(msh, element), **options)
    function.x.array[:] = value
    return function


def in_own_order(items):
    return list(items)[:: -1 if COMM.rank % 2 else 1]


def assert_unit_source(problem):
    """After a refinement that moves cells between ranks, the source is still 1."""
    finer = problem.refine(owned(problem.mesh) if COMM.rank == 0 else [])
    mean = hdg.enclose(hdg.solve(finer, hdg.Primal(2)), hdg.Integral())
    assert mean.guaranteed and mean.lower <= TORSION <= mean.upper < 1.01 * TORSION


@pytest.mark.parametrize("second", [("DG", 0), ("Lagrange", 2)])
def test_operands_that_ufl_orders_differently_on_each_rank(second):
    msh = box(2, 6)
    f, g = filled(msh, 1), filled(msh, 100, second)
    constants = {value: fem.Constant(msh, value) for value in in_own_order([1.0, 1e12])}
    assert_unit_source(hdg.Problem(msh, source=f / constants[1.0] + g / constants[1e12]))


def test_functions_that_each_rank_names_and_counts_in_its_own_way():
    msh, functions = box(2, 6), []
    for value, name in zip((1, 100), in_own_order("ab"), strict=True):
        functions.append(filled(msh, value, name=f"{name}{COMM.rank}"))
        for _ in range(1000 * COMM.rank):
            ufl.Coefficient(functions[0].function_space)
    assert_unit_source(hdg.Problem(msh, source=functions[0] + 1e-12 * functions[1]))


def test_parts_of_a_mixed_function_taken_in_any_order():
    msh = box(2, 6)
    w = filled(msh, 1, basix.ufl.mixed_element([basix.ufl.element("DG", "triangle", 0)] * 2))
    w.sub(1).interpolate(lambda x: np.full(x.shape[1], 100.0))
    parts = {i: w.sub(i) for i in in_own_order(range(2))}
    assert_unit_source(hdg.Problem(msh, source=parts[0] + 1e-12 * parts[1]))


def test_dict_keys_in_any_order():
    msh = box(2, 6)
    source = {1: filled(msh, 1), 2: filled(msh, 100) / 100}
    coefficient = {1: 1.0, 2: lambda x: np.eye(2).reshape(4, 1) + 0 * x[0]}
    problem = hdg.Problem(
        msh,
        source=dict(in_own_order(source.items())),
        coefficient=dict(in_own_order(coefficient.items())),
        cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)),
    )
    assert_unit_source(problem)
