"""The steps of `setup` that need Python: a virtual environment as a layer over DOLFINx.

Usage:
    layer.py check            Fail unless this interpreter has a DOLFINx that the package can use.
    layer.py link VENV        Let VENV see this interpreter's packages, MPI and compiler.
    layer.py install EXTRAS   Install the package, and what this interpreter lacks for EXTRAS.
"""

import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from collections.abc import Iterator
from importlib import metadata, util
from pathlib import Path

# conda-forge builds these against each other, so a wheel must not take the place of one.
COMPILED = ("gmsh", "h5py", "llvmlite", "mpi4py", "numba", "numpy", "petsc4py", "scipy", "vtk")


def check() -> None:
    """Exit with an error unless Python and DOLFINx are recent, and the latter real and double."""
    if sys.version_info[:2] < (3, 12):  # noqa: UP036
        sys.exit("This Python is older than 3.12.")
    from mpi4py import MPI  # noqa: F401
    from petsc4py import PETSc

    import dolfinx.fem.petsc

    version, scalar = dolfinx.__version__, PETSc.ScalarType.__name__
    if tuple(map(int, version.split(".")[:2])) < (0, 10) or scalar != "float64":
        sys.exit(f"This is DOLFINx {version} with {scalar}, but 0.10+ with float64 is needed.")


def link(venv: str) -> None:
    """Let a virtual environment see this interpreter's packages, MPI and compiler."""
    # Unlike --system-site-packages, this also reaches a DOLFINx in another virtual environment.
    library = Path(os.__file__).parent
    hidden = {library, library / "lib-dynload", Path(__file__).resolve().parent}
    folders = [entry for entry in sys.path if Path(entry) not in hidden and Path(entry).is_dir()]
    site = Path(sysconfig.get_path("purelib", "venv", {"base": venv}))
    lines = [f"import site; site.addsitedir({folder!r})\n" for folder in folders]
    (site / "outer.pth").write_text("".join(lines))

    # An environment's programs are on the PATH only while it is active. The system's always are.
    compiler = Path(sysconfig.get_config_var("CC").split()[0]).name
    for prefix in map(Path, (sys.base_prefix, sys.prefix)):
        if (prefix / "conda-meta").exists() or (prefix / "pyvenv.cfg").exists():
            for name in ("mpirun", "mpiexec", compiler):
                if (program := prefix / "bin" / name).exists():
                    wrapper = Path(venv, "bin", name)
                    wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(str(program))} "$@"\n')
                    wrapper.chmod(0o755)


def version(name: str) -> str | None:
    """Return the version of a package, if pip can see it."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def requirements(project: dict, extras: str) -> Iterator[str]:
    """Yield the requirements of some extras, with those of the extras that they name."""
    for extra in extras.split(","):
        for requirement in project["optional-dependencies"][extra]:
            if inner := re.fullmatch(rf"{project['name']}\[(.*)\]", requirement):
                yield from requirements(project, inner[1])
            else:
                yield requirement


def install(extras: str) -> None:
    """Install the package as editable, and what this interpreter lacks for some extras."""
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    # Some builds of Gmsh and VTK leave no record for pip, which would then add a second copy.
    unrecorded = {name for name in COMPILED if util.find_spec(name) and not version(name)}
    wanted = [
        requirement
        for requirement in (*project["dependencies"], *requirements(project, extras))
        if re.split(r"[^\w-]", requirement)[0] not in unrecorded
    ]
    pinned = filter(version, COMPILED) if Path(sys.base_prefix, "conda-meta").exists() else ()
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        print(*(f"{name}=={version(name)}" for name in pinned), sep="\n", file=pins, flush=True)
        for arguments in (["--constraint", pins.name, *wanted], ["--no-deps", "--editable", "."]):
            command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
            if status := subprocess.run(command).returncode:
                sys.exit(status)


if __name__ == "__main__":
    {"check": check, "link": link, "install": install}[sys.argv[1]](*sys.argv[2:])
