"""The gallery's true errors against independent values, and the bound against those errors."""

from functools import partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import COMM, integrate

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost import gallery
from dolfinx_hdg_apost._backend import compat
from dolfinx_hdg_apost.gallery._error import energy_error

PI = np.pi
CONTRAST = 161.4476387975881
steep_front = partial(gallery.wave_front, alpha=1000)


def kellogg_profile(t):
    """Return a, μ and μ' at an angle, for u = r^0.1 μ."""
    rho, s = PI / 4, -14.92256510455152
    a, level, shift = [
        (CONTRAST, PI / 2 - s, rho - PI / 2),
        (1, rho, s - PI),
        (CONTRAST, s, -PI - rho),
        (1, PI / 2 - rho, -3 * PI / 2 - s),
    ][min(int(t // (PI / 2)), 3)]
    phase = (t + shift) / 10
    return a, np.cos(level / 10) * np.cos(phase), -np.cos(level / 10) * np.sin(phase) / 10


def kellogg_energy():
    def along_ray(t):
        a, mu, slope = kellogg_profile(t)
        return a * (mu**2 / 100 + slope**2) * max(abs(np.cos(t)), abs(np.sin(t))) ** -0.2 / 0.2

    return sum(quad(along_ray, *ends)[0] for ends in pairwise(np.linspace(0, 2 * PI, 9)))


def l_shape_energy():
    return 2 * quad(lambda t: np.cos(t) ** (-4 / 3), 0, PI / 4)[0]


def front_energy(alpha):
    def along_arc(r):
        angle = PI / 2 - 2 * max(np.arcsin(0.05 / r), np.arccos(min(1.05 / r, 1)))
        return angle * r * (alpha / (1 + (alpha * (r - 0.7)) ** 2)) ** 2

    breaks = [0.05 * 2**0.5, 0.69, 0.7, 0.71, np.hypot(1.05, 0.05), 1.05 * 2**0.5]
    return sum(quad(along_arc, *ends)[0] for ends in pairwise(breaks))


def run(case, scheme, **options):
    study = case.study(scheme, progress=False, **options)
    assert all(step.guaranteed for step in study.result.history)
    return study


@pytest.mark.parametrize(
    ("create", "energy"),
    [
        (gallery.l_shape_2d, l_shape_energy()),
        (gallery.l_shape_3d, l_shape_energy() / 2),
        (gallery.kellogg, kellogg_energy()),
        (gallery.peak, PI),
        (gallery.wave_front, front_energy(20)),
        (steep_front, front_energy(1000)),
    ],
    ids=["l_shape_2d", "l_shape_3d", "kellogg", "peak", "mild_front", "steep_front"],
)
def test_error_of_zero_is_the_known_energy(create, energy):
    case = create(COMM)
    for problem in case.problem, case.problem.refine():
        a = {1: CONTRAST, 2: 1} if problem.cell_tags else 1
        unloaded = hdg.Problem(problem.mesh, coefficient=a, cell_tags=problem.cell_tags)
        zero = hdg.solve(unloaded, hdg.Primal(1))
        assert energy_error(zero._solved.state, case._exact) ** 2 == pytest.approx(energy, rel=1e-5)


@pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Mixed(1)], ids=["primal", "mixed"])
def test_error_of_a_smooth_solution_agrees_with_ufl(scheme):
    case = gallery.wave_front(COMM)
    solution = hdg.solve(case.problem.refine().refine(), scheme)
    x = ufl.SpatialCoordinate(solution.problem.mesh)
    u = ufl.atan(20 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    gap = ufl.grad(u) - solution.flux
    expected = integrate(ufl.dot(gap, gap) * ufl.dx(degree=24)) ** 0.5
    assert case.error(solution) == pytest.approx(expected, rel=1e-5)


def test_error_at_the_checkerboard_singularity_agrees_with_greens_formula():
    # For a flux that is constant on each cell, ∫∇u·σ_h = ∮ u σ_h·n needs u on edges only.
    def u(s, start, edge):
        x, y = start + s * edge
        return np.hypot(x, y) ** 0.1 * kellogg_profile(np.arctan2(y, x) % (2 * PI))[1]

    case = gallery.kellogg(COMM)
    solution = hdg.solve(case.problem, hdg.Mixed(0))
    msh, part = case.problem.mesh, 0.0
    for cell in range(msh.topology.index_map(2).size_local):
        x = msh.geometry.x[compat.geometry_nodes(msh)[cell], :2]
        sigma = solution.flux.x.array.reshape(-1, 2)[solution.flux.function_space.dofmap.list[cell]]
        area, a = np.linalg.det(x[1:] - x[0]) / 2, CONTRAST if x.mean(axis=0).prod() > 0 else 1
        part += abs(area) * np.sum(sigma**2) / a
        for start, edge in zip(x, np.roll(x, -1, axis=0) - x, strict=True):
            outflow = np.sign(area) * np.linalg.det([sigma[0], edge])
            part -= 2 * outflow * quad(u, 0, 1, args=(start, edge))[0]
    expected = (kellogg_energy() + COMM.allreduce(part)) ** 0.5
    assert case.error(solution) == pytest.approx(expected, rel=1e-5)


@pytest.mark.long(but=3)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", gallery.SCHEMES)
def test_example_1_is_bounded_closely_and_converges_optimally(name, degree):
    study = run(gallery.l_shape_2d(COMM), gallery.SCHEMES[name](degree), max_dofs=8000)
    assert 1 < study.effectivities.min() <= study.effectivities.max() < 3
    assert study.rate > 0.95 * (degree + name.startswith("mixed")) / 2


@pytest.mark.long
@pytest.mark.parametrize("name", gallery.SCHEMES)
def test_example_2_is_bounded_closely(name):
    # With the default γ = 2, the first step of `primal` is above 3: see docs/results.md.
    options = {"stabilization": 1.01} if name == "primal" else {}
    study = run(gallery.l_shape_3d(COMM), gallery.SCHEMES[name](1, **options), max_steps=3)
    assert 1 < study.effectivities.min() <= study.effectivities.max() < 3
    assert study.errors[-1] < 0.7 * study.errors[0]


@pytest.mark.long(but=1)
@pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Mixed(1)], ids=["primal", "mixed"])
def test_peak_does_not_stop_early(scheme):
    study = run(gallery.peak(COMM), scheme, tol=0.05)
    assert study.result.converged and study.errors[-1] < 0.05
    assert study.errors[0] > 1
    assert study.effectivities.min() > 1 and study.effectivities[-1] < 3


@pytest.mark.long(but=1)
@pytest.mark.parametrize("scheme", [hdg.Primal(2), hdg.Mixed(1)], ids=["primal", "mixed"])
@pytest.mark.parametrize(
    ("create", "steps", "gain"),
    [(gallery.kellogg, 20, 0.4), (gallery.wave_front, 8, 0.1), (steep_front, 4, 1)],
    ids=["kellogg", "mild_front", "steep_front"],
)
def test_hard_problems_stay_bounded(create, steps, gain, scheme):
    study = run(create(COMM), scheme, max_steps=steps)
    assert study.effectivities.min() > 1
    assert study.errors[-1] < gain * study.errors[0]


def test_battery_has_the_stated_materials_and_balances_its_heat():
    study = run(gallery.battery(COMM), hdg.Primal(2), max_steps=12)
    assert study.bounds[-1] < 0.3 * study.bounds[0]
    solution = study.result.solution
    problem, u = solution.problem, solution.trace
    dx = ufl.Measure("dx", domain=problem.mesh, subdomain_data=problem.cell_tags)
    ds = ufl.Measure("ds", domain=problem.mesh, subdomain_data=problem.facet_tags)
    heated = 6.1 * (21.2 - 1.6)
    assert integrate(1 * dx((2, 3))) == pytest.approx(heated)
    outflow = (u - 3) * ds(2) + (2 * u - 2) * ds(3) + (3 * u - 1) * ds(4)
    assert integrate(outflow, entity_maps=[solution.entity_map]) == pytest.approx(heated, rel=1e-4)


def test_fichera_bound_falls():
    study = run(gallery.fichera(COMM), hdg.Primal(2), max_steps=3)
    msh = study.result.solution.problem.mesh
    assert integrate(1 * ufl.dx(msh)) == pytest.approx(7)
    assert study.bounds[-1] < 0.6 * study.bounds[0]
    assert np.isnan(study.errors).all() and study.rate > 0.2


@pytest.mark.parallel
def test_study_is_the_same_on_one_rank():
    serial, shared = (
        run(gallery.l_shape_2d(comm), hdg.Primal(2), max_steps=6) for comm in (MPI.COMM_SELF, COMM)
    )
    assert serial.dofs.tolist() == shared.dofs.tolist()
    assert shared.errors == pytest.approx(serial.errors, rel=1e-6)


def test_misuse_is_refused():
    case, other = gallery.l_shape_2d(COMM), gallery.battery(COMM)
    foreign = hdg.solve(hdg.Problem(case.problem.mesh, source=1.0), hdg.Primal(1))
    with pytest.raises(ValueError, match="another problem"):
        case.error(foreign)
    with pytest.raises(TypeError, match="result of solve"):
        case.error(foreign.u)
    with pytest.raises(ValueError, match="no known solution"):
        other.error(foreign)
    with pytest.raises(ValueError, match="alpha is -1"):
        gallery.wave_front(COMM, -1)
    with pytest.raises(TypeError, match="comm is 4"):
        gallery.peak(4)
