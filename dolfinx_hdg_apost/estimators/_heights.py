"""The residual of u* on each cell, in the mean square and at its largest.

docs/extremes.md derives the terms.
"""

from functools import partial

import numpy as np

from .._backend import Array, collective, parallel
from .._simplex import Simplices, dense, reference
from ..data import Field, Moments, projection, resolve
from ..equation import Load, Mass
from ..reconstruction import Residual
from ._certificate import Certificate
from ._rounding import value_rounding


def _fourth_means(field: Array) -> Array:
    """Return the fourth root of the mean of |field|⁴ on each cell."""
    (count, dim, size), result = field.shape, np.empty(len(field))
    degree, scale = reference.degree_of(dim, size), dense.norms(field).clip(1e-150)
    table, weights = reference.at_rule(dim, degree, 4 * degree), reference.rule(dim, 4 * degree)[1]
    for part in dense.batches(count, len(weights), 1 << 16):
        values = reference.apply(field[part] / scale[part, None, None], table)
        result[part] = np.square(np.einsum("niq,niq->nq", values, values)) @ weights
    return scale * result**0.25


def largest(modes: Array, dim: int) -> Array:
    """Bound the size of scalar or vector polynomials, closely if they vary little."""
    height = reference.height(dim, reference.degree_of(dim, modes.shape[-1]))
    return dense.norms(modes[..., :1]) + height * dense.norms(modes[..., 1:])


class Heights:
    """Bounds on the residual R_K of a certificate's u* in each cell. Making one is collective.

    Attributes:
        certificate: The certificate.
        plain: The norm of σ* − a∇u* where that is a polynomial, and else 0. R_K is the remainder.
        fourth: The same with its mean in L⁴, which is no less.
        fine: η with |R_K(v)| ≤ η ‖a^(1/2) ∇v‖, if v has the mean zero.
        crude: D with |R_K(v)| ≤ D √|K| times the mean of |a^(1/2) ∇v|, likewise.
        net: A bound on |R_K(1)|.
        in_masses: The largest gap between u* and the values for which σ* is balanced.
        jumps: The energy of such a gap on the cell's contacts, if it had that size everywhere.
        jump_traces: That with the trace constant in place of the root of the area.
        in_jumps: The `crude` bound for that gap, on functions that vanish in half the cell.
        far: The largest gap at a far end, and `in_masses` has none there.
        held: The largest gap between u* and the Dirichlet data.
        rounding: The part of `fine` that is round-off.
        sampled: Flags the cells in which some largest value is an estimate.
    """

    @np.errstate(invalid="ignore")
    def __init__(self, found: Certificate) -> None:
        self.certificate, own, terms = found, found.reconstruction, found.terms
        cells, metric, p = own.cells, found.operator.metric, found.operator.degree
        self._cells, self._degree, self.sampled = cells, p, np.zeros(cells.count, bool)
        self._weights = np.ones(cells.facets.shape) if cells.weights is None else cells.weights
        self.fine, self.crude, self.in_masses = np.zeros((3, cells.count))
        self.jumps, self.jump_traces, self.in_jumps, self.far = np.zeros((4, cells.count))
        self.net, self.rounding = terms.load_errors.copy(), terms.flux_rounding
        for load, residual in zip(found.loads.all, own.residuals, strict=False):
            self._add_mass(load, residual)
        for load in found.loads.sheets:
            gaps = self._gaps(load.on, load.field, 2 * load.modes) if load.field else 0.0
            self._add_largest(load, None, gaps, gaps)
        for field, part, size in q.parts if (q := found.loads.impressed) else ():
            self.crude += size * self._gaps(found.loads.source.on, field, part.modes)
        self.held = self._held()

        gradient, softer = own.unlifted_gradient, np.sqrt(terms.kappa_minus)
        stiffer = terms.kappa_plus / self._weights.max(axis=1)
        change = np.maximum(stiffer - 1, 1 - 1 / terms.kappa_minus)
        change *= ~(is_constant := found.operator.coefficient.is_constant)
        gap, is_plain = own.flux - metric.weighed(gradient), is_constant & (cells.weights is None)
        self.plain, self.fourth = is_plain * metric.norm(gap), np.zeros(cells.count)
        self.fourth[is_plain] = _fourth_means(gap[is_plain]) * np.sqrt(cells.volume[is_plain])
        self.crude += change * largest(gradient, cells.dim)
        self.crude += (
            ~is_plain * largest(gap, cells.dim) * self._over_weight(self._weights, 4 * p**2)
        )
        self.fine = softer * self.fine + ~is_plain * (terms.potential_distance + found.lifting)
        polynomial = (
            self.rounding + terms.sheets + terms.relative_rounding * (self.fine + self.plain)
        )
        self.fine += polynomial
        self.crude *= softer * np.sqrt(cells.volume)
        self.in_jumps *= softer * np.sqrt(cells.volume)
        self.jump_traces *= softer
        self.crude += 2 * reference.height(cells.dim, p + 1) * polynomial

    @staticmethod
    def _over_weight(weights: Array, gain: float) -> Array:
        """Bound a polynomial of size 1 over ω. Its slope has a `gain`, and it is 0 where ω is."""
        least = np.where(weights > 0, weights, np.inf).min(axis=1)
        return np.where(weights.all(axis=1), 1, gain) / least

    def _gaps(self, on: Simplices, field: Field, modes: Array, *, is_own: bool = True) -> Array:
        """Bound |f − q| on each simplex. If q `is_own`, it equals an f of no higher degree."""
        degree, result = reference.degree_of(on.dim, modes.shape[1]), np.zeros(len(on))
        if field.degree <= degree and is_own:
            return result
        rows = np.flatnonzero((field.degrees(on) > degree) | (not is_own))
        integrand = projection.integrand_of(
            on[rows], (field, partial(field.evaluate, singular=True))
        )
        leaves = resolve(integrand, Moments(max(degree, 1), self._degree))
        self.sampled[on.cell[rows[leaves.sampled]]] = True
        with collective(self._cells.comm):
            for found, rule in leaves.batches():
                fit, pieces, near = max(rule.fit, degree), found.pieces, found.near[:, 0]
                points, weights = reference.rule(on.dim, 2 * fit)
                own = reference.evaluate(pieces.restrict(modes[rows[pieces.owner]]), points)
                gaps = leaves.values(found, points)[..., 0] - own
                sizes = reference.height(on.dim, fit) * (np.sqrt(gaps**2 @ weights) + near) + near
                sizes[found.singular | found.sampled & ~integrand.is_opaque[pieces.owner]] = np.inf
                np.maximum.at(result, rows[pieces.owner], sizes)
        return result

    def _add_mass(self, load: Load, residual: Residual) -> None:
        """Add the residual on the simplices of a mass, and the gap in its values."""
        assert load.field is not None
        mass, on, norms = residual.mass, load.on, residual.oscillation.copy()
        gaps, size = np.zeros(len(on)), reference.size(on.dim, 1)
        height = reference.height(on.dim, self._degree + 1)
        gaps += self._gaps(on, load.field, load.modes - (load.added.modes if load.added else 0))
        if not mass.is_zero:
            uneven = self._gaps(on, mass.weight, linear := mass.in_modes(size))
            most = np.minimum(mass.most, largest(linear, on.dim) + uneven)
            gaps += uneven * largest(residual.value, on.dim)
            weighted = np.broadcast_to(residual.norm(), self.net.shape)[on.cell]
            potential = on.restrict(self.certificate.reconstruction.potential)
            apart = largest(residual.value - mass.seen(potential), on.dim) * (most > 0)
            least = (2 * linear[:, 0] - largest(linear, on.dim) - uneven).clip(0)
            # Where the mass is strong, its residual counts as a gap in the values.
            is_strong = least * self.certificate.operator.metric.oscillation_constant(on) ** 2 > 1
            is_strong &= mass.opposite(is_strong)
            is_far = (
                self.certificate.operator.ends.far[on.index]
                if on.facet is not None
                else np.zeros(len(on), bool)
            )
            added = np.sqrt(most) * weighted
            tallest = gaps + height * (gaps + (added + norms) / np.sqrt(on.measure))
            apart += np.where(is_strong, tallest / least.clip(1e-300), 0)
            norms += added * ~is_strong
            self.net += on.onto_cells(np.sqrt(on.measure) * added * ~is_strong)
            np.maximum.at(self.in_masses, on.cell, apart * ~(mass.is_contact | is_far))
            np.maximum.at(self.far, on.cell, apart * is_far)
            self._add_contacts(mass, most * mass.is_contact, apart)
            self._add_high_levels(mass, most * (mass.is_contact | is_far), apart)
        self.fine += on.onto_cells(
            self.certificate.operator.metric.oscillation_constant(on) * norms
        )
        sizes = gaps + height * (gaps + norms / np.sqrt(on.measure))
        self._add_largest(load, residual, sizes, gaps)

    def _add_contacts(self, mass: Mass, weights: Array, gaps: Array) -> None:
        """Add the `gaps` in the jumps, on the facets that have `weights`."""
        on, metric = mass.on[rows := weights > 0], self.certificate.operator.metric
        if len(on):
            sizes = gaps[rows] * np.sqrt(weights[rows])
            self.jumps += on.onto_cells(sizes * np.sqrt(on.measure))
            self.jump_traces += on.onto_cells(sizes * metric.trace_constant(on))

    def _add_high_levels(self, mass: Mass, weights: Array, gaps: Array) -> None:
        """Add the `gaps` on facets whose `weights` need not absorb what they take."""
        if not parallel.anywhere(self._cells.comm, rows := weights > 0):
            return
        on, weights, gaps = mass.on[rows], weights[rows], gaps[rows]
        metric = self.certificate.operator.metric
        if self._cells.radii is not None:
            weights = self._without_weight(on, mass.weight)
        self.in_jumps += metric.diameter * on.onto_cells(self._share(on) * 4 * weights * gaps)

    def _share(self, on: Simplices) -> Array:
        """Return the constant of the trace inequality in L¹, over the diameter."""
        return (on.dim + 4) / (2 * on.dim + 2) * on.measure / self._cells.volume[on.cell]

    def _add_largest(
        self, load: Load, residual: Residual | None, sizes: Array | float, gaps: Array | float
    ) -> None:
        """Add a residual with some largest `sizes`, which is a polynomial but for the `gaps`."""
        on, diameter = load.on, self.certificate.operator.metric.diameter
        if on.corners is None:
            weights = self._weights
            constant = 1 / np.maximum(2 * weights.min(axis=1), weights.max(axis=1) / 2.5)
            self.crude += constant * diameter * sizes
            return
        weights = self._weights[on.cell[:, None], on.corners]
        factor = self._over_weight(weights, 2 * (self._degree + 1) ** 2)
        over = sizes * factor
        if self._cells.radii is not None and load.field:
            # Where a facet ends on the axis, each term is bounded over ω by itself.
            rows = np.flatnonzero(~weights.all(axis=1) & (gaps > 0))
            terms = self._without_weight(on[rows], load.field)
            if residual and not residual.mass.is_zero:
                value = largest(residual.value[rows], 1)
                terms += 2 * value * self._without_weight(on[rows], residual.mass.weight)
            over[rows] += terms * (1 + factor[rows] * weights[rows].max(axis=1))
        self.crude += diameter * on.onto_cells(
            self._share(on) * over * ~self.certificate.operator.fixed[on.index]
        )

    def _without_weight(self, on: Simplices, field: Field) -> Array:
        """Bound a datum of a body of revolution over ω."""
        plain = field.pulled_back(self._cells, "section")
        return self._gaps(on, plain, np.zeros((len(on), 1)), is_own=False)

    def _held(self) -> Array:
        """Bound |g − u*| on the Dirichlet facets, with the round-off in all values of u*."""
        own = self.certificate.reconstruction
        on = Simplices.of_facets(self._cells, own.operator.given)
        result, g = np.zeros(self._cells.count), self.certificate.loads.forcing.dirichlet
        np.maximum.at(result, on.cell, self._gaps(on, g, on.restrict(own.potential)))
        noise = value_rounding(own, Simplices.of_cells(self._cells))
        return result + reference.height(self._cells.dim, self._degree) * noise
