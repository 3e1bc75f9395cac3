"""Values at points, means and energies of the random problems, from their exact solutions."""

from types import SimpleNamespace

import numpy as np
from curved import curved_case
from manufactured import random_case
from mapped import TrueDomain
from support import COMM

import dolfinx_hdg_apost as hdg
from dolfinx_hdg_apost.solver import solved_of


def random_point(domain, rng, corners):
    """Return a point on an entity with so many corners, and its cell on the rank that owns it."""
    d, cells, comm = domain.dim, domain.owned, domain.msh.comm
    weights = rng.permutation(np.append(rng.dirichlet([1] * corners), [0] * (d + 1 - corners)))
    middles = domain.map(np.full((1, d), 1 / (d + 1)), cells)[0][:, 0]
    size = max(comm.allgather(np.abs(middles).max(initial=0)))
    keys = np.sin(middles @ rng.normal(size=3) * 1e3 / size)
    cell = cells[keys == max(comm.allgather(keys.max(initial=-2)))][:1]
    x = np.concatenate(comm.allgather(domain.map(weights[None, 1:], cell)[0][:, 0]))[0]
    return x, cell


def outputs(case, solution):
    """Return goals, each with its exact value and the round-off in that."""
    problem, exact, rng = case.problem, case.exact, np.random.default_rng([case.draw.seed, 3])
    domain = TrueDomain(problem, getattr(exact, "is_revolved", False))
    (x, dx), d, bodies = domain.rule, domain.dim, solved_of(solution).state.data.bodies
    per_cell, u = len(dx) // max(len(domain.owned), 1), exact.u(x)
    levels = np.zeros(len(domain.owned))
    for body in range(bodies.count):
        inside = dx * (bodies.number == body).repeat(per_cell)
        levels[bodies.number == body] = domain.total(inside * u) / domain.total(inside)
    noise = 1e-12 * max(problem.mesh.comm.allgather(np.abs(u).max(initial=0)))
    found = []
    for corners in rng.permutation(np.arange(1, d + 2))[: 4 - d]:
        point, cell = random_point(domain, rng, corners)
        value = exact.u(point[:, None])[0] - domain.total(levels[cell])
        found.append((hdg.PointValue(point[:d]), value, noise))
    flux, a = exact.flux(x).T[..., None], np.moveaxis(exact.coefficient(x), -1, 0)
    energy = domain.total(dx * (flux * np.linalg.solve(a, flux)).sum(axis=(1, 2)))
    found.append((hdg.Energy(), energy, 1e-10 * energy))
    tags = (
        problem.facet_tags
        if (on_facets := not bodies.count and rng.random() < 0.5)
        else problem.cell_tags
    )
    present = getattr(case, "tags", None) if on_facets else None
    tag = int(
        rng.choice(
            present or sorted(set().union(*problem.mesh.comm.allgather(tags.values.tolist())))
        )
    )
    if on_facets:
        on, weights, *_ = domain.on_facets(tag)
        goal, values = hdg.Mean(facets=tag), exact.u(on)
    else:
        goal, values = hdg.Mean(cells=tag), u - levels.repeat(per_cell)
        weights = dx * np.isin(domain.owned, tags.find(tag)).repeat(per_cell)
    return [*found, (goal, domain.total(weights * values) / domain.total(weights), noise)]


def question_case(seed, comm=COMM, **fixed):
    """Return a flat case or a curved one, whose outputs are these goals."""
    case = (curved_case if seed % 4 == 3 else random_case)(seed, comm, **fixed)
    return SimpleNamespace(
        draw=SimpleNamespace(**vars(case.draw), questions=True),
        solve=case.solve,
        error=lambda solution: None,
        outputs=lambda solution: outputs(case, solution),
    )
