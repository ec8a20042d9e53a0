"""The cells of a plane, the gas that each holds, and the segments that bound it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from kacjax.dsmc.plane.bodies import Polygon
from kacjax.dsmc.plane.flow import SIDES
from kacjax.dsmc.plane.layout import ROUNDING, Layout, Span, along

_SLIVER = 1e-12
"""A smaller fraction of a cell is the rounding error of an area."""


class Segments(NamedTuple):
    """Straight pieces of boundary: cell faces of the left, right, bottom and top, then the bodies'.

    A face in which two stretches meet is two segments.
    """

    ends: np.ndarray
    """Shape (segments, 2, 2): the first and the second point."""
    normal: np.ndarray
    """The unit vector into the gas."""
    tangent: np.ndarray
    """The unit vector of a wall's velocity and shear: +x, +y, or counter-clockwise on a body."""
    length: np.ndarray
    boundary: np.ndarray
    """The index into ``Mesh.boundaries``."""


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """Where the results of a two-dimensional run lie. Its arrays are NumPy's, and read-only."""

    x_edges: np.ndarray
    y_edges: np.ndarray
    areas: np.ndarray
    """Of the gas in each cell, shape (nx, ny). It is 0 inside a body."""
    segments: Segments
    boundaries: tuple[str, ...]
    """Names: the sides, or their stretches (``"left 0"``, ``"left 1"``), and then the bodies."""
    openings: tuple[str, ...]
    """The boundaries that are a reservoir or a vacuum, in the order of ``mass_flow``."""
    bodies: tuple[str, ...]
    """In the order of ``forces``."""

    @property
    def cells(self) -> tuple[int, int]:
        """How many there are along x and along y."""
        return len(self.x_edges) - 1, len(self.y_edges) - 1

    @property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column of cells, and the y of each row."""
        x, y = self.x_edges, self.y_edges
        return (x[:-1] + x[1:]) / 2, (y[:-1] + y[1:]) / 2

    def on(self, name: str) -> np.ndarray:
        """The indices of the segments of a side, a stretch or a body."""
        stretches = self.boundaries[: len(self.boundaries) - len(self.bodies)]
        chosen = [n for n, own in enumerate(self.boundaries) if own == name]
        chosen = chosen or [n for n, own in enumerate(stretches) if own.split()[0] == name]
        if not chosen:
            known = ", ".join(dict.fromkeys([*SIDES, *self.boundaries]))
            raise ValueError(f"name must be one of {known}; got {name!r}")
        return np.flatnonzero(np.isin(self.segments.boundary, chosen))


@functools.lru_cache(maxsize=8)
def mesh_of(layout: Layout, cells: tuple[int, int]) -> Mesh:
    """The mesh of a checked layout."""
    edges = [np.linspace(0, length, n + 1) for length, n in zip(layout.size, cells, strict=True)]
    pieces = [_on_side(span, edges, number) for number, span in enumerate(layout.spans)]
    pieces += [_on_body(body, number) for number, body in enumerate(layout.polygons, len(pieces))]
    segments = Segments(*(np.concatenate(field) for field in zip(*pieces, strict=True)))
    areas = _gas_areas(layout, *edges)
    for array in (*edges, areas, *segments):
        array.flags.writeable = False
    openings = tuple(span.name for span in layout.spans if span.is_open)
    bodies = tuple(body.name for body in layout.polygons)
    return Mesh(edges[0], edges[1], areas, segments, layout.names, openings, bodies)


def cell_boxes(x_edges: np.ndarray, y_edges: np.ndarray, i: Any, j: Any) -> Any:
    """shapely's rectangles for the cells (i, j)."""
    import shapely

    return shapely.box(x_edges[i], y_edges[j], x_edges[i + 1], y_edges[j + 1])


def _on_side(span: Span, edges: list[np.ndarray], boundary: int) -> Segments:
    axis, far = along(span.side), span.side in ("right", "top")
    faces, slack = edges[axis], ROUNDING * edges[axis][-1]
    inner = faces[(faces > span.start + slack) & (faces < span.end - slack)]
    points = np.full((len(inner) + 2, 2), edges[1 - axis][-1] if far else 0.0)
    points[:, axis] = [span.start, *inner, span.end]
    count, unit = len(points) - 1, np.eye(2)
    return Segments(
        ends=np.stack([points[:-1], points[1:]], axis=1),
        normal=np.tile(0 - unit[1 - axis] if far else unit[1 - axis], (count, 1)),
        tangent=np.tile(unit[axis], (count, 1)),
        length=np.diff(points[:, axis]),
        boundary=np.full(count, boundary, np.int32),
    )


def _on_body(body: Polygon, boundary: int) -> Segments:
    first, second = body.vertices, np.roll(body.vertices, -1, axis=0)
    length = np.hypot(*(second - first).T)
    tangent = np.sign(body.signed_area) * (second - first) / length[:, None]
    return Segments(
        ends=np.stack([first, second], axis=1),
        normal=np.stack([tangent[:, 1], -tangent[:, 0]], axis=1),
        tangent=tangent,
        length=length,
        boundary=np.full(len(first), boundary, np.int32),
    )


def _gas_areas(layout: Layout, x_edges: np.ndarray, y_edges: np.ndarray) -> np.ndarray:
    whole = x_edges[1] * y_edges[1]
    areas = np.full((len(x_edges) - 1, len(y_edges) - 1), whole)
    for body in layout.polygons:
        import shapely

        (left, bottom), (right, top) = body.vertices.min(axis=0), body.vertices.max(axis=0)
        columns = np.flatnonzero((x_edges[1:] > left) & (x_edges[:-1] < right))
        rows = np.flatnonzero((y_edges[1:] > bottom) & (y_edges[:-1] < top))
        i, j = (index.ravel() for index in np.meshgrid(columns, rows))
        shape, boxes = body.shape, cell_boxes(x_edges, y_edges, i, j)
        shapely.prepare(shape)
        inside = shapely.covers(shape, boxes)
        cut = shapely.intersects(shape, boxes) & ~inside
        areas[i[inside], j[inside]] = 0
        areas[i[cut], j[cut]] -= shapely.area(shapely.intersection(shape, boxes[cut]))
    return np.where(areas > _SLIVER * whole, areas, 0.0)
