"""Nanbu's algorithm (section 4.1)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import random
from kacjax.core.loops import event_loop, read, write
from kacjax.core.variates import exponential
from kacjax.kac import base, stepping
from kacjax.kac.base import RATE, Ensemble, Sampler

_State = tuple[Array, Array, Array]


def nanbu(
    key: Array,
    velocities: ArrayLike,
    t: ArrayLike,
    dt: ArrayLike,
    *,
    rate: ArrayLike = RATE,
    angle: Sampler | None = None,
) -> Ensemble:
    """Nanbu's method: in each step, each particle scatters with probability ``rate * dt``.

    Its partner is not changed, so energy is conserved only on average. The bias is O(dt).
    ``rate * dt`` may not exceed 1. If ``dt`` does not divide the time up to an output, the last
    step is shortened. The other arguments are those of :func:`bird`.

    >>> import jax, jax.numpy as jnp, kacjax as kj
    >>> kj.kac.nanbu(jax.random.key(0), jnp.ones(50), t=2.0, dt=0.01).velocities.shape
    (50,)
    """
    return _nanbu(*stepping.checked(key, velocities, t, dt, rate, angle, paired=False))


@jax.jit
def _nanbu(
    key: Array, v: Array, t: Array, dt: Array, rate: Array, angle: Sampler | None, status: Array
) -> Ensemble:
    seed, size = random.seed_of(key), v.size

    def step(old: Array, slots: Array, probability: Array, transposed: bool) -> tuple[Array, Array]:
        # Jumping a geometric gap to the next particle that collides spares a draw for each.
        scale = -1 / jnp.log1p(-probability)

        def draw(n: Array) -> list[Any]:
            (u,) = random.uniforms(seed, slots + base.CLOCK, n, 1, v.dtype)
            gap = jnp.where(probability > 0, exponential(u) * scale, jnp.inf).astype(np.int32)
            other, spare = random.take_index(random.bits(seed, slots + base.PAIRS, n), size - 1)
            cos, sin = base.rotation(seed, slots + base.ANGLES, n, angle, v.dtype)
            return [gap, other, (cos, sin if angle is None else base.either_role(spare[0], sin))]

        def scatter(state: _State, event: list[Array], _: Array) -> _State:
            new, unseen, made = state
            gap, other, cos, sin = event
            live = gap < unseen
            i = jnp.where(live, size - unseen + gap, 0)
            j = other + (other >= i).astype(np.int32)
            if transposed:
                moved = jnp.where(live, read(old, i), 0)
                new = write(
                    new, (i, read(new, i) + (cos - 1) * moved), (j, read(new, j) + sin * moved)
                )
            else:
                scattered = read(old, i) * cos + read(old, j) * sin
                new = write(new, (i, lax.select(live, scattered, read(new, i))))
            return new, jnp.where(live, unseen - gap - 1, 0), made + live.astype(np.int32)

        start = (old, jnp.int32(size), jnp.int32(0))
        new, _, made = event_loop(draw, scatter, lambda s: s[1] > 0, start, 8)
        return new, made

    return stepping.run_steps(step, v, t, dt, rate, status)
