"""Example 1 of Ainsworth and Fu: adaptive HDG on an L-shaped domain.

The solution u = r^(2/3) sin(2θ/3) of Laplace's equation has an unbounded gradient at the
re-entrant corner. On uniform meshes the error falls like N^(−1/3) in the number N of unknowns,
whatever the degree k. Refining where the bound is large restores N^(−k/2) for the primal
schemes and N^(−(k+1)/2) for the mixed ones.

    mpirun -n 2 python -m mpi4py demos/l_shape_2d.py
    python demos/l_shape_2d.py --scheme primal mixed_single --degree 1 4
"""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

from mpi4py import MPI

from console import Parser, create_panels, save, say
from matplotlib.figure import Figure

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery


def refine(
    case: gallery.Case, scheme: hdg.Primal | hdg.Mixed, max_dofs: float, shown: Sequence[int]
) -> tuple[gallery.Study, Figure]:
    """Return an adaptive run, and a figure of the meshes numbered `shown` and of the last."""
    meshes = []

    # Each step solves, bounds the error and then calls back on every rank. The solution knows
    # its problem, and so its mesh.
    def keep(solution: hdg.Solution, estimate: hdg.Estimate) -> None:
        meshes.append(solution.problem.mesh)

    # `case.study` is `hdg.adapt(case.problem, scheme, ...)`, and also measures the true error.
    # With theta = 0.5, each step refines the fewest cells that hold half of the squared bound.
    study = case.study(scheme, theta=0.5, max_dofs=max_dofs, callback=keep, progress=False)

    history = study.result.history
    steps = [step for step in history if step.number in shown or step is history[-1]]
    figure, panels = create_panels(len(steps))
    for ax, step in zip(panels, steps, strict=True):
        hdg.plot.mesh(meshes[step.number], ax=ax)
        ax.set_title(f"step {step.number}: {step.cells:,} cells")
    return study, figure


def compare(
    case: gallery.Case, parser: Parser, argv: Sequence[str] | None, stem: str, shown: Sequence[int]
) -> dict[tuple[str, int], gallery.Study]:
    """Run each scheme and degree asked for, print its table and draw the figures. Collective."""
    options = parser.parse_args(argv)
    schemes = {key: parser.scheme(*key) for key in product(options.scheme, options.degree)}
    out: Path = options.out
    parser.create_folder(out)

    studies = {}
    for (name, degree), scheme in schemes.items():
        say(f"{case.name}, {name}, degree {degree}")
        study, figure = refine(case, scheme, options.max_dofs, shown)
        studies[name, degree] = study

        # The effectivity is the bound over the true error. It is never below 1.
        say(f"{study}\nrate {study.rate:.2f}, as in error ~ dofs^(-rate)\n")
        save(figure, out / f"{stem}_meshes_{name}_{degree}.png")

    # Only the traces are unknowns of the global system, so they measure the solver's work.
    convergence, (left, right) = create_panels(2)
    effectivity, (ax,) = create_panels(1)
    for (name, degree), study in studies.items():
        run, label = (study.result.history, study.errors), f"{name}, k = {degree}"
        hdg.plot.convergence(*run, label=label, ax=left)
        hdg.plot.convergence(*run, label=label, ax=right, traces=True)
        hdg.plot.effectivity(*run, label=label, ax=ax)
    save(convergence, out / f"{stem}_convergence.png")
    save(effectivity, out / f"{stem}_effectivity.png")
    say(f"The figures are in {out}/{stem}_*.png")
    return studies


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, int], gallery.Study]:
    """Run the demo, and return the run for each scheme and degree. Collective."""
    # A case holds an ordinary `hdg.Problem`, here with f = 0 and with u as the Dirichlet data.
    case = gallery.l_shape_2d(MPI.COMM_WORLD)
    parser = Parser(__doc__, max_dofs=20_000, several=True)
    return compare(case, parser, argv, "l_shape_2d", shown=(0, 3, 8))


if __name__ == "__main__":
    main()
