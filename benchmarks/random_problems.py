"""Compare the bound with the true error on random problems with known solutions.

    python benchmarks/random_problems.py --cases 1000

The cases come from tests/manufactured.py. The exit status is 1 if a bound is below its error.
Run it without mpirun.
"""

import argparse
import gc
import multiprocessing
import sys
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_hdg_apost as hdg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from manufactured import random_case

Row = dict[str, Any]


def run(seed: int) -> Row:
    """Return the draws of one case, its effectivity and its verdict."""
    gc.collect()  # Meshes hold MPI communicators until they are collected.
    # Every fifth case has a higher degree than the test suite compiles.
    case = random_case(seed, **({"order": 3} if seed % 5 == 0 else {}))
    solution = case.solve()
    estimate, error = hdg.estimate(solution), case.error(solution)
    row = vars(case.draw) | {"effectivity": estimate.bound / error}
    exact = estimate.contributions["rounding"] > 1e-3 * estimate.bound
    return row | {"guaranteed": estimate.guaranteed, "round_off": exact}


def report(rows: list[Row]) -> str:
    """Return a Markdown table of the effectivities, by kind of case."""
    ordinary = [row for row in rows if not row["round_off"]]
    isotropic = [row for row in ordinary if row["anisotropy"] == 1]
    groups = {
        "All": rows,
        "Scalar a, default solver": [row for row in isotropic if row["rtol"] is None],
        "Scalar a, `ksp_rtol` 0.1 to 1e-8": [row for row in isotropic if row["rtol"]],
        "Anisotropy 10": [row for row in ordinary if row["anisotropy"] == 10],
        "Anisotropy 1e5": [row for row in ordinary if row["anisotropy"] == 1e5],
        "Bound near round-off": [row for row in rows if row["round_off"]],
    }
    lines = ["| Cases | Count | Violations | Not guaranteed | Least | Median | Largest |"]
    lines.append("|---" * 7 + "|")
    for name, group in groups.items():
        if group:
            ratios = np.array([row["effectivity"] for row in group])
            counts = len(group), np.sum(~(ratios >= 1)), sum(not r["guaranteed"] for r in group)
            spread = (f"{value:.4g}" for value in np.quantile(ratios, [0, 0.5, 1]))
            lines.append("| " + " | ".join([name, *map(str, counts), *spread]) + " |")
    return "\n".join(lines)


def main() -> int:
    """Run the cases and print the table, after any case that fails."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    # UFL keeps each mesh alive on which it has differentiated, and MPI has few communicators.
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=100) as pool:
        rows = pool.map(run, seeds, chunksize=1)
    violations = [row for row in rows if not row["effectivity"] >= 1]
    print(*violations, report(rows), sep="\n")
    return int(bool(violations))


if __name__ == "__main__":
    sys.exit(main())
