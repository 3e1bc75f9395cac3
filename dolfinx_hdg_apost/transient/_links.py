"""What joins a drive to a goal: two roots, and what the output does just after a step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import dense
from ..equation import Mass
from ..intervals import Interval, Pairing
from ._band import Band, Channel
from ._contour import Contour, Errors
from ._courses import Course
from ._drives import UNIT_STEP, Start, is_set
from ._reduced import Panels, Reduced, Transfer


class Reach(NamedTuple):
    """How an output meets some loads at once."""

    may_jump: bool
    monotone: int  # As for a `Functional`, but 0 if a step's response need not be.
    direct: tuple[float, float]  # The flux that the loads themselves give, and its error.
    weight: float  # The norm of the goal's weight in 1/m, or inf if the goal is more than that.


def reach_of(pairing: Pairing, capacity: Mass, *, has_start: bool) -> Reach:
    """Return how the goal meets the loads. Collective."""
    functional, operator, loads = pairing.functional, pairing.primal.operator, pairing.primal.loads
    cells, comm, forcing = operator.cells, operator.cells.comm, loads.forcing
    least, flags, direct = capacity.least, functional.flags(cells), np.zeros(2)
    for load in (load for load in loads.all[1:] if load.field):
        on, found = load.on, load.projection
        own = np.array([on.measure * found.modes[:, 0], found.integral_error])
        own[1] += 1e-14 * np.abs(own[0]) + on.measure * load.evaluation_error
        direct += parallel.reduced(comm, own[:, flags[on.index]].sum(axis=1))
    seen, inside, weight = flags.copy(), np.zeros(cells.count, bool), np.inf
    if functional.place is not None:
        seen[:], inside[functional.place.on.cell] = functional.place.facets, True
    elif pairing.adjoint is not None:
        source, _, *sheets = pairing.adjoint.loads.all
        inside = is_set(pairing.adjoint.loads.forcing.source)
        for sheet in sheets * (not functional.singular):
            seen[sheet.on.index] = True
        if functional.facets is None and not sheets:
            norms = source.projection.distance(source.on, 0 * source.modes)
            weight = parallel.norm(comm, norms / np.where(least > 0, least, np.inf) ** 0.5)
            weight = np.inf if parallel.anywhere(comm, inside & (least <= 0)) else weight
    # These facets take their values at once, whatever u was before.
    held = operator.given & is_set(forcing.dirichlet) | operator.fixed & has_start
    held |= cells.plain.boundary & ~cells.whole.boundary & bool(loads.rise or has_start)
    on_facets = is_set(forcing.natural) | is_set(forcing.sheet)
    is_flux, is_held = functional.facets is not None, parallel.anywhere(comm, seen & held)
    # Cells with no capacity follow their loads at once.
    loaded = is_set(forcing.source) | dense.row_max(held | on_facets) | has_start
    loaded |= bool(forcing.impressed) or dense.row_max(operator.conductors.flags) | bool(loads.rise)
    touch = [(own & (capacity.mean == 0)).any() for own in (loaded, inside | dense.row_max(seen))]
    may_jump = is_held or bool(parallel.reduced(comm, touch).all())
    if is_flux:
        is_direct = has_start or forcing.impressed or loads.rise or operator.conductors.count
        may_jump |= bool(is_direct) or parallel.anywhere(comm, seen & on_facets)
    is_monotone = not (functional.may_change_sign or (is_flux and (is_held or has_start)))
    return Reach(may_jump, functional.monotone * is_monotone, (direct[0], direct[1]), float(weight))


@dataclass(frozen=True)
class Link:
    """A drive's root and a goal's, of which a value on Dirichlet facets has none."""

    primal: int
    adjoint: int | None
    interval: Interval  # For the loads of each root at the other, with the goal's offset.
    sign: int
    margin: tuple[float, float]  # As for a `Channel`.
    reach: Reach

    @property
    def is_monotone(self) -> bool:
        """Whether its `rise` is proven."""
        return bool(self.reach.monotone) and not self.interval.notes + self.interval.assumptions

    def transfer(self, reduced: Reduced) -> Transfer:
        """Return the small system's function."""
        value, sign = self.interval.value, self.sign
        if self.adjoint is None:
            return Transfer(value, 0.0, np.zeros(0), np.zeros(0), (abs(value), 0.0))
        direct, inertia, weights, rates, (size, other) = reduced.transfer(self.primal, self.adjoint)
        return Transfer(
            value + sign * direct, sign * inertia, sign * weights, rates, (size + abs(value), other)
        )

    def channel(self, reduced: Reduced, contour: Contour, course: Course) -> tuple[Channel, Array]:
        """Return the channel with no closure, and a bound on ‖u − p‖ in m at each of the radii."""
        constant, count = self.interval.half_width, len(contour.panels.low)
        panels = Panels(*map(np.append, contour.panels, Panels.at(course.points)))
        transfer, variation = self.transfer(reduced), 0.0
        values = sizes = 0 * panels.low
        if self.adjoint is not None:
            one, two = reduced.sides((self.primal, self.adjoint), panels).values()
            values = np.add(*reduced.errors(one, two, panels))
            sizes, others = (own.size + own.error / np.sqrt(panels.low) for own in (one, two))
            variation = contour.on_axis(sizes * others)[-1] + abs(transfer.inertia)
            variation += np.abs(transfer.weights) @ (contour.radii[-1] + transfer.rates) ** -2
        closure = np.outer([-1, 1], np.full(len(contour.edges) + 1, np.inf))
        if self.adjoint is None:
            closure[:] = np.c_[[transfer.direct - constant, transfer.direct + constant]]
        return Channel(
            course=course,
            transfer=transfer,
            errors=Errors(contour, values[:count], variation),
            at_points=values[count:],
            constant=constant,
            margin=self.margin,
            closure=closure,
            may_jump=self.reach.may_jump,
        ), contour.on_axis(sizes)

    def rise(self, channel: Channel, relative: float) -> Array:
        """Return ends for the monotone part of the response to a step, at the end of each bin."""
        edges, (direct, error) = channel.errors.contour.edges, self.reach.direct
        step = replace(channel, course=UNIT_STEP)
        band = Band(base=(-direct, error), start=(0, 0), relative=relative, channels=[step])
        return np.sort(self.reach.monotone * band.between(edges, edges), axis=0)


def by_signs(
    link: Link, rise: Array, below: Array | int, start: Start | None, unit: float
) -> Array:
    """Return a closure from the maximum principle.

    Args:
        link: The link.
        rise: Its `rise`.
        below: The sign of all loads, or the `rise` for their negative part.
        start: The initial datum, if any.
        unit: The most that the output is for u = 1.
    """
    reach = np.c_[[start.low, start.high]] * unit if start else np.zeros((2, 1))
    ends, (direct, error) = rise - reach[::-1], link.reach.direct
    if isinstance(below, int):
        ends[int(below < 0)] = 0
    else:
        ends = np.array([-below[1], ends[1] + below[1]])
    # What holds up to a later time holds up to an earlier one.
    ends = np.minimum.accumulate(
        np.nan_to_num(ends * [[-1], [1]], nan=np.inf, posinf=np.inf)[:, ::-1], axis=1
    )
    ends = np.sort(link.reach.monotone * (ends[:, ::-1] * [[-1], [1]] + reach), axis=0)
    return ends + direct + np.c_[[-error, error]]


def by_weight(link: Link, channel: Channel, sizes: Array, relative: float) -> Array:
    """Return a closure for a goal whose weight is in L², from bounds on ‖u − p‖ at the radii."""
    contour, (margin, rate) = channel.errors.contour, channel.margin
    if link.reach.weight + channel.constant == np.inf:
        return channel.closure[:, :-1]
    values, radii = channel.transfer.at(contour.radii), contour.radii
    error = contour.on_axis(channel.errors.values) + link.reach.weight * sizes + channel.constant
    error += margin * np.exp((rate / radii).clip(max=700)) + channel.transfer.rounding(radii)
    error += relative * (np.abs(values) + error)
    holds = contour.edges[:, None] * radii <= 1
    low, high = (np.where(holds, sign * values + error, np.inf).min(axis=1) for sign in (-1, 1))
    return np.array([-low, high])
