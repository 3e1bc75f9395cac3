"""Every kind of datum means the same, on the first mesh and on its refinements."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ranks import box, midpoints, owned, raises_everywhere, tag_cells
from support import distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Cells, Points, Simplices
from dolfinx_hdg_apost.data import Datum, Field


def interpolated(msh, element, values):
    function = fem.Function(fem.functionspace(msh, element))
    function.interpolate(values)
    return function


def linear(x):
    return 2 + x[0] - 0.5 * x[1]


def mixed_function(msh, first):
    parts = [first, basix.ufl.element("Lagrange", "triangle", 1)]
    function = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    function.sub(1).interpolate(linear)
    return function


def from_mixed_space(msh):
    return mixed_function(msh, basix.ufl.element("Lagrange", "triangle", 2)).sub(1)


def beside_quadrature(msh):
    return ufl.split(mixed_function(msh, basix.ufl.quadrature_element("triangle", degree=2)))


def gateaux_derivative(msh):
    w, v = (interpolated(msh, ("Lagrange", 1), f) for f in (linear, lambda x: 0.5 + 0 * x[0]))
    return ufl.derivative(w**2, w, v)


def from_vector(family, degree, *shape):
    def create(msh):
        return interpolated(msh, (family, degree, *shape), lambda x: np.array([x[1], linear(x)]))[1]

    return create


UNIFORM = {
    "int": lambda msh: 2,
    "numpy": lambda msh: np.float32(2),
    "Constant": lambda msh: fem.Constant(msh, 2.0),
    "DG0": lambda msh: interpolated(msh, ("DG", 0), lambda x: 2 + 0 * x[0]),
    "UFL": lambda msh: ufl.div(ufl.SpatialCoordinate(msh)),
    "callable": lambda msh: lambda x: 2.0,
}
VARYING = {
    "P1": lambda msh: interpolated(msh, ("Lagrange", 1), linear),
    "P3": lambda msh: interpolated(msh, ("Lagrange", 3), linear),
    "DG1": lambda msh: interpolated(msh, ("DG", 1), linear),
    "CR": lambda msh: interpolated(msh, ("CR", 1), linear),
    "subfunction": from_mixed_space,
    "beside a quadrature part": lambda msh: beside_quadrature(msh)[1],
    "ufl.derivative": gateaux_derivative,
    "vector": from_vector("Lagrange", 1, (2,)),
    "RT": from_vector("RT", 2),
    "N1curl": from_vector("N1curl", 2),
    "gradient": lambda msh: interpolated(msh, ("Lagrange", 2), lambda x: linear(x) ** 2).dx(0) / 2,
    "Constant in UFL": lambda msh: (
        fem.Constant(msh, 0.5) * linear(ufl.SpatialCoordinate(msh)) ** 2
    ).dx(0),
    "callable": lambda msh: linear,
}


def bounds(problem):
    """Return the bound before and after two refinements that upset the balance."""
    fine = problem
    for _ in range(2):
        middle = midpoints(fine.mesh, owned(fine.mesh))
        fine = fine.refine(np.flatnonzero(middle[:, 0] + middle[:, 1] < 0.77))
    return [hdg.estimate(hdg.solve(each, hdg.Primal(1))).bound for each in (problem, fine)]


def bounds_with(create, as_dict=False):
    """Use one datum in every role."""
    msh = distorted_mesh(2, 3)
    value = create(msh)
    in_cells = dict.fromkeys([1, 2], value) if as_dict else value
    problem = hdg.Problem(
        msh,
        source=in_cells,
        coefficient=in_cells,
        dirichlet=dict.fromkeys([2, 4], value) if as_dict else value,
        neumann={1: value},
        robin={3: (value, value)},
        cell_tags=tag_cells(msh, lambda x: 1 + (x[0] > 0.5)),
        facet_tags=side_tags(msh),
    )
    return bounds(problem)


@pytest.fixture(scope="module")
def uniform():
    return bounds_with(lambda msh: 2.0)


@pytest.fixture(scope="module")
def varying():
    return bounds_with(lambda msh: linear(ufl.SpatialCoordinate(msh)))


@pytest.mark.parametrize("kind", UNIFORM)
def test_uniform_data_of_every_kind_agree(kind, uniform):
    assert bounds_with(UNIFORM[kind]) == pytest.approx(uniform, rel=1e-9)


@pytest.mark.parametrize("kind", VARYING)
def test_varying_data_of_every_kind_agree(kind, varying):
    assert bounds_with(VARYING[kind]) == pytest.approx(varying, rel=1e-9)


@pytest.mark.parametrize("kind", ["P1", "callable"])
@pytest.mark.parallel
def test_dicts_agree_with_single_data(kind, varying):
    assert bounds_with(VARYING[kind], as_dict=True) == pytest.approx(varying, rel=1e-9)


@pytest.mark.parallel
def test_quadrature_part_of_a_mixed_function_is_refused():
    msh = box(2, 3)
    with raises_everywhere(ValueError, "^source holds a quadrature Function"):
        hdg.Problem(msh, source=beside_quadrature(msh)[0])


def test_matrices_of_every_kind_agree():
    def rows(x):
        return [[linear(x), 0.3 * x[1]], [0.3 * x[1], 1 + x[0]]]

    msh = distorted_mesh(2, 3)
    x = ufl.SpatialCoordinate(msh)
    table = np.empty((2, 2), object)
    for i, j in np.ndindex(2, 2):
        table[i, j] = rows(x)[i][j]
    kinds = [
        rows(x),
        table,
        lambda x: np.array(rows(x)),
        lambda x: np.reshape(rows(x), (4, -1)),
        interpolated(msh, ("Lagrange", 1, (2, 2)), lambda x: np.reshape(rows(x), (4, -1))),
    ]
    expected = bounds(hdg.Problem(msh, source=1.0, coefficient=ufl.as_matrix(rows(x))))
    for a in kinds:
        assert bounds(hdg.Problem(msh, source=1.0, coefficient=a)) == pytest.approx(expected, 1e-9)


def test_materials_by_tag_equal_a_discontinuous_function_in_3d(ghost_mode):
    msh = box(3, 2, ghost_mode=ghost_mode)
    tags = tag_cells(msh, lambda x: 1 + (x[0] > 0.5))
    a = interpolated(msh, ("DG", 0), lambda x: 1 + 9 * (x[0] > 0.5))
    f = interpolated(msh, ("Lagrange", 3), lambda x: x[0] * x[1] * x[2])
    source = {1: lambda x: x[0] * x[1] * x[2], 2: f}
    expected = bounds(hdg.Problem(msh, source=source, coefficient={1: 1, 2: 10}, cell_tags=tags))
    assert bounds(hdg.Problem(msh, source=f, coefficient=a)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel
def test_constants_and_functions_stay_shared_after_refinement():
    msh = box(2, 3)
    c, f = fem.Constant(msh, 1.0), interpolated(msh, ("Lagrange", 1), linear)
    coarse = hdg.Problem(msh, source=c * f)
    problems = coarse, coarse.refine()
    before = [hdg.estimate(hdg.solve(each, hdg.Primal(1))).bound for each in problems]
    c.value = 2
    f.x.array[:] *= 3
    after = [hdg.estimate(hdg.solve(each, hdg.Primal(1))).bound for each in problems]
    assert np.divide(after, before) == pytest.approx([6, 6])


def expressions(msh):
    d, x = msh.geometry.dim, ufl.SpatialCoordinate(msh)
    c = fem.Constant(msh, np.arange(1.0, d * d + 1).reshape(d, d) + 5 * np.eye(d))
    f = interpolated(msh, ("Lagrange", 3), lambda x: np.sin(3 * x[0]) + x[1] ** 3 * (1 + x[2]))
    w = interpolated(msh, ("RT", 1), lambda x: np.cos(x[:d] + x[1]))
    s, t, variable = 0.1 + 0.8 * x[0], x[1] - 0.4, ufl.variable(f)
    i, j = ufl.indices(2)
    unary = ["sqrt", "exp", "ln", "erf", "cos", "sin", "tan"]
    unary += ["cosh", "sinh", "tanh", "acos", "asin", "atan"]
    inside = ufl.And(ufl.ge(s, 0.3), ufl.Not(ufl.Or(ufl.lt(t, 0), ufl.eq(s, t))))
    return [
        *(getattr(ufl, name)(s) for name in unary),
        *(abs(t), ufl.sign(t), t**3, s**-2, s**0.3, s**t, 2**t, t / s, ufl.atan2(t, s)),
        *(ufl.bessel_J(1, s), ufl.bessel_Y(0, s), ufl.max_value(s, t), ufl.min_value(s, t)),
        ufl.conditional(inside, f, t),
        ufl.conditional(ufl.gt(s, t), x, w)[1],
        *(ufl.det(c + ufl.outer(x, w)), ufl.inv(c)[0, 1], ufl.tr(ufl.dev(c) * c.T)),
        *(c[i, j] * x[i] * w[j], ufl.inner(ufl.sym(ufl.grad(w)), c + ufl.Identity(d))),
        *(ufl.div(w), ufl.div(c * ufl.grad(f * s)), ufl.grad(ufl.grad(f))[0, 1]),
        *(ufl.dot(ufl.curl(w), ufl.curl(w)) if d == 3 else ufl.curl(w), ufl.dot(x / s, w)),
        ufl.diff(ufl.sin(variable) * variable, variable),
        *(ufl.CellVolume(msh), ufl.CellDiameter(msh), ufl.Circumradius(msh)),
        *(ufl.MinCellEdgeLength(msh), ufl.MaxCellEdgeLength(msh)),
    ]


@pytest.mark.parametrize("dim", [2, 3])
def test_numpy_evaluation_of_ufl_equals_ffcx(dim):
    msh = distorted_mesh(dim, 2)
    cells, expression = Cells(msh), ufl.as_vector(expressions(msh))
    points = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 3)
    compiled = fem.Expression(expression, points[:, 1:].copy())
    expected = compiled.eval(msh, owned(msh))
    part, local = Datum("datum", expression, cells), points[:, cells.order].transpose(1, 0, 2)
    field = Field("datum", [part], np.zeros(cells.count, int)).frozen(cells)
    actual = field.evaluate(Points(Simplices.of_cells(cells), local), part.shape)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-10)
