"""The layout of the demos' figures. `hdg.plot` draws what is in them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery


def create_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of panels. It needs no display."""
    figure = Figure(figsize=(4.4 * count, 4), dpi=150, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def save(figure: Figure, path: Path) -> None:
    """Write a figure from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, bbox_inches="tight")


def save_meshes(
    study: gallery.Study, meshes: Sequence[Mesh], shown: Sequence[int], path: Path
) -> None:
    """Draw the meshes of the steps numbered `shown`, and of the last. Collective."""
    history = study.result.history
    steps = [step for step in history if step.number in shown or step is history[-1]]
    figure, panels = create_panels(len(steps))
    for ax, step in zip(panels, steps, strict=True):
        hdg.plot.mesh(meshes[step.number], ax=ax)
        ax.set_title(f"step {step.number}: {step.cells:,} cells")
    save(figure, path)


def save_comparison(studies: Mapping[tuple[str, int], gallery.Study], stem: Path) -> None:
    """Draw the convergence and the effectivity of runs, given by scheme and degree."""
    # Only the traces are unknowns of the global system, so they measure the solver's work.
    convergence, (left, right) = create_panels(2)
    effectivity, (ax,) = create_panels(1)
    for (name, degree), study in studies.items():
        run, label = (study.result.history, study.errors), f"{name}, k = {degree}"
        hdg.plot.convergence(*run, label=label, ax=left)
        hdg.plot.convergence(*run, label=label, ax=right, traces=True)
        hdg.plot.effectivity(*run, label=label, ax=ax)
    save(convergence, Path(f"{stem}_convergence.png"))
    save(effectivity, Path(f"{stem}_effectivity.png"))


def save_heat_loss(result: hdg.Result, stem: Path) -> None:
    """Draw the last temperature and each step's interval, and write ParaView files. Collective."""
    figure, (left, right) = create_panels(2)
    hdg.plot.solution(result.solution, label="temperature in °C", ax=left)
    hdg.plot.enclosure(result.history, ax=right).set_title("heat loss in W/m")
    save(figure, stem.with_suffix(".png"))
    hdg.write(stem.with_suffix(".pvd"), result.solution, result.estimate)
