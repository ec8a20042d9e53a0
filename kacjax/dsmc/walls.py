"""Maxwell's wall, which re-emits some molecules diffusely and mirrors the rest. Its normal is x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc.particles import squared


class Surface(NamedTuple):
    """The wall that each particle has reached."""

    wall: Array
    """Its number, or that of its patch."""
    inward: Array
    """1 if the gas lies towards larger x, else -1."""
    velocity: Array
    thermal_speed: Array
    accommodation: Array
    cll_accommodations: tuple[Array, Array] | None = None
    """The normal and the tangential one, in a flow that has a CLL wall."""


class Reflection(NamedTuple):
    """How each particle leaves its wall."""

    surface: Surface
    surface_in: Callable[[Any], Surface]
    """The same surfaces, as another flow has them."""
    incident: Array
    diffuse: Array
    velocity: Array
    on_cll_wall: Array | None = None


class Received(NamedTuple):
    """What each wall has had from the gas, in its own frame and for particles of unit mass."""

    momentum: Array
    energy: Array
    mass: Array

    @classmethod
    def of(cls, tally: Array) -> "Received":
        """From each wall's sum of :func:`tally_rows`."""
        return cls(momentum=tally[:, :3], energy=tally[:, 3], mass=tally[:, 4])


def tally_rows(v: Array) -> Array:
    """Each particle's momentum, energy and mass, as a row of a tally."""
    return jnp.stack([*v.T, squared(v) / 2, jnp.ones_like(v[:, 0])], axis=1)


def reflect(
    seed: random.Seed,
    index: Array,
    surface: Surface,
    surface_in: Callable[[Any], Surface],
    velocity: Array,
) -> Reflection:
    """Reflect the particles numbered ``index``, which arrive with this velocity."""
    kind, normal, radial, turns = random.uniforms(seed, 0, index, 4, velocity.dtype)
    radius, (cos, sin) = jnp.sqrt(exponential(radial)), unit_circle(turns)
    thermal = [surface.inward * jnp.sqrt(exponential(normal)), radius * cos, radius * sin]
    emitted = surface.velocity + surface.thermal_speed[:, None] * jnp.stack(thermal, axis=1)
    mirrored = velocity * np.array([[-1, 1, 1]], velocity.dtype)
    diffuse = kind < surface.accommodation
    # Stored, or XLA draws it again for each use.
    leaving = lax.optimization_barrier(jnp.where(diffuse[:, None], emitted, mirrored))
    return Reflection(surface, surface_in, velocity, diffuse, leaving)


def log_emitted(wall_velocity: Array | float, thermal_speed: Array, v: Array) -> Array:
    """The logarithm of a diffuse wall's law of velocities, but for a term that all walls share."""
    return -squared(v - wall_velocity) / thermal_speed**2 - 4 * jnp.log(thermal_speed)
