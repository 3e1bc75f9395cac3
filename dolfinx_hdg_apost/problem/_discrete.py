"""The data of a problem, frozen and projected."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from .._backend import Array, collective, parallel, stage
from .._simplex import EPS, Simplices, dense, reference
from ..coefficient import Coefficient
from ..data import Field, Need, Part, Projection, projection
from ._bodies import Bodies
from ._fields import Fields
from ._loads import Loads, Sheet
from ._reaction import reaction_of
from ._robin import RobinCoefficient
from ._statement import Statement

# A mismatch below this share of the data's size is round-off.
_COMPATIBLE = 1e-9


class Degrees(NamedTuple):
    """The polynomial degrees of u_h, of its trace, and of the reconstructions σ* and u*."""

    cell: int
    trace: int
    reconstruction: int

    def rule(self, coefficient: int) -> int:
        """Return the degree of the rules with which a scheme integrates a_h of some degree."""
        return 2 * self.cell + coefficient


class Approximation(NamedTuple):
    """What a bound judges: a flux τ, and values in the cells and on the natural boundary."""

    flux: Array  # τ, or nearly its projection. It is whitened, in modes of degree p.
    gradient: Array  # a⁻¹τ, likewise.
    is_gradient: bool  # Whether it is `gradient` that is exact, or else `flux`.
    trace: Array  # û on each natural facet, in modes of degree p.
    value: Array  # u_h, likewise.
    jump: Array  # The root of what each cell adds to the squared error in a stronger norm.


def _sizes(projected: Projection) -> Array:
    return np.sqrt(dense.squares(projected.modes))


class DiscreteData:
    """The data as arrays. All methods are collective.

    A new instance has what the matrix depends on. `with_loads` adds the last seven attributes.

    Attributes:
        degree: p, the degree of the reconstructions.
        fields: The data, at the values that they had when they were projected.
        coefficient: a.
        metric: That of its cell means.
        softness: The energy that a load causes in each cell, over the largest.
        hardness: The same for Dirichlet values.
        fixed: Flags the Dirichlet facets, on the boundary or inside, (n, dim + 1).
        dirichlet: The Dirichlet facets.
        natural: The other boundary facets.
        robin: c on them.
        reaction: r, or None if it is zero.
        bodies: The floating bodies.
        faint: Flags their cells in which r, or on whose facets c, may be positive after all.
        dirichlet_trace: P_M g on the Dirichlet facets.
        dirichlet_remainder: The mean square of g − P_M g on each.
        natural_load: The projection of g on the natural facets, of degree p.
        source: The projection of f, of degree p unless f has a lower one.
        sheets: The loads on facets besides `natural_load`. All ranks have as many.
        more: The further loads of an adjoint problem, which `source` and `sheets` include.
        shift: If there are floating bodies, a bound on the constant that each cell's f has lost.
    """

    dirichlet_trace: Array
    dirichlet_remainder: Array
    natural_load: Projection
    source: Projection
    sheets: tuple[Sheet, ...]
    more: Loads
    shift: Array

    def __init__(self, statement: Statement, degrees: Degrees) -> None:
        self.cells = cells = statement.cells
        self.degrees, self.degree = degrees, degrees.reconstruction
        self._more: Callable[[DiscreteData], Loads] | None = None
        self._densities: dict[int, Projection] = {}
        cells.check_unmoved()
        names = "coefficient", "robin_coefficient", "reaction"
        self.fields = fields = statement.fields.frozen(cells, *names)
        self.coefficient = Coefficient(
            cells,
            fields.coefficient,
            self.degree,
            degrees.rule(self.degree + (cells.weights is not None)),
        )
        self.metric, self.fixed = self.coefficient.metric, fields.dirichlet.choice >= 0
        self._softest = parallel.over_ranks(
            cells.comm, self.metric.size.min(initial=np.inf), MPI.MIN
        )
        self.softness = np.sqrt(self._softest / self.metric.size)
        self.hardness = np.sqrt(self.metric.size / parallel.largest(cells.comm, self.metric.size))
        self.dirichlet = Simplices.of_facets(cells, self.fixed)
        self.natural = Simplices.of_facets(cells, cells.boundary & ~self.fixed)
        need = Need(max(2 * degrees.cell, self.degree), self.degree)
        self.reaction = reaction_of(cells, fields.reaction, need)
        if self.reaction and parallel.anywhere(cells.comm, self.reaction.strength(self.metric) > 1):
            # A continuous u* of the degree of u_h is too far from it in the norm of r.
            self.degree = max(self.degree, degrees.cell + 1)
        self.robin = RobinCoefficient(self.natural, fields.robin_coefficient, self.degree)
        anchors, varies = self.fixed.copy(), self.natural.onto_cells(self.robin.deviation) > 0
        anchors[self.natural.index] = self.robin.inverse_mean > 0
        if self.reaction:
            anchors[self.reaction.inverse_mean > 0] = True
            varies |= self.reaction.most > 0
        self.bodies = Bodies(cells, anchors, self.metric.size * cells.volume / cells.diameter**2)
        self.faint = (self.bodies.number >= 0) & varies

    @property
    def cell_load(self) -> Array:
        """The projection of f of the degree of u_h."""
        return self.source.modes[:, : reference.size(self.cells.dim, self.degrees.cell)]

    def with_degree(self, degree: int) -> Self:
        """Return a copy for reconstructions of another degree."""
        other = copy.copy(self)
        other.degree = degree
        other.robin = RobinCoefficient(self.natural, self.fields.robin_coefficient, degree)
        return other.with_loads(self.fields)

    def restated(self, fields: Fields, more: Callable[["DiscreteData"], Loads] | None) -> Self:
        """Return a copy for other fields and further loads, which `with_loads` has yet to take."""
        other = copy.copy(self)
        other.fields, other._more = fields, more  # noqa: SLF001
        return other

    @stage("discretize")
    def with_present_loads(self) -> Self:
        """Return a copy with f and g as they are now, and refuse those that no solution fits."""
        fields = self.fields.frozen(self.cells, "source", "dirichlet", "natural", "sheet")
        return self.with_loads(fields, check=True)

    def with_loads(self, fields: Fields, *, check: bool = False) -> Self:
        """Return a copy with these frozen f and g. On a floating body f loses its mean."""
        cells, p, q, other = self.cells, self.degree, self.degrees.trace, copy.copy(self)
        with collective(cells.comm):
            # The bound holds for any trace, so one generous rule is enough here.
            exactness = 2 * q + int(min(fields.dirichlet.degree, 14))
            other.dirichlet_trace, other.dirichlet_remainder = projection.by_rule(
                self.dirichlet, fields.dirichlet.evaluate, q, exactness
            )

        def project(field: Field, on: Simplices, degree: int, floor: float) -> Projection:
            need = Need(degree, p, floor=floor, impact=self.softness)
            return projection.project(on, field, partial(field.evaluate, singular=True), need)

        # Data that are all round-off, like the Laplacian of a harmonic function, are judged
        # against the flux that the other data drive.
        levels, area = other.dirichlet_trace[:, 0], self.dirichlet.measure
        levels = np.abs(levels - parallel.mean(cells.comm, levels, area))
        flux = self._softest * parallel.mean(cells.comm, levels, area) / cells.extent
        other.fields, other.natural_load = fields, project(fields.natural, self.natural, p, flux)
        inflow = self.natural.measure * _sizes(other.natural_load) * (self.robin.mean == 0)
        flux += parallel.total(cells.comm, inflow) / cells.extent ** (cells.dim - 1)
        other.more = more = self._more(self) if self._more else Loads()
        other.sheets = more.sheets
        if fields.sheet.parts:
            on = Simplices.of_facets(cells, fields.sheet.choice >= 0)
            other.sheets += (Sheet.shared(on, project(fields.sheet, on, p, flux)),)
        is_low = fields.source.degree < p and (cells.is_plain or not self.bodies.count)
        degree = max(self.degrees.cell, p - (is_low and not more.source))
        f = project(fields.source, Simplices.of_cells(cells), degree, flux / cells.extent)
        other.source, other.shift = f.plus(more.source) if more.source else f, np.zeros(0)
        if self.bodies.count:
            on_facets = Sheet(self.natural, other.natural_load), *other.sheets
            other.shift = self._balance(other.source, on_facets, check)
        return other

    def approximation_of(self, u: Array) -> Approximation:
        """Return what a bound is to judge of some polynomials on the cells."""
        value = reference.resized(u, reference.size(self.cells.dim, self.degree))
        gradient, trace = self.metric.gradient(value), self.natural.restrict(value)
        flux = self.coefficient.times(gradient)
        return Approximation(flux, gradient, True, trace, value, np.zeros(self.cells.count))

    def sheet_moments(self, count: int) -> Array:
        """Return the integrals of `sheets` against the first modes, (n, dim + 1, count)."""
        result = np.zeros((*self.fixed.shape, count))
        for on, load in self.sheets:
            result[on.index] += on.measure[:, None] * load.modes[:, :count]
        return result

    def _balance(self, f: Projection, on_facets: tuple[Sheet, ...], check: bool) -> Array:
        """Take the mismatch of the data on each floating body off the source. Return `shift`."""
        bodies, volume, sums = self.bodies, self.cells.volume, np.zeros((self.cells.count, 3))
        for on, load in (Sheet(Simplices.of_cells(self.cells), f), *on_facets):
            size = on.measure * _sizes(load) + np.sqrt(on.measure) * load.oscillation
            terms = on.measure * load.modes[:, 0], size, load.integral_error
            sums += on.onto_cells(np.column_stack(terms))
        mismatch, size, error = map(bodies.sum, sums.T)
        wrong = np.abs(mismatch) > _COMPATIBLE * size + error
        if check and (wrong := wrong & (bodies.sum(1.0 * self.faint) == 0)).any():
            body = int(np.argmax(wrong))
            raise ValueError(
                "source and neumann are incompatible on the body that holds "
                f"{self.cells.locate(bodies.root & (bodies.number == body))}: it has no Dirichlet "
                f"or Robin boundary, so ∫f + ∫g must be 0, but the mismatch is "
                f"{mismatch[body]:.6g}. Balance the data, or add such a boundary."
            )
        density = self.density(f.modes.shape[1])
        mass, doubt = bodies.sum(volume * density.modes[:, 0]), bodies.sum(density.integral_error)
        level = bodies.spread(mismatch / mass)
        error = bodies.spread((error + np.abs(mismatch) * doubt / mass) / (mass - doubt))
        f.modes[:] -= level[:, None] * density.modes
        f.integral_error[:] += error * volume * density.modes[:, 0]
        varying = np.sqrt(volume * dense.squares(density.modes[:, 1:]))
        for target, source in zip(f[1:4], density[1:4], strict=True):
            target += (np.abs(level) + error) * source
        f.oscillation[:] += error * varying
        f.error[:] += error * varying
        return np.abs(level) + error + bodies.spread(4 * EPS * size / mass)

    def density(self, size: int) -> Projection:
        """Return the projection of the true volume per volume of the straight cells."""
        cells, degree = self.cells, reference.degree_of(self.cells.dim, size)
        if degree not in self._densities:
            parts, on = [Part("volume", 1, cells)], Simplices.of_cells(cells)
            field = Field("volume", parts, np.zeros(cells.count, int), "volume").frozen(cells)
            need = Need(degree, self.degree)
            self._densities[degree] = projection.project(on, field, field.evaluate, need)
        return self._densities[degree]

    def floating_mean(self, modes: Array) -> Array:
        """Return the mean of a polynomial over each cell's floating body, or 0."""
        density, volume = self.density(modes.shape[1]).modes, self.cells.volume
        means = np.einsum("nm,nm->n", density, modes) / density[:, 0]
        return self.bodies.mean(means, volume * density[:, 0])
