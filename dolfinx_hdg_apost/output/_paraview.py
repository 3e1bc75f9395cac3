"""One call that writes a solution and its estimate for ParaView."""

import os
import tempfile
from pathlib import Path

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem, io, mesh

from .._numerics import compat, dense, functions, parallel, reference
from .._numerics.cells import Cells
from .._numerics.parallel import Array
from ..estimators import Estimate
from ..estimators._metric import Metric
from ..problem._tags import UNTAGGED
from ..schemes._schemes import Mixed
from ..solver import Solution
from ..solver._skeleton import owned_facets
from ..solver._solution import check_solution


def _equispaced(cells: Cells, modes: Array, degree: int, name: str) -> fem.Function:
    """Return the DG Function on the nodes that VTK's Lagrange cells assume. Collective."""
    padded = reference.resized(modes, reference.size(cells.dim, degree))
    given = (functions.from_vectors if modes.ndim == 3 else functions.from_modes)(
        cells, padded, name
    )
    variant, shape = basix.LagrangeVariant.equispaced, given.ufl_shape or None
    element = basix.ufl.element("DG", cells.mesh.basix_cell(), degree, variant, shape=shape)
    result = fem.Function(fem.functionspace(cells.mesh, element), name=name)
    compat.interpolate(result, given)
    return result


def _numbers(tags: Array) -> Array:
    return np.where(tags == UNTAGGED, np.nan, tags)


def _cell_functions(solution: Solution, estimate: Estimate | None) -> list[fem.Function]:
    state, data = solution._state, solution._state.data
    cells, degree = data.cells, max(data.scheme.degree, 1)
    if isinstance(data.scheme, Mixed):
        flux = state.sigma
    else:
        metric = Metric(data)
        flux = dense.product(
            data.coefficient.root, metric.times_coefficient(metric.gradient(state.u))
        )
    fields, constants = {"u": state.u, "flux": flux}, []
    if estimate is not None:
        degree = estimate._data.degree
        equilibrated = dense.product(data.coefficient.root, estimate._flux)
        fields |= {"potential": estimate._potential, "equilibrated_flux": equilibrated}
        constants += [estimate.indicators, estimate.conforming, estimate.nonconforming]
    if (tags := solution.problem._tags[0]).given is not None:
        constants.append(functions.from_modes(cells, _numbers(tags.values)[:, None], "cell_tags"))
    return [_equispaced(cells, modes, degree, name) for name, modes in fields.items()] + constants


def _facet_function(solution: Solution) -> fem.Function | None:
    """Return the facet tags on the submesh of the tagged facets, if there are any. Collective."""
    cells, tags = solution.problem._cells, solution.problem._tags[1].values
    tagged = tags != UNTAGGED
    if not parallel.anywhere(cells.comm, tagged):
        return None
    seen = np.column_stack([tags[tagged], np.ones(tagged.sum())])
    sums, counts = parallel.assemble(cells.facet_map, cells.facets[tagged], seen).T
    chosen = np.flatnonzero(counts).astype(np.int32)
    submesh, entity_map, *_ = mesh.create_submesh(cells.mesh, cells.dim - 1, chosen)
    facets, _ = owned_facets(submesh, entity_map)
    return functions.from_nodes(submesh, (sums[facets] / counts[facets])[:, None], "facet_tags")


def _write(path: Path, written: list[fem.Function]) -> None:
    msh = written[0].function_space.mesh
    if path.suffix == ".pvd":
        with io.VTKFile(msh.comm, path, "w") as file:
            file.write_function(written)
    else:
        with io.VTXWriter(msh.comm, path, written, engine="BP4") as writer:
            writer.write(0.0)


def write(path: str | os.PathLike, solution: Solution, estimate: Estimate | None = None) -> None:
    """Write a solution for ParaView, in parallel and at its full degree. Collective.

    The file holds `u`, `flux` and `cell_tags`, and with an estimate also `potential`,
    `equilibrated_flux`, `indicators`, `conforming` and `nonconforming`. Facet tags go into a
    second file, whose name ends in `_facets`.

    Args:
        path: Ends in `.pvd` for VTK's text files, or in `.bp` for ADIOS2's binary ones.
        solution: The solution.
        estimate: Its estimate, or None.
    """
    check_solution(solution)
    if not isinstance(path, str | os.PathLike) or Path(path).suffix not in (".pvd", ".bp"):
        raise ValueError(f"path is {path!r}. Give a file name that ends in .pvd or .bp.")
    target, comm = Path(path), solution.problem.mesh.comm
    if target.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError(f"path is {target}, but this DOLFINx has no ADIOS2. End it in .pvd.")
    if estimate is not None and not isinstance(estimate, Estimate):
        raise TypeError(f"estimate is a {type(estimate).__name__}. Give the result of estimate.")
    if estimate is not None and estimate._data.fields is not solution._state.data.fields:
        raise ValueError("estimate belongs to another solution. Give estimate(solution).")
    # DOLFINx's writers fail on some ranks only, or in silence, where they cannot write.
    with parallel.collective(comm):
        target.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=target.parent).close()
    _write(target, _cell_functions(solution, estimate))
    if (facets := _facet_function(solution)) is not None:
        _write(target.with_stem(f"{target.stem}_facets"), [facets])
