"""Cells, steps and run lengths for a plane, by the rules of one dimension and a few more."""

import math
from typing import Any, NamedTuple

import numpy as np

from kacjax.core import checks
from kacjax.dsmc.flow import Wall, numpy_for
from kacjax.dsmc.plane.boundaries import CLLWall, Reservoir, Vacuum
from kacjax.dsmc.plane.chambers import area_over_passage
from kacjax.dsmc.plane.checked import CheckedPlane, as_plane, states_along
from kacjax.dsmc.plane.flow import SIDES, Plane
from kacjax.dsmc.plane.layout import along
from kacjax.dsmc.plane.mesh import Mesh, mesh_of
from kacjax.dsmc.plane.thin_bodies import leaks

MAX_CELLS = 2**22
PER_CELL, PER_WEIGHTED_CELL, LEAST_PARTICLES = 10, 120, 50_000
_CELLS_A_PATH, _STEPS_A_PATH = 5, 6
_CELLS_A_BOX, _CELLS_A_BODY, _LEAST_A_BODY = 20, 10, 4
_COARSE = 0.4
_EFFUSION = 0.5 / math.sqrt(math.pi)
"""The flux of molecules across a line in a gas at rest, over n c0."""
_DECAY_TIMES, _LONGEST_GRAZE, _SWEEPS, _STEADY_SPAN = 7, 28, 2, 4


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
    """Five to a mean free path, at least 20 across the box, and enough to resolve each body."""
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
        if math.prod(cells) > MAX_CELLS:
            raise ValueError(_too_fine(plane))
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
    """At the start: 10 to a whole cell, or 120 with weights, and at least 50,000."""
    filled = math.prod(cells) * plane.layout.gas_area / math.prod(plane.layout.size)
    return max(math.ceil((PER_WEIGHTED_CELL if weighted else PER_CELL) * filled), LEAST_PARTICLES)


def default_dt(plane: CheckedPlane) -> Any:
    """A thermal molecule flies 1/6 of a mean free path, and nothing more than a default cell."""
    bounds, width = extremes(plane), _default_width(plane)
    xp = numpy_for(bounds, width)
    thermal = plane.gas.thermal_speed(bounds.temperature)
    between_collisions = shortest_path(plane) / _STEPS_A_PATH / thermal
    return xp.minimum(between_collisions, width / xp.maximum(thermal, bounds.stream))


def default_burn_in(plane: CheckedPlane, dt: Any) -> Any:
    """The steps in seven decay times of the slowest mode, or until a stream has swept it out."""
    decaying, sweeping = _DECAY_TIMES * _decay_time(plane), _sweeping_time(plane)
    xp = numpy_for(decaying, sweeping, dt)
    return xp.ceil(xp.minimum(decaying, sweeping) / dt)


def default_steps(plane: CheckedPlane, dt: Any) -> Any:
    """The length of a steady average: four default burn-ins, or one in a stream that sweeps."""
    swept = _sweeping_time(plane) < _DECAY_TIMES * _decay_time(plane)
    return numpy_for(swept).where(swept, 1, _STEADY_SPAN) * default_burn_in(plane, dt)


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
    ] + leaks(plane.layout, cells, float(path))


def mesh(plane: Plane, cells: int | tuple[int, int] | None = None) -> Mesh:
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


def _too_fine(plane: CheckedPlane) -> str:
    (wide, high), bodies = plane.layout.size, _extents(plane)
    smallest = f" and a body of size {min(bodies):.3g}" if bodies else ""
    return (
        f"a box of {wide:g} by {high:g} needs over {MAX_CELLS:,} cells to resolve a mean free path "
        f"of {float(shortest_path(plane)):.3g}{smallest}; check the units, or use a smaller box"
    )


def _default_width(plane: CheckedPlane) -> Any:
    path, stream = shortest_path(plane), extremes(plane).stream / plane.speed
    xp = numpy_for(path, stream)
    width = xp.minimum(path / _CELLS_A_PATH, min(plane.layout.size) / _CELLS_A_BOX)
    if not plane.layout.polygons:
        return width
    # Cells of width dx raise the drag of a body of size D by about 0.3 dx^2 / (D path). A fast
    # stream piles up in front of it, and shortens that path.
    body, piled = min(_extents(plane)), path / xp.maximum(stream / 2, 1)
    resolving = xp.minimum(xp.sqrt(body * piled) / _CELLS_A_BODY, body / _LEAST_A_BODY)
    return xp.minimum(width, resolving)


def _extents(plane: CheckedPlane) -> list[float]:
    return [float(np.ptp(body.vertices, axis=0).max()) for body in plane.layout.polygons]


def _sweeping_time(plane: CheckedPlane) -> Any:
    """In which a stream renews the gas, in the lee of a body too. Walls round it hold it back."""
    layout = plane.layout
    streams = [b.velocity[:2] for b in plane.boundaries if isinstance(b, Reservoir)]
    if not streams or any(span.kind in (Wall, CLLWall) for span in layout.spans):
        return math.inf
    body, path = max(_extents(plane), default=0.0), shortest_path(plane)
    xp = numpy_for(streams, path, plane.speed)
    stream = xp.linalg.norm(xp.stack(streams), axis=1).min()
    in_the_lee = _DECAY_TIMES * body * xp.maximum(1, xp.sqrt(body / path) / 2) / plane.speed
    return _SWEEPS * max(layout.size) / xp.maximum(stream, 1e-9 * plane.speed) + in_the_lee


def _decay_time(plane: CheckedPlane) -> Any:
    """Of the slowest mode. Each pair of sides, and the bodies, add their own rates of decay."""
    layout, path = plane.layout, shortest_path(plane)
    xp = numpy_for(plane.boundaries, path)
    shares = [_accommodation(boundary) for boundary in plane.boundaries]

    def of_side(side: str) -> Any:
        own = [(s, x) for s, x in zip(layout.spans, shares, strict=False) if s.side == side]
        return sum((s.end - s.start) * x for s, x in own) / layout.size[along(side)]

    left, right, bottom, top = map(of_side, SIDES)
    rate: Any = 0.0
    pairs = (left, right, (bottom + top) / 2), (bottom, top, (left + right) / 2)
    for length, (first, second, beside) in zip(layout.size, pairs, strict=True):
        share = xp.maximum((first + second) / 2, 0.01)
        # In turn: diffusion across a gap that a mirror doubles, the loss at the walls, and the
        # molecules that graze them, unless they meet the other sides.
        gap = length * (1 + abs(first - second) / (2 * share))
        grazing = xp.minimum(0.73 * path, length * (1 + _LONGEST_GRAZE * (1 - beside)))
        rate += 1 / (gap**2 / (5.5 * path) + length * (0.73 + 1.8 * (1 / share - 1)) + grazing)
    long, short = max(layout.size), min(layout.size)
    for body, share in zip(layout.polygons, shares[len(layout.spans) :], strict=True):
        meeting = layout.gas_area / (_EFFUSION * body.shape.length * xp.maximum(share, 0.01))
        rate += 1 / (meeting + long**2 / (5.5 * path) + long)
    # Mass is not lost at a wall, so it must diffuse from end to end of a channel.
    friction = pairs[layout.size.index(long)][2]
    mass = friction * long**2 / (7 * short)
    if opening := sum(span.end - span.start for span in layout.spans if span.is_open):
        # It may have to leave by one end, as from half of a longer channel, and through a slit.
        mass = 4 * mass + layout.gas_area / (_EFFUSION * opening)
    return (1 / rate + mass + area_over_passage(layout) / _EFFUSION) / plane.speed


def _accommodation(boundary: Any) -> Any:
    """How much of its past a molecule forgets there."""
    if isinstance(boundary, Wall):
        return boundary.accommodation
    if isinstance(boundary, CLLWall):
        xp, sigma = numpy_for(boundary), boundary.tangential_accommodation
        return xp.minimum(boundary.normal_accommodation, xp.minimum(sigma, 2 - sigma))
    return float(isinstance(boundary, Reservoir | Vacuum))
