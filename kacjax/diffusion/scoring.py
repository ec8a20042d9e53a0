"""What one event scores at each plane: from its flight, its velocity, or its position alone.

A molecule is *beyond* a plane if z > plane, and in the gap if 0 < z <= l. So a plane on a wall sees
every birth and every absorption.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.diffusion.abramowitz import abramowitz

ROOT_PI = math.sqrt(math.pi)
_SLOWEST = 1e-30


class Tallies(NamedTuple):
    """The three positive payoffs that every result is made of."""

    forward: Array
    backward: Array
    density: Array


def speed_of(v: Array) -> Array:
    """|v|, kept off zero so that it can divide."""
    return jnp.maximum(abs(v), _SLOWEST)


def crossed(z: Array, end: Array, planes: Array) -> Array:
    """Analog scoring: 1 for each plane that the flight passed."""
    return ((z > planes) != (end > planes)).astype(z.dtype)


def chance_to_cross(z: Array, v: Array, planes: Array) -> Array:
    """Next-event scoring (74): the probability of reaching each plane before colliding."""
    return jnp.where((z > planes) != (v > 0), jnp.exp(-_distance(z, planes) / speed_of(v)), 0)


def of_velocity(v: Array, crossings: Array) -> Tallies:
    """The payoffs (68) and (70) of crossings at velocity v."""
    return Tallies(
        jnp.where(v > 0, crossings, 0),
        jnp.where(v > 0, 0, crossings),
        crossings * (1 / ROOT_PI / speed_of(v)),
    )


def mean_at_birth(planes: Array) -> Tallies:
    """Birth bias (76): the next-event score, averaged over the emitted velocities."""
    forward = 2 * abramowitz(1, planes)
    return Tallies(forward, jnp.zeros_like(forward), 2 / ROOT_PI * abramowitz(0, planes))


def mean_at_collision(z: Array, planes: Array) -> Tallies:
    """Velocity bias (89): the next-event score, averaged over the Maxwellian."""
    distance = _distance(z, planes)
    chance = abramowitz(0, distance) / ROOT_PI
    return Tallies(
        jnp.where(z > planes, 0, chance),
        jnp.where(z > planes, chance, 0),
        abramowitz(-1, distance) / math.pi,
    )


def _distance(z: Array, planes: Array) -> Array:
    # The mean density score is infinite at zero distance, which rounding makes possible. Such a
    # collision stands for all those within rounding of the plane.
    return jnp.maximum(abs(z - planes), float(np.finfo(z.dtype).eps) * (planes / 8 + 1e-6))
