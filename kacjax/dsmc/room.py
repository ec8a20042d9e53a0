"""How long the arrays of an open flow are, and how many molecules each particle stands for."""

import math
from typing import Any

import numpy as np

from kacjax.core import checks
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.flow import Wall, numpy_for
from kacjax.dsmc.plane.boundaries import CheckedBoundary, CLLWall, Mirror, Reservoir, Vacuum
from kacjax.dsmc.region import gas_volume, mean_start_density, region_of
from kacjax.dsmc.wall_states import wall_states

_WHEN_TRACED, _SPARE, _SIGMAS = 2.0, 1.03, 8
_ROOT_PI, _erf = math.sqrt(math.pi), np.vectorize(math.erf, otypes=[float])


def is_open(flow: AnyFlow) -> bool:
    """Whether particles can leave."""
    return any(isinstance(own, Reservoir | Vacuum) for own in flow.boundaries or ())


def nominal_density(flow: AnyFlow) -> Any:
    """The mean density at which the flow holds ``particles``.

    It is that of the start, unless every reservoir is denser, as when an empty box is filled.
    """
    start = mean_start_density(flow)
    given = [own.density for own in flow.boundaries or () if isinstance(own, Reservoir)]
    xp = numpy_for(start, given)
    return xp.maximum(start, xp.stack(given).min()) if given else start


def default_room(flow: AnyFlow, cells: int | tuple[int, ...], particles: int, dt: Any) -> int:
    """Places for the fullest that the box should get, its fluctuations, and a step's entrants."""
    if not is_open(flow):
        return particles
    shape = (cells,) if isinstance(cells, int) else tuple(cells)
    states = wall_states(flow)
    if checks.is_traced(flow._replace(force=None), states, dt):
        expected = _WHEN_TRACED * particles
    else:
        density, inflow = _fullest(flow, shape, states)
        molecules = density + inflow * float(dt) / gas_volume(flow)
        expected = _SPARE * particles * float(molecules / nominal_density(flow))
    return math.ceil(expected + _SIGMAS * math.sqrt(expected)) + 16


def _fullest(flow: AnyFlow, shape: tuple[int, ...], states: dict[int, Any]) -> tuple[float, float]:
    """An estimate of the greatest mean density, and the rate at which molecules may enter.

    A surface stops the molecules that a stream brings it, and a cold one slows them. They then stay
    until their thermal motion takes them to an opening.
    """
    region, gas, boundaries = region_of(flow, shape), flow.gas, flow.boundaries or ()
    density = float(mean_start_density(flow))
    reservoirs: dict[int, CheckedBoundary] = {
        n: own for n, own in enumerate(boundaries) if isinstance(own, Reservoir)
    }
    if not reservoirs:
        return density, 0.0

    def on(*kinds: type) -> np.ndarray:
        return np.array([isinstance(own, kinds) for own in boundaries])[region.boundary]

    def crossings(own: CheckedBoundary, normal: np.ndarray) -> np.ndarray:
        c = gas.thermal_speed(own.temperature)
        s = normal @ own.velocity[:2] / c
        return own.density * c * (np.exp(-(s**2)) / _ROOT_PI + s * (1 + _erf(s))) / 2

    entering = candidates = 0.0
    for number, own in reservoirs.items():
        here = region.boundary == number
        entering += crossings(own, region.normal[here]) @ region.length[here]
        stream = np.maximum(region.normal[here] @ own.velocity[:2], 0)
        thermal = gas.thermal_speed(own.temperature) / (2 * _ROOT_PI)
        candidates += own.density * (thermal + stream) @ region.length[here]
    coldest = min(
        [float(own.temperature) for own in reservoirs.values()]
        + [float(temperature.min()) for temperature, _ in states.values()]
    )
    escape = gas.thermal_speed(coldest) / (2 * _ROOT_PI)
    solid, exits = on(Wall, CLLWall, Mirror), region.length[on(Reservoir, Vacuum)].sum()
    for own in reservoirs.values():
        excess = np.maximum(crossings(own, -region.normal[solid]) - own.density * escape, 0)
        # Walls along a stream slow it too, as collisions turn its molecules towards them.
        dragged = own.density * abs(region.tangent @ own.velocity[:2]) * region.length
        stopped = excess @ region.length[solid] + dragged[on(Wall, CLLWall)].sum() / 4
        # Where collisions even out the pressure, cold gas is denser in proportion to 1 / T.
        cooling = math.sqrt(own.temperature / coldest)
        density = max(density, own.density + cooling * min(stopped, entering) / (escape * exits))
    # Streams that meet head on, with no wall to stop them, pile up too.
    velocities = np.stack([own.velocity for own in reservoirs.values()])
    if np.ptp(velocities, axis=0).any():
        leaving = sum(
            crossings(own._replace(density=1.0), -region.normal[here]) @ region.length[here]
            for here, own in ((region.boundary == n, own) for n, own in reservoirs.items())
        )
        density = max(density, entering / max(leaving, escape * exits / 2))
    return density, float(candidates)
