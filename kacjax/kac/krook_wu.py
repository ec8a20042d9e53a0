"""The Krook-Wu solution of the Kac equation, equations (8) and (9).

With C = 1 / (3 - 2 exp(-rate t / 8)) it is a mixture: with weight (3C - 1) / 2 the density
proportional to v^2 exp(-C v^2), and otherwise the Gaussian proportional to exp(-C v^2).
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks, random
from kacjax.core.loops import once
from kacjax.core.variates import exponential, unit_circle
from kacjax.kac.base import INITIAL, RATE

_MAX_SAMPLES = 2**32 - 2


def krook_wu_density(v: ArrayLike, t: ArrayLike = 0.0, *, rate: ArrayLike = RATE) -> Array:
    """The density at time ``t``, which may be infinite. At 0 it is 2 v^2 exp(-v^2) / sqrt(pi).

    >>> import kacjax as kj
    >>> round(float(kj.kac.krook_wu_density(1.0)), 4)
    0.4151
    """
    x, c, weight = _scaled(v, t, rate)
    return jnp.sqrt(c / math.pi) * (1 - weight + 2 * weight * x**2) * jnp.exp(-(x**2))


def krook_wu_cdf(v: ArrayLike, t: ArrayLike = 0.0, *, rate: ArrayLike = RATE) -> Array:
    """The distribution function at time ``t``, which may be infinite."""
    x, _, weight = _scaled(v, t, rate)
    return erfc(-x) / 2 - weight * x * jnp.exp(-(x**2)) / math.sqrt(math.pi)


def limit_density(v: ArrayLike) -> Array:
    """The limit of :func:`krook_wu_density` at long times: a Gaussian of variance 1.5."""
    return krook_wu_density(v, math.inf)


def krook_wu_sample(
    key: Array,
    shape: int | Sequence[int] = (),
    t: ArrayLike = 0.0,
    *,
    rate: ArrayLike = RATE,
    dtype: DTypeLike | None = None,
) -> Array:
    """Independent draws from :func:`krook_wu_density`; by default the paper's initial velocities.

    >>> import jax, kacjax as kj
    >>> kj.kac.krook_wu_sample(jax.random.key(0), (1000,)).shape
    (1000,)
    """
    key, shape, dtype = checks.as_key(key), checks.as_shape(shape), checks.float_dtype(dtype)
    if (count := math.prod(shape)) > _MAX_SAMPLES:
        size = checks.size_text(count * dtype.itemsize)
        raise ValueError(f"shape must hold under 2^32 values; {count:,} need {size} of memory")
    c, weight = _mixture(checks.as_real("time t", t), rate, dtype)
    return _sample(key, c, weight, shape)


@partial(jax.jit, static_argnums=3)
def _sample(key: Array, c: Array, weight: Array, shape: tuple[int, ...]) -> Array:
    """C v^2 is Gamma(1/2), plus an exponential with probability ``weight``.

    One exponential, shared out by cos^2 and sin^2, gives the Gamma(1/2) terms of two samples.
    """
    seed, count = random.seed_of(key), math.prod(shape)
    floor = jnp.log(jnp.maximum(weight, jnp.finfo(c.dtype).tiny))

    pairs = (count + 1) // 2
    n = jnp.arange(pairs + -pairs % 8, dtype=np.uint32)
    shared, turn, *own = random.uniforms(seed, INITIAL, n, 4, c.dtype)
    shares = unit_circle(turn)
    first, second = (
        jnp.copysign(jnp.maximum(floor + exponential(u), 0) + exponential(shared) * s**2, s)
        for s, u in zip(shares, own, strict=True)
    )
    x = jnp.concatenate(once((first, second)))
    v = lax.optimization_barrier(jnp.copysign(jnp.sqrt(abs(x) * (1 / c)), x))
    return v[:count].reshape(shape)


def _mixture(t: Any, rate: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """C, and the weight of the non-Gaussian part; NaN for a traced argument out of range."""
    rate = checks.as_real("rate", rate)
    valid = checks.require("time t", t, "at least 0", lambda x: x >= 0)
    valid &= checks.non_negative("rate", rate)
    xp: Any = jnp if checks.is_traced(t, rate) else np
    decay = xp.where(valid, xp.exp(-rate * xp.where((rate == 0) & (t == np.inf), 0, t) / 8), np.nan)
    c = 1 / (3 - 2 * decay)
    return c.astype(dtype), (decay * c).astype(dtype)


def _scaled(v: ArrayLike, t: ArrayLike, rate: ArrayLike) -> tuple[Array, Array, Array]:
    """sqrt(C) v, clipped where the tails have underflowed, with C and the weight."""
    v = jnp.asarray(v)
    dtype = checks.dtype_of(v)
    c, weight = _mixture(checks.as_real("time t", t, ndim=None), rate, dtype)
    v, c, weight = jnp.broadcast_arrays(v.astype(dtype), c, weight)
    return jnp.clip(jnp.sqrt(c) * v, -30, 30), c, weight
