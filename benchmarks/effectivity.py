"""Print the tables of docs/results.md: adaptive runs on the problems of the gallery.

    python benchmarks/effectivity.py [SECTION ...]

The exit status is 1 if any bound fails to hold or is not guaranteed.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery
from dolfinx_hdg_apost.gallery._error import Exact


@dataclass(frozen=True)
class Section:
    """One table: a problem, and the runs to make on it.

    Attributes:
        create: The gallery's function.
        degrees: The degrees of each scheme.
        max_dofs: Where each run stops.
        schemes: Names from `gallery.SCHEMES`.
        low_gamma: Give the primal schemes 1.25 times the limit of stability for γ, not twice it.
    """

    create: Callable[[MPI.Comm], gallery.Case]
    degrees: Sequence[int]
    max_dofs: int
    schemes: Sequence[str] = tuple(gallery.SCHEMES)
    low_gamma: bool = False


def smooth(comm: MPI.Comm, dim: int) -> gallery.Case:
    """Return u = exp(k·x) on the unit square or cube, with 4 cells a side."""
    k = np.array([2.0, -3.0, 1.0][:dim])

    def value(x: np.ndarray) -> np.ndarray:
        return np.exp(np.tensordot(k, x[:dim], 1))

    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *[4] * dim)
    problem = hdg.Problem(msh, source=lambda x: -(k @ k) * value(x), dirichlet=value)
    exact = Exact(lambda x: np.multiply.outer(k, value(x)), lambda x: np.ones(x.shape[1:]))
    return gallery.Case(f"exp(k·x) in {dim}D", problem, exact)


SECTIONS = {
    "l_shape_2d": Section(gallery.l_shape_2d, (1, 2, 3, 4), 40_000),
    "l_shape_3d": Section(gallery.l_shape_3d, (1, 2, 3), 150_000),
    "l_shape_3d_low_gamma": Section(
        gallery.l_shape_3d, (1, 2, 3), 150_000, ("primal",), low_gamma=True
    ),
    "smooth_2d": Section(partial(smooth, dim=2), range(1, 7), 6000, ("primal", "mixed_single")),
    "smooth_3d": Section(partial(smooth, dim=3), (1, 2, 3), 60_000, ("primal", "mixed_single")),
    "kellogg": Section(gallery.kellogg, (2,), 40_000),
    "peak": Section(gallery.peak, (2,), 60_000),
    "mild_front": Section(partial(gallery.wave_front, alpha=20), (2,), 60_000),
    "steep_front": Section(partial(gallery.wave_front, alpha=1000), (2,), 400_000),
    "battery": Section(gallery.battery, (2,), 150_000),
    "fichera": Section(gallery.fichera, (2,), 300_000),
}


def run(
    section: Section, case: gallery.Case, name: str, degree: int
) -> tuple[dict[str, str], bool]:
    """Return one row of a table by heading, and whether all its bounds held. Collective."""
    options, sharp = {}, []
    if section.low_gamma:
        dim = case.problem.mesh.topology.dim
        options["stabilization"] = 1.25 * degree * (degree + dim - 1) / dim

    def sharpen(solution: hdg.Solution, _: hdg.Estimate) -> None:
        estimate = hdg.estimate(solution, sharp=True)
        sharp.append((estimate.bound, estimate.lower_bound, estimate.guaranteed))

    limits = {"max_dofs": section.max_dofs, "max_steps": 200, "progress": False}
    study = case.study(gallery.SCHEMES[name](degree, **options), callback=sharpen, **limits)
    upper, lower, guaranteed = np.transpose(sharp)
    sound = guaranteed.all() and not np.any((study.errors > upper) | (study.errors < lower))
    sound = bool(sound and (lower <= upper).all() and (upper <= study.bounds).all())
    row = {"Scheme": f"`{name}`" + ("" if sound else " **unsound**"), "k": str(degree)}
    row |= {"Steps": str(len(upper)), "Unknowns": f"{study.dofs[-1]:,}"}
    if case.has_solution:
        row["Error"] = f"{study.errors[-1]:.2e}"
        for heading, bounds in (("Default", study.bounds), ("Sharp", upper), ("Lower", lower)):
            ratios = bounds / study.errors
            row[heading] = f"{ratios.min():.2f}–{ratios.max():.2f} ({ratios[-1]:.2f})"
    else:
        ends = {"First bound": study.bounds[0], "Last bound": study.bounds[-1]}
        ends |= {"Last sharp": upper[-1], "Last lower": lower[-1]}
        row |= {heading: f"{bound:.2e}" for heading, bound in ends.items()}
    return row | {"Rate": f"{study.rate:.2f}"}, sound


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
            row, held = run(section, case, name, degree)
            sound &= held
            if number == 0:
                say(f"| {' | '.join(row)} |\n|---|{'--:|' * (len(row) - 1)}")
            say(f"| {' | '.join(row.values())} |")
    return sound


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
