"""The way from the mesh that a user gives to the first mesh of the problem."""

from functools import partial
from typing import Any, NamedTuple

import ufl.classes as uc
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._backend import collective, meshes, stage
from ..._simplex import Cells, Setting
from ...data import Datum, DatumLike, terminals
from ...drawings import Model, Parts, parts_of
from ._splitting import Splitting, needs_splitting
from ._tags import Tags
from ._transfer import Transfer, with_expressions


def _lives_on(value: uc.Expr, msh: Mesh) -> bool:
    return any(
        meshes.is_same_mesh(item.function_space.mesh, msh)
        if isinstance(item, fem.Function)
        else isinstance(item, uc.GeometricQuantity) and item.ufl_domains() == (msh.ufl_domain(),)
        for item in terminals(value)
    )


class Entry(NamedTuple):
    """What was done to the user's mesh. Data that live on that pass through it."""

    splitting: Splitting | None = None
    transfers: tuple[Transfer, ...] = ()

    def _expression(self, name: str, value: uc.Expr) -> uc.Expr:
        value = self.splitting.expression(name, value) if self.splitting else value
        for transfer in self.transfers:
            if _lives_on(value, transfer.old.mesh):
                with collective(transfer.old.comm):
                    # It refuses what no copy holds.
                    Datum(name, value, transfer.old, on_facets=True)
                value = transfer.datum(value)
        return value

    def datum(self, value: DatumLike, name: str = "weight") -> DatumLike:
        """Return the same datum on the problem's first mesh. Collective."""
        return with_expressions(value, partial(self._expression, name)) if any(self) else value

    def data(self, arguments: dict[str, DatumLike]) -> dict[str, DatumLike]:
        """Return some arguments of `Problem` on its first mesh. Collective."""
        return {name: self.datum(value, name) for name, value in arguments.items()}


class Given(NamedTuple):
    """The argument `mesh` of `Problem`, with its tags, on simplices."""

    tags: tuple[Tags, Tags]
    splitting: Splitting | None
    parts: Parts | None  # Those of a model from `read_model`.

    @property
    def cells(self) -> Cells:
        """The simplices."""
        return self.tags[0].cells

    @property
    def mesh(self) -> Mesh:
        """The user's mesh."""
        return self.splitting.given if self.splitting else self.cells.mesh

    def read(self, kind: str, tags: Any) -> Tags:
        """Return other `MeshTags` of the user's mesh. Collective."""
        return Tags(kind, self.splitting.tags(kind, tags) if self.splitting else tags, self.cells)


@stage("measure")
def given_mesh(model: Any, cell_tags: Any, facet_tags: Any, is_periodic: bool = False) -> Given:
    """Measure a mesh, or that of a model, whose tags serve unless others are given. Collective."""
    is_model = isinstance(model, Model) or hasattr(model, "physical_groups")
    msh = model.mesh if is_model else model
    setting = Setting(is_periodic=is_periodic)
    splitting = Splitting(msh, setting) if needs_splitting(msh) else None
    cells = splitting.cells if splitting else Cells(msh, setting=setting)
    given, both = Given((Tags("cell", None, cells),) * 2, splitting, None), []
    for codim, (kind, other) in enumerate({"cell": cell_tags, "facet": facet_tags}.items()):
        own = getattr(model, f"{kind}_tags") if is_model else None
        both.append(tags := given.read(kind, own if other is None else other))
        is_own = is_model and (other is None or other is own)
        if isinstance(model, Model):
            entities = given.read(kind, parts_of(model).entities[codim]).values.clip(0)
            tags.take_entities(entities, parts_of(model).groups[codim] if is_own else None)
        elif is_own:
            groups, dim = model.physical_groups.items(), msh.topology.dim - codim
            tags.names = {name: group.tag for name, group in groups if name and group.dim == dim}
    return Given(
        (both[0], both[1]), splitting, parts_of(model) if isinstance(model, Model) else None
    )
