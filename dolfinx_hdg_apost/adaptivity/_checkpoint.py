"""The finished steps of an adaptive run, written and resumed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .._numerics import compat, functions, parallel
from .._numerics.cells import sorted_vertices
from .._numerics.parallel import Array
from .._numerics.stages import stage
from ..problem._goals import adjoint_fields
from ..problem._refinement import is_ghosted
from ..problem._tags import Tags
from ..problem._transfer import Transfer
from ..solver._discretization import Discretization
from ._history import Step
from ._store import Store
from ._task import Task

# Stored sums may differ by this much, as quadrature and round-off change with a release.
_TOLERANCE = 1e-3


def _identity(task: Task) -> dict[str, Any]:
    """Return what must be equal for two runs to be the same."""
    problem, scheme = task.problem, task.scheme
    return {
        "mesh": [
            problem.mesh.topology.dim,
            problem.mesh.geometry.dim,
            problem._cells.index_map.size_global,
        ],
        "scheme": [type(scheme).__name__, scheme.degree, scheme._trace_degree],
        "set of tags": [tags.given is not None for tags in problem._tags],
        "goal": None if task.goal is None else type(task.goal).__name__,
        "number of Functions": len(task.functions),
    }


def _sums(task: Task) -> dict[str, list[float]]:
    """Return two sums of each datum on the first mesh, which no partition changes. Collective."""
    data, cells = Discretization(task.problem, task.scheme), task.problem._cells
    everywhere = np.arange(cells.count)
    x = cells.x.mean(axis=1)
    weights = 1.5 + np.sin((x - cells.low) @ [5.1, 7.3, 9.7] / cells.extent + 0.4)

    def sums(values: Array, cell: Array = everywhere) -> list[float]:
        return [
            parallel.total(cells.comm, weights[cell] * part) for part in (values, np.abs(values))
        ]

    def loads(data: Discretization) -> dict[str, list[float]]:
        return {
            "source": sums(cells.volume * data.source.modes[:, 0]),
            "dirichlet": sums(data.dirichlet_trace[:, 0], data.dirichlet.cell),
            "neumann or robin": sums(data.natural_load.modes[:, 0], data.natural.cell),
        }

    result = {
        "mesh": sums(cells.volume),
        "coefficient": sums(cells.volume * data.coefficient.size),
        "Dirichlet boundary": sums(data.dirichlet.measure, data.dirichlet.cell),
        "Robin coefficient": sums(data.transfer.modes[:, 0], data.natural.cell),
        "stabilization": sums(data.alpha.sum(axis=1)),
    } | loads(data)
    if task.goal is not None:
        adjoint = data.with_loads(adjoint_fields(task.problem, task.goal, data.fields))
        result |= {f"goal ({name})": value for name, value in loads(adjoint).items()}
    return result


class _Restoration(Transfer):
    """A stored mesh, in which each cell's parent is its own stored row."""

    def __init__(self, task: Task, arrays: dict[str, Array]) -> None:
        like, ghosted = task.problem.mesh, is_ghosted(task.problem._cells)
        msh = compat.create_mesh(like, arrays["points"], arrays["cells"], ghosted=ghosted)
        super().__init__(msh, np.arange(len(arrays["cells"])))
        order, _ = sorted_vertices(msh, len(compat.geometry_nodes(msh)))
        self._corners = np.eye(order.shape[1])[order].transpose(0, 2, 1)
        self._arrays, self._functions = arrays, {f: i for i, f in enumerate(task.functions)}

    def _parent_tags(self, tags: Tags) -> Array:
        return self._arrays[f"{tags.kind}_tags"]

    def _parent_modes(self, function: fem.Function) -> Array:
        return self._arrays[f"function_{self._functions[function]}"]


class Checkpoint:
    """The folder of one run. All methods are collective."""

    def __init__(self, folder: Any, task: Task) -> None:
        """Open the folder for the run that starts with `task`, and refuse that of another run."""
        self._store = Store(task.problem.mesh.comm, folder)
        self._run: dict[str, Any] = {"identity": _identity(task), "sums": _sums(task)}
        if (record := self._store.record) is None:
            return
        changed = [
            k for k, value in self._run["identity"].items() if record["identity"][k] != value
        ]
        changed = changed or [
            name
            for name, pair in self._run["sums"].items()
            if not np.allclose(pair, record["sums"][name], 0, _TOLERANCE * pair[1])
        ]
        if changed:
            raise self._store.refuse(f"belongs to a run with another {changed[0]}")
        self._run["sums"] = record["sums"]

    @stage("checkpoint")
    def resume(self, task: Task) -> tuple[Task, list[Step], Array | None]:
        """Return the task of the last finished step, the history, and the cells to refine next."""
        if (record := self._store.record) is None:
            return task, [], None
        arrays = self._store.load()
        restoration = _Restoration(task, arrays)
        task, marked = task.on(restoration), None
        if "marked" in arrays:
            flags = restoration.inherit(arrays["marked"])[: task.problem._cells.count]
            marked = np.flatnonzero(flags).astype(np.int32)
        return task, [Step(**step) for step in record["history"]], marked

    @stage("checkpoint")
    def save(self, task: Task, history: Sequence[Step], marked: Array | None) -> None:
        """Store a finished step. `marked` is None if the run ends with it."""
        cells, geometry = task.problem._cells, task.problem.mesh.geometry
        nodes = compat.geometry_nodes(cells.mesh)[: cells.count]
        arrays = {
            "points": geometry.x[: geometry.index_map().size_local, : geometry.dim],
            "cells": parallel.global_indices(geometry.index_map())[nodes],
        }
        for tags in task.problem._tags:
            if tags.given is not None:
                arrays[f"{tags.kind}_tags"] = tags.values
        for number, function in enumerate(task.functions):
            arrays[f"function_{number}"] = functions.to_modes(function, cells.order)
        if marked is not None:
            arrays["marked"] = np.bincount(marked, minlength=cells.count).astype(np.int8)
        steps = [dataclasses.asdict(step) for step in history]
        self._store.save(self._run | {"history": steps}, arrays)
