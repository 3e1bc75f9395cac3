"""The finished steps of an adaptive run, written and resumed."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ufl.classes import Expr

from .._backend import Array, Fetcher, compat, meshes, parallel, stage
from .._simplex import Cells, sorted_vertices
from ..equation import present_loads
from ..output import Step
from ..problem import REST, Transfer, is_ghosted, members, statement_of
from ..schemes import discretize
from ._marking import Plan
from ._migration import changed_sums
from ._probes import OTHER_RANKS, SAME_RANKS, cell_keys, probes_of
from ._start import Start
from ._store import Store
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


def _in_time(task: Task, times: Array) -> dict[str, Any]:
    statement = statement_of(task.problem)
    signals = repr([signal.numbers for signal in statement.signals]).encode()
    return {
        "list of times": hashlib.sha256(times.tobytes()).hexdigest(),
        "Schedule or Sine": hashlib.sha256(signals).hexdigest(),
        "initial": statement.start,
    }


def _identity(task: Task) -> dict[str, Any]:
    """Return the traits that must be equal for two runs to be the same."""
    statement, cells = statement_of(task.problem), task.cells
    goals = {name: goal.identity for name, goal in task.goals.items()}
    return {
        "mesh": [cells.dim, cells.mesh.geometry.dim, cells.index_map.size_global],
        "scheme": list(task.scheme.identity),
        "set of tags": [t.given is not None for t in (statement.cell_tags, statement.facet_tags)],
        "goal": goals.get(None, goals) or None,
        "geometry": _geometry(task),
    } | ({} if task.times is None else _in_time(task, task.times))


def _stabilization(task: Task) -> str | float | None:
    """Return the scheme's argument. An expression has a probe."""
    given = task.scheme.stabilization
    if isinstance(given, Expr):
        return "expression"
    return given if given is None or isinstance(given, str) else float(given)


def _tag_arrays(task: Task) -> dict[str, Array]:
    both = statement_of(task.problem).cell_tags, statement_of(task.problem).facet_tags
    return {f"{tags.kind}_tags": tags.values for tags in both if tags.given is not None}


def _restored(
    first: Cells, store: Store, arrays: dict[str, Array]
) -> tuple[Transfer, dict[str, Array]]:
    """Return the way from the first mesh to a stored one, and the stored rows of its owned cells.

    Collective. Data and tags thus come from the problem that is given now, never from the folder.
    """
    comm, ghosted = first.comm, is_ghosted(first)
    msh = meshes.create_mesh(first.straight, arrays["points"], arrays["cells"], ghosted=ghosted)
    rows = Fetcher(comm, len(arrays["cells"]), msh.topology.original_cell_index)
    names = sorted(
        arrays.keys() & {"origin", "corners", "cell_tags", "facet_tags", "marked", "forecast"}
    )
    stored = {name: rows.deliver(arrays[name][rows.rows]) for name in names}
    parents = parallel.look_up(comm, cell_keys(first), stored["origin"])
    if parallel.anywhere(comm, parents < 0):
        raise store.refuse("belongs to a run with another mesh")
    fetcher = Fetcher(comm, first.count, parents)
    order = sorted_vertices(msh, len(parents), first.setting)[0]
    corners = np.eye(first.dim + 1)[order].transpose(0, 2, 1) @ stored["corners"]
    count = msh.topology.index_map(first.dim).size_local
    owned = {name: array[:count] for name, array in stored.items()}
    return Transfer(first, msh, fetcher, fetcher.rows, corners), owned


class Checkpoint:
    """The folder of one run. All methods are collective."""

    def __init__(self, store: Store, start: Start, task: Task) -> None:
        """Take the folder of the run that starts with `task`."""
        self._store, self._start = store, start
        self.belong_to(task)

    @stage("checkpoint")
    def belong_to(self, task: Task) -> None:
        """Take another first task, before any step is saved."""
        statement = statement_of(task.problem)
        self._leeway = SAME_RANKS if self._store.has_same_ranks else OTHER_RANKS
        self._probes = probes_of(statement, task.scheme, task.goals, self._leeway)
        self._run: dict[str, Any] = {
            "identity": _identity(task),
            "stabilization": _stabilization(task),
            "graded": self._start.digest,
            "probes": [[name, *probe.graph] for name, probe in self._probes.items()],
        }
        keys = cell_keys(task.cells)
        self._arrays = self._start.arrays | {
            f"probe_{number}_{part}": array
            for number, probe in enumerate(self._probes.values())
            for part, array in probe.arrays(keys).items()
        }

    def _changes(self, task: Task, record: dict, arrays: dict[str, Array]) -> Iterator[str]:
        """Yield the names of what the stored run has otherwise. Only the first is meaningful."""
        identity, statement = self._run["identity"], statement_of(task.problem)
        yield from (name for name, mine in identity.items() if record["identity"].get(name) != mine)
        yield from sorted(record["identity"].keys() - identity.keys())
        if "probes" in record:
            yield from ["stabilization"] * (record["stabilization"] != self._run["stabilization"])
            yield from self._changed_probes(task, record["probes"], arrays)
        else:
            loads = present_loads(statement, operator := discretize(task.problem, task.scheme))
            yield from changed_sums(
                record, self._leeway.share, statement, operator, loads, task.goals
            )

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
        arrays = self._store.arrays
        if changed := next(self._changes(task, record, arrays), None):
            raise self._store.refuse(f"belongs to a run with another {changed}")
        transfer, stored = _restored(first, self._store, arrays)
        task, plan = task.on(transfer), None
        for name, values in _tag_arrays(task).items():
            if parallel.anywhere(first.comm, stored[name] != values):
                raise self._store.refuse(f"belongs to a run with other {name}")
        if "marked" in stored:
            marked = np.flatnonzero(stored["marked"]).astype(np.int32)
            plan = Plan(marked, stored.get("forecast"), record.get("gain"))
        order = list(task.goals).index
        for step in record["history"]:
            step["outputs"] = tuple(sorted(map(tuple, step["outputs"]), key=lambda o: order(o[0])))
        return task, [Step(**step) for step in record["history"]], plan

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
        record = self._run | {"history": [asdict(step) for step in history]}
        if plan is not None and plan.forecast is not None:
            arrays["forecast"], record["gain"] = plan.forecast, plan.gain
        self._store.save(record, arrays | self._arrays)
