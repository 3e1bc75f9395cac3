"""A checkpoint tells its own run from any other, on any ranks and after a change of release."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, raises_everywhere, tag_cells
from round_models import layers, shapes_of
from support import COMM, integrate, side_tags, untraceable

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.adaptivity import _probes, _store
from dolfinx_hdg_apost.data import Moments

pytestmark = pytest.mark.parallel


def function(msh, element, values):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(values)
    return result


def halves(msh, large, small):
    return function(msh, ("DG", 0), lambda x: np.where(x[0] < 0.5, large, small))


def spot(x, centre=0.37, height=1e4):
    return 1 + height * (np.hypot(x[0] - centre, x[1] - 0.61) < 1e-4)


def tent(x, centre):
    """The same kind of feature, with other operations."""
    return 1 + 1e4 * np.maximum(1 - 1e4 * np.abs(x[0] - centre), 0)


def table(t):
    values = np.linspace(1, 2, 2000)
    values[777] *= t
    return lambda x: np.interp(x[0], np.linspace(0, 1, 2000) ** 1.1, values)


def picture(t):
    values = 1 + np.arange(40.0**2).reshape(40, 40) / 1e3
    values[7, 9] *= t
    return lambda x: values[(39.5 * x[0]).astype(int), (39.5 * x[1]).astype(int)]


def bottom(end):
    return lambda x: (x[1] == 0) & (x[0] < end)


def X(msh):
    return ufl.SpatialCoordinate(msh)[0]


# What changes, and the arguments for a mesh and a factor t near 1.
CHANGES = {
    "number": ("coefficient", lambda m, t: {"coefficient": {1: 2e8, 2: 0.04 * t}}),
    "kelvin": ("dirichlet", lambda m, t: {"dirichlet": {1: 293.15 * t, 2: 1e9}}),
    "constant": ("reaction", lambda m, t: {"reaction": fem.Constant(m, 3 * t)}),
    "entry": ("coefficient", lambda m, t: {"coefficient": [[1e9, 1e-3 * t], [1e-3 * t, 1]]}),
    "formula": ("source", lambda m, t: {"source": 1e9 + ufl.sin(3 * t * X(m))}),
    "polynomial": ("Robin", lambda m, t: {"robin": {3: (lambda x: 1 + t * x[0], 1e9)}}),
    "load": ("neumann", lambda m, t: {"neumann": {3: 1e9, 4: t}}),
    "sheet": ("surface source", lambda m, t: {"neumann": {lambda x: x[0] == 0.5: t}}),
    "cells": ("source", lambda m, t: {"source": halves(m, 1e15, t)}),
    "soft cells": ("coefficient", lambda m, t: {"coefficient": halves(m, 1e6, 1e-6 * t)}),
    "nodes": ("source", lambda m, t: {"source": function(m, ("P", 2), lambda x: t ** (x[0] == 1))}),
    "untraced": ("source", lambda m, t: {"source": untraceable(lambda x: np.exp(t * x[0]))}),
    "place of a spot": ("source", lambda m, t: {"source": lambda x: spot(x, 0.37 * t)}),
    "its height": ("coefficient", lambda m, t: {"coefficient": lambda x: spot(x, height=1e4 * t)}),
    "row": ("neumann", lambda m, t: {"neumann": {3: table(t)}}),
    "pixel": ("source", lambda m, t: {"source": picture(t)}),
    "weight": ("goal", lambda m, t: {"goal": {"a": hdg.Integral({1: 1e9, 2: t})}}),
    "marker": ("source", lambda m, t: {"source": {lambda x: x[0] < 0.3 * t: 1.0}}),
    "its mean": ("goal", lambda m, t: {"goal": hdg.Mean(cells=lambda x: x[0] < 0.3 * t)}),
    "on facets": ("goal", lambda m, t: {"goal": hdg.Mean(facets=bottom(0.3 * t))}),
    "its flux": (
        "goal",
        lambda m, t: {"goal": hdg.BoundaryFlux(bottom(0.3 * t)), "neumann": {3: 1}},
    ),
    "gamma": ("stabilization", lambda m, t: {"scheme": hdg.Primal(1, stabilization=9 * t)}),
    "alpha": ("stabilization", lambda m, t: {"scheme": hdg.Mixed(1, stabilization=t + X(m))}),
}
# The same, where t only chooses.
CHOICES = {
    "regions": ("source", lambda m, t: {"source": {1 + (t > 1): 1.0}}),
    "sides": ("set of facets for dirichlet", lambda m, t: {"dirichlet": {1 + (t > 1): 0.0}}),
    "flux": ("goal", lambda m, t: {"goal": hdg.BoundaryFlux(3 + (t > 1))}),
    "mean": ("goal", lambda m, t: {"goal": hdg.Mean(cells=1 + (t > 1))}),
    "skin": ("goal", lambda m, t: {"goal": hdg.Mean(facets=3 + (t > 1))}),
    "new spot": ("source", lambda m, t: {"source": (lambda x: tent(x, 0.37)) if t > 1 else 1.0}),
    "scalar": ("coefficient", lambda m, t: {"coefficient": np.diag([1, t]) if t > 1 else 1.0}),
}


def run(folder, arguments, t=1.0, comm=COMM, n=2):
    msh = box(2, n, comm)
    data = {"dirichlet": {1: 0.0}} | arguments(msh, t)
    scheme, goal = data.pop("scheme", hdg.Primal(1)), data.pop("goal", None)
    tags = {"cell_tags": tag_cells(msh, lambda x: 1 + (x[0] > 0.5)), "facet_tags": side_tags(msh)}
    problem = hdg.Problem(msh, **data, **tags)
    return hdg.adapt(problem, scheme, goal=goal, max_steps=1, checkpoint=folder)


@pytest.mark.long(but=10)
@pytest.mark.parametrize("kind", CHANGES | CHOICES)
def test_a_change_in_the_ninth_digit_is_refused(kind, shared_path):
    name, arguments = (CHANGES | CHOICES)[kind]
    run(shared_path, arguments)
    with raises_everywhere(hdg.CheckpointError, f"another {name}"):
        run(shared_path, arguments, 1 + 1e-9)
    run(shared_path, arguments)
    assert (shared_path / "state-1").exists()


def test_a_feature_that_moved_inside_a_cell_shows_without_its_numbers(shared_path, monkeypatch):
    def arguments(msh, centre):
        return {"source": lambda x: tent(x, centre)}

    run(shared_path, arguments, 0.37)
    monkeypatch.setattr(_probes, "_graph", lambda field: ("other operations", []))
    with raises_everywhere(hdg.CheckpointError, "another source"):
        run(shared_path, arguments, 0.371)


def test_other_rules_and_graphs_for_the_same_data_resume(shared_path, monkeypatch):
    def arguments(msh, is_later):
        x, y = ufl.SpatialCoordinate(msh)
        harmonic = ufl.div(ufl.grad(ufl.ln((x + 1) ** 2 + y**2)))

        def source(x):
            return spot(x) * (1 - np.cos(1e-5 * x[0]) if is_later else 2 * np.sin(5e-6 * x[0]) ** 2)

        def wave(x):
            return np.exp(x[0] + x[1])

        return {
            "source": source,
            "neumann": {3: 0.0 if is_later else harmonic},
            "dirichlet": {1: wave if is_later else untraceable(wave)},
            "coefficient": 1 + x / 3 if is_later else (3 + x) * (1 / 3),
        }

    run(shared_path, arguments, False)
    monkeypatch.setattr(_probes, "Moments", lambda degree, order: Moments(degree, order + 2))
    run(shared_path, arguments, True)
    assert (shared_path / "state-1").exists()


def test_data_that_the_script_computes_resume_on_other_ranks(shared_path, monkeypatch):
    def arguments(msh, t):
        options = {"ksp_type": "cg", "ksp_rtol": 1e-10}
        first = hdg.solve(hdg.Problem(msh, source=1.0), hdg.Primal(2), petsc_options=options)
        nearly_zero = integrate((X(msh) - 0.5) * ufl.dx, msh.comm) + 1e-16 * msh.comm.size
        return {
            "source": t * ufl.dot(ufl.grad(first.u), ufl.grad(first.u)),
            "coefficient": function(msh, ("P", 2), lambda x: 2 + np.sin(9 * x[0])),
            "dirichlet": {2: function(msh, ("P", 3), lambda x: np.sin(np.pi * x[0]))},
            "neumann": {3: ufl.exp(X(msh) - nearly_zero)},
            "goal": {"a": hdg.Mean(cells=1), "b": hdg.Mean(facets=4)},
        }

    if COMM.rank == 0:
        run(shared_path, arguments, comm=MPI.COMM_SELF, n=6)
    COMM.barrier()
    monkeypatch.setattr(_store.Store, "has_same_ranks", False)
    with raises_everywhere(hdg.CheckpointError, "another source"):
        run(shared_path, arguments, 1 + 1e-4, n=6)
    run(shared_path, arguments, n=6)
    assert (shared_path / "state-1").exists()


@pytest.mark.long
def test_data_on_a_shape(shared_path):
    def adapted(t, comm=COMM):
        model = layers("disc", [1], 0.7, comm=comm)
        problem = hdg.Problem(**model, dirichlet=293.15 * t, shapes=shapes_of("disc", 1))
        problem = problem.replace(source=lambda x: np.exp(x[0]), coefficient=0.04)
        hdg.adapt(problem, hdg.Primal(1), goal=hdg.Mean(), max_steps=1, checkpoint=shared_path)

    if COMM.rank == 0:
        adapted(1, MPI.COMM_SELF)
    COMM.barrier()
    adapted(1)
    with raises_everywhere(hdg.CheckpointError, "another dirichlet"):
        adapted(1 + 1e-9)


def test_goals_in_another_order_keep_their_history(shared_path):
    problem, goals = hdg.Problem(box(2, 2), source=1.0), [("a", hdg.Mean()), ("b", hdg.Energy())]
    for steps, order in ((2, goals), (3, goals[::-1])):
        options = {"goal": dict(order), "max_steps": steps, "checkpoint": shared_path}
        history = hdg.adapt(problem, hdg.Primal(1), **options).history
    assert [step.outputs[0][0] for step in history] == ["b"] * 3
