"""Which DOLFINx `make` chooses, with stand-ins for Python and conda as the only ones on PATH."""

import os
import runpy
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from ranks import serial_only

pytestmark = serial_only

ROOT = Path(__file__).parents[2]
TOOLS = "sh make cat cksum cp dirname env find grep mkdir mktemp mv paste rm rmdir sed touch tr"

# Marker files beside an interpreter say whether it has DOLFINx, and whether it is 3.12 or newer.
PYTHON = """#!/bin/sh
case "$1 $2" in
"-c "*) [ -e "$0.recent" ] ;;
"-m venv") echo "venv from ${0##*/}" >>"$LOG"; mkdir -p "$3/bin"; cp "$0" "$3/bin/python" ;;
*" check") [ -e "$0.dolfinx" ] ;;
*" link") cp "$0.dolfinx" "$3/bin/python.dolfinx" ;;
*" install")
    echo "install $3" >>"$LOG"
    [ -z "$PIP_STATUS" ] || exit "$PIP_STATUS"
    case $3 in binary*) touch "$0.dolfinx" ;; esac ;;
esac
"""
CONDA = """#!/bin/sh
echo "${0##*/}" >>"$LOG"
case "$*" in *"--override-channels --channel conda-forge") ;; *) exit 1 ;; esac
while [ "$1" != --prefix ]; do shift; done
[ ! -e "$2" ] || exit 1
mkdir -p "$2/bin"
cp "$STAND_IN" "$2/bin/python"
touch "$2/bin/python.dolfinx"
exit "${CONDA_STATUS:-0}"
"""
ON_CONDA = ["micromamba", "venv from python", "install demos"]


class Machine:
    """A checkout, and a PATH whose `python3` is too old for the wheel and has no DOLFINx."""

    def __init__(self, folder):
        self.folder, self.bin, self.checkout = folder, folder / "bin", folder / "a checkout"
        self.venv = self.checkout / ".venv"
        shutil.copytree(ROOT / ".ci", self.checkout / ".ci")
        for name in ("Makefile", "environment.yml", "pyproject.toml"):
            shutil.copy(ROOT / name, self.checkout)
        self.bin.mkdir()
        for name in TOOLS.split():
            (self.bin / name).symlink_to(shutil.which(name))
        self.add("python3")

    def add(self, *names, marker=None, folder=None):
        for name in names:
            program = (folder or self.bin) / name
            program.parent.mkdir(parents=True, exist_ok=True)
            program.write_text(PYTHON if "python" in name else CONDA)
            program.chmod(0o755)
            if marker:
                Path(f"{program}.{marker}").touch()

    def make(self, *arguments, target=".venv/has-demos", **environment):
        log = self.folder / "log"
        log.write_text("")
        environment |= {"PATH": str(self.bin), "HOME": self.folder, "LOG": log}
        environment["STAND_IN"] = self.bin / "python3"
        command = ["make", target, *arguments]
        done = subprocess.run(
            command, cwd=self.checkout, env=environment, capture_output=True, text=True
        )
        steps = log.read_text().splitlines()
        return SimpleNamespace(ok=not done.returncode, steps=steps, said=done.stdout + done.stderr)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("name", ["python3", "my-python"])
def test_a_dolfinx_that_is_there_comes_first(machine, name):
    machine.add("micromamba")
    machine.add(name, marker="dolfinx")
    done = machine.make(*[f"PYTHON={name}"] * (name != "python3"))
    assert done.ok and done.steps == [f"venv from {name}", "install demos"] and not done.said


@pytest.mark.parametrize("tools", ["micromamba mamba conda", "mamba conda", "conda"])
def test_conda_forge_comes_before_the_wheel(machine, tools):
    machine.add(*tools.split())
    machine.add("python3.13", marker="recent")
    done = machine.make()
    assert done.ok and done.steps == [tools.split()[0], *ON_CONDA[1:]]
    packages = (machine.venv / "packages.txt").read_text().splitlines()
    assert "petsc=*=real*" in packages and "nodefaults" not in packages
    assert machine.make().steps == []
    assert machine.make(target=".venv/has-benchmark").steps == ["install benchmark"]


@pytest.mark.parametrize("variable", ["MAMBA_EXE", "CONDA_EXE"])
def test_a_conda_that_is_a_shell_function_is_found(machine, variable):
    machine.add("micromamba", folder=machine.folder)
    assert machine.make(**{variable: machine.folder / "micromamba"}).steps == ON_CONDA


def test_the_wheel_comes_last_and_says_so_in_one_line(machine):
    machine.add("python3.12", marker="recent")
    done = machine.make()
    assert done.ok and done.steps == ["venv from python3.12", "install binary,demos"]
    (line,) = done.said.splitlines()
    assert "`binary` extra" in line


def test_the_wheel_can_be_asked_for_beside_the_rest(machine):
    machine.add("micromamba")
    machine.add("python3.12", marker="recent")
    machine.add("python3", marker="dolfinx")
    done = machine.make(target=".venv-binary/has-binary")
    assert done.ok and done.steps == ["venv from python3.12", "install binary,binary"]


def test_the_older_release_comes_from_conda_forge_alone(machine):
    machine.add("python3", marker="dolfinx")
    machine.add("python3.12", marker="recent")
    done = machine.make(target=".venv-0.10/has-test")
    assert not done.ok and "0.10 takes micromamba" in done.said
    machine.add("micromamba")
    assert machine.make(target=".venv-0.10/has-test").steps == [*ON_CONDA[:2], "install test"]
    assert "fenics-dolfinx=0.10\n" in (machine.checkout / ".venv-0.10/packages.txt").read_text()


def test_with_nothing_to_start_from_it_names_the_ways_out(machine):
    done = machine.make()
    assert not done.ok and not done.steps and not machine.venv.exists()
    assert "micromamba, mamba or conda" in done.said and "Python 3.12" in done.said


@pytest.mark.parametrize(
    ("failure", "steps"),
    [
        ({"CONDA_STATUS": "1"}, ON_CONDA),
        ({"PIP_STATUS": "137"}, ON_CONDA),
        ({"PIP_STATUS": "1"}, ["install demos"]),
    ],
)
def test_an_interrupted_set_up_is_made_good(machine, failure, steps):
    machine.add("micromamba")
    assert not machine.make(**failure).ok
    done = machine.make()
    assert done.ok and done.steps == steps


@pytest.mark.parametrize(
    ("file", "steps"), [("environment.yml", ON_CONDA), ("pyproject.toml", ["install demos"])]
)
def test_changed_requirements_are_installed(machine, file, steps):
    machine.add("micromamba")
    machine.make()
    (machine.checkout / file).write_text("changed")
    assert machine.make().steps == steps


def test_a_moved_checkout_is_set_up_again(machine):
    machine.add("micromamba")
    machine.make()
    machine.checkout = machine.checkout.rename(machine.folder / "moved")
    assert machine.make().steps == ON_CONDA


def test_an_older_environment_is_used_while_it_works_and_never_deleted(machine):
    machine.add("micromamba")
    machine.add("python", marker="dolfinx", folder=machine.venv / "bin")
    (machine.venv / "has-demos").touch()
    assert machine.make().steps == ["install demos"]
    (machine.venv / "bin/python.dolfinx").unlink()
    done = machine.make()
    assert done.ok and done.steps == ON_CONDA
    (aside,) = machine.checkout.glob(".venv.old.*")
    assert (aside / ".venv/bin/python").exists() and aside.name in done.said


def test_pip_is_kept_from_replacing_what_conda_installed(tmp_path, monkeypatch):
    install = runpy.run_path(str(ROOT / ".ci/layer.py"))["install"]
    calls = []

    def pip(command):
        pins = Path(command[command.index("--constraint") + 1]) if not calls else Path(os.devnull)
        calls.append((command, pins.read_text().split()))
        return SimpleNamespace(returncode=0)

    # Here Gmsh can be imported but has no record, NumPy has one, and the rest is missing.
    (tmp_path / "conda-meta").mkdir()
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("sys.base_prefix", str(tmp_path))
    for name, value in {
        "subprocess": SimpleNamespace(run=pip),
        "util": SimpleNamespace(find_spec={"gmsh", "numpy"}.__contains__),
        "version": {"numpy": "2.1"}.get,
    }.items():
        monkeypatch.setitem(install.__globals__, name, value)
    install("test")
    (wanted, pins), (editable, _) = calls
    assert {"matplotlib", "numba", "vtk"} <= set(wanted) and "gmsh" not in wanted
    assert pins == ["numpy==2.1"] and "--no-deps" in editable
