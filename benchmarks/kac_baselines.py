"""The Kac job in NumPy and in plain JAX. Each returns the mean v^4 of ``observed`` particles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np


def with_numpy(replicas: int, n: int, collisions: float, exact: bool, observed: int) -> float:
    """Vectorised over replicas, in float32."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal(replicas * n, np.float32)
    v = np.copysign(np.sqrt(z * z / 2 + rng.standard_exponential(z.size, np.float32)), z)
    counts = rng.poisson(collisions, replicas) if exact else np.full(replicas, np.ceil(collisions))
    first = np.arange(replicas) * n
    for step in range(int(counts.max())):
        i, j = rng.integers(n, size=replicas), rng.integers(n - 1, size=replicas)
        i, j = first + i, first + j + (j >= i)
        theta = rng.random(replicas, np.float32) * np.float32(2 * np.pi) * (step < counts)
        cos, sin, vi, vj = np.cos(theta), np.sin(theta), v[i], v[j]
        v[i], v[j] = vi * cos + vj * sin, vj * cos - vi * sin
    return float(np.mean(v.reshape(replicas, n)[:, :observed] ** 4))


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def with_vmap(replicas: int, n: int, collisions: float, exact: bool, observed: int) -> jax.Array:
    """``vmap`` of a scan that splits its key in every step, as JAX is usually written."""

    def one(key: jax.Array) -> jax.Array:
        a, b, c, key = jax.random.split(key, 4)
        z = jax.random.normal(a, (n,))
        v = jnp.copysign(jnp.sqrt(z * z / 2 + jax.random.exponential(b, (n,))), z)
        count = jax.random.poisson(c, collisions) if exact else steps

        def collide(state: tuple, step: jax.Array) -> tuple:
            v, key = state
            key, draw = jax.random.split(key)
            u = jax.random.uniform(draw, (3,))
            i, j = (u[0] * n).astype(int), (u[1] * (n - 1)).astype(int)
            pair = jnp.stack([i, j + (j >= i)])
            theta = 2 * jnp.pi * u[2] * (step < count)
            cos, sin, (vi, vj) = jnp.cos(theta), jnp.sin(theta), v[pair]
            return (
                v.at[pair].set(jnp.stack([vi * cos + vj * sin, vj * cos - vi * sin])),
                key,
            ), None

        return jax.lax.scan(collide, (v, key), jnp.arange(steps))[0][0][:observed] ** 4

    steps = int(np.ceil(collisions + 4 * exact * collisions**0.5))
    chunks = jax.random.split(jax.random.key(0), (replicas // 256, 256))
    return jax.lax.map(jax.vmap(one), chunks).mean()
