"""Time the way from a finished mesh to the bound, beside NGSolve.

    python benchmarks/against_ngsolve.py

Run it without mpirun, and with nothing else on the machine.
"""

import argparse
import time
from statistics import geometric_mean
from typing import Any

import numpy as np
from harness import label, print_table, run_case

CASES = [
    (2, 256, "primal", 1),
    (2, 256, "primal_reduced", 2),
    (2, 128, "primal", 4),
    (2, 256, "mixed_single", 1),
    (3, 16, "primal", 1),
    (3, 10, "primal", 3),
    (3, 12, "mixed_uniform", 2),
]
SOLVERS = ("cholesky", "bddc", "p1_cholesky", "p1_amg")
# By dimension, how often an iteration reads the matrix, and reads or writes a vector of traces,
# outside the coarse level.
PASSES = {2: (3, 28), 3: (7, 52)}


def compare(case: tuple, repeats: int) -> dict[str, Any]:
    """Return the runs of one case. NGSolve is judged by its fastest and its leanest solver."""
    tried = {solver: run_case("ngsolve", *case, solver, 1, 1) for solver in SOLVERS}
    solver = min(tried, key=lambda solver: tried[solver]["total"])
    runs = tried[solver], run_case("ngsolve", *case, solver, 1, repeats - 1)
    lean = min(tried.values(), key=lambda run: run["peak"])
    return {
        "name": label(*case),
        "case": case,
        "ours": run_case("dolfinx", *case, repeats, "sharp"),
        "two ranks": run_case("dolfinx", *case, repeats, ranks=2),
        "peer": min(runs, key=lambda run: run["total"]) | {"solver": solver},
        "lean": lean,
        "two threads": run_case("ngsolve", *case, solver, 2, repeats - 1),
    }


def speed(result: dict[str, Any]) -> dict[str, object]:
    """Return a row of times and their ratios."""
    ours, peer, ranks, threads = (
        result[key]["total"] for key in ("ours", "peer", "two ranks", "two threads")
    )
    return {
        "Case": result["name"],
        "Ours, s": f"{ours:.2f}",
        "Its best solver": f"`{result['peer']['solver']}`",
        "NGSolve, s": f"{peer:.2f}",
        "Ratio": f"{peer / ours:.1f}",
        "2 ranks, s": f"{ranks:.2f}",
        "2 threads, s": f"{threads:.2f}",
        "Ratio on 2": f"{threads / ranks:.1f}",
        "1 rank / 2 ranks": f"{ours / ranks:.2f}",
    }


def cost(result: dict[str, Any]) -> dict[str, object]:
    """Return a row of what else the run cost."""
    ours, peer = result["ours"], result["lean"]
    return {
        "Case": result["name"],
        "Iterations": ours["iterations"],
        "Estimate / solve": f"{ours['total'] / ours['solve'] - 1:.0%}",
        "Sharp / solve": f"{ours['sharp'] / ours['solve']:.1f}",
        "Peak, MB": f"{ours['peak']:.0f}",
        "NGSolve, MB": f"{peer['peak']:.0f}",
        "Above idle, MB": f"{ours['peak'] - ours['base']:.0f}",
        "NGSolve's, MB": f"{peer['peak'] - peer['base']:.0f}",
        "Bound / NGSolve's": f"{ours['bound'] / peer['bound']:.3f}",
        "Warm-up, s": f"{ours['warm_up']:.1f}",
    }


def memory_bandwidth() -> float:
    """Return the bytes a second that one core moves in y += x, on arrays far beyond the cache."""
    x, y, best = np.ones(1 << 26), np.ones(1 << 26), np.inf
    for _ in range(5):
        start = time.perf_counter()
        y += x
        best = min(best, time.perf_counter() - start)
    return 3 * x.nbytes / best


def stages(result: dict[str, Any], bandwidth: float) -> dict[str, object]:
    """Return a row of milliseconds by stage, and the Krylov solve's share of the bandwidth."""
    ours, dim = result["ours"], result["case"][0]
    blocks = ours["cells"] * dim * (dim + 1) // 2 * (8 * ours["block"] ** 2 + 4)
    matrix_passes, vector_passes = PASSES[dim]
    moved = ours["iterations"] * (matrix_passes * blocks + vector_passes * 8 * ours["traces"])
    row = {name: f"{1e3 * seconds:.0f}" for name, seconds in ours["stages"].items()}
    share = moved / ours["stages"]["iterate"] / bandwidth
    return {"Case": result["name"], **row, "Bandwidth": f"{share:.0%}"}


def main() -> None:
    """Print the tables of docs/performance.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the fastest counts")
    repeats = max(parser.parse_args().repeats, 2)
    results = [compare(case, repeats) for case in CASES]
    print_table("Mesh to bound", map(speed, results))
    for ours, peer in (("ours", "peer"), ("two ranks", "two threads")):
        mean = geometric_mean(result[peer]["total"] / result[ours]["total"] for result in results)
        print(f"\nGeometric mean of {peer} over {ours}: {mean:.1f}")
    print_table("Other costs", map(cost, results))
    bandwidth = memory_bandwidth()
    title = f"Milliseconds by stage. Memory bandwidth: {bandwidth / 1e9:.0f} GB/s"
    print_table(title, (stages(result, bandwidth) for result in results))


if __name__ == "__main__":
    main()
