"""Matplotlib pictures of meshes and of adaptive runs. They need the extra `plot`.

Each function draws on `ax`, or on a new figure that needs no display, and returns the axes.
All ranks get the same picture, so save it from one: `ax.figure.savefig(path)`.
"""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._simplex import functions
from ..estimators import Estimate
from ..intervals import Enclosure
from ..problem import Problem, statement_of
from ..solver import Solution
from ..transient import Evolution
from ._curve import Curve, band_of
from ._drawing import (
    add_surface,
    colour_scale,
    create_plotter,
    draw_plane,
    draw_solid,
    round_levels,
)
from ._history import Step
from ._surface import surface_of, view_of
from ._tables import printable

__all__ = [
    "convergence",
    "curve",
    "effectivity",
    "enclosure",
    "indicators",
    "mesh",
    "scene",
    "solution",
]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install it, or this package with its extra: '.[plot]'."
        ) from error
    return Figure(figsize=(5.2, 4.2), dpi=150, layout="constrained").subplots()


def _column(history: Sequence[Step], name: str) -> np.ndarray:
    if not isinstance(history, Sequence) or not all(isinstance(step, Step) for step in history):
        raise TypeError(f"history is a {type(history).__name__}. Give result.history.")
    return np.array([getattr(step, name) for step in history], float)


def _errors(history: Sequence[Step], errors: npt.ArrayLike) -> np.ndarray:
    if np.shape(errors) != (len(history),):
        raise ValueError(f"errors has the shape {np.shape(errors)}. Give one for each step.")
    return np.asarray(errors, float)


def _label(ax: Any, history: Sequence[Step], x: str, y: str) -> Any:
    doubts = [f" ({step.status.lower()})" for step in history[-1:] if not step.proven]
    ax.set(xlabel=x, ylabel="".join([y, *doubts]))
    ax.grid(alpha=0.3)
    # Over less than two decades Matplotlib labels the minor ticks too, and they collide.
    ax.tick_params(axis="x", which="minor", labelrotation=60, labelsize="x-small")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", ncols=1 + len(ax.get_legend_handles_labels()[0]) // 11)
    return ax


def convergence(
    history: Sequence[Step],
    errors: npt.ArrayLike | None = None,
    *,
    traces: bool = False,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the bound against the unknowns, with the true errors and lower bounds where known.

    Args:
        history: The history of a run.
        errors: The true error of each step.
        traces: Count the trace unknowns alone.
        label: The run's name in the legend.
        ax: The axes.
    """
    dofs, ax = _column(history, "trace_dofs" if traces else "dofs"), _axes(ax)
    (line,) = ax.loglog(dofs, _column(history, "bound"), "o-", markersize=3, label=label)
    ax.loglog(dofs, _column(history, "lower_bound"), "^", markersize=4, color=line.get_color())
    if errors is not None:
        ax.loglog(dofs, _errors(history, errors), "--", linewidth=1, color=line.get_color())
    name = "bound on the energy error" if errors is None else "bound (solid) and error (dashed)"
    return _label(ax, history, "trace unknowns" if traces else "all unknowns", name)


def effectivity(
    history: Sequence[Step], errors: npt.ArrayLike, *, label: str | None = None, ax: Any = None
) -> Any:
    """Plot the bound over the true error. `convergence` describes the arguments."""
    ratios, ax = _column(history, "bound") / _errors(history, errors), _axes(ax)
    ax.semilogx(_column(history, "dofs"), ratios, "o-", markersize=3, label=label)
    ax.axhline(1, color="black", linewidth=1)
    return _label(ax, history, "all unknowns", "effectivity: bound / error")


def _text(name: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or from hiding it."""
    return "\u200b" * name.startswith("_") + printable(name).replace("$", r"\$")


def enclosure(history: Sequence[Step], name: str | None = None, *, ax: Any = None) -> Any:
    """Plot how the interval of a run with a goal closes in on its last midpoint.

    For a dict of goals, give the `name` of one. Without it, the half-widths of all are plotted.
    """
    dofs, values, widths = (_column(history, column) for column in ("dofs", "value", "half_width"))
    names = [known for step in history[:1] for known, *_ in step.outputs]
    if name is not None and name not in names:
        raise ValueError(f"name is {name!r}, but the run's goals have the names {names}.")
    if names:
        table = np.transpose(
            [[numbers for _, *numbers in step.outputs] for step in history], (1, 2, 0)
        )
        if name is None:
            ax = _axes(ax)
            for i, (known, (_, widths)) in enumerate(zip(names, table, strict=True)):
                ax.loglog(dofs, widths, "osv^"[i // 10 % 4] + "-", markersize=3, label=_text(known))
            return _label(ax, history, "all unknowns", "half-width of the interval")
        values, widths = table[names.index(name)]
    dofs, values, widths = (column[np.isfinite(widths)] for column in (dofs, values, widths))
    if not len(widths):
        raise ValueError("history has no finite intervals. Give that of adapt(..., goal=...).")
    offsets, ax = values - values[-1], _axes(ax)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(widths[-1] or 1)))
    ax.fill_between(dofs, offsets - widths, offsets + widths, alpha=0.25, linewidth=0)
    for sign in (-1, 1):
        ax.plot(dofs, offsets + sign * widths, "o-", color="C0", markersize=3)
    what = "interval" if name is None else f"interval of {_text(name)}"
    return _label(ax, history, "all unknowns", f"{what}, less {values[-1]:.9g}")


def curve(curve: Curve, *, label: str = "output", ax: Any = None) -> Any:
    """Plot a curve as a band over the span of its times, with a dot at each if they are few.

    The axis is logarithmic if they are spread so. The `label` is that of the other one.
    """
    if not isinstance(curve, Curve):
        raise TypeError(f"curve is a {type(curve).__name__}. Give that of adapt(..., times=...).")
    ax, (first, last) = _axes(ax), curve.times[[0, -1]]
    is_spread = first > 0 and last >= 100 * first and np.median(curve.times) < last / 5
    times = np.union1d(curve.times, (np.geomspace if is_spread else np.linspace)(first, last, 600))
    low, high = (np.where(np.isfinite(ends), ends, np.nan) for ends in band_of(curve, times))
    (line,) = ax.plot(times, (low + high) / 2, linewidth=1)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
    if len(curve.times) <= 100:
        rows = np.searchsorted(times, curve.times)
        ax.plot(curve.times, (low + high)[rows] / 2, "o", color=line.get_color(), markersize=3)
    ax.set(xscale="log" if is_spread else "linear", xlabel="time")
    ax.set_ylabel(_text(label) + ("" if curve.proven else f" ({curve.status})"))
    return ax


def _show(
    ax: Any,
    of: dolfinx.mesh.Mesh | Problem,
    function: fem.Function | None,
    view: tuple[int, float, float],
    label: str | None,
    isolines: int = 0,
    *,
    with_mesh: bool = True,
    logarithmic: bool = False,
) -> Any:
    ax, (pixels, *angles) = _axes(ax), view
    cells, materials = functions.cells_of(function), None
    if isinstance(of, Problem):
        cells, materials = statement_of(of).cells, statement_of(of).cell_tags.groups
    msh: Any = of if cells is None else cells.true_mesh(3)
    axes, hidden = view_of(msh, *angles), cells is not None and cells.beyond
    surface = surface_of(msh, function, materials, axes, pixels, hidden)
    colours = None if function is None else colour_scale(surface.values, logarithmic)
    levels = round_levels(surface.values, isolines)
    (draw_plane if msh.topology.dim == 2 else draw_solid)(ax, surface, colours, levels, with_mesh)
    low, high = surface.x.min(axis=(0, 1))[:2], surface.x.max(axis=(0, 1))[:2]
    limits = np.transpose([low, high]) + 0.01 * (high - low).max() * np.array([-1, 1])
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal")
    if msh.topology.dim == 3:
        ax.set_axis_off()
    else:
        names = "ryz" if cells and cells.radii is not None else "xyz"
        ax.set(xlabel=names[axes[:, 0].argmax()], ylabel=names[axes[:, 1].argmax()])
    if function is not None:
        width, height = np.ptp(limits, axis=1)
        side = {"location": "bottom", "aspect": 40} if width > 2 * height else {"shrink": 0.8}
        bar = ax.figure.colorbar(
            colours, ax=ax, label=_text(function.name) if label is None else label, **side
        )
        bar.ax.tick_params(labelsize="small")
    return ax


def _problem_of(solution: Any) -> Problem:
    if not isinstance(solution, Solution | Evolution):
        raise TypeError(f"solution is a {type(solution).__name__}. Give the result of solve.")
    return solution.problem


def solution(
    solution: Solution | Evolution,
    *,
    label: str = "u",
    isolines: int = 16,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
    ax: Any = None,
) -> Any:
    """Draw u_h with up to so many isolines, and the outlines of the materials. Collective.

    The `label` is that of the colour bar. The other options are those of `mesh`.
    """
    view = pixels, azimuth, elevation
    return _show(ax, _problem_of(solution), solution.u, view, label, isolines, with_mesh=False)


def scene(
    solution: Solution,
    *,
    label: str = "u",
    isolines: int = 16,
    pixels: int = 640,
    plotter: Any = None,
) -> Any:
    """Return a PyVista plotter with what `solution` draws, to turn it around in 3D. Collective.

    It needs the extra `plot3d`. Call its `show` or `screenshot` on one rank.
    """
    statement, plotter = statement_of(_problem_of(solution)), plotter or create_plotter()
    msh, materials = statement.cells.true_mesh(3), statement.cell_tags.groups
    surface = surface_of(msh, solution.u, materials, None, pixels, statement.cells.beyond)
    add_surface(plotter, surface, label, isolines)
    return plotter


def mesh(
    msh: dolfinx.mesh.Mesh | Problem,
    function: fem.Function | None = None,
    *,
    label: str | None = None,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
    ax: Any = None,
) -> Any:
    """Draw a mesh of triangles, or the surface of a mesh of tetrahedra. Collective.

    Args:
        msh: The mesh, or a problem, whose materials are outlined. Its `shapes` are drawn too, as
            they are for the Functions of its solutions and estimates.
        function: A scalar Function on it for the colour.
        label: The label of the colour bar. The default is the Function's name.
        pixels: On a large mesh, cells that are below its size over this are thinned out.
        azimuth: The direction from which a 3D mesh is seen, in degrees from the x axis.
        elevation: The viewer's angle above the xy plane, in degrees.
        ax: The axes.
    """
    drawn, msh = msh, msh.mesh if isinstance(msh, Problem) else msh
    if not isinstance(msh, dolfinx.mesh.Mesh) or msh.topology.cell_name() not in (
        "triangle",
        "tetrahedron",
    ):
        raise TypeError(f"msh is {msh!r}. Give a mesh of triangles or tetrahedra.")
    if function is not None and (
        not isinstance(function, fem.Function)
        or function.ufl_shape
        or function.function_space.mesh.ufl_domain() != msh.ufl_domain()
    ):
        raise ValueError("function is no scalar Function on msh. Give one, such as solution.u.")
    return _show(ax, drawn, function, (pixels, azimuth, elevation), label)


def indicators(
    estimate: Estimate | Enclosure,
    *,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
    ax: Any = None,
) -> Any:
    """Draw the indicators on a logarithmic scale. Collective. `mesh` describes the options."""
    if not isinstance(estimate, Estimate | Enclosure):
        raise TypeError(f"estimate is a {type(estimate).__name__}. Give the result of estimate.")
    if (function := estimate.indicators) is None:
        raise ValueError("estimate comes from arithmetic, so it has no indicators. Give a goal's.")
    return _show(
        ax,
        function.function_space.mesh,
        function,
        (pixels, azimuth, elevation),
        "error indicator",
        logarithmic=True,
    )
