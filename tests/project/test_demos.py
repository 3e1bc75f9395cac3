"""The demos, run as scripts, and the effectivity benchmark, with their numbers checked."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import effectivity
import gmsh_input
import pytest
import ufl
from matplotlib.image import imread
from support import COMM, integrate

from dolfinx_hdg_apost import gallery

DEMOS = Path(__file__).parents[2] / "demos"


def run(name, options, out):
    """Run a demo with a command line, and return its variables."""
    script = str(DEMOS / f"{name}.py")
    with mock.patch.object(sys, "argv", [script, "--out", str(out), *options]):
        return SimpleNamespace(**runpy.run_path(script, run_name="__main__"))


def drawn(folder):
    """Return the names of the images in a folder that are not blank."""
    COMM.barrier()
    return {path.stem for path in folder.glob("*.png") if imread(path)[..., :3].std() > 0.02}


def test_l_shape_2d_converges_optimally_and_draws_its_figures(shared_path, capsys):
    argv = ["--scheme", "mixed_single", "--degree", "1", "--max-dofs", "6000"]
    study = run("l_shape_2d", argv, shared_path).studies["mixed_single", 1]
    assert 1 < study.effectivities.min() <= study.effectivities.max() < 3
    assert study.rate > 0.95
    assert (f"{study.errors[-1]:.3e}" in capsys.readouterr().out) == (COMM.rank == 0)
    kinds = "meshes_mixed_single_1", "convergence", "effectivity"
    assert drawn(shared_path) == {f"l_shape_2d_{kind}" for kind in kinds}


@pytest.mark.long
def test_l_shape_3d_is_bounded_within_three_times_the_error(shared_path):
    demo = run("l_shape_3d", ["--degree", "1", "--max-dofs", "3000"], shared_path)
    study = demo.studies["primal", 1]
    assert 1 < study.effectivities.min() <= study.effectivities.max() < 3
    assert study.errors[-1] < 0.8 * study.errors[0]
    assert len(drawn(shared_path)) == 3


def test_gmsh_sample_loses_the_heat_that_its_chip_makes(shared_path):
    result = run("gmsh_file", ["--robin", "air=2,0", "--tol", "0.05"], shared_path).result
    assert result.converged and len(result.history) > 1
    problem = result.solution.problem
    air = ufl.Measure("ds", domain=problem.mesh, subdomain_data=problem.facet_tags)(5)
    assert integrate(2 * result.solution.u * air) == pytest.approx(100 * 0.5 * 0.3, rel=1e-3)
    assert drawn(shared_path) == {"gmsh_file"}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = COMM.bcast(tmp_path_factory.mktemp("gmsh")) / "part.msh"
    gmsh_input.write_sample(path)
    return path


def test_gmsh_groups_go_by_name_or_number(sample):
    # With no source and the rest insulated, u is the constant that the base holds.
    options = [
        str(sample),
        "--coefficient",
        "plate=2",
        "2=7",
        "--dirichlet",
        "3=4",
        "--tol",
        "1e-4",
    ]
    result = run("gmsh_file", options, sample.parent).result
    assert result.converged and len(result.history) == 1
    assert result.solution.u.x.array == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dirichlet lid=0", "'air', 'base' and 'channel'"),
        ("--neumann chip=0", "names 'chip'"),
        ("--dirichlet 9=0", "facet tag 9"),
        ("--dirichlet base", "GROUP=NUMBER"),
        ("--dirichlet base=nan", "cannot read 'base=nan'"),
        ("--dirichlet base=0 base=1", "twice"),
        ("--dirichlet base=0 3=1", "both name"),
        ("--dirichlet base=0 --neumann base=1", "both name facet tag 3"),
        ("--robin air=1", "two numbers"),
        ("--robin air=-1,0", "never negative"),
        ("--coefficient chip=1", "no material"),
        ("--neumann air=1", "incompatible"),
        ("--degree 0", "degree is 0"),
        ("--tol 0", "positive number"),
    ],
)
def test_bad_gmsh_options_get_one_clear_error(sample, options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("gmsh_file", [str(sample), *options.split()], sample.parent)
    assert (message in capsys.readouterr().err) == (COMM.rank == 0)


@pytest.mark.parametrize("text", [None, "a list", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"])
def test_unreadable_gmsh_files_end_all_ranks(shared_path, text, capsys):
    path = shared_path / "bad.msh"
    if COMM.rank == 0 and text:
        path.write_text(text)
    with pytest.raises(SystemExit, match="2"):
        run("gmsh_file", [str(path)], shared_path)
    assert (str(path) in capsys.readouterr().err) == (COMM.rank == 0)


def test_thermal_bridge_is_certified_and_balances_its_heat(shared_path):
    demo = run("thermal_bridge", ["--degree", "3", "--tol", "1e-3"], shared_path)
    result = demo.result
    assert result.converged and result.enclosure.half_width <= 1e-3
    assert max(s.value - s.half_width for s in result.history) < result.enclosure.upper
    assert min(s.value + s.half_width for s in result.history) > result.enclosure.lower
    # What enters from the room leaves to the outside air, at 25 W/(m² K) and 0 °C.
    problem = result.solution.problem
    outside = ufl.ds(demo.OUTSIDE, domain=problem.mesh, subdomain_data=problem.facet_tags)
    assert integrate(25 * result.solution.u * outside) == pytest.approx(
        result.enclosure.value, 1e-3
    )
    assert drawn(shared_path) == {"thermal_bridge"}


def test_insulated_pipe_loses_the_heat_of_its_closed_form(shared_path):
    demo = run("insulated_pipe", ["--tol", "1e-4"], shared_path)
    assert demo.result.converged and demo.exact == pytest.approx(40.9386, abs=1e-4)
    assert demo.result.enclosure.lower <= demo.exact <= demo.result.enclosure.upper
    assert drawn(shared_path) == {"insulated_pipe"}


@pytest.mark.long
def test_step_file_gives_a_flow_between_those_of_two_rods(shared_path):
    demo = run("step_file", ["--tol", "0.5"], shared_path)
    found, (least, most) = demo.result.enclosure, demo.rods
    assert demo.result.converged and found.proven and least < found.lower < found.upper < most


@pytest.mark.parametrize(
    "name",
    ["l_shape_2d", "l_shape_3d", "gmsh_file", "thermal_bridge", "insulated_pipe", "step_file"],
)
def test_every_demo_explains_itself_and_refuses_bad_settings(name, shared_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(name, ["--help"], shared_path)
    assert (f"demos/{name}.py" in capsys.readouterr().out) == (COMM.rank == 0)
    for option, value, message in [
        ("--scheme", "dual", "invalid choice"),
        ("--degree", "0", "degree is 0"),
        ("--max-dofs", "inf", "inf is out of range"),
        ("--out", f"{__file__}/out", "cannot create"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            run(name, [option, value], shared_path)
        expected = f"{name}.py: error: argument {option}: {message}"
        assert capsys.readouterr().err.startswith(expected) == (COMM.rank == 0)


def test_benchmark_prints_a_row_for_each_run(monkeypatch, capsys):
    short = effectivity.Section(gallery.l_shape_2d, (1,), 200, ("primal",))
    monkeypatch.setitem(effectivity.SECTIONS, "short", short)
    assert effectivity.main(["short"])
    assert ("| `primal` | 1 | 2 | 108 |" in capsys.readouterr().out) == (COMM.rank == 0)
    monkeypatch.setattr(gallery.Case, "error", lambda self, solution: 1.0)
    assert not effectivity.main(["short"])
