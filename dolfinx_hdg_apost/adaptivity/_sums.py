"""Weighted sums of a run's data, which are all that a checkpoint without probes knows of them."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, parallel
from .._simplex import Points, Simplices, reference
from ..data import Projection
from ..goals import functional_of
from ..problem import Goal, Statement
from ..schemes import Discretization

# The most by which quadrature and round-off change a sum from one release to another.
_QUADRATURE, _ROUND_OFF = 1e-3, 1e-9


class Sums(NamedTuple):
    """Sums over the first mesh, which no partition changes. The first two are stored."""

    value: float
    size: float  # That of the absolute values.
    rough: float  # That of what sampling might miss.
    inexact: float  # That of what else quadrature might change.

    def agree(self, stored: list[float], share: float, *, is_sampled: bool) -> bool:
        """Return whether stored sums may be of the same datum, up to some share of its size."""
        quadrature = min(_QUADRATURE * self.size, self.rough + self.inexact)
        slack = max(share, _ROUND_OFF) * self.size + quadrature + is_sampled * self.rough
        return np.allclose(self[:2], stored, 0, slack)


def sums_of(statement: Statement, data: Discretization, goals: dict[Any, Goal]) -> dict[str, Sums]:
    """Return those of each datum, by the name under which users know it. Collective."""
    cells, everywhere = data.cells, np.arange(data.cells.count)
    x = cells.x.mean(axis=1)
    weights = 1.5 + np.sin((x - cells.low) @ [5.1, 7.3, 9.7] / cells.extent + 0.4)

    def sums(values: Array, cell: Array = everywhere, rough: Any = 0, inexact: Any = 0) -> Sums:
        terms = values, np.abs(values), rough, inexact if cells.curving is None else np.abs(values)
        return Sums(*(parallel.total(cells.comm, weights[cell] * term) for term in terms))

    def means(found: Projection, on: Simplices) -> Sums:
        return sums(found.modes[:, 0], on.cell, found.oscillation / np.sqrt(on.measure))

    def with_coefficient(values: Array) -> Sums:
        return sums(values, inexact=values * ~data.coefficient.is_constant)

    def loads(data: Discretization) -> dict[str, Sums]:
        f, volume, g = data.source, cells.volume, data.dirichlet_trace[:, 0]
        on_facets = [
            means(load, on) for on, load in [(data.natural, data.natural_load), *data.sheets]
        ]
        return {
            "source": sums(volume * f.modes[:, 0], rough=np.sqrt(volume) * f.oscillation),
            "dirichlet": sums(g, data.dirichlet.cell, inexact=np.sqrt(data.dirichlet_remainder)),
            "neumann or robin": Sums(*np.sum(on_facets, axis=0).tolist()),
        }

    result = {
        "mesh": sums(cells.volume),
        "coefficient": with_coefficient(cells.volume * data.metric.size),
        "Dirichlet boundary": sums(data.dirichlet.measure, data.dirichlet.cell),
        "Robin coefficient": means(data.robin.projection, data.natural),
        "stabilization": with_coefficient(data.alpha.sum(axis=1)),
    } | loads(data)
    if data.reaction:
        result["reaction"] = means(data.reaction.projection, Simplices.of_cells(cells))
    if cells.curving is not None:
        facets = Simplices.of_facets(cells, statement.held & cells.per_facet(cells.kinds > 0))
        points = Points(facets, reference.rule(facets.dim, 3)[0])
        moves = cells.curving.on(facets.cell).at(points.in_cell)
        result = {"geometry": sums(np.linalg.norm(moves, axis=1).sum(axis=1), facets.cell)} | result
    for name, goal in goals.items():
        title = "goal" if name is None else f"goal {name!r}"
        adjoint = functional_of(statement, goal, data).adjoint(statement, data)
        result |= {f"{title} ({part})": value for part, value in loads(adjoint).items()}
    return result
