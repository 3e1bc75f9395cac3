"""Time what engineers ask: hot spots, open space, floating conductors and periodic cells.

    mpirun -n 2 python -m mpi4py benchmarks/questions.py [roof] [cube] ...

Run it with nothing else on the machine. The exit status is 1 if a known value is missed.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from drawn_models import drawn, group, rayleigh, repeat
from harness import run_jobs

import dolfinx_hdg_apost as hdg

COMM, REST = MPI.COMM_WORLD, hdg.REST
Job = tuple[Callable[..., hdg.Result], dict[Any, float]]
"""A run, and the values that are known of its outputs."""
# Runs that cannot meet their tolerance end here.
MOST_DOFS = 1_500_000


def _run(problem: hdg.Problem, **options: Any) -> Callable[..., hdg.Result]:
    return partial(hdg.adapt, problem, max_dofs=options.pop("most", None), **options)


def roof() -> Job:
    """ISO 10211, case 2: the coldest inside point, to 0.001 K."""
    problem = hdg.gallery.iso_10211(COMM, 2).problem
    return _run(problem, goal={"coldest": hdg.Minimum(facets="inside")}, tol=1e-3), {}


def rooms() -> Job:
    """ISO 10211, case 3: the coldest point of each room, to 0.02 K."""
    goals = {name: hdg.Minimum(facets=name) for name in ("lower room", "upper room")}
    return _run(hdg.gallery.iso_10211(COMM, 3).problem, goal=goals, tol=0.02, most=MOST_DOFS), {}


def die_on_sink() -> hdg.Problem:
    """A die of 30 W on a finned sink, across a contact."""

    def build(occ: Any) -> None:
        def slab(width: float, low: float, high: float) -> tuple[int, int]:
            return 3, occ.addBox(-width / 2, -width / 2, low, width, width, high - low)

        fins = [(3, occ.addBox(x, -25, 4.5, 1.5, 50, 20)) for x in np.linspace(-25, 23.5, 8)]
        occ.fragment([slab(10, 0, 0.5)], occ.fuse([slab(50, 0.5, 4.5)], fins)[0])
        group(3, "die", lambda _, high: high[2] < 1)
        group(3, "sink", lambda _, high: high[2] > 1)
        group(2, "air", lambda low, _: low[2] > 4)

    return hdg.Problem(
        drawn(build, scale=1e-3)[0],
        coefficient={"die": 130.0, "sink": 200.0},
        source={"die": 30 / 50e-9},
        contact={("die", "sink"): 2e4},
        robin={"air": (50.0, 50.0 * 25)},
        dirichlet={},
    )


def die() -> Job:
    """A die on a finned sink, across a contact: its hottest point, to 0.1 K."""
    return _run(
        die_on_sink(), goal={"hottest": hdg.Maximum(cells="die")}, tol=0.1, most=MOST_DOFS
    ), {}


def centre() -> Job:
    """The same die: the middle of its top, to 0.1 K."""
    return _run(die_on_sink(), goal={"middle": hdg.PointValue((0, 0, 0))}, tol=0.1), {}


def cube() -> Job:
    """The unit cube in open space: the capacitance of an eighth, to 1e-4 of it."""

    def build(occ: Any) -> None:
        occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(0, 0, 0, 0.5, 0.5, 0.5))])
        group(2, "cube", lambda _, high: high.max() < 0.6)
        group(2, "sky", lambda low, _: low.max() > 0.9)

    problem = hdg.Problem(drawn(build)[0], dirichlet={"cube": 1}, infinite="sky")
    run = _run(problem, goal={"charge": hdg.BoundaryFlux("cube")}, rtol=1e-4)
    return run, {"charge": np.pi / 2 * 0.66067815}


def cables() -> Job:
    """Three buried cables: the hottest point, to 0.01 K."""

    def build(occ: Any) -> None:
        discs = [(2, occ.addDisk(x, -1, 0, 0.04, 0.04)) for x in (-0.25, 0, 0.25)]
        occ.fragment([(2, occ.addRectangle(-2, -2, 0, 4, 2))], discs)
        group(2, "cables", lambda _, high: high[1] < -0.5)
        group(1, "surface", lambda low, _: low[1] > -0.5)

    problem = hdg.Problem(
        drawn(build)[0],
        coefficient={"cables": 50.0, REST: 1.0},
        source={"cables": 30 / (np.pi * 0.04**2)},
        robin={"surface": (10.0, 10.0 * 15)},
        infinite=REST,
    )
    return _run(problem, goal={"hottest": hdg.Maximum(cells="cables")}, tol=0.01), {}


def _traces(middle: Any) -> hdg.Problem:
    def build(occ: Any) -> None:
        layers = [(2, occ.addRectangle(-2, y, 0, 4, t)) for y, t in ((0, 0.2), (0.2, 1.8))]
        holes = [(2, occ.addRectangle(x - 0.1, 0.2, 0, 0.2, 0.035)) for x in (-0.4, 0, 0.4)]
        occ.fragment(occ.cut(layers, holes)[0], [])
        group(2, "board", lambda _, high: high[1] < 0.21)
        group(1, "ground", lambda _, high: high[1] < 0.01)
        for name, x in zip("abc", (-0.4, 0, 0.4), strict=True):
            group(1, name, lambda low, high, x=x: x - 0.11 < low[0] < high[0] < x + 0.11)

    held = {"ground": 0, "a": 0, "b": middle, "c": 0}
    a = {"board": 4.4, REST: 1.0}
    return hdg.Problem(drawn(build)[0], coefficient=a, dirichlet=held, infinite=REST)


def traces() -> Job:
    """Three traces under open sky: their matrix, to 1e-5 of its diagonal."""
    return partial(hdg.conductances, _traces(0), list("abc"), tol=1e-4), {}


def floating() -> Job:
    """The same, if the middle one floats."""
    return partial(hdg.conductances, _traces(hdg.Floating()), list("ac"), tol=1e-4), {}


def _cell(inclusion: Callable, value: float) -> Job:
    def build(occ: Any) -> None:
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, inclusion(occ))])
        group(2, "inclusion", lambda low, _: low[0] > 0.01)
        for axis, period in enumerate(np.eye(3)[:2]):
            group(1, f"low {axis}", lambda _, high, axis=axis: high[axis] < 0.01)
            group(1, f"high {axis}", lambda low, _, axis=axis: low[axis] > 0.99)
            repeat(period)

    sides = [("low 0", "high 0", 1.0), ("low 1", "high 1", 0.0)]
    problem = hdg.Problem(drawn(build)[0], coefficient={"inclusion": 10, REST: 1}, periodic=sides)
    goals = {"conductivity": hdg.BoundaryFlux("high 0")}
    return _run(problem, goal=goals, tol=1e-7), {"conductivity": value}


def squares() -> Job:
    """Obnosov's cell, with a = 10 in a quarter, to 1e-7."""
    return _cell(lambda occ: occ.addRectangle(0.1, 0.3, 0, 0.5, 0.5), (31 / 13) ** 0.5)


def fibre() -> Job:
    """A cell with a round fibre off its centre, to 1e-7."""
    return _cell(lambda occ: occ.addDisk(0.37, 0.58, 0, 0.3, 0.3), rayleigh(0.3, 10))


JOBS = roof, rooms, die, centre, cube, cables, traces, floating, squares, fibre


def rows(names: list[str], misses: list[str]) -> Iterator[dict[str, str]]:
    """Yield the outputs of some jobs. The time starts with the drawing."""
    for job in (job for job in JOBS if job.__name__ in names):
        start = time.perf_counter()
        run, known = job()
        result = run(progress=False)
        cost = {"Unknowns": f"{result.history[-1].dofs:,}"}
        cost |= {"Seconds": f"{time.perf_counter() - start:.1f}", "Met": str(result.converged)}
        for name, found in result.enclosures.items():
            if not found.proven or known.get(name, found.value) not in found:
                misses.append(job.__name__)
            text = str(found).partition(" (")[0]
            yield {"Job": job.__name__, "Output": str(name), "Interval": text} | cost


if __name__ == "__main__":
    run_jobs(__doc__, [job.__name__ for job in JOBS], rows, COMM)
