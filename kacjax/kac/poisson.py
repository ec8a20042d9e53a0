"""Exact simulation of the Kac master equation (sections 2.2 and 4.3)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random, variates
from kacjax.core.loops import read
from kacjax.kac import base
from kacjax.kac.base import RATE, Ensemble, Particle, Sampler
from kacjax.kac.walk import check_length, walk_through


def poisson(
    key: Array,
    velocities: ArrayLike,
    t: ArrayLike,
    *,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
) -> Ensemble:
    """The whole ensemble, exactly: the Kac walk at Poisson times, of rate N rate / 2.

    The arguments are those of :func:`bird`.

    >>> import jax, jax.numpy as jnp, kacjax as kj
    >>> kj.kac.poisson(jax.random.key(0), jnp.ones(50), t=2.0).velocities.shape
    (50,)
    """
    return _poisson(*_checked(key, velocities, t, rate, angle))


def poisson_particle(
    key: Array,
    velocities: ArrayLike,
    t: ArrayLike,
    *,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
) -> Particle:
    """The paper's exact Poisson algorithm: particle 1 alone, stopping at its last collision.

    It has the law of ``poisson(...).velocities[..., 0]``, and the same arguments.

    >>> import jax, jax.numpy as jnp, kacjax as kj
    >>> kj.kac.poisson_particle(jax.random.key(0), jnp.ones(50), t=[1.0, 2.0]).velocity.shape
    (2,)
    """
    return _poisson_particle(*_checked(key, velocities, t, rate, angle))


def _checked(key: Array, velocities: Any, t: Any, rate: Any, angle: Any) -> tuple[Any, ...]:
    key = checks.as_key(key)
    velocities, valid = base.as_velocities(velocities)
    t, rate, clock_valid = base.as_clock(t, rate)
    expected = rate * t * (velocities.size / 2)
    within = check_length("the number of collisions (rate x N x t / 2)", expected)
    status = base.run_status(valid & clock_valid, jnp.logical_not(within))
    return key, velocities, rate * t, base.as_angle(angle, key), status


def _collision_counts(seed: random.Seed, spans: Array, particles: int) -> Array:
    """Collisions up to the end of each interval, whose lengths are in mean free times."""

    def count(interval: tuple[Array, Array]) -> Array:
        stage, span = interval
        slot = base.CLOCK + stage * base.SLOTS_PER_STAGE
        return variates.poisson(seed, slot, span * (particles / 2))

    if spans.size == 1:
        return count((jnp.int32(0), spans[0]))[None]
    counts = lax.map(count, (jnp.arange(spans.size, dtype=np.int32), spans))
    return jnp.cumsum(counts, dtype=np.int32)


@jax.jit
def _poisson(key: Array, v: Array, age: Array, angle: Sampler | None, status: Array) -> Ensemble:
    seed = random.seed_of(key)
    steps = _collision_counts(seed, base.durations(age, status), v.size)
    return walk_through(seed, v, steps.reshape(age.shape), angle, status)


@jax.jit
def _poisson_particle(
    key: Array, v: Array, age: Array, angle: Sampler | None, status: Array
) -> Particle:
    seed = random.seed_of(key)
    spans = base.durations(age, status)

    # Seen from the end, particle 1's last collision is an exponential time back, and the
    # ensemble's collisions before it are an unconditioned Poisson process.
    wait, turn = random.uniforms(seed, base.LAST, 0, 2, v.dtype)
    before_last = spans[-1] + jnp.log(wait).astype(spans.dtype)
    collides = before_last > 0
    steps = _collision_counts(seed, spans.at[-1].set(jnp.maximum(before_last, 0)), v.size)
    run = walk_through(seed, v, steps.reshape(age.shape), angle, status)

    choice, spare = random.take_index(random.bits(seed, base.LAST + 2, 0), v.size - 1)
    if angle is None:
        cos, sin = variates.unit_circle(turn)
    else:
        cos, sin = (x[0] for x in base.rotation(seed, base.LAST + 3, jnp.arange(1), angle, v.dtype))
        sin = base.either_role(spare[0], sin)
    path = jnp.atleast_2d(run.velocities)
    v1, partner = path[-1, 0], read(path[-1], 1 + choice)
    velocity = path[:, 0].at[-1].set(jnp.where(collides, v1 * cos + partner * sin, v1))
    return Particle(velocity.reshape(age.shape), steps[-1] + collides.astype(np.int32), status)
