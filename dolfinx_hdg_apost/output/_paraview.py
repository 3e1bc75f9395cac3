"""One call that writes a solution and its estimate for ParaView."""

import os
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem, mesh

from .._backend import Array, compat, meshes, parallel
from .._simplex import Cells, functions, reference
from ..coefficient import true_flux
from ..estimators import Estimate, reconstructed_fields
from ..problem import UNTAGGED, Tags, statement_of
from ..schemes import State
from ..solver import Solution, solved_of
from ._files import write_files


def _equispaced(cells: Cells, msh: mesh.Mesh, modes: Array, degree: int, name: str) -> fem.Function:
    """Return the DG Function on the nodes that VTK's Lagrange cells assume. Collective."""
    padded = reference.resized(modes, reference.size(cells.dim, degree))
    given = functions.from_modes(cells, padded, name, msh)
    variant, shape = basix.LagrangeVariant.equispaced, given.ufl_shape or None
    element = basix.ufl.element("DG", msh.basix_cell(), degree, variant, shape=shape)
    result = fem.Function(fem.functionspace(msh, element), name=name)
    meshes.interpolate(result, given)
    return result


def _cell_functions(state: State, msh: mesh.Mesh, estimate: Any, tags: Tags) -> list[fem.Function]:
    cells, degree = state.operator.cells, max(state.operator.degrees.cell, 1)
    flux = state.loads.less_impressed(state.operator, state.approximation(state.penalties()).flux)
    flux = true_flux(cells, state.operator.metric, flux)
    fields, constants = {"u": state.u, "flux": flux}, []
    if estimate is not None:
        fields |= reconstructed_fields(estimate, state)
        degree = reference.degree_of(cells.dim, fields["potential"].shape[1])
        for function in (estimate.indicators, estimate.conforming, estimate.nonconforming):
            constants.append(functions.moved(function, msh))
    if tags.given is not None:
        numbers = np.where(tags.values == UNTAGGED, np.nan, tags.values)
        constants.append(functions.from_modes(cells, numbers[:, None], "cell_tags", msh))
    degree = max(degree, compat.geometry_degree(msh) * (cells.curving is not None))
    varying = [_equispaced(cells, msh, modes, degree, name) for name, modes in fields.items()]
    return varying + constants


def _facet_function(cells: Cells, msh: mesh.Mesh, tags: Array) -> fem.Function | None:
    """Return the facet tags on the submesh of the tagged facets, if there are any. Collective."""
    tagged = tags != UNTAGGED
    if not parallel.anywhere(cells.comm, tagged):
        return None
    seen = np.column_stack([tags[tagged], np.ones(tagged.sum())])
    sums, counts = parallel.assemble(cells.facet_map, cells.facets[tagged], seen).T
    chosen = np.flatnonzero(counts).astype(np.int32)
    submesh, entity_map, *_ = mesh.create_submesh(msh, cells.dim - 1, chosen)
    owned = np.arange(submesh.topology.index_map(cells.dim - 1).size_local, dtype=np.int32)
    facets = entity_map.sub_topology_to_topology(owned, False)
    return functions.from_nodes(submesh, (sums[facets] / counts[facets])[:, None], "facet_tags")


def _in_drawing(cells: Cells, fields: list[fem.Function]) -> list[fem.Function]:
    """Return DG Functions on the submesh of the cells that are not `beyond`. Collective."""
    drawn = np.flatnonzero(~cells.beyond).astype(np.int32)
    submesh, entity_map, *_ = mesh.create_submesh(fields[0].function_space.mesh, cells.dim, drawn)
    own = np.arange(len(drawn), dtype=np.int32)
    drawn, results = entity_map.sub_topology_to_topology(own, False), []
    for field in fields:
        space = fem.functionspace(submesh, field.ufl_element())
        results.append(result := fem.Function(space, name=field.name))
        target, source = (f.x.array.reshape(-1, space.dofmap.bs) for f in (result, field))
        target[space.dofmap.list[own]] = source[field.function_space.dofmap.list[drawn]]
    return results


def write(path: str | os.PathLike, solution: Solution, estimate: Estimate | None = None) -> None:
    """Write a solution for ParaView, in parallel and at its full degree. Collective.

    The file holds `u`, `flux` and `cell_tags`, and with an estimate also `potential`,
    `equilibrated_flux`, `indicators`, `conforming` and `nonconforming`. Facet tags go into a
    second file, whose name ends in `_facets`.

    Args:
        path: Ends in `.pvd` for VTK's text files, or in `.bp` for ADIOS2's binary ones.
        solution: The solution.
        estimate: The solution's estimate, or None.

    Raises:
        OSError: If writing fails, or would replace a file that is no earlier output of `write`.
    """
    state, statement = solved_of(solution).state, statement_of(solution.problem)
    if not isinstance(path, str | os.PathLike) or Path(path).suffix not in (".pvd", ".bp"):
        raise ValueError(f"path is {path!r}. Give a file name that ends in .pvd or .bp.")
    target = Path(path)
    if target.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError(f"path is {target}, but this DOLFINx has no ADIOS2. End it in .pvd.")
    msh = statement.cells.true_mesh(max(state.operator.degree, 3))
    files = {target: _cell_functions(state, msh, estimate, statement.cell_tags)}
    if statement.outside:
        files[target] = _in_drawing(statement.cells, files[target])
    tags = np.where(statement.cells.beyond[:, None], UNTAGGED, statement.facet_tags.values)
    if (facets := _facet_function(statement.cells, msh, tags)) is not None:
        files[target.with_stem(f"{target.stem}_facets")] = [facets]
    write_files(statement.cells.comm, files)
