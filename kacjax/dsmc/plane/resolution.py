"""Cells, steps and run lengths for a plane, by the rules of one dimension and a few more."""

import math
from typing import Any, NamedTuple

import numpy as np

from kacjax.core import checks
from kacjax.dsmc.flow import Wall, numpy_for
from kacjax.dsmc.plane.boundaries import CLLWall, Reservoir, Vacuum
from kacjax.dsmc.plane.checked import CheckedPlane, as_plane, states_along
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.plane.mesh import Mesh, mesh_of

MAX_CELLS = 2**22
PER_CELL, PER_WEIGHTED_CELL = 30, 100
_CELLS_A_PATH, _STEPS_A_PATH = 5, 6
_CELLS_A_BOX, _CELLS_A_BODY = 20, 8
_COARSE = 0.4
_DECAY_TIMES, _SWEEPS, _STEADY_SPAN = 7, 3, 4


class Extremes(NamedTuple):
    """The bounds of the states that the start, the reservoirs and the walls impose."""

    density: Any
    temperature: Any
    """With the heating of gas that is stopped or sheared."""
    stream: Any
    """The greatest speed, in the plane, of the start or a reservoir."""


def extremes(plane: CheckedPlane) -> Extremes:
    """The largest density, temperature and stream speed."""
    start = plane.start
    gases = [(start.density, start.velocity, start.temperature)]
    gases += [b for b in plane.boundaries if isinstance(b, Reservoir)]
    walls = [
        states_along(plane.layout, number, b)
        for number, b in enumerate(plane.boundaries)
        if isinstance(b, Wall | CLLWall)
    ]
    xp = numpy_for(gases, walls, plane.temperature)

    def largest(values: Any) -> Any:
        return xp.stack([xp.max(xp.asarray(x)) for x in values]).max()

    densities, velocities, temperatures = zip(*gases, strict=True)
    sliding = [velocity for _, velocity in walls]
    speed_squared = largest([(v**2).sum(axis=-1) for v in (*velocities, *sliding)])
    temperature = largest([plane.temperature, *temperatures, *(own for own, _ in walls)])
    # Two walls may slide against each other, at up to twice the speed of either.
    heating = 2 / 3 * speed_squared / plane.gas.thermal_speed(1.0) ** 2
    stream = largest([(v[..., :2] ** 2).sum(axis=-1) for v in velocities]) ** 0.5
    return Extremes(largest(densities), temperature + heating, stream)


def hottest(plane: CheckedPlane) -> Any:
    """A bound on the temperature."""
    return extremes(plane).temperature


def shortest_path(plane: CheckedPlane) -> Any:
    """The mean free path in the densest gas that is given."""
    return plane.gas.mean_free_path(extremes(plane).density, plane.temperature)


def default_cells(plane: CheckedPlane) -> tuple[int, int]:
    """Five to a mean free path, at least 20 across the box, and eight along the smallest body."""
    width = _default_width(plane)
    if checks.is_traced(width):
        raise ValueError("cells sets an array's shape, so give it when the flow is traced")

    def count(length: float, pieces: int) -> int:
        wanted = length / float(width)
        # A restart keeps its grid, though the gas has grown a little denser in places.
        return pieces if pieces >= 0.75 * wanted else pieces * math.ceil(wanted / pieces - 1e-9)

    nx, ny = map(count, plane.layout.size, plane.start.density.shape)
    return nx, ny


def as_cells(plane: CheckedPlane, cells: Any) -> tuple[int, int]:
    """(nx, ny), from a pair, from the number along x of nearly square cells, or by default."""
    if cells is None:
        cells = default_cells(plane)
    elif not isinstance(cells, tuple | list) and np.ndim(cells) == 0:
        nx, (wide, high) = checks.as_count("cells", cells, 1, MAX_CELLS), plane.layout.size
        cells = nx, max(1, round(nx * high / wide))
    if len(cells) != 2:
        raise ValueError(f"cells must be a number or a pair (nx, ny); got {cells!r}")
    nx, ny = (checks.as_count("cells", n, 1, MAX_CELLS * MAX_CELLS) for n in cells)
    if nx * ny > MAX_CELLS:
        raise ValueError(f"cells must be at most {MAX_CELLS:,} in all, got {nx:,} by {ny:,}")
    return nx, ny


def default_particles(plane: CheckedPlane, cells: tuple[int, int], weighted: bool = False) -> int:
    """At the start: 30 to a whole cell, or 100 with weights."""
    filled = plane.layout.gas_area / math.prod(plane.layout.size)
    return math.ceil((PER_WEIGHTED_CELL if weighted else PER_CELL) * math.prod(cells) * filled)


def default_dt(plane: CheckedPlane) -> Any:
    """A thermal molecule flies 1/6 of a mean free path, and nothing more than a default cell."""
    bounds, width = extremes(plane), _default_width(plane)
    xp = numpy_for(bounds, width)
    thermal = plane.gas.thermal_speed(bounds.temperature)
    between_collisions = shortest_path(plane) / _STEPS_A_PATH / thermal
    return xp.minimum(between_collisions, width / xp.maximum(thermal, bounds.stream))


def default_burn_in(plane: CheckedPlane, dt: Any) -> Any:
    """The steps in seven decay times of the slowest mode, or until a stream has swept it out."""
    bounds, path = extremes(plane), shortest_path(plane)
    xp = numpy_for(bounds, path, dt)
    long, short = max(plane.layout.size), min(plane.layout.size)
    # In a channel, molecules meet a wall at least as often as they cross it.
    free = 1 / (1 / path + 1 / (2 * short))
    decay = (long**2 / (11 * free) + 0.73 * long) / plane.speed
    settling = _DECAY_TIMES * decay / _accommodation(plane)
    if any(span.is_open for span in plane.layout.spans):
        swept = _SWEEPS * long / xp.maximum(bounds.stream, 1e-9 * plane.speed)
        settling = xp.minimum(settling, swept + _DECAY_TIMES * _body_width(plane) / plane.speed)
    return xp.ceil(settling / dt)


def default_steps(plane: CheckedPlane, dt: Any) -> Any:
    """The length of a steady average: four default burn-ins."""
    return _STEADY_SPAN * default_burn_in(plane, dt)


def too_coarse(plane: CheckedPlane, cells: tuple[int, int], dt: Any) -> list[str]:
    """A sentence for a cell or a step that costs over 1%. Traced ones cannot be judged."""
    path, temperature = shortest_path(plane), hottest(plane)
    if checks.is_traced(path, temperature, dt):
        return []
    # One cell along an axis says that nothing varies along it.
    widths = [length / n for length, n in zip(plane.layout.size, cells, strict=True) if n > 1]
    width = (max(widths) if widths else min(plane.layout.size)) / path
    flight = plane.gas.thermal_speed(temperature) * dt / path
    found = {
        f"A cell is {width:.2g} mean free paths wide": (width, f"cells = {default_cells(plane)}"),
        f"A step is {flight:.2g} mean free times long": (flight, f"dt = {default_dt(plane):.3g}"),
    }
    return [
        f"{what}, which overstates viscosity and conductivity; the default is {remedy}."
        for what, (size, remedy) in found.items()
        if size > _COARSE
    ]


def mesh(plane: Plane, cells: Any = None) -> Mesh:
    """The cells and boundary segments on which a run of this plane reports.

    Args:
        plane: What is simulated.
        cells: As given to :func:`run`: a pair (nx, ny), or the number along x of square cells.

    >>> import kacjax as kj
    >>> mesh = kj.dsmc.mesh(kj.dsmc.cavity(1.0), cells=10)
    >>> mesh.cells, len(mesh.on("top")), round(float(mesh.areas.sum()), 6)
    ((10, 10), 10, 1.0)
    """
    checked, _ = as_plane(plane)
    return mesh_of(checked.layout, as_cells(checked, cells))


def _default_width(plane: CheckedPlane) -> Any:
    path = shortest_path(plane)
    widest = min(plane.layout.size) / _CELLS_A_BOX
    for body in plane.layout.polygons:
        widest = min(widest, np.ptp(body.vertices, axis=0).max() / _CELLS_A_BODY)
    return numpy_for(path).minimum(path / _CELLS_A_PATH, widest)


def _body_width(plane: CheckedPlane) -> float:
    """The extent of the largest body, or without one the width of the box."""
    extents = [np.ptp(body.vertices, axis=0).max() for body in plane.layout.polygons]
    return float(max(extents, default=min(plane.layout.size)))


def _accommodation(plane: CheckedPlane) -> Any:
    """How fast the boundaries make the gas forget its past, relative to diffuse walls all round."""
    layout = plane.layout
    lengths = [span.end - span.start for span in layout.spans]
    lengths += [body.shape.length for body in layout.polygons]
    xp = numpy_for(plane.boundaries)

    def share(boundary: Any) -> Any:
        if isinstance(boundary, Wall):
            return boundary.accommodation
        if isinstance(boundary, CLLWall):
            sigma = boundary.tangential_accommodation
            return xp.minimum(boundary.normal_accommodation, xp.minimum(sigma, 2 - sigma))
        return float(isinstance(boundary, Reservoir | Vacuum))

    forgetting = sum(share(b) * n for b, n in zip(plane.boundaries, lengths, strict=True))
    return xp.clip(forgetting / (2 * sum(layout.size)), 0.01, 1)
