"""The gas of each cell of a start, as triangles in which particles can be placed uniformly."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.dsmc.plane.layout import Layout
from kacjax.dsmc.plane.mesh import cell_boxes


class Triangles(NamedTuple):
    """They tile the gas, up to a margin round each body."""

    corners: np.ndarray
    """Shape (triangles, 3, 2)."""
    area: np.ndarray
    piece: np.ndarray
    """The cell of the start that each lies in, with y running fastest."""

    def points(self, triangle: Array, u: Array, v: Array) -> Array:
        """A point in each of these triangles, from two uniform numbers."""
        a, b, c = jnp.asarray(self.corners, u.dtype)[triangle].swapaxes(0, 1)
        u, v = (jnp.where(u + v > 1, 1 - w, w)[:, None] for w in (u, v))
        return a + (u * (b - a) + v * (c - a))


@functools.lru_cache(maxsize=8)
def triangles_of(layout: Layout, pieces: tuple[int, ...], margin: float) -> Triangles:
    """For a start with this many cells along x and y."""
    import shapely

    x, y = (np.linspace(0, size, n + 1) for size, n in zip(layout.size, pieces, strict=True))
    gas = cell_boxes(x, y, *np.indices(pieces).reshape(2, -1))
    for body in layout.polygons:
        solid = shapely.buffer(body.shape, margin, join_style="mitre", mitre_limit=2)
        solid = shapely.union(solid, body.shape)
        shapely.prepare(solid)
        cut = shapely.intersects(solid, gas)
        gas[cut] = shapely.difference(gas[cut], solid)
    found = shapely.constrained_delaunay_triangles(gas)
    parts, piece = shapely.get_parts(found, return_index=True)
    corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    return Triangles(corners, shapely.area(parts), piece.astype(np.int32))
