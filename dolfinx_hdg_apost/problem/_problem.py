"""The diffusion problem."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from .._backend import compat, stage
from .._simplex import Cells
from ..data import Datum
from ._contact import warn_of_contact
from ._refinement import Refinement
from ._statement import Statement
from ._tags import Tags
from ._transfer import Transfer


@stage("measure")
def _measured(
    mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None, data: dict[str, Datum]
) -> Statement:
    cells = Cells(mesh)
    return Statement(
        cells, (Tags("cell", cell_tags, cells), Tags("facet", facet_tags, cells)), data
    )


class Problem:
    """The problem −div σ = f, σ = a∇u, with its boundary conditions. Immutable.

    A datum is a number, a `fem.Constant`, a `fem.Function`, a UFL expression, a callable as for
    `Function.interpolate`, or a dict from tag to any of these. Constants and Functions are read
    anew by each solve. Creating a problem is collective.

    Args:
        mesh: Affine triangles or tetrahedra. Triangles with three coordinates lie in one plane.
        source: f. With a dict, it is zero on the cells that the dict does not name.
        coefficient: a, a positive scalar or a symmetric positive definite matrix.
        dirichlet: The value of u. If it is no dict, it holds wherever `neumann` and `robin`
            name nothing. With a dict, boundary facets that nothing names are insulated.
        neumann: `{tag: g}` for σ·n = g, with n outward.
        robin: `{tag: (c, g)}` for σ·n + c u = g, with c ≥ 0.
        cell_tags: The tags that dicts for `source` and `coefficient` refer to.
        facet_tags: The tags that the boundary conditions refer to.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> problem = Problem(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), source=1.0)
        >>> problem.refine().mesh.topology.index_map(2).size_global
        128
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        source: Datum = 0,
        coefficient: Datum = 1,
        dirichlet: Datum = 0,
        neumann: Mapping[int, Datum] | None = None,
        robin: Mapping[int, tuple[Datum, Datum]] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        compat.require_real_build()
        data = {"source": source, "coefficient": coefficient, "dirichlet": dirichlet}
        data |= {"neumann": neumann, "robin": robin}
        self._statement = _measured(mesh, cell_tags, facet_tags, data)
        warn_of_contact(self._statement.cells)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._statement.cells.mesh

    @property
    def cell_tags(self) -> MeshTags | None:
        """The cell tags, or None."""
        return self._statement.cell_tags.given

    @property
    def facet_tags(self) -> MeshTags | None:
        """The facet tags, or None."""
        return self._statement.facet_tags.given

    def replace(self, **data: Datum) -> "Problem":
        """Return a problem with the same mesh and tags, and some other data. Collective.

        Args:
            **data: Any of `source`, `coefficient`, `dirichlet`, `neumann` and `robin`.
        """
        names = self._statement.arguments
        if unknown := sorted(data.keys() - names):
            raise TypeError(f"replace got {unknown[0]}. Give any of {', '.join(names)}.")
        other = copy.copy(self)
        other._statement = self._statement.with_arguments(data)  # noqa: SLF001
        return other

    def refine(self, cells: npt.ArrayLike | None = None) -> "Problem":
        """Return the same problem on a refined mesh, balanced over the ranks. Collective.

        Tags and data are carried along exactly. Functions are copied with their present values;
        Constants stay shared.

        Args:
            cells: This rank's cells to refine, as from `mark`. None refines all.
        """
        return transferred(self, Refinement(self._statement.cells, cells))


def statement_of(problem: Any) -> Statement:
    """Return what the package knows of a problem, and refuse anything else."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}. Give a Problem.")
    return problem._statement  # noqa: SLF001


def transferred(problem: Problem, transfer: Transfer) -> Problem:
    """Return the same problem on another mesh. Collective."""
    old = statement_of(problem)
    cell_tags, facet_tags = transfer.tags(old.cell_tags), transfer.tags(old.facet_tags)
    new = _measured(transfer.mesh, cell_tags, facet_tags, transfer.datum(old.arguments))
    new.ancestors = (*old.ancestors, problem.mesh.ufl_domain().ufl_id())
    child = copy.copy(problem)
    child._statement = new  # noqa: SLF001
    return child
