"""The bodies' segments, as a flight needs them.

Rounding must never put a particle behind a segment. So each segment has a *skin*, some eight
roundings thick. A particle is stopped where it enters the skin, and set down two skins from the
segment. It is then in front of it by more than rounding can undo, however thin the body is.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from kacjax.dsmc.plane.bodies import Polygon
from kacjax.dsmc.plane.layout import Layout
from kacjax.dsmc.plane.mesh import cell_boxes, mesh_of
from kacjax.dsmc.plane.nearby import Nearby, nearby_segments

_ROUNDINGS, _THINNEST, _FARTHEST = 8, 1e-12, 4
_PAIRS_AT_ONCE = 2**21


class Edges(NamedTuple):
    """One entry for each segment, or for each particle.

    A segment's tangent, (-normal_y, normal_x), runs counter-clockwise.
    """

    middle_x: Any
    middle_y: Any
    normal_x: Any
    normal_y: Any
    half_length: Any
    open_radius: Any
    """Within this distance of its middle, nothing stands in front of its line."""
    lowest: Any
    highest: Any
    """Where along it, from its middle, a particle may be set down clear of its neighbours."""


class Outline(NamedTuple):
    """All the bodies of a layout."""

    edges: Edges
    nearby: Nearby
    skin: float
    cell_clearances: np.ndarray
    """A distance from each cell within which there is no body; and last, one from the sides."""


def skin_of(layout: Layout, dtype: np.dtype) -> float:
    """Its thickness."""
    return max(_ROUNDINGS * float(np.finfo(dtype).eps), _THINNEST) * max(layout.size)


@functools.lru_cache(maxsize=8)
def outline_of(layout: Layout, cells: tuple[int, ...], dtype: np.dtype) -> Outline:
    """For a layout that has bodies. One with a gap that this precision cannot hold is refused."""
    import shapely

    mesh, skin = mesh_of(layout, cells), skin_of(layout, dtype)
    ends = mesh.segments.ends[mesh.segments.boundary >= len(layout.spans)]
    boxes = cell_boxes(mesh.x_edges, mesh.y_edges, *np.indices(cells).reshape(2, -1))
    tree = shapely.STRtree(shapely.linestrings(ends))
    distances = tree.query_nearest(boxes, return_distance=True, all_matches=False)[1]
    from_sides = min(ends.min(), (np.array(layout.size) - ends).min())
    clearances = np.maximum(np.append(distances, from_sides) - 4 * skin, 0)
    return Outline(*_tables(layout, dtype), skin, clearances)


@functools.lru_cache(maxsize=8)
def _tables(layout: Layout, dtype: np.dtype) -> tuple[Edges, Nearby]:
    every, skin = mesh_of(layout, (1, 1)).segments, skin_of(layout, dtype)
    own = every.boundary >= len(layout.spans)
    ends, normal, half = every.ends[own], every.normal[own], every.length[own] / 2
    middle = ends.mean(axis=1)
    before, after = np.concatenate([_margins(body) for body in layout.polygons], axis=1) * skin
    radius = np.minimum(_open_radii(ends, normal, half, skin), _FARTHEST * max(layout.size))
    (x, y), (normal_x, normal_y) = middle.T, normal.T
    edges = Edges(x, y, normal_x, normal_y, half, radius, before - half, half - after)
    _check_gaps(layout, edges, every.boundary[own], skin, dtype)
    return edges, nearby_segments(ends, 4 * skin)


def _margins(body: Polygon) -> np.ndarray:
    """In skins, how far from either end of each segment a particle is two skins from the next."""
    steps = np.diff(body.vertices, axis=0, append=body.vertices[:1]) @ np.array([1, 1j])
    counter_clockwise = body.signed_area > 0
    turn = np.angle(steps / np.roll(steps, 1)) * (1 if counter_clockwise else -1)
    at_vertex = 2 * np.tan(np.maximum(-turn, 0) / 2)
    both = np.stack([at_vertex, np.roll(at_vertex, -1)])
    return both if counter_clockwise else both[::-1]


def _open_radii(ends: np.ndarray, normal: np.ndarray, half: np.ndarray, skin: float) -> np.ndarray:
    middle, radii = ends.mean(axis=1), np.full(len(ends), np.inf)
    for rows in np.array_split(np.arange(len(ends)), -(-(len(ends) ** 2) // _PAIRS_AT_ONCE)):
        heights = np.maximum(*(normal[rows] @ ends[:, end].T for end in (0, 1)))
        level = (normal[rows] * middle[rows]).sum(axis=1) + skin / 8
        row, other = np.nonzero(heights > level[:, None])
        distance = np.hypot(*(middle[rows[row]] - middle[other]).T) - half[other]
        np.minimum.at(radii, rows[row], distance)
    return np.maximum(radii - 4 * skin, 0)


def _check_gaps(
    layout: Layout, edges: Edges, boundary: np.ndarray, skin: float, dtype: np.dtype
) -> None:
    """Wherever a particle may be set down, it must be in the gas and outside every skin."""
    import shapely

    along = np.stack([edges.lowest, edges.highest])
    x = edges.middle_x + 2 * skin * edges.normal_x - along * edges.normal_y
    y = edges.middle_y + 2 * skin * edges.normal_y + along * edges.normal_x
    cramped = edges.lowest > edges.highest
    cramped |= ((np.minimum(x, y) < 0) | (x > layout.size[0]) | (y > layout.size[1])).any(axis=0)
    lines = shapely.linestrings(np.stack([x.T, y.T], axis=2))
    bodies = [body.shape for body in layout.polygons]
    cramped[shapely.STRtree(lines).query(bodies, "dwithin", 1.5 * skin)[1]] = True
    if cramped.any():
        n = int(cramped.argmax())
        remedy = "widen it, or use float64" if dtype == np.float32 else "widen it"
        raise ValueError(
            f"the gap beside {layout.names[boundary[n]]!r} near ({edges.middle_x[n]:g}, "
            f"{edges.middle_y[n]:g}) is under {4 * skin:.2g}, too narrow for {dtype}; {remedy}"
        )
