"""Time the way from a finished mesh to the bound, beside a Lagrange solve with no bound.

    python benchmarks/against_dolfinx.py

Run it without mpirun, and with nothing else on the machine.
"""

import argparse
from statistics import geometric_mean

import plain_dolfinx as plain
from dolfinx import mesh
from dolfinx_case import OPTIONS, create_box
from harness import print_table

import dolfinx_hdg_apost as hdg


def certified(msh: mesh.Mesh, degree: int, reduced: bool) -> hdg.Estimate:
    """Return the bound of a solve to the same residual as the peer's."""
    problem, scheme = hdg.Problem(msh, source=1.0), hdg.Primal(degree, reduced=reduced)
    return hdg.estimate(hdg.solve(problem, scheme, petsc_options=OPTIONS))


def compare(dim: int, n: int, degree: int, repeats: int) -> dict[str, float]:
    """Return the least seconds of each solver and of both schemes. They take turns."""
    ways = {name: (plain.solve, name) for name in plain.SOLVERS}
    ways |= {"reduced": (certified, True), "full": (certified, False)}
    best = dict.fromkeys(ways, float("inf"))
    for work, choice in ways.values():
        work(create_box(dim, 4), degree, choice)
    for turn in range(repeats):
        limit = 2 * min(best[name] for name in plain.SOLVERS)
        for name, (work, choice) in ways.items():
            if not turn or name not in plain.SOLVERS or best[name] <= limit:
                best[name] = min(
                    best[name], plain.timed(work, create_box(dim, n), degree, choice)[0]
                )
    return best


def main() -> None:
    """Print the table of docs/performance.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5, help="runs, of which the fastest counts")
    repeats, ratios = parser.parse_args().repeats, {"reduced": [], "full": []}

    def row(dim: int, n: int, degree: int) -> dict[str, str]:
        seconds = compare(dim, n, degree, repeats)
        solver = min(plain.SOLVERS, key=seconds.get)
        entries = {"Case": f"{dim}D, N = {n}, degree {degree}", "Best solver": solver}
        entries["DOLFINx, s"] = f"{seconds[solver]:.2f}"
        for name, found in ratios.items():
            found.append(seconds[solver] / seconds[name])
            entries |= {
                f"Ours, {name}, s": f"{seconds[name]:.2f}",
                f"Ratio, {name}": f"{found[-1]:.2f}",
            }
        return entries

    print_table("Mesh to bound, against a Lagrange solve", (row(*case) for case in plain.CASES))
    for name, found in ratios.items():
        print(f"\nGeometric mean with {name} traces: {geometric_mean(found):.2f}")


if __name__ == "__main__":
    main()
