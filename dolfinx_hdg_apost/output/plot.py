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
from ..adaptivity import Step
from ..estimators import Enclosure, Estimate
from ..problem import Problem, statement_of
from ._raster import rasterize

__all__ = ["convergence", "effectivity", "enclosure", "indicators", "mesh"]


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


def _label(ax: Any, x: str, y: str) -> Any:
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    # Over less than two decades Matplotlib labels the minor ticks too, and they collide.
    ax.tick_params(axis="x", which="minor", labelrotation=60, labelsize="x-small")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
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
        history: That of a run.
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
    return _label(ax, "trace unknowns" if traces else "all unknowns", name)


def effectivity(
    history: Sequence[Step], errors: npt.ArrayLike, *, label: str | None = None, ax: Any = None
) -> Any:
    """Plot the bound over the true error. The arguments are those of `convergence`."""
    ratios, ax = _column(history, "bound") / _errors(history, errors), _axes(ax)
    ax.semilogx(_column(history, "dofs"), ratios, "o-", markersize=3, label=label)
    ax.axhline(1, color="black", linewidth=1)
    return _label(ax, "all unknowns", "effectivity: bound / error")


def enclosure(history: Sequence[Step], *, ax: Any = None) -> Any:
    """Plot how the interval of a run with a goal closes in on its last midpoint."""
    values, widths = _column(history, "value"), _column(history, "half_width")
    if not len(widths) or not np.isfinite(widths).all():
        raise ValueError("history has no finite intervals. Give that of adapt(..., goal=...).")
    dofs, offsets, ax = _column(history, "dofs"), values - values[-1], _axes(ax)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(widths[-1] or 1)))
    ax.fill_between(dofs, offsets - widths, offsets + widths, alpha=0.25, linewidth=0)
    for sign in (-1, 1):
        ax.plot(dofs, offsets + sign * widths, "o-", color="C0", markersize=3)
    return _label(ax, "all unknowns", f"guaranteed interval, less {values[-1]:.9g}")


def _show(ax: Any, msh: Any, function: fem.Function | None, **options: Any) -> Any:
    ax, cells = _axes(ax), functions.cells_with_shapes(function)
    msh = cells.true_mesh(3) if cells and msh is cells.mesh else msh
    picture = rasterize(msh, function, **options)
    ax.imshow(picture.rgb, origin="lower")
    ax.set_axis_off()
    if picture.colours is not None:
        ax.figure.colorbar(picture.colours, ax=ax, shrink=0.7)
    return ax


def mesh(
    msh: dolfinx.mesh.Mesh | Problem,
    function: fem.Function | None = None,
    *,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
    ax: Any = None,
) -> Any:
    """Draw a mesh of triangles, or the surface of a mesh of tetrahedra. Collective.

    Args:
        msh: The mesh, or a problem. A problem's `shapes` are drawn too, as they are for the
            Functions of its solutions and estimates.
        function: A scalar Function on it for the colour, drawn from its values at the vertices.
        pixels: The length of the picture's longer side.
        azimuth: The direction from which a 3D mesh is seen, in degrees from the x axis.
        elevation: The viewer's angle above the xy plane, in degrees.
        ax: The axes.
    """
    drawn = statement_of(msh).cells.true_mesh(3) if isinstance(msh, Problem) else msh
    msh = msh.mesh if isinstance(msh, Problem) else msh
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
    return _show(ax, drawn, function, pixels=pixels, azimuth=azimuth, elevation=elevation)


def indicators(
    estimate: Estimate | Enclosure,
    *,
    pixels: int = 640,
    azimuth: float = -55,
    elevation: float = 35,
    ax: Any = None,
) -> Any:
    """Draw the indicators on a logarithmic scale. Collective. The options are those of `mesh`."""
    if not isinstance(estimate, Estimate | Enclosure):
        raise TypeError(f"estimate is a {type(estimate).__name__}. Give the result of estimate.")
    view = {"pixels": pixels, "azimuth": azimuth, "elevation": elevation}
    if (function := estimate.indicators) is None:
        raise ValueError("estimate comes from arithmetic, so it has no indicators. Give a goal's.")
    return _show(ax, function.function_space.mesh, function, logarithmic=True, **view)
