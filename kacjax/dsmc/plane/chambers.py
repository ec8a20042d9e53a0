"""Parts of the gas that only a narrow passage reaches, and that therefore fill slowly."""

import functools

from kacjax.dsmc.plane.layout import Layout, along

_WIDEST, _HALVINGS = 0.1, 16
"""The widest passage that counts as narrow, over the box's shorter side."""
_LEAST_SHARE = 0.01
"""Of the gas, for a chamber to matter."""


@functools.lru_cache(maxsize=8)
def area_over_passage(layout: Layout) -> float:
    """The largest ratio of a chamber's area to the width of the passage to it, or 0 if none.

    The gas is shrunk by half of a width. It falls apart where a passage is narrower than that.
    A chamber with an opening of its own does not count.
    """
    if not layout.polygons:
        return 0.0
    import shapely

    bodies = shapely.union_all([body.shape for body in layout.polygons])
    gas, largest = shapely.box(0, 0, *layout.size).difference(bodies), 0.0
    openings = shapely.MultiLineString(_openings(layout))
    for halvings in range(_HALVINGS):
        width = _WIDEST * min(layout.size) / 2**halvings
        parts = shapely.get_parts(gas.buffer(-width / 2))
        parts = [part for part in parts if part.area > _LEAST_SHARE * gas.area]
        closed = [part.area for part in parts if not shapely.dwithin(part, openings, width)]
        if len(closed) == len(parts):
            # Without an opening, the largest part is what the others fill from.
            closed = sorted(closed)[:-1]
        if len(parts) > 1 and closed:
            largest = max(largest, max(closed) / width)
    return largest


def _openings(layout: Layout) -> list[list[tuple[float, float]]]:
    """The two ends of each."""
    lines = []
    for span in (span for span in layout.spans if span.is_open):
        axis = along(span.side)
        across = layout.size[1 - axis] * (span.side in ("right", "top"))
        lines.append([(across, s) if axis else (s, across) for s in (span.start, span.end)])
    return lines
