"""The shape of a flow, without its physics: the box, the stretches of its sides, and polygons."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kacjax.core import checks
from kacjax.dsmc.plane.bodies import Polygon, as_polygons
from kacjax.dsmc.plane.boundaries import Periodic, Reservoir, Stretch, Vacuum
from kacjax.dsmc.plane.fixed import as_fixed
from kacjax.dsmc.plane.flow import SIDES, Plane

ROUNDING = 1e-9
"""Two places on a side are the same if they differ by less than this fraction of it."""


class Span(NamedTuple):
    """Where one boundary lies on the box."""

    name: str
    side: str
    start: float
    end: float
    kind: type
    """The class of its boundary."""

    @property
    def is_open(self) -> bool:
        return self.kind in (Reservoir, Vacuum)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """All that a mesh depends on. Boundaries are numbered: the spans, and then the polygons."""

    size: tuple[float, float]
    spans: tuple[Span, ...]
    """Left, right, bottom and top, and in order along each."""
    polygons: tuple[Polygon, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Of each boundary."""
        return (*(span.name for span in self.spans), *(body.name for body in self.polygons))

    @property
    def gas_area(self) -> float:
        return self.size[0] * self.size[1] - sum(abs(body.signed_area) for body in self.polygons)


def along(side: str) -> int:
    """The axis that runs along a side."""
    return int(side in ("left", "right"))


def as_layout(plane: Any) -> tuple[Layout, list[Any]]:
    """The checked layout, and the boundaries, as they were given, in its order."""
    if not isinstance(plane, Plane):
        raise ValueError(f"plane must be a Plane, such as kj.dsmc.cavity(1.0); got {plane!r}")
    given = as_fixed("size", plane.size, None)
    if given.shape != (2,):
        raise ValueError(f"size must be the lengths along x and y; got {plane.size!r}")
    checks.positive("size", given)
    size = float(given[0]), float(given[1])
    spans, boundaries = [], []
    for side in SIDES:
        stretches = _as_stretches(side, getattr(plane, side), size[along(side)])
        for number, (boundary, start, end) in enumerate(stretches):
            name = side if len(stretches) == 1 else f"{side} {number}"
            spans.append(Span(name, side, start, end, type(boundary)))
            boundaries.append(boundary)
    _check_periodic(spans, "left", "right", size[1])
    _check_periodic(spans, "bottom", "top", size[0])
    polygons = as_polygons(plane.bodies, size, [*SIDES, *(span.name for span in spans)])
    return Layout(size, tuple(spans), polygons), boundaries + [body.wall for body in plane.bodies]


def _as_stretches(side: str, given: Any, length: float) -> list[Stretch]:
    """Stretches in order, each of which starts exactly where the last one ends."""
    if isinstance(given, Stretch):
        given = [given]
    if type(given) not in (list, tuple):
        return [Stretch(given, 0.0, length)]
    if not given or not all(isinstance(stretch, Stretch) for stretch in given):
        raise ValueError(f"{side} must be one boundary, or a list of Stretch; got {given!r}")
    name, slack = f"an end of a stretch of {side}", ROUNDING * length
    ranges = [(float(as_fixed(name, s.start)), float(as_fixed(name, s.end))) for s in given]
    stretches, reached = [], 0.0
    for number in sorted(range(len(given)), key=ranges.__getitem__):
        start, end = ranges[number]
        which = f"the stretch of {side} from {start:.10g} to {end:.10g}"
        if end <= start + 2 * slack:
            raise ValueError(f"{which} must end after it starts")
        if start < -slack or end > length + slack:
            raise ValueError(f"{which} must lie on that side, from 0 to {length:.10g}")
        if start < reached - slack:
            raise ValueError(f"{which} overlaps the one that ends at {reached:.10g}")
        if start > reached + slack:
            raise ValueError(f"{side} has no boundary from {reached:.10g} to {start:.10g}")
        stretches.append(Stretch(given[number].boundary, reached, end))
        reached = end
    if reached < length - slack:
        raise ValueError(f"{side} has no boundary from {reached:.10g} to {length:.10g}")
    return [*stretches[:-1], stretches[-1]._replace(end=length)]


def _check_periodic(spans: Sequence[Span], first: str, second: str, length: float) -> None:
    def periodic(side: str) -> list[list[float]]:
        ranges: list[list[float]] = []
        for span in spans:
            if span.side == side and span.kind is Periodic:
                joined = ranges and ranges[-1][1] == span.start
                ranges.append([ranges.pop()[0] if joined else span.start, span.end])
        return ranges

    def described(side: str) -> str:
        places = " and ".join(f"from {start:g} to {end:g}" for start, end in periodic(side))
        return f"{side} is periodic {places or 'nowhere'}"

    one, other = periodic(first), periodic(second)
    if len(one) != len(other) or not np.allclose(one, other, rtol=0, atol=ROUNDING * length):
        raise ValueError(
            f"periodic boundaries must face each other; {described(first)}, and {described(second)}"
        )
