"""Check the bounds and the enclosures on random problems with known solutions.

    python benchmarks/random_problems.py --cases 1000

The cases come from tests/manufactured.py. The exit status is 1 if any of them fails to hold.
Run it without mpirun.
"""

import argparse
import gc
import multiprocessing
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_hdg_apost as hdg

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from manufactured import random_case

Row = dict[str, Any]


def run(seed: int, outputs: bool) -> Row:
    """Return the draws of one case, its effectivities and its verdict."""
    gc.collect()  # Meshes hold MPI communicators until they are collected.
    # Every fifth case has a higher degree than the test suite compiles.
    case = random_case(seed, **({"order": 3} if seed % 5 == 0 else {}))
    solution = case.solve()
    estimate, error = hdg.estimate(solution), case.error(solution)
    sharp, misses = hdg.estimate(solution, sharp=True), []
    for goal, value, doubt in case.outputs(solution) if outputs else ():
        for improved in (False, True)[: 1 + (seed % 3 == 0)]:
            enclosure = hdg.enclose(solution, goal, sharp=improved)
            if enclosure.guaranteed:
                misses.append(abs(value - enclosure.value) / (enclosure.half_width + doubt or 1))
    ratios = np.array([estimate.bound, sharp.bound, sharp.lower_bound]) / error
    return vars(case.draw) | {
        "ratios": ratios,
        "misses": misses,
        "sound": ratios[2] <= 1 <= ratios[1] <= ratios[0] and all(miss <= 1 for miss in misses),
        "guaranteed": estimate.guaranteed and sharp.guaranteed,
        "round_off": estimate.contributions["rounding"] > 1e-3 * estimate.bound,
    }


def report(rows: list[Row]) -> str:
    """Return a Markdown table by kind of case: each bound over the error, least/median/largest."""
    ordinary = [row for row in rows if not row["round_off"]]
    isotropic = [row for row in ordinary if row["anisotropy"] == 1]
    groups = {
        "Scalar a, default solver": [row for row in isotropic if row["rtol"] is None],
        "Scalar a, `ksp_rtol` 0.1 to 1e-8": [row for row in isotropic if row["rtol"]],
        "Anisotropy 10": [row for row in ordinary if row["anisotropy"] == 10],
        "Anisotropy 1e5": [row for row in ordinary if row["anisotropy"] == 1e5],
        "Bound near round-off": [row for row in rows if row["round_off"]],
    }
    lines = ["| Cases | Count | Violations | Not guaranteed | Default | Sharp | Lower |"]
    lines.append("|---" * 7 + "|")
    for name, group in groups.items():
        if group:
            counts = [
                len(group),
                *(sum(not r[key] for r in group) for key in ("sound", "guaranteed")),
            ]
            spreads = np.quantile([row["ratios"] for row in group], [0, 0.5, 1], axis=0).T
            ratios = (" / ".join(f"{value:.4g}" for value in spread) for spread in spreads)
            lines.append("| " + " | ".join([name, *map(str, counts), *ratios]) + " |")
    misses = [miss for row in rows for miss in row["misses"]]
    if misses:
        lines.append(f"\n{len(misses)} intervals, none off by over {max(misses):.2f} half-widths.")
    return "\n".join(lines)


def main() -> int:
    """Run the cases and print the table, after any case that fails."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--outputs", action="store_true", help="check intervals for outputs too")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    # UFL keeps each mesh alive on which it has differentiated, and MPI has few communicators.
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=100) as pool:
        rows = list(pool.imap(partial(run, outputs=arguments.outputs), seeds))
        pool.close()
        pool.join()
    violations = [row for row in rows if not row["sound"]]
    print(*violations, report(rows), sep="\n")
    return int(bool(violations))


if __name__ == "__main__":
    sys.exit(main())
