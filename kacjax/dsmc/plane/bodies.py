"""The checks of a body's polygon, by shapely."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kacjax.dsmc.plane.fixed import as_fixed
from kacjax.dsmc.plane.flow import SIDES, Body

_CLEARANCE = 1e-9
"""The least gap, and the shortest segment, as a fraction of the box."""


class Polygon(NamedTuple):
    """A body's outline, in a form that can be hashed."""

    name: str
    packed: bytes

    @property
    def vertices(self) -> np.ndarray:
        """Shape (n, 2), in the order given."""
        return np.frombuffer(self.packed).reshape(-1, 2)

    @property
    def signed_area(self) -> float:
        """Positive if the vertices run counter-clockwise."""
        x, y = (self.vertices - self.vertices[0]).T
        return float(np.sum(x * np.roll(y, -1) - np.roll(x, -1) * y) / 2)

    @property
    def shape(self) -> Any:
        """shapely's polygon."""
        import shapely

        return shapely.Polygon(self.vertices)


def as_polygons(
    bodies: Any, size: tuple[float, float], taken: Sequence[str]
) -> tuple[Polygon, ...]:
    """Simple polygons, apart from each other and inside the box, with names not yet ``taken``."""
    if type(bodies) not in (list, tuple) or not all(isinstance(body, Body) for body in bodies):
        raise ValueError(f"bodies must be a list of Body; got {bodies!r}")
    polygons, names = [], set(taken)
    for number, body in enumerate(bodies):
        name = f"body {number}" if body.name is None else body.name
        if not isinstance(name, str) or not name:
            raise ValueError(f"the name of body {number} must be text; got {name!r}")
        if name in names:
            raise ValueError(f"the name {name!r} of body {number} is that of another boundary")
        names.add(name)
        polygons.append(Polygon(name, _as_vertices(name, body.vertices, max(size)).tobytes()))
    if polygons:
        _check_places(tuple(polygons), size)
    return tuple(polygons)


def _as_vertices(name: str, given: Any, scale: float) -> np.ndarray:
    vertices = as_fixed(f"a vertex of {name!r}", given, None)
    if vertices.ndim != 2 or vertices.shape[1] != 2:
        raise ValueError(f"the vertices of {name!r} must have shape (n, 2); got {vertices.shape}")
    if len(vertices) > 1 and np.hypot(*(vertices[0] - vertices[-1])) <= _CLEARANCE * scale:
        vertices = vertices[:-1]
    if len(vertices) < 3:
        raise ValueError(f"{name!r} is open: a polygon needs three vertices, got {len(vertices)}")
    lengths = np.hypot(*(np.roll(vertices, -1, axis=0) - vertices).T)
    if lengths.min() <= _CLEARANCE * scale:
        raise ValueError(f"{name!r} repeats vertex {lengths.argmin()}, so a segment has no length")
    return vertices


@functools.lru_cache(maxsize=16)
def _check_places(polygons: tuple[Polygon, ...], size: tuple[float, float]) -> None:
    import shapely

    clearance, shapes = _CLEARANCE * max(size), [polygon.shape for polygon in polygons]
    for polygon, shape in zip(polygons, shapes, strict=True):
        name, vertices = repr(polygon.name), polygon.vertices
        if shape.convex_hull.area <= clearance * shape.length:
            raise ValueError(f"{name} is open: its vertices lie on a line, and enclose nothing")
        if not shape.is_valid:
            place = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(shape))
            near = f" near ({float(place[1]):g}, {float(place[2]):g})" if place else ""
            raise ValueError(f"{name} crosses or touches itself{near}")
        x, y = vertices.T
        gaps = np.stack([x, size[0] - x, y, size[1] - y])
        if gaps.min() <= clearance:
            side, vertex = np.unravel_index(gaps.argmin(), gaps.shape)
            raise ValueError(
                f"{name} must lie inside the box, {size[0]:g} by {size[1]:g} from the origin, "
                f"without touching it; vertex {vertex}, ({x[vertex]:g}, {y[vertex]:g}), is on or "
                f"beyond the {SIDES[side]} side"
            )
    for one, other in shapely.STRtree(shapes).query(shapes, "dwithin", clearance).T:
        if one < other:
            raise ValueError(
                f"{polygons[one].name!r} and {polygons[other].name!r} overlap or touch; "
                "join them into one polygon, or move them apart"
            )
