"""Print the tables of docs/results.md: adaptive runs on the problems of the gallery.

    python benchmarks/effectivity.py [SECTION ...]

The exit status is 1 if any bound is below the true error or is not guaranteed.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_hdg_apost import gallery


@dataclass(frozen=True)
class Section:
    """One table: a problem, and the runs to make on it.

    Attributes:
        create: The gallery's function.
        degrees: The degrees of each scheme.
        max_dofs: Where each run stops.
        schemes: Names from `gallery.SCHEMES`.
        low_gamma: Give the primal schemes 1.01 times the limit of stability for γ, not twice it.
    """

    create: Callable[[MPI.Comm], gallery.Case]
    degrees: Sequence[int]
    max_dofs: int
    schemes: Sequence[str] = tuple(gallery.SCHEMES)
    low_gamma: bool = False


SECTIONS = {
    "l_shape_2d": Section(gallery.l_shape_2d, (1, 2, 3, 4), 40_000),
    "l_shape_3d": Section(gallery.l_shape_3d, (1, 2, 3), 150_000),
    "l_shape_3d_low_gamma": Section(
        gallery.l_shape_3d, (1, 2, 3), 150_000, ("primal", "primal_reduced"), low_gamma=True
    ),
    "kellogg": Section(gallery.kellogg, (2,), 40_000),
    "peak": Section(gallery.peak, (2,), 60_000),
    "mild_front": Section(partial(gallery.wave_front, alpha=20), (2,), 60_000),
    "steep_front": Section(partial(gallery.wave_front, alpha=1000), (2,), 400_000),
    "battery": Section(gallery.battery, (2,), 150_000),
    "fichera": Section(gallery.fichera, (2,), 300_000),
}


def run(section: Section, case: gallery.Case, name: str, degree: int) -> gallery.Study:
    """Return the run for one row of a table. Collective."""
    options = {}
    if section.low_gamma:
        dim = case.problem.mesh.topology.dim
        options["stabilization"] = 1.01 * degree * (degree + dim - 1) / dim
    scheme = gallery.SCHEMES[name](degree, **options)
    return case.study(scheme, max_dofs=section.max_dofs, max_steps=200, progress=False)


def is_sound(study: gallery.Study) -> bool:
    """Return whether every bound of a run is guaranteed, and none is below the true error."""
    guaranteed = all(step.guaranteed for step in study.result.history)
    return guaranteed and not np.any(study.effectivities < 1)


def columns(name: str, degree: int, study: gallery.Study) -> dict[str, str]:
    """Return one row of a table, by heading."""
    ratios = study.effectivities
    row = {"Scheme": f"`{name}`" + ("" if is_sound(study) else " **unsound**"), "k": str(degree)}
    row |= {"Steps": str(len(ratios)), "Unknowns": f"{study.dofs[-1]:,}"}
    if np.isnan(ratios).any():
        row |= {"First bound": f"{study.bounds[0]:.2e}", "Last bound": f"{study.bounds[-1]:.2e}"}
    else:
        row["Error"] = f"{study.errors[-1]:.2e}"
        row["Effectivity"] = f"{ratios.min():.2f} to {ratios.max():.2f}"
        row["Last"] = f"{ratios[-1]:.2f}"
        row["Steps above 3"] = str(np.sum(ratios > 3))
    return row | {"Rate": f"{study.rate:.2f}"}


def main(argv: Sequence[str] | None = None) -> bool:
    """Print the tables, and return whether all runs were sound. Collective."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    titles = parser.parse_args(argv).sections or list(SECTIONS)
    if unknown := [title for title in titles if title not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")

    def say(line: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    sound = True
    for title in titles:
        section = SECTIONS[title]
        case = section.create(MPI.COMM_WORLD)
        say(f"\n{title}: {case.name}\n")
        runs = [(name, degree) for name in section.schemes for degree in section.degrees]
        for number, (name, degree) in enumerate(runs):
            study = run(section, case, name, degree)
            sound &= is_sound(study)
            row = columns(name, degree, study)
            if number == 0:
                say(f"| {' | '.join(row)} |\n|---|{'--:|' * (len(row) - 1)}")
            say(f"| {' | '.join(row.values())} |")
    return sound


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
