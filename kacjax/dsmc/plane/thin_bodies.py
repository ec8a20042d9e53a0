"""A body thinner than a cell does not split it, so particles on its two sides collide."""

import functools

import numpy as np

from kacjax.dsmc.plane.layout import Layout
from kacjax.dsmc.plane.mesh import cell_boxes, mesh_of

_MOST_LEAK = 0.01


def leaks(layout: Layout, cells: tuple[int, int], path: float) -> list[str]:
    """A sentence for each body through which over 1% of the molecules that meet it act."""
    return [
        f"A cell is wider than {body.name!r} is thick, so collisions carry heat and momentum "
        f"through it, as if about {share:.0%} of the molecules that meet it went through. Use "
        "narrower cells, or put the body on the faces of cells."
        for body, area in zip(layout.polygons, _mixed_areas(layout, cells), strict=True)
        # In a unit area, collisions happen 4 / path times as often as impacts on a unit length.
        # About half of a molecule's excess passes to its partner.
        if (share := min(2 * area / (path * body.shape.length), 1)) > _MOST_LEAK
    ]


@functools.lru_cache(maxsize=8)
def _mixed_areas(layout: Layout, cells: tuple[int, int]) -> list[float]:
    """For each body, the area of gas times the chance that a partner is on its other side."""
    if not layout.polygons:
        return []
    import shapely

    mesh, found = mesh_of(layout, cells), []
    cut = (mesh.areas > 0) & (mesh.areas < mesh.x_edges[1] * mesh.y_edges[1])
    boxes = cell_boxes(mesh.x_edges, mesh.y_edges, *np.nonzero(cut))
    for body in layout.polygons:
        shape = body.shape
        gas = shapely.difference(boxes[shapely.intersects(shape, boxes)], shape)
        pieces, cell = shapely.get_parts(gas, return_index=True)
        areas = shapely.area(pieces)
        found.append(float(np.sum(areas * (1 - areas / shapely.area(gas)[cell]))))
    return found
