"""The diffusion problem."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt
from dolfinx.fem import DirichletBC, Function
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr, Form

from .._backend import compat
from ..coefficient import true_position
from ..data import DatumLike
from ..drawings import Model
from ..shapes import Shape
from ._description import description
from ._fields import is_nothing
from ._mesh import UNSET, Key, Transfer, given_mesh, refined
from ._reading import Reading, split_residual
from ._statement import Statement
from ._stating import restated, stated

_BESIDE_FORMS = (
    "capacity",
    "initial",
    "dirichlet",
    "infinite",
    "periodic",
    "shapes",
    "axisymmetric",
    "cell_tags",
    "facet_tags",
)


class Problem:
    """The problem −div σ + r u = f, σ = a∇u, with its boundary conditions. Immutable.

    A datum is a number, a `fem.Constant`, a `fem.Function`, a UFL expression, a callable as for
    `Function.interpolate`, or a dict from key to any of these. Constants and Functions are read
    anew by each solve. A key is a tag, a group's name, a marker function as for `locate_entities`,
    a tuple of these, or `REST` for all that no other key names. Creating a problem is collective.
    `print` shows it as it was read, and may be called on one rank.

    Args:
        mesh: A `Model` from `read_model`, Gmsh's `MeshData`, or a mesh alone. Its cells are
            intervals, triangles, quadrilaterals, tetrahedra, hexahedra or prisms, straight or
            curved. A surface with three coordinates lies in one plane.
        source: The load f. With a dict, it is zero on the cells that the dict does not name.
        coefficient: a, a positive scalar or a symmetric positive definite matrix.
        reaction: r ≥ 0. With a dict, it is zero on the cells that the dict does not name.
        capacity: m ≥ 0, which adds m ∂u/∂t to the left from t = 0 on. With a dict, it is zero on
            the cells that the dict does not name. `source` and the g of each condition may then
            have a `Schedule` or a `Sine` as a factor.
        initial: u at t = 0, a datum that is zero on the cells that a dict does not name. "steady"
            is the state for the loads just before t = 0, and "periodic" the one that repeats.
        dirichlet: The value of u. If it is no dict, it holds wherever `neumann` and `robin`
            name no boundary facet. A dict may name interior facets too, or the cells of a
            conductor, and leaves boundary facets that nothing names insulated. So does a list of
            `DirichletBC` on a Lagrange space, which gives their interpolated values. It may be
            left out if the other two name the whole boundary, or if there is no condition at
            all, which means u = 0. A key may have the value `Floating`.
        neumann: `{key: g}` for σ·n = g, with n outward. On interior facets, g is a surface source:
            the sum of both sides' σ·n.
        robin: `{key: (c, g)}` for σ·n + c u = g, with c ≥ 0.
        contact: `{key: h}` on interior facets, across which h times the jump of u flows, with
            h ≥ 0. A tuple of two groups of cells names the facets between them.
        impressed_flux: A vector q, with which σ is a∇u − q. With a dict, it is zero on the cells
            that the dict does not name.
        infinite: The key of boundary facets beyond which the domain goes on for ever, with the
            materials and the conditions that meet them, and with no loads.
        periodic: `[(key, other, rise), ...]`. The side `other` is a translate of `key`, with
            matching facets. u is higher there by `rise`, a number or a Constant, and the flux goes
            on.
        cell_tags: The tags that the keys of cells refer to.
        facet_tags: The tags that the boundary conditions and `shapes` refer to.
        shapes: None stands for a model's own curves and faces, or for the shapes that the facets of
            a mesh plainly follow. `{key: shape}` says which facets stand for a `Circle`, a `Sphere`
            and so on, on the boundary or inside. An empty dict means the mesh as it is.
        axisymmetric: Whether the mesh is the section of a body of revolution, with x[0] ≥ 0 the
            radius. Norms and outputs are those of the whole body. The axis needs no condition.
        domain: The key of the cells in which to solve, or None for all.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> problem = Problem(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), source=1.0)
        >>> problem.refine().mesh.topology.index_map(2).size_global
        128
    """

    # Whether the data are those of forms with a radius, which may be per radian.
    _has_own_scale = False

    def __init__(
        self,
        mesh: Mesh | Model | tuple,
        *,
        source: DatumLike = 0,
        coefficient: DatumLike = 1,
        reaction: DatumLike = 0,
        capacity: DatumLike = 0,
        initial: DatumLike = 0,
        dirichlet: DatumLike = UNSET,
        neumann: Mapping[Key, DatumLike] | None = None,
        robin: Mapping[Key, tuple[DatumLike, DatumLike]] | None = None,
        contact: Mapping[Key, DatumLike] | None = None,
        impressed_flux: DatumLike = None,
        infinite: Key | None = None,
        periodic: Sequence[tuple] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        shapes: Mapping[Key, Shape] | None = None,
        axisymmetric: bool = False,
        domain: Key | None = None,
    ) -> None:
        compat.require_real_build()
        data = {"source": source, "coefficient": coefficient, "dirichlet": dirichlet}
        data |= {"impressed_flux": impressed_flux, "infinite": infinite, "periodic": periodic}
        data |= {"neumann": neumann, "robin": robin, "reaction": reaction, "contact": contact}
        data |= {"capacity": capacity, "initial": initial}
        given = given_mesh(mesh, cell_tags, facet_tags, periodic is not None)
        self._statement = stated(given, data, shapes, axisymmetric, domain)

    @classmethod
    def from_forms(
        cls, a: Form, L: Form, bcs: Sequence[DirichletBC] = (), **more: Any
    ) -> "Problem":
        """Return the problem that some UFL forms and Dirichlet conditions state. Collective.

        Its data are the forms' own Constants and Functions, which each solve reads anew. Its tags
        are those of their measures. A term that `Problem` cannot state is refused.

        Args:
            a: The bilinear form: diffusion and reaction over `dx`, Robin terms over `ds`, and
                contacts over `dS`. A real multiplier may give u the mean zero.
            L: The linear form: data times v, over `dx`, `ds` and `dS`, or times ∇v over `dx`.
            bcs: The conditions, on a Lagrange space. They hold interpolated data, so bounds are for
                those. One pinned node of a pure Neumann problem only fixes the constant.
            **more: `capacity`, as a datum or as the form m * u * v * dx, and `initial`, beside the
                forms of the steady problem. Or `dirichlet`, `infinite`, `periodic`, `shapes`,
                `cell_tags`, `facet_tags` or `axisymmetric`, for which each term must have the
                factor x[0]. A dict for `dirichlet` stands for `bcs`, and a single datum for their
                values. Without `shapes`, the mesh is meant as it is.

        Example:
            >>> from mpi4py import MPI
            >>> import ufl
            >>> from dolfinx import fem, mesh
            >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
            >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            >>> a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
            >>> Problem.from_forms(a, v * ufl.ds).mesh is V.mesh
            True
        """
        compat.require_real_build()
        if unknown := sorted(more.keys() - set(_BESIDE_FORMS)):
            raise TypeError(f"from_forms got {unknown[0]}. Give any of {', '.join(_BESIDE_FORMS)}.")
        shapes, axisymmetric = more.get("shapes", {}), more.get("axisymmetric", False)
        reading = Reading(a, L, bool(axisymmetric))
        own = {"cell_tags": reading.tags("dx"), "facet_tags": reading.tags("ds", "dS")}
        tags = (more.get(name) or tags for name, tags in own.items())
        given = given_mesh(reading.mesh, next(tags), next(tags), "periodic" in more)
        data = reading.data(given, bcs, more.get("dirichlet"))
        data |= {name: more.get(name) for name in ("infinite", "periodic")}
        data |= {name: more.get(name, 0) for name in ("capacity", "initial")}
        if not is_nothing(data["capacity"]):
            data["capacity"] = reading.capacity(given, data["capacity"], data["initial"])
        try:
            statement = stated(given, data, shapes, axisymmetric)
        except ValueError as error:
            if not str(error).startswith(("coefficient", "reaction", "the coefficient")):
                raise
            raise ValueError(f"{error} It was read from {reading.bilinear_terms}.") from None
        problem = cls.__new__(cls)
        problem._statement, problem._has_own_scale = statement, bool(axisymmetric)  # noqa: SLF001
        return problem

    @classmethod
    def from_residual(
        cls, F: Form, u: Function, bcs: Sequence[DirichletBC] = (), **more: Any
    ) -> "Problem":
        """Return the problem F(u; v) = 0, as `from_forms` does. Collective.

        Args:
            F: The residual, as for `NonlinearProblem`. It must be linear in u.
            u: Its unknown, whose values do not count.
            bcs: As for `from_forms`.
            **more: Likewise.
        """
        return cls.from_forms(*split_residual(F, u), bcs, **more)

    def __str__(self) -> str:
        statement = self._statement
        return description(statement.rows, statement.cells, statement.shaping, statement.entry)

    @property
    def mesh(self) -> Mesh:
        """The mesh of simplices. It is not the given one if cells were split or left out."""
        return self._statement.cells.mesh

    @property
    def coordinates(self) -> Expr:
        """The true position of each point of `mesh`, in UFL. Collective.

        It differs from `ufl.SpatialCoordinate(mesh)` only where cells are bent onto shapes.
        """
        return true_position(self._statement.cells)

    @property
    def cell_tags(self) -> MeshTags | None:
        """The cell tags, or None."""
        return self._statement.cell_tags.given

    @property
    def facet_tags(self) -> MeshTags | None:
        """The facet tags, or None."""
        return self._statement.facet_tags.given

    def replace(self, **data: DatumLike) -> "Problem":
        """Return a problem with the same mesh and tags, and some other data. Collective.

        Args:
            **data: Any of the data and conditions that `Problem` takes.
        """
        names = [name for name in self._statement.arguments if name != "infinite"]
        if unknown := sorted(data.keys() - names):
            raise TypeError(f"replace got {unknown[0]}. Give any of {', '.join(names)}.")
        other, scaled = copy.copy(self), sorted(data.keys() - {"initial", "dirichlet", "periodic"})
        other._statement = statement = self._statement.with_arguments(data)  # noqa: SLF001
        if self._has_own_scale and statement.is_transient and scaled:
            raise ValueError(
                f"{scaled[0]} is a datum, but the forms may or may not have had the factor 2π. "
                "State this problem in time by Problem(..., axisymmetric=True)."
            )
        return other

    def refine(self, cells: npt.ArrayLike | None = None) -> "Problem":
        """Return the same problem on a refined mesh, balanced over the ranks. Collective.

        Tags and data are carried along exactly. Each solve still reads the present values of the
        Constants, Functions and Dirichlet conditions that were given.

        Args:
            cells: This rank's cells to refine, as from `mark`. None refines all.
        """
        return transferred(self, refined(self._statement.glued, cells))


def statement_of(problem: Any) -> Statement:
    """Return the content of a problem, and refuse anything else."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is a {type(problem).__name__}. Give a Problem.")
    return problem._statement  # noqa: SLF001


def knowing(problem: Problem, keys: Mapping[str, Mapping]) -> Problem:
    """Return the problem with the markers among more keys fixed, as for `pinned`. Collective."""
    other = copy.copy(problem)
    other._statement = statement_of(problem).knowing(keys)  # noqa: SLF001
    return other


def transferred(problem: Problem, transfer: Transfer) -> Problem:
    """Return the same problem on another mesh. Collective."""
    child = copy.copy(problem)
    child._statement = restated(statement_of(problem), transfer)  # noqa: SLF001
    return child
