"""Puts a `Surface` into a PyVista window, in which it can be turned."""

from typing import Any

import numpy as np

from ._drawing import lines, round_levels
from ._surface import Surface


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

    count, points = surface.values.shape
    triangles = (surface.triangles + points * np.arange(count)[:, None, None]).reshape(-1, 3)
    faces = pyvista.PolyData.from_regular_faces(surface.x.reshape(-1, 3), triangles)
    faces.point_data["u"] = surface.values.ravel()
    style = {"cmap": "coolwarm", "ambient": 0.55, "diffuse": 0.45}
    actor = plotter.add_mesh(faces, scalars="u", scalar_bar_args={"title": label}, **style)
    # The lines lie in the faces, and would otherwise vanish in them here and there.
    actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
    actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(2, 2)
    for segments, width, opacity in lines(surface, round_levels(surface.values, isolines), False):
        if len(segments):
            drawn = pyvista.line_segments_from_points(segments.reshape(-1, 3))
            plotter.add_mesh(drawn, color="#142145", line_width=2.5 * width, opacity=opacity)
