"""The geometry: free flight between two plane walls or periodic ends, and cells across the gap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.loops import lane_max, repeat
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc import weights as reduction
from kacjax.dsmc.cells import listed
from kacjax.dsmc.flow import Flow

_BLOCK = 128
MOST_BOUNCES = 100
"""For one particle in one step."""


class Swarm(NamedTuple):
    """The particles."""

    positions: Array
    velocities: Array
    weights: Array | None


def cell_of(flow: Flow, positions: Array, cells: int) -> Array:
    """The cell of each position."""
    return jnp.clip((positions * (cells / flow.length)).astype(np.int32), 0, cells - 1)


def fly(seed: random.Seed, flow: Flow, swarm: Swarm, dt: Array) -> tuple[Swarm, Array, Array]:
    """Move every particle for ``dt``.

    Also returns what each wall received, as the sums of v and of v^2 / 2 in its own frame, and
    whether some particle was still bouncing at the limit.
    """
    x = swarm.positions + swarm.velocities[:, 0] * dt
    received = jnp.zeros((2, 4), x.dtype)
    if flow.walls is None:
        x -= flow.length * jnp.floor(x / flow.length)
        return swarm._replace(positions=x), received, jnp.bool_(False)

    def bounce(state: tuple[Swarm, Array, Array, Array]) -> tuple[Swarm, Array, Array, Array]:
        swarm, received, _, turn = state
        swarm, more, again = _reflect(random.bits(seed, 0, turn), flow, swarm)
        return swarm, received + more, again, turn + 1

    start = swarm._replace(positions=x), received, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda s: lane_max(s[2]) & (s[3] < MOST_BOUNCES), bounce, start)[:3]


def _is_outside(flow: Flow, x: Array) -> Array:
    return (x < 0) | (x > flow.length)


def _reflect(seed: random.Seed, flow: Flow, swarm: Swarm) -> tuple[Swarm, Array, Array]:
    """Return the particles that have passed a wall. They are few, so they are listed first."""
    size, dtype = swarm.positions.size, swarm.positions.dtype
    found, count = listed(_is_outside(flow, swarm.positions))
    arriving = None
    if swarm.weights is not None:
        past = jnp.stack([swarm.positions < 0, swarm.positions > flow.length])
        arriving = jnp.sum(past * swarm.weights[None], axis=1) / past.sum(axis=1).astype(dtype)

    def block(n: Array, state: tuple[Swarm, Array, Array]) -> tuple[Swarm, Array, Array]:
        swarm, received, again = state
        place = n * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32)
        live = place < count
        index = jnp.where(live, found.at[place].get(mode="clip"), size)
        before = jax.tree.map(lambda a: a.at[index].get(mode="clip"), swarm)
        after, given = _leave_wall(seed, index, flow, before, arriving)
        right = before.positions > 0
        shares = jnp.stack([live & ~right, live & right])[..., None]
        return (
            jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), swarm, after),
            received + jnp.where(shares, given[None], 0).sum(axis=1),
            again | jnp.any(live & _is_outside(flow, after.positions)),
        )

    return repeat(-(-count // _BLOCK), block, (swarm, jnp.zeros((2, 4), dtype), jnp.bool_(False)))


def _leave_wall(
    seed: random.Seed, index: Array, flow: Flow, before: Swarm, arriving: Array | None
) -> tuple[Swarm, Array]:
    """Reflect particles, fly them for the rest of the step, and tally what they gave the wall."""
    x, v, weights = before
    walls: Any = flow.walls
    right = x > 0

    def own(pair: Array) -> Array:
        return jnp.where(right, pair[1], pair[0])

    speed = own(flow.gas.thermal_speed(walls.temperature))
    sliding = jnp.stack([0 * x, own(walls.velocity[:, 0]), own(walls.velocity[:, 1])], axis=1)
    kind, normal, radial, turns = random.uniforms(seed, 0, index, 4, x.dtype)
    inward, radius = jnp.where(right, -1, 1), jnp.sqrt(exponential(radial))
    cos, sin = unit_circle(turns)
    thermal = jnp.stack(
        [inward * jnp.sqrt(exponential(normal)), radius * cos, radius * sin], axis=1
    )
    diffuse = kind < own(walls.accommodation)
    mirrored = v * np.array([[-1, 1, 1]], x.dtype)
    new = jnp.where(diffuse[:, None], sliding + speed[:, None] * thermal, mirrored)
    new = lax.optimization_barrier(new)
    wall = jnp.where(right, flow.length, 0)
    after = Swarm(wall + new[:, 0] * ((x - wall) / v[:, 0]), new, None)

    def carried(v: Array) -> Array:
        relative = v - sliding
        return jnp.concatenate([relative, jnp.sum(relative**2, 1, keepdims=True) / 2], axis=1)

    if weights is None or arriving is None:
        return after, carried(v) - carried(new)
    emitted = own(arriving) * reduction.emission_ratio(flow, new, sliding, speed)
    emitted = jnp.where(diffuse, emitted, weights)
    given = (1 - weights)[:, None] * carried(v) - (1 - emitted)[:, None] * carried(new)
    return after._replace(weights=emitted), given
