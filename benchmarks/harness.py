"""Runs benchmark cases in processes of their own, and prints Markdown tables."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def launch(*arguments: object, ranks: int = 1, **environment: str) -> str:
    """Run Python with one thread a rank, and return the last line that it prints."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=path) or "mpirun", "-n", str(ranks), *command]
    settings = os.environ | ONE_THREAD | environment
    done = subprocess.run(command, env=settings, stdout=subprocess.PIPE, text=True, check=True)
    # Some builds of Open MPI reset the terminal's colours as they end.
    return done.stdout.replace("\x1b[0m", "").strip().splitlines()[-1]


def run_case(
    package: str, *arguments: object, ranks: int = 1, **environment: str
) -> dict[str, Any]:
    """Return the figures of `dolfinx_case.py` or `ngsolve_case.py`."""
    return json.loads(launch(HERE / f"{package}_case.py", *arguments, ranks=ranks, **environment))


def peak_memory() -> float:
    """Return the most memory that this rank has held. `getrusage` would count its parent's."""
    with open("/proc/self/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmHWM")) / 1024


def label(dim: int, n: int, scheme: str, degree: int) -> str:
    """Return a case's name."""
    return f"{dim}D, N = {n}, `{scheme}` {degree}"


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """Print rows of entries by heading, each as soon as it comes."""
    print(f"\n{title}\n")
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n|---|{'--:|' * (len(row) - 1)}")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


def run_jobs(about: str, names: list[str], rows: Callable, comm: Any) -> None:
    """Print the `rows` of the jobs that the command line names, and exit with 1 if any missed."""
    parser, missed = argparse.ArgumentParser(description=about.splitlines()[0]), list[str]()
    parser.add_argument("jobs", nargs="*", choices=names, help="the default is all")
    table = list(rows(parser.parse_args().jobs or names, missed))
    if comm.rank == 0:
        print_table(f"{comm.size} ranks", table)
    sys.exit(bool(missed))
