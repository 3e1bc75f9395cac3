"""The four schemes solve the paper's systems, exactly for polynomials and at the right rate."""

from mpi4py import MPI

import basix
import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
import uncondensed
from dolfinx import fem
from ranks import box, owned, raises_everywhere
from support import COMM, SCHEMES, distorted_mesh, side_tags

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat


def in_input_order(msh, rows):
    order = np.concatenate(msh.comm.allgather(msh.topology.original_cell_index[owned(msh)]))
    return np.concatenate(msh.comm.allgather(rows))[np.argsort(order)]


def moments(msh, u, trace, flux, entity_map):
    """Return the moments of degree 2 of u, of û on each local facet, and of the flux, by cell."""
    d = msh.topology.dim
    space = fem.functionspace(msh, ("DG", 2, (d + 2,)))
    v, count = ufl.TestFunction(space), len(owned(msh))
    inside = (u * v[0] + sum(flux[i] * v[i + 2] for i in range(d))) * ufl.dx(msh)
    result = []
    for facet in range(d + 1):
        sides = np.tile(np.arange(d + 1) != facet, (count, 1)).astype(int)
        ds = uncondensed.cell_boundaries(msh, sides)
        form = fem.form(inside + trace * v[1] * ds(0), entity_maps=[entity_map])
        result.append(fem.assemble_vector(form).array.reshape(-1, d + 2)[space.dofmap.list[:count]])
    return in_input_order(msh, np.stack(result, axis=1)).reshape(-1, d + 2)


def layered(msh):
    a = fem.Function(fem.functionspace(msh, ("DG", 0)))
    a.x.array[a.function_space.dofmap.list[:, 0]] = 1 + msh.topology.original_cell_index % 3
    x = ufl.SpatialCoordinate(msh)
    return a, 1 + 5 * x[0] * x[1]


@pytest.mark.long(but=3)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", [*SCHEMES, "30k²/h"])
def test_condensed_and_uncondensed_solves_agree(name, dim):
    msh, serial = (distorted_mesh(dim, 5 - dim, comm=comm) for comm in (COMM, MPI.COMM_SELF))
    if name == "mixed_single":
        # Facets in the boundary have equal sizes, but the largest one is to be unique.
        for each in (msh, serial):
            each.geometry.x[:, :dim] += 0.05 * np.sin(3 * each.geometry.x[:, :dim][:, ::-1] + 1)
    k = 1 if name.startswith("mixed") else 2
    custom = hdg.Primal(k, stabilization=30 * k**2 / ufl.CellDiameter(msh))
    scheme = SCHEMES[name](k) if name in SCHEMES else custom
    a, f = layered(msh)
    solution = hdg.solve(hdg.Problem(msh, source=f, coefficient=a), scheme)
    actual = moments(msh, solution.u, solution.trace, solution.flux, solution.entity_map)
    expected = moments(serial, *uncondensed.solve(serial, scheme, name, *layered(serial)))
    assert (np.abs(actual - expected).max(axis=0) < 1e-9 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parallel
def test_adapt_carries_a_ufl_stabilization():
    def scheme(msh):
        weight = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        weight.interpolate(lambda x: 1 + x[0])
        return hdg.Primal(2, stabilization=40 * weight / ufl.CellDiameter(msh))

    msh = distorted_mesh(2, 3)
    result = hdg.adapt(hdg.Problem(msh, source=1.0), scheme(msh), max_steps=3)
    last = result.solution.problem
    fresh, default = (hdg.solve(last, each) for each in (scheme(last.mesh), hdg.Primal(2)))
    assert result.estimate.hdg_bound == pytest.approx(hdg.estimate(fresh).hdg_bound, rel=1e-9)
    assert result.estimate.hdg_bound != pytest.approx(hdg.estimate(default).hdg_bound, rel=1e-3)


def test_stabilization_of_a_mesh_holds_on_its_refinements():
    coarse = hdg.Problem(box(2, 3), source=1.0)
    fine = coarse.refine().refine()
    schemes = (hdg.Primal(2, stabilization=40 / ufl.CellDiameter(p.mesh)) for p in (coarse, fine))
    first, second = (hdg.estimate(hdg.solve(fine, scheme)).bound for scheme in schemes)
    assert first == pytest.approx(second, rel=1e-12)


def nodal_error(function, exact):
    """Return the largest error at the nodes of a DG Function."""
    x = function.function_space.tabulate_dof_coordinates()
    error = np.abs(function.x.array - exact(x.T)).max(initial=0)
    return COMM.allreduce(error, MPI.MAX)


@pytest.mark.parametrize(("dim", "k"), [(2, 0), (2, 1), (2, 3), (2, 6), (3, 0), (3, 2), (3, 4)])
def test_polynomials_are_reproduced(dim, k):
    msh = distorted_mesh(dim, 4 - dim)
    slope = np.array([0.5, -0.3, 0.2])[:dim]
    a = (np.eye(3) + 0.3)[:dim, :dim]
    x, n, c = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), fem.Constant(msh, 2.0)
    u = (0.7 + ufl.dot(ufl.as_vector(slope), x)) ** k if k else 1
    sigma = ufl.as_matrix(a) * ufl.grad(u) if k else ufl.zero(dim)
    problem = hdg.Problem(
        msh,
        source=-ufl.div(sigma) if k else 0,
        coefficient=a,
        dirichlet=u,
        neumann={1: ufl.dot(sigma, n)},
        robin={4: (c, ufl.dot(sigma, n) + c * u)},
        facet_tags=side_tags(msh),
    )

    def exact(x):
        return (0.7 + slope @ x[:dim]) ** k

    for name in list(SCHEMES)[0 if k else 2 :]:
        c.value = 2
        solution = hdg.solve(problem, SCHEMES[name](k))
        assert nodal_error(solution.u, exact) < 1e-10, name
        if name == "primal_reduced":
            # The trace is P_M u only, and on a Robin boundary the norm includes its error.
            c.value = 0
            solution = hdg.solve(problem, SCHEMES[name](k))
        else:
            assert nodal_error(solution.trace, exact) < 1e-10, name
        assert hdg.estimate(solution).bound < 1e-9, name


def flux_error(solution, exact):
    """Return the L² error of the flux, which is of degree 2 at most, by a rule of degree 8."""
    msh = solution.problem.mesh
    points, weights = basix.make_quadrature(msh.basix_cell(), 8)
    cells, d = owned(msh), msh.topology.dim
    flux = fem.Expression(solution.flux, points).eval(msh, cells)
    corners = msh.geometry.x[compat.geometry_nodes(msh)[cells]][..., :d]
    edges = corners[:, 1:] - corners[:, :1]
    squares = np.square(flux - exact(corners[:, :1] + points @ edges)).sum(axis=2)
    return COMM.allreduce(np.abs(np.linalg.det(edges)) @ squares @ weights) ** 0.5


@pytest.mark.parametrize(("dim", "k", "n"), [(2, 1, 8), (2, 2, 6), (3, 1, 3)])
@pytest.mark.parametrize("name", SCHEMES)
def test_smooth_problems_converge_at_the_optimal_rate(name, dim, k, n):
    slope, errors = np.array([1.0, 1.5, -0.5]), []
    for cells in (n, 2 * n):
        problem = hdg.Problem(
            box(dim, cells),
            source=lambda x: slope[:dim] @ slope[:dim] * np.sin(slope @ x),
            dirichlet=lambda x: np.sin(slope @ x),
        )
        solution = hdg.solve(problem, SCHEMES[name](k))
        errors.append(flux_error(solution, lambda x: np.cos(x @ slope[:dim, None]) * slope[:dim]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(k + name.startswith("mixed"), abs=0.15)


@pytest.mark.parametrize(("dim", "k", "limit"), [(2, 1, 1), (2, 2, 3), (3, 1, 1), (3, 2, 8 / 3)])
def test_gamma_must_exceed_its_limit(dim, k, limit):
    problem = hdg.Problem(distorted_mesh(dim, 2), source=1.0)
    for gamma in (limit, limit / 2):
        with raises_everywhere(ValueError, "stabilization is γ = .* stable only for"):
            hdg.solve(problem, hdg.Primal(k, stabilization=gamma))
    assert hdg.estimate(hdg.solve(problem, hdg.Primal(k, stabilization=1.01 * limit))).bound < 1


@pytest.mark.parametrize("name", ["primal", "mixed_single"])
def test_nothing_is_compiled_for_the_next_mesh(name, monkeypatch):
    """Each compiled object is named by its signature, whether it is in the cache or not."""
    signatures, look_up = set(), ffcx.codegeneration.jit.get_cached_module

    def spy(module_name, *arguments):
        signatures.add(module_name)
        return look_up(module_name, *arguments)

    monkeypatch.setattr(ffcx.codegeneration.jit, "get_cached_module", spy)
    msh, counts = distorted_mesh(2, 3), []
    a, f = layered(msh)
    problem = hdg.Problem(msh, source=f, coefficient=a)
    hdg.adapt(
        problem, SCHEMES[name](1), max_steps=4, callback=lambda *_: counts.append(len(signatures))
    )
    assert counts == [counts[0]] * 4
    fem.Expression(a, np.zeros((1, 2)))
    assert signatures, "the spy must see what is compiled"
