"""A table of the segments near each place, so that a flight need not look at the others.

A grid of bins covers the bodies. A bin with many short segments in it is cut into smaller squares,
or *leaves*. Each leaf names its few nearest segments, and a disc that no other segment enters.
"""

import math
from typing import Any, NamedTuple

import numpy as np

_BINS = 128**2
_NAMED, _MOST_CUTS, _MOST_LEAVES = 4, 64, 2**20
_LEAST_DISC, _SEARCH = 1.5, 12
"""In a leaf's half diagonals."""


class Nearby(NamedTuple):
    """Bins are numbered with y running fastest, and so are the leaves of a bin."""

    corner: np.ndarray
    """The grid's lowest x and y."""
    width: float
    """Of a bin, which is square."""
    shape: tuple[int, int]
    clearance: np.ndarray
    """For each bin, a distance from it within which there is no segment."""
    cuts: np.ndarray
    """Each bin's leaves along one axis."""
    first_leaf: np.ndarray
    segments: np.ndarray
    """For each leaf, the nearest first. A leaf with few near it repeats the nearest."""
    discs: np.ndarray
    """For each leaf, the x and y of its centre and the radius of its disc."""


def nearby_segments(ends: np.ndarray, slack: float) -> Nearby:
    """The table for segments with these ends. Every distance is short by ``slack``."""
    import shapely

    low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
    width = max(math.sqrt(np.prod(high - low) / _BINS), (high - low).max() / 2048, 2 * slack)
    nx, ny = (np.ceil((high - low) / width).astype(int) + 2).tolist()
    corners = low - width + width * np.indices((nx, ny)).reshape(2, -1).T
    tree = shapely.STRtree(shapely.linestrings(ends))
    clearance = _distances(tree, corners + width / 2) - width / math.sqrt(2) - slack
    named = _NAMED
    while (leaves := _leaves(tree, ends, corners, width, named, slack)) is None:
        named *= 2
    return Nearby(low - width, width, (nx, ny), np.maximum(clearance, 0), *leaves)


def _leaves(
    tree: Any, ends: np.ndarray, corners: np.ndarray, width: float, named: int, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
    """Cut each bin until its leaves lie well inside their discs. None if that takes too many."""
    cuts, first_leaf = np.zeros((2, len(corners)), np.int32)
    segments, discs = [], []
    waiting, cut, count = np.arange(len(corners)), 1, 0
    while len(waiting):
        if cut > _MOST_CUTS or count + len(waiting) * cut**2 > _MOST_LEAVES:
            return None
        offsets = (np.indices((cut, cut)).reshape(2, -1).T + 0.5) * (width / cut)
        centres = (corners[waiting, None] + offsets[None]).reshape(-1, 2)
        half_diagonal = width / cut / math.sqrt(2)
        nearest, radius = _nearest(tree, ends, centres, named, _SEARCH * half_diagonal + 2 * slack)
        roomy = radius - slack >= _LEAST_DISC * half_diagonal + slack
        done = roomy.reshape(len(waiting), -1).all(axis=1)
        cuts[waiting[done]] = cut
        first_leaf[waiting[done]] = count + cut**2 * np.arange(done.sum())
        kept = np.repeat(done, cut**2)
        segments.append(nearest[kept])
        discs.append(np.column_stack([centres, radius - slack])[kept])
        waiting, cut, count = waiting[~done], 2 * cut, count + kept.sum()
    return cuts, first_leaf, np.concatenate(segments), np.concatenate(discs)


def _nearest(
    tree: Any, ends: np.ndarray, points: np.ndarray, named: int, search: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest segments, and a distance within which there is no other."""
    import shapely

    shapes = shapely.points(points)
    (_, closest), radius = tree.query_nearest(shapes, return_distance=True, all_matches=False)
    nearest = np.repeat(closest[:, None], named, axis=1).astype(np.int32)
    # A point far from every segment has a wide disc without naming any.
    near = np.flatnonzero(radius < search / 2)
    radius[near] = search
    x, y = points[near].T
    point, segment = tree.query(shapely.box(x - search, y - search, x + search, y + search))
    point = near[point]
    distance = _distance_to_segments(points[point], ends[segment])
    order = np.lexsort((distance, point))
    point, segment, distance = point[order], segment[order], distance[order]
    rank = np.arange(len(point)) - np.searchsorted(point, point)
    nearest[point[rank < named], rank[rank < named]] = segment[rank < named]
    radius[point[rank == named]] = np.minimum(distance[rank == named], search)
    return nearest, radius


def _distances(tree: Any, points: np.ndarray) -> np.ndarray:
    import shapely

    return tree.query_nearest(shapely.points(points), return_distance=True, all_matches=False)[1]


def _distance_to_segments(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    offset, step = points - ends[:, 0], ends[:, 1] - ends[:, 0]
    part = np.clip((offset * step).sum(axis=1) / (step**2).sum(axis=1), 0, 1)
    return np.hypot(*(offset - part[:, None] * step).T)
