"""The input of a problem in time, its files and its checkpoints."""

import csv
from xml.etree import ElementTree

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import side
from ranks import box, raises_everywhere
from support import COMM

import dolfinx_hdg_apost as hdg

LEFT, RAMP = side(0), hdg.Schedule([0, 1], [0, 1])
PULSE = hdg.Schedule([0.5, 0.5, 0.5 + 1e-14, 0.5 + 1e-14], [0, 1e14, 1e14, 0])
RECORD = hdg.Schedule(0.5 + 1e-14 * np.arange(100), np.arange(100))


def heated(**data):
    return hdg.Problem(box(2, 2), **{"capacity": 2.0, "source": 4 * RAMP, "dirichlet": {}} | data)


def run(problem, **options):
    return hdg.adapt(problem, **{"goal": hdg.Mean(), "times": [0.5, 1], "tol": 1e-6} | options)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: hdg.Schedule([0, 2, 1], [0, 1, 2]), ValueError, "has 1 after 2"),
        (lambda: hdg.Schedule([1, 1, 1], [0, 1, 2]), ValueError, "a time twice"),
        (lambda: hdg.Schedule([0, 1], [0, np.nan]), ValueError, "values of Schedule has nan"),
        (lambda: hdg.Schedule([0, 1], np.ma.masked_equal([0, 9], 9)), ValueError, "has nan"),
        (lambda: hdg.Schedule([0, 1], [0]), ValueError, "2 times and 1 values"),
        (lambda: hdg.Schedule(["0", "1"], [0, 1]), TypeError, "no list of numbers"),
        (lambda: hdg.Sine(0), ValueError, "positive"),
        (lambda: RAMP * hdg.Sine(1), TypeError, "Two factors"),
        (lambda: heated(capacity=0), ValueError, "varies in time, but there is no capacity"),
        (lambda: heated(capacity=-1), ValueError, "capacity is -1.0"),
        (lambda: run(heated(capacity=lambda x: x[0] - 0.05)), ValueError, "capacity is -"),
        (lambda: heated(capacity=0, source=1, initial=3), ValueError, "no capacity"),
        (lambda: heated(coefficient=1 + RAMP), TypeError, "coefficient varies in time"),
        (lambda: heated(robin={LEFT: (RAMP, 0)}), TypeError, "c of robin.* varies in time"),
        (lambda: heated(initial="stable"), ValueError, "'steady' or 'periodic'"),
        (lambda: heated(initial="periodic"), ValueError, "does not repeat"),
        (lambda: run(heated(initial="steady")), ValueError, "nothing holds or cools"),
        (lambda: run(heated(), times=[1, 1]), ValueError, "times that rise"),
        (lambda: run(heated(), times=[-1, 1]), ValueError, "begins at 0"),
        (lambda: run(heated(), times=[1e-20, 1]), ValueError, "two runs"),
        (lambda: run(heated(source=PULSE)), ValueError, "too close to tell apart"),
        (lambda: run(heated(source=RECORD)), ValueError, "too close to tell apart"),
        (lambda: run(heated(), times=None), ValueError, "Give times"),
        (lambda: run(heated(), goal=None), ValueError, "no goal"),
        (lambda: run(heated(capacity=0, source=0)), ValueError, "no capacity"),
        (lambda: run(heated(), goal=hdg.Maximum()), ValueError, "cannot be followed in time"),
        (lambda: run(heated(), goal=hdg.Energy()), ValueError, "cannot be followed in time"),
        (lambda: hdg.solve(heated(), hdg.Primal(1)), ValueError, "varies in time"),
        (lambda: run(heated()).curve(-1), ValueError, "begins at 0"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with raises_everywhere(error, message):
        make()


def test_problem_prints_its_time():
    text = str(heated(initial="steady", robin={LEFT: (1, 20 + 5 * hdg.Sine(24))}))
    assert "4 × Schedule([0, 1], [0, 1])" in text and "g = 20 + 5 × Sine(24)" in text
    assert "capacity" in text and "steady" in text


def test_forms_of_the_steady_problem_are_read_and_those_of_a_step_refused():
    V = fem.functionspace(box(2, 2), ("P", 1))
    u, v, last = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L, last.x.array[:] = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 3 * v * ufl.dx, 7.0
    assert 8.5 in run(hdg.Problem.from_forms(a, L, capacity=2, initial=last)).curve(1)
    with raises_everywhere(ValueError, "those of a time step"):
        hdg.Problem.from_forms(a + 20 * u * v * ufl.dx, L + 20 * last * v * ufl.dx, capacity=2)


def test_step_is_known_by_its_initial_value_in_the_load():
    V = fem.functionspace(msh := box(2, 2), ("P", 2))
    u, v, last = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 7.0)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + 20 * u * v) * ufl.dx
    with raises_everywhere(ValueError, "those of a time step"):
        hdg.Problem.from_forms(a, 20 * last * v * ufl.dx, capacity=2, initial=last)


@pytest.mark.parametrize("factor", [1, 2 * np.pi])
def test_capacity_of_revolved_forms_has_their_factor(factor):
    V = fem.functionspace(msh := box(2, 2), ("P", 1))
    u, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), factor * ufl.SpatialCoordinate(msh)[0]
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * r * ufl.dx, 3 * v * r * ufl.dx
    problem = hdg.Problem.from_forms(*forms, capacity=2 * u * v * r * ufl.dx, axisymmetric=True)
    assert 1.5 in run(problem).curve(1) and run(problem.replace(initial=1)).curve(1) > 2.49
    with raises_everywhere(ValueError, "factor 2π"):
        hdg.Problem.from_forms(*forms, capacity=2, axisymmetric=True)
    with raises_everywhere(ValueError, "factor 2π"):
        hdg.Problem.from_forms(*forms, axisymmetric=True).replace(capacity=2)


def test_tables_files_and_report(shared_path):
    goals = {"=mean <b>": hdg.Mean(), "point": hdg.PointValue((0.5, 0.5))}
    result = run(heated(), goal=goals, times=np.linspace(0, 1, 51))
    curve, text = result.curves["point"], str(result)
    assert "11 more" in text and text.count("proven") == 80 and len(str(curve).splitlines()) == 42
    result.to_csv(shared_path / "all.csv")
    curve.to_csv(shared_path / "one.csv")
    result.report(shared_path / "report.html")
    COMM.barrier()
    rows, every = (list(csv.DictReader((shared_path / n).open())) for n in ("one.csv", "all.csv"))
    assert len(every) == 102 and every[0]["output"] == "'=mean <b>"
    assert all(float(r["lower"]) <= float(r["time"]) ** 2 <= float(r["upper"]) for r in rows)
    report = (shared_path / "report.html").read_text()
    assert report.count("over time") == 2 and "<b>" not in report and "∂u/∂t" in report
    (line, _), band = (ax := hdg.plot.curve(curve)).lines, ax.collections
    assert len(band) == 1 and np.allclose(line.get_ydata(), line.get_xdata() ** 2, atol=1e-3)


def test_series_for_paraview_has_the_field_at_each_time(shared_path):
    result = run(heated(), times=[0, 0.5, 1])
    for _ in range(2):
        hdg.write(shared_path / "u.pvd", result)
    if dolfinx.has_adios2:
        hdg.write(shared_path / "u.bp", result.solution)
    for entry in (entries := list(ElementTree.parse(shared_path / "u.pvd").iter("DataSet"))):
        pieces = ElementTree.parse(shared_path / entry.get("file")).iter("Piece")
        arrays = (
            ElementTree.parse(shared_path / p.get("Source")).find(".//*[@Name='u']") for p in pieces
        )
        values = np.concatenate([np.array((own.text or "").split(), float) for own in arrays])
        assert np.allclose(values, float(entry.get("timestep")) ** 2, atol=1e-6)
    assert len(entries) == 3


def test_checkpoint_goes_on_and_refuses_another_problem_in_time(shared_path):
    data = {"dirichlet": {LEFT: 0.0}, "initial": 1.0}
    options = {"checkpoint": shared_path / "run", "tol": 1e-7, "times": [0.05, 1]}
    run(heated(**data), max_steps=1, **options)
    resumed, whole = (
        run(heated(**data), **options),
        run(heated(**data), **options | {"checkpoint": None}),
    )
    assert resumed.converged and len(resumed.history) > 1
    assert [step.cells for step in resumed.history] == [step.cells for step in whole.history]
    assert run(heated(**data), **options).curve(1).value == pytest.approx(whole.curve(1).value)
    for name, change in {
        "capacity": {"capacity": 3.0},
        "initial": {"initial": 2.0},
        "source load": {"source": 5 * RAMP},
        "Schedule or Sine": {"source": 4 * hdg.Schedule([0, 1], [0, 2])},
    }.items():
        with raises_everywhere(hdg.CheckpointError, f"another {name}"):
            run(heated(**data | change), **options)
    with raises_everywhere(hdg.CheckpointError, "another list of times"):
        run(heated(**data), **options | {"times": [0.05, 2]})


def test_sharp_run_is_narrower_on_the_same_mesh():
    problem = hdg.Problem(mesh.create_unit_square(COMM, 4, 4), capacity=1, source=1)
    plain, sharp = (
        hdg.adapt(problem, hdg.Primal(2), goal=hdg.Mean(), times=[1], max_steps=1, sharp=s).curve(1)
        for s in (False, True)
    )
    assert 0.0351442536 in sharp and sharp.half_width < plain.half_width / 2
