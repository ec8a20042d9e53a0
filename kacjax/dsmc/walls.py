"""Maxwell's wall, which re-emits some molecules diffusely and mirrors the rest. Its normal is x."""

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
    """Its number."""
    inward: Array
    """1 if the gas lies towards larger x, else -1."""
    velocity: Array
    thermal_speed: Array
    accommodation: Array


class Reflection(NamedTuple):
    """How each particle leaves its wall."""

    surface: Surface
    diffuse: Array
    velocity: Array
    remembered: Any = None
    """Whether it left a CLL wall, whose law depends on the ``incident`` velocity."""
    incident: Any = None


class Received(NamedTuple):
    """What each wall has had from the gas, in its own frame and for particles of unit mass."""

    momentum: Array
    energy: Array
    mass: Any = None
    """Only where a boundary may be open."""


def reflect(seed: random.Seed, index: Array, surface: Surface, velocity: Array) -> Reflection:
    """Reflect the particles numbered ``index``, which arrive with this velocity."""
    kind, normal, radial, turns = random.uniforms(seed, 0, index, 4, velocity.dtype)
    radius, (cos, sin) = jnp.sqrt(exponential(radial)), unit_circle(turns)
    thermal = [surface.inward * jnp.sqrt(exponential(normal)), radius * cos, radius * sin]
    emitted = surface.velocity + surface.thermal_speed[:, None] * jnp.stack(thermal, axis=1)
    mirrored = velocity * np.array([[-1, 1, 1]], velocity.dtype)
    diffuse = kind < surface.accommodation
    # Stored, or XLA draws it again for each use.
    leaving = lax.optimization_barrier(jnp.where(diffuse[:, None], emitted, mirrored))
    return Reflection(surface, diffuse, leaving)


def carried(surface: Surface, velocity: Array) -> Received:
    """Each particle's momentum and energy, in the frame of its wall."""
    relative = velocity - surface.velocity
    return Received(relative, squared(relative) / 2)
