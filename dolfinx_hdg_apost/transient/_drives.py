"""The loads of a transient problem, sorted by their course in time."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Cells, Simplices
from ..data import Field, Moments, Projection, means, projection, resolve
from ..problem import LOADS, Statement, heated, loaded, lowered, one_sided
from ._courses import Course, Table, courses_of

UNIT_STEP = Table(np.zeros(1), np.ones(1), 1, 0)
"""The course of the loads that begin at t = 0, and stay."""


def is_set(field: Field) -> Array:
    """Flag where a frozen field is not known to be zero."""
    return ~np.array([*(part.is_zero for part in field.plain), True])[field.origin]


def has_constants(statement: Statement) -> bool:
    """Return whether there is an impressed flux, a charge or a rise."""
    return bool(statement.impressed or statement.charges().any() or statement.rises().any())


def is_loaded(statement: Statement) -> bool:
    """Return whether any load is not known to be zero. Collective."""
    cells = statement.wired
    flags = [is_set(statement.fields[name].frozen(cells)).any() for name in LOADS]
    return has_constants(statement) or parallel.anywhere(cells.comm, any(flags))


class Start(NamedTuple):
    """The initial datum less a constant, p, where there is a capacity."""

    field: Field  # Frozen.
    low: float  # The ends of a range that holds 0 and p.
    high: float

    def projected(self, cells: Cells, degree: int) -> Projection:
        """Return the projection. Collective."""
        field, on = self.field, Simplices.of_cells(cells)
        return projection.project(
            on, field, lambda x: field.evaluate(x, singular=True), Moments(degree, degree)
        )


class Drive(NamedTuple):
    """Steady loads, and their factor in time."""

    statement: Statement
    course: Course
    start: Start | None = None

    def posed(self, shift: float) -> Statement:
        """Return the problem with the loads that its root has at some shift. Collective."""
        return heated(self.statement, shift) if self.start else self.statement

    def below_zero(self) -> "Statement | int":
        """Return the sign that all loads have, or else their negative part. Collective."""
        if not is_loaded(negative := one_sided(self.statement, -1)):
            return 1
        return negative if is_loaded(one_sided(self.statement, 1)) else -1


def _level(statement: Statement, stores: Array) -> float:
    """Return the constant to take off u: its value beyond any drawing, or a typical one."""
    cells = statement.wired
    on = Simplices.flagged(cells, stores & (cells.beyond | (statement.outside is None)))
    values = means(statement.fields["initial"].frozen(cells), on).modes
    low, high = parallel.ranges_by(cells.comm, np.zeros(len(on), int), values[:, 0], 1)
    if statement.outside and low[0] < high[0]:
        raise ValueError(
            f"initial is both {low[0]:g} and {high[0]:g} beyond infinite. Give it one value there."
        )
    return float(low[0] / 2 + high[0] / 2) if low[0] <= high[0] else 0.0


def _start(statement: Statement, stores: Array) -> Start | None:
    cells, field = statement.wired, statement.fields["initial"].frozen(statement.wired)
    if not parallel.anywhere(cells.comm, flags := stores & is_set(field)):
        return None
    on = Simplices.flagged(cells, flags)
    integrand = projection.integrand_of(on, (field, lambda x: field.evaluate(x, singular=True)))
    leaves = resolve(integrand, Moments(0, 1, singular="integrable"))
    low, high = leaves.extremes()
    if parallel.anywhere(cells.comm, leaves.sampled | ~np.isfinite(high - low)):
        return Start(field, -np.inf, np.inf)
    return Start(field, -parallel.largest(cells.comm, -low), parallel.largest(cells.comm, high))


def drives_of(statement: Statement) -> tuple[Statement | float, list[Drive]]:
    """Return the part of u that is constant in time, and the drives of the rest. Collective.

    That part is the solution of a steady problem, or a number.
    """
    courses = courses_of(statement.signals, statement.start)
    constant = loaded(statement, {None: 1} | {own: level for own, (_, level) in courses.items()})
    drives = [Drive(loaded(statement, {own: 1}), course) for own, (course, _) in courses.items()]
    if statement.start:
        return constant, drives or [Drive(loaded(statement, {}), UNIT_STEP)]
    stores = is_set(statement.fields["capacity"].frozen(statement.wired))
    constant = lowered(constant, level := _level(statement, stores))
    first = Drive(constant, UNIT_STEP, _start(constant, stores))
    return level, [first] * bool(first.start or not drives or is_loaded(constant)) + drives
