"""Tables, splines and look-ups have SciPy's values and true ranges, and their data are proven."""

from functools import partial

import numpy as np
import pytest
from checks import ranges_on
from dolfinx import mesh
from round_models import layers, shapes_of
from scipy import interpolate as si
from support import COMM, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._simplex import Cells, Points, Simplices, reference
from dolfinx_hdg_apost.data import Datum, Field, Moments, projection
from dolfinx_hdg_apost.data._graph import Formula, differentiate, number, trace
from dolfinx_hdg_apost.data._tabulated import project_load

RNG = np.random.default_rng(0)
X, Y = np.array([0, 0.1, 0.25, 0.5, 0.55, 0.8, 1]), np.array([1.0, 3, 2, 5, 4, 4, 1])
U, MAP, VOXELS = np.linspace(0, 1, 6), RNG.uniform(1, 2, (7, 6)), RNG.uniform(1, 2, (7, 6, 6))
ROWS = np.linspace(0, 1, 2000)
SMOOTH, NOISE = 2 + np.sin(7 * ROWS), RNG.uniform(-1, 1, (512, 512))
PIXELS = np.linspace(0, 1, 512)


def along_x(function, *args, **options):
    return lambda x: function(x[0], *args, **options)


def grid(values=MAP, points=(X, U, U), **options):
    count = min(values.ndim, len(points))
    table = si.RegularGridInterpolator(points[:count], values, **{"bounds_error": False} | options)
    return lambda x: table(x[:count].T)


class Material:
    curve = si.PchipInterpolator(X, Y)

    def __init__(self):
        self.tables = {"k": MAP}

    def __call__(self, x):
        row = np.digitize(x[0], X[1:])
        return self.curve(x[0]) * self.tables["k"][row, np.clip(x[1] // 0.2, 0, 5).astype(int)]


def by_hand(x):
    i = np.clip(np.searchsorted(X, x[0]) - 1, 0, len(X) - 2)
    return Y[i] + (x[0] - X[i]) * (Y[i + 1] - Y[i]) / (X[i + 1] - X[i])


def index(t, count=6):
    return np.clip((t * count).astype(int), -2, count - 1)


BSPLINE, TCK = si.make_interp_spline(X, Y, 5), si.splrep(X, Y)
FAINT = grid(1e-9 * MAP, method="slinear")
RIMMED = np.r_[np.full((1, 6), np.nan), MAP[1:]]
TABLES = {
    "interp": along_x(np.interp, X, Y),
    "interp with ends": along_x(np.interp, list(X), Y, left=-1, right=7),
    "interp with a step": along_x(np.interp, [0, 0.5, 0.5, 1, 1], [1, 2, 5, 3, 0]),
    "interp with a period": along_x(np.interp, X[1:5], Y[1:5], period=0.7),
    "cubic": along_x(si.CubicSpline(X, Y)),
    "periodic": along_x(si.CubicSpline(X, Y, bc_type="periodic")),
    "slope": along_x(si.CubicSpline(X, Y), 1, extrapolate=False),
    "akima": along_x(si.Akima1DInterpolator(X, Y)),
    "ppoly": along_x(si.PPoly(MAP[:3], X)),
    "ppoly with empty ends": along_x(si.PPoly(MAP[:2, :3], [0.3, 0.3, 0.6, 0.6])),
    "bpoly": along_x(si.BPoly(MAP[:3], X)),
    "vectors": lambda x, s=si.CubicSpline(X, MAP.T, axis=1): s(x[0])[2] * s(x[1])[4],  # noqa: B008
    "made on the spot": lambda x: si.CubicSpline(X, 2 * Y).antiderivative()(x[0]),
    "bspline": along_x(BSPLINE),
    "periodic bspline": along_x(BSPLINE, nu=2, extrapolate="periodic"),
    **{f"splev {ext}": along_x(si.splev, TCK, ext=ext) for ext in (0, 1, 3)},
    "smoothing": along_x(si.UnivariateSpline(X, Y, k=2, s=1, ext="const")),
    **{
        f"interp1d {kind} {fill}": along_x(
            si.interp1d(X, Y, kind, bounds_error=False, fill_value=fill)
        )
        for kind in ("linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", 3)
        for fill in ((0, 9), "extrapolate")
    },
    **{
        f"grid {method} {fill}": grid(method=method, fill_value=fill)
        for method in ("linear", "nearest", "slinear", "cubic")
        for fill in (np.nan, None, 0.5)
    },
    **{f"grid with a rim of NaN {fill}": grid(RIMMED, fill_value=fill) for fill in (None, 0.5)},
    "spline that misses small values": lambda x: 1e9 * FAINT(x),
    "descending grid": grid(points=(X[::-1], U)),
    "grid in 3D": grid(VOXELS, fill_value=None),
    "nearest in 3D": grid(VOXELS.astype(np.float32), method="nearest", fill_value=0.1),
    "interpn": lambda x: si.interpn((X, U), VOXELS, (x[0], x[1]), "linear", False, 0)[:, 1],
    "look-up": lambda x: MAP[index(x[0]), index(x[1])],
    "image": lambda x: (100 * MAP).astype(np.uint8)[5 - index(x[1]).clip(0), index(x[0])] * 2,
    "NaN outside": lambda x: np.where(grid(method="nearest")(x) > 1.5, 2, 3),
    "NaN in the rim": lambda x: np.append(np.nan, Y)[np.clip(index(x[0]), 0, 7)] > 2,
    "labels": lambda x: Y[(3 * MAP).astype(int)[index(x[0]), index(x[1])]],
    "three indices": lambda x: VOXELS[index(x[0]), index(x[1]), np.rint(x[2]).astype(int)],
    "rows": lambda x: VOXELS[index(x[0]), :, index(x[1])][:, 2] + MAP[..., index(x[0])][1],
    "take": lambda x: np.take(Y, np.ceil(5 * x[0]).astype(int), mode="wrap"),
    "object": Material(),
    "partial": partial(lambda x, table: table(np.hypot(x[0], x[1])), table=si.CubicSpline(X, Y)),
    "by hand": by_hand,
}


def evaluate(formula, x):
    return np.broadcast_to(formula.evaluate(lambda c: x[c.axis] - c.shift)[0], x.shape[1:])


@pytest.mark.parametrize("name", TABLES)
def test_copy_has_the_values_of_the_table_also_at_its_edges(name):
    rng, formula = np.random.default_rng(1), trace(TABLES[name], 1)
    assert not isinstance(formula, str), formula
    edges = np.r_[X, U, (X[1:] + X[:-1]) / 2, (U[1:] + U[:-1]) / 2, np.arange(7) / 6]
    edges = np.r_[edges, np.nextafter(edges, 2), np.nextafter(edges, -1)]
    x = np.where(
        rng.random((3, 4000)) < 0.4, rng.choice(edges, (3, 4000)), rng.uniform(-0.3, 1.3, (3, 4000))
    )
    expected = TABLES[name](
        x := x[:, (x != np.nextafter(1, 2)).all(0)]
    )  # The last interval is closed.
    np.testing.assert_allclose(evaluate(formula, x), expected, 1e-11, 1e-11)


LARGE = {
    "smooth": along_x(np.interp, ROWS, SMOOTH),
    "noisy": lambda x: np.exp(x[1] * np.interp(x[0] ** 2, ROWS, SMOOTH + 1e-3 * NOISE.flat[:2000])),
    "map": grid(np.outer(np.sin(3 * PIXELS), PIXELS), (PIXELS, PIXELS), fill_value=None),
    "pixels": lambda x: x[0] + 1e-3 * NOISE[index(x[0], 512), index(x[1], 512)],
    "threshold": lambda x: 1.0 * (x[0] + 0.01 * NOISE[index(x[0], 512), 0] > 0.5),
}
RANGED = ["interp with ends", "interp with a period", "akima", "bspline", "grid cubic None"]
RANGED += ["grid linear 0.5", "grid in 3D", "look-up", "partial", "by hand"]


@pytest.mark.parametrize("name", [*RANGED, *LARGE])
def test_ranges_hold_the_values_and_the_distance_from_polynomials(name):
    """A least-squares fit leaves a mean square that is no larger than any polynomial's maximum."""
    rng, function = np.random.default_rng(2), (TABLES | LARGE)[name]
    sizes = 10 ** rng.uniform(-4, -0.5, (400, 1, 1))
    vertices = rng.uniform(0, 1, (400, 1, 2)) + sizes * rng.normal(size=(400, 3, 2))
    vertices = np.pad(vertices, [(0, 0), (0, 0), (0, 1)])
    points, weights = reference.rule(2, 24)
    x, formula = np.einsum("qv,nvi->inq", points, vertices), trace(function, 1)
    slope = Formula(differentiate(formula, lambda item, _: number(item.axis == 0)))
    real = function(x.reshape(3, -1)).reshape(x.shape[1:])
    for graph, values in ((formula, real), (slope, evaluate(slope, x))):
        is_known = np.isfinite(values).all(axis=1)
        for reading in ("closed", "snapped"):
            (u,) = ranges_on(graph, vertices, reading=reading).outputs
            assert ((u.low <= values.T) & (u.high >= values.T))[:, is_known].all()
        values = values - values[:, :1]
        for degree in (1, 4, 8):
            rest = values - reference.evaluate(values @ reference.projector(2, degree, 24), points)
            bound = u.distance(degree) + 1e-14 * np.ptp(values, axis=1)
            assert (np.sqrt(rest**2 @ weights) <= bound)[is_known].all()
        assert np.isfinite(u.size).mean() > 0.7


def integral(function, *grids):
    """Return the integral of what is a polynomial between the points of some grids."""
    t, w = np.polynomial.legendre.leggauss(6 if sum(map(len, grids)) < 300 or not grids[1:] else 3)
    axes = [(g[:-1, None] + np.diff(g)[:, None] * (t + 1) / 2).ravel() for g in grids]
    x = np.reshape(np.meshgrid(*axes, *[[0.0]] * (3 - len(grids)), indexing="ij"), (3, -1))
    values = function(x).reshape(list(map(len, axes)))
    for g in grids[::-1]:
        values = values @ np.outer(np.diff(g), w / 2).ravel()
    return float(values)


def bar(dim=2, **data):
    msh = distorted_mesh(dim, 4 if dim == 2 else 2)
    return hdg.Problem(msh, **{"dirichlet": {1: 0}} | data, facet_tags=side_tags(msh))


def certify(problem, goal, exact, rtol=1e-4):
    result = hdg.adapt(problem, goal=goal, rtol=rtol, max_dofs=30_000, progress=False)
    assert result.converged and result.enclosure.proven, (result.reason, result.enclosure)
    assert exact in result.enclosure


SIXTHS = np.arange(7) / 6
EDGES = np.unique(np.r_[X, U, SIXTHS, (X[1:] + X[:-1]) / 2, (U[1:] + U[:-1]) / 2])
SOURCES = ["interp with a step", "cubic", "interp1d nearest (0, 9)", "grid linear nan", "look-up"]
SOURCES += ["object", "by hand"]


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parallel
def test_source(name):
    """The adjoint of the integral of u is x − x²/2."""
    exact = integral(lambda x: TABLES[name](x) * (x[0] - x[0] ** 2 / 2), EDGES, EDGES)
    certify(bar(source=TABLES[name]), hdg.Integral(), exact, 1e-7)


def test_source_in_3d_and_weight():
    f = grid(VOXELS, bounds_error=True)
    exact = integral(lambda x: f(x) * (x[0] - x[0] ** 2 / 2), X, U, U)
    certify(bar(3, source=f), hdg.Integral(), exact)
    certify(bar(3, source=1.0), hdg.Integral(f), exact)


def test_index_that_leaves_the_table_only_on_the_boundary():
    def source(x):
        return MAP[(x[0] / (1 / 7)).astype(int), (x[1] / (1 / 6)).astype(int)]

    certify(bar(source=source), hdg.BoundaryFlux(1), -MAP.mean(), 1e-9)


GAPS = {
    "wide": along_x(si.Akima1DInterpolator(0.9 * X, Y)),
    "thin": along_x(si.interp1d(0.9999 * X, Y)),
    "hole": lambda x: np.interp(np.hypot(x[0] - 0.4, x[1] - 0.55), [1e-3, 2], [1, 2], np.nan),
    "rim": grid(
        np.pad(NOISE[1:], [(1, 0), (0, 0)], constant_values=np.nan), (PIXELS, PIXELS), fill_value=0
    ),
    "logarithm": lambda x: np.log(x[0] - 1e-4),
    "arccosine": lambda x: np.arccos(1.00001 * x[0]),
}


@pytest.mark.parametrize("name", GAPS)
@pytest.mark.parallel
def test_datum_without_a_value_in_a_part_of_the_domain_is_an_error(name):
    with pytest.raises(ValueError, match="source is not finite"):
        hdg.solve(bar(source=GAPS[name]), hdg.Primal(1))


@pytest.mark.parallel
def test_table_need_only_cover_its_marker_and_that_to_round_off():
    table = si.interp1d([0, 0.37], [0, 0.37], bounds_error=False)
    certify(bar(source={lambda x: x[0] < 0.37: along_x(table)}), hdg.BoundaryFlux(1), -0.06845)
    table = si.interp1d(rows := np.cumsum([0] + [0.1] * 10), rows)
    certify(bar(source=along_x(table)), hdg.BoundaryFlux(1), -0.5)


@pytest.mark.parametrize(
    ("a", "edges"),
    [
        (along_x(si.PchipInterpolator(X, Y + 3)), np.linspace(0, 1, 201)),
        (LARGE["smooth"], ROWS),
        (lambda x: Y[(4 * x[0]).astype(int)], np.linspace(0, 1, 5)),
    ],
    ids=["spline", "long table", "layers"],
)
@pytest.mark.parallel
def test_coefficient(a, edges):
    msh = mesh.create_unit_square(COMM, 4, 4)
    problem = hdg.Problem(msh, coefficient=a, dirichlet={1: 0, 2: 1}, facet_tags=side_tags(msh))
    certify(problem, hdg.Energy(), 1 / integral(lambda x: 1 / a(x), edges))


def test_reaction_and_boundary_data_for_which_u_is_one():
    r, c = TABLES["grid linear None"], lambda x: np.interp(x[1], X, Y - 1)
    problem = bar(reaction=r, source=r, robin={2: (c, c)}, dirichlet={1: 1})
    certify(problem, hdg.Integral(), 1.0, 1e-7)


@pytest.mark.parametrize("name", ["interp", "by hand", "periodic", "smooth"])
@pytest.mark.parallel
def test_dirichlet_data(name):
    """With u = 0 opposite and insulated sides, the flux is the mean of g."""
    g = (TABLES | LARGE)[name]
    exact = integral(g, np.union1d(X, ROWS))
    certify(bar(dirichlet={3: 0, 4: g}), hdg.BoundaryFlux(3), -exact)


def test_dirichlet_data_in_3d():
    g = grid(MAP[:3, :3], ([0, 0.4, 1], [0, 0.7, 1]))
    enclosure = hdg.enclose(
        hdg.solve(bar(3, dirichlet={5: 0, 6: g}), hdg.Primal(2)), hdg.BoundaryFlux(5)
    )
    assert (
        enclosure.proven and -integral(g, np.array([0, 0.4, 1]), np.array([0, 0.7, 1])) in enclosure
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_small_step_in_dirichlet_data_is_not_proven(dim):
    g = along_x(np.interp, [0, 0.37, 0.37, 1], [1, 2, 2 + 1e-6, 1])
    assert not hdg.estimate(hdg.solve(bar(dim, dirichlet={4: g}), hdg.Primal(1))).proven


@pytest.mark.parametrize(("radii", "values"), [(X, Y), (ROWS, SMOOTH)], ids=["short", "long"])
def test_table_of_the_radius_on_a_disc(radii, values):
    """The table ends on the circle, and raises beyond it."""
    table = si.interp1d(radii, values)
    model = layers("disc", [1], 0.5, solid=True)
    problem = hdg.Problem(
        **model, source=lambda x: table(np.hypot(x[0], x[1])), shapes=shapes_of("disc", 1)
    )
    exact = integral(lambda r: table(r[0]) * np.pi * r[0] * (1 - r[0] ** 2) / 2, radii)
    certify(problem, hdg.Integral(), exact)


def test_solution_keeps_a_copy_of_its_table():
    values = Y.copy()
    problem = bar(source=lambda x: np.interp(x[0], X, values))
    first = hdg.solve(problem, hdg.Primal(1))
    values *= 2
    for solution, factor in ((first, 1), (hdg.solve(problem, hdg.Primal(1)), 2)):
        enclosure = hdg.enclose(solution, hdg.BoundaryFlux(1))
        assert enclosure.proven and enclosure.upper - enclosure.lower < 1e-9
        assert -factor * integral(along_x(np.interp, X, Y), X) in enclosure


COARSE = np.linspace(0, 1, 40)
NOISY = {
    "rows": (along_x(np.interp, ROWS, NOISE.flat[:2000]), (ROWS, U[::5], U[::5])),
    "map": (grid(NOISE[:40, :40], (COARSE, COARSE)), (COARSE, COARSE, U[::5])),
    "voxels": (grid(VOXELS), (X, U, U)),
    "pixels and more": (
        lambda x: x[1] - (1 + x[0]) * NOISE[(39 * x[0]).astype(int), (39 * x[1]).astype(int)] / 3,
        (COARSE, COARSE, U[::5]),
    ),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", NOISY)
@pytest.mark.parallel
def test_noisy_load_is_projected_to_round_off(name, dim):
    (f, grids), cells = NOISY[name], Cells(distorted_mesh(dim, 2))
    field = Field("f", [Datum("f", f, cells)], np.zeros(cells.count, int)).frozen(cells)
    integrand = projection.integrand_of(on := Simplices.of_cells(cells), (field, field.evaluate))
    found = project_load(integrand, Moments(2, 2), projection.on_leaves)
    x = Points(on, reference.nodes(dim, 2)).x
    moment, error = found.integral(on, reference.from_nodes(x[0] * (1 - 2 * x[1]), dim))
    square = on.measure * np.square(found.modes).sum(axis=1) + found.oscillation**2
    moment, error, square = (COMM.allreduce(array.sum()) for array in (moment, error, square))
    assert (
        abs(moment - integral(lambda x: f(x) * x[0] * (1 - 2 * x[1]), *grids[:dim])) <= error < 1e-7
    )
    assert (
        1
        <= square / integral(lambda x: f(x) ** 2, *grids[:dim])
        < (1.001 if "more" not in name else 1.2)
    )


@pytest.mark.parametrize("kind", ["rows", "map", "pixels"])
@pytest.mark.parallel
def test_large_noisy_source(kind):
    """The adjoint varies with x alone, so the mean over y is all that counts."""
    values, steps = 2 + NOISE, np.linspace(0, 1, 513)
    source, mean, edges = {
        "rows": (f := along_x(np.interp, ROWS, values.flat[:2000]), f, ROWS),
        "map": (
            grid(values, (PIXELS, PIXELS), bounds_error=True),
            along_x(np.interp, PIXELS, np.trapezoid(values, PIXELS)),
            PIXELS,
        ),
        "pixels": (
            lambda x: values[(512 * x[0]).astype(int), (512 * x[1]).astype(int)],
            lambda x: values.mean(axis=1)[(512 * x[0]).astype(int)],
            steps,
        ),
    }[kind]
    exact = integral(lambda x: mean(x) * (x[0] - x[0] ** 2 / 2), edges)
    certify(bar(source=source), hdg.Integral(), exact, 1e-7)


@pytest.mark.parametrize(
    "g",
    [
        along_x(np.interp, [0, 0.4, 0.4, 1e14], [0, 0, 1, 1e14]),
        lambda x: np.interp(x[0], [0, 0.4, 0.4, 1], 1e9 + np.array([0, 0, 1e-4, 1e-4])) - 1e9,
    ],
    ids=["beside a long box", "on a large offset"],
)
def test_jump_in_dirichlet_data_is_no_round_off(g):
    problem = hdg.Problem(mesh.create_unit_square(COMM, 4, 4), dirichlet=g)
    assert not hdg.estimate(hdg.solve(problem, hdg.Primal(2))).guaranteed


def test_ramp_within_round_off_of_a_vertex_counts_in_the_bound():
    """Half annuli around the two ramps hold an energy of (2/π) log(1e-3/1e-15), or more."""
    g = along_x(np.interp, [0.5, 0.5 + 1e-15], [0, 1])
    problem = hdg.Problem(mesh.create_unit_square(COMM, 4, 4), dirichlet=g)
    assert hdg.estimate(hdg.solve(problem, hdg.Primal(2))).bound > 4.1
