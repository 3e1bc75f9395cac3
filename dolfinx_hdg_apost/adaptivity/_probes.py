"""Values of a run's data on its first mesh, which tell it from any other run.

Each comes with a bound on its error. So those of one run agree, whatever rules, round-off and
graphs a release has. docs/format.md gives the points and the tolerances.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend import Array, Fetcher, collective, parallel
from .._simplex import EPS, Cells, Simplices, reference, seams_of
from ..data import Field, Integrand, Moments, Pieces, Projection, Spline, projection, resolve
from ..equation import Loads, present_loads
from ..goals import Goal
from ..problem import LOADS, Statement, loaded
from ..schemes import Discretization, Scheme

# The points on all simplices of a datum, unless there are so many of those that each gets two.
_POINTS = 8192


@dataclass(frozen=True)
class Leeway:
    """By how much the same script may give other values."""

    roundings: float  # As a multiple of a formula's own round-off.
    share: float  # For what no formula gives, as a share of the values in a cell.
    floor: float  # As a share of the largest value anywhere, in a cell where they vary.
    flat_floor: float  # That share in a cell where the values are constant.


# On other ranks, a script's own sums and solves come out differently too.
SAME_RANKS, OTHER_RANKS = Leeway(16, 1e-11, 1e-14, 0), Leeway(1e5, 1e-6, 1e-8, 1e-14)


def _hashed(keys: Array, word: Array) -> Array:
    keys = (keys ^ word) * np.uint64(0x9E3779B97F4A7C15)
    return keys ^ (keys >> np.uint64(32))


def cell_keys(cells: Cells) -> Array:
    """Return a 64-bit hash of each cell's sorted vertices."""
    keys = np.zeros(cells.count, np.uint64)
    for word in (cells.x + 0.0).view(np.uint64).reshape(cells.count, 3 * cells.dim + 3).T:
        keys = _hashed(keys, word)
    return keys


@dataclass(frozen=True)
class Probe:
    """Numbers for some cells or facets. Arrays are (n, components, columns), or broadcast to it."""

    on: Simplices
    values: Array
    errors: Array  # Bounds on their distance from the exact ones.
    slack: Array  # By how much the exact ones may differ between two runs of one script.
    # A digest of the operations in the datum's formulas, and their numbers. They show any change
    # in a feature that is too narrow for `values`.
    graph: tuple[str, list[float]] = ("", [])

    def arrays(self, keys: Array) -> dict[str, Array]:
        """Return the arrays to store, for the `cell_keys` of the mesh."""
        keys, facet = keys[self.on.cell], self.on.facet
        keys = keys if facet is None else _hashed(keys, facet.astype(np.uint64))
        return {"keys": keys, "values": self.values, "errors": self.errors}

    def mismatch(self, keys: Array, stored: dict[str, Array]) -> Array | None:
        """Flag the components that are not as stored, or return None if the rows are others.

        Collective.
        """
        comm, count = self.on.cells.comm, len(stored["keys"])
        rows = parallel.look_up(comm, stored["keys"], self.arrays(keys)["keys"])
        if parallel.total(comm, count - len(rows)) or parallel.anywhere(comm, rows < 0):
            return None
        fetcher = Fetcher(comm, count, rows)
        values, errors = (
            fetcher.deliver(stored[part][fetcher.rows]) for part in ("values", "errors")
        )
        if values.shape[1] != self.values.shape[1]:
            return np.ones(self.values.shape[:2], bool)
        return (np.abs(values - self.values) > errors + self.errors + self.slack).any(axis=2)

    def has_other_numbers(self, stored: list, leeway: Leeway) -> bool:
        """Return whether a stored `graph` has the same operations, but on other numbers."""
        (digest, numbers), extent = self.graph, self.on.cells.extent
        floor = leeway.flat_floor * max(extent, *map(abs, numbers or [0]))
        return digest == stored[0] and not np.allclose(
            numbers, stored[1], leeway.roundings * EPS, floor, equal_nan=True
        )


def _scattered(dim: int, count: int) -> Array:
    """Return barycentric points that fill a simplex evenly, on no line of symmetry."""
    cube = np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
    return np.diff(np.sort(cube, axis=1), axis=1, prepend=0, append=1)


def _contents(table: Spline) -> Iterator[float]:
    """Yield sums of a table's edges and values. No terms cancel, so their round-off is small."""
    values = table.coefficients.reshape(*table.shape, -1)[..., 0]
    for array in (*table.edges, values):
        terms = array[np.isfinite(array)]
        weights = 1 + np.arange(len(terms)) * np.sqrt(2) % 1
        yield from (float(np.sum(weights * (2 * np.abs(terms) + sign * terms))) for sign in (-1, 1))


def _graph(field: Field) -> tuple[str, list[float]]:
    """Return `Probe.graph`, which no order of operands or of keys changes."""
    entries = []
    for formula in (part.formula for part in field.plain if np.isinf(part.degree)):
        for node in formula.nodes if formula else ():
            name = getattr(node.operation, "__name__", type(node.operation).__name__)
            entries += [(name, 0.0)] * bool(node.operands)
            if isinstance(node.operation, Spline):
                entries += [(f"{name} {i}", x) for i, x in enumerate(_contents(node.operation))]
            for item in (operand.terminal for operand in node.operands):
                items = item if isinstance(item, tuple) else (item,)
                label = f"{name} {[value for value in items if isinstance(value, int)]}"
                entries += [(label, value) for value in items if isinstance(value, float)]
    entries.sort()
    digest = hashlib.sha256(" ".join(label for label, _ in entries).encode()).hexdigest()
    return digest, [value for _, value in entries]


def _at_points(integrand: Integrand) -> tuple[Array, Array]:
    """Return the values at fixed points, and their round-off if it is known. Collective."""
    on, whole = integrand.on, Pieces.whole(integrand.on)
    local = _scattered(on.dim, max(_POINTS // int(parallel.total(on.cells.comm, len(on)) or 1), 2))
    pieces = whole[np.arange(len(on)).repeat(len(local))]
    corners = np.tile(local[:, None], (len(on), on.dim + 1, 1))
    with collective(on.cells.comm), np.errstate(invalid="ignore"):
        values = integrand.sample(whole, local).swapaxes(1, 2)
        pieces = replace(pieces, corners=corners, share=0 * pieces.share)
        widths = [
            u.high - u.low for u in integrand.ranges(pieces, reading="closed", depth=0).outputs
        ]
    errors = np.reshape(widths, (integrand.width, len(on), len(local))).swapaxes(0, 1)
    return values, np.where(np.isfinite(errors), errors, 0)


def _means(found: Projection, on: Simplices) -> Array:
    """Return the plain mean and those weighted by each barycentric coordinate, and their errors.

    The result is (2, n, dim + 2). The errors are infinite where the function was sampled.
    """
    # A weighted mean is the value of the linear projection at the weight's centroid.
    count, plain = on.dim + 1, found.integral_error / on.measure
    centroids = np.vstack([np.full(count, 1 / count), (np.eye(count) + 1) / (count + 1)])
    errors = [plain, *[plain + found.error / np.sqrt(on.measure)] * count]
    values = reference.evaluate(found.modes[:, :count], centroids)
    return np.array([values, np.where(found.sampled, np.inf, errors).T])


def _inherited(field: Field, on: Simplices, values: Array, leeway: Leeway) -> Array:
    """Return the slack for Functions, untraced callables and fitted shapes. Collective."""
    parts = [part.formula is None or part.reads_cells for part in field.parts]
    is_read = np.array([*parts, False])[field.choice[on.index], None, None]
    sizes = np.abs(values).max(axis=2, keepdims=True)
    sizes *= is_read | (on.cells.kinds[on.cell, None, None] > 0)
    overall = sizes.max(axis=1, keepdims=True)
    varies = (np.ptp(values, axis=2, keepdims=True) > 1e-12 * overall).any(axis=1, keepdims=True)
    # A coefficient is positive, so it is never mere round-off beside larger values.
    largest = parallel.largest(on.cells.comm, sizes * is_read) * (field.scaling != "tensor")
    floor = is_read * largest * np.where(varies, leeway.floor, leeway.flat_floor)
    return leeway.share * np.where(varies, overall, sizes) + floor


def _of_field(field: Field, on: Simplices, leeway: Leeway) -> Probe:
    """Return the probe of a frozen field, with one column if it is constant on each simplex."""
    integrand = projection.components_of(field, on)
    if field.degree == 0:
        with collective(on.cells.comm):
            values = integrand.sample(Pieces.whole(on), _scattered(on.dim, 1)).swapaxes(1, 2)
        errors, noise = np.zeros(values.shape), EPS * np.abs(values)
    else:
        samples, rounding = _at_points(integrand)
        components = projection.on_leaves(resolve(integrand, Moments(1, 2)), 1)
        means, bounds = np.stack([_means(found, on) for found in components], axis=2)
        values, errors = np.dstack([samples, means]), np.dstack([rounding, bounds])
        noise = EPS * np.abs(values) + np.dstack([rounding, 0 * means])
        noise[..., samples.shape[2] :] = 64 * noise.max(axis=2, keepdims=True)
    slack = leeway.roundings * noise + _inherited(field, on, values, leeway)
    return Probe(on, values, errors, slack, on.cells.comm.bcast(_graph(field)))


def _of_geometry(cells: Cells, leeway: Leeway) -> Probe:
    """Return how far the map moves two points on each facet of a cell, and last two inside."""
    assert cells.curving is not None
    on, dim = Simplices.of_cells(cells), cells.dim
    on_facets = _scattered(dim - 1, 2) @ np.eye(dim + 1)[reference.entities(dim, dim - 1)]
    moves = cells.curving.bends.at(np.vstack([*on_facets, _scattered(dim, 2)]))
    values = np.zeros((cells.count, dim + 2, 2))
    values[cells.kinds > 0] = (np.sqrt([1, 2, 3][:dim]) @ moves).reshape(-1, dim + 2, 2)
    slack = 64 * leeway.roundings * EPS * (cells.extent + cells.reach)
    return Probe(on, values, np.zeros((cells.count, 1, 1)), slack[:, None, None])


def _of_goal(
    statement: Statement, goal: Goal, operator: Discretization, loads: Loads, leeway: Leeway
) -> Probe:
    """Return the probe of a goal's weight, or else of its load on each facet and its offset."""
    cells, everywhere = operator.cells, Simplices.of_cells(operator.cells)
    if (weight := goal.probed_weight) is not None:
        return _of_field(statement.weight(weight).frozen(cells), everywhere, leeway)
    functional = goal.functional(statement, operator, loads, None)
    values, errors = both = np.zeros((2, cells.count, cells.dim + 2, cells.dim + 1))
    for on, load, *_ in functional.loads(operator).sheets if functional.loads else ():
        both[:, on.cell, on.facet] += _means(load, on)
    if functional.offset is not None:
        both[:, :, -1] = functional.offset[..., None]
    sizes = np.abs(values).max(axis=2, keepdims=True)
    errors += parallel.total(cells.comm, functional.relative) * sizes
    errors[(values != 0) & bool(functional.assumptions)] = np.inf
    values[:, :-1] += functional.flags(cells)[..., None]
    if functional.rises is not None and (seams := seams_of(cells)) is not None:
        values[:, :-1] += np.append(0, functional.rises)[seams.clip(0), None]
    return Probe(everywhere, values, errors, leeway.share * sizes)


def _in_time(statement: Statement, cells: Cells) -> dict[str, tuple[Field, Simplices]]:
    """Return the further data of a problem in time, and where each holds. Collective."""
    fields = {name: statement.fields[name] for name in ("capacity", "initial")}
    for number, signal in enumerate(statement.signals, 1):
        own = loaded(statement, {signal: 1}).fields
        fields |= {f"{name} load with Schedule or Sine {number}": own[name] for name in LOADS}
    frozen = {name: field.frozen(cells) for name, field in fields.items()}
    return {name: (own, Simplices.flagged(cells, own.choice >= 0)) for name, own in frozen.items()}


def probes_of(
    statement: Statement, scheme: Scheme, goals: dict[Any, Goal], leeway: Leeway
) -> dict[str, Probe]:
    """Return the probe of each datum, by the name under which users know it. Collective."""
    whole, statement = statement, loaded(statement, {None: 1}) if statement.signals else statement
    operator = Discretization(statement, scheme)
    # Loads that no steady state fits may have a solution in time.
    loads = present_loads(statement, operator, check=not statement.is_transient)
    cells, forcing = operator.cells, loads.forcing
    places = {
        "coefficient": (operator.diffusivity, loads.source.on),
        "source": (forcing.source, loads.source.on),
        "dirichlet": (forcing.dirichlet, operator.dirichlet),
        **{mass.title: (mass.weight, mass.on) for mass in operator.masses},
        "neumann or robin": (forcing.natural, operator.natural),
        "surface source": (forcing.sheet, Simplices.of_facets(cells, forcing.sheet.choice >= 0)),
    }
    places |= {
        f"impressed_flux[{i}]": (q, loads.source.on) for i, q in enumerate(forcing.impressed)
    }
    places |= _in_time(whole, cells) if whole.is_transient else {}
    if (alpha := operator.stabilization) is not None:
        places["stabilization"] = alpha, Simplices.of_facets(cells, alpha.choice >= 0)
    probes = {} if cells.curving is None else {"geometry": _of_geometry(cells, leeway)}
    probes |= {name: _of_field(*place, leeway) for name, place in places.items()}
    if forcing.charges is not None and len(forcing.charges):
        on = operator.conductors.on
        number = operator.conductors.number[on.index]
        values = np.column_stack([number, forcing.charges[number]])[..., None]
        probes["floating conductor"] = Probe(on, values, 0 * values, leeway.share * np.abs(values))
    if (seams := seams_of(cells)) is not None and forcing.rises is not None:
        on = Simplices.of_facets(cells, seams > 0)
        values = forcing.rises[seams[on.index] - 1, None, None]
        probes["rise of periodic"] = Probe(on, values, 0 * values, leeway.share * np.abs(values))
    for name, goal in goals.items():
        title = "goal" if name is None else f"goal {name!r}"
        probes[title] = _of_goal(statement, goal, operator, loads, leeway)
    return probes
