"""The diffusion problem."""

import copy
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, MeshTags

from .._numerics import compat, reference
from .._numerics.cells import Cells
from .._numerics.parallel import collective
from .._numerics.points import Points, Simplices
from .._numerics.stages import stage
from ._data import Datum
from ._fields import create_fields
from ._refinement import Refinement
from ._tags import Tags
from ._transfer import Transfer


def copied(value: Any) -> Any:
    """Return a copy of the containers in an argument, so that later edits do not reach it.

    Tags are sorted, since collective steps follow their order.
    """
    if isinstance(value, Mapping):
        tags = all(isinstance(key, numbers.Integral) for key in value)
        return {key: copied(value[key]) for key in (sorted(value) if tags else value)}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [copied(item) for item in value] if isinstance(value, tuple | list) else value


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
        with stage("measure"):
            self._cells = cells = Cells(mesh)
            self._tags = Tags("cell", cell_tags, cells), Tags("facet", facet_tags, cells)
            self._ancestors: tuple[int, ...] = ()
            conditions = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
            self._set_data({"source": source, "coefficient": coefficient, **conditions})

    def _set_data(self, data: dict[str, Datum]) -> None:
        """Take the data, and report a wrong sign. Each solve checks again, at all of its points."""
        cells, self._data = self._cells, copied(data)
        self._fields = create_fields(self._data, cells, *self._tags)
        fields = self._fields.frozen(cells, "coefficient", "transfer")
        robin = Simplices.of_facets(cells, fields.transfer.choice >= 0)
        with collective(cells.comm):
            fields.coefficient_at(Points(Simplices.of_cells(cells), reference.nodes(cells.dim, 0)))
            fields.transfer_at(Points(robin, reference.nodes(robin.dim, 0)))

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._cells.mesh

    @property
    def cell_tags(self) -> MeshTags | None:
        """The cell tags, or None."""
        return self._tags[0].given

    @property
    def facet_tags(self) -> MeshTags | None:
        """The facet tags, or None."""
        return self._tags[1].given

    def replace(self, **data: Datum) -> "Problem":
        """Return a problem with the same mesh and tags, and some other data. Collective.

        Args:
            **data: Any of `source`, `coefficient`, `dirichlet`, `neumann` and `robin`.
        """
        if unknown := sorted(data.keys() - self._data.keys()):
            raise TypeError(f"replace got {unknown[0]}. Give any of {', '.join(self._data)}.")
        other = copy.copy(self)
        other._set_data(self._data | data)
        return other

    def refine(self, cells: npt.ArrayLike | None = None) -> "Problem":
        """Return the same problem on a refined mesh, balanced over the ranks. Collective.

        Tags and data are carried along exactly. Functions are copied with their present values;
        Constants stay shared.

        Args:
            cells: This rank's cells to refine, as from `mark`. None refines all.
        """
        return self._on(Refinement(self._cells, cells))

    def _on(self, transfer: Transfer) -> "Problem":
        cell_tags, facet_tags = map(transfer.tags, self._tags)
        data = transfer.datum(self._data)
        child = Problem(transfer.mesh, cell_tags=cell_tags, facet_tags=facet_tags, **data)
        child._ancestors = (*self._ancestors, self.mesh.ufl_domain().ufl_id())
        return child
