"""A small space of potentials on one mesh, each of which solves a steady problem."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import EPS, Simplices, dense, reference
from ..coefficient import Stiffness
from ..data import Field, Moments, Projection
from ..equation import Capacity, Mass, Operator
from ..estimators import Certificate, value_rounding
from ..intervals import loads_at
from ..problem import Statement
from ._reduced import Gram
from ._residuals import Residuals

# The round-off in a sum over the mesh, as a share of the product of its factors' norms.
_ROUND_OFF = 64 * EPS
# A function is spanned if less than this share of it is left.
_SPANNED = 1e-13


class _Term:
    """One term of a bilinear form, with what it sees of some functions. It never communicates."""

    def __init__(self, on: Simplices, times: Callable[[Array], tuple[Array, Array]]) -> None:
        """`times` gives the projection of the weight times some values, and its error in L²."""
        self._on, self._times, self._seen = on, times, list[tuple[Array, Array]]()

    def products(self, values: Array, *, keeps: bool = True) -> tuple[Array, Array]:
        """Return a function's products with all and their errors, (2, ·), and its own by cell."""
        on, (weighed, error) = self._on, self._times(values)
        weighed, norms = (weighed.T * on.measure).T, np.sqrt(on.measure) * dense.norms(values)
        self._seen += [(values, norms)] * keeps
        found = [[np.sum(weighed * seen), error @ sizes] for seen, sizes in self._seen]
        return np.reshape(found, (-1, 2)).T, on.onto_cells(error * norms)


def _by_mass(mass: Mass, degree: int, values: Array) -> tuple[Array, Array]:
    found = mass.times(values, degree)
    return found.modes, found.error


class _Entry(NamedTuple):
    """What is known of one function, and of its products with the earlier ones."""

    energies: Array  # B and its error, (2, ·).
    heats: Array  # The products in m, likewise.
    loads: Array  # Each root's loads at a member, likewise.
    sizes: tuple[float, float, float, float]  # Its energy and its norm in m, with their round-off.
    coordinates: Array
    left: float  # The norm in m of what the coordinates leave of it.
    error: float  # The bound on its residual.
    other: float  # That on the part of it which cannot cancel.
    shift: float
    source: Array  # A member's coordinates of q.


class _Root(NamedTuple):
    certificate: Certificate
    start: Projection  # Of w* − p.
    heat: Projection  # Of m times that polynomial.
    lifting: tuple[float, float]  # Bounds on the lifting's energy, and on its norm in m.


def _beside(start: Projection, m: Mass, y: Array, heat: Projection) -> Array:
    """Return a bound on (p − p_h, m y) for each cell, from the projection of m y."""
    error = start.integral(m.on, heat.modes)[1] + start.oscillation * heat.oscillation
    return error + start.integral_error * m.most * reference.largest(y, m.on.dim)


def _padded(columns: list[Array], count: int) -> Array:
    """Return an array whose last axis runs over some columns, which zeros make up to a length."""
    result = np.zeros((*columns[0].shape[:-1], count, len(columns)))
    for i, column in enumerate(columns):
        result[..., : column.shape[-1], i] = column
    return result


class Space:
    """Some *roots* w at the lowest shift, and then *members* y with (A + s M) y = M q.

    A root comes with an initial datum or with −G, as its p. The sources q are taken from a basis
    of the members and each W = w − p, which is orthonormal in m. All methods are collective.

    Attributes:
        capacity: m.
        potentials: w* of each root, and then each member.
        errors: For each of those, the bound on its residual on each cell.
        residuals: Their residuals.
        rests: For each root, the norm in m of what its polynomial leaves of W, on each cell.
        doubts: The relative errors of quadrature on each cell.
        is_sampled: Whether the error in any projection of the data is a mere estimate.
    """

    def __init__(self, statement: Statement, operator: Operator, shift: float) -> None:
        """Take the problem and its operator at the lowest `shift`."""
        self._operator, self._shift, cells, p = operator, shift, operator.cells, operator.degree

        def projected(kind: Callable[..., Mass], on: Simplices, field: Field) -> Mass:
            return kind(on, statement.fields, Moments(int(min(field.degree, 2 * p)), p))

        def by_stiffness(gradient: Array) -> tuple[Array, Array]:
            modes, error = a.times(gradient)
            return modes, np.sqrt(cells.volume) * error

        self._comm, everywhere = cells.comm, operator.cell_mass.on
        self.capacity = projected(Capacity, everywhere, statement.fields["capacity"].frozen(cells))
        self._masses = [projected(type(w), w.on, w.weight) for w in operator.nonzero_masses]
        a = Stiffness(cells, operator.diffusivity, operator.coefficient, p)
        self._terms = [_Term(everywhere, by_stiffness)]
        self._terms += [_Term(w.on, partial(_by_mass, w, p)) for w in self._masses]
        self._heat, self._basis = (
            _Term(everywhere, partial(_by_mass, self.capacity, p)) for _ in range(2)
        )
        flags = [w.projection.sampled | w.unsigned for w in (self.capacity, *self._masses)]
        self.is_sampled = a.is_sampled or parallel.anywhere(cells.comm, any(map(np.any, flags)))
        self.potentials, self.errors, self.rests = list[Array](), list[Array](), list[Array]()
        self.doubts, self._entries, self._roots = 0 * cells.volume, list[_Entry](), list[_Root]()
        self.residuals = Residuals(operator, self.capacity, shift)
        self._vectors, self._skew = list[Array](), 0.0

    def _combination(self, coordinates: Array) -> Array:
        return dense.combination(coordinates, self._vectors or self.potentials)

    def source(self, coordinates: Array, degree: int) -> Projection:
        """Return the projection of m q. It does not communicate."""
        return self.capacity.times(self._combination(coordinates), degree)

    def _spanned(self, y: Array, size: float) -> tuple[Array, float]:
        """Let the basis span a function of some size. Return its coordinates, and their error."""
        comm, m = self._comm, self.capacity
        y, coordinates = y * (m.most > 0)[:, None], np.zeros(len(self._vectors))
        for _ in range(2):
            step = parallel.reduced(comm, self._basis.products(y, keeps=False)[0])[0]
            coordinates, y = coordinates + step, y - self._combination(step)
        left, noise = parallel.norm(comm, m.distance(y)), 4 * EPS * (len(coordinates) + 1) * size
        if not left > _SPANNED * size:
            return coordinates, left + noise
        left = abs(parallel.total(comm, m.product((y, y))[0])) ** 0.5 or left
        self._vectors.append(y / left)
        products, errors = parallel.reduced(comm, self._basis.products(self._vectors[-1])[0])
        products[-1] -= 1
        self._skew += 2 * float(np.sum(np.abs(products) + errors + _ROUND_OFF))
        return np.append(coordinates, left), noise

    def _entered(self, one: Certificate, shift: float, y: Array, heat: Projection) -> _Entry:
        """Return the entry for a potential, of which the capacity sees y, with m y as `heat`."""
        comm, operator, m = self._comm, self._operator, self.capacity
        self.potentials.append(one.potential)
        self.errors.append(one.error)
        self.residuals.add(one, shift)
        low = reference.size(operator.cells.dim, operator.degree - 1)
        seen = [np.ascontiguousarray(operator.metric.gradient(one.potential)[..., :low])]
        seen += [w.seen(w.on.restrict(one.potential)) for w in self._masses]
        found = [term.products(own) for term, own in zip(self._terms, seen, strict=True)]
        heats, doubts = self._heat.products(y)
        heats[1, : len(self._roots)] += [
            _beside(root.start, m, y, heat).sum() for root in self._roots
        ]
        in_masses = (w.distance(own) for w, own in zip(self._masses, seen[1:], strict=True))
        blur = value_rounding(one.reconstruction, m.on) + EPS * dense.norms(y)
        energy = parallel.norm(comm, dense.hypot(one.energy(seen[0]), *in_masses))
        parts = one.terms.rounding, m.distance(y), np.sqrt(m.most * m.on.measure) * blur
        rounding, size, blurred = (parallel.norm(comm, part) for part in parts)
        self.doubts += sum(own for _, own in found) / (energy**2 or 1) + doubts / (size**2 or 1)
        coordinates, left = self._spanned(y, size)
        return _Entry(
            energies=parallel.reduced(comm, np.sum([row for row, _ in found], axis=0)),
            heats=parallel.reduced(comm, heats),
            loads=np.zeros((2, 0)),
            sizes=(energy, rounding + _ROUND_OFF * energy, size, blurred + _ROUND_OFF * size),
            coordinates=coordinates,
            left=left + blurred,
            error=parallel.norm(comm, one.error),
            other=parallel.norm(comm, self.residuals.others[-1]),
            shift=shift,
            source=np.zeros(0),
        )

    def add_root(self, root: Certificate, companion: Projection | None) -> int:
        """Take a root with the projection of its p, before any member. Return its number."""
        comm, m, mass, terms = self._comm, self.capacity, root.operator.cell_mass, root.terms
        start = Projection.exact(root.potential)
        start = start.plus(companion.times(-np.ones(len(m.on)))) if companion else start
        in_masses = root.reconstruction.lifting.in_masses
        lifted = in_masses[mass.name] * np.sqrt(m.most / np.where(mass.most > 0, mass.most, 1))
        inside = root.lifting + terms.lifting_remainder + terms.lifting_error
        lifting = dense.hypot(inside, *in_masses.values()), lifted
        norms = parallel.norm(comm, lifting[0]), parallel.norm(comm, lifting[1])
        new = _Root(root, start, m.times(start.modes, self._operator.degree), norms)
        entry = self._entered(root, self._shift, start.modes, new.heat)
        errors = [_beside(start, m, old.start.modes, old.heat).sum() for old in self._roots]
        entry.heats[1] += parallel.reduced(comm, [*errors, 0.0])
        self.rests.append(np.sqrt(m.most) * start.oscillation + lifted)
        self._entries.append(entry)
        self._roots.append(new)
        return len(self._roots) - 1

    def add(self, member: Certificate, shift: float, source: Array) -> None:
        """Take the solution at some shift, for the source with some coordinates."""
        heat = self.capacity.times(member.potential, self._operator.degree)
        entry, loads = self._entered(member, shift, member.potential, heat), []
        for root, own in zip(self._roots, self._entries, strict=False):
            values, errors, rounding = loads_at(root.certificate, member)
            loads.append([values.sum(), errors.sum() + rounding.sum()])
            beside = _beside(root.start, self.capacity, member.potential, heat)
            self.doubts += errors / (own.sizes[0] * entry.sizes[0] or 1)
            self.doubts += beside / (own.sizes[2] * entry.sizes[2] or 1)
        found = parallel.reduced(self._comm, np.transpose(loads))
        self._entries.append(entry._replace(loads=found, source=source))

    def gram(self) -> Gram:
        """Return all numbers that the small system needs."""
        entries: Any = _Entry(*zip(*self._entries, strict=True))
        count = len(self._entries)
        energy, rounding, size, blur = np.transpose(entries.sizes)

        def matrix(columns: list[Array], noise: Array) -> Array:
            upper = _padded(columns, count)
            whole = upper + np.triu(upper, 1).swapaxes(1, 2)
            whole[1] += noise + noise.T
            return whole

        return Gram(
            energies=matrix(entries.energies, np.outer(energy, rounding)),
            heats=matrix(entries.heats, np.outer(size, blur)),
            loads=_padded(entries.loads, len(self._roots)),
            coordinates=_padded(entries.coordinates, len(self._vectors)),
            sources=_padded(entries.source, len(self._vectors)),
            left=np.array(entries.left),
            residuals=matrix(self.residuals.products, np.zeros(1)),
            errors=np.array(entries.error),
            others=np.array(entries.other),
            shifts=np.array(entries.shift),
            rests=np.array([parallel.norm(self._comm, rest) for rest in self.rests]),
            liftings=np.array([root.lifting for root in self._roots]),
            stretch=(1 + self._skew) ** 0.5,
        )
