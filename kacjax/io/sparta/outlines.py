"""Joining the lines of a surface file into the outlines of bodies."""

import re
from typing import NamedTuple

import numpy as np

from kacjax.io.sparta.rows import Row

Point = tuple[float, float]


class Line(NamedTuple):
    """A segment of a surface. The gas is on its left."""

    id: int
    start: Point
    end: Point
    row: Row

    def reversed(self) -> "Line":
        """With the gas on its other side."""
        return self._replace(start=self.end, end=self.start)


def outlines(lines: list[Line]) -> list[np.ndarray]:
    """The vertices of each closed loop. Ends must meet exactly, as in SPARTA."""
    leaving: dict[Point, Line] = {}
    arriving: dict[Point, Line] = {}
    for line in lines:
        if line.start == line.end:
            raise line.row.error(f"this segment has no length: both ends are {_text(line.end)}")
        for verb, point, seen in (("start", line.start, leaving), ("end", line.end, arriving)):
            if (other := seen.setdefault(point, line)) is not line:
                raise line.row.error(
                    f"this segment and that on line {other.row.line} both {verb} at "
                    f"{_text(point)}, so the outline branches or one of them is reversed"
                )
    for line in lines:
        if line.end not in leaving:
            raise line.row.error(
                f"the outline is open: no segment starts where this one ends, at {_text(line.end)}"
            )
    polygons = []
    for line in lines:
        loop, point = [], line.start
        while point in leaving:
            loop.append(leaving.pop(point))
            point = loop[-1].end
        if loop:
            polygons.append(_as_body(loop))
    return polygons


def _as_body(loop: list[Line]) -> np.ndarray:
    import shapely

    if len(loop) < 3:
        raise loop[0].row.error("this outline has only two segments, and encloses nothing")
    vertices = np.array([line.start for line in loop])
    shape = shapely.Polygon(vertices)
    if not shape.is_valid:
        found = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(shape))
        place = (float(found[1]), float(found[2])) if found else loop[0].start
        segments = shapely.linestrings([(line.start, line.end) for line in loop])
        nearest = loop[int(shapely.distance(segments, shapely.Point(place)).argmin())]
        raise nearest.row.error(f"the outline crosses or touches itself at {_text(place)}")
    if shape.exterior.is_ccw:
        raise loop[0].row.error(
            "this outline runs counter-clockwise, which in SPARTA puts the gas inside it. Only "
            "solid bodies are read; invert reverses every line"
        )
    return vertices


def _text(point: Point) -> str:
    return f"({point[0]:.15g}, {point[1]:.15g})"
