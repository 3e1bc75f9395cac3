"""The finished steps of an adaptive run, written and resumed."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import repeat
from typing import Any

from mpi4py import MPI

import numpy as np
from ufl.classes import Expr

from .._backend import Array, Fetcher, compat, parallel, stage
from .._simplex import Cells, sorted_vertices
from ..estimators import status_of
from ..problem import REST, PointValue, Transfer, is_ghosted, members, statement_of
from ..schemes import discretize, method_of
from ._history import Step
from ._marking import Forecast, Plan
from ._probes import OTHER_RANKS, SAME_RANKS, cell_keys, probes_of
from ._store import Store
from ._sums import sums_of
from ._task import Task


def _geometry(task: Task) -> dict[str, Any] | None:
    """Return the kind of the true domain, or None if it is the straight cells."""
    statement, cells = statement_of(task.problem), task.cells
    if cells.is_plain:
        return None
    names = statement.facet_tags.names
    shapes = [
        [
            "marker" if callable(item) or item is REST else int(names.get(item, item)),
            type(shape).__name__,
        ]
        for key, shape in statement.shaping.shapes.items()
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


def _stabilization(task: Task) -> str | float | None:
    """Return the scheme's argument. An expression has a probe."""
    given = task.scheme.stabilization
    if isinstance(given, Expr):
        return "expression"
    return given if given is None or isinstance(given, str) else float(given)


def _tag_arrays(task: Task) -> dict[str, Array]:
    both = statement_of(task.problem).cell_tags, statement_of(task.problem).facet_tags
    return {f"{tags.kind}_tags": tags.values for tags in both if tags.given is not None}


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
        parents = parallel.look_up(comm, cell_keys(first), self.stored("origin"))
        if parallel.anywhere(comm, parents < 0):
            raise store.refuse("belongs to a run with another mesh")
        fetcher = Fetcher(comm, first.count, parents)
        super().__init__(first, msh, fetcher, fetcher.rows)
        order, _ = sorted_vertices(msh, len(parents))
        self._corners = np.eye(first.dim + 1)[order].transpose(0, 2, 1) @ self.stored("corners")


class Checkpoint:
    """The folder of one run. All methods are collective."""

    def __init__(self, folder: Any, task: Task) -> None:
        """Open the folder for the run that starts with `task`."""
        self._store = Store(task.problem.mesh.comm, folder)
        self.belong_to(task)

    @stage("checkpoint")
    def belong_to(self, task: Task) -> None:
        """Take another first task, before any step is saved."""
        statement = statement_of(task.problem)
        self._leeway = SAME_RANKS if self._store.has_same_ranks else OTHER_RANKS
        data = discretize(task.problem, task.scheme).with_present_loads()
        self._sums = sums_of(statement, data, task.goals)
        self._probes = probes_of(statement, data, task.goals, self._leeway)
        self._run: dict[str, Any] = {
            "identity": _identity(task),
            "stabilization": _stabilization(task),
            "sums": {name: sums[:2] for name, sums in self._sums.items()},
            "probes": [[name, *probe.graph] for name, probe in self._probes.items()],
        }
        keys = cell_keys(task.cells)
        self._arrays = {
            f"probe_{number}_{part}": array
            for number, probe in enumerate(self._probes.values())
            for part, array in probe.arrays(keys).items()
        }

    def _changes(self, task: Task, record: dict, arrays: dict[str, Array]) -> Iterator[str]:
        """Yield the names of what the stored run has otherwise. Only the first is meaningful."""
        stored = {"geometry": None} | record["identity"]
        yield from (name for name, mine in self._run["identity"].items() if stored[name] != mine)
        if "probes" in record:
            yield from ["stabilization"] * (record["stabilization"] != self._run["stabilization"])
            yield from self._changed_probes(task, record["probes"], arrays)
            return
        yield from ["reaction"] * (("reaction" in self._sums) != ("reaction" in record["sums"]))
        is_sampled = not all(record.get("proven", [False]))
        for name, sums in self._sums.items():
            if not sums.agree(record["sums"][name], self._leeway.share, is_sampled=is_sampled):
                yield name

    def _changed_probes(self, task: Task, graphs: list, arrays: dict[str, Array]) -> Iterator[str]:
        cells, keys = task.cells, cell_keys(task.cells)
        is_comparable = np.ones(cells.count, bool)
        yield from sorted(self._probes.keys() ^ {name for name, *_ in graphs})
        for number, (name, *graph) in enumerate(graphs):
            probe, parts = self._probes[name], ("keys", "values", "errors")
            flags = probe.mismatch(keys, {part: arrays[f"probe_{number}_{part}"] for part in parts})
            if flags is None:
                yield "mesh" if probe.on.facet is None else f"set of facets for {name}"
                return
            if name == "geometry" and cells.curving and cells.curving.has_shapes:
                # How a map goes on from the shapes into the cells is a release's own choice.
                is_comparable = ~flags.any(axis=1)
                flags = flags[:, :-1] & statement_of(task.problem).held
            else:
                flags = flags[is_comparable[probe.on.cell]]
            if parallel.anywhere(cells.comm, flags) or probe.has_other_numbers(graph, self._leeway):
                yield name

    @stage("checkpoint")
    def resume(self, task: Task) -> tuple[Task, list[Step], Plan | None]:
        """Return the task of the last finished step, the history, and what to refine next.

        The folder of another run is refused.
        """
        first, vertices = task.cells, np.eye(task.cells.dim + 1)
        task = replace(task, origin=(cell_keys(first), np.tile(vertices, (first.count, 1, 1))))
        if (record := self._store.record) is None:
            return task, [], None
        arrays = self._store.load()
        if changed := next(self._changes(task, record, arrays), None):
            raise self._store.refuse(f"belongs to a run with another {changed}")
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
        order = list(task.goals).index
        outputs = (sorted(found, key=lambda output: order(output[0])) for found in outputs)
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
        self._store.save(self._run | {"history": steps} | more, arrays | self._arrays, version)
