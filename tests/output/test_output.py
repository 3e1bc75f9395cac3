"""Files for ParaView, the history's tables, and the pictures."""

import csv
import io
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, raises_everywhere, tag_cells
from support import COMM, FIXTURES, create_mesh, distorted_mesh, pixels, side_tags, untraceable

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery
from dolfinx_hdg_apost.output import _surface


def read_back(*paths):
    COMM.barrier()
    text = None
    if COMM.rank == 0:
        command = [sys.executable, FIXTURES.with_name("helpers") / "read_paraview.py", *paths]
        text = subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout
    files = json.loads(COMM.bcast(text))
    return [{name: np.array(values) for name, values in file.items()} for file in files]


@pytest.mark.parametrize(
    ("dim", "scheme"), [(2, hdg.Primal(4)), (2, hdg.Mixed(4)), (3, hdg.Primal(4))]
)
def test_vtk_reads_the_fields_back_at_full_degree(dim, scheme, shared_path):
    msh = distorted_mesh(dim, 2)
    x = ufl.SpatialCoordinate(msh)
    u, tags = x[0] ** 4 - 2 * x[0] * x[1] ** 2 * x[dim - 1], side_tags(msh)
    data = {"source": -ufl.div(3 * ufl.grad(u)), "dirichlet": u, "coefficient": 3.0}
    cell_tags = tag_cells(msh, lambda x: np.full(x.shape[1], 7))
    solution = hdg.solve(hdg.Problem(msh, cell_tags=cell_tags, facet_tags=tags, **data), scheme)
    estimate = hdg.estimate(solution)
    hdg.write(shared_path / "new" / "u.pvd", solution, estimate)
    cells, facets = read_back(*(shared_path / "new" / name for name in ("u.pvd", "u_facets.pvd")))

    x, y, z = cells["x"][:, [0, 1, dim - 1]].T
    for name in ("u", "potential"):
        assert cells[name] == pytest.approx(x**4 - 2 * x * y**2 * z, abs=1e-10)
    for name in ("flux", "equilibrated_flux"):
        assert cells[name][:, 0] == pytest.approx(3 * (4 * x**3 - 2 * y**2 * z), abs=1e-9)
    assert np.linalg.norm(cells["indicators"]) == pytest.approx(estimate.bound, rel=1e-9, abs=0)
    assert cells["cell_tags"].tolist() == [7] * msh.topology.index_map(dim).size_global
    axis, level = np.divmod(facets["facet_tags"].astype(int) - 1, 2)
    assert len(axis) == (8 if dim == 2 else 48)
    assert facets["x"][np.arange(len(axis)), axis] == pytest.approx(level, abs=1e-12)


def test_lowest_order_and_binary_files_are_written(shared_path):
    solution = hdg.solve(hdg.Problem(box(2, 3), dirichlet=lambda x: 2 + 0 * x[0]), hdg.Mixed(0))
    hdg.write(shared_path / "u.pvd", solution)
    assert read_back(shared_path / "u.pvd")[0]["u"] == pytest.approx(2)
    hdg.write(shared_path / "u.bp", solution, hdg.estimate(solution))
    COMM.barrier()
    metadata = (shared_path / "u.bp" / "md.0").read_bytes()
    assert all(name in metadata for name in (b"potential", b"flux", b"indicators"))


def test_bad_arguments_of_write_are_refused(shared_path):
    problem = hdg.Problem(box(2, 2), source=1.0)
    solution, other = (hdg.solve(problem, hdg.Primal(1)) for _ in range(2))
    with raises_everywhere(ValueError, "ends in .pvd or .bp"):
        hdg.write(shared_path / "u.xdmf", solution)
    with raises_everywhere(ValueError, "another solution"):
        hdg.write(shared_path / "u.pvd", solution, hdg.estimate(other))
    with raises_everywhere(OSError, "test_output.py"):
        hdg.write(Path(__file__) / "u.pvd", solution)


@pytest.fixture(scope="module")
def result():
    problem = hdg.Problem(box(2, 2), source=1.0)
    return hdg.adapt(problem, hdg.Primal(1), goal=hdg.Integral(), sharp=True, max_steps=4)


def test_history_prints_shows_and_saves(result, shared_path):
    history = result.history
    lines = str(history).splitlines()
    assert lines[0].split()[:3] == ["step", "cells", "dofs"] and len(lines) == 5
    assert 0.999 < float(lines[-1].split()[5]) / history[-1].lower_bound <= 1
    assert len(set(map(len, lines))) == 1
    table = ElementTree.fromstring(history._repr_html_())
    assert [row[1].text for row in table] == ["cells", *(str(step.cells) for step in history)]
    history.to_csv(shared_path / "history.csv")
    COMM.barrier()
    with (shared_path / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["half_width"]) for row in rows] == [step.half_width for step in history]
    assert [path.name for path in shared_path.iterdir()] == ["history.csv"]


@pytest.mark.parametrize("goal", [None, hdg.Integral()], ids=["bound", "output"])
def test_nothing_calls_an_estimate_guaranteed(goal, shared_path):
    problem = hdg.Problem(box(2, 2), source=untraceable(lambda x: 1 + x[0]))
    options = {"goal": goal, "tol": 1.0, "checkpoint": shared_path}
    result = hdg.adapt(problem, hdg.Primal(1), **options)
    history, shown = result.history, result.enclosure or result.estimate
    texts = [
        *map(str, (result, history, history[-1], shown)),
        hdg.plot.convergence(history).get_ylabel(),
    ]
    for text in [*texts, result._repr_html_(), history._repr_html_()]:
        assert "estimated" in text and not re.search("guaranteed|proven", text)
    for table in (result, history):
        table.to_csv(shared_path / "table.csv")
        (row,) = csv.DictReader((shared_path / "table.csv").read_text().splitlines())
        assert (row["status"], row["guaranteed"], row["proven"]) == ("estimated", "False", "False")
        COMM.barrier()
    assert '"guaranteed": true' not in (shared_path / "checkpoint.json").read_text()
    resumed = hdg.adapt(problem, hdg.Primal(1), **options | {"tol": None}, max_steps=2)
    again = hdg.adapt(problem, hdg.Primal(1), **options | {"tol": None}, max_steps=3)
    assert again.history[0] == resumed.history[0] and again.history[0].status == "estimated"


def test_a_proven_step_has_no_bound_that_rests_on_samples():
    problem = hdg.Problem(box(2, 2), source=untraceable(lambda x: 1 + x[0]), dirichlet=3.0)
    (step,) = hdg.adapt(problem, hdg.Primal(1), goal=hdg.PointValue((0, 0.3)), tol=1.0).history
    assert step.proven and step.value == pytest.approx(3) and step.bound == np.inf


def test_curves_hold_the_history(result):
    history, errors = result.history, np.array([4, 3, 2, 1]) / 100
    bounds = np.array([step.bound for step in history])
    lines = hdg.plot.convergence(history, errors, traces=True).lines
    assert lines[0].get_xydata().tolist() == [[s.trace_dofs, s.bound] for s in history]
    assert lines[2].get_ydata() == pytest.approx(errors)
    assert hdg.plot.effectivity(history, errors).lines[0].get_ydata() == pytest.approx(
        bounds / errors
    )
    lower, upper = (line.get_ydata() for line in hdg.plot.enclosure(history).lines)
    assert upper - lower == pytest.approx([2 * step.half_width for step in history])
    unbounded = [replace(history[0], value=np.nan, half_width=np.inf), *history[1:]]
    assert hdg.plot.enclosure(unbounded).lines[0].get_ydata() == pytest.approx(lower[1:])
    with pytest.raises(ValueError, match="one for each step"):
        hdg.plot.effectivity(history, errors[1:])


@pytest.mark.parametrize("create", [gallery.l_shape_2d, gallery.l_shape_3d])
def test_pictures_do_not_depend_on_the_partition(create):
    serial, shared = (
        pixels(hdg.plot.mesh(create(comm).problem.refine().mesh)) for comm in (MPI.COMM_SELF, COMM)
    )
    assert serial.std() > 0.05
    assert np.abs(shared - serial).mean() < 1e-3


def test_picture_shows_the_domain_and_the_function():
    msh = gallery.l_shape_2d(COMM).problem.mesh
    height = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="cost in $")
    height.interpolate(lambda x: x[1])
    ax = hdg.plot.mesh(msh, height)
    rgb, bar = pixels(ax), ax.figure.axes[1]
    blank = (rgb == 1).all(axis=2)
    assert blank[2:48, 52:98].all() and not blank[53:97, 3:97].any()
    assert rgb[89, 30] == pytest.approx(bar._colorbar.mappable.to_rgba(0.8)[:3], abs=0.02)
    assert bar.get_ylabel() == r"cost in \$" and ax.get_aspect() == 1 and not ax.images


def test_indicators_are_darkest_at_the_singularity():
    problem = gallery.l_shape_2d(COMM).problem.refine().refine()
    rgb = pixels(hdg.plot.indicators(hdg.estimate(hdg.solve(problem, hdg.Primal(2)))))
    assert rgb[52, 43].sum() < 0.5 * rgb[90, 5].sum()


def test_solution_has_its_isolines_and_the_outlines_of_its_materials():
    halves = {lambda x: x[1] < 0.5: 1.0, lambda x: x[1] > 0.5: 1.0}
    problem = hdg.Problem(box(2, 2), coefficient=halves, source=-2.0, dirichlet=lambda x: x[0] ** 2)
    ax = hdg.plot.solution(hdg.solve(problem, hdg.Primal(2)), isolines=8, label="°C")
    isolines, outlines = (np.array(lines.get_segments()) for lines in ax.collections[-2:])
    assert set((isolines[..., 0] ** 2).round(2).ravel()) == {0.2, 0.4, 0.6, 0.8}
    # The interface is drawn from both sides.
    assert np.linalg.norm(np.diff(outlines, axis=1), axis=2).sum() == pytest.approx(6)


def test_lines_behind_a_solid_are_hidden_and_those_on_it_are_not():
    def picture(points, cells):
        ax = hdg.plot.mesh(create_mesh(points, cells, comm=MPI.COMM_SELF), azimuth=45, elevation=35)
        ax.figure.savefig(buffer := io.BytesIO(), format="raw")
        return np.frombuffer(buffer.getvalue(), np.uint8).reshape(-1, 4)[:, 0] < 120

    front = np.vstack([np.eye(3), [0, 0, 0]])
    alone = picture(front, [[0, 1, 2, 3]])
    both = picture(np.vstack([front, front / 2 - 1]), [[0, 1, 2, 3], [4, 5, 6, 7]])
    assert alone.sum() > 1000
    assert (alone != both).sum() < 0.02 * alone.sum()


def test_scene_has_the_whole_surface_with_its_values():
    solution = hdg.solve(hdg.Problem(box(3, 2), dirichlet=lambda x: x[2]), hdg.Primal(1))
    faces, isolines, outlines = hdg.plot.scene(solution, isolines=8).meshes
    assert faces.area == pytest.approx(6) and faces["u"] == pytest.approx(faces.points[:, 2])
    assert set(isolines.points[:, 2].round(9)) == {0.2, 0.4, 0.6, 0.8}
    assert outlines.compute_cell_sizes()["Length"].sum() == pytest.approx(24)


def test_large_and_tangled_meshes_are_drawn(monkeypatch):
    monkeypatch.setattr(_surface, "_MOST_FACES", 100)
    (msh := box(2, 60)).geometry.x[:, 0] **= 2
    msh.geometry.x[:, 0] = np.abs(msh.geometry.x[:, 0] - 0.01)
    ax = hdg.plot.mesh(msh, pixels=10)
    assert (
        len(ax.collections[0].get_paths()) < 7200 / 5
        and (pixels(ax)[20:80, 20:80] < 1).any(axis=2).all()
    )


def test_each_interval_of_several_is_plotted():
    goals = {"_a $": hdg.Mean(), "b": hdg.Energy()}
    history = hdg.adapt(
        hdg.Problem(box(2, 2), source=1.0), hdg.Primal(1), goal=goals, max_steps=3
    ).history
    ax, widths = hdg.plot.enclosure(history), [step.outputs[1][2] for step in history]
    assert ax.lines[1].get_ydata() == pytest.approx(widths) and len(ax.get_legend().texts) == 2
    lower, upper = (line.get_ydata() for line in hdg.plot.enclosure(history, "b").lines)
    assert (upper - lower) / 2 == pytest.approx(widths)
    with pytest.raises(ValueError, match="name is 'c'"):
        hdg.plot.enclosure(history, "c")
