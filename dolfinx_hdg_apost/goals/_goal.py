"""The interface of a goal, and the form in which an interval takes one."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells
from ..data import Datum, DatumLike, Field, Projection, Scaling, apply
from ..equation import AdjointLoads, Forcing, Loads, Operator
from ..estimators import Certificate, Estimator
from ..problem import Entry, Key, Layout, Statement, Transfer, check_key, datum_text, label
from ..reconstruction import Effort
from ..schemes import State
from ._singular import Place, SingularTerms


class Settled(NamedTuple):
    """An interval that a goal has found by itself, whose width is of first order in the error."""

    value: float
    shares: Array  # Each cell's part of the half-width.
    rounding: float  # The share of that which is round-off.
    where: tuple[float, ...]
    used: Certificate  # The other one on which it rests.
    state: State  # A solution that stands for the adjoint's.
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]  # Why it is not guaranteed until the mesh is finer.


@dataclass(frozen=True, kw_only=True)
class Functional:
    """A goal as sign × (∫ w u + the further loads at u − ∫ σ·n over some facets) + offset.

    Attributes:
        weight: w.
        facets: Flags the facets of the flux, (n, dim + 1), or is None.
        rises: The factor of the flux through the second side of each periodic pair, or None.
        loads: Returns the further loads for the degree of an operator. Collective.
        boundary: Changes the adjoint's Dirichlet data, or is None.
        junctions: Flags the facets beside which g must be continuous for that change.
        offset: Each cell's part of the offset, and of its error, (2, n).
        relative: Each cell's part of a further error, as a share of the value.
        rounding: Each cell's part of a further error through round-off.
        place: The point of a value at one.
        singular: The part G of the adjoint that `loads` leave out, if any.
        monotone: 1 if the output rises with u everywhere, −1 if it falls, or else 0. A weight that
            `may_change_sign` overrules it.
        is_offset: Whether the offset is all there is, so that no adjoint is needed.
        settle: For a goal that is not linear, takes the place of all else. It is given a function
            that solves the adjoint problem of any functional, and the effort for a sharp interval.
            Collective.
        notes: Why the goal cannot be enclosed. The offset is then a guess at its value.
        assumptions: On data that were sampled for the offset.
    """

    weight: DatumLike = 0
    facets: Array | None = None
    rises: Array | None = None
    sign: int = 1
    loads: Callable[[Operator], AdjointLoads] | None = None
    boundary: Callable[[Field], Field] | None = None
    junctions: Array | bool = False
    offset: Array | None = None
    relative: Array | float = 0.0
    rounding: Array | float = 0.0
    place: Place | None = None
    singular: Sequence[SingularTerms] = ()
    monotone: int = 1
    is_offset: bool = False
    settle: Callable[[Callable[["Functional"], Estimator], Effort | None], Settled] | None = None
    notes: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def may_change_sign(self) -> bool:
        """Whether the weight may have negative values."""
        weights = list(self.weight.values()) if isinstance(self.weight, Mapping) else [self.weight]
        return not all(isinstance(w, numbers.Real) and float(w) >= 0 for w in weights)

    def flags(self, cells: Cells) -> Array:
        """Return `facets`, or flags of which none is set."""
        return np.zeros(cells.facets.shape, bool) if self.facets is None else self.facets

    def forcing(
        self, statement: Statement, operator: Operator, *, absolute: bool = False
    ) -> Forcing:
        """Return the data of the adjoint problem. Collective.

        The source is the weight, or the `absolute` one. The facets of a flux have z = 1 or
        σ·n + c z = c.
        """
        cells, c, flags = operator.cells, operator.boundary_mass.weight, self.flags(operator.cells)
        source = statement.weight(self.weight).frozen(cells)
        parts = [Datum("goal", z, cells) for z in (0, 1)]
        choice = np.where(operator.fixed, flags, -1)
        dirichlet = Field("goal", parts, choice).frozen(cells)
        return Forcing(
            source=source.changed(partial(apply, np.absolute)) if absolute else source,
            dirichlet=self.boundary(dirichlet) if self.boundary else dirichlet,
            natural=replace(c, choice=np.where(flags, c.choice, -1)),
            sheet=Field("goal", [], np.full(flags.shape, -1)),
            rises=self.rises,
            adjoint_loads=self.loads,
        )


class Goal(ABC):
    """An output of the solution. Its arguments are public, and its methods are the package's own.

    Attributes:
        sees_constants: Whether the output changes if u gains a constant.
        needs_finite_energy: Whether the output is infinite if the Dirichlet data jump.
        is_linear: Whether the output is linear in u, so that it can be followed in time.
    """

    sees_constants: ClassVar[bool] = True
    needs_finite_energy: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False

    @abstractmethod
    def functional(
        self, statement: Statement, operator: Operator, loads: Loads, primal: Certificate | None
    ) -> Functional:
        """Return the goal as a functional. Collective.

        The parts that depend on the solution are left out if there is no `primal` yet.
        """

    def check(self, statement: Statement) -> None:
        """Refuse a problem that the goal does not suit. Collective."""
        if statement.is_transient and not self.is_linear:
            raise ValueError(
                f"{self} cannot be followed in time, as it is not linear in u. Give a PointValue, "
                "a Mean, an Integral or a BoundaryFlux. Its Curve has the extremes in time."
            )
        if statement.is_pinned and self.sees_constants:
            raise ValueError(
                f"{self} depends on the constant that a DirichletBC fixes at one node. State the "
                "problem without it, for the solution with mean zero, and subtract a PointValue "
                "there."
            )

    def of_datum(self, statement: Statement, operator: Operator, u: Field) -> tuple[float, float]:
        """Return a linear output of a frozen datum, and its error, which may be inf. Collective."""
        return 0.0, np.inf

    @property
    def pair(self) -> "tuple[Goal, Goal] | None":
        """Two goals, if this is the first's output for the second's adjoint in place of u."""
        return None

    def keys(self) -> dict[str, Any]:
        """Return the goal's keys, as those of dicts by the name of their argument."""
        return {}

    def on(self, transfer: Transfer | Entry) -> Self:
        """Return the goal for another mesh. Collective."""
        return self

    def __str__(self) -> str:
        given = [
            f"{name}={datum_text(value) if name == 'weight' else label(value)}"
            for name, value in vars(self).items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def identity(self) -> str:
        """The text by which a checkpoint tells the goal from others, besides its probe."""
        return type(self).__name__

    @property
    def probed_weight(self) -> DatumLike | None:
        """A weight in the cells that stands for the goal in a checkpoint, or None."""
        return None


@dataclass(frozen=True)
class OverPart(Goal):
    """A goal for some cells, for some facets, or for the whole domain."""

    _: KW_ONLY
    cells: Key | None = None
    facets: Key | None = None

    def __post_init__(self) -> None:
        if self.cells is not None and self.facets is not None:
            raise ValueError(f"{type(self).__name__} has both cells and facets. Give one of them.")
        if (key := self.facets if self.cells is None else self.cells) is not None:
            check_key(type(self).__name__, key)

    def keys(self) -> dict[str, Any]:
        return {name: {key: None} for name, key in vars(self).items() if key is not None}

    @property
    def probed_weight(self) -> DatumLike | None:
        """A mean's true weight holds a volume, which is only as good as the quadrature."""
        return None if self.facets is not None else 1 if self.cells is None else {self.cells: 1}


def named_goals(goal: Any, statement: Statement) -> dict[str | None, Goal]:
    """Return the argument `goal` as a dict, where a single goal has the name None. Collective."""
    goals = dict(goal) if isinstance(goal, Mapping) else {None: goal}
    if not goals:
        raise ValueError("goal is an empty dict. Give one that maps names to goals.")
    for name, item in goals.items():
        if isinstance(goal, Mapping) and not isinstance(name, str):
            raise TypeError(f"goal has the name {name!r}. Give strings as names.")
        if not isinstance(item, Goal):
            raise TypeError(
                f"goal{'' if name is None else [name]} is {item!r}. Give Integral(weight), "
                "BoundaryFlux(tag), Mean(), Energy(), PointValue(x), Maximum() or Minimum(), or a "
                "dict of these by name."
            )
    return {name: item.on(statement.entry) for name, item in goals.items()}


def indicator_of(layout: Layout, cells: Cells, scaling: Scaling) -> Field:
    """Return the field that is 1 where a goal's key holds."""
    return layout.field("goal", {len(layout.keys) - 1: Datum("goal", 1, cells)}, scaling)


def sampled(cells: Cells, found: Projection) -> tuple[str, ...]:
    """Return the assumption if a part of a goal was sampled. Collective."""
    is_sampled = parallel.anywhere(cells.comm, found.sampled)
    return ("goal was sampled, so a narrow feature may be missed.",) * is_sampled
