"""The mesh, the groups and the geometry of Gmsh's present model, as plain data."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import NotRequired, TypedDict

import gmsh
import numpy as np

from ._meshing import has_elements, is_drawn, meshed, set_option
from ._splines import Spline, Splines, values

model = gmsh.model

# These are analytic, so a few points tell what they are. The first of each goes round its axis.
_ROUND = "Circle", "Ellipse", "Cylinder", "Sphere", "Cone", "Torus"
_ANALYTIC = *_ROUND, "Plane", "Parabola", "Hyperbola", "Surface"
# By dimension, the points along each parameter from which a free form is interpolated.
_INTERPOLATED = {1: 1025, 2: 129}


class Entity(TypedDict):
    """A curve or a surface."""

    kind: str  # As Gmsh calls it.
    boundary: list[int]  # The curves of a surface.
    nodes: np.ndarray  # The rows of its nodes, with those of its boundary.
    # Points that lie on a line, a conic, a plane, a quadric or a torus only if it is one.
    points: np.ndarray
    normals: NotRequired[np.ndarray]  # At the first points of a surface.
    middles: NotRequired[np.ndarray]  # Those of a curve's edges.
    spline: NotRequired[Spline | None]
    table: NotRequired[np.ndarray]  # Its points at evenly spaced parameters.


class Content(TypedDict):
    """A model."""

    dim: int
    x: np.ndarray
    # For the cells and then the facets: Gmsh's type, the entity and the rows of the nodes.
    elements: list[list[tuple[int, int, np.ndarray]]]
    unlisted: dict[int, np.ndarray]  # The rows of the nodes of each facet entity without elements.
    corners: np.ndarray  # The rows of the nodes at which curves end, if the curves know them.
    kinds: dict[int, tuple[str, int, int]]  # For each type its name, its order and its vertices.
    tags: list[dict[int, list[int]]]  # For the two dimensions, the entities of each group.
    names: list[dict[str, list[int]]]  # Likewise, by name.
    entities: dict[tuple[int, int], Entity] | None  # None if the model has only a mesh.


def _evenly(dim: int, tag: int, count: int, margin: float = 0.0) -> np.ndarray:
    low, high = model.getParametrizationBounds(dim, tag)
    lines = low + np.outer(np.linspace(margin, 1 - margin, count), high - low)
    return lines[:, 0] if dim == 1 else np.stack(np.meshgrid(*lines.T, indexing="ij"), 2)


def _entity(dim: int, tag: int, splines: Splines, rows: np.ndarray) -> Entity:
    kind, few = model.getType(dim, tag), _evenly(dim, tag, 9 if dim == 2 else 17, 0.03)
    if kind in _ROUND and (dim == 2 or model.occ.getEntities()):
        # A whole turn determines the numbers better than a small part.
        turn = np.arange(len(few)) * 2 * np.pi / len(few)
        few = turn if dim == 1 else np.dstack([turn[:, None] + 0 * few[..., 0], few[..., 1]])
    points = values(dim, tag, few).reshape(-1, 3)
    boundary = np.abs(model.getAdjacencies(dim, tag)[1]).tolist() * (dim == 2)
    nodes = rows[model.mesh.getNodes(dim, tag, True, False)[0]]
    found = Entity(kind=kind, boundary=boundary, nodes=nodes, points=points)
    if dim == 2:
        found["normals"] = model.getNormal(tag, few.ravel()).reshape(-1, 3)
    else:
        edges = model.mesh.getElementTypes(1, tag)[0]
        found["middles"] = model.mesh.getBarycenters(edges, tag, False, True).reshape(-1, 3)
    if kind not in _ANALYTIC and not (kind == "Line" and model.occ.getEntities()):
        if (many := splines.parameters(dim, tag, 4)) is None:
            points = points[:0]
        found["points"] = np.vstack([points, *([] if many is None else [values(dim, tag, many)])])
    is_straight = (
        len(points)
        and np.linalg.svd(found["points"] - points[0], False, False)[1]
        < 1e-13 * np.abs(points).max() * len(found["points"]) ** 0.5
    )
    if kind not in (*_ROUND, "Plane") and not is_straight:
        found["table"] = values(dim, tag, _evenly(dim, tag, _INTERPOLATED[dim]))
        found["spline"] = splines.of_curve(tag) if dim == 1 else None
    return found


def _groups(dim: int, labels: Mapping[tuple[int, int], list[str]]) -> tuple[dict, dict]:
    """Return the entities by tag and by name. Without groups, each entity goes by its own tag."""
    tags, names = dict[int, list[int]](), dict[str, list[int]]()
    for _, tag in model.getPhysicalGroups(dim):
        tags[tag] = np.abs(model.getEntitiesForPhysicalGroup(dim, tag)).tolist()
        if name := model.getPhysicalName(dim, tag):
            names.setdefault(name, []).extend(tags[tag])
    for _, tag in (entities := model.getEntities(dim)):
        for name in filter(None, dict.fromkeys(labels.get((dim, tag), []))):
            names.setdefault(name, []).append(tag)
    return tags or {tag: [tag] for _, tag in entities}, names


def _has_geometry(dim: int) -> bool:
    facets = model.getEntities(dim - 1)
    return dim > 1 and bool(facets) and all(is_drawn(*entity) for entity in facets)


def content_of(size: float, labels: Mapping[tuple[int, int], list[str]]) -> Content:
    """Return the present model, which is left as it was. `labels` are further names of entities."""
    if (dim := model.getDimension()) < 1:
        raise ValueError("it holds no curve, surface or solid")
    if model.getNumberOfPartitions():
        raise ValueError("its mesh is partitioned. Call gmsh.model.mesh.unpartition() first")
    with ExitStack() as stack:
        set_option(stack, "General.Terminal", 0)
        stack.enter_context(meshed(dim, size))
        numbers, x, _ = model.mesh.getNodes(returnParametricCoord=False)
        rows = np.full(int(numbers.max(initial=0)) + 1, -1)
        rows[numbers] = np.arange(len(numbers))
        elements, kinds = [list[tuple[int, int, np.ndarray]]() for _ in range(2)], {}
        for d, tag in model.getEntities(dim) + model.getEntities(dim - 1):
            for kind, _, nodes in zip(*model.mesh.getElements(d, tag), strict=True):
                name, _, order, count, _, vertices = model.mesh.getElementProperties(kind)
                kinds[int(kind)] = name, order, vertices
                elements[dim - d].append((int(kind), tag, rows[nodes].reshape(-1, count)))
        unlisted = {
            tag: rows[model.mesh.getNodes(d, tag, True, False)[0]]
            for d, tag in model.getEntities(dim - 1)
            if not has_elements(d, tag)
        }
        has_ends = any(len(model.getAdjacencies(*curve)[1]) for curve in model.getEntities(1))
        corners = rows[model.mesh.getNodes(0)[0][: None if has_ends else 0]]
        entities, splines = None, Splines()
        if _has_geometry(dim):
            parts = (entity for d in range(1, dim) for entity in model.getEntities(d))
            # A curve without elements is the pole of a sphere or the tip of a cone.
            parts = (entity for entity in parts if has_elements(*entity))
            entities = {(d, tag): _entity(d, tag, splines, rows) for d, tag in parts}
    tags, names = zip(*(_groups(d, labels) for d in (dim, dim - 1)), strict=True)
    return Content(
        dim=dim,
        x=x.reshape(-1, 3),
        elements=elements,
        unlisted=unlisted,
        corners=corners,
        kinds=kinds,
        tags=[*tags],
        names=[*names],
        entities=entities,
    )
