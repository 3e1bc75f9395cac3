"""Reads checkpoints of the format versions 1 and 2.

They may have no probes, but only weighted sums of each datum over the first mesh.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, Simplices, reference
from ..data import Projection
from ..equation import Loads, project_loads
from ..estimators import status_of
from ..goals import Goal
from ..problem import Statement
from ..schemes import Discretization

# The most by which quadrature and round-off change a sum from one release to another.
_QUADRATURE, _ROUND_OFF = 1e-3, 1e-9


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    """Return a record of version 1 or 2 as one of version 3, which may have `sums` for probes."""
    flags = (old.get(name, repeat(False)) for name in ("proven", "estimated"))
    history = []
    for step, outputs, proven, estimated in zip(
        old["history"], old.get("outputs", repeat(())), *flags, strict=False
    ):
        # A step that was called guaranteed, but not proven, rests on samples.
        status = status_of(step.pop("guaranteed") or estimated, () if proven else ["sampled"])
        history.append(step | {"status": status, "outputs": outputs})
    return old | {"identity": {"geometry": None} | old["identity"], "history": history}


def changed_sums(
    record: dict[str, Any],
    share: float,
    statement: Statement,
    operator: Discretization,
    loads: Loads,
    goals: dict[Any, Goal],
) -> Iterator[str]:
    """Yield the data whose stored sums differ by more than a `share` of their size. Collective."""
    sums = _sums(statement, operator, loads, goals)
    is_sampled = not all(record.get("proven", [False]))
    yield from ["reaction"] * (("reaction" in sums) != ("reaction" in record["sums"]))
    for name, (value, size, rough, inexact) in sums.items():
        slack = max(share, _ROUND_OFF) * size + min(_QUADRATURE * size, rough + inexact)
        if not np.allclose([value, size], record["sums"][name], 0, slack + is_sampled * rough):
            yield name


def _sums(
    statement: Statement, operator: Discretization, loads: Loads, goals: dict[Any, Goal]
) -> dict[str, Array]:
    """Return four sums for each datum: of values, sizes, rough parts and inexact parts."""
    cells, everywhere = operator.cells, np.arange(operator.cells.count)
    x = cells.x.mean(axis=1)
    weights = 1.5 + np.sin((x - cells.low) @ [5.1, 7.3, 9.7] / cells.extent + 0.4)

    def sums(values: Array, cell: Array = everywhere, rough: Any = 0, inexact: Any = 0) -> Array:
        terms = values, np.abs(values), rough, inexact if cells.curving is None else np.abs(values)
        return np.array([parallel.total(cells.comm, weights[cell] * term) for term in terms])

    def means(found: Projection, on: Simplices) -> Array:
        return sums(found.modes[:, 0], on.cell, found.oscillation / np.sqrt(on.measure))

    def with_coefficient(values: Array) -> Array:
        return sums(values, inexact=values * ~operator.coefficient.is_constant)

    def of_loads(loads: Loads) -> dict[str, Array]:
        f, volume, g = loads.source.projection, cells.volume, loads.dirichlet_trace[:, 0]
        on_facets = [means(load.projection, load.on) for load in loads.all[1:]]
        return {
            "source": sums(volume * f.modes[:, 0], rough=np.sqrt(volume) * f.oscillation),
            "dirichlet": sums(
                g, operator.dirichlet.cell, inexact=np.sqrt(loads.dirichlet_remainder)
            ),
            "neumann or robin": np.sum(on_facets, axis=0),
        }

    result = {
        "mesh": sums(cells.volume),
        "coefficient": with_coefficient(cells.volume * operator.metric.size),
        "Dirichlet boundary": sums(operator.dirichlet.measure, operator.dirichlet.cell),
        "Robin coefficient": means(operator.boundary_mass.projection, operator.natural),
        "stabilization": with_coefficient(operator.alpha.sum(axis=1)),
    } | of_loads(loads)
    if not operator.cell_mass.is_zero:
        result["reaction"] = means(operator.cell_mass.projection, operator.cell_mass.on)
    if cells.curving is not None:
        facets = Simplices.of_facets(cells, statement.held & cells.per_facet(cells.kinds > 0))
        points = Points(facets, reference.rule(facets.dim, 3)[0])
        moves = cells.curving.on(facets.cell).at(points.in_cell)
        result = {"geometry": sums(np.linalg.norm(moves, axis=1).sum(axis=1), facets.cell)} | result
    for name, goal in goals.items():
        title = "goal" if name is None else f"goal {name!r}"
        forcing = goal.functional(statement, operator, loads, None).forcing(statement, operator)
        adjoint = of_loads(project_loads(operator, forcing))
        result |= {f"{title} ({part})": value for part, value in adjoint.items()}
    return result
