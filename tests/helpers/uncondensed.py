"""The paper's two systems in plain DOLFINx forms, on one rank, with no condensation.

The boundary of a cell is integrated as `ds`, in two sides: each interior facet belongs to
side 0 as seen from one of its cells, and to side 1 from the other. P_M u is one more unknown on
each side.
"""

import basix.ufl
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad

from dolfinx_hdg_apost._backend import compat


def cell_facets(msh):
    """Return the facets of each owned cell."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    links = msh.topology.connectivity(tdim, tdim - 1).array.reshape(-1, tdim + 1)
    return links[: msh.topology.index_map(tdim).size_local]


def cell_boundaries(msh, sides):
    """Return the measure whose part s covers the facets of cells where `sides` is s."""
    parts = [(s, np.argwhere(sides == s).astype(np.int32).ravel()) for s in (0, 1)]
    return ufl.Measure("ds", domain=msh, subdomain_data=parts)


def stabilization(name, k, msh, a):
    """Return α on each facet of each cell."""
    d = msh.topology.dim
    x = msh.geometry.x[compat.geometry_nodes(msh)]

    def measure(vertices):
        edges = vertices[:, 1:] - vertices[:, :1]
        gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        return np.sqrt(gram) / [1, 1, 2, 6][edges.shape[1]]

    area = np.column_stack([measure(np.delete(x, i, axis=1)) for i in range(d + 1)])
    if name == "30k²/h":
        h = np.linalg.norm(x[:, None] - x[:, :, None], axis=3).max(axis=(1, 2))
        return np.ones_like(area) * (30 * k**2 / h)[:, None]
    if name == "mixed_uniform":
        return np.ones_like(area) * a[:, None]
    if name == "mixed_single":
        return (area == area.max(axis=1, keepdims=True)) * a[:, None]
    gamma = 2 * k * (k + d - 1) / d
    return (a * gamma * (area**2).sum(axis=1) / measure(x))[:, None] / area


def copies(msh, degree, count):
    return basix.ufl.mixed_element([basix.ufl.element("DG", msh.basix_cell(), degree)] * count)


def solve(msh, scheme, rule, a, f):
    """Return u, û, the flux and the entity map for a DG0 coefficient and u = 0 on the boundary."""
    d, k, mixed = msh.topology.dim, scheme.degree, not hasattr(scheme, "reduced")
    facets = cell_facets(msh)
    sides = np.ones(facets.shape, np.int32)
    everything, first = np.unique(facets, return_index=True)
    sides.flat[first] = 0
    skeleton, entity_map, *_ = mesh.create_submesh(msh, d - 1, everything)
    facets = entity_map.sub_topology_to_topology(facets.ravel(), True).reshape(facets.shape)
    alpha = fem.Function(fem.functionspace(skeleton, ("DG", 0, (2,))))
    rows = alpha.function_space.dofmap.list[facets, 0]
    alpha.x.array[2 * rows + sides] = stabilization(rule, k, msh, a.x.array)

    in_cells = copies(msh, k, d + 1 if mixed else 1)
    trace_degree = k if mixed else k - scheme.reduced
    on_facets = copies(skeleton, trace_degree, 3)
    spaces = fem.functionspace(msh, in_cells), fem.functionspace(skeleton, on_facets)
    space = ufl.MixedFunctionSpace(*spaces)
    (w, (uhat, *pu)), (z, (vhat, *pv)) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    u, v, n, ds = w[0], z[0], ufl.FacetNormal(msh), cell_boundaries(msh, sides)
    both = ds((0, 1))
    if mixed:
        sigma, tau = (ufl.as_vector([t[i + 1] for i in range(d)]) for t in (w, z))
        form = (dot(sigma / a, tau) + u * div(tau) + dot(sigma, grad(v))) * dx(msh)
        form -= (uhat * dot(tau, n) + dot(sigma, n) * (v - vhat)) * both
    else:
        form = a * dot(grad(u), grad(v)) * dx(msh)
        form -= a * (dot(grad(u), n) * (v - vhat) + dot(grad(v), n) * (u - uhat)) * both
    for s in (0, 1):
        # P_M u − û is in the trace space, so v may stand for P_M v.
        form += (alpha[s] * (pu[s] - uhat) * (v - vhat) + (pu[s] - u) * pv[s]) * ds(s)
    blocks = fem.form(ufl.extract_blocks(form), entity_maps=[entity_map])
    blocks = [[fem.assemble_matrix(block).to_scipy() for block in row] for row in blocks]
    matrix = scipy.sparse.block_array(blocks, format="csr")
    load = fem.assemble_vector(fem.form(f * ufl.TestFunction(spaces[0])[0] * dx)).array

    cell, trace = (fem.Function(part) for part in spaces)
    free = np.ones(len(trace.x.array), bool)
    boundary = np.bincount(facets.ravel()) == 1
    # On the boundary, û is zero and there is no side 1.
    free[spaces[1].dofmap.list[boundary].reshape(boundary.sum(), 3, -1)[:, [0, 2]]] = False
    free = np.concatenate([np.ones(len(load), bool), free])
    values = np.zeros(len(free))
    values[: len(load)] = load
    values[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], values[free])
    cell.x.array[:], trace.x.array[:] = np.split(values, [len(load)])
    flux = ufl.as_vector([cell[i + 1] for i in range(d)]) if mixed else a * grad(cell[0])
    return cell[0], trace[0], flux, entity_map
