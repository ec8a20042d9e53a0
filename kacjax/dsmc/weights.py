"""The rules of the equilibrium weights W = f_eq / f (Sadr's slides, section 1)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kacjax.core.groups import Groups
from kacjax.core.loops import take
from kacjax.dsmc.collisions import Decision
from kacjax.dsmc.flow import numpy_for
from kacjax.dsmc.gas import Gas, speed_exponent
from kacjax.dsmc.particles import squared
from kacjax.dsmc.walls import Reflection

_MOST_CHANCE, _MOST_WEIGHT = 0.95, 8.0


class Weight(NamedTuple):
    """A particle's weight during collisions, relative to its cell's Maxwellian."""

    raw: Array
    smoothed: Array


def acceleration_ratio(c0: Array, before: Array, after: Array) -> Array:
    """What a force does to a weight: f stays constant along a path, and f_eq does not."""
    return jnp.exp((squared(before) - squared(after)) / c0**2)


def emission_ratio(c0: Array, reflection: Reflection) -> Array:
    """The equilibrium's law of emitted velocities, over that of a diffuse wall."""
    v, wall = reflection.velocity, reflection.surface
    exponent = squared(v - wall.velocity) / wall.thermal_speed**2 - squared(v) / c0**2
    return (wall.thermal_speed / c0) ** 4 * jnp.exp(exponent)


def entry_weight(c0: Array, density: Array, drift: Array, thermal_speed: Array, v: Array) -> Array:
    """The equilibrium over the Maxwellian of a reservoir, whose ``density`` is relative to it."""
    exponent = squared(v - drift) / thermal_speed**2 - squared(v) / c0**2
    return (thermal_speed / c0) ** 3 / density * jnp.exp(exponent)


def emitted_spread(speed: Any, temperature: Any) -> Any:
    """The standard deviation of f_eq / f in a Maxwellian f of this speed / c0 and T / T0."""
    xp = numpy_for(speed, temperature)
    room = xp.maximum(2 * temperature - 1, 0.01)  # At T0 / 2 it diverges.
    log_mean_square = 1.5 * xp.log(xp.maximum(temperature, 0.5) ** 2 / room) + 2 * speed**2 / room
    return xp.sqrt(xp.expm1(xp.clip(log_mean_square, 0, 100)))


def collision(first: Weight, second: Weight, chance: Array, uniform: Array) -> Decision:
    """The accept and reject updates of two particles' weights.

    The chance is cut where it would make one negative. A raw weight is never a partner, so its
    noise does not breed.
    """
    most = _MOST_CHANCE / jnp.maximum(1, jnp.maximum(first.smoothed, second.smoothed))
    clipped, chance = chance > most, jnp.minimum(chance, most)
    accepted = uniform < chance

    def updated(own: Weight, other: Weight) -> Weight:
        product = own.smoothed * other.smoothed
        rejected = (weight * (1 - other.smoothed * chance) / (1 - chance) for weight in own)
        return Weight(*(jnp.where(accepted, product, weight) for weight in rejected))

    return Decision(accepted, updated(first, second), updated(second, first), clipped)


class Lot(NamedTuple):
    """What is drawn for one weighted attempt."""

    uniform: Array
    majorant_squared: Array
    headroom: Array


class WeightedAcceptance(NamedTuple):
    """Bird's test, with the weights updated whichever way it falls."""

    gas: Gas
    headroom: Array

    @classmethod
    def for_weights(cls, gas: Gas, cells: Groups, smoothed: Array) -> "WeightedAcceptance":
        """With the headroom in each cell that keeps max(1, W) x chance well below 1."""
        largest = (
            jnp.ones(cells.counts.size, smoothed.dtype).at[cells.of].max(smoothed, mode="drop")
        )
        # A rejection adds more noise the likelier the pair was, and soft molecules are all likely.
        return cls(gas, jnp.minimum(largest, _MOST_WEIGHT) * (3.7 - 1.5 * speed_exponent(gas)))

    def lots(self, cell: Array, majorant: Array, uniform: Array) -> Lot:
        return Lot(uniform, majorant**2, take(self.headroom, cell))

    def decide(self, lot: Lot, speed_squared: Array, first: Weight, second: Weight) -> Decision:
        relative_rate = (speed_squared / lot.majorant_squared) ** (speed_exponent(self.gas) / 2)
        return collision(first, second, relative_rate / lot.headroom, lot.uniform)
