"""The package inside other code: foreign solutions, its pieces alone, and other communicators."""

from mpi4py import MPI
from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lagrange import solve_blocks, solve_forms
from ranks import box, groups, raises_everywhere
from support import COMM, SCHEMES, distorted_mesh, integrate, side_tags
from ufl import div, dot, grad

import dolfinx_hdg_apost as hdg


def users_own_solve(msh, k, a, f, g, variant):
    """A primal HDG code that knows nothing of the package, with the penalty 16k²/h."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    facet_map = msh.topology.index_map(tdim - 1)
    facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    skeleton, entity_map, *_ = mesh.create_submesh(msh, tdim - 1, facets)
    spaces = [
        fem.functionspace(m, basix.ufl.element("DG", m.basix_cell(), k, variant))
        for m in (msh, skeleton)
    ]
    both = ufl.MixedFunctionSpace(*spaces)
    (u, u_bar), (v, v_bar) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    sides = np.argwhere(np.ones((msh.topology.index_map(tdim).size_local, tdim + 1)))
    rule = {"quadrature_degree": 2 * k + 4}
    ds = ufl.Measure("ds", msh, 1, rule, [(1, sides.astype(np.int32).ravel())])
    dx, n = ufl.Measure("dx", msh, metadata=rule), ufl.FacetNormal(msh)
    alpha = 16 * k**2 / ufl.CellDiameter(msh) * a
    form = a * dot(grad(u), grad(v)) * dx + alpha * (u - u_bar) * (v - v_bar) * ds
    form -= a * (dot(grad(u), n) * (v - v_bar) + dot(grad(v), n) * (u - u_bar)) * ds
    values = fem.Function(spaces[1])
    values.interpolate(g)
    outer = mesh.locate_entities_boundary(msh, tdim - 1, lambda x: np.full(x.shape[1], True))
    skeleton.topology.create_connectivity(tdim - 1, tdim - 1)
    outer = entity_map.sub_topology_to_topology(outer, True)
    bc = fem.dirichletbc(values, fem.locate_dofs_topological(spaces[1], tdim - 1, outer))
    u_h, trace = solve_blocks(form, f * v * dx, spaces, [bc], entity_map)
    return hdg.Primal(k, stabilization=alpha), {"u": u_h, "trace": trace, "entity_map": entity_map}


def foreign(dim, k, variant):
    msh = box(dim, 5 - dim + 2 * (dim == 2), ghost_mode=mesh.GhostMode.none)

    def exact(x, lib=np):
        return lib.sin(2 * x[0] + 1) * lib.cos(x[1] - 2 * x[dim - 1])

    x = ufl.SpatialCoordinate(msh)
    a, u = 1 + 0.3 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), exact(x, ufl)
    f = -div(a * grad(u))
    scheme, functions = users_own_solve(msh, k, a, f, exact, variant)

    def error():
        gap = grad(u - functions["u"])
        return integrate(a * dot(gap, gap) * ufl.dx(degree=2 * k + 6)) ** 0.5

    return hdg.Problem(msh, coefficient=a, source=f, dirichlet=exact), scheme, functions, error


VARIANTS = basix.LagrangeVariant


@pytest.mark.long(but=1)
@pytest.mark.parametrize(
    ("dim", "k", "variant"),
    [(3, 3, VARIANTS.gll_warped), (2, 3, VARIANTS.equispaced), (2, 2, VARIANTS.legendre)],
)
def test_users_own_solution_is_certified(dim, k, variant):
    problem, scheme, functions, error = foreign(dim, k, variant)
    before = [functions[name].x.array.copy() for name in ("u", "trace")]
    solution = hdg.Solution.from_functions(problem, scheme, **functions)
    estimate, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
    assert estimate.guaranteed and not estimate.notes
    assert estimate.contributions["algebraic"] < 1e-2 * estimate.bound
    assert 0.8 * error() < sharp.lower_bound <= error() <= sharp.bound < 1.15 * error()
    assert sharp.bound < estimate.bound < 5 * error()
    assert np.array_equal(before[0], solution.u.x.array)
    assert np.array_equal(before[1], solution.trace.x.array)


@pytest.mark.parametrize("fault", ["u", "trace", "stabilization", "source"])
@pytest.mark.parallel
def test_functions_that_miss_the_scheme_get_a_larger_bound_and_a_note(fault):
    problem, scheme, functions, error = foreign(2, 3, VARIANTS.equispaced)
    good = hdg.estimate(hdg.Solution.from_functions(problem, scheme, **functions))
    if fault in functions:
        values = functions[fault].x.array
        values += 1e-3 * np.random.default_rng(0).normal(size=len(values))
    elif fault == "stabilization":
        scheme = hdg.Primal(3, stabilization=10 * scheme.stabilization)
    else:
        problem = problem.replace(source=problem._statement.arguments["source"] + 1)
    bad = hdg.estimate(hdg.Solution.from_functions(problem, scheme, **functions))
    assert bad.guaranteed and "do not solve" in bad.notes[0]
    assert bad.bound > 1.5 * good.bound
    assert bad.bound >= error()


def general_problem(dim=2):
    msh = distorted_mesh(dim, 6 - dim - (dim == 3))
    conditions = {"dirichlet": {1: lambda x: np.sin(x[1])}, "neumann": {2: 1.0}}
    conditions["robin"] = {3: (2.0, lambda x: x[0])}
    a = np.eye(dim) + 0.3
    return hdg.Problem(
        msh, source=lambda x: np.exp(x[0]), coefficient=a, facet_tags=side_tags(msh), **conditions
    )


def distance(one, other):
    return integrate(((one.u - other.u) ** 2 + (one.flux - other.flux) ** 2) * ufl.dx) ** 0.5


@pytest.mark.long(but=2)
@pytest.mark.parametrize(("name", "dim"), [*((name, 2) for name in SCHEMES), ("primal_reduced", 3)])
def test_forms_alone_give_the_same_solution_and_bound(name, dim):
    problem, scheme = general_problem(dim), SCHEMES[name](2 - ("mixed" in name))
    forms = hdg.create_forms(problem, scheme)
    parts = solve_forms(forms)
    given = {key: part for key, part in zip(forms.spaces, parts, strict=True) if key != "jump"}
    wrapped = hdg.Solution.from_functions(problem, scheme, entity_map=forms.entity_map, **given)
    solved = hdg.solve(problem, scheme)
    assert distance(wrapped, solved) < 1e-10
    estimate = hdg.estimate(wrapped)
    assert not estimate.notes
    assert estimate.bound == pytest.approx(hdg.estimate(solved).bound, rel=1e-7)
    one, other = (hdg.enclose(solution, hdg.Integral()) for solution in (wrapped, solved))
    assert (one.lower, one.upper) == pytest.approx((other.lower, other.upper), rel=1e-9)


@pytest.mark.parallel
def test_bad_functions_are_refused():
    problem = general_problem()
    solved, other = hdg.solve(problem, hdg.Mixed(1)), hdg.solve(general_problem(), hdg.Mixed(1))
    good = {name: getattr(solved, name) for name in ("u", "trace", "entity_map", "flux")}
    broken = solved.u.copy()
    broken.x.array[:] = np.nan if COMM.rank == COMM.size - 1 else 0
    outer = mesh.locate_entities_boundary(problem.mesh, 1, lambda x: x[0] > -1)
    rim, rim_map, *_ = mesh.create_submesh(problem.mesh, 1, outer)
    partial = {"trace": fem.Function(fem.functionspace(rim, ("DG", 1))), "entity_map": rim_map}
    for kind, message, change in [
        (TypeError, "u is a float", {"u": 1.0}),
        (TypeError, "flux is None", {"flux": None}),
        (ValueError, "flux has the shape", {"flux": solved.u}),
        (ValueError, "u is defined on another mesh", {"u": other.u}),
        (ValueError, "u is not finite", {"u": broken}),
        (ValueError, "u has degree 2", {"u": hdg.solve(problem, hdg.Primal(2)).u}),
        (ValueError, "entity_map does not lead", {"entity_map": other.entity_map}),
        (ValueError, "trace is missing", partial),
    ]:
        with raises_everywhere(kind, message):
            hdg.Solution.from_functions(problem, hdg.Mixed(1), **good | change)


@pytest.mark.parametrize("name", ["primal", "mixed_single"])
@pytest.mark.parallel
def test_condensed_operator_works_with_the_users_own_solver(name):
    problem, scheme = general_problem(), SCHEMES[name](1)
    with hdg.Solver(problem, scheme) as solver:
        matrix, load = solver.create_matrix(), solver.create_vector()
        x, ksp = load.duplicate(), PETSc.KSP().create(COMM)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-13)
        ksp.solve(load, x)
        assert distance(solver.recover(x), solver.solve()) < 1e-10
        with raises_everywhere(ValueError, "x does not fit"):
            solver.recover(x.array)
    for thing in (ksp, x, load, matrix):
        thing.destroy()


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg"}, {"ksp_rtol": 1e-12}])
@pytest.mark.parallel
def test_many_loads_reuse_one_matrix(options, monkeypatch):
    problem, scheme = general_problem(), hdg.Primal(2)
    f = fem.Constant(problem.mesh, 1.0)
    others = [problem.replace(source=f), problem.replace(dirichlet={1: 3.0}, neumann={2: f})]
    with hdg.Solver(problem, scheme, petsc_options=options) as solver:
        solver.solve()
        f.value = -2.0
        with monkeypatch.context() as patch:
            patch.delattr("dolfinx_hdg_apost.solver._system.Condensed")
            patch.delattr("dolfinx_hdg_apost.solver._system.TraceSystem")
            solutions = [solver.solve(other) for other in others]
        for message, change in [
            ("another coefficient", {"coefficient": 2.0}),
            ("another Dirichlet boundary", {"dirichlet": {4: 0}}),
            ("another Robin coefficient", {"robin": {3: (1.0, 0)}}),
        ]:
            with raises_everywhere(ValueError, message):
                solver.solve(problem.replace(**change))
        with raises_everywhere(ValueError, "another mesh"):
            solver.solve(general_problem())
    with raises_everywhere(ValueError, "closed"):
        solver.solve()
    for other, solution in zip(others, solutions, strict=True):
        assert distance(solution, hdg.solve(other, scheme)) < 1e-6
        assert solution.problem is other


@pytest.mark.parallel
def test_mark_and_refine_take_anyones_indicators():
    msh = box(2, 4)
    indicators = fem.Function(fem.functionspace(msh, ("DG", 0)))
    indicators.interpolate(lambda x: 1.0 * (x[0] + x[1] < 0.3))
    marked = hdg.mark(indicators)
    assert COMM.allreduce(len(marked)) == 2
    finer = hdg.Problem(msh).refine(marked).mesh
    corner = ufl.conditional(ufl.CellVolume(finer) < 1 / 100, 1, 0) * ufl.dx(finer)
    assert 1 / 16 - 1e-12 <= integrate(corner) < 1 / 4


@pytest.mark.parallel
def test_split_communicators_run_at_once_and_leave_no_trace(capfd, shared_path):
    def run(comm, strength, folder):
        msh = box(2, 4, comm)
        f = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        f.x.array[:] = strength
        x, options = msh.geometry.x.copy(), {"ksp_type": "cg", "ksp_rtol": 1e-12}
        limits = {"max_steps": 1 + strength, "petsc_options": options, "checkpoint": folder}
        problem = hdg.Problem(msh, source=f)
        result = hdg.adapt(problem, hdg.Mixed(1), goal=hdg.Integral(), sharp=True, **limits)
        hdg.write(folder / "u.pvd", result.solution, result.estimate)
        assert np.array_equal(x, msh.geometry.x) and (f.x.array == strength).all()
        return result.estimate.bound, result.enclosure.value

    before, strength = PETSc.Options().getAll(), 1 + COMM.rank // 2
    with groups(2) as comm:
        shared = run(comm, strength, shared_path / f"group{strength}")
    assert shared == pytest.approx(run(MPI.COMM_SELF, strength, shared_path / str(COMM.rank)), 1e-6)
    assert PETSc.Options().getAll() == before
    assert capfd.readouterr() == ("", "")
