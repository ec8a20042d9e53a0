"""One space dimension: equal cells between x = 0 and ``length``, with walls or periodic ends."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.flagged import change_flagged
from kacjax.core.groups import Groups
from kacjax.core.loops import floor_index, lane_max
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.geometry import MOST_BOUNCES, Flight, WallFluxes
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.plane.boundaries import CheckedBoundary
from kacjax.dsmc.scheme import Scheme, counted_by_wall
from kacjax.dsmc.walls import Received, Surface, reflect
from kacjax.dsmc.weights import Arrivals, Weight

_INWARD = np.array([1, -1])


@dataclasses.dataclass(frozen=True)
class _Slab:
    length: Array
    cells: int

    @property
    def cell_width(self) -> Array:
        return self.length / self.cells

    def cell_of(self, positions: Array) -> Array:
        cell = jnp.clip(positions * (self.cells / self.length), 0, self.cells - 1)
        return jnp.minimum(floor_index(cell), self.cells - 1)

    def _moved(self, particles: Particles, dt: Array) -> Particles:
        return particles._replace(positions=particles.positions + particles.velocities[:, 0] * dt)


@dataclasses.dataclass(frozen=True)
class PeriodicSlab(_Slab):
    """The :class:`Geometry` in which what leaves at one end enters at the other."""

    def fly(
        self,
        seed: random.Seed,
        scheme: Scheme,
        particles: Particles,
        cells: Groups,
        time: Array,
        dt: Array,
    ) -> Flight:
        x = self._moved(particles, dt).positions
        x -= self.length * jnp.floor(x / self.length)
        return Flight(particles._replace(positions=x), None, False)

    def nothing_received(self) -> None:
        return None

    def wall_fluxes(self, received: Any, scale: Array, pressure: Array | float) -> None:
        return None


class _Impacts(NamedTuple):
    received: Received
    still_outside: Array
    """How many particles went on to pass the other wall."""


@dataclasses.dataclass(frozen=True)
class WalledSlab(_Slab):
    """The :class:`Geometry` of two plane walls."""

    walls: CheckedBoundary
    """Each field holds the values of both."""
    gas: Gas
    tally_axes: tuple[int, ...]

    def fly(
        self,
        seed: random.Seed,
        scheme: Scheme,
        particles: Particles,
        cells: Groups,
        time: Array,
        dt: Array,
    ) -> Flight:
        def bounce(state: tuple[Array, Flight]) -> tuple[Array, Flight]:
            turn, flight = state
            particles, impacts = self._bounce(random.bits(seed, 0, turn), scheme, flight.particles)
            received = jax.tree.map(jnp.add, flight.received, impacts.received)
            return turn + 1, Flight(particles, received, impacts.still_outside > 0)

        def bouncing(state: tuple[Array, Flight]) -> Array:
            return lane_max(state[1].unfinished) & (state[0] < MOST_BOUNCES)

        start = Flight(self._moved(particles, dt), self.nothing_received(), jnp.bool_(True))
        return lax.while_loop(bouncing, bounce, (jnp.int32(0), start))[1]

    def nothing_received(self) -> Received:
        return Received.of(jnp.zeros((2, 5, *self.tally_axes), self.length.dtype))

    def wall_fluxes(self, received: Any, scale: Array, pressure: Array | float) -> WallFluxes:
        momentum, energy = (x * (scale * (self.length / self.cells)) for x in received[:2])
        normal, tangential = momentum[:, 0], momentum[:, 1:]
        return WallFluxes(pressure - normal * _INWARD.astype(normal.dtype), tangential, energy)

    def _is_outside(self, x: Array) -> Array:
        return (x < 0) | (x > self.length)

    def _mean_arriving(self, particles: Particles, outside: Array) -> Weight | None:
        """The mean weight of the particles that have passed each wall."""
        if particles.weights is None:
            return None

        def arrive(_: Array, some: Particles, hit: Array) -> tuple[Particles, Arrivals]:
            def by_wall(values: Array) -> Array:
                return _sums_by_wall(some.positions, hit, values)

            ones = jnp.ones_like(some.positions)[:, None]
            return some, Arrivals(jax.tree.map(by_wall, some.weights), by_wall(ones))

        return change_flagged(arrive, outside, particles)[1].mean

    def _bounce(
        self, seed: random.Seed, scheme: Scheme, particles: Particles
    ) -> tuple[Particles, _Impacts]:
        """Reflect the particles that have passed a wall, and fly them for the rest of the step."""
        outside = self._is_outside(particles.positions)
        arriving = self._mean_arriving(particles, outside)

        def leave_wall(index: Array, before: Particles, hit: Array) -> tuple[Particles, _Impacts]:
            x, v, weights, _ = before
            surface = _surface(self.gas, self.walls, x)
            reflection = reflect(
                seed, index, surface, lambda flow: _surface(flow.gas, flow.walls, x), v
            )
            wall_x = jnp.where(surface.wall == 1, self.length, 0)
            time_left = (x - wall_x) / v[:, 0]
            after = Particles(
                wall_x + reflection.velocity[:, 0] * time_left,
                reflection.velocity,
                scheme.reflected(weights, arriving, reflection),
            )
            brought = counted_by_wall(scheme, weights, reflection, v)
            taken = counted_by_wall(scheme, after.weights, reflection, after.velocities)
            beyond = jnp.sum(hit & self._is_outside(after.positions), dtype=np.int32)
            return after, _Impacts(Received.of(_sums_by_wall(x, hit, brought - taken)), beyond)

        return change_flagged(leave_wall, outside, particles)


def _surface(gas: Gas, walls: CheckedBoundary, x: Array) -> Surface:
    """The wall that each of these positions has passed."""
    far = x > 0

    def own(both: Any) -> Array:
        return jnp.where(far, both[1], both[0])

    along_y, along_z = walls.velocity.T
    return Surface(
        wall=far.astype(np.int32),
        inward=own(_INWARD.astype(x.dtype)),
        velocity=jnp.stack([0 * x, own(along_y), own(along_z)], axis=1),
        thermal_speed=own(gas.thermal_speed(walls.temperature)),
        accommodation=own(walls.accommodation),
    )


def _sums_by_wall(x: Array, hit: Array, values: Array) -> Array:
    """For each wall, the sum of the values of the particles that have hit it."""
    hits = hit[None] & jnp.stack([x <= 0, x > 0])
    return jnp.where(hits.reshape(2, -1, *[1] * (values.ndim - 1)), values[None], 0).sum(axis=1)
