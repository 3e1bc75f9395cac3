"""The scripts in plain DOLFINx, whose bounds are set against solutions of a higher degree."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from lagrange import DIRECT, condition, energy_error, galerkin

import dolfinx_hdg_apost as hdg

pytestmark = pytest.mark.parallel
DEMOS = Path(__file__).parents[2] / "demos" / "lagrange"
HELD = {
    "poisson": lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 3),
    "subdomains": lambda x: np.isclose(x[1], 0),
    "robin": lambda x: np.isclose(x[0], 0),
    "heat": lambda x: np.isfinite(x[0]),
}


def error_at_least(a, L, uh, held):
    """Return the distance to the Galerkin solution of a larger space, which is below the error."""
    msh = uh.function_space.mesh
    space = fem.functionspace(msh, ("Lagrange", 6))
    (start := fem.Function(space)).interpolate(uh)
    bc = condition(space, mesh.locate_entities_boundary(msh, 1, held), start)
    arguments = ufl.TestFunction(space), ufl.TrialFunction(space)
    forms = [ufl.replace(f, dict(zip(f.arguments(), arguments, strict=False))) for f in (a, L)]
    return energy_error(a, galerkin(*forms, [bc], **DIRECT) - uh)


@pytest.mark.long(but=1)
@pytest.mark.parametrize("name", HELD)
def test_one_added_line_gives_a_proven_and_sharp_bound(name, monkeypatch):
    text, forms, found = (DEMOS / f"{name}.py").read_text(), [], []
    assert sum("hdg." in line for line in text.splitlines()) == 1
    from_forms, certify = hdg.Problem.from_forms, hdg.certify

    def read(a, L, bcs):
        forms[:] = a, L
        return from_forms(a, L, bcs)

    def judge(problem, uh):
        found.append((certify(problem, uh), error_at_least(*forms, uh, HELD[name])))
        return found[-1][0]

    monkeypatch.setattr(hdg.Problem, "from_forms", read)
    monkeypatch.setattr(hdg, "certify", judge)
    runpy.run_path(str(DEMOS / f"{name}.py"))
    assert len(found) == (4 if name == "heat" else 1)
    for estimate, error in found:
        assert estimate.proven and not estimate.notes
        assert error <= estimate.bound < (1.5 if name == "subdomains" else 1.1) * error


def test_adaptive_loop_converges_at_the_optimal_rate():
    names = runpy.run_path(str(DEMOS / "adaptive.py"))
    uh, estimate = names["uh"], names["estimate"]
    # ‖∇(u − u_h)‖² is ‖∇u‖² − ‖∇u_h‖², and the first is the L-shape's torsional rigidity.
    test, trial = ufl.TestFunction(uh.function_space), ufl.TrialFunction(uh.function_space)
    energy = energy_error(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx, uh, 2) ** 2
    assert 1 <= estimate.bound / (0.21407580268 - energy) ** 0.5 < 1.5
    assert estimate.proven and estimate.bound <= 5e-4 and names["rate"] > 0.95
