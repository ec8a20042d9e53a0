"""No-time-counter collisions (Bird, 1994). They know of cells, and nothing of geometry."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.loops import event_loop, once, read, write
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc import weights as reduction
from kacjax.dsmc.cells import Cells
from kacjax.dsmc.gas import Gas, collision_rate, speed_exponent

_BLOCK = 128
_MOST_ATTEMPTS = 100
"""For each particle in one step."""
_COUNT, _PAIR, _TEST, _ANGLES = (random.SLOT_WIDTH * n for n in range(4))


class Collided(NamedTuple):
    """The outcome of the collisions of one step."""

    rows: Array
    majorants: Array
    attempts: Array
    collisions: Array
    violations: Array
    overrun: Array
    """Whether the step asked for an absurd number of attempts. None is then made."""


def collide(
    seed: random.Seed,
    gas: Gas,
    rows: Array,
    cells: Cells,
    majorants: Array,
    exposure: Array,
    headroom: Array | None = None,
) -> Collided:
    """Attempt collisions in every cell.

    Args:
        rows: Each particle's velocity; under variance reduction also its weight, raw and smoothed.
        majorants: Each cell's bound on the relative speed. One that is passed is raised afterwards.
        exposure: The density that one partner stands for, times the time step.
        headroom: Under variance reduction, the factor by which each cell makes more attempts.
    """
    dtype, size = rows.dtype, cells.counts.size
    counts = cells.counts.astype(dtype)
    mean = counts * (counts - 1) / 2 * collision_rate(gas, exposure, majorants)
    mean *= 1 if headroom is None else headroom
    overrun = ~(mean.sum() <= min(_MOST_ATTEMPTS * len(rows), 2**30))
    rounding = random.uniforms(seed, _COUNT, jnp.arange(size, dtype=np.int32), 1, dtype)[0]
    attempts = jnp.floor(mean) + (rounding < mean - jnp.floor(mean))
    ends = jnp.cumsum(jnp.where(overrun, 0, attempts).astype(np.int32), dtype=np.int32)
    starts, exponent = cells.starts, speed_exponent(gas)

    def draw(n: Array) -> list[Any]:
        cell = _cell_of_attempt(ends, n)
        count, start = _take(cells.counts, cell), _take(starts, cell)
        i, rest = random.take_index(once(random.bits(seed, _PAIR, n)), count)
        j, _ = random.take_index(rest, count - 1)
        i, j = once((start + i, start + j + (j >= i)))
        u = random.uniforms(seed, _TEST, n, 1, dtype)[0]
        bound = _take(majorants, cell) ** 2
        if headroom is None:
            # u < (g / majorant)^exponent, turned round so that the loop takes no power.
            test: list[Any] = [(bound, bound * jnp.exp(-2 / exponent * exponential(u)))]
        else:
            test = [(bound, u), _take(headroom, cell)]
        pair = _take(cells.order, i), _take(cells.order, j)
        return [pair, cell, *_directions(seed, n, gas.alpha, dtype), *test]

    def attempt(state: Any, event: list[Array], live: Array) -> Any:
        n, rows, fastest, collisions, violations = state
        i, j, cell, *direction, bound, test = event[:8]
        first, second = read(rows, i), read(rows, j)
        relative = first[:3] - second[:3]
        squared = relative[0] ** 2 + relative[1] ** 2 + relative[2] ** 2
        turned = _scatter(relative, jnp.sqrt(squared), jnp.stack(direction), gas.alpha is None)
        violated = (squared > bound) & (exponent > 0)
        if headroom is None:
            accepted, tails = live & (squared > test), (first[3:], second[3:])
        else:
            chance = live * (squared / bound) ** (exponent / 2) / event[8]
            accepted, tails, clipped = reduction.collision(first[3:], second[3:], chance, test)
            violated |= clipped
        kick = jnp.where(accepted, (turned - relative) / 2, 0)
        first = jnp.concatenate([first[:3] + kick, tails[0]])
        second = jnp.concatenate([second[:3] - kick, tails[1]])
        return (
            n + live,
            write(rows, (i, first), (j, second)),
            write(fastest, (cell, jnp.maximum(read(fastest, cell), jnp.where(live, squared, 0)))),
            collisions + accepted,
            violations + (live & violated),
        )

    zero = jnp.int32(0)
    start = (zero, rows, jnp.zeros_like(majorants), zero, zero)
    made, rows, fastest, collisions, violations = event_loop(
        draw, attempt, lambda state: state[0] < ends[-1], start, _BLOCK
    )
    raised = jnp.maximum(majorants, jnp.sqrt(fastest))
    return Collided(rows, raised, made, collisions, violations, overrun)


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _cell_of_attempt(ends: Array, n: Array) -> Array:
    """The first cell whose attempts end after the n-th, by bisection."""
    bits = (ends.size - 1).bit_length()

    def halve(turn: Array, cell: Array) -> Array:
        further = cell + (jnp.int32(1) << (bits - 1 - turn))
        return jnp.where(_take(ends, further - 1) <= n, further, cell)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(bits), halve, jnp.zeros_like(n))
    return jnp.minimum(found, ends.size - 1)


def _directions(seed: random.Seed, n: Array, alpha: Array | None, dtype: Any) -> list[Any]:
    """Unit vectors whose angle chi from the z axis has cos chi = 2 u^(1 / alpha) - 1."""
    u, turns = once(tuple(random.uniforms(seed, _ANGLES, n, 2, dtype)))  # type: ignore[arg-type]
    u = u if alpha is None else lax.optimization_barrier(jnp.exp(-exponential(u) / alpha))
    across, (cos, sin) = 2 * jnp.sqrt(u * (1 - u)), unit_circle(turns)
    return [(across * cos, across * sin), 2 * u - 1]


def _scatter(relative: Array, speed: Array, direction: Array, isotropic: bool) -> Array:
    """The relative velocity afterwards: ``direction``, in a frame whose z axis is the old one."""
    if isotropic:
        return speed * direction
    # A reflection takes the z axis to the relative velocity, up to a sign that avoids cancellation.
    signed = jnp.where(relative[2] < 0, -speed, speed)
    mirror = relative + signed * np.array([0, 0, 1], relative.dtype)
    along = sum(mirror[axis] * direction[axis] for axis in range(3))
    return along / jnp.where(speed > 0, mirror[2], 1) * mirror - signed * direction
