"""The finished steps of an adaptive run, written and resumed."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import repeat
from typing import Any

from mpi4py import MPI

import numpy as np

from .._backend import Array, Fetcher, compat, parallel, stage
from .._simplex import Cells, Points, Simplices, reference, sorted_vertices
from ..data import Projection
from ..estimators import status_of
from ..goals import functional_of
from ..problem import PointValue, Transfer, is_ghosted, members, statement_of
from ..schemes import Discretization, discretize, method_of
from ._history import Step
from ._marking import Forecast, Plan
from ._store import Store
from ._task import Task

# Stored sums may differ by this much, as quadrature and round-off change with a release.
_TOLERANCE = 1e-3


def _geometry(task: Task) -> dict[str, Any] | None:
    """Return the kind of the true domain, or None if it is the straight cells."""
    statement, cells = statement_of(task.problem), task.cells
    if cells.is_plain:
        return None
    names = statement.facet_tags.names
    shapes = [
        ["marker" if callable(item) else int(names.get(item, item)), type(shape).__name__]
        for key, shape in statement.shapes.items()
        for item in members(key)
    ]
    order = compat.geometry_degree(cells.mesh)
    return {"order": order, "shapes": shapes, "axisymmetric": cells.radii is not None}


def _goals(task: Task) -> Any:
    """Return the kind of a single goal, or of each by name, with the coordinates of a point."""
    kinds = {
        name: type(goal).__name__ + (str(list(goal.x)) if isinstance(goal, PointValue) else "")
        for name, goal in task.goals.items()
    }
    return kinds.get(None, kinds) or None


def stored_degree(comm: MPI.Comm, folder: Any) -> int | None:
    """Return the degree of the run in a folder, if there is one. Collective."""
    record = Store(comm, folder).record
    return None if record is None else record["identity"]["scheme"][1]


def _identity(task: Task) -> dict[str, Any]:
    """Return what must be equal for two runs to be the same."""
    statement, cells = statement_of(task.problem), task.cells
    return {
        "mesh": [cells.dim, cells.mesh.geometry.dim, cells.index_map.size_global],
        "scheme": list(method_of(task.scheme, cells.dim).identity),
        "set of tags": [t.given is not None for t in (statement.cell_tags, statement.facet_tags)],
        "goal": _goals(task),
        "geometry": _geometry(task),
    }


def _sums(task: Task) -> dict[str, list[float]]:
    """Return sums of each datum on the first mesh, which no partition changes. Collective.

    They are those of its values, of their sizes, and of what sampling might miss.
    """
    data, cells = discretize(task.problem, task.scheme).with_present_loads(), task.cells
    everywhere = np.arange(cells.count)
    x = cells.x.mean(axis=1)
    weights = 1.5 + np.sin((x - cells.low) @ [5.1, 7.3, 9.7] / cells.extent + 0.4)

    def sums(values: Array, cell: Array = everywhere, rough: Array | float = 0) -> list[float]:
        terms = values, np.abs(values), rough
        return [parallel.total(cells.comm, weights[cell] * term) for term in terms]

    def means(found: Projection, on: Simplices) -> list[float]:
        return sums(found.modes[:, 0], on.cell, found.oscillation / np.sqrt(on.measure))

    def loads(data: Discretization) -> dict[str, list[float]]:
        f, volume = data.source, cells.volume
        on_facets = [(data.natural, data.natural_load), *data.sheets]
        return {
            "source": sums(volume * f.modes[:, 0], rough=np.sqrt(volume) * f.oscillation),
            "dirichlet": sums(data.dirichlet_trace[:, 0], data.dirichlet.cell),
            "neumann or robin": np.sum(
                [means(load, on) for on, load in on_facets], axis=0
            ).tolist(),
        }

    result = {
        "mesh": sums(cells.volume),
        "coefficient": sums(cells.volume * data.metric.size),
        "Dirichlet boundary": sums(data.dirichlet.measure, data.dirichlet.cell),
        "Robin coefficient": means(data.robin.projection, data.natural),
        "stabilization": sums(data.alpha.sum(axis=1)),
    } | loads(data)
    if data.reaction:
        result["reaction"] = means(data.reaction.projection, Simplices.of_cells(cells))
    if cells.curving is not None:
        facets = Simplices.of_facets(
            cells, statement_of(task.problem).held & cells.per_facet(cells.kinds > 0)
        )
        moves = cells.curving.on(facets.cell).at(
            Points(facets, reference.rule(facets.dim, 3)[0]).in_cell
        )
        result = {"geometry": sums(np.linalg.norm(moves, axis=1).sum(axis=1), facets.cell)} | result
    for name, goal in task.goals.items():
        statement, title = statement_of(task.problem), "goal" if name is None else f"goal {name!r}"
        adjoint = functional_of(statement, goal, data).adjoint(statement, data)
        result |= {f"{title} ({part})": value for part, value in loads(adjoint).items()}
    return result


def _tag_arrays(task: Task) -> dict[str, Array]:
    both = statement_of(task.problem).cell_tags, statement_of(task.problem).facet_tags
    return {f"{tags.kind}_tags": tags.values for tags in both if tags.given is not None}


def _keys(cells: Cells) -> Array:
    """Return a 64-bit hash of each cell's sorted vertices."""
    keys = np.zeros(cells.count, np.uint64)
    for word in (cells.x + 0.0).view(np.uint64).reshape(cells.count, 3 * cells.dim + 3).T:
        keys = (keys ^ word) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


def _step(stored: dict[str, Any], proven: bool, estimated: bool, outputs: Sequence) -> Step:
    """Return a step of the history. One that is stored as `guaranteed` may be estimated."""
    entries: dict[str, Any] = dict(stored, outputs=tuple(map(tuple, outputs)))
    status = status_of(entries.pop("guaranteed") or estimated, () if proven else ["sampled"])
    return Step(**entries, status=status)


class _Restoration(Transfer):
    """A stored mesh, whose cells have their parents in the first mesh.

    Data and tags thus come from the problem that is given now, never from the folder.

    Attributes:
        stored: Returns the stored row of each owned and ghost cell. Collective.
    """

    def __init__(self, first: Cells, store: Store, arrays: dict[str, Array]) -> None:
        comm, ghosted = first.comm, is_ghosted(first)
        msh = compat.create_mesh(first.straight, arrays["points"], arrays["cells"], ghosted=ghosted)
        rows = Fetcher(comm, len(arrays["cells"]), msh.topology.original_cell_index)
        self.stored = lambda name: rows.deliver(arrays[name][rows.rows])
        parents = parallel.look_up(comm, _keys(first), self.stored("origin"))
        if parallel.anywhere(comm, parents < 0):
            raise store.refuse("belongs to a run with another mesh")
        fetcher = Fetcher(comm, first.count, parents)
        super().__init__(first, msh, fetcher, fetcher.rows)
        order, _ = sorted_vertices(msh, len(parents))
        self._corners = np.eye(first.dim + 1)[order].transpose(0, 2, 1) @ self.stored("corners")


class Checkpoint:
    """The folder of one run. All methods are collective."""

    def __init__(self, folder: Any, task: Task) -> None:
        """Open the folder for the run that starts with `task`, and refuse that of another run."""
        self._store = Store(task.problem.mesh.comm, folder)
        self.belong_to(task)

    def belong_to(self, task: Task) -> None:
        """Take another first task, before any step is saved."""
        sums = _sums(task)
        self._run: dict[str, Any] = {"identity": _identity(task)}
        self._run["sums"] = {name: triple[:2] for name, triple in sums.items()}
        if (record := self._store.record) is None:
            return
        stored = {"geometry": None} | record["identity"]
        changed = [name for name, mine in self._run["identity"].items() if stored[name] != mine]
        # A record that does not say which steps are proven has its sums from samples.
        is_sampled = "proven" not in record
        changed += ["reaction"] * (("reaction" in sums) != ("reaction" in record["sums"]))
        changed = changed or [
            name
            for name, (*pair, rough) in sums.items()
            if not np.allclose(
                pair, record["sums"][name], 0, _TOLERANCE * pair[1] + is_sampled * rough
            )
        ]
        if changed:
            raise self._store.refuse(f"belongs to a run with another {changed[0]}")
        if not is_sampled:
            self._run["sums"] = record["sums"]

    @stage("checkpoint")
    def resume(self, task: Task) -> tuple[Task, list[Step], Plan | None]:
        """Return the task of the last finished step, the history, and what to refine next."""
        first, vertices = task.cells, np.eye(task.cells.dim + 1)
        task = replace(task, origin=(_keys(first), np.tile(vertices, (first.count, 1, 1))))
        if (record := self._store.record) is None:
            return task, [], None
        arrays = self._store.load()
        restoration = _Restoration(first, self._store, arrays)
        task, plan = task.on(restoration), None
        count = task.cells.count
        for name, values in _tag_arrays(task).items():
            if parallel.anywhere(first.comm, restoration.stored(name)[:count] != values):
                raise self._store.refuse(f"belongs to a run with other {name}")
        if "marked" in arrays:
            marked = np.flatnonzero(restoration.stored("marked")[:count]).astype(np.int32)
            plan = Plan(marked)
            if "forecast" in arrays:
                forecast = Forecast(*restoration.stored("forecast")[:count].swapaxes(0, 1))
                plan = Plan(marked, forecast, record["gain"])
        flags = (record.get(name, repeat(False)) for name in ("proven", "estimated"))
        outputs = record.get("outputs", repeat(()))
        return task, list(map(_step, record["history"], *flags, outputs)), plan

    @stage("checkpoint")
    def save(self, task: Task, history: Sequence[Step], plan: Plan | None) -> None:
        """Store a finished step. `plan` is None if the run ends with it."""
        cells, geometry = task.cells, task.cells.straight.geometry
        nodes = compat.geometry_nodes(cells.straight)[: cells.count]
        arrays = {
            "points": geometry.x[: geometry.index_map().size_local, : geometry.dim],
            "cells": parallel.global_indices(geometry.index_map())[nodes],
        }
        assert task.origin is not None
        arrays |= _tag_arrays(task) | {"origin": task.origin[0], "corners": task.origin[1]}
        if plan is not None:
            arrays["marked"] = np.bincount(plan.marked, minlength=cells.count).astype(np.int8)
        steps = [asdict(step) for step in history]
        more: dict[str, Any] = {"proven": [step.proven for step in history]}
        more["estimated"] = [step.status == "estimated" for step in history]
        more["outputs"] = [step.pop("outputs") for step in steps]
        for step in steps:
            step["guaranteed"] = step.pop("status") == "proven"
        if plan is not None and plan.forecast is not None:
            arrays["forecast"], more["gain"] = np.stack(plan.forecast, axis=1), plan.gain
        version = 1 if cells.is_plain else 2
        self._store.save(self._run | {"history": steps} | more, arrays, version)
