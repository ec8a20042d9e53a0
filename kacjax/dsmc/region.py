"""A box of one or two dimensions, with its cells and the segments that bound its gas."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.loops import take
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.flow import numpy_for
from kacjax.dsmc.plane.checked import CheckedPlane
from kacjax.dsmc.plane.flow import SIDES
from kacjax.dsmc.plane.mesh import mesh_of


class Side(NamedTuple):
    """Where one boundary lies on the box."""

    number: int
    """Of the side: twice the axis of its normal, and one more at the far end of that axis."""
    start: float
    end: float
    """Along the side. In one dimension they are 0 and 1, for a unit area."""


class Region(NamedTuple):
    """Segments are those of the mesh. In one dimension they are the two ends, with y along both."""

    size: tuple[Any, ...]
    shape: tuple[int, ...]
    """The cells along each axis."""
    openness: np.ndarray | None
    """The fraction of each cell that is gas. None without bodies."""
    sides: tuple[Side, ...]
    """One for each boundary that is not a body."""
    normal: np.ndarray
    """Of each segment, into the gas."""
    tangent: np.ndarray
    length: np.ndarray
    boundary: np.ndarray

    @property
    def cell_volume(self) -> Any:
        """Of a whole cell."""
        volume = 1.0
        for size, cells in zip(self.size, self.shape, strict=True):
            volume *= size / cells
        return volume

    @property
    def whole_cells(self) -> float:
        """How many whole cells the gas would fill."""
        return float(math.prod(self.shape) if self.openness is None else self.openness.sum())

    @property
    def side_segments(self) -> int:
        """How many come before the bodies'."""
        return int(np.sum(self.boundary < len(self.sides)))

    def segment_at(self, side: Array, place: Array) -> Array:
        """The segment at this place along each of these sides."""
        if len(self.shape) == 1:
            return side
        numbers = np.array([own.number for own in self.sides])[self.boundary[: self.side_segments]]
        widest, splits = max(self.shape), 0
        first_of_face = np.zeros((4, widest), np.int32)
        ends = np.zeros(len(numbers))
        for number in range(4):
            own, axis = np.flatnonzero(numbers == number), 1 - number // 2
            ends[own] = [*np.cumsum(self.length[own])[:-1], np.inf]
            faces = np.linspace(0, self.size[axis], self.shape[axis] + 1)[:-1]
            first = np.searchsorted(ends[own], faces + self.length[own].min() / 2)
            first_of_face[number, : len(faces)] = own[first]
            splits = max(splits, np.diff(first, append=len(own)).max() - 1)
        (width, height), (nx, ny) = self.size, self.shape
        face = (place * jnp.where(side < 2, ny / height, nx / width)).astype(np.int32)
        face = jnp.clip(face, 0, jnp.where(side < 2, np.int32(ny), np.int32(nx)) - 1)
        segment = take(jnp.asarray(first_of_face.ravel()), side * widest + face)
        for _ in range(splits):
            segment += place >= take(jnp.asarray(ends, place.dtype), segment)
        return segment


def region_of(flow: AnyFlow, shape: tuple[int, ...]) -> Region:
    """For a flow with this many cells along each axis."""
    if not isinstance(flow, CheckedPlane):
        sides = Side(0, 0.0, 1.0), Side(1, 0.0, 1.0)
        normal, tangent = np.array([[1.0, 0], [-1, 0]]), np.array([[0.0, 1], [0, 1]])
        ends = np.ones(2), np.arange(2, dtype=np.int32)
        return Region((flow.length,), shape, None, sides, normal, tangent, *ends)
    layout = flow.layout
    mesh = mesh_of(layout, shape)
    openness = (mesh.areas / (mesh.x_edges[1] * mesh.y_edges[1])).ravel()
    spans = tuple(Side(SIDES.index(span.side), span.start, span.end) for span in layout.spans)
    return Region(
        layout.size, shape, openness if layout.polygons else None, spans, *mesh.segments[1:]
    )


def gas_volume(flow: AnyFlow) -> Any:
    """For a unit area of a gap, or a unit depth of a plane."""
    return flow.layout.gas_area if isinstance(flow, CheckedPlane) else flow.length


def mean_start_density(flow: AnyFlow) -> Any:
    """Over the gas."""
    density = flow.start.density
    xp = numpy_for(density)
    if not (isinstance(flow, CheckedPlane) and flow.layout.polygons):
        return xp.sum(density / density.size)
    areas = mesh_of(flow.layout, density.shape).areas
    return xp.sum(density * (areas / areas.sum()).astype(density.dtype))
