"""Bad input raises one clear error on all ranks, also where one rank alone sees the cause."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ranks import box, owned, raises_everywhere, tag_cells, tag_facets
from support import COMM, create_mesh, distorted_box, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat


def corner(x):
    """Flag the surroundings of one corner, which one rank holds."""
    return (x[0] > 0.9) & (x[1] < 0.1)


def in_corner(value, elsewhere=1.0):
    return lambda x: np.where(corner(x), value, elsewhere)


def on_last_rank(msh, value):
    """Return a Function that is 1, but for one cell."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    function.x.array[:] = 1
    if COMM.rank == COMM.size - 1:
        function.x.array[0] = value
    return function


def failing(x):
    if corner(x).any():
        raise ZeroDivisionError("the user's own error")
    return 1 + 0 * x[0]


def tangled():
    corners, middles = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0.9, 0.9], [0, 0.5], [0.5, 0]]
    points = np.array([*corners, *middles, [0.5, 1], [1, 0.5]])
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    keep = slice(0 if COMM.rank else None)
    return mesh.create_mesh(COMM, cells[keep], domain, points[keep])


def with_corner_at(*position):
    points, cells = distorted_box(2, 4)
    points = np.pad(points, [(0, 0), (0, len(position) - 2)])
    points[corner(points.T)] = position
    return create_mesh(points, cells)


def degenerate():
    points, cells = distorted_box(2, 4)
    points[cells[0, 0]] = points[cells[0, 1:]].mean(axis=0)
    return create_mesh(points, cells)


MESHES = {
    "tangled": tangled,
    "float32": lambda: box(2, 3, dtype=np.float32),
    "degenerate cell": degenerate,
    "overlap": lambda: with_corner_at(0.3, 0.6),
    "not planar": lambda: with_corner_at(1, 0, 1e-6),
    "not finite": lambda: with_corner_at(np.nan, 0),
}


@pytest.mark.parametrize("cause", MESHES)
def test_bad_meshes_are_refused(cause):
    msh = MESHES[cause]()
    with raises_everywhere(ValueError, f"^mesh .*{cause}"):
        hdg.Problem(msh)


def test_complex_petsc_is_refused(monkeypatch):
    problem = hdg.Problem(box(2, 2))
    monkeypatch.setattr(compat, "PETSc", SimpleNamespace(ScalarType=np.complex128))
    for attempt in (lambda: hdg.Problem(problem.mesh), lambda: hdg.solve(problem, hdg.Primal(1))):
        with raises_everywhere(RuntimeError, "PETSc is a complex build"):
            attempt()


@pytest.mark.parametrize(
    ("scheme", "degree", "kind"),
    [
        (hdg.Primal, 0, ValueError),
        (hdg.Mixed, -1, ValueError),
        (hdg.Primal, 1.5, TypeError),
        (hdg.Mixed, "2", TypeError),
        (hdg.Mixed, True, TypeError),
    ],
)
def test_bad_degrees_are_refused(scheme, degree, kind):
    with raises_everywhere(kind, f"degree is {degree!r}"):
        scheme(degree)


def partly_tagged(msh):
    return tag_cells(msh, lambda x: ~corner(x))


def one_interior_facet(msh):
    return tag_facets(msh, lambda x: (x[0] < 1e-9) | (np.hypot(x[0] - 0.875, x[1] - 0.0625) < 1e-9))


def foreign_function():
    return fem.Function(fem.functionspace(box(2, 8), ("DG", 0)))


# For each case, the message and the arguments of Problem.
VALUES = [
    ("coefficient is 0.0 .* positive", lambda m: {"coefficient": 0}),
    ("coefficient is -1.0 .* positive", lambda m: {"coefficient": in_corner(-1)}),
    ("coefficient is 0.0 .* positive", lambda m: {"coefficient": on_last_rank(m, 0)}),
    ("coefficient is .* positive definite", lambda m: {"coefficient": [[1, 2], [2, 1]]}),
    ("coefficient is .* symmetric", lambda m: {"coefficient": [[1, 0.5], [0, 1]]}),
    ("coefficient has the shape .* 2×2", lambda m: {"coefficient": np.eye(3)}),
    ("coefficient is not finite", lambda m: {"coefficient": in_corner(np.inf)}),
    ("source is nan", lambda m: {"source": np.nan}),
    ("source is not finite", lambda m: {"source": in_corner(np.nan)}),
    ("source is not finite", lambda m: {"source": on_last_rank(m, np.inf)}),
    ("source is not finite", lambda m: {"source": fem.Constant(m, np.nan)}),
    ("source is not finite", lambda m: {"source": ufl.sqrt(0.9 - ufl.SpatialCoordinate(m)[0])}),
    ("dirichlet is not finite", lambda m: {"dirichlet": in_corner(np.nan)}),
    (r"neumann\[2\] is not finite", lambda m: {"neumann": {2: in_corner(np.inf)}}),
    (r"g of robin\[2\] is not finite", lambda m: {"robin": {2: (1, in_corner(np.nan))}}),
    (r"c of robin\[2\] is -1.0 .* negative", lambda m: {"robin": {2: (-1, 0)}}),
    (r"c of robin\[2\] is -1.0 .* negative", lambda m: {"robin": {2: (in_corner(-1), 0)}}),
    ("source has the shape", lambda m: {"source": ufl.SpatialCoordinate(m)}),
    ("source returned an array of shape", lambda m: {"source": lambda x: x}),
    ("source uses FacetNormal", lambda m: {"source": ufl.FacetNormal(m)[0]}),
    ("neumann names facet tag 7, .* only 1, 2, 3 and 4", lambda m: {"neumann": {7: 0}}),
    ("dirichlet names facet tag 7", lambda m: {"dirichlet": {7: 0}}),
    ("source names cell tag 1, but cell_tags is None", lambda m: {"source": {1: 0}}),
    ("dirichlet and neumann both name", lambda m: {"dirichlet": {1: 0}, "neumann": {1: 0}}),
    ("neumann and robin both name", lambda m: {"robin": {1: (1, 0)}, "neumann": {1: 0}}),
    ("robin .* interior", lambda m: {"robin": {1: (1, 0)}, "facet_tags": one_interior_facet(m)}),
    (
        "no material .* no cell tag",
        lambda m: {"coefficient": {1: 1}, "cell_tags": partly_tagged(m)},
    ),
    (
        "no material .* cell tag 2",
        lambda m: {"coefficient": {1: 1}, "cell_tags": tag_cells(m, lambda x: 1 + corner(x))},
    ),
    ("source is defined on another mesh", lambda m: {"source": 2 * foreign_function()}),
    ("dirichlet is .* another mesh", lambda m: {"dirichlet": ufl.SpatialCoordinate(box(2, 2))[0]}),
    ("facet_tags belongs to another mesh", lambda m: {"facet_tags": side_tags(box(2, 8))}),
    ("cell_tags marks entities of dimension 1", lambda m: {"cell_tags": side_tags(m)}),
    ("incompatible .* mismatch is 1", lambda m: {"source": 1, "dirichlet": {}}),
]
TYPES = [
    ("source is 1j", lambda m: {"source": 1j}),
    ("source is complex", lambda m: {"source": ufl.as_ufl(1j)}),
    ("source is 'x'", lambda m: {"source": "x"}),
    ("source is None", lambda m: {"source": None}),
    ("source returned complex", lambda m: {"source": lambda x: 1j * x[0]}),
    ("neumann must be a dict", lambda m: {"neumann": 1.0}),
    (r"robin\[1\] is 1.0. Give a pair", lambda m: {"robin": {1: 1.0}}),
    ("neumann has the key 0.5", lambda m: {"neumann": {0.5: 1.0}}),
]
CASES = [
    *((ValueError, *case) for case in VALUES),
    *((TypeError, *case) for case in TYPES),
    *(
        (ZeroDivisionError, "user's own", lambda m, name=name: {name: failing})
        for name in ("source", "coefficient", "dirichlet")
    ),
]


@pytest.mark.parametrize(("kind", "message", "arguments"), CASES, ids=[case[1] for case in CASES])
def test_bad_data_are_refused(kind, message, arguments):
    msh = box(2, 8)
    data = {"facet_tags": side_tags(msh), "dirichlet": 0} | arguments(msh)
    with raises_everywhere(kind, message):
        hdg.estimate(hdg.solve(hdg.Problem(msh, **data), hdg.Primal(1)))


def test_data_are_checked_again_by_each_solve():
    msh = box(2, 4)
    a = on_last_rank(msh, 1)
    problem = hdg.Problem(msh, coefficient=a)
    a.x.array[:] = on_last_rank(msh, -2).x.array
    with raises_everywhere(ValueError, "coefficient is -2.0"):
        hdg.solve(problem, hdg.Mixed(1))


def test_solver_that_does_not_converge_is_reported():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2}
    with raises_everywhere(hdg.ConvergenceError, "did not converge.*petsc_options"):
        hdg.adapt(hdg.Problem(box(2, 8), source=1.0), hdg.Primal(1), petsc_options=options)


def test_bad_stabilization_is_refused():
    problem = hdg.Problem(box(2, 4))
    for message, alpha in (
        ("stabilization is .* positive", on_last_rank(problem.mesh, -1)),
        ("stabilization is defined on another mesh", 10 / ufl.CellDiameter(box(2, 4))),
    ):
        with raises_everywhere(ValueError, message):
            hdg.solve(problem, hdg.Primal(1, stabilization=alpha))


def test_bad_cells_to_refine_are_refused():
    problem, last = hdg.Problem(box(2, 4)), COMM.rank == COMM.size - 1
    with raises_everywhere(ValueError, "cells holds 99"):
        problem.refine([99] if last else [])
    with raises_everywhere(TypeError, "cells must be a list of local cell indices"):
        problem.refine(owned(problem.mesh) >= 0 if last else [])


def test_bad_indicators_are_refused():
    msh = box(2, 4)
    for value in (-1.0, np.nan):
        with raises_everywhere(ValueError, f"indicators holds {value}"):
            hdg.mark(on_last_rank(msh, value))
    with raises_everywhere(ValueError, "indicators must have one value a cell"):
        hdg.mark(fem.Function(fem.functionspace(msh, ("DG", 1))))


def test_mesh_moved_after_the_problem_was_made_is_refused():
    problem = hdg.Problem(box(2, 4))
    if COMM.rank == 0:
        problem.mesh.geometry.x[0] += 0.01
    for attempt in (problem.refine, lambda: hdg.solve(problem, hdg.Primal(1))):
        with raises_everywhere(ValueError, "mesh was moved"):
            attempt()


@pytest.mark.parametrize("shape", [None, (2,)])
def test_macro_elements_are_refused(shape):
    msh = mesh.create_unit_square(COMM, 2, 2)
    f = fem.Function(fem.functionspace(msh, basix.ufl.element("iso", "triangle", 1, shape=shape)))
    with raises_everywhere(ValueError, "source holds a Function of a macro element"):
        hdg.Problem(msh, source=f[0] if shape else f)
    solved = hdg.solve(hdg.Problem(msh), hdg.Mixed(1))
    given = {name: getattr(solved, name) for name in ("u", "trace", "entity_map", "flux")}
    given["flux" if shape else "u"] = f
    with raises_everywhere(ValueError, "macro element"):
        hdg.Solution.from_functions(solved.problem, solved.scheme, **given)
