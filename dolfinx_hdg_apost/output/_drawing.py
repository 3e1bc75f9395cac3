"""Draws a `Surface`: with Matplotlib, sharp at any size, or into a PyVista window."""

from typing import Any

import numpy as np

from .._backend import Array
from ._surface import Surface

_PAPER, _INK, _LIGHT = "#e6f0fc", "#142145", np.array([-0.3, 0.6, 0.74])


def colour_scale(values: Array, logarithmic: bool) -> Any:
    """Return the colours for some values."""
    from matplotlib import cm, colors

    low, high = values.min(), values.max()
    if logarithmic and high > 0:
        return cm.ScalarMappable(colors.LogNorm(max(low, 1e-6 * high), high, clip=True), "YlOrRd")
    return cm.ScalarMappable(colors.Normalize(low, high), "coolwarm")


def round_levels(values: Array, most: int) -> Array:
    """Return up to so many round numbers between the extremes of some values."""
    from matplotlib.ticker import MaxNLocator

    low, high = values.min(), values.max()
    if not most or high - low <= 1e-9 * max(high, -low):
        return np.zeros(0)
    levels = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return levels[np.abs(levels - (low + high) / 2) < 0.49 * (high - low)]


def _isolines(x: Array, values: Array, levels: Array) -> Array:
    """Return the segments on which some triangles take some levels."""
    above = values[:, None] > levels[:, None]
    crosses = above != np.roll(above, -1, axis=2)
    triangle, level, start = (index.reshape(-1, 2) for index in np.nonzero(crosses))
    first, second = ((x[triangle, i % 3], values[triangle, i % 3]) for i in (start, start + 1))
    share = (levels[level] - first[1]) / (second[1] - first[1])
    return first[0] + share[..., None] * (second[0] - first[0])


def lines(surface: Surface, levels: Array, with_mesh: bool) -> list[tuple[Array, float, float]]:
    """Return segments, (·, 2, 3), with their width and their opacity, for each kind of line."""
    x, values = (a[:, surface.triangles].reshape(-1, 3, *a.shape[2:]) for a in surface[:2])
    segments = np.stack([surface.edges[:, :, :-1], surface.edges[:, :, 1:]], axis=3)
    width = np.clip(12 / len(surface.x) ** 0.5, 0.1, 0.5)
    return [
        (segments[: len(segments) * with_mesh].reshape(-1, 2, 3), width, 0.6),
        (_isolines(x, values, levels), 0.4, 0.55),
        (segments[surface.outlined].reshape(-1, 2, 3), 0.8, 1),
    ]


def draw_plane(ax: Any, surface: Surface, colours: Any, levels: Array, with_mesh: bool) -> None:
    """Draw a 2D mesh, in the `colours` of its values if there are any."""
    from matplotlib.collections import LineCollection

    (x, y, _), triangles = surface.x.reshape(-1, 3).T, surface.all_triangles
    style = {"cmap": colours.cmap, "norm": colours.norm} if colours else {"cmap": _paper()}
    values = surface.values.ravel()
    if np.ptp(surface.values, axis=1).any():
        ax.tripcolor(x, y, triangles, values, shading="gouraud", **style)
    else:
        ax.tripcolor(x, y, triangles, facecolors=values[triangles[:, 0]], **style)
    for segments, width, opacity in lines(surface, levels, with_mesh):
        ax.add_collection(
            LineCollection(
                segments[..., :2], colors=_INK, linewidths=width, alpha=opacity, capstyle="round"
            )
        )


def _paper() -> Any:
    from matplotlib.colors import ListedColormap

    return ListedColormap([_PAPER])


def draw_solid(ax: Any, surface: Surface, colours: Any, levels: Array, with_mesh: bool) -> None:
    """Draw the surface of a 3D mesh. Triangles and lines are painted from the back to the front."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba

    x, values = (a[:, surface.triangles].reshape(-1, 3, *a.shape[2:]) for a in surface[:2])
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    light = normals @ _LIGHT * np.sign(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    fill = (
        colours.to_rgba(values.mean(axis=1)) if colours else np.tile(to_rgba(_PAPER), (len(x), 1))
    )
    fill[:, :3] *= 0.75 + 0.25 * light[:, None]
    # A triangle counts at its farthest corner, so the lines on it come later.
    layers = [(x, x[..., 2].min(axis=1), fill, np.zeros(len(x)))]
    for segments, width, opacity in lines(surface, levels, with_mesh):
        depth = segments[..., 2].max(axis=1) + 1e-6 * np.ptp(x[..., 2])
        ink = np.tile(to_rgba(_INK, opacity), (len(depth), 1))
        layers.append((segments[:, [0, 1, 1]], depth, ink, np.full(len(depth), width)))
    corners, depth, paint, widths = map(np.concatenate, zip(*layers, strict=True))
    order = np.argsort(depth, kind="stable")
    style = {"linewidths": widths[order], "antialiaseds": widths[order] > 0, "capstyle": "round"}
    ax.add_collection(
        PolyCollection(corners[order, :, :2], closed=False, color=paint[order], **style)
    )


def create_plotter() -> Any:
    """Return an empty PyVista plotter."""
    try:
        import pyvista
    except ImportError as error:
        raise ImportError(
            "Scenes need PyVista. Install it, or this package with its extra: '.[plot3d]'."
        ) from error
    return pyvista.Plotter()


def add_surface(plotter: Any, surface: Surface, label: str, isolines: int) -> None:
    """Add the faces in the colours of their values, with isolines and outlines."""
    import pyvista

    faces = pyvista.PolyData.from_regular_faces(surface.x.reshape(-1, 3), surface.all_triangles)
    faces.point_data["u"] = surface.values.ravel()
    style = {"cmap": "coolwarm", "ambient": 0.55, "diffuse": 0.45}
    actor = plotter.add_mesh(faces, scalars="u", scalar_bar_args={"title": label}, **style)
    # The lines lie in the faces, and would otherwise vanish in them here and there.
    actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
    actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(2, 2)
    for segments, width, opacity in lines(surface, round_levels(surface.values, isolines), False):
        if len(segments):
            drawn = pyvista.line_segments_from_points(segments.reshape(-1, 3))
            plotter.add_mesh(drawn, color=_INK, line_width=2.5 * width, opacity=opacity)
