"""What `proven` and the notes say is true, whatever the offsets and whatever changes later."""

import csv
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ranks import raises_everywhere
from support import COMM, create_mesh, distorted_box, distorted_mesh, side_tags, untraceable

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
NAMES = {
    "source": "source",
    "coefficient": "coefficient",
    "dirichlet": "dirichlet[1]",
    "neumann": "neumann[2]",
    "c": "the coefficient c of robin[3]",
    "g": "g of robin[3]",
}


def wave(x):
    return 2 + np.sin(x[0] + 2 * x[1])


def problem_with(msh, **changed):
    data = dict.fromkeys(NAMES, 1.0) | changed
    return hdg.Problem(
        msh,
        source=data["source"],
        coefficient=data["coefficient"],
        dirichlet={1: data["dirichlet"]},
        neumann={2: data["neumann"]},
        robin={3: (data["c"], data["g"])},
        facet_tags=side_tags(msh),
    )


def results(solution):
    return hdg.estimate(solution), hdg.enclose(solution, hdg.Integral())


@pytest.mark.parametrize("datum", NAMES)
def test_each_sampled_datum_is_named_and_gives_nearly_the_proven_result(datum):
    msh = distorted_mesh(2, 3)
    proven, sampled = (
        results(hdg.solve(problem_with(msh, **{datum: f}), hdg.Primal(1)))
        for f in (wave, untraceable(wave))
    )
    for result in proven:
        assert result.proven and result.assumptions == () and "(guaranteed, proven)" in str(result)
    for result in sampled:
        assert not result.guaranteed and not result.proven and "(estimated)" in str(result)
        assert [text.partition(" was sampled")[0] for text in result.assumptions] == [NAMES[datum]]
    assert proven[0].bound == pytest.approx(sampled[0].bound, rel=0.02)
    assert proven[1].half_width == pytest.approx(sampled[1].half_width, rel=0.05)


def test_sampled_weight_shows_in_the_enclosure_and_the_history(shared_path):
    problem = hdg.Problem(distorted_mesh(2, 2), source=1.0)
    for weight, is_proven in ((wave, True), (untraceable(wave), False)):
        goal = hdg.Integral(weight)
        result = hdg.adapt(problem, hdg.Primal(1), goal=goal, max_steps=2, progress=False)
        assert result.estimate.proven and result.enclosure.proven == is_proven
        assert [step.proven for step in result.history] == [is_proven] * 2
        assert ("estimated" in str(result.history)) != is_proven
        result.history.to_csv(path := shared_path / f"{is_proven}.csv")
        rows = csv.DictReader(path.read_text().splitlines())
        words = [str(is_proven), str(is_proven), "proven" if is_proven else "estimated"]
        assert [[row[c] for c in ("guaranteed", "proven", "status")] for row in rows] == [words] * 2
    assert result.enclosure.assumptions[0].startswith("weight was sampled")


@pytest.mark.parallel
@pytest.mark.parametrize("goal", [None, hdg.Integral()], ids=["bound", "integral"])
def test_sampled_run_stops_at_its_tolerance_and_is_not_converged(goal, shared_path):
    problem = hdg.Problem(distorted_mesh(2, 2), source=untraceable(wave))
    result = hdg.adapt(problem, hdg.Primal(2), goal=goal, tol=1e-2, progress=False)
    found = result.enclosure or result.estimate
    assert (result.enclosure.half_width if goal else result.estimate.bound) <= 1e-2
    assert len(result.history) < 8 and "only by an estimate" in result.reason
    assert found.status == "estimated" and not (result.converged or found.guaranteed)
    result.to_csv(path := shared_path / "result.csv")
    (row,) = csv.DictReader(path.read_text().splitlines())
    assert (row["status"], row["guaranteed"], row["proven"]) == ("estimated", "False", "False")


class Changing:
    level = 1.0

    def __call__(self, x):
        return self.level * wave(x)


@pytest.mark.parametrize("datum", NAMES)
def test_solution_remembers_callables_functions_and_constants(datum):
    msh = distorted_mesh(2, 3)
    function, constant = (
        fem.Function(fem.functionspace(msh, ("Lagrange", 2))),
        fem.Constant(msh, 2.0),
    )
    function.interpolate(wave)
    given = [changing := Changing(), ufl.sqrt(function * constant)]
    solutions = [hdg.solve(problem_with(msh, **{datum: f}), hdg.Primal(1)) for f in given]
    before = [results(hdg.solve(s.problem, hdg.Primal(1))) for s in solutions]
    changing.level, constant.value, function.x.array[:] = 3.0, 5.0, 7.0
    for solution, (bound, interval) in zip(solutions, before, strict=True):
        estimate, enclosure = results(solution)
        assert estimate.proven and estimate.bound == pytest.approx(bound.bound, rel=1e-9)
        assert enclosure.proven and enclosure.value == pytest.approx(interval.value, rel=1e-9)
        anew = hdg.enclose(hdg.solve(solution.problem, hdg.Primal(1)), hdg.Integral())
        assert abs(anew.value - interval.value) > anew.half_width + interval.half_width


@pytest.mark.parametrize("datum", NAMES)
def test_sampled_callable_that_changes_loses_its_estimate_until_it_is_restored(datum):
    changing = Changing()
    problem = problem_with(distorted_mesh(2, 2), **{datum: untraceable(changing)})
    solution, changing.level = hdg.solve(problem, hdg.Primal(1)), 1 + 1e-9
    for result in results(solution):
        assert result.status == "NOT guaranteed"
        assert result.notes[0].startswith(f"{NAMES[datum]} has changed since the solve")
    changing.level = 1.0
    assert all(result.status == "estimated" for result in results(solution))


@pytest.mark.parametrize(("origin", "level"), [(0.0, 293.15), (2.0**22, 0.0), (2.0**22, 293.15)])
def test_offsets_change_nothing(origin, level):
    points, cells = distorted_box(2, 4)

    def found(origin, level):
        def spot(x):
            return np.exp(-((x[0] - origin) ** 2 + (x[1] - (origin + 0.375)) ** 2) / 1e-3**2)

        data = {"source": lambda x: np.sin(3 * (x[0] - origin)), "g": level}
        data["dirichlet"] = lambda x: level + 25 * spot(x)
        msh = create_mesh(origin + np.round(points * 1024) / 1024, cells)
        estimate, enclosure = results(hdg.solve(problem_with(msh, **data), hdg.Primal(2)))
        assert estimate.proven and enclosure.proven
        return estimate.bound, enclosure.value - level, enclosure.half_width

    assert found(origin, level) == pytest.approx(found(0.0, 0.0), rel=1e-4)


def test_source_that_cancels_to_round_off_is_proven():
    msh = distorted_mesh(2, 3)
    x = ufl.SpatialCoordinate(msh)
    u = ufl.cos(9 * x[1]) * ufl.cosh(9 * x[0])
    problem = hdg.Problem(msh, source=-ufl.div(ufl.grad(u)), dirichlet=u)
    estimate = hdg.estimate(hdg.solve(problem, hdg.Primal(2)))
    plain = hdg.estimate(hdg.solve(hdg.Problem(msh, dirichlet=u), hdg.Primal(2)))
    assert estimate.proven and estimate.bound == pytest.approx(plain.bound, rel=1e-3)


JUMPS = {
    "step": (lambda x: 293.15 + 2.0 * (x[0] > 0.37), "about 2 at (0.37, 0)"),
    "narrow patch": (lambda x: 0.5 * (abs(x[0] - 0.37) < 1e-7), "about 0.5 at (0.37, 0)"),
    "clipped angle": (
        lambda x: np.minimum(np.arctan2(x[1], x[0] - 0.37), 1),
        "about 1 at (0.37, 0)",
    ),
    "sign": (lambda x: np.sign(3 * x[0] - 1), "about 1 at (0.333333, 0)"),
    "branch cut": (lambda x: np.arctan2(x[0] - 0.37, x[1] - 1), "about 6.3 at (0.37, 0)"),
}


@pytest.mark.parametrize("name", JUMPS)
def test_jump_in_dirichlet_data_is_reported_with_its_place(name):
    (g, words), msh = JUMPS[name], distorted_mesh(2, 2)
    problem = hdg.Problem(msh, dirichlet={3: g}, facet_tags=side_tags(msh))
    result = hdg.adapt(problem, hdg.Primal(1), tol=1e-9, max_steps=3, progress=False)
    assert not result.estimate.guaranteed and f"a jump of {words}" in result.estimate.notes[0]
    assert "jump" in result.reason and "round-off" not in result.reason


@pytest.mark.parametrize("dim", [2, 3])
def test_branches_that_agree_are_proven_continuous(dim):
    def g(x):
        return np.where(x[0] < 0.37, x[0] - 0.37, 3 * (x[0] - 0.37)) + np.abs(x[1] - 0.41)

    solution = hdg.solve(hdg.Problem(distorted_mesh(dim, 2), dirichlet=g), hdg.Primal(1))
    assert hdg.estimate(solution).proven


@pytest.mark.long(but=1)
@pytest.mark.parametrize("power", [0.1, 0.5])
def test_root_along_an_edge_is_not_taken_for_a_jump(power):
    def g(x):
        return np.hypot(x[0], x[1]) ** power * np.cos(np.arctan2(x[1], x[0]))

    solution = hdg.solve(hdg.Problem(distorted_mesh(3, 1), dirichlet=g), hdg.Primal(1))
    assert not any("jump" in note for note in hdg.estimate(solution).notes)


def test_polar_formula_that_is_continuous_has_no_jump():
    def g(x):
        return np.hypot(x[0] - 0.37, x[1]) * np.cos(np.arctan2(x[1], x[0] - 0.37))

    solution = hdg.solve(hdg.Problem(distorted_mesh(2, 1), dirichlet=g), hdg.Primal(1))
    assert not hdg.estimate(solution).notes


@pytest.mark.parametrize("dim", [2, 3])
def test_robin_coefficient_may_touch_zero_but_not_dip_below_it(dim):
    def solve(c):
        return hdg.solve(problem_with(distorted_mesh(dim, 2), c=c), hdg.Primal(1))

    for c in (lambda x: x[0] * (1 - x[0]), lambda x: np.maximum(x[0] - 0.37, 0) ** 2):
        assert hdg.estimate(solve(c)).proven
    for c in (lambda x: x[0] - 1e-3, lambda x: (x[0] - 0.37) ** 2 - 1e-5):
        with raises_everywhere(ValueError, "never negative"):
            solve(c)


def fibres(angle, strength):
    c, s = np.cos(angle), np.sin(angle)
    return strength * np.array([c * c, c * s, c * s, s * s]) + np.eye(2).reshape(4, 1)


def spots(x):
    centres = np.random.default_rng(1).random((20, 2, 1))
    return 1 + 9 * (np.linalg.norm(x[:2] - centres, axis=1) < 0.03).any(axis=0)


BOUNDED = {
    "turning fibres": (lambda x: fibres(3 * x[0], 100), True),
    "scalar times a matrix": (lambda x: wave(x) * fibres(np.ones(1), 1e6), True),
    "radial fibres": (lambda x: fibres(np.arctan2(x[1] - 0.5, x[0] - 0.5), 9), False),
    "sampled discs": (untraceable(spots), False),
}


@pytest.mark.long(but=2)
@pytest.mark.parametrize("name", BOUNDED)
def test_bounded_coefficient_is_proven_or_estimated(name):
    a, is_provable = BOUNDED[name]
    problem = hdg.Problem(mesh.create_unit_square(COMM, 8, 8), source=1.0, coefficient=a)
    estimate = hdg.estimate(hdg.solve(problem, hdg.Primal(2)))
    assert not estimate.notes and estimate.proven >= is_provable, estimate


def test_function_of_another_mesh_with_the_same_ufl_domain_is_refused():
    points, cells = (array[: 99 * (COMM.rank == 0)] for array in distorted_box(2, 2))
    domain = ufl.Mesh(distorted_mesh(2, 1).ufl_domain().ufl_coordinate_element())
    one, other = (
        mesh.create_mesh(COMM, cells.astype(np.int64), domain, s * points) for s in (1, 2)
    )
    with raises_everywhere(ValueError, "another mesh"):
        hdg.Problem(one, source=fem.Function(fem.functionspace(other, ("DG", 0))))


def two_boxes(dim, gap):
    (left, cells), (right, more) = distorted_box(dim, 2), distorted_box(dim, 3)
    right = right + np.eye(dim)[0] * (1 + gap) + np.eye(dim)[1] * 0.2
    return create_mesh(np.vstack([left, right]), np.vstack([cells, more + len(left)]))


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_that_touch_get_a_warning_and_parts_apart_do_not(dim):
    with pytest.warns(UserWarning, match=r"touch without sharing vertices, as near \(1, "):
        hdg.Problem(two_boxes(dim, 0))
    with warnings.catch_warnings(action="error"):
        hdg.Problem(two_boxes(dim, 1e-3))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:mesh has parts that touch")
def test_parts_that_touch_have_no_guarantee_until_the_joint_is_named():
    problem = hdg.Problem(two_boxes(2, 0), source=1.0, dirichlet=0).refine()
    for result in results(hdg.solve(problem, hdg.Primal(1))):
        assert not result.guaranteed and "glue them" in result.notes[0]
    named = problem.replace(neumann={lambda x: np.isclose(x[0], 1): 0})
    assert all(result.proven for result in results(hdg.solve(named, hdg.Primal(1))))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:mesh has parts that touch")
def test_forms_on_parts_that_touch_have_no_guarantee():
    space = fem.functionspace(two_boxes(2, 0), ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = hdg.Problem.from_forms(
        (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, v * ufl.dx
    )
    assert "glue them" in hdg.estimate(hdg.solve(problem, hdg.Primal(1))).notes[0]


def test_slit_gets_no_warning():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    with warnings.catch_warnings(action="error"):
        hdg.Problem(create_mesh(points, [[0, i, i + 1] for i in range(1, 5)]))
