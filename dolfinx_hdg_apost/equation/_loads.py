"""The right side of the equation, for the problem or for an adjoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, collective, parallel, stage
from .._simplex import EPS, Cells, Glued, Rise, Simplices, dense, reference
from ..data import Field, Moments, Projection, projection
from ..problem import Statement
from ._ends import Level
from ._impressed import Impressed, project_flux
from ._operator import Operator

# A mismatch below this share of the data's size is round-off.
_COMPATIBLE = 1e-9


class Load(NamedTuple):
    """A term (f, v) on cells or on facets. An interior facet sums its two cells' loads."""

    on: Simplices
    projection: Projection
    field: Field | None = None  # The datum that was projected, if any.
    added: Projection | None = None  # The part of `projection` that the datum does not give.

    @classmethod
    def shared(cls, on: Simplices, found: Projection, field: Field | None = None) -> "Load":
        """Return the load that was projected from both sides of each interior facet."""
        return cls(on, found.times(np.where(on.cells.plain.boundary[on.index], 1, 0.5)), field)

    @classmethod
    def of_charges(cls, operator: Operator, charges: Array) -> "Load":
        """Return the load that gives each floating conductor a flux. Collective."""
        conductors, on = operator.conductors, operator.conductors.on
        modes = np.zeros((len(on), reference.size(on.dim, operator.degree)))
        modes[:, 0] = conductors.spread(charges / conductors.sum(on.cells.area))[on.index]
        return cls(on, Projection.exact(modes))

    @property
    def modes(self) -> Array:
        """The modes of the projection."""
        return self.projection.modes

    @property
    def evaluation_error(self) -> Array | float:
        """The round-off in the datum's values that the errors of `projection` leave out."""
        return self.field.evaluation_error(self.on) if self.field else 0.0


class AdjointLoads(NamedTuple):
    """The loads of a goal or of an impressed flux: (w, v) + Σ <ψ, v> + (φ − φ_h, ∇v).

    A polynomial φ_h is integrated by parts, and so is in w and ψ. The three norms are in the
    metric of ā, with an entry for each cell.
    """

    source: Projection | None = None  # w, of degree p.
    sheets: tuple[Load, ...] = ()  # Each ψ.
    defect: Array | float = 0.0  # The dual norm of the loads that w and ψ leave out.
    remainder: Array | float = 0.0  # ‖(φ − φ_h)/ω‖.
    error: Array | float = 0.0  # The norm of its projection to the degree of φ_h/ω.
    blur: Array | float = 0.0  # The part of the error in each net load that no mesh lowers.
    notes: tuple[str, ...] = ()  # Why the loads do not stand for their goal.
    assumptions: tuple[str, ...] = ()  # On data that were sampled for the loads.

    def plus(self, other: "AdjointLoads") -> "AdjointLoads":
        """Return the sum of two, of which the first has a source."""
        assert self.source is not None
        source = self.source.plus(other.source) if other.source else self.source
        pairs: Any = zip(self[1:], other[1:], strict=True)
        return AdjointLoads(source, *(a + b for a, b in pairs))

    @classmethod
    def of_field(cls, cells: Cells, cell: Array, field: Array) -> "AdjointLoads":
        """Return (φ_h, ∇v), for the modes of φ_h on some cells, (m, dim, modes)."""
        d, p = cells.dim, reference.degree_of(cells.dim, field.shape[2])
        gradients, source = cells.gradients[cell], np.zeros((cells.count, field.shape[2]))
        along = np.einsum("nfi,nim->nfm", gradients, field)
        source[cell] = -np.tensordot(along[:, 1:], reference.derivative(d, p), 2)
        flags = np.zeros(cells.facets.shape, bool)
        flags[cell] = True
        normal = np.einsum("nfm,fmk->nfk", along, reference.trace(d, p, p), optimize=True)
        normal /= -np.linalg.norm(gradients, axis=2, keepdims=True)
        load = Projection.exact(normal.reshape(-1, normal.shape[2]))
        return cls(Projection.exact(source), (Load(Simplices.of_facets(cells, flags), load),))

    def with_round_off(self, cells: Cells, cell: Array, field: Array) -> "AdjointLoads":
        """Add that of the net loads to those `of_field`, in place."""
        assert self.source is not None
        # The net load of a cell is a sum over its facets of ∇λ·φ_h, whose terms may cancel.
        terms = np.linalg.norm(np.abs(cells.gradients[cell]) @ np.abs(field), axis=2).sum(axis=1)
        self.source.integral_error[cell] += cells.dim**2 * EPS * terms * cells.volume[cell]
        return self

    @classmethod
    def of_impressed(cls, cells: Cells, q: Impressed) -> "AdjointLoads":
        """Return (q, ∇v)."""
        every, heaviest = (
            np.arange(cells.count),
            1 if cells.weights is None else cells.weights.max(axis=1),
        )
        loads = cls.of_field(cells, every, q.modes).with_round_off(cells, every, q.modes)
        defect = np.sqrt(heaviest) * q.remainder
        return loads._replace(defect=defect, remainder=q.remainder, error=q.error)


@dataclass(frozen=True, kw_only=True)
class Forcing:
    """The frozen data of the right side, which can be projected to any degree."""

    source: Field
    dirichlet: Field
    natural: Field
    sheet: Field
    impressed: Sequence[Field] = ()  # The components of q, for a problem and not for an adjoint.
    charges: Array | None = None  # The flux of each floating conductor.
    rises: Array | None = None  # That of each pair of periodic sides.
    is_balanced: bool = False  # Whether f is meant to lose any mismatch, on a single body.
    # Returns a goal's further loads, for an operator's degree. Collective.
    adjoint_loads: Callable[[Operator], AdjointLoads] | None = None

    @property
    def fields(self) -> list[Field]:
        """All data."""
        return [self.source, self.dirichlet, self.natural, self.sheet, *self.impressed]


@dataclass(frozen=True, kw_only=True)
class Loads:
    """A `Forcing`, projected for an operator's degree p."""

    forcing: Forcing
    source: Load  # f, of degree p unless f has a lower one.
    natural: Load  # g on the natural facets.
    sheets: tuple[Load, ...]  # The other loads on facets. All ranks have as many.
    dirichlet_trace: Array  # P_M g on the Dirichlet facets.
    dirichlet_remainder: Array  # The mean square of g − P_M g on each Dirichlet facet.
    adjoint_loads: AdjointLoads  # `source` and `sheets` include them.
    impressed: Impressed | None = None  # The `adjoint_loads` stand for it.
    rise: Rise | None = None  # A function with the rises, unless they are all 0.
    far: Level | None = None  # In open space, the values to which u tends.
    level: float = 0.0  # The constant that f has lost if the forcing `is_balanced`.
    shift: Array | float = 0.0  # A bound on what else it has lost on each floating cell.

    @property
    def all(self) -> tuple[Load, ...]:
        """The loads beside the operator's masses, in their order, and then the sheets."""
        return self.source, self.natural, *self.sheets

    def less_impressed(self, operator: Operator, flux: Array) -> Array:
        """Return σ for the whitened modes of a∇u."""
        if self.impressed is None:
            return flux
        modes = reference.resized(self.impressed.modes, flux.shape[2])
        return flux - dense.product(operator.metric.whiten, modes)

    def sheet_moments(self, count: int) -> Array:
        """Return the integrals of `sheets` against the first modes, (n, dim + 1, count)."""
        result = np.zeros((*self.source.on.cells.facets.shape, count))
        for load in self.sheets:
            result[load.on.index] += load.on.measure[:, None] * load.modes[:, :count]
        return result


def _balance(operator: Operator, loads: Loads, check: bool) -> Loads:
    """Take the mismatch of the data on each floating body off the source."""
    cells, bodies, volume = operator.cells, operator.bodies, operator.cells.volume
    f, sums = loads.source.projection, np.zeros((cells.count, 3))
    for on, found, *_ in loads.all:
        size = on.measure * dense.norms(found.modes) + np.sqrt(on.measure) * found.oscillation
        terms = on.measure * found.modes[:, 0], size, found.integral_error
        sums += on.onto_cells(np.column_stack(terms))
    mismatch, size, error = map(bodies.sum, sums.T)
    wrong = np.abs(mismatch) > _COMPATIBLE * size + error
    is_meant = loads.forcing.is_balanced and bodies.count == 1
    if (
        check
        and not is_meant
        and (wrong := wrong & (bodies.sum(1.0 * operator.may_absorb) == 0)).any()
    ):
        body = int(np.argmax(wrong))
        if parallel.anywhere(cells.comm, cells.beyond & (bodies.number == body)):
            raise ValueError(
                f"A net flux of {mismatch[body]:.6g} would leave into an open plane, slab or "
                "channel, so u would grow for ever and have no finite energy. Balance the loads, "
                "or hold or cool a conductor or a side."
            )
        raise ValueError(
            "source and neumann are incompatible on the body that holds "
            f"{cells.locate(bodies.root & (bodies.number == body))}: nothing holds or cools it, "
            f"so ∫f + ∫g{' + the fluxes of Floating' * bool(operator.conductors.count)} must be 0, "
            f"but the mismatch is {mismatch[body]:.6g}. Balance the data, "
            "or hold or cool a part of its boundary."
        )
    density = operator.density(f.modes.shape[1])
    whole, doubt = bodies.sum(volume * density.modes[:, 0]), bodies.sum(density.integral_error)
    level = bodies.spread(mismatch / whole)
    error = bodies.spread((error + np.abs(mismatch) * doubt / whole) / (whole - doubt))
    error += 4 * EPS * np.abs(level)
    f.modes[:] -= level[:, None] * density.modes
    f.integral_error[:] += error * volume * density.modes[:, 0]
    varying = np.sqrt(volume * dense.squares(density.modes[:, 1:]))
    for target, source in zip(f[1:4], density[1:4], strict=True):
        target += (np.abs(level) + error) * source
    f.oscillation[:] += error * varying
    f.error[:] += error * varying
    shift = np.abs(level) * (not is_meant) + error + bodies.spread(4 * EPS * size / whole)
    return replace(loads, level=is_meant * float(mismatch[0] / whole[0]), shift=shift)


def _far_level(operator: Operator, trace: Array, g: Array, check: bool) -> Level:
    """Return what the Dirichlet data, the ambient values and any reaction ask for. Collective."""
    c, r = operator.boundary_mass.mean, operator.cell_mass.mean
    is_asked = (c > 0) & ~operator.boundary_mass.is_contact | (g != 0)
    ambient = np.where(c > 0, g / np.where(c > 0, c, 1), np.inf)[is_asked]
    cells = operator.dirichlet.cell, operator.natural.cell[is_asked], np.flatnonzero(r > 0)
    found = operator.ends.level(np.concatenate(cells), np.r_[trace, ambient, 0 * r[r > 0]])
    if check and found.clash:
        raise ValueError(
            f"u has no finite energy beyond infinite, as from {found.clash}. The sides that go on "
            "must be insulated, or held or cooled to one value. That is 0 if the cells have a "
            f"{operator.cell_mass.name}, and initial if they have a capacity. It cannot vary in "
            "time."
        )
    return found


def _rise(operator: Operator, rises: Array | None, check: bool) -> Rise | None:
    """Return a function with some rises, unless they vanish. Collective."""
    if rises is None or not rises.any() or not isinstance(cells := operator.cells.whole, Glued):
        return None
    found = cells.rise(rises)
    if place := cells.locate((found.steps != 0) & cells.beyond[:, None]):
        found = found._replace(clash=place)
    if check and found.clash:
        raise ValueError(
            f"periodic has rises that no u of finite energy takes, as near {found.clash}. Around a "
            "corner they must sum to 0, and so must one whose sides go on beyond infinite."
        )
    return found


def project_loads(operator: Operator, forcing: Forcing, *, check: bool = False) -> Loads:
    """Return the loads for an operator. Collective.

    On a floating body f loses its mean. With `check`, data that no solution fits are refused.
    """
    cells, p, q, held = operator.cells, operator.degree, operator.degrees.trace, operator.dirichlet
    with collective(cells.comm):
        # The bound holds for any trace, so one generous rule is enough here.
        exactness = 2 * q + int(min(forcing.dirichlet.degree, 14))
        trace, remainder = projection.by_rule(held, forcing.dirichlet.evaluate, q, exactness)

    def project(field: Field, on: Simplices, degree: int, floor: float) -> Projection:
        wanted = Moments(degree, p, floor=floor, impact=operator.softness)
        return projection.project(on, field, partial(field.evaluate, singular=True), wanted)

    # Data that are all round-off, like the Laplacian of a harmonic function, are judged against the
    # flux that the other data drive.
    levels = np.abs(trace[:, 0] - parallel.mean(cells.comm, trace[:, 0], held.measure))
    flux = operator.softest * parallel.mean(cells.comm, levels, held.measure) / cells.extent
    g = project(forcing.natural, operator.natural, p, flux)
    inflow = operator.natural.measure * dense.norms(g.modes) * (operator.boundary_mass.mean == 0)
    flux += parallel.total(cells.comm, inflow) / cells.extent ** (cells.dim - 1)
    further = forcing.adjoint_loads(operator) if forcing.adjoint_loads else AdjointLoads()
    if impressed := project_flux(operator, forcing.impressed) if forcing.impressed else None:
        further = AdjointLoads.of_impressed(cells, impressed)
    sheets, everywhere = further.sheets, operator.cell_mass.on
    if forcing.sheet.parts:
        on = Simplices.of_facets(cells, forcing.sheet.choice >= 0)
        sheets += (Load.shared(on, project(forcing.sheet, on, p, flux), forcing.sheet),)
    if forcing.charges is not None and forcing.charges.any():
        sheets += (Load.of_charges(operator, forcing.charges),)
    is_low = forcing.source.degree < p and (cells.is_plain or not operator.bodies.count)
    degree = max(operator.degrees.cell, p - (is_low and not further.source))
    f = project(forcing.source, everywhere, degree, flux / cells.extent)
    f = f.plus(further.source) if further.source else f
    loads = Loads(
        forcing=forcing,
        source=Load(everywhere, f, forcing.source, further.source),
        natural=Load(operator.natural, g, forcing.natural),
        sheets=sheets,
        dirichlet_trace=trace,
        dirichlet_remainder=remainder,
        adjoint_loads=further,
        impressed=impressed,
        rise=_rise(operator, forcing.rises, check),
        far=_far_level(operator, trace[:, 0], g.modes[:, 0], check)
        if operator.ends.count
        else None,
    )
    return _balance(operator, loads, check) if operator.bodies.count else loads


@stage("discretize")
def present_loads(statement: Statement, operator: Operator, *, check: bool = True) -> Loads:
    """Return a problem's loads, for the values that its data have now. Collective."""
    names = "source", "dirichlet", "natural", "sheet"
    fields: Any = {name: statement.fields[name].frozen(operator.cells) for name in names}
    fields["impressed"] = [field.frozen(operator.cells) for field in statement.impressed]
    fields |= {"charges": statement.charges(), "rises": statement.rises()}
    forcing = Forcing(**fields, is_balanced=statement.is_balanced())
    return project_loads(operator, forcing, check=check)
