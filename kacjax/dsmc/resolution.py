"""Cells, time steps and burn-in that are good to 1%, and what is wrong with coarser ones.

Cells of width dx and steps dt raise the viscosity of hard spheres by 0.11 (dx / path)^2 and
0.07 (c0 dt / path)^2 (Alexander, Garcia and Alder, 1998; Garcia and Wagner, 2000).
"""

import math
from typing import Any

from kacjax.core import checks
from kacjax.dsmc.checked import CheckedFlow
from kacjax.dsmc.flow import Wall, numpy_for
from kacjax.dsmc.plane.boundaries import CheckedBoundary, CLLWall, Reservoir

MAX_CELLS = 2**20
PER_CELL = 200
"""The default number of particles."""
STEADY_SPAN = 4
"""A steady run's default length, in default burn-ins."""
_CELLS_A_PATH, _STEPS_A_PATH = 5, 6
_LEAST_CELLS = 20
_COARSE = 0.4
_MILD_COOLING, _MOST_COMPRESSION = 1.5, 6
_DECAY_TIMES, _LONGEST_GRAZE, _FREE = 7, 28, 100


def hottest(flow: CheckedFlow) -> Any:
    """A bound on the temperature, with the heating by any difference in velocity."""
    start, walls, xp = flow.start, flow.walls, numpy_for(flow)
    temperature, spread = start.temperature.max(), xp.ptp(start.velocity, axis=0).max()
    if reservoirs := _reservoirs(flow):
        streams = [start.velocity[:, 0], *(own.velocity[:1] for own in reservoirs)]
        if any(not isinstance(end, Reservoir) for end in flow.boundaries or ()):
            streams.append(0 * streams[-1])
        spread = xp.maximum(spread, xp.ptp(xp.concatenate(streams)))
    if walls is not None:
        temperature = xp.maximum(temperature, walls.temperature.max())
        sliding = xp.concatenate([walls.velocity, start.velocity[:, 1:]])
        spread = xp.maximum(spread, xp.ptp(sliding, axis=0).max())
    return (
        xp.maximum(temperature, flow.temperature) + (spread / flow.gas.thermal_speed(1.0)) ** 2 / 6
    )


def shortest_path(flow: CheckedFlow) -> Any:
    """The mean free path where the gas starts densest, or in the densest reservoir."""
    densities = [flow.start.density.max(), *(own.density for own in _reservoirs(flow))]
    densest = numpy_for(densities).stack(densities).max()
    return flow.gas.mean_free_path(densest, flow.temperature)


def _reservoirs(flow: CheckedFlow) -> list[CheckedBoundary]:
    return [end for end in flow.boundaries or () if isinstance(end, Reservoir)]


def path_at_walls(flow: CheckedFlow) -> Any:
    """The mean free path that the cells must resolve. A hot gas piles up against a cold wall.

    The law of its compression is a fit to Couette flows up to Mach 10.
    """
    if flow.walls is None:
        return shortest_path(flow)
    xp = numpy_for(flow)
    cooling = xp.where(flow.walls.accommodation > 0, hottest(flow) / flow.walls.temperature, 1)
    if flow.boundaries is not None:
        is_wall = [isinstance(end, Wall | CLLWall) for end in flow.boundaries]
        cooling = xp.where(xp.asarray(is_wall), cooling, 1)
    compression = xp.clip((cooling.max() / _MILD_COOLING) ** 0.4, 1, _MOST_COMPRESSION)
    compressed = flow.gas.mean_free_path(compression * flow.start.density.mean(), flow.temperature)
    return xp.minimum(shortest_path(flow), compressed)


def default_cells(flow: CheckedFlow) -> int:
    """Enough for the densest gas that is expected."""
    return cells_to_resolve(flow, path_at_walls(flow))


def cells_to_resolve(flow: CheckedFlow, path: Any) -> int:
    """Five to this mean free path, and a whole number to each cell of the start."""
    paths = flow.length / path
    if checks.is_traced(paths):
        raise ValueError("cells sets an array's shape, so give it when the flow is traced")
    pieces = len(flow.start.density)
    wanted = max(_CELLS_A_PATH * float(paths), _LEAST_CELLS)
    # A restart keeps its grid, though the gas has grown a little denser in places.
    return pieces if pieces >= 0.75 * wanted else pieces * math.ceil(wanted / pieces - 1e-9)


def as_cells(flow: CheckedFlow, cells: Any) -> tuple[int]:
    """The shape of the grid, from its number of cells or by default."""
    return (
        checks.as_count("cells", default_cells(flow) if cells is None else cells, 1, MAX_CELLS),
    )


def default_particles(flow: CheckedFlow, cells: tuple[int], weighted: bool = False) -> int:
    """Enough for variance reduction too."""
    return PER_CELL * cells[0]


def default_dt(flow: CheckedFlow) -> Any:
    """The time in which a thermal molecule flies 1/6 of a mean free path, or 1/20 of the gap."""
    xp = numpy_for(flow)
    flight = xp.minimum(shortest_path(flow) / _STEPS_A_PATH, flow.length / _LEAST_CELLS)
    return flight / flow.gas.thermal_speed(hottest(flow))


def default_burn_in(flow: CheckedFlow, dt: Any) -> Any:
    """The steps in seven decay times of the slowest mode."""
    xp = numpy_for(flow, dt)
    knudsen = xp.minimum(shortest_path(flow) / flow.length, _FREE)
    gap, accommodation = 1, 1
    if flow.walls is not None:
        accommodation = xp.maximum(flow.walls.accommodation.mean(), 0.01)
        # A mirror doubles the gap.
        gap = 1 + xp.ptp(flow.walls.accommodation) / (2 * accommodation)
    # In turn: diffusion across the gap, the loss at the walls, and molecules that graze them.
    decay = gap**2 / (5.5 * knudsen) + 0.73 + 1.8 * (1 / accommodation - 1)
    decay += xp.minimum(0.73 * knudsen, _LONGEST_GRAZE * (2 - accommodation) / accommodation)
    crossing = flow.length / flow.speed
    return xp.ceil(_DECAY_TIMES * decay * crossing / dt)


def default_steps(flow: CheckedFlow, dt: Any) -> Any:
    """The length of a steady average."""
    return STEADY_SPAN * default_burn_in(flow, dt)


def too_coarse(flow: CheckedFlow, cells: int | tuple[int], dt: Any) -> list[str]:
    """A sentence for a cell or a step that costs over 1%. Traced ones cannot be judged."""
    if checks.is_traced(flow._replace(force=None), dt):
        return []
    cells = cells[0] if isinstance(cells, tuple) else cells
    uniform = flow.walls is None and flow.force is None and len(flow.start.density) == 1
    flow = flow._replace(force=None)
    width = 0 if uniform else flow.length / cells / path_at_walls(flow)
    flight = flow.gas.thermal_speed(hottest(flow)) * dt / shortest_path(flow)
    found = {
        f"A cell is {width:.2g} mean free paths wide": (width, f"{default_cells(flow)} cells"),
        f"A step is {flight:.2g} mean free times long": (flight, f"dt = {default_dt(flow):.3g}"),
    }
    return [
        f"{what}, which overstates viscosity and conductivity; the default is {remedy}."
        for what, (size, remedy) in found.items()
        if size > _COARSE
    ]
