"""Values at points, means and energies of the random problems, from their exact solutions."""

from types import SimpleNamespace

import numpy as np
from curved import flat_or_curved_case
from mapped import TrueDomain
from support import COMM
from true_error import split_rule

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


def rule_on(case, domain, cells):
    """Return the points and weights on some owned cells."""
    if case.draw.profile == "kink":
        return split_rule(domain.msh, domain.dim, cells, case.exact.kink)
    x, dx = domain.rule
    inside = np.isin(domain.owned, cells).repeat(len(dx) // max(len(domain.owned), 1))
    return x[:, inside], dx[inside]


def random_mean(case, domain, rng, levels):
    """Return a mean over tagged facets or cells, and its value. A floating cell has a level."""
    problem, exact = case.problem, case.exact
    on_facets = not domain.total(np.abs(levels)) and rng.random() < 0.5
    tags = problem.facet_tags if on_facets else problem.cell_tags
    present = sorted(set().union(*problem.mesh.comm.allgather(tags.values.tolist())))
    tag = int(rng.choice(getattr(case, "tags", present) if on_facets else present))
    if not on_facets:
        cells = np.intersect1d(domain.owned, tags.find(tag))
        x, weights = rule_on(case, domain, cells)
        volumes = domain.rule[1].reshape(len(domain.owned), -1).sum(axis=1) if len(cells) else cells
        total = domain.total(weights * exact.u(x)) - domain.total(levels[cells] * volumes[cells])
        return hdg.Mean(cells=tag), total / domain.total(weights)
    if case.draw.profile == "kink":
        x, weights = split_rule(domain.msh, domain.dim - 1, tags.find(tag), exact.kink)
    else:
        x, weights, *_ = domain.on_facets(tag)
    return hdg.Mean(facets=tag), domain.total(weights * exact.u(x)) / domain.total(weights)


def outputs(case, solution):
    """Return goals, each with its exact value and the round-off in that."""
    problem, exact, rng = case.problem, case.exact, np.random.default_rng([case.draw.seed, 3])
    domain = TrueDomain(problem, getattr(exact, "is_revolved", False))
    d, bodies = domain.dim, solved_of(solution).state.operator.bodies
    levels = np.zeros(len(domain.owned))
    for body in range(bodies.count):
        x, dx = rule_on(case, domain, np.flatnonzero(bodies.number == body))
        levels[bodies.number == body] = domain.total(dx * exact.u(x)) / domain.total(dx)
    x, dx = rule_on(case, domain, domain.owned)
    noise = 1e-12 * max(problem.mesh.comm.allgather(np.abs(exact.u(x)).max(initial=0)))
    found = []
    for corners in rng.permutation(np.arange(1, d + 2))[: 4 - d]:
        point, cell = random_point(domain, rng, corners)
        value = exact.u(point[:, None])[0] - domain.total(levels[cell])
        found.append((hdg.PointValue(point[:d]), value, noise))
    flux, a = exact.flux(x).T[..., None], np.moveaxis(exact.coefficient(x), -1, 0)
    energy = domain.total(dx * (flux * np.linalg.solve(a, flux)).sum(axis=(1, 2)))
    mean = random_mean(case, domain, rng, levels)
    return [*found, (hdg.Energy(), energy, 1e-10 * energy), (*mean, noise)]


def question_case(seed, comm=COMM, **fixed):
    """Return a flat case or a curved one, whose outputs are these goals."""
    case = flat_or_curved_case(seed, comm, **fixed)
    return SimpleNamespace(
        draw=SimpleNamespace(**vars(case.draw), questions=True),
        problem=case.problem,
        solve=case.solve,
        error=lambda solution: None,
        outputs=lambda solution: outputs(case, solution),
    )
