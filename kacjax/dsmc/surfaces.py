"""What each kind of boundary does to the particles that reach it, and what it has from them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.dsmc import cll
from kacjax.dsmc.flow import Wall
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.plane.boundaries import Boundary, CLLWall, wall_state
from kacjax.dsmc.walls import Reflection, Surface, reflect

_CLL = random.SLOT_WIDTH


class Axes(NamedTuple):
    """A segment's unit normal, into the gas, and its unit tangent, for each particle."""

    normal: Array
    tangent: Array

    def to_wall(self, v: Array) -> Array:
        """The components along the normal, the tangent and z."""
        n, t = self
        parts = [unit[:, 0] * v[:, 0] + unit[:, 1] * v[:, 1] for unit in (n, t)]
        return jnp.stack([*parts, v[:, 2]], axis=1)

    def to_box(self, v: Array) -> Array:
        """The inverse of :meth:`to_wall`."""
        n, t = self
        parts = [n[:, axis] * v[:, 0] + t[:, axis] * v[:, 1] for axis in range(2)]
        return jnp.stack([*parts, v[:, 2]], axis=1)


class Impact(NamedTuple):
    """Where and when each particle has reached a boundary."""

    patch: Array
    boundary: Array
    position: Array
    time: Array
    velocity: Array
    """In the segment's :class:`Axes`."""


def is_of(boundaries: Sequence[Boundary], boundary: Array, kind: Any) -> Array:
    """Whether each of these boundaries is of this class."""
    numbers = [n for n, own in enumerate(boundaries) if isinstance(own, kind)]
    return (boundary[:, None] == np.array([numbers], np.int32)).any(axis=1)


def surface_at(gas: Gas, boundaries: Sequence[Boundary], impact: Impact) -> Surface:
    """What each particle has met. All but walls act as mirrors."""
    zero = jnp.zeros_like(impact.time)

    def chosen(kind: Any, value: Callable[[Any], Any], default: Any) -> Any:
        for number, own in enumerate(boundaries):
            if isinstance(own, kind):
                here = impact.boundary == number
                default = jax.tree.map(lambda a, b: jnp.where(here, a, b), value(own), default)  # noqa: B023
        return default

    def state(wall: Any) -> tuple[Array, Array, Array]:
        temperature, velocity = jax.vmap(wall_state, (None, 0, 0))(wall, *impact[2:4])
        return temperature, velocity[:, 0], velocity[:, 1]

    temperature, along, z = chosen(Wall | CLLWall, state, (zero + 1, zero, zero))
    surface = Surface(
        wall=impact.patch,
        inward=zero + 1,
        velocity=jnp.stack([zero, along, z], axis=1),
        thermal_speed=gas.thermal_speed(jnp.where(temperature > 0, temperature, np.nan)),
        accommodation=chosen(Wall, lambda wall: wall.accommodation, zero),
    )
    if not any(isinstance(own, CLLWall) for own in boundaries):
        return surface
    both = chosen(CLLWall, lambda wall: tuple(wall[2:]), (zero, zero))
    return surface._replace(cll_accommodations=both)


def scattered(
    seed: random.Seed, index: Array, gas: Gas, boundaries: Sequence[Boundary], impact: Impact
) -> Reflection:
    """How the particles numbered ``index`` leave."""

    def surface_in(flow: Any) -> Surface:
        return surface_at(flow.gas, flow.boundaries, impact)

    surface = lax.optimization_barrier(surface_at(gas, boundaries, impact))
    reflection = reflect(seed, index, surface, surface_in, impact.velocity)
    if surface.cll_accommodations is None:
        return reflection
    incident, own = impact.velocity - surface.velocity, random.bits(seed, _CLL, 0)
    leaving = cll.scatter(own, index, incident, surface.thermal_speed, *surface.cll_accommodations)
    on_cll_wall = is_of(boundaries, impact.boundary, CLLWall)
    velocity = jnp.where(on_cll_wall[:, None], leaving + surface.velocity, reflection.velocity)
    return reflection._replace(velocity=lax.optimization_barrier(velocity), on_cll_wall=on_cll_wall)
