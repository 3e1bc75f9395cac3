"""Adapt for the flux that a narrow feature at a random place drives through the unit square.

    python benchmarks/narrow_features.py [FEATURE ...]

The square is held at 0 on its right side, and on its left unless that is heated.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
from dolfinx_case import create_box
from features import Feature
from harness import print_table

import dolfinx_hdg_apost as hdg

FEATURES = ["gauss", "cone", "chip", "ball", "front", "round_front", "side"]
WIDTHS, MESHES = (1e-5, 2e-4, 5e-3), (2, 5, 8)


def left(x: np.ndarray) -> np.ndarray:
    """Mark the side x = 0."""
    return np.isclose(x[0], 0)


def right(x: np.ndarray) -> np.ndarray:
    """Mark the side x = 1."""
    return np.isclose(x[0], 1)


def create_data(name: str, centre: list[float], width: float) -> tuple[dict[str, Any], float]:
    """Return the data, and the flux through the right side."""
    if name == "side":
        heater = Feature("chip", centre, width, [1])
        return {"neumann": {left: lambda x: heater(x) / heater.mass}, "dirichlet": {right: 0}}, -1
    data: dict[str, Any] = {"dirichlet": {left: 0, right: 0}}
    if name == "front":
        data["source"] = lambda x: 1 + np.tanh((x[0] - centre[0]) / width)
        return data, centre[0] ** 2 - 1 + (np.pi * width) ** 2 / 12
    if name == "round_front":
        mass = 2 * np.pi * (0.15**2 + (np.pi * width) ** 2 / 12)

        def source(x: np.ndarray) -> np.ndarray:
            radius = np.hypot(x[0] - centre[0], x[1] - centre[1])
            return (1 - np.tanh((radius - 0.15) / width)) / mass

        return data | {"source": source}, -centre[0]
    spot = Feature(name, centre, width, [0, 1])
    return data | {"source": lambda x: spot(x) / spot.mass}, -centre[0]


def row(name: str) -> dict[str, object]:
    """Return the worst figures over the widths and the first meshes."""
    rng, results, misses = np.random.default_rng(FEATURES.index(name)), [], 0
    for width, n in product(WIDTHS, MESHES):
        msh = create_box(2, n)
        data, flux = create_data(name, rng.uniform(0.2, 0.8, 2).tolist(), width)
        problem = hdg.Problem(msh, **data)
        limits = {"tol": 1e-4, "max_steps": 60, "max_dofs": 500_000, "progress": False}
        results.append(hdg.adapt(problem, hdg.Primal(2), goal=hdg.BoundaryFlux(right), **limits))
        misses += sum(abs(step.value - flux) > step.half_width for step in results[-1].history)
    proven = sum(result.converged and result.enclosure.proven for result in results)
    return {
        "Feature": f"`{name}`",
        "Converged and proven": f"{proven} of {len(results)}",
        "Misses": misses,
        "Most steps": max(len(result.history) for result in results),
        "Most unknowns": f"{max(result.history[-1].dofs for result in results):,}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("features", nargs="*", metavar="FEATURE", help=", ".join(FEATURES))
    print_table(
        "The flux to 1e-4, with Primal(2)", map(row, parser.parse_args().features or FEATURES)
    )
