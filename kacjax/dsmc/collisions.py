"""No-time-counter collisions (Bird, 1994): pick pairs in each cell, accept some, scatter those.

They know of cells, and nothing of geometry.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import Groups, group_at
from kacjax.core.loops import interleave, once, take
from kacjax.core.pair_events import PairEvents, in_order
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc.gas import Gas, collision_rate, speed_exponent
from kacjax.dsmc.particles import Reference, squared

BLOCK = 128
_MOST_ATTEMPTS = 100
"""For each particle in one step."""
_COUNT, _PAIR, _ACCEPTANCE, _ANGLES = (random.SLOT_WIDTH * n for n in range(4))


class Direction(NamedTuple):
    """A unit vector, in a frame whose z axis is the relative velocity before the collision."""

    xy: Array
    z: Array


class Attempt(NamedTuple):
    """What is drawn for one pair before its velocities are looked at."""

    cell: Array
    threshold: Array
    """The pair is accepted if its relative speed, squared, is above this."""
    direction: Direction


class Outcome(NamedTuple):
    """Of one attempt."""

    accepted: Array
    speed_squared: Array


def collide(
    gas: Gas, first: Array, second: Array, attempt: Attempt
) -> tuple[Array, Array, Outcome]:
    """Bird's acceptance test and scattering, for the velocities of one pair."""
    relative = first - second
    speed_squared = squared(relative)
    accepted = speed_squared > attempt.threshold
    scattered = scatter(gas, relative, jnp.sqrt(speed_squared), attempt.direction)
    kick = jnp.where(accepted, (scattered - relative) / 2, 0)
    return first + kick, second - kick, Outcome(accepted, speed_squared)


def threshold(gas: Gas, majorant: Array, uniform: Array) -> Array:
    """Bird's test u < (g / g_max)^p, solved for g^2. That spares the loop of pairs a power."""
    return majorant**2 * jnp.exp(-2 / speed_exponent(gas) * exponential(uniform))


def scatter(gas: Gas, relative: Array, speed: Array, direction: Direction) -> Array:
    """The relative velocity after a collision."""
    unit = jnp.stack([*direction.xy, direction.z])
    if gas.alpha is None:
        return speed * unit  # Isotropic scattering is the same in every frame.
    # A reflection takes the z axis to the relative velocity, up to a sign that avoids cancellation.
    signed = jnp.where(relative[2] < 0, -speed, speed)
    mirror = relative + signed * np.array([0, 0, 1], relative.dtype)
    along = sum(mirror[axis] * unit[axis] for axis in range(3))
    return along / jnp.where(speed > 0, mirror[2], 1) * mirror - signed * unit


def expected_attempts(reference: Reference, cells: Groups, majorants: Array, dt: Array) -> Array:
    """N (N - 1) / 2 pairs in each cell, times the chance that a pair at the majorant collides."""
    size, counts = cells.of.size, cells.counts.astype(dt.dtype)
    # With a fixed number of particles in all, a particle has one partner fewer than that.
    partner_density = reference.share * (1 if reference.is_open else size / max(size - 1, 1))
    pairs = reference.over_openness(counts * (counts - 1) / 2)
    return pairs * collision_rate(reference.gas, partner_density * dt, majorants)


def pick_pairs(seed: random.Seed, cells: Groups, starts: Array, cell: Array, n: Array) -> Array:
    """For each attempt n, two distinct particles of its cell."""
    count, start = take(cells.counts, cell), take(starts, cell)
    i, unused = random.take_index(once(random.bits(seed, _PAIR, n)), count)
    j, _ = random.take_index(unused, count - 1)
    i, j = once((start + i, start + j + (j >= i)))
    return interleave(take(cells.order, i), take(cells.order, j))


def pick_directions(seed: random.Seed, gas: Gas, n: Array, dtype: Any) -> Direction:
    """For each attempt n, a deflection χ with cos χ = 2 u^(1 / α) - 1, and a uniform azimuth."""
    u, turns = random.uniforms(seed, _ANGLES, n, 2, dtype)
    # In float32 the two share a block of random bits; in float64 each has its own.
    u, turns = once((u, turns)) if dtype == np.float32 else lax.optimization_barrier((u, turns))
    if gas.alpha is not None:
        u = lax.optimization_barrier(jnp.exp(-exponential(u) / gas.alpha))
    sin_chi, (cos, sin) = 2 * jnp.sqrt(u * (1 - u)), unit_circle(turns)
    return Direction(interleave(sin_chi * cos, sin_chi * sin), 2 * u - 1)


class Tally(NamedTuple):
    """What the attempts of one step have shown."""

    attempts: Array
    collisions: Array
    violations: Array
    """Attempts that passed their cell's majorant, or that would have made a weight negative."""
    majorants: Array
    """Each cell's bound on the relative speed, raised to the fastest pair that it met."""
    overrun: Array
    """Whether the step asked for an absurd number of attempts. None is then made."""


class Attempts(NamedTuple):
    """The attempts of one step, numbered cell by cell."""

    seed: random.Seed
    gas: Gas
    cells: Groups
    starts: Array
    majorants: Array
    ends: Array
    """Where each cell's attempts end."""
    overrun: Array

    @classmethod
    def of(
        cls, seed: random.Seed, reference: Reference, cells: Groups, majorants: Array, dt: Array
    ) -> "Attempts":
        """Those of a time ``dt``."""
        expected = expected_attempts(reference, cells, majorants, dt)
        overrun = ~(expected.sum() <= min(_MOST_ATTEMPTS * cells.of.size, 2**28))
        ends = jnp.cumsum(_rounded_at_random(seed, jnp.where(overrun, 0, expected)), dtype=np.int32)
        return cls(seed, reference.gas, cells, cells.starts, majorants, ends, overrun)

    def draw(self, n: Array, counter: Array | None = None) -> tuple[Array, Attempt]:
        """The pairs and other inputs of the attempts ``n``. Another ``counter`` draws afresh."""
        seed, dtype, counter = self.seed, self.majorants.dtype, n if counter is None else counter
        cell = group_at(self.ends, n, ascending=True)
        (uniform,) = lax.optimization_barrier(random.uniforms(seed, _ACCEPTANCE, counter, 1, dtype))
        least = threshold(self.gas, take(self.majorants, cell), uniform)
        pairs = pick_pairs(seed, self.cells, self.starts, cell, counter)
        return pairs, Attempt(cell, least, pick_directions(seed, self.gas, counter, dtype))

    def blank_tally(self) -> Tally:
        """The tally before any is made."""
        return Tally(self.ends[-1], jnp.int32(0), jnp.int32(0), self.majorants, self.overrun)

    def tallied(self, tally: Tally, attempts: Attempt, outcomes: Outcome) -> Tally:
        """The tally with these outcomes added."""
        too_fast = outcomes.speed_squared > take(self.majorants, attempts.cell) ** 2
        violated = too_fast & (speed_exponent(self.gas) > 0)
        fastest = tally.majorants.at[attempts.cell]
        return tally._replace(
            collisions=tally.collisions + outcomes.accepted.sum(dtype=np.int32),
            violations=tally.violations + violated.sum(dtype=np.int32),
            majorants=fastest.max(jnp.sqrt(outcomes.speed_squared), mode="promise_in_bounds"),
        )


def collide_in_cells(attempts: Attempts, velocities: Array) -> tuple[Array, Tally]:
    """Make the attempts, one after another."""
    first, last, rule = jnp.int32(0), attempts.ends[-1], partial(collide, attempts.gas)
    events = PairEvents(attempts.draw, rule, first, last, BLOCK, attempts.tallied)
    return in_order(events, velocities, attempts.blank_tally())


def _rounded_at_random(seed: random.Seed, expected: Array) -> Array:
    cell = jnp.arange(expected.size, dtype=np.int32)
    (uniform,), whole = random.uniforms(seed, _COUNT, cell, 1, expected.dtype), jnp.floor(expected)
    return (whole + (uniform < expected - whole)).astype(np.int32)
