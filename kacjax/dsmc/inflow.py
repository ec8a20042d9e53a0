"""The molecules that enter from reservoirs.

Those that cross a plane have the normal speed z c, where c is the thermal speed, with a density in
proportion to z exp(-(z - s)^2) for a stream of speed s c. With y = z - s, the factor z is at most
max(y, 0) + max(s, 0), and that bound is a mixture of a Rayleigh and a Gaussian law. Candidates come
at the rate of the bound, and each enters with the ratio of the two. So no loop waits for one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.loops import once
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.particles import squared
from kacjax.dsmc.plane.boundaries import Boundary, CheckedBoundary, Reservoir
from kacjax.dsmc.region import Side

_ROOT_PI = math.sqrt(math.pi)
_OFFSET, _NORMAL, _ACROSS, _PLACE, _LOTS = (random.SLOT_WIDTH * n for n in range(5))


class Inlets(NamedTuple):
    """Each field has an entry for each reservoir, or for each candidate."""

    side: Array
    start: Array
    end: Array
    density: Array
    thermal_speed: Array
    inward: Array
    """The stream's velocity into the box."""
    along: Array
    z: Array

    @property
    def stream(self) -> Array:
        """max(s, 0)."""
        return jnp.maximum(self.inward / self.thermal_speed, 0)

    @property
    def candidate_rate(self) -> Array:
        """In molecules, for a unit time."""
        flux = self.density * self.thermal_speed * (0.5 / _ROOT_PI + self.stream)
        return flux * (self.end - self.start)

    def log_maxwellian(self, v: Array) -> Array:
        """The logarithm of each reservoir's f at a velocity (inward, along, z)."""
        drift = jnp.stack([self.inward, self.along, self.z], axis=1)
        return log_maxwellian(self.density, drift, self.thermal_speed, v)


def log_maxwellian(density: Array, drift: Array | float, thermal_speed: Array, v: Array) -> Array:
    """The logarithm of a Maxwellian, but for a constant."""
    return jnp.log(density) - 3 * jnp.log(thermal_speed) - squared(v - drift) / thermal_speed**2


def inlets_of(
    gas: Gas, boundaries: Sequence[Boundary], sides: Sequence[Side], dtype: Any
) -> Inlets | None:
    """None if there is no reservoir."""
    found = []
    for own, side in zip(boundaries, sides, strict=False):
        if isinstance(own, Reservoir):
            axis, sign = side.number // 2, 1 - 2 * (side.number % 2)
            stream: CheckedBoundary = own
            velocity = sign * stream.velocity[axis], stream.velocity[1 - axis], stream.velocity[2]
            numbers = side.start, side.end, stream.density, gas.thermal_speed(stream.temperature)
            reals = (jnp.asarray(x, dtype) for x in (*numbers, *velocity))
            found.append(Inlets(jnp.int32(side.number), *reals))
    return jax.tree.map(lambda *x: jnp.stack(x), *found) if found else None


class Queue(NamedTuple):
    """The candidates of one step, numbered reservoir by reservoir."""

    ends: Array
    """Where each reservoir's end."""

    @classmethod
    def drawn(cls, seed: random.Seed, expected: Array) -> "Queue":
        """With these expected numbers, rounded at random."""
        number = jnp.arange(expected.size, dtype=np.int32)
        (uniform,) = random.uniforms(seed, _OFFSET, number, 1, expected.dtype)
        bounded = jnp.minimum(jnp.nan_to_num(expected), 2**30 // expected.size)
        whole = jnp.floor(bounded)
        return cls(
            jnp.cumsum((whole + (uniform < bounded - whole)).astype(np.int32), dtype=np.int32)
        )


class Entrants(NamedTuple):
    """Candidates, of which some enter."""

    inlet: Inlets
    inlet_in: Callable[[Any], Inlets]
    """The same inlets, as another flow has them."""
    enters: Array
    place: Array
    """Along the side."""
    velocity: Array
    """Inward, along the side, and along z."""
    part_of_step: Array
    """What is left of the step when it enters."""


def entrants(
    seed: random.Seed, inlets: Inlets, sides: Sequence[Side], queue: Queue, n: Array
) -> Entrants:
    """The candidates numbered ``n``."""
    dtype = inlets.density.dtype
    which = jnp.sum(n[:, None] >= queue.ends[None, :-1], axis=1, dtype=np.int32)
    inlet = lax.optimization_barrier(jax.tree.map(lambda x: x[which], inlets))

    def inlet_in(flow: Any) -> Inlets:
        return jax.tree.map(lambda x: x[which], inlets_of(flow.gas, flow.boundaries, sides, dtype))

    def pair(slot: int) -> tuple[Array, Array]:
        first, second = random.uniforms(seed, slot, n, 2, dtype)
        return once((first, second))

    def polar(slot: int) -> tuple[Array, Array, Array]:
        radial, turns = pair(slot)
        return lax.optimization_barrier(jnp.sqrt(exponential(radial))), *once(unit_circle(turns))

    (kind, lot), (where, when) = pair(_LOTS), pair(_PLACE)
    radius, cos, _ = polar(_NORMAL)
    is_rayleigh = kind * (0.5 + _ROOT_PI * inlet.stream) <= 0.5
    y = jnp.where(is_rayleigh, radius, radius * cos)
    speed = y + inlet.inward / inlet.thermal_speed
    enters = (lot * (jnp.maximum(y, 0) + inlet.stream) < speed) & (n < queue.ends[-1])
    radius, cos, sin = polar(_ACROSS)
    c = inlet.thermal_speed
    velocity = [c * speed, inlet.along + c * radius * cos, inlet.z + c * radius * sin]
    place = inlet.start + where * (inlet.end - inlet.start)
    drawn = lax.optimization_barrier((enters, place, jnp.stack(velocity, axis=1), when))
    return Entrants(inlet, inlet_in, *drawn)
