"""Assembles the forms of the problem that was read, beside those that it was read from."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..._backend import Array, parallel
from .._mesh import Given, Region
from ._conditions import locate_unknown
from ._terms import tags_of

# Both sides take one cheap rule, so they agree up to round-off. Each kernel runs once or twice.
_RULE, _JIT = {"quadrature_degree": 2}, {"cffi_extra_compile_args": ["-O0", "-g0"]}
_SAME, _NOISE = 1e-8, 1e-12


def _measures(given: Given, regions: list[Region], kind: str) -> dict[Region, ufl.Measure]:
    """Return a measure of a kind for each of some regions that do not overlap. Collective."""
    msh, cells, splitting = given.mesh, given.cells, given.splitting
    if not regions:
        return {}
    numbers = sum(number * region.flags for number, region in enumerate(regions, 1))
    if kind == "dx":
        entities = splitting.parents if splitting else np.arange(cells.count)
    else:
        entities = splitting.facets if splitting else cells.facets
    index_map = msh.topology.index_map(dim := msh.topology.dim - (kind != "dx"))
    sums = parallel.assemble(index_map, entities, np.stack([numbers, numbers > 0], -1))
    entities = np.flatnonzero(sums[:, 1]).astype(np.int32)
    tags = mesh.meshtags(
        msh, dim, entities, (sums[entities, 0] / sums[entities, 1]).astype(np.int32)
    )
    measure = ufl.Measure(kind, msh, subdomain_data=tags)
    return {region: measure(number) for number, region in enumerate(regions, 1)}


def _restated(space: Any, given: Given, data: dict[str, Any], weight: Any) -> list[ufl.Form]:
    """Return the bilinear and the linear form of some arguments of `Problem`. Collective."""
    u = ufl.TrialFunction(space)
    v = weight * ufl.TestFunction(space)
    a = ufl.Form([])
    L = ufl.Form([])
    inside = data["coefficient"] | data["reaction"] | data["source"] | data["impressed_flux"]
    dx = _measures(given, list(inside), "dx")
    loads = data["neumann"] | {region: g for region, (_, g) in data["robin"].items()}
    is_inner = {region: region.name.startswith("dS") for region in loads}
    ds = _measures(given, [region for region in loads if not is_inner[region]], "ds")
    ds |= _measures(given, [region for region in loads if is_inner[region]], "dS")
    for region, value in data["coefficient"].items():
        a += weight * ufl.dot(value * ufl.grad(u), ufl.grad(ufl.TestFunction(space))) * dx[region]
    a += sum((r * u * v * dx[region] for region, r in data["reaction"].items()), ufl.Form([]))
    a += sum((c * u * v * ds[region] for region, (c, _) in data["robin"].items()), ufl.Form([]))
    for region, joint in _measures(given, list(data["contact"]), "dS").items():
        a += ufl.avg(data["contact"][region]) * ufl.jump(u) * ufl.jump(v) * joint
    L += sum((f * v * dx[region] for region, f in data["source"].items()), ufl.Form([]))
    for region, q in data["impressed_flux"].items():
        L += weight * ufl.dot(ufl.as_vector(q), ufl.grad(ufl.TestFunction(space))) * dx[region]
    for region, g in loads.items():
        if not isinstance(g, ufl.classes.Zero):
            L += (ufl.avg(g * v) if is_inner[region] else g * v) * ds[region]
    return [a, L]


def _on_facets(space: Any, given: Given, flags: Array | bool) -> Array:
    """Flag the owned unknowns of the cells that have a flagged facet. Collective."""
    rows = np.flatnonzero((flags & (given.cells.facets >= 0)).any(axis=1))
    dofs = space.dofmap.list[given.splitting.parents[rows] if given.splitting else rows]
    index_map = space.dofmap.index_map
    return parallel.assemble(index_map, dofs, np.ones(dofs.shape))[: index_map.size_local] > 0


def _by_tags(form: ufl.Form) -> list[ufl.Form]:
    """Return forms that add up to one, each with a single set of tags for each kind of measure."""
    seen: dict[str, dict[int, int]] = {}
    groups: dict[int, list] = {}
    for integral in form.integrals():
        tags, known = tags_of(form, integral), seen.setdefault(integral.integral_type(), {})
        group = groups.setdefault(known.setdefault(id(tags), len(known)), [])
        group.append(integral.reconstruct(metadata=_RULE, subdomain_data=tags))
    return list(map(ufl.Form, groups.values()))


def _assembled(form: ufl.Form, probe: fem.Function, values: list[Array]) -> Array:
    """Return the owned entries of a form's vector for some values of its trial function."""
    size = probe.function_space.dofmap.index_map.size_local
    results = np.zeros((len(values), size))
    for part in _by_tags(form):
        trials = {argument: probe for argument in part.arguments() if argument.number() == 1}
        compiled = fem.form(ufl.replace(part, trials), jit_options=_JIT)
        for result, given in zip(results, values, strict=True):
            probe.x.array[:] = given
            probe.x.scatter_forward()
            (vector := fem.assemble_vector(compiled)).scatter_reverse(la.InsertMode.add)
            result += vector.array[:size]
    return np.nan_to_num(results, posinf=0, neginf=0)


def check_by_assembly(
    forms: tuple[ufl.Form, ufl.Form],
    space: Any,
    given: Given,
    data: dict[str, Any],
    held: Array | bool,
    is_revolved: bool,
) -> str:
    """Return a place at which the forms differ from those of the data, or "". Collective.

    Natural conditions on the `held` facets have no effect, and are left out of the data.
    """
    weight = 2 * ufl.pi * ufl.SpatialCoordinate(space.mesh)[0] if is_revolved else 1
    probe, comm = fem.Function(space), space.mesh.comm
    noise = np.random.default_rng(comm.rank).normal(size=len(probe.x.array))
    matrices, loads = zip(forms, _restated(space, given, data, weight), strict=True)
    rows = [[_assembled(a, probe, [noise, 1 + 0 * noise]) for a in matrices]]
    rows.append([_assembled(L, probe, [noise]) for L in loads])
    stated, read = np.concatenate(rows, axis=1)
    sizes = np.array([parallel.largest(comm, np.abs(row)) for row in stated])
    differs = (_SAME * sizes + _NOISE * sizes[0] < np.abs(stated - read).T).any(axis=1)
    return locate_unknown(space, given.cells, differs & ~_on_facets(space, given, held))
