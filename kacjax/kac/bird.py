"""Bird's DSMC algorithm (section 4.2)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.kac import base
from kacjax.kac.base import RATE, Ensemble, Sampler
from kacjax.kac.walk import check_length, walk_through


def bird(
    key: Array,
    velocities: ArrayLike,
    t: ArrayLike,
    *,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
) -> Ensemble:
    """Bird's method: collide random pairs, each moving a clock on by 2 / (rate N), until ``t``.

    That makes ceil(rate N t / 2) collisions, so the law differs from the master equation's by
    O(1 / N).

    Args:
        key: A PRNG key.
        velocities: The N >= 2 initial velocities. They set the precision.
        t: The end time, or an increasing vector of output times.
        rate: Collisions per particle and unit time.
        angle: ``angle(key, shape)`` draws scattering angles. The default is uniform.

    >>> import jax, jax.numpy as jnp, kacjax as kj
    >>> run = kj.kac.bird(jax.random.key(0), jnp.ones(50), t=[1.0, 2.0], rate=1.0)
    >>> run.velocities.shape, run.collisions.tolist()
    ((2, 50), [25, 50])
    """
    key = checks.as_key(key)
    velocities, valid = base.as_velocities(velocities)
    t, rate, clock_valid = base.as_clock(t, rate)
    expected = rate * t * (velocities.size / 2)
    within = check_length("the number of collisions (rate x N x t / 2)", expected)
    return _bird(key, velocities, expected, base.as_angle(angle, key), valid & clock_valid, within)


def bird_collisions(expected: ArrayLike) -> Array:
    """Round up, except where only rounding error lifts ``expected`` above a whole number."""
    expected = jnp.asarray(expected)
    nearest = jnp.round(expected)
    whole = abs(expected - nearest) <= 2 * jnp.finfo(expected.dtype).eps * expected
    return jnp.where(whole, nearest, jnp.ceil(expected)).astype(np.int32)


@jax.jit
def _bird(
    key: Array, v: Array, expected: Array, angle: Sampler | None, valid: Array, within: Array
) -> Ensemble:
    status = base.run_status(valid, jnp.logical_not(within))
    return walk_through(random.seed_of(key), v, bird_collisions(expected), angle, status)
