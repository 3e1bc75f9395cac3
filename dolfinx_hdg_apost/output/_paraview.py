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
from ..problem import UNTAGGED, Statement, statement_of
from ..schemes import State
from ..solver import Solution, solved_of
from ..transient import Evolution, modes_at
from ._files import Series, write_files
from ._result import Result


def _equispaced(cells: Cells, msh: mesh.Mesh, modes: Array, degree: int, name: str) -> fem.Function:
    """Return the DG Function on the nodes that VTK's Lagrange cells assume. Collective."""
    padded = reference.resized(modes, reference.size(cells.dim, degree))
    given = functions.from_modes(cells, padded, name, msh)
    variant, shape = basix.LagrangeVariant.equispaced, given.ufl_shape or None
    element = basix.ufl.element("DG", msh.basix_cell(), degree, variant, shape=shape)
    result = fem.Function(fem.functionspace(msh, element), name=name)
    meshes.interpolate(result, given)
    return result


def _steady_fields(state: State, estimate: Any) -> tuple[dict[str, Array], list[fem.Function]]:
    """Return the polynomials to write by name, and the Functions that are constant in each cell."""
    flux = state.loads.less_impressed(state.operator, state.approximation(state.penalties()).flux)
    fields = {"u": state.u, "flux": true_flux(state.operator.cells, state.operator.metric, flux)}
    if estimate is None:
        return fields, []
    constants = [estimate.indicators, estimate.conforming, estimate.nonconforming]
    return fields | reconstructed_fields(estimate, state), constants


def _cell_functions(
    statement: Statement, msh: mesh.Mesh, fields: dict[str, Array], constants: list[fem.Function]
) -> list[fem.Function]:
    cells, tags, highest = (
        statement.cells,
        statement.cell_tags,
        fields.get("potential", fields["u"]),
    )
    degree = max(reference.degree_of(cells.dim, highest.shape[1]), 1)
    constants = [functions.moved(function, msh) for function in constants]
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


def _in_drawing(cells: Cells, whole: Series) -> Series:
    """Return a series on the submesh of the cells that are not `beyond`. Collective."""
    drawn, fields = np.flatnonzero(~cells.beyond).astype(np.int32), whole.functions
    submesh, entity_map, *_ = mesh.create_submesh(fields[0].function_space.mesh, cells.dim, drawn)
    own = np.arange(len(drawn), dtype=np.int32)
    drawn = entity_map.sub_topology_to_topology(own, False)
    spaces = [fem.functionspace(submesh, field.ufl_element()) for field in fields]
    results = [fem.Function(space, name=f.name) for space, f in zip(spaces, fields, strict=True)]

    def update(t: float) -> None:
        whole.update(t)
        for space, *pair in zip(spaces, results, fields, strict=True):
            target, source = (f.x.array.reshape(-1, space.dofmap.bs) for f in pair)
            target[space.dofmap.list[own]] = source[pair[1].function_space.dofmap.list[drawn]]

    return Series(results, whole.times, update)


def _series(solution: Solution | Evolution, estimate: Any) -> tuple[mesh.Mesh, Series]:
    """Return the mesh to write on, and the Functions of its cells. Collective."""
    if not isinstance(solution, Evolution):
        state, statement = solved_of(solution).state, statement_of(solution.problem)
        msh = statement.cells.true_mesh(max(state.operator.degree, 3))
        return msh, Series(_cell_functions(statement, msh, *_steady_fields(state, estimate)))
    if estimate is not None:
        raise TypeError("A solution in time has no estimate. Leave that out.")
    statement, first = statement_of(solution.problem), modes_at(solution, 0)
    cells = statement.cells
    msh = cells.true_mesh(max(reference.degree_of(cells.dim, first.shape[1]), 3))
    found = _cell_functions(statement, msh, {"u": first}, [])

    def update(t: float) -> None:
        degree = found[0].ufl_element().embedded_superdegree
        modes = reference.resized(modes_at(solution, t), reference.size(cells.dim, degree))
        meshes.interpolate(found[0], functions.from_modes(cells, modes, "u", msh))

    return msh, Series(found, solution.times.tolist(), update)


def write(
    path: str | os.PathLike,
    solution: Solution | Evolution | Result,
    estimate: Estimate | None = None,
) -> None:
    """Write a solution for ParaView, in parallel and at its full degree. Collective.

    The file holds `u`, `flux` and `cell_tags`, and with an estimate also `potential`,
    `equilibrated_flux`, `indicators`, `conforming` and `nonconforming`. Facet tags go into a
    second file, whose name ends in `_facets`. A solution in time gives a series of `u` and
    `cell_tags` at its times.

    Args:
        path: Ends in `.pvd` for VTK's text files, or in `.bp` for ADIOS2's binary ones.
        solution: The solution, or a result of `adapt` for its solution and estimate.
        estimate: The solution's estimate, or None.

    Raises:
        OSError: If writing fails, or would replace a file that is no earlier output of `write`.
    """
    if isinstance(solution, Result):
        estimate = estimate or solution.estimate
        solution = solution.solution
    if not isinstance(path, str | os.PathLike) or Path(path).suffix not in (".pvd", ".bp"):
        raise ValueError(f"path is {path!r}. Give a file name that ends in .pvd or .bp.")
    target = Path(path)
    if target.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError(f"path is {target}, but this DOLFINx has no ADIOS2. End it in .pvd.")
    (msh, series), statement = _series(solution, estimate), statement_of(solution.problem)
    files = {target: _in_drawing(statement.cells, series) if statement.outside else series}
    tags = np.where(statement.cells.beyond[:, None], UNTAGGED, statement.facet_tags.values)
    if (facets := _facet_function(statement.cells, msh, tags)) is not None:
        files[target.with_stem(f"{target.stem}_facets")] = Series([facets])
    write_files(statement.cells.comm, files)
