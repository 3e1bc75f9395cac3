"""Cell values against two independent codes: a dense transcription of the paper, and NGSolve."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import FIXTURES, SCHEMES, cell_values, create_mesh

import dolfinx_hdg_apost as hdg

FILES = {dim: json.loads((FIXTURES / f"l_shape_{dim}d.json").read_text()) for dim in (2, 3)}
CASES = [
    pytest.param(data, case, id=f"{dim}d-{case['scheme']}-{case['degree']}")
    for dim, data in FILES.items()
    for case in data["results"]
]


def polynomial(rows, x):
    return sum(c * np.prod([x[i] ** int(p) for i, p in enumerate(powers)]) for c, *powers in rows)


@pytest.mark.parametrize(("data", "case"), CASES)
def test_every_cell_matches(data, case, ghost_mode):
    msh = create_mesh(data["points"], data["cells"], ghost_mode)
    space, x = fem.functionspace(msh, ("DG", 0)), ufl.SpatialCoordinate(msh)
    a, mean = fem.Function(space), fem.Function(space)
    a.x.array[space.dofmap.list[:, 0]] = np.take(
        data["coefficient"], msh.topology.original_cell_index
    )
    f, g = (polynomial(data[name], x) for name in ("source", "dirichlet"))
    problem = hdg.Problem(msh, source=f, coefficient=a, dirichlet=g)
    solution = hdg.solve(problem, SCHEMES[case["scheme"]](case["degree"]))
    result = hdg.estimate(solution, averaging="plain")

    weighted = solution.u * ufl.TestFunction(space) / ufl.CellVolume(msh) * ufl.dx
    fem.assemble_vector(mean.x.array, fem.form(weighted))
    tolerance = 1e-7 * np.hypot(case["eta_cf"], case["eta_nc"]).max()
    assert cell_values(mean) == pytest.approx(case["mean_u"], abs=tolerance)
    assert cell_values(result.conforming) == pytest.approx(case["eta_cf"], abs=tolerance)
    assert cell_values(result.nonconforming) == pytest.approx(case["eta_nc"], abs=tolerance)
    assert cell_values(result.jump) == pytest.approx(np.sqrt(case["jump"]), abs=tolerance)
    assert result.guaranteed
