"""Time the problems in time of the validation page.

    mpirun -n 2 python -m mpi4py benchmarks/in_time.py [bar] [year] ...

Run it with nothing else on the machine. The exit status is 1 if a known value is missed.
"""

import time
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from drawn_models import drawn, group
from harness import run_jobs
from questions import die_on_sink
from scipy.optimize import brentq

import dolfinx_hdg_apost as hdg

COMM, HOUR = MPI.COMM_WORLD, 3600.0
Job = tuple[list[hdg.Result], dict[str, tuple[hdg.Enclosure, float | None]]]
"""Some runs, and their outputs with any known values."""


def _at(x0: float) -> Any:
    return lambda x: np.isclose(x[0], x0)


def bar() -> Job:
    """NAFEMS T3, to 1e-6 K."""
    problem = hdg.Problem(
        mesh.create_interval(COMM, 5, [0, 0.1]),
        coefficient=35.0,
        capacity=7200 * 440.5,
        dirichlet={_at(0): 0.0, _at(0.1): 100 * hdg.Sine(80)},
    )
    result = hdg.adapt(problem, goal=hdg.PointValue([0.08]), times=[32], tol=1e-6)
    return [result], {"u(0.08 m, 32 s)": (result.curve(32), 36.603115959085)}


def wall() -> Job:
    """ISO 13786, D.1: the three amplitudes, to 1e-6 of each."""
    sides, runs, day = {"inside": _at(0), "outside": _at(0.2)}, [], hdg.Sine(24 * HOUR)
    films = dict(zip(sides.values(), (1 / 0.13, 1 / 0.04), strict=True))
    for driven in sides.values():
        problem = hdg.Problem(
            mesh.create_interval(COMM, 4, [0, 0.2]),
            coefficient=1.8,
            capacity=2.4e6,
            initial="periodic",
            robin={side: (c, c * day * (side is driven)) for side, c in films.items()},
        )
        goals = {name: hdg.BoundaryFlux(side) for name, side in sides.items()}
        runs.append(hdg.adapt(problem, goal=goals, times=[0, 24 * HOUR], tol=1e-6))
    return runs, {
        "inside": (runs[0].curves["inside"].maximum(), 5.7043133758),
        "outside": (runs[1].curves["outside"].maximum(), 11.5918772127),
        "across": (runs[1].curves["inside"].maximum(), 1.8270711332),
    }


def sphere() -> Job:
    """A quenched sphere with a Biot number of 5, to 1e-6 from a Fourier number of 1e-4 to 1."""

    def build(occ: Any) -> None:
        occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 1, 1))])
        group(1, "skin", lambda _, high: high[:2].min() > 0.5)

    problem = hdg.Problem(
        drawn(build)[0],
        capacity=1,
        initial=1,
        robin={"skin": (5, 0)},
        dirichlet={},
        axisymmetric=True,
    )
    goals = {"centre": hdg.PointValue((0, 0)), "mean": hdg.Mean(), "skin": hdg.Mean(facets="skin")}
    result = hdg.adapt(problem, goal=goals, times=np.geomspace(1e-4, 1, 9), tol=1e-6)
    ends = np.pi * np.arange(1000) + 1e-9
    z = np.array(
        [brentq(lambda x: x / np.tan(x) + 4, x, x + np.pi - 2e-9, xtol=1e-15) for x in ends]
    )
    centre = 4 * (np.sin(z) - z * np.cos(z)) / (2 * z - np.sin(2 * z))
    factors = 1, 3 * (np.sin(z) - z * np.cos(z)) / z**3, np.sin(z) / z
    return [result], {
        f"{name} at {t:g}": (result.curves[name](t), factor * centre @ np.exp(-(z**2) * t))
        for name, factor in zip(goals, factors, strict=True)
        for t in (1e-4, 1e-2, 1)
    }


def pulse() -> Job:
    """The die of questions.py under 30 W for 30 s: when its mean reaches 55 °C, to 1%."""
    problem = die_on_sink().replace(
        capacity={"die": 1.6e6, "sink": 2.4e6},
        initial=25.0,
        source={"die": 30 / 50e-9 * hdg.Schedule([0, 30, 30], [1, 1, 0])},
    )
    result = hdg.adapt(problem, goal=hdg.Mean(cells="die"), times=[1, 10, 30, 60], tol=0.1)
    found = {"reaches 55": result.curve.reaches(55), "highest": result.curve.maximum()}
    return [result], {name: (own, None) for name, own in found.items()}


def _roof(air: Any, times: np.ndarray) -> Job:
    """ISO 10211, case 2 from its steady state, to 0.1% of a peak of at least 14 W/m."""
    case = hdg.gallery.iso_10211(COMM, 2)
    problem = case.problem.replace(
        capacity={"insulation": 4.2e4, "concrete": 2.2e6, "wood": 8e5, "aluminium": 2.4e6},
        initial="steady",
        robin={"inside": (1 / 0.11, 20 / 0.11), "outside": (1 / 0.06, air / 0.06)},
    )
    result = hdg.adapt(problem, goal=case.goals["heat flow"], times=times, tol=0.014)
    return [result], {"highest": (result.curve.maximum(), None)}


def year() -> Job:
    """That roof under a made-up year of hourly air temperatures."""
    hours, rng = np.arange(8761), np.random.default_rng(0)
    weather = np.convolve(rng.normal(size=len(hours)), np.exp(-np.arange(200) / 30), "same")
    air = 9 - 10 * np.cos(2 * np.pi * hours / 8760) - 4 * np.cos(2 * np.pi * hours / 24) + weather
    return _roof(hdg.Schedule(HOUR * hours, air), HOUR * hours)


def step() -> Job:
    """The same roof if the air falls from 20 °C to −10 °C at once, from an hour to ten days."""
    return _roof(hdg.Schedule([0, 0], [20, -10]), HOUR * np.geomspace(1, 240, 10))


JOBS = bar, wall, sphere, pulse, year, step


def rows(names: list[str], misses: list[str]) -> Iterator[dict[str, str]]:
    """Yield the outputs of some jobs. The time starts with the drawing."""
    for job in (job for job in JOBS if job.__name__ in names):
        start = time.perf_counter()
        runs, outputs = job()
        cost = {"Unknowns": f"{max(run.history[-1].dofs for run in runs):,}"}
        cost |= {"Seconds": f"{time.perf_counter() - start:.1f}"}
        for name, (found, known) in outputs.items():
            # The known values have ten decimals or more.
            if not found.proven or (known and abs(found - known) > 1e-10):
                misses.append(job.__name__)
            row = {"Job": job.__name__, "Output": name, "Interval": str(found).partition(" (")[0]}
            row |= {"Known": "" if known is None else f"{known:.11g}"}
            yield row | cost | {"Met": str(all(run.converged for run in runs))}


if __name__ == "__main__":
    run_jobs(__doc__, [job.__name__ for job in JOBS], rows, COMM)
