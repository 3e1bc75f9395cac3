"""Meshes of order 2 and 3 are solved, bounded, refined and stored on their own geometry."""

import json
import shutil
import warnings

import basix
import numpy as np
import pytest
import ufl
from curved import curved_case
from dolfinx import fem, io, mesh
from lagrange import solve_forms
from mapped import TrueDomain
from ranks import box, groups, raises_everywhere, serial_only
from round_models import layers, shapes_of
from support import COMM, FIXTURES, SCHEMES, cell_values, integrate, untraceable

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost._backend import compat
from dolfinx_hdg_apost.solver import solved_of

FINE = {"quadrature_degree": 24}


def raised(msh, degree, move=lambda x: x):
    """Return a mesh of a degree, whose nodes are moved."""
    curved = compat.with_degree(msh, degree, basix.LagrangeVariant.gll_warped)
    curved.geometry.x[:] = move(curved.geometry.x.T).T
    return curved


def wavy(x):
    return x + 0.05 * np.sin(3 * x[[1, 0, 0]] + 1) * [[1], [1], [x[2].any()]]


def harmonic(x):
    return ufl.exp(x[0]) * ufl.sin(x[1]) + 2


def true_error(solution, u):
    gap = solution.flux - ufl.grad(u(ufl.SpatialCoordinate(solution.problem.mesh)))
    return integrate(gap**2 * ufl.dx(metadata=FINE)) ** 0.5


def check(case):
    solution = case.solve()
    default, sharp = hdg.estimate(solution), hdg.estimate(solution, sharp=True)
    assert default.proven and sharp.proven, default
    error = case.error(solution)
    assert 0.5 * error < sharp.lower_bound <= error <= sharp.bound <= default.bound
    for goal, value, _ in case.outputs(solution):
        enclosure = hdg.enclose(solution, goal)
        assert enclosure.proven
        assert value in enclosure
    return sharp.bound / error


@pytest.mark.long(but=1)
@pytest.mark.parametrize("geometry", ["order 2", "order 3", "shapes", "both"])
@pytest.mark.parametrize("body", ["plane", "revolved"])
def test_bounds_and_intervals_hold_and_are_sharp(body, geometry):
    fixed = {"profile": "wave", "rtol": None, "order": 2, "boundary": "DNR", "anisotropy": 1}
    seed = len(body) + len(geometry) + (geometry == "order 3")
    assert check(curved_case(seed, body=body, geometry=geometry, **fixed)) < 1.2


@pytest.mark.long(but=2)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("body", ["plane", "revolved"])
def test_floating_bodies_with_varying_matrices(body, scheme):
    fixed = {"geometry": "shapes", "model": "core", "order": 1, "profile": "cubic", "rtol": 1e-2}
    check(
        curved_case(3, body=body, scheme=scheme, boundary="N", varying=True, anisotropy=10, **fixed)
    )


@pytest.mark.long
@pytest.mark.parametrize("geometry", ["order 2", pytest.param("shapes", marks=pytest.mark.long)])
def test_bounds_hold_on_tetrahedra(geometry):
    fixed = {"model": "ball", "order": 1, "profile": "cubic", "size": 0.5, "boundary": "R"}
    fixed |= {"scheme": "primal", "varying": False, "rtol": None, "biot": 1}
    check(curved_case(1, body="solid", geometry=geometry, **fixed))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_error_and_bound_fall_at_the_optimal_rate(scheme):
    msh = raised(box(2, 2), 3, wavy)
    problem, found = hdg.Problem(msh, dirichlet=harmonic(ufl.SpatialCoordinate(msh))), []
    for _ in range(3):
        solution = hdg.solve(
            problem := problem.refine(), SCHEMES[scheme](2 - scheme.startswith("mixed"))
        )
        found.append((true_error(solution, harmonic), hdg.estimate(solution).bound))
    errors, bounds = np.transpose(found)
    assert (errors < bounds).all() and (bounds < 3 * errors).all()
    assert errors[1] > 3.6 * errors[2] and bounds[1] > 3.6 * bounds[2]


@pytest.mark.long(but=4)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parallel
def test_refinement_keeps_the_geometry_and_the_functions(dim, degree, ghost_mode):
    msh = raised(box(dim, 2, ghost_mode=ghost_mode), degree, wavy)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    f.interpolate(lambda x: np.cos(x[0] + 2 * x[1]))
    problem = hdg.Problem(msh, source=f)

    def moments(problem):
        x, dx = ufl.SpatialCoordinate(problem.mesh), ufl.dx(metadata={"quadrature_degree": 14})
        f = problem._statement.arguments["source"]
        return integrate(x[0] * x[1] * dx), integrate(f * dx)

    before = moments(problem)
    for _ in range(2):
        # All on one rank, so that the mesh has to be balanced.
        count = problem.mesh.topology.index_map(dim).size_local
        problem = problem.refine(np.arange(count * (COMM.rank == 0))[: 100 // dim**2])
    assert problem.mesh.ufl_domain().ufl_coordinate_element().degree == degree
    assert moments(problem) == pytest.approx(before, rel=1e-13)


def test_straight_cells_of_any_order_take_the_fast_path():
    straight, results = box(2, 4), []
    for msh in (straight, raised(straight, 2), raised(straight, 3)):
        solution = hdg.solve(hdg.Problem(msh, source=1.0).refine(), hdg.Mixed(1))
        assert not solved_of(solution).state.operator.coefficient.varies
        results.append(hdg.estimate(solution).bound)
    assert results == pytest.approx([results[0]] * 3, rel=1e-12)


@pytest.mark.parallel
def test_only_curved_cells_are_integrated_as_such():
    model = layers("disc", [1, 2], 0.4, 2)
    groups = solved_of(
        hdg.solve(hdg.Problem(**model), hdg.Primal(1))
    ).state.operator.coefficient.groups
    facets = COMM.allreduce(len(mesh.exterior_facet_indices(model["mesh"].topology)))
    assert len(groups) == 2 and COMM.allreduce(len(groups[1].on)) == facets


def test_interval_on_a_mesh_from_xdmf_holds_the_value_of_its_own_geometry(shared_path):
    with io.XDMFFile(COMM, shared_path / "ring.xdmf", "w") as file:
        file.write_mesh(layers("disc", [1, 2], 0.8, 2)["mesh"])
    with io.XDMFFile(COMM, shared_path / "ring.xdmf", "r") as file:
        msh = file.read_mesh()
    u = harmonic(x := ufl.SpatialCoordinate(msh))
    result = hdg.adapt(
        hdg.Problem(msh, dirichlet=u, shapes={}), hdg.Primal(4), goal=hdg.Integral(x[1]), tol=1e-7
    )
    assert result.converged and result.enclosure.proven
    assert (
        result.enclosure.lower
        <= integrate(u * x[1] * ufl.dx(metadata=FINE))
        <= result.enclosure.upper
    )


@pytest.mark.long(but=1)
@pytest.mark.parametrize("axisymmetric", [False, True])
@pytest.mark.parametrize("has_shapes", [False, True])
def test_derivatives_of_functions_and_sampled_callables_are_in_true_coordinates(
    has_shapes, axisymmetric
):
    model = layers("disc", [1, 2], 0.8, 2, half=True)
    options = {"shapes": shapes_of("disc", 2 * has_shapes), "axisymmetric": axisymmetric}
    f = fem.Function(fem.functionspace(model["mesh"], ("Lagrange", 2)))
    f.interpolate(lambda x: x[0] * x[1] ** 2 + x[1])
    sampled = untraceable(lambda x: 1 + x[0] * x[1] ** 2)
    if has_shapes:  # Only a solution holds values for the true shape.
        f = hdg.solve(hdg.Problem(**model, **options, source=1.0), hdg.Primal(2)).u
    for source in (f.dx(1), sampled):
        problem = hdg.Problem(
            **model, **options, source=source, coefficient=sampled, dirichlet={2: 0}
        )
        enclosure = hdg.enclose(hdg.solve(problem, hdg.Primal(3)), hdg.BoundaryFlux(2))
        domain, slope = (
            TrueDomain(problem, axisymmetric),
            ufl.inv(ufl.grad(problem.coordinates)).T * ufl.grad(f),
        )
        values = sampled(domain.rule[0]) if source is sampled else domain.values(slope[1])[0]
        assert not enclosure.notes and enclosure.half_width < 1e-3
        assert enclosure.lower <= -domain.total(domain.rule[1] * values) <= enclosure.upper


@pytest.mark.parallel
def test_equilibrated_flux_is_in_h_div_of_the_curved_mesh():
    msh = raised(box(2, 3), 2, wavy)
    solution = hdg.solve(hdg.Problem(msh, source=1.0), hdg.Primal(3))
    estimate, dx = hdg.estimate(solution), ufl.dx(metadata=FINE)
    assert estimate.flux.function_space.element.basix_element.family.name == "BDM"
    assert integrate((ufl.div(estimate.flux) + 1) ** 2 * dx) < 1e-24
    assert 0 < integrate((estimate.flux - solution.flux) ** 2 * dx) ** 0.5 < estimate.bound


@pytest.mark.long(but=1)
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("body", ["plane", "revolved"])
def test_uncondensed_forms_have_the_same_solution(body, scheme):
    fixed = {"geometry": "order 2", "model": "core", "order": 2, "boundary": "R", "size": 0.9}
    case = curved_case(
        0, body=body, scheme=scheme, length=1, conductivity=1, biot=1, rtol=None, **fixed
    )
    forms, solution = hdg.create_forms(case.problem, case.scheme), case.solve()
    unknowns = solve_forms(forms)
    assert integrate((unknowns[0] - solution.u) ** 2 * ufl.dx) < 1e-18


@pytest.mark.parallel
def test_own_functions_are_certified_on_a_refined_curved_mesh():
    problem = hdg.Problem(**layers("disc", [1, 2], 0.8, 3), source=1.0, shapes={}).refine()
    solution = hdg.solve(problem, scheme := hdg.Primal(3))
    given = {"u": solution.u, "trace": solution.trace, "entity_map": solution.entity_map}
    estimate = hdg.estimate(hdg.Solution.from_functions(problem, scheme, **given))
    assert not estimate.notes and estimate.bound == pytest.approx(hdg.estimate(solution).bound, 0.1)
    with raises_everywhere(ValueError, "Piola"):
        hdg.Solution.from_functions(problem, hdg.Mixed(3), **given, flux=estimate.flux)


def test_function_with_a_piola_map_is_refused():
    msh = raised(box(2, 2), 2, wavy)
    with raises_everywhere(ValueError, "source holds a Function with a Piola map"):
        hdg.Problem(msh, source=fem.Function(fem.functionspace(msh, ("RT", 1)))[0])


@pytest.mark.parallel
def test_cell_that_is_tangled_between_its_nodes_is_refused():
    def fold(x):
        return x + 0.19 * np.sin(3 * np.pi * x[0]) * np.eye(3)[:, :1]

    with raises_everywhere(ValueError, r"tangled cell at \(.*HighOrderOptimize"):
        hdg.Problem(raised(box(2, 2), 3, fold))


@pytest.mark.parametrize("bulge", [0.03, -0.03])
@pytest.mark.parallel
def test_curved_facet_with_both_ends_on_the_axis_is_refused(bulge):
    def move(x):
        return x + bulge * (np.hypot(x[0], x[1] - 0.5) < 1e-9) * np.eye(3)[:, :1]

    with raises_everywhere(ValueError, "curved facet with both ends on the axis"):
        hdg.Problem(raised(box(2, 3), 2, move), axisymmetric=True)


@pytest.mark.parallel
def test_indicators_do_not_depend_on_the_ranks():
    def indicators(comm):
        case = curved_case(5, comm, rtol=None)
        return cell_values(hdg.estimate(case.solve()).indicators)

    with groups(1) as comm:
        assert indicators(COMM) == pytest.approx(indicators(comm), rel=1e-6)


def ring_run(folder, steps, comm=COMM, lift=0.0, **changes):
    """Adapt on a half ring with one exact circle, and one that the mesh itself holds."""

    def move(x):
        # A checkpoint knows the first mesh by its bits, so these may not depend on the machine.
        r, angle, _ = x
        r = 1 + r + lift * np.sin(2 * np.pi * angle)
        return (r * np.array([np.sin(angle), np.cos(angle), 0 * r])).round(10)

    msh = raised(box(2, 2, comm), 2, move)
    msh.topology.create_connectivity(1, 2)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) < 1.01)
    options = {"shapes": {1: hdg.Circle()}, "axisymmetric": True} | changes
    problem = hdg.Problem(msh, source=1.0, facet_tags=mesh.meshtags(msh, 1, facets, 1), **options)
    return hdg.adapt(problem, hdg.Mixed(1), max_steps=steps, checkpoint=folder)


def stored_run(*arguments, **changes):
    return np.array([(step.cells, step.bound) for step in ring_run(*arguments, **changes).history])


@pytest.mark.long
@pytest.mark.parallel
def test_run_with_geometry_goes_on_with_other_numbers_of_ranks(shared_path):
    for steps, size in enumerate((2, 1, COMM.size), 2):
        with groups(size) as comm:
            if COMM.rank < size:
                found = stored_run(shared_path, steps, comm)
            COMM.barrier()
    assert found == pytest.approx(stored_run(None, 4), rel=1e-7)
    assert json.loads((shared_path / "checkpoint.json").read_text())["version"] == 3


@pytest.mark.parametrize(
    "change", [{"shapes": {}}, {"axisymmetric": False}, {"lift": 0.01}], ids=str
)
def test_checkpoint_of_another_geometry_is_refused(change, shared_path):
    stored_run(shared_path, 1)
    with raises_everywhere(hdg.CheckpointError, "another geometry"):
        stored_run(shared_path, 2, **change)


@pytest.mark.parallel
def test_format_version_2_opens(shared_path):
    if COMM.rank == 0:
        shutil.copytree(FIXTURES / "checkpoint_2", shared_path / "run")
    COMM.barrier()
    record = json.loads((FIXTURES / "checkpoint_2/checkpoint.json").read_text())["content"][
        "record"
    ]
    resumed, fresh = ring_run(shared_path / "run", 4), ring_run(None, 4)
    steps = [(step.cells, step.bound) for step in resumed.history]
    first, last = ((step["cells"], step["bound"]) for step in record["history"])
    # The step on which the stored run ended is solved again.
    assert steps[0] == first and steps[1] == pytest.approx(last, rel=0.02)
    assert len(steps) == 4 and steps[3][1] < steps[2][1] < steps[1][1]
    # The meshes differ with the release's bounds, but the body and its data are the same.
    one, two = (hdg.enclose(run.solution, hdg.Integral(), sharp=True) for run in (resumed, fresh))
    assert abs(one.value - two.value) <= one.half_width + two.half_width < 1e-3 * one.value


@serial_only
@pytest.mark.parametrize(("gap", "status"), [(1e-4, "estimated"), (1e-9, "NOT guaranteed")])
def test_nearly_tangled_cell_is_blamed_and_not_the_coefficient(gap, status):
    x = np.array([[0, 0], [1, 0], [0, 1], [0.25 + gap] * 2, [0, 0.5], [0.5, 0]])
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    problem = hdg.Problem(mesh.create_mesh(COMM, np.arange(6)[None], domain, x), source=1.0)
    with warnings.catch_warnings(action="ignore"):
        found = hdg.estimate(hdg.solve(problem, hdg.Primal(2)))
    assert found.status == status
    assert all("curved cells" in text for text in found.notes + found.assumptions)
