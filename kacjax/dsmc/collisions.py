"""No-time-counter collisions (Bird, 1994): pick pairs in each cell, accept some, scatter those.

They know of cells, and nothing of geometry.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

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

_BLOCK = 128
_MOST_ATTEMPTS = 100
"""For each particle in one step."""
_COUNT, _PAIR, _ACCEPTANCE, _ANGLES = (random.SLOT_WIDTH * n for n in range(4))


class Molecule(NamedTuple):
    """What a collision sees of a particle."""

    velocity: Array
    weight: Any = None


class Direction(NamedTuple):
    """A unit vector, in a frame whose z axis is the relative velocity before the collision."""

    xy: Array
    z: Array


class Attempt(NamedTuple):
    """What is drawn for one pair before its velocities are looked at."""

    cell: Array
    lot: Any
    """What :class:`Acceptance` drew."""
    direction: Direction


class Decision(NamedTuple):
    """Whether a pair collides, and its weights afterwards."""

    accepted: Array
    first_weight: Any = None
    second_weight: Any = None
    clipped: Array | None = None
    """Whether the pair's chance had to be cut."""


class Acceptance(Protocol):
    """Accepts a pair of relative speed g with the chance σ(g) g / (σ g)_max / headroom.

    Bird's own test is in ``plain.py``, and the one that also updates weights in ``weights.py``.
    """

    @property
    def headroom(self) -> Array | float:
        """The factor by which each cell makes more attempts than its majorant needs."""

    def lots(self, cell: Array, majorant: Array, uniform: Array) -> Any:
        """What :meth:`decide` needs for each attempt, from its cell and a uniform number."""

    def decide(self, lot: Any, speed_squared: Array, first: Any, second: Any) -> Decision:
        """The decision for one pair, given their weights."""


class Outcome(NamedTuple):
    """Of one attempt."""

    accepted: Array
    speed_squared: Array
    clipped: Array | None


def collide(
    gas: Gas, acceptance: Acceptance, first: Molecule, second: Molecule, attempt: Attempt
) -> tuple[Molecule, Molecule, Outcome]:
    """Bird's acceptance test and scattering, for one pair."""
    relative = first.velocity - second.velocity
    speed_squared = squared(relative)
    decision = acceptance.decide(attempt.lot, speed_squared, first.weight, second.weight)
    scattered = scatter(gas, relative, jnp.sqrt(speed_squared), attempt.direction)
    kick = jnp.where(decision.accepted, (scattered - relative) / 2, 0)
    return (
        Molecule(first.velocity + kick, decision.first_weight),
        Molecule(second.velocity - kick, decision.second_weight),
        Outcome(decision.accepted, speed_squared, decision.clipped),
    )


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
    """Attempts that passed their cell's majorant, or whose chance was cut."""
    majorants: Array
    """Each cell's bound on the relative speed, raised to the fastest pair that it met."""
    overrun: Array
    """Whether the step asked for an absurd number of attempts. None is then made."""


def collide_in_cells(
    seed: random.Seed,
    reference: Reference,
    acceptance: Acceptance,
    molecules: Molecule,
    cells: Groups,
    majorants: Array,
    dt: Array,
) -> tuple[Molecule, Tally]:
    """Make every cell's attempts of a time ``dt``."""
    gas, dtype, starts = reference.gas, dt.dtype, cells.starts
    expected = expected_attempts(reference, cells, majorants, dt) * acceptance.headroom
    overrun = ~(expected.sum() <= min(_MOST_ATTEMPTS * cells.of.size, 2**30))
    # The attempts are numbered cell by cell.
    ends = jnp.cumsum(_rounded_at_random(seed, jnp.where(overrun, 0, expected)), dtype=np.int32)

    def draw(n: Array) -> tuple[Array, Attempt]:
        cell = group_at(ends, n, ascending=True)
        (uniform,) = lax.optimization_barrier(random.uniforms(seed, _ACCEPTANCE, n, 1, dtype))
        lot = acceptance.lots(cell, take(majorants, cell), uniform)
        pairs = pick_pairs(seed, cells, starts, cell, n)
        return pairs, Attempt(cell, lot, pick_directions(seed, gas, n, dtype))

    def count(tally: Tally, attempts: Attempt, outcomes: Outcome) -> Tally:
        too_fast = outcomes.speed_squared > take(majorants, attempts.cell) ** 2
        violated = too_fast & (speed_exponent(gas) > 0)
        violated |= False if outcomes.clipped is None else outcomes.clipped
        fastest = tally.majorants.at[attempts.cell]
        return tally._replace(
            collisions=tally.collisions + outcomes.accepted.sum(dtype=np.int32),
            violations=tally.violations + violated.sum(dtype=np.int32),
            majorants=fastest.max(jnp.sqrt(outcomes.speed_squared), mode="promise_in_bounds"),
        )

    zero = jnp.int32(0)
    events = PairEvents(draw, partial(collide, gas, acceptance), zero, ends[-1], _BLOCK, count)
    return in_order(events, molecules, Tally(ends[-1], zero, zero, majorants, overrun))


def _rounded_at_random(seed: random.Seed, expected: Array) -> Array:
    cell = jnp.arange(expected.size, dtype=np.int32)
    (uniform,), whole = random.uniforms(seed, _COUNT, cell, 1, expected.dtype), jnp.floor(expected)
    return (whole + (uniform < expected - whole)).astype(np.int32)
