"""The cases against which heat transfer software is validated. Lengths are in metres."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, product

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from .._backend import Array
from ..goals import BoundaryFlux, Goal, PointValue
from ..problem import Problem
from ._case import Case
from ._meshes import create_grid, create_tags

# A material, and the ends of its box along each axis in mm. Where boxes overlap, the later wins.
Box = tuple[str, Sequence[tuple[float, float]]]


def _model(
    comm: MPI.Comm,
    boxes: Sequence[Box],
    size: float,
    surfaces: Mapping[str, Callable[[Array], Array]],
) -> MeshData:
    """Return a grid of about a `size`, with named materials and surfaces. All lengths are in mm.

    A boundary facet belongs to the first surface that flags its midpoint.
    """
    materials = list(dict.fromkeys(name for name, _ in boxes))
    ends = np.array([box for _, box in boxes])
    dim, axes = ends.shape[1], []
    for lines in (np.unique(ends[:, axis]) for axis in range(dim)):
        parts = [np.linspace(a, b, int(np.ceil((b - a) / size)) + 1) for a, b in pairwise(lines)]
        axes.append((np.unique(np.concatenate(parts)) / 1000).tolist())

    def material(x: Array) -> Array:
        at = 1000 * x[:dim]
        inside = ((ends[..., :1] < at) & (at < ends[..., 1:])).all(axis=1)
        return np.select(list(inside[::-1]), [1 + materials.index(name) for name, _ in boxes[::-1]])

    def surface(x: Array) -> Array:
        flags = [holds((1000 * x).round(6)) for holds in surfaces.values()]
        return np.select(flags, range(1, len(flags) + 1))

    msh = create_grid(comm, axes, lambda x: material(x) == 0)
    groups = {name: PhysicalGroup(dim, tag) for tag, name in enumerate(materials, 1)}
    groups |= {name: PhysicalGroup(dim - 1, tag) for tag, name in enumerate(surfaces, 1)}
    tags = create_tags(msh, dim, material), create_tags(msh, dim - 1, surface)
    return MeshData(msh, *tags, None, None, groups)


def _air(temperature: float, resistance: float) -> tuple[float, float]:
    return 1 / resistance, temperature / resistance


def _point(*millimetres: float) -> PointValue:
    return PointValue([x / 1000 for x in millimetres])


def _case(name: str, problem: Problem, outputs: Mapping[str, tuple[Goal, float]]) -> Case:
    goals = {key: goal for key, (goal, _) in outputs.items()}
    return Case(name, problem, goals=goals, published={key: outputs[key][1] for key in goals})


def _column(comm: MPI.Comm) -> Case:
    surfaces = {"top": lambda x: x[1] == 2000, "cold": lambda x: (x[0] == 0) | (x[1] == 0)}
    model = _model(comm, [("column", [(0, 1000), (0, 2000)])], 250, surfaces)
    waves = np.pi * np.arange(1, 200, 2)
    outputs: dict[str, tuple[Goal, float]] = {}
    for y, x in product(np.arange(1.75, 0, -0.25).tolist(), np.arange(0.25, 1.1, 0.25).tolist()):
        series = 80 / waves * np.sin(waves * x / 2) * np.sinh(waves * y / 2) / np.sinh(waves)
        outputs[f"({x:g}, {y:g})"] = PointValue((x, y)), float(series.sum())
    return _case("ISO 10211, case 1", Problem(model, dirichlet={"top": 20, "cold": 0}), outputs)


def _roof(comm: MPI.Comm) -> Case:
    boxes: list[Box] = [
        ("insulation", [(0, 500), (0, 41.5)]),
        ("concrete", [(0, 500), (41.5, 47.5)]),
        ("wood", [(0, 15), (36.5, 41.5)]),
        ("aluminium", [(0, 500), (0, 1.5)]),
        ("aluminium", [(0, 1.5), (0, 36.5)]),
        ("aluminium", [(0, 15), (35, 36.5)]),
    ]
    problem = Problem(
        _model(comm, boxes, 20, {"inside": lambda x: x[1] == 0, "outside": lambda x: x[1] == 47.5}),
        coefficient={"insulation": 0.029, "concrete": 1.15, "wood": 0.12, "aluminium": 230},
        dirichlet={},
        robin={"inside": _air(20, 0.11), "outside": _air(0, 0.06)},
    )
    x, y = [0, 500, 0, 15, 500, 0, 15, 0, 500], [47.5] * 2 + [41.5] * 3 + [36.5] * 2 + [0] * 2
    values = [7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3]
    points = dict(zip("ABCDEFGHI", zip(map(_point, x, y), values, strict=True), strict=True))
    return _case(
        "ISO 10211, case 2", problem, {**points, "heat flow": (BoundaryFlux("inside"), 9.5)}
    )


def _corner(comm: MPI.Comm) -> Case:
    walls = {"outer wall": (-100, 0), "insulation": (0, 50), "inner wall": (50, 200)}
    boxes: list[Box] = [
        (name, [*[(across[0], 1200), across][::turn], (0, 2150)])
        for name, across in walls.items()
        for turn in (1, -1)
    ]
    boxes += [("slab", [(50, 1200), (-700, 1200), (1000, 1150)])]
    boxes += [("floor", [(200, 1200), (200, 1200), (1150, 1200)])]
    surfaces = {
        "cuts": lambda x: (x[0] == 1200) | (x[1] == 1200) | (x[2] == 0) | (x[2] == 2150),
        "outside": lambda x: (x[0] < 0) | (x[1] < 0),
        "lower room": lambda x: x[2] <= 1000,
        "upper room": lambda x: x[2] >= 1200,
    }
    problem = Problem(
        _model(comm, boxes, 260, surfaces),
        coefficient={
            "outer wall": 1,
            "insulation": 0.04,
            "inner wall": 0.7,
            "slab": 2.5,
            "floor": 1,
        },
        dirichlet={},
        robin={"lower room": _air(20, 0.2), "upper room": _air(15, 0.2), "outside": _air(0, 0.05)},
    )
    outputs: dict[str, tuple[Goal, float]] = {
        "lower room": (BoundaryFlux("lower room"), 46.09),
        "upper room": (BoundaryFlux("upper room"), 13.89),
        "outside": (BoundaryFlux("outside"), -59.98),
        "lower corner": (_point(200, 200, 1000), 11.32),
        "upper corner": (_point(200, 200, 1200), 11.11),
    }
    return _case("ISO 10211, case 3", problem, outputs)


def _bar(comm: MPI.Comm) -> Case:
    boxes: list[Box] = [
        ("insulation", [(0, 1000), (0, 200), (0, 1000)]),
        ("iron", [(450, 550), (0, 600), (475, 525)]),
    ]
    surfaces = {"outside": lambda x: x[1] == 0, "inside": lambda x: x[1] >= 200}
    problem = Problem(
        _model(comm, boxes, 160, surfaces),
        coefficient={"insulation": 0.1, "iron": 50},
        dirichlet={},
        robin={"inside": _air(1, 0.1), "outside": _air(0, 0.1)},
    )
    flow, centre = (BoundaryFlux("inside"), 0.540), (_point(500, 0, 500), 0.805)
    return _case("ISO 10211, case 4", problem, {"heat flow": flow, "centre of the bar": centre})


def iso_10211(comm: MPI.Comm, case: int) -> Case:
    """Return a thermal bridge of ISO 10211, with its heat flows and temperatures. Collective.

    Args:
        comm: The ranks that share the mesh.
        case: 1 for the column, whose values are those of its series, 2 for the roof with its
            aluminium profile, 3 for the corner of two rooms with a balcony, or 4 for the iron
            bar through insulation.
    """
    cases = {1: _column, 2: _roof, 3: _corner, 4: _bar}
    if case not in cases:
        raise ValueError(f"case is {case!r}. Give 1, 2, 3 or 4.")
    return cases[case](comm)


def nafems_t4(comm: MPI.Comm) -> Case:
    """Return NAFEMS T4, a plate that is held at 100 °C and cooled on two sides. Collective."""
    surfaces = {"base": lambda x: x[1] == 0, "air": lambda x: (x[0] == 600) | (x[1] == 1000)}
    model = _model(comm, [("plate", [(0, 600), (0, 1000)])], 200, surfaces)
    problem = Problem(model, coefficient=52, dirichlet={"base": 100}, robin={"air": (750, 0)})
    return _case("NAFEMS T4", problem, {"temperature": (_point(600, 200), 18.25)})


def torsion(comm: MPI.Comm, dim: int = 2) -> Case:
    """Return −Δu = 1 on the unit square or cube, with u at a point from its series. Collective."""
    if dim not in (2, 3):
        raise ValueError(f"dim is {dim!r}. Give 2 or 3.")
    problem = Problem(create_grid(comm, [np.linspace(0, 1, 5).tolist()] * dim), source=1.0)
    point = PointValue((0.3, 0.4, 0.5)[:dim])
    value = {2: 0.0612986870424996, 3: 0.047766651515648}[dim]
    return _case(f"Torsion in {dim}D", problem, {"u": (point, value)})
