"""Show how the cost grows with the mesh and falls with the ranks.

    python benchmarks/scaling.py [SECTION ...]

Run it without mpirun, and with nothing else on the machine. `large` needs 16 GB.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator

from mpi4py import MPI

from dolfinx_case import create_box
from harness import label, launch, print_table, run_case

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.problem import statement_of

Rows = Iterator[dict[str, object]]
TIGHT = {"ksp_rtol": 1e-10}
# Open MPI then sends everything over TCP, where the kernel counts it. With MPICH the count is 0.
COUNTED = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "PRTE_MCA_mapby": ":oversubscribe",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}
FIRST_SCRIPT = """
from mpi4py import MPI
from dolfinx import mesh
import dolfinx_hdg_apost as hdg
problem = hdg.Problem(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), source=1.0)
print(hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound)
"""


def iterations() -> Rows:
    """Iterations to 1e-10 for k = 1 to 4, on a mesh and on one with ten times the cells."""
    for dim, sizes in ((2, (40, 128)), (3, (6, 13))):
        problems = [hdg.Problem(create_box(dim, n), source=1.0) for n in sizes]
        for name, scheme in hdg.gallery.SCHEMES.items():
            row: dict[str, object] = {"Case": f"{dim}D, N = {sizes[0]} → {sizes[1]}, `{name}`"}
            for k in range(1, 5):
                counts = (hdg.solve(p, scheme(k), petsc_options=TIGHT).iterations for p in problems)
                row[f"k = {k}"] = " → ".join(map(str, counts))
            yield row


def graded() -> Rows:
    """The most iterations to 1e-10 on any adaptive mesh of up to 100,000 unknowns."""
    for create in (hdg.gallery.l_shape_2d, hdg.gallery.kellogg):
        case = create(MPI.COMM_SELF)
        for name, scheme in hdg.gallery.SCHEMES.items():
            row: dict[str, object] = {"Case": f"{case.name}, `{name}`"}
            for k in range(1, 5):
                limits = {"max_dofs": 100_000, "max_steps": 100}
                result = hdg.adapt(case.problem, scheme(k), petsc_options=TIGHT, **limits)
                row[f"k = {k}"] = max(step.iterations for step in result.history)
            yield row


def size() -> Rows:
    """Ten times the cells. The operating system's time is for new pages. Memory is above idle."""
    for dim, sizes, scheme, degree in [
        (2, (256, 810), "primal", 1),
        (2, (128, 405), "mixed_single", 2),
        (3, (16, 35), "primal", 1),
        (3, (12, 26), "mixed_uniform", 2),
    ]:
        small, big = (run_case("dolfinx", dim, n, scheme, degree, 3) for n in sizes)
        scale = 10 * small["cells"] / big["cells"]
        ours = [run["total"] - run["system"] for run in (small, big)]
        memory = (big["peak"] - big["base"]) / (small["peak"] - small["base"])
        yield {
            "Case": f"{label(dim, sizes[0], scheme, degree)}, to N = {sizes[1]}",
            "Iterations": f"{small['iterations']} → {big['iterations']}",
            "Time, for 10×": f"{scale * big['total'] / small['total']:.1f}",
            "Outside the system": f"{scale * ours[1] / ours[0]:.1f}",
            "Memory, for 10×": f"{scale * memory:.1f}",
        }


def two_ranks() -> Rows:
    """Cases of several seconds. One rank and two take turns, and the best of four counts."""
    for case in [
        (2, 700, "primal", 1),
        (2, 400, "primal", 4),
        (2, 500, "mixed_single", 2),
        (3, 38, "primal", 1),
        (3, 22, "primal", 3),
        (3, 26, "mixed_uniform", 2),
    ]:
        runs = [run_case("dolfinx", *case, 2, ranks=count) for count in (1, 2, 1, 2)]
        one, two = (min(runs[first::2], key=lambda run: run["total"]) for first in (0, 1))
        yield {
            "Case": label(*case),
            "Iterations": f"{one['iterations']} → {two['iterations']}",
            "1 rank, s": f"{one['total']:.1f}",
            "2 ranks, s": f"{two['total']:.1f}",
            "Ratio": f"{one['total'] / two['total']:.2f}",
        }


def large() -> Rows:
    """The largest problems, on one rank."""
    for case in [
        (2, 1292, "primal", 1),
        (2, 817, "primal", 4),
        (3, 52, "primal", 1),
        (3, 35, "primal", 3),
    ]:
        run = run_case("dolfinx", *case, 1)
        yield {
            "Case": label(*case),
            "Trace unknowns": f"{run['traces']:,}",
            "Iterations": run["iterations"],
            "Seconds": f"{run['total']:.0f}",
            "Peak, GB": f"{run['peak'] / 1024:.1f}",
        }


def ranks() -> Rows:
    """The largest rank's memory, less that of the idle process, and the MB that it receives."""
    for case in [(2, 400, "primal", 2), (3, 24, "mixed_uniform", 1)]:
        for count in (1, 2, 4, 8):
            run = run_case("dolfinx", *case, 1, ranks=count, **COUNTED)
            yield {
                "Case": label(*case),
                "Ranks": count,
                "Iterations": run["iterations"],
                "Memory, MB": f"{run['peak'] - run['base']:.0f}",
                "Received, MB": f"{run['received']:.1f}",
            }


def adaptive() -> Rows:
    """A whole run on the 2D L-shape, over a fresh solve and estimate on its last mesh."""
    problem = hdg.gallery.l_shape_2d(MPI.COMM_SELF).problem
    hdg.adapt(problem, hdg.Primal(1), max_dofs=100_000)  # compiles
    whole, fresh = [], []
    for _ in range(3):
        start = time.perf_counter()
        result = hdg.adapt(problem, hdg.Primal(1), tol=1.9e-3)
        whole.append(time.perf_counter() - start)
        last, history = result.solution.problem, result.history
        del result
        start = time.perf_counter()
        again = hdg.Problem(last.mesh, **statement_of(last).arguments)
        hdg.estimate(solution := hdg.solve(again, hdg.Primal(1)))
        fresh.append(time.perf_counter() - start)
    yield {
        "Trace unknowns": f"{history[-1].trace_dofs:,}",
        "Steps": len(history),
        "Iterations, warm": history[-1].iterations,
        "Iterations, fresh": solution.iterations,
        "Run, s": f"{min(whole):.1f}",
        "Fresh, s": f"{min(fresh):.1f}",
        "Ratio": f"{min(whole) / min(fresh):.1f}",
    }


def start_up() -> Rows:
    """Seconds from launch to the bound, for the README's first problem."""
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as cache:
            row: dict[str, object] = {"Ranks": count}
            for state in ("Cold caches", "Warm caches"):
                start = time.perf_counter()
                launch("-c", FIRST_SCRIPT, ranks=count, XDG_CACHE_HOME=cache, NUMBA_CACHE_DIR=cache)
                row[state] = f"{time.perf_counter() - start:.1f}"
        yield row


SECTIONS = {
    section.__name__: section
    for section in (iterations, graded, size, two_ranks, large, ranks, adaptive, start_up)
}


def main() -> None:
    """Print the tables of docs/performance.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    for name in names:
        print_table(f"{name}: {SECTIONS[name].__doc__}", SECTIONS[name]())


if __name__ == "__main__":
    main()
