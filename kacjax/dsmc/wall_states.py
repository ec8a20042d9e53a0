"""The temperatures and velocities of a flow's walls at time 0, for estimates made before a run."""

from typing import Any

from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.flow import Wall
from kacjax.dsmc.plane.boundaries import CLLWall
from kacjax.dsmc.plane.checked import CheckedPlane, states_along


def wall_states(flow: AnyFlow) -> dict[int, tuple[Any, Any]]:
    """For the number of each wall, its temperatures (n,) and velocities (n, 2) at some points."""
    if isinstance(flow, CheckedPlane):
        walls = {n: b for n, b in enumerate(flow.boundaries) if isinstance(b, Wall | CLLWall)}
        return {n: states_along(flow.layout, n, wall) for n, wall in walls.items()}
    if (ends := flow.walls) is None:
        return {}
    kinds = flow.boundaries or (Wall(), Wall())
    numbers = [n for n, own in enumerate(kinds) if isinstance(own, Wall | CLLWall)]
    return {n: (ends.temperature[n][None], ends.velocity[n][None]) for n in numbers}
