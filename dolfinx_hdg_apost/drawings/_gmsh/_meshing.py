"""A coarse mesh that suits a drawing's curves and gaps, for the length of a `with` block."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import gmsh
import numpy as np

from ._splines import Splines, values

model, option = gmsh.model, gmsh.option

# The facets to a full circle, and how much the cells' size grows with the distance from them.
_PER_CIRCLE, _GROWTH = 12, 0.7
# The largest cells, as a share of the diagonal.
_LARGEST = 0.25
# A cell in a gap is too large if bending leaves this share of its volume somewhere.
_SQUEEZED = 0.15
_MOST_ROUNDS, _MOST_SOURCES = 6, 2000


def set_option(stack: ExitStack, name: str, value: float) -> None:
    """Set one of Gmsh's options until a stack closes."""
    stack.callback(option.setNumber, name, option.getNumber(name))
    option.setNumber(name, value)


def has_elements(dim: int, tag: int = -1) -> bool:
    """Return whether an entity, or any of a dimension, is meshed."""
    return len(model.mesh.getElementTypes(dim, tag)) > 0


def is_drawn(dim: int, tag: int) -> bool:
    """Return whether an entity has a geometry, and is not a mere set of elements."""
    return not model.getType(dim, tag).startswith(("Discrete", "Partition"))


def _diagonal(dim: int, tag: int) -> float:
    box = np.reshape(model.getBoundingBox(dim, tag), (2, 3))
    return float(np.linalg.norm(box[1] - box[0]))


def _corners(kind: int, tag: int = -1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the elements of a kind, the numbers of their vertices, and their coordinates."""
    *_, count, _, vertices = model.mesh.getElementProperties(kind)
    nodes, x, _ = model.mesh.getNodesByElementType(kind, tag, False)
    corners = nodes.reshape(-1, count)[:, :vertices], x.reshape(-1, count, 3)[:, :vertices]
    return model.mesh.getElementsByType(kind, tag)[0], *corners


def _sources(x: np.ndarray, share: float) -> np.ndarray:
    """Return the middle of each element, and a share of its length."""
    sizes = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2), initial=0)
    return np.c_[x.mean(axis=1), share * sizes]


def _on_curved(dim: int) -> np.ndarray:
    """Return the `_sources` along the curves that are bent, or lie on a bent face."""
    found = [np.zeros((0, 4))]
    for _, tag in model.getEntities(1):
        faces = model.getAdjacencies(1, tag)[0] if dim == 3 else ()
        if {model.getType(1, tag), *(model.getType(2, face) for face in faces)} - {"Line", "Plane"}:
            found.append(_sources(_corners(1, tag)[2], 1.3))
    return np.vstack(found)


def _in_gaps(dim: int) -> np.ndarray:
    """Return `_sources` for the cells between two faces that bending would squeeze."""
    model.mesh.setOrder(2)
    found, faces = [np.zeros((0, 4))], model.getEntities(dim - 1)
    own = [model.mesh.getNodes(*face, True, False)[0] for face in faces]
    for kind in model.mesh.getElementTypes(dim):
        cells, vertices, x = _corners(kind)
        is_poor = model.mesh.getElementQualities(cells, "minSJ") < _SQUEEZED
        lies_on = np.array([np.isin(vertices[is_poor], nodes) for nodes in own])
        # In a gap, some face is left by all the vertices that another holds.
        shared = np.einsum("fnv,gnv->nfg", lies_on, lies_on)
        touched = lies_on.any(axis=2).T
        is_between = (touched[:, None] & touched[..., None] & ~shared).any(axis=(1, 2))
        found.append(_sources(x[is_poor][is_between & ~lies_on.all(axis=2).any(axis=0)], 0.4))
    model.mesh.setOrder(1)
    return np.vstack(found)


def _thinned(sources: np.ndarray, largest: float) -> np.ndarray:
    """Return the sources that no smaller one makes nearly needless."""
    rest, kept = sources[np.argsort(sources[:, 3], kind="stable")], list[np.ndarray]()
    rest = rest[rest[:, 3] < largest]
    while len(rest) and len(kept) < _MOST_SOURCES:
        kept.append(first := rest[0])
        reached = first[3] + _GROWTH * np.linalg.norm(rest[:, :3] - first[:3], axis=1)
        rest = rest[reached > 1.5 * rest[:, 3]]
    return np.reshape(kept, (-1, 4))


def _put_nodes_on_kinks() -> None:
    """Mesh each polyline anew, since the cells at a kink that Gmsh cuts off cannot be mended."""
    for _, tag in model.getEntities(1):
        if (kinks := Splines().kinks(tag)) is None:
            continue
        own = model.mesh.getNodes(1, tag)[2]
        room = np.diff(np.sort(np.r_[kinks[[0, -1]], own])).min() / 3
        inner = np.sort(np.r_[kinks[1:-1], own[np.abs(own[:, None] - kinks).min(axis=1) > room]])
        ends = model.mesh.getElementsByType(1, tag)[1][[0, -1]]
        model.mesh.clear([(1, tag)])
        nodes = model.mesh.getMaxNodeTag() + 1 + np.arange(len(inner))
        model.mesh.addNodes(1, tag, nodes, values(1, tag, inner).ravel(), inner)
        model.mesh.addElementsByType(
            tag, 1, [], np.r_[ends[0], nodes.repeat(2), ends[1]].astype(int)
        )


def _fill(dim: int) -> None:
    """Mesh all that has no mesh. If Gmsh raised the error itself, it would never mesh again."""
    with ExitStack() as stack:
        set_option(stack, "General.AbortOnError", 0)
        model.mesh.generate(dim)
    missed = [tag for _, tag in model.getEntities(dim) if not has_elements(dim, tag)]
    if cause := gmsh.logger.getLastError() or (missed and f"its part {missed[0]} got no cells"):
        raise ValueError(f"{cause}. Try a smaller size")


def _generate(dim: int, sources: np.ndarray, largest: float) -> None:
    """Mesh anew, with cells that grow from some sources."""
    field, balls = model.mesh.field, []
    with ExitStack() as stack:
        for *centre, size in _thinned(sources, largest):
            balls.append(ball := field.add("Ball"))
            stack.callback(field.remove, ball)
            numbers = dict(zip(("XCenter", "YCenter", "ZCenter"), centre, strict=True))
            numbers |= {"VIn": size, "VOut": largest, "Thickness": (largest - size) / _GROWTH}
            for name, value in numbers.items():
                field.setNumber(ball, name, value)
        if balls:
            stack.callback(field.remove, least := field.add("Min"))
            field.setNumbers(least, "FieldsList", balls)
            field.setAsBackgroundMesh(least)
            stack.callback(field.setAsBackgroundMesh, 0)
        model.mesh.clear()
        model.mesh.generate(1)
        _put_nodes_on_kinks()
        _fill(dim)


def _graded(dim: int, largest: float, grades: bool) -> None:
    """Mesh the model, and again while it has gaps that are too narrow for their cells."""
    sources = np.zeros((0, 4))
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        model.mesh.clear()
        model.mesh.generate(1)
        curved = _on_curved(dim)
        try:
            _generate(dim, np.vstack([sources, curved])[: None if grades else 0], largest)
        except ValueError:  # As for facets that cross.
            if rounds_left <= _MOST_ROUNDS - 3 or not len(curved):
                raise
            option.setNumber(name := "Mesh.MeshSizeFromCurvature", 1.7 * option.getNumber(name))
            continue
        if not (grades and len(curved) and rounds_left and len(more := _in_gaps(dim))):
            return
        sources = np.vstack([sources, more])


@contextmanager
def meshed(dim: int, size: float) -> Iterator[None]:
    """Give the model a mesh if it has none. The user's own sizes and size fields still count."""
    with ExitStack() as stack:
        bare = [entity for entity in model.getEntities() if not has_elements(*entity)]
        if not any(has_elements(d) for d in range(1, dim + 1)):
            stack.callback(model.mesh.clear)
            own = option.getNumber("Mesh.MeshSizeMax")
            largest = size or (own if own < 1e22 else _LARGEST * _diagonal(-1, -1))
            has_sizes = bool(np.any(model.mesh.getSizes(model.getEntities(0))))
            grades = not len(model.mesh.field.list())
            curvature = option.getNumber("Mesh.MeshSizeFromCurvature") or _PER_CIRCLE
            options = {
                "MeshSizeMax": largest,
                "MeshSizeFromCurvature": curvature,
                "ElementOrder": 1,
                # The curvature of some curves is noisy, and a closer integral of it takes minutes.
                "LcIntegrationPrecision": 1e-3,
            }
            options |= {} if has_sizes else {"MeshSizeFromPoints": 0}
            options |= {"MeshSizeExtendFromBoundary": 0} if grades and not has_sizes else {}
            if "Cone" in (model.getType(*face) for face in model.getEntities(2)):
                # At a tip, the curvature has no bound.
                sizes = np.array([_diagonal(*curve) for curve in model.getEntities(1)])
                options["MeshSizeMin"] = min(sizes[sizes > 1e-5 * sizes.max()].min() / 8, largest)
            for name, value in options.items():
                set_option(stack, f"Mesh.{name}", value)
            _graded(dim, float(largest), grades)
        elif not has_elements(dim):
            stack.callback(model.mesh.clear, [e for e in bare[::-1] if e[0] == dim])
            _fill(dim)
        elif missed := [e[1] for e in bare if e[0] == dim and is_drawn(*e)]:
            raise ValueError(f"its part {missed[0]} has no cells. Mesh it anew, or clear its mesh")
        yield
