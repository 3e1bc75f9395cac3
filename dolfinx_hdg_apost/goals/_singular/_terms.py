"""u(x₀) = (φ, ∇u) + (w, u) + <ψ, u> + L(G), for a singular G. docs/intervals.md derives it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._backend import Array, collective, parallel
from ..._simplex import EPS, Points, Simplices, dense, reference
from ...data import (
    Datum,
    Field,
    Integrand,
    Moments,
    Node,
    Pieces,
    Projection,
    Sample,
    Scaling,
    Table,
    apply,
    dot,
    number,
    radial,
    terminal,
)
from ...equation import AdjointLoads, Load, Mass, Operator
from ...estimators import Certificate
from ._core import Core
from ._graded import graded, integrand_of, largest, project
from ._singularity import Graphs, Singularity

# ∫ |v − v̄_K|/r over a plane disc of the radius ε is at most this times √ε (h³/|K|) ‖∇v‖_K. The
# number is Catalan's constant.
_HARDY = math.sqrt(32 * math.pi**4 * 0.91597) / 3


def _with_core(
    found: Projection, on: Simplices, core: Core, size: Array, square: Array | float
) -> None:
    """Add to a projection's errors a function in the core, with some norms in L¹ and L²."""
    height = reference.height(on.dim, reference.degree_of(on.dim, found.modes.shape[1]))
    found.integral_error[core.rows] += size
    found.error[core.rows] += height * size / np.sqrt(on.measure[core.rows])
    found.oscillation[core.rows] += square


def _on_all_cells(found: Projection, on: Simplices) -> Projection:
    result = Projection.exact(np.zeros((on.cells.count, found.modes.shape[1])))
    for target, source in zip(result[:4], found, strict=False):
        target[on.cell] = source
    return result


class SingularTerms:
    """The parts of the functional. All methods are collective.

    Attributes:
        sampled: Flags the cells on which some part was merely sampled.
        jumps: Flags the cells in which a may jump at the point.
    """

    def __init__(self, singular: Singularity, primal: Certificate) -> None:
        self._singular = singular
        self._operator = primal.operator
        self._cells = primal.operator.cells
        self._loads, self._accuracy = primal.loads, min(max(4 * primal.accuracy, 1e-7), 0.3)
        self.sampled, self.jumps = np.zeros((2, self._cells.count), bool)

    def _project(
        self, integrand: Integrand, degree: int, order: int, least: float = 0, accuracy: float = 0
    ) -> tuple[list[Projection], Pieces, Core]:
        wanted = Moments(degree, order, accuracy=accuracy or self._accuracy, singular="integrable")
        results, pieces = project(self._singular, integrand, wanted, least)
        core, on = Core(self._singular, pieces), integrand.on
        self.sampled[on.cell[results[0].sampled]] = True
        self.sampled[on.cell[core.rows[core.sampled]]] = True
        self.jumps[on.cell[core.rows[core.jumps]]] = True
        return results, pieces, core

    def _largest(
        self, field: Field, on: Simplices, pieces: Pieces, core: Core, scaling: Scaling = "value"
    ) -> Array:
        """Return a bound on a datum in the core."""

        def build(graphs: Graphs, datum: Sequence[Node]) -> Sequence[Node]:
            return graphs.mapping.scaled(datum, scaling).outputs

        sizes, sampled = largest(integrand_of(self._singular, on, field, build, 1), pieces)
        self.sampled[on.cell[sampled]] = True
        return sizes[core.rows]

    def _field(self, p: int) -> AdjointLoads:
        """Return (φ, ∇v), for φ = Σ − a∇G."""
        singular = self._singular
        cells = self._cells
        metric = self._operator.metric
        d = self._cells.dim
        on = Simplices(cells, np.flatnonzero(singular.support & ~singular.is_exact))
        whiten = np.ascontiguousarray(metric.whiten.transpose(1, 2, 0))

        def build(graphs: Graphs, a: Sequence[Node]) -> list[Node]:
            field = singular.field(graphs, a)
            return [
                dot([terminal(Table(w)) for w in whiten[i, : i + 1]], field[: i + 1])
                for i in range(d)
            ]

        integrand = integrand_of(singular, on, singular.coefficient, build, d)
        parts, _, core = self._project(integrand, p - (cells.weights is not None), p)
        size = core.bounds.field * np.linalg.norm(metric.whiten[on.cell[core.rows]], axis=(1, 2))
        remainder, error, defect = np.zeros((3, cells.count))
        remainder[on.cell], error[on.cell] = (
            np.linalg.norm([part[i] for part in parts], axis=0) for i in (1, 2)
        )
        inner = on.cell[core.rows]
        height = reference.height(d, p) / np.sqrt(cells.volume[inner])
        error[inner] += height * size * core.integral(1)
        defect[inner] = size * np.sqrt(core.integral(2, 1))
        modes = np.stack([part.modes for part in parts], axis=1)
        modes = dense.product(metric.root[on.cell], modes)
        if cells.weights is not None:
            # On the axis ω is at most r over the mean radius.
            heaviest = cells.weights.max(axis=1)
            mean = cells.circumference / (2 * np.pi * (cells.depth or 1))
            defect *= np.sqrt(1 / mean if singular.is_spatial else heaviest)
            modes = reference.weighed(modes, cells.weights[on.cell])
            defect += np.sqrt(heaviest) * remainder
        else:
            defect += remainder
        loads = AdjointLoads.of_field(cells, on.cell, modes).with_round_off(cells, on.cell, modes)
        return loads._replace(defect=defect, remainder=remainder, error=error)

    def _source(self, factors: Array, p: int) -> Projection:
        """Return w, which is Γ det J times some factors."""
        singular, cells = self._singular, self._cells
        on = Simplices.flagged(cells, singular.support)

        def build(graphs: Graphs, _: Sequence[Node]) -> list[Node]:
            return [terminal(Table(factors)) * graphs.fundamental * graphs.mapping.determinant]

        (found,), _, core = self._project(
            integrand_of(singular, on, self._zero(on), build, 1), p, p
        )
        size = np.abs(factors[on.cell[core.rows]]) * core.bounds.fundamental
        size *= core.density / singular.girth
        _with_core(found, on, core, size * core.integral(1), size * np.sqrt(core.integral(2)))
        return _on_all_cells(found, on)

    def _uptake(self, p: int) -> Projection:
        """Return the part −r G of w."""
        singular, cells = self._singular, self._cells
        r = self._operator.cell_mass.weight.pulled_back(cells, "value")
        on = Simplices.flagged(cells, singular.support & (r.choice >= 0))

        def build(graphs: Graphs, rate: Sequence[Node]) -> list[Node]:
            return [*graphs.mapping.scaled([-dot(rate, [graphs.value])], "volume").outputs]

        (found,), pieces, core = self._project(integrand_of(singular, on, r, build, 1), p, p)
        size = self._largest(r, on, pieces, core) * core.value * core.density
        _with_core(found, on, core, size * core.integral(1, 1), size * np.sqrt(core.integral(2, 2)))
        return _on_all_cells(found, on)

    def negative(self, mass: Mass, p: int) -> Projection:
        """Return −G, whose core on an axis is square integrable in a mass alone.

        So `oscillation` has the core's norm in that, over the root of its `most`, and
        `integral_error` has its norm in L¹.
        """
        singular, on = self._singular, Simplices.flagged(self._cells, self._singular.support)
        integrand = integrand_of(singular, on, self._zero(on), lambda own, _: [-own.value], 1)
        (found,), pieces, core = self._project(integrand, p, p)
        weight = self._largest(mass.weight.pulled_back(self._cells, "value"), on, pieces, core)
        weight *= core.density / mass.most[on.cell[core.rows]].clip(1e-300)
        norms = core.integral(1), np.sqrt(weight * core.integral(2, 1))
        _with_core(found, on, core, core.value * norms[0], core.value * norms[1])
        return _on_all_cells(found, on)

    def _zero(self, on: Simplices) -> Field:
        shape = self._cells.count if on.facet is None else self._cells.facets.shape
        return Field("zero", [], np.full(shape, -1))

    def _sheet(self, p: int) -> AdjointLoads:
        """Return ψ = −[Σ·n] − c G, with the defect of what its oscillation leaves out."""
        singular, cells, operator = self._singular, self._cells, self._operator
        c, steps = operator.boundary_mass.weight.pulled_back(cells, "value"), singular.rim
        # G has no jump at a contact.
        c = replace(c, choice=np.where(cells.whole.boundary, c.choice, -1))
        has_mass = (c.choice >= 0) & cells.per_facet(singular.support)
        # On Dirichlet facets ψ only meets g. In time, one adjoint serves several of those.
        is_zero = all(part.is_zero for part in self._loads.forcing.dirichlet.parts)
        is_idle = operator.given & (is_zero and not operator.is_transient)
        on = Simplices.of_facets(cells, ((steps > 0) | has_mass) & ~is_idle)

        def build(graphs: Graphs, rate: Sequence[Node]) -> list[Node]:
            (loss,) = graphs.mapping.scaled([dot(rate, [graphs.value])], "surface").outputs
            return [-terminal(Table(steps)) * singular.outflow(graphs) - loss]

        # Round-off in the point's position shows on curved facets, the more so in a small core.
        bent = (steps > 0) & singular.place.facets & cells.per_facet(cells.kinds > 0)
        reach = parallel.largest(cells.comm, cells.reach[bent.any(axis=1)])
        rest = parallel.largest(cells.comm, cells.rest(np.nonzero(bent)[0])[0])
        least = math.sqrt((256 * EPS * reach + 8 * rest) * singular.radius)
        (found,), pieces, core = self._project(integrand_of(singular, on, c, build, 1), p, p, least)
        inner, defect = on[core.rows], np.zeros(cells.count)
        size = (
            steps[inner.index] * core.bounds.normal
            + self._largest(c, on, pieces, core) * core.value
        )
        size *= core.density
        misplaced = (bent * steps)[inner.index] * core.bounds.misplaced * core.density
        mass = size * core.integral(1, 1) + misplaced
        if cells.dim == 2:
            _with_core(found, on, core, mass, size * np.sqrt(core.integral(2, 2)))
        else:
            _with_core(found, on, core, mass, 0.0)
            shapes = (cells.diameter**3 / cells.volume)[inner.cell]
            softness = np.linalg.norm(operator.metric.whiten[inner.cell], axis=(1, 2))
            defect = inner.onto_cells(_HARDY * size * np.sqrt(core.radius) * shapes * softness)
        return AdjointLoads(
            None, (Load(on, found),), defect, blur=inner.onto_cells(misplaced) * (not rest)
        )

    def loads(self, adjoint: Operator) -> AdjointLoads:
        """Return the loads of the adjoint problem."""
        p, cells = adjoint.degree, self._cells
        loads = self._field(p).plus(self._sheet(p))
        assert loads.source is not None
        source, factors = loads.source, self._singular.source
        source = source if factors is None else source.plus(self._source(factors, p))
        source = source if adjoint.cell_mass.is_zero else source.plus(self._uptake(p))
        notes = [
            f"The goal cannot be enclosed, since the coefficient may jump inside a cell at "
            f"{self._singular.place}. Put that interface on facets of the mesh."
        ] * parallel.anywhere(cells.comm, self.jumps)
        return loads._replace(source=source, notes=tuple(notes), assumptions=self.assumptions())

    def assumptions(self) -> tuple[str, ...]:
        """Return a sentence if anything is not proven."""
        place, comm = self._singular.place, self._cells.comm
        has_rest = parallel.anywhere(comm, self._cells.rest(place.on.cell) > 0)
        if has_rest and not self._singular.bears_rest:
            return (f"The angles at {place} were taken from curves that are not quite exact.",)
        if not parallel.anywhere(comm, self.sampled):
            return ()
        return (f"The data were sampled in their products with the singularity at {place}.",)

    def _tested(self, field: Field, on: Simplices, sizes: bool = False) -> Array:
        """Return each cell's part of the integral of a datum times G, or of |G|, and its error."""
        scaling: Scaling = "volume" if on.facet is None else "surface"

        def build(graphs: Graphs, datum: Sequence[Node]) -> list[Node]:
            value = apply(np.absolute, graphs.value) if sizes else datum[0] * graphs.value
            return [*graphs.mapping.scaled([value], scaling).outputs]

        integrand = integrand_of(self._singular, on, field, build, 1)
        (found,), pieces, core = self._project(integrand, 0, self._operator.degree)
        is_pulled = on.facet is None and not sizes
        size = (
            1
            if sizes
            else self._largest(field, on, pieces, core, "volume" if is_pulled else "value")
        )
        profile = core.integral(1) if is_pulled else core.density * core.integral(1, 1)
        found.integral_error[core.rows] += size * core.value * profile
        shares = 1 if on.facet is None else np.where(self._cells.boundary[on.index], 1, 0.5)
        both = shares * np.array([on.measure * found.modes[:, 0], found.integral_error])
        return on.onto_cells(both.T).T

    def _against_gradient(self, field: Field, axis: Array) -> Array:
        """Return each cell's part of ∫ q ∂G, for the component along an axis, and of its error."""
        on = Simplices.flagged(self._cells, self._singular.support & (field.choice >= 0))

        def build(graphs: Graphs, q: Sequence[Node]) -> list[Node]:
            value = dot(q, [dot(axis, graphs.mapping.gradient(graphs.value))])
            return [*graphs.mapping.scaled([value], "volume").outputs]

        integrand = integrand_of(self._singular, on, field, build, 1)
        (found,), pieces, core = self._project(integrand, 0, self._operator.degree)
        found.integral_error[core.rows] += self._largest(field, on, pieces, core) * core.steepness()
        return on.onto_cells(np.c_[on.measure * found.modes[:, 0], found.integral_error]).T

    def crossing(self, factors: Array, distance: Sequence[Node], level: float) -> Array:
        """Return each cell's part of ∫ factors (g − level)/|distance|, and of its error."""
        on, field = Simplices.of_facets(self._cells, factors != 0), self._loads.forcing.dirichlet

        def build(graphs: Graphs, g: Sequence[Node]) -> list[Node]:
            return [terminal(Table(factors)) * (g[0] - level) * apply(radial, 1, *distance)]

        def steepness(graphs: Graphs, g: Sequence[Node]) -> Sequence[Node]:
            if isinstance(g[0].terminal, Sample):
                return [(g[0] - level) * apply(radial, 1, *distance)]
            return [sum(map(np.absolute, graphs.mapping.slopes(g)), number(0))]

        (found,), pieces, core = self._project(
            integrand_of(self._singular, on, field, build, 1), 0, self._operator.degree
        )
        slopes, sampled = largest(integrand_of(self._singular, on, field, steepness, 1), pieces)
        self.sampled[on.cell[sampled]] = True
        sizes = np.abs(factors[on.index]) * slopes
        found.integral_error[core.rows] += sizes[core.rows] * core.radius
        return on.onto_cells(np.transpose([on.measure * found.modes[:, 0], found.integral_error])).T

    def _by_facets(self, f: Field, flags: Array) -> Array:
        """Return `_tested` for cells on which f is constant and χ is 1, by Gauss's theorem."""
        singular, cells, own = self._singular, self._cells, np.zeros(self._cells.count)
        inside = Simplices.flagged(cells, flags)
        with collective(cells.comm):
            own[flags] = f.evaluate(Points(inside, reference.nodes(cells.dim, 0)))[:, 0]
        steps = cells.per_facet(own) - cells.across(cells.per_facet(own))
        is_flat = singular.place.facets & cells.per_facet(cells.kinds == 0)
        on = Simplices.of_facets(cells, np.where(cells.boundary, steps != 0, steps > 0) & ~is_flat)

        def build(graphs: Graphs, _: Sequence[Node]) -> list[Node]:
            value = terminal(Table(steps)) * singular.primitive(graphs)
            return [*graphs.mapping.scaled([value], "surface").outputs]

        # The terms of a thin or a far source cancel.
        reach = np.abs(steps[on.index]) * on.measure * singular.distances(cells.x[on.cell, 0])
        sums = parallel.reduced(cells.comm, [np.abs(own) @ cells.volume, reach.sum()])
        accuracy = self._accuracy * math.sqrt(sums[0] / (sums.max() or 1))
        integrand = integrand_of(singular, on, self._zero(on), build, 1)
        (found,), _, core = self._project(integrand, 0, self._operator.degree, accuracy=accuracy)
        size = np.abs(steps[on[core.rows].index]) * core.value * core.length * core.density
        found.integral_error[core.rows] += size * core.integral(1, 1)
        values = on.measure * found.modes[:, 0]
        errors = found.integral_error + 16 * EPS * np.abs(values)
        return on.onto_cells(np.column_stack([values, errors])).T

    def held(self, z: Field) -> Field:
        """Return the adjoint's Dirichlet data −G, given those that are 0."""
        singular, cells = self._singular, self._cells
        if singular.is_local or not parallel.anywhere(cells.comm, z.choice >= 0):
            return z
        part = Datum.of_graph("goal", -singular.unmoved)
        field = Field("goal", [part], np.minimum(z.choice, 0)).frozen(cells)
        return replace(field, graded=lambda on: graded(singular, Pieces.whole(on))[0])

    def offset(self) -> Array:
        """Return each cell's part of L(G), and of its error."""
        cells, fields, support = self._cells, self._loads.forcing, self._singular.support
        result = np.zeros((2, cells.count))
        for field in (fields.source, fields.natural, fields.sheet):
            is_zero = [part.is_zero for part in field.plain]
            flags = (~np.array([*is_zero, True])[field.origin].T & support).T
            if field is fields.source and not self._singular.is_local:
                is_even = np.array([*(part.degree == 0 for part in field.plain), False])
                even = flags & is_even[field.origin] & (self._singular.hats == 1).all(axis=1)
                if parallel.anywhere(cells.comm, even):
                    result += self._by_facets(field.pulled_back(cells, "value"), even)
                flags &= ~even
            if parallel.anywhere(cells.comm, flags):
                on = Simplices.flagged(cells, flags)
                result += self._tested(field.pulled_back(cells, "value"), on)
        for field, axis in zip(fields.impressed, cells.frame, strict=False):
            result += self._against_gradient(field, axis)
        if level := self._loads.level:
            lost = Field("source", [Datum("source", -level, cells)], np.zeros(cells.count, int))
            result += self._tested(lost.frozen(cells), Simplices.flagged(cells, support))
        if self._operator.bodies.count:
            # A floating body's f has lost a constant, which is too small to need many digits.
            on = Simplices.flagged(cells, support & (self._loads.shift > 0))
            accuracy, self._accuracy = self._accuracy, 10
            result[1] += self._loads.shift * self._tested(self._zero(on), on, sizes=True).sum(
                axis=0
            )
            self._accuracy = accuracy
        return result
