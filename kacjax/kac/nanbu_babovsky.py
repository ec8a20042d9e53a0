"""The Nanbu-Babovsky algorithm (section 4.1)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import random
from kacjax.core.loops import event_loop, exchange, read
from kacjax.kac import base, stepping
from kacjax.kac.base import RATE, Ensemble, Sampler
from kacjax.kac.walk import rotate

_State = tuple[Array, Array, Array]


def nanbu_babovsky(
    key: Array,
    velocities: ArrayLike,
    t: ArrayLike,
    dt: ArrayLike,
    *,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
) -> Ensemble:
    """The Nanbu-Babovsky method: in each step, ``rate * N * dt / 2`` disjoint pairs collide.

    That number is rounded up or down at random, keeping its mean. Energy is conserved, and the
    bias is O(dt). The arguments are those of :func:`nanbu`; for odd N, ``rate * dt`` may not
    exceed 1 - 1 / N.

    >>> import jax, jax.numpy as jnp, kacjax as kj
    >>> run = kj.kac.nanbu_babovsky(jax.random.key(0), jnp.ones(8), t=2.0, dt=0.5, rate=1.0)
    >>> int(run.collisions)
    8
    """
    return _nanbu_babovsky(*stepping.checked(key, velocities, t, dt, rate, angle, paired=True))


@jax.jit
def _nanbu_babovsky(
    key: Array, v: Array, t: Array, dt: Array, rate: Array, angle: Sampler | None, status: Array
) -> Ensemble:
    seed, size = random.seed_of(key), v.size

    def step(v: Array, slots: Array, probability: Array, transposed: bool) -> tuple[Array, Array]:
        expected = probability * (size / 2)
        (u,) = random.uniforms(seed, slots + base.CLOCK, 0, 1, v.dtype)
        rounded = expected.astype(np.int32) + (u < expected % 1).astype(np.int32)
        pairs = jnp.minimum(rounded, size // 2)

        def draw(n: Array) -> list[tuple[Array, Array]]:
            left = jnp.maximum(size - 2 * n, 2)
            first, spare = random.take_index(random.bits(seed, slots + base.PAIRS, n), left)
            second, _ = random.take_index(spare, left - 1)
            cos, sin = base.rotation(seed, slots + base.ANGLES, n, angle, v.dtype)
            return [(first, second), (cos, -sin if transposed else sin)]

        def collide(state: _State, event: list[Array], live: Array) -> _State:
            v, unpaired, made = state
            first, second, cos, sin = event
            i, unpaired = _remove(unpaired, first, size - 2 * made)
            j, unpaired = _remove(unpaired, second, size - 2 * made - 1)
            v = rotate(v, i, j, jnp.where(live, cos, 1), jnp.where(live, sin, 0))
            return v, unpaired, made + live.astype(np.int32)

        start = (v, jnp.arange(size, dtype=np.int32), jnp.int32(0))
        return event_loop(draw, collide, lambda s: s[2] < pairs, start, 8)[0], pairs

    return stepping.run_steps(step, v, t, dt, rate, status)


def _remove(pool: Array, position: Array, length: Array) -> tuple[Array, Array]:
    """Take one of the first ``length`` labels, and fill its place with the last of them."""
    return exchange(pool, position, read(pool, length - 1))
