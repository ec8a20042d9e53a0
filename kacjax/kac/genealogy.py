"""Particle 1's velocity from its collision ancestors alone.

The velocity at time t is a weighted sum of initial velocities. Going back in time, each collision
of an ancestor rotates two weights, and brings in a new ancestor unless the partner already is
one. No other collision matters, so the cost does not depend on N.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import compensated_add
from kacjax.core.loops import event_loop, lane_max, once, read, write
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.variates import exponential, unit_circle
from kacjax.kac import base
from kacjax.kac.base import RATE, Particle, Sampler
from kacjax.kac.walk import MAX_COLLISIONS

MAX_CAPACITY = 2**26
_TRACED_CAPACITY = 1024
_OVERFLOW_PROBABILITY = 1e-15
_FIRST_DRAW, _LATER_DRAWS = 16, 32


class _Past(NamedTuple):
    weights: Array  # one row an ancestor; for a vector of output times, one column each
    ancestors: Array
    clock: tuple[Array, Array]  # mean free times since time 0, running down; compensated
    collisions: Array


def genealogy(
    key: Array,
    initial: Sampler | ArrayLike,
    t: ArrayLike,
    *,
    particles: ArrayLike | None = None,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
    capacity: int | None = None,
) -> Particle:
    """Particle 1, with exactly the law of :func:`poisson_particle`, at a cost independent of N.

    It visits about exp(rate t) ancestors, or N if that is fewer.

    Args:
        key: A PRNG key.
        initial: ``initial(key, shape)`` draws independent initial velocities, and sets the
            precision. Or give the vector of all N.
        t: The end time, or an increasing vector of output times.
        particles: N, which may be traced. The default for a sampler is ``math.inf``, which
            samples the Kac equation itself.
        rate: Collisions per particle and unit time.
        angle: ``angle(key, shape)`` draws scattering angles. The default is uniform.
        capacity: Room for this many ancestors; a replica that needs more fails with
            ``Status.BUFFER_FULL``. By default that has probability below 1e-15. If ``t`` or
            ``rate`` is traced the default is 1024, which does as well up to rate t = 3.4.

    >>> import jax, kacjax as kj
    >>> one = kj.kac.genealogy(jax.random.key(0), kj.kac.krook_wu_sample, t=2.0, particles=1e9)
    >>> kj.Status(int(one.status)).name
    'OK'
    """
    key = checks.as_key(key)
    t, rate, valid = base.as_clock(t, rate)
    start: Any
    if callable(initial):
        start = checks.as_function("initial", initial)
        particles = math.inf if particles is None else particles
    else:
        start, finite = base.as_velocities(initial, "initial")
        valid &= finite
        if particles is not None and (checks.is_traced(particles) or particles != start.size):
            raise ValueError(f"particles must be left out, or equal len(initial) = {start.size}")
        particles = start.size
    size, size_valid = as_particles(particles)
    if capacity is None:
        capacity = default_capacity(rate * t, size)
    capacity = checks.as_count("capacity", capacity, 1, MAX_CAPACITY)
    angle = base.as_angle(angle, key)
    return _genealogy(key, start, rate * t, size, angle, valid & size_valid, capacity)


def as_particles(particles: Any) -> tuple[Any, Array | bool]:
    """A number of particles that may be infinite, as a float, and whether it is valid."""
    if isinstance(particles, int) and not isinstance(particles, bool):
        particles = float(particles)
    size = checks.as_real("particles", particles)
    condition = "a whole number of at least 2, or inf"
    valid = checks.require("particles", size, condition, lambda n: (n >= 2) & (n.round() == n))
    return size, valid


def default_capacity(age: Any, particles: Any) -> int:
    """Room enough for the ancestors after ``age`` mean free times, as a power of two or N."""
    most = math.inf if checks.is_traced(particles) else float(particles)
    if checks.is_traced(age):
        return int(min(_TRACED_CAPACITY, most))
    # At N = inf the number of ancestors is geometric, with mean exp(age); finite N has fewer.
    log_needed = float(np.max(age)) + math.log(-math.log(_OVERFLOW_PROBABILITY))
    needed = min(2.0 ** min(math.ceil(log_needed / math.log(2)), 64), most)
    if needed > MAX_CAPACITY:
        raise ValueError(
            f"time t is too long: rate x t = {np.max(age):.4g} needs room for more than "
            f"{MAX_CAPACITY:,} ancestors; use a shorter time or fewer particles"
        )
    return int(needed)


@partial(jax.jit, static_argnames="capacity")
def _genealogy(
    key: Array,
    initial: Any,
    age: Array,
    particles: Array,
    angle: Sampler | None,
    valid: Array,
    capacity: int,
) -> Particle:
    seed = random.seed_of(key)
    if callable(initial):
        first = jnp.asarray(initial(_block_key(seed, 0), (_FIRST_DRAW,)))
        if first.shape != (_FIRST_DRAW,):
            raise ValueError(f"initial(key, shape) must return that shape, got {first.shape}")
        dtype = checks.dtype_of(first)
    else:
        dtype = initial.dtype
    ages = jnp.where(valid, age, 0)
    past = _trace_back(seed, ages, particles, angle, capacity, dtype)
    if callable(initial):
        velocity = _sum_sampled(seed, past, initial, first)
    else:
        velocity = _sum_given(seed, past, initial)
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (past.ancestors > capacity, Status.BUFFER_FULL),
        (past.clock[0] > 0, Status.STEP_LIMIT),
    )
    return Particle(nan_unless_ok(status, velocity), past.collisions, status)


def _trace_back(
    seed: random.Seed,
    ages: Array,
    particles: Array,
    angle: Sampler | None,
    capacity: int,
    dtype: np.dtype,
) -> _Past:
    """Follow the ancestors from the last output time back to time 0."""
    ages, others = ages.astype(dtype), (particles - 1).astype(dtype)

    def draw(n: Array) -> list[Any]:
        wait, partner = random.uniforms(seed, base.CLOCK, n, 2, dtype)
        pick, spare = once(random.bits(seed, base.PAIRS, n))
        if angle is None and dtype == np.float32:
            cos, sin = unit_circle(random.to_uniform((spare, spare), dtype))
        else:
            cos, sin = base.rotation(seed, base.ANGLES, n, angle, dtype)
            sin = base.either_role(spare, sin)
        return [(exponential(wait), partner * others), pick, n, (cos, sin)]

    def step(past: _Past, event: list[Array], live: Array) -> _Past:
        wait, partner, pick, n, cos, sin = event
        k = past.ancestors
        clock = compensated_add(past.clock, jnp.where(live, -wait / k.astype(dtype), 0))
        age = clock[0]
        i, _ = random.take_index((pick, jnp.uint32(0)), k)

        def another_ancestor() -> tuple[Array, Array]:
            # Each ancestor meets one of the N - 1 others at rate 1. Two ancestors would then meet
            # twice as often as they should, so half of those meetings are passed over.
            j, spare = random.take_index(random.bits(seed, base.LAST, n), k - 1)
            return jnp.where(new, k, j + (j >= i).astype(np.int32)), new | (spare[0] >> 31 == 1)

        new = partner >= (k - 1).astype(dtype)
        j, kept = lax.cond(lane_max(~new), another_ancestor, lambda: (k, new))
        happens = live & (age > 0) & kept
        wi, wj = read(past.weights, i), read(past.weights, j)
        felt = happens & (age < ages) if ages.ndim else happens
        weights = write(
            past.weights,
            (j, jnp.where(felt, wj * cos + wi * sin, wj)),
            (i, jnp.where(felt, wi * cos - wj * sin, wi)),
        )
        grown = k + (happens & new).astype(np.int32)
        return _Past(weights, grown, clock, past.collisions + happens.astype(np.int32))

    def running(past: _Past) -> Array:
        return (past.clock[0] > 0) & (past.ancestors <= capacity) & (past.collisions < limit)

    limit = int(MAX_COLLISIONS) // 2
    rows = max(capacity - _FIRST_DRAW, 0)
    weights = jnp.zeros((_FIRST_DRAW + rows + -rows % _LATER_DRAWS, *ages.shape), dtype)
    end = ages.ravel()[-1]
    start = _Past(weights.at[0].set(1), jnp.int32(1), (end, jnp.zeros_like(end)), jnp.int32(0))
    return event_loop(draw, step, running, start, 8)


def _block_key(seed: random.Seed, block: Array | int) -> Array:
    """Threefry's keys need only differ, so a block's key costs no encryption."""
    offset = (jnp.asarray(block).astype(np.uint32) + 1) * np.uint32(0x9E3779B9)
    return random.key_of((seed[0] + offset, seed[1]))


def _dot(weights: Array, velocities: Array) -> Array:
    return jnp.sum(
        weights * velocities.astype(weights.dtype).reshape(-1, *(1,) * (weights.ndim - 1)), 0
    )


def _sum_sampled(seed: random.Seed, past: _Past, initial: Sampler, first: Array) -> Array:
    """The weighted sum over fresh initial velocities, drawing only the blocks in use."""
    total = _dot(past.weights[:_FIRST_DRAW], first)
    blocks = (len(past.weights) - _FIRST_DRAW) // _LATER_DRAWS
    if not blocks:
        return total
    in_use = lane_max(past.ancestors) - _FIRST_DRAW

    def add(b: Array, total: Array) -> Array:
        def drawn() -> Array:
            velocities = initial(_block_key(seed, b + 1), (_LATER_DRAWS,))
            start = _FIRST_DRAW + b * _LATER_DRAWS
            weights = lax.dynamic_slice_in_dim(past.weights, start, _LATER_DRAWS)
            return total + _dot(weights, jnp.asarray(velocities))

        return lax.cond(b * _LATER_DRAWS < in_use, drawn, lambda: total)

    # The trip count is static, so that reverse mode reaches the sampler's parameters.
    return lax.cond(in_use > 0, lambda: lax.fori_loop(0, blocks, add, total), lambda: total)


def _sum_given(seed: random.Seed, past: _Past, velocities: Array) -> Array:
    """The weighted sum over particle 1 and a random choice of the others, by a partial shuffle."""
    size = velocities.size

    def draw(n: Array) -> list[Array]:
        left = jnp.maximum(size - 1 - n, 1)
        return [n + 1, n + 1 + random.take_index(random.bits(seed, base.LABELS, n), left)[0]]

    def swap(state: tuple[Array, Array], event: list[Array], _: Array) -> tuple[Array, Array]:
        (labels, placed), (i, j) = state, event
        return write(labels, (i, read(labels, j)), (j, read(labels, i))), placed + 1

    start = (jnp.arange(size, dtype=np.int32), jnp.int32(1))
    labels, _ = event_loop(draw, swap, lambda s: s[1] < past.ancestors, start, 8)
    rows = min(size, len(past.weights))
    return _dot(past.weights[:rows], velocities[labels[:rows]])
