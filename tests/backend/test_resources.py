"""Long runs hold on to nothing."""

import gc
import json
import weakref

import numpy as np
import pytest
from cycles import usage
from ranks import box, mpirun, serial_only

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.problem import statement_of


@serial_only
@pytest.mark.starts_ranks
def test_500_cycles_keep_memory_and_communicators_flat():
    output = mpirun(2, "-c", "import cycles; cycles.main(500)")
    for megabytes, communicators in json.loads(output.splitlines()[-1]):
        assert megabytes < 10
        assert communicators < 50


def test_refinement_gives_its_communicators_back():
    def run():
        problem = hdg.Problem(box(2, 2), source=1.0)
        assert len(hdg.adapt(problem, hdg.Primal(1), max_steps=13).history) == 13
        gc.collect()
        return usage()[1]

    before = run()
    assert run() - before < 4


def test_run_with_every_kind_of_goal_leaves_no_mesh_to_the_garbage_collector():
    def run():
        def lid(x):
            return np.isclose(x[1], 1)

        goals = {"point": hdg.PointValue((0.3, 0.4)), "mean": hdg.Mean(facets=lid)}
        problem = hdg.Problem(box(2, 2), source=1.0, dirichlet={lid: lambda x: 1.0 * (x[0] > 0.3)})
        solution = hdg.adapt(problem, goal=goals, max_steps=2, sharp=True).solution
        hdg.enclose(solution, hdg.Energy())
        return weakref.ref(statement_of(solution.problem).cells)

    gc.disable()
    try:
        assert run()() is None
    finally:
        gc.enable()
