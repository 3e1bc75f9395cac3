"""Drawings for Gmsh, each with the area or the volume of what it draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import permutations
from math import comb
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
from scipy.integrate import quad
from scipy.interpolate import BSpline

import dolfinx_hdg_apost as hdg

PI = np.pi


@contextmanager
def drawing(**options: float) -> Iterator[Any]:
    """Open Gmsh with some of its options for meshes, and yield its OpenCASCADE kernel."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model.occ
    finally:
        gmsh.finalize()


def drawn(
    build: Callable, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any
) -> tuple[hdg.Model, Any]:
    """Return the model that a function draws, and what the function returns."""
    with drawing() as occ:
        found = build(occ)
        occ.synchronize()
        return hdg.read_model(gmsh.model, comm, **options), found


def group(dim: int, name: str, holds: Callable[[np.ndarray, np.ndarray], bool]) -> None:
    """Name the entities for whose lowest and highest corners a condition holds."""
    gmsh.model.occ.synchronize()
    boxes = {tag: gmsh.model.getBoundingBox(dim, tag) for _, tag in gmsh.model.getEntities(dim)}
    tags = [tag for tag, box in boxes.items() if holds(*np.reshape(box, (2, 3)))]
    gmsh.model.addPhysicalGroup(dim, tags, name=name)


def repeat(period: np.ndarray) -> None:
    """Let Gmsh mesh each curve or face as it does the one that lies a period before it."""
    dim, move = gmsh.model.getDimension() - 1, np.eye(4)
    boxes = {tag: gmsh.model.getBoundingBox(dim, tag) for _, tag in gmsh.model.getEntities(dim)}
    move[:3, 3] = period
    for (first, one), (second, two) in permutations(boxes.items(), 2):
        if np.allclose(np.subtract(two, one), np.tile(period, 2), atol=1e-5):
            gmsh.model.mesh.setPeriodic(dim, [second], [first], move.ravel())


def rayleigh(radius: float, contrast: float) -> float:
    """Return the conductivity of a square array of discs, from its multipoles."""
    lattice = np.add.outer(*(np.arange(-300, 301) * unit for unit in (1, 1j))).ravel()
    sums = {2: np.pi, 4: 3.1512120021538975} | {
        n: np.sum(lattice[lattice != 0] ** -n).real for n in range(6, 41, 2)
    }
    orders, ratio = range(1, 20, 2), (contrast + 1) / (contrast - 1)
    matrix = [
        [comb(n + m - 1, m) * sums[n + m] * radius ** (n + m) for n in orders] for m in orders
    ]
    first = np.linalg.inv(ratio * np.eye(len(orders)) - np.array(matrix))[0, 0]
    return 1 + 2 * np.pi * radius**2 * first


def _face(kernel: Any, *curves: int) -> int:
    return kernel.addPlaneSurface([kernel.addCurveLoop(curves)])


def ellipse(occ: Any) -> float:
    """A slim, tilted ellipse with a round hole."""
    face = occ.cut([(2, occ.addDisk(0, 0, 0, 3, 0.7))], [(2, occ.addDisk(1, 0.1, 0, 0.3, 0.3))])[0]
    occ.rotate(face, 0.3, 0, 0, 0, 0, 1, 0.4)
    return PI * (2.1 - 0.09)


def lens(occ: Any) -> float:
    """What two equal ellipses share that cross at a right angle."""
    one, two = ([(2, occ.addDisk(0, 0, 0, 2, 1))] for _ in range(2))
    occ.rotate(two, 0, 0, 0, 0, 0, 1, PI / 2)
    occ.intersect(one, two)
    return 8 * np.arctan(0.5)


def stretched_disc(occ: Any) -> float:
    """An ellipse that OpenCASCADE holds as a rational spline."""
    occ.dilate([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 0, 1, 2, 1)
    return 2 * PI


POLES = np.array([[2, 0], [2.2, 0.7], [1.5, 1.2], [1.2, 0.6], [0.6, 1.5], [-0.3, 1.1], [0, 0]])
KNOTS = [0, 0.2, 0.23, 0.7, 1]


def spline(occ: Any, weights: tuple = (1,) * 7) -> float:
    """The face under a cubic spline with uneven knots."""
    points, counts = [occ.addPoint(*x, 0) for x in POLES], [4, 1, 1, 1, 4]
    top = occ.addBSpline(points, weights=weights, knots=KNOTS, multiplicities=counts)
    _face(occ, top, occ.addLine(points[-1], points[0]))
    curve = BSpline(np.repeat(KNOTS, counts), (np.c_[POLES, np.ones(7)].T * weights).T, 3)

    def sweep(t: float) -> float:
        (x, y, w), (dx, dy, _) = curve(t), curve(t, 1)
        return (x * dy - y * dx) / (2 * w**2)

    return quad(sweep, 0, 1, points=KNOTS, epsabs=1e-13)[0]


def rational_spline(occ: Any) -> float:
    """The same with weights."""
    return spline(occ, (1, 2, 0.7, 1, 1.5, 1, 1))


def rounded_rectangle(occ: Any) -> float:
    """A rectangle whose arcs run into its sides."""
    occ.addRectangle(0, 0, 0, 3, 2, roundedRadius=0.3)
    return 6 - (4 - PI) * 0.09


def narrow_gap(occ: Any) -> float:
    """A disc that comes within a thousandth of the rim of another."""
    occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.3, 0.399, 0, 0.5, 0.5))])
    return 0.75 * PI


def filleted_block(occ: Any) -> float:
    """A block of 4 × 3 × 1.2 with all edges rounded, and two holes."""
    block, r = occ.addBox(0, 0, 0, 4, 3, 1.2), 0.3
    occ.synchronize()
    block = occ.fillet([block], [tag for _, tag in gmsh.model.getEntities(1)], [r])
    occ.cut(block, [(3, occ.addCylinder(x, 1.5, -1, 0, 0, 3, 0.4)) for x in (1.1, 2.9)])
    a, b, c = 4 - 2 * r, 3 - 2 * r, 1.2 - 2 * r
    rounded = a * b * c + 2 * r * (a * b + b * c + a * c) + PI * r**2 * (a + b + c + 4 * r / 3)
    return rounded - 2 * PI * 0.16 * 1.2


def mitred_block(occ: Any) -> float:
    """A block whose top edges alone are rounded, so that the fillets meet in ellipses."""
    block, r = occ.addBox(0, 0, 0, 2, 2, 1), 0.5
    occ.synchronize()
    top = gmsh.model.getEntitiesInBoundingBox(-1, -1, 0.9, 3, 3, 2, 1)
    occ.fillet([block], [tag for _, tag in top], [r])
    return 2 + quad(lambda z: (2 - 2 * r + 2 * np.sqrt(r**2 - z**2)) ** 2, 0, r, epsabs=1e-13)[0]


def branch(occ: Any) -> float:
    """A rod with a thinner branch."""
    occ.fuse(
        [(3, occ.addCylinder(-1.5, 0, 0, 3, 0, 0, 1))],
        [(3, occ.addCylinder(0, 0, 0, 0, 0, 2, 0.6))],
    )
    shared = quad(lambda y: 2 * np.sqrt((0.36 - y**2) * (1 - y**2)), -0.6, 0.6, epsabs=1e-13)[0]
    return 3 * PI + 0.72 * PI - shared


def cut_sphere(occ: Any) -> float:
    """A sphere that a tilted plane cuts off its centre."""
    box = [(3, occ.addBox(-2, -2, 0.4, 4, 4, 2))]
    occ.rotate(box, 0, 0, 0, 1, 2, 0, 0.5)
    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], box)
    return 4 * PI / 3 - PI * 0.6**2 * (3 - 0.6) / 3


def two_balls(occ: Any) -> float:
    """Two spheres that overlap."""
    occ.fuse([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 1.2, 1))])
    return 2 * (4 * PI / 3 - PI * 0.4**2 * (3 - 0.4) / 3)


def frustum(occ: Any) -> float:
    """A tilted part of a cone."""
    occ.addCone(1, 2, 3, 0.6, 0, 0.8, 1, 0.5)
    return PI * 1.75 / 3


def torus(occ: Any) -> float:
    """A third of a ring."""
    occ.addTorus(0, 0, 0, 1.5, 0.6, angle=2 * PI / 3)
    return 2 * PI**2 * 1.5 * 0.36 / 3


def puck(occ: Any) -> float:
    """A cylinder with a rounded rim, which touches both its neighbours."""
    body, r = occ.addCylinder(0, 0, 0, 0, 0, 0.8, 1), 0.4
    occ.synchronize()
    rim = gmsh.model.getEntitiesInBoundingBox(-2, -2, 0.7, 2, 2, 1, 1)
    occ.fillet([body], [rim[0][1]], [r])
    return PI * (0.4 + 0.36 * r + 0.6 * PI * r**2 / 2 + 2 * r**3 / 3)


def cone(occ: Any) -> float:
    """A cone with its tip."""
    occ.addCone(0, 0, 0, 0, 0, 1.5, 1, 0)
    return PI / 2


def ellipsoid(occ: Any) -> float:
    """A free form."""
    occ.dilate([(3, occ.addSphere(0, 0, 0, 1))], 0, 0, 0, 1, 1.3, 0.8)
    return 4 * PI * 1.04 / 3


PLANE = ellipse, lens, stretched_disc, spline, rational_spline, rounded_rectangle, narrow_gap
SOLID = filleted_block, mitred_block, branch, cut_sphere, two_balls, frustum, torus, puck
