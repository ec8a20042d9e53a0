"""Which flows are weak enough, and sampled well enough, for weights and tangents."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kacjax.core import checks
from kacjax.dsmc import resolution
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.flow import numpy_for
from kacjax.dsmc.plane import resolution as plane_resolution
from kacjax.dsmc.plane.boundaries import CheckedBoundary, Periodic, Reservoir, Vacuum
from kacjax.dsmc.plane.checked import CheckedPlane
from kacjax.dsmc.region import region_of
from kacjax.dsmc.room import nominal_density
from kacjax.dsmc.state import AnyState, OpenState
from kacjax.dsmc.wall_states import wall_states

_LEAST_WEIGHTED = 100
_MOST_EMITTED_SPREAD, _MOST_GAIN, _MOST_DIFFERENTIATED_GAIN = 0.45, 0.25, 0.5
_FORCE_POINTS = np.linspace(0, 1, 17)


def can_be_weighted(flow: AnyFlow, per_cell: float, dtype: np.dtype) -> Any:
    """Whether a flow can start with weights. A concrete one that cannot is refused."""
    if dtype != np.float64:
        raise ValueError(
            "variance_reduction needs float64, since its signal is the last digits of the weights; "
            'use jax.config.update("jax_enable_x64", True)'
        )
    if flow.start.heat_flux is not None:
        raise ValueError("variance_reduction needs a start without heat_flux, whose f it knows")
    filled = flow.start.density * flow.start.temperature
    valid = checks.positive("under variance_reduction, the starting pressure", filled)
    valid &= has_particles_to_smooth("under variance_reduction", flow, per_cell)
    return valid & _walls_are_mild(flow) & _openings_are_mild(flow)


def can_be_differentiated(flow: AnyFlow, state: AnyState) -> Any:
    """Whether a state has particles enough for tangents. A concrete one without is refused."""
    size = state.nominal.particles if isinstance(state, OpenState) else len(state.positions)
    per_cell = size / region_of(flow, state.majorants.shape).whole_cells
    return has_particles_to_smooth("for a derivative", flow, per_cell)


def has_particles_to_smooth(purpose: str, flow: AnyFlow, per_cell: float) -> Any:
    """With fewer, keeping the moments brings back more noise than smoothing takes away."""
    thinnest = per_cell * flow.start.density.min() / nominal_density(flow)
    name, enough = f"{purpose}, the thinnest cell", _LEAST_WEIGHTED - 1e-6
    condition = f"at least {_LEAST_WEIGHTED} particles"
    return checks.require(name, thinnest, condition, lambda n: n >= enough)


def emitted_spread(speed: Any, temperature: Any) -> Any:
    """The standard deviation of f_eq / f in a Maxwellian f of this speed / c0 and T / T0."""
    xp = numpy_for(speed, temperature)
    room = xp.maximum(2 * temperature - 1, 0.01)  # At T0 / 2 it diverges.
    log_mean_square = 1.5 * xp.log(xp.maximum(temperature, 0.5) ** 2 / room) + 2 * speed**2 / room
    return xp.sqrt(xp.expm1(xp.clip(log_mean_square, 0, 100)))


def _walls_are_mild(flow: AnyFlow) -> Any:
    mild: Any = True
    for number, (temperature, velocity) in wall_states(flow).items():
        speed = (velocity**2).sum(axis=1) ** 0.5 / flow.speed
        spread = emitted_spread(speed, temperature / flow.temperature)
        mild &= (spread <= _MOST_EMITTED_SPREAD).all() | _is_mirror(flow, number)
    if not checks.is_traced(mild) and not mild:
        raise ValueError(
            "the walls are too far from equilibrium for variance_reduction to be right within 1%: "
            "it allows a speed up to 0.3 c0, or a temperature from 0.75 to 1.5 T0, and less of "
            "both together. Plain DSMC is the faster for such a signal"
        )
    return mild


def _is_mirror(flow: Any, number: int) -> Any:
    if flow.boundaries is None:
        return flow.walls.accommodation[number] == 0
    return sum(flow.boundaries[number][2:]) == 0


def _openings_are_mild(flow: AnyFlow) -> Any:
    mild: Any = True
    for own in flow.boundaries or ():
        if isinstance(own, Vacuum):
            raise ValueError(
                "variance_reduction cannot be used with a Vacuum, which is far from equilibrium"
            )
        if isinstance(own, Reservoir):
            stream: CheckedBoundary = own
            speed = (stream.velocity**2).sum() ** 0.5 / flow.speed
            density = stream.density / flow.density
            spread = emitted_spread(speed, stream.temperature / flow.temperature)
            # The weights are those of a wall like it, over its density.
            mild &= spread**2 + (1 - density) ** 2 <= (_MOST_EMITTED_SPREAD * density) ** 2
    if not checks.is_traced(mild) and not mild:
        raise ValueError(
            "a reservoir is too far from equilibrium for variance_reduction to be right within 1%: "
            "it allows a speed up to 0.3 c0, a temperature from 0.75 to 1.5 T0 or a density from "
            "0.7 to 1.8 n0, and less of them together. Plain DSMC is the faster for such a signal"
        )
    return mild


def force_is_mild(flow: AnyFlow, for_derivative: bool = False) -> Any:
    """Whether a steady force adds little to the speed of a molecule that grazes the walls.

    Otherwise a few such molecules carry most of the weight, and a run seldom meets them. Nor can
    the fit of ∂ log f / ∂v follow them, which a derivative in the force needs.
    """
    if (force := flow.force) is None:
        return True
    if isinstance(flow, CheckedPlane):
        if all(isinstance(own, Periodic) for own in flow.boundaries):
            return True
        grid = np.meshgrid(*(size * _FORCE_POINTS for size in flow.layout.size))
        points, path = np.stack(grid, axis=2).reshape(-1, 2), plane_resolution.shortest_path(flow)
    elif flow.walls is None:
        return True
    else:
        points, path = flow.length * _FORCE_POINTS, resolution.shortest_path(flow)
    with jax.ensure_compile_time_eval():
        pushes = jax.vmap(lambda x: jnp.asarray(force(x, 0 * x.sum())))(points)
        push = jnp.linalg.norm(pushes, axis=1).max()
        gain = jnp.where(push > 0, push * path / flow.speed**2, 0)
    purpose, most = "for variance_reduction to be right within 1%", _MOST_GAIN
    if for_derivative:
        purpose, most = "for a derivative in the force", _MOST_DIFFERENTIATED_GAIN
    return checks.require(
        f"{purpose}, the speed that the force adds in a mean free time",
        gain,
        f"at most {most} c0",
        lambda gain: gain <= most * (1 + 1e-6),
    )
