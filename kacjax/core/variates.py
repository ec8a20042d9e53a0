"""Variates that JAX's own samplers give too slowly, or wrongly, for event loops."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import random
from kacjax.core.loops import event_loop, lane_max, once, read

POISSON_MAX = 2.0e9
"""The largest mean whose counts fit in an int32."""
_POISSON_SMALL = 10
_EXACT_FACTORIALS = 32
_ROOT_HALF = math.sqrt(0.5)
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(
        lambda x: (x - np.log1p(x)) / x**2, 7, domain=(_ROOT_HALF - 1, 2 * _ROOT_HALF - 1)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _terms(x: Array) -> int:
    return 5 if x.dtype == np.float32 else 9


def small_sine(x: Array) -> Array:
    """The sine, to rounding, of angles between -π/4 and π/4."""
    return x * _polynomial(x * x, [(-1) ** n / math.factorial(2 * n + 1) for n in range(_terms(x))])


def unit_circle(turns: Array) -> tuple[Array, Array]:
    """Cosine and sine of ``2 pi turns``, to rounding, for ``turns`` in [0, 1].

    Knowing the range saves the general reduction that makes ``jnp.sin`` several times slower.
    """
    quadrant = (4 * turns + 0.5).astype(np.int32)
    x = (4 * turns - quadrant.astype(turns.dtype)) * (math.pi / 2)
    cos = _polynomial(x * x, [(-1) ** n / math.factorial(2 * n) for n in range(_terms(x) + 1)])
    sin = small_sine(x)
    odd = (quadrant & 1) == 1
    cos, sin = jnp.where(odd, -sin, cos), jnp.where(odd, cos, sin)
    far = (quadrant & 2) == 2
    return jnp.where(far, -cos, cos), jnp.where(far, -sin, sin)


def exponential(u: Array) -> Array:
    """``-log(u)``, to rounding, for a uniform ``u``.

    XLA will not fuse its own logarithm into :func:`interleave`; it does fuse this polynomial.
    """
    if u.dtype != np.float32:
        return -jnp.log(u)
    word = lax.bitcast_convert_type(u, np.int32)
    power = (word - np.float32(_ROOT_HALF).view(np.int32)) >> 23
    x = lax.bitcast_convert_type(word - (power << 23), np.float32) - 1
    return power.astype(u.dtype) * -math.log(2) + x * (x * _polynomial(x, _LOG_SERIES) - 1)


def normals(seed: random.Seed, turn: ArrayLike, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Standard Gaussians, by Box and Muller's method."""
    size = shape[0] * shape[1]
    index = jnp.arange((size + 1) // 2, dtype=np.uint32)
    radial, angular = random.uniforms(seed, 2 * turn, index, 2, dtype)
    radius, (cos, sin) = jnp.sqrt(2 * exponential(radial)), unit_circle(angular)
    return jnp.concatenate(once((radius * cos, radius * sin)))[:size].reshape(shape)


def poisson(seed: random.Seed, slot: Array | int, mean: Array) -> Array:
    """One Poisson count, right for every mean up to ``POISSON_MAX`` in either precision.

    ``jax.random.poisson`` loses its acceptance test to cancellation above a mean of about 1e6.
    """
    small = mean < _POISSON_SMALL
    by_arrivals = _count_arrivals(seed, slot, jnp.where(small, mean, 0))
    return jnp.where(small, by_arrivals, _transformed_rejection(seed, slot, mean, small))


def _count_arrivals(seed: random.Seed, slot: Array | int, mean: Array) -> Array:
    """Count the unit-rate arrivals before ``mean``, as a product of uniforms."""

    def step(state: tuple[Array, Array], event: list[Array], _: Array) -> tuple[Array, Array]:
        count, product = state
        product *= event[0]
        return count + (product > 1).astype(np.int32), product

    def draw(n: Array) -> list[Array]:
        return random.uniforms(seed, slot, n, 1, mean.dtype)

    return event_loop(draw, step, lambda s: s[1] > 1, (jnp.int32(0), jnp.exp(mean)), 8)[0]


def _transformed_rejection(seed: random.Seed, slot: Array | int, mean: Array, skip: Array) -> Array:
    """Hörmann's PTRS (1993), in offsets from the mean so that float32 can resolve single counts."""
    mean = jnp.maximum(mean, _POISSON_SMALL)
    whole = jnp.floor(mean)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, done, kept = state
        u, v = random.uniforms(seed, slot, n, 2, mean.dtype)
        edge = jnp.minimum(u, 1 - u)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.43)
        squeezed = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))

        def under_the_law() -> Array:
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
            return (offset >= -whole) & (jnp.log(height) <= _log_poisson(mean, whole, offset))

        accepted = squeezed | lax.cond(lane_max(~squeezed), under_the_law, lambda: squeezed)
        return n + 1, done | accepted, jnp.where(done, kept, offset)

    start = (jnp.int32(0), skip | ~(mean <= POISSON_MAX), jnp.zeros_like(mean))
    offset = lax.while_loop(lambda s: lane_max(~s[1]), attempt, start)[2]
    return whole.astype(np.int32) + offset.astype(np.int32)


def _log_poisson(mean: Array, whole: Array, offset: Array) -> Array:
    """The log probability of the count ``whole + offset``, free of cancellation."""
    k = whole + offset
    excess = (offset - (mean - whole)) / mean
    series = excess**2 * _polynomial(-excess, [1 / ((n + 1) * (n + 2)) for n in range(14)])
    deviance = jnp.where(abs(excess) < 0.1, series, (1 + excess) * jnp.log(1 + excess) - excess)
    stirling = _polynomial(1 / k**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]) / k
    large = -mean * deviance - 0.5 * jnp.log(2 * math.pi * k) - stirling
    factorials = jnp.asarray([math.lgamma(n + 1) for n in range(_EXACT_FACTORIALS)], mean.dtype)
    small = k * jnp.log(mean) - mean - read(factorials, k.astype(np.int32))
    return jnp.where(k < _EXACT_FACTORIALS, small, large)
