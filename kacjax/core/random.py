"""Counter-based random streams for hot loops.

Every number is Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011) of a seed, a *slot* and
an *index*. It is the generator behind ``jax.random.key``, written out so that XLA fuses and
vectorises it with its consumer. Nothing is sequential: events can be drawn in any order, or again.

A function gives each purpose its own slot. One purpose may use up to ``SLOT_WIDTH`` slots in a row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from kacjax.core.loops import interleave, once

Seed = tuple[Array, Array]
Fraction = tuple[Array, Array]
"""The high and low words of a 64-bit fraction in [0, 1)."""

Sampler = Callable[[Array, tuple[int, ...]], Any]
"""A law, as ``sampler(key, shape)``: the signature of ``jax.random.normal``."""

SLOT_WIDTH = 8
_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_u32 = np.uint32


@jax.jit
def threefry(seed: Seed, x0: Array, x1: Array) -> Fraction:
    """Encrypt the counter ``(x0, x1)`` with all 20 rounds."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _u32(0x1BD11BDA))
    second = [schedule[(n + 1) % 3] + _u32(n) for n in range(1, 6)]
    x0, x1 = jnp.broadcast_arrays(x0 + schedule[0], x1 + schedule[1])
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            x0 = lax.add(x0, x1)
            left, right = lax.shift_left(x1, _u32(shift)), lax.shift_right_logical
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right(x1, _u32(32 - shift))), x0)
        x0, x1 = x0 + schedule[(group + 1) % 3], x1 + second[group]
    return x0, x1


def is_threefry(key: Array) -> bool:
    """Whether a typed key is of JAX's default kind."""
    return str(jax.random.key_impl(key)) == _THREEFRY


def seed_of(key: Array) -> Seed:
    """The two words that key every stream drawn from a typed key."""
    words = jax.random.key_data(key) if is_threefry(key) else jax.random.bits(key, (2,), _u32)
    return words[0], words[1]


def key_of(seed: Seed) -> Array:
    """Typed keys with these words, to hand to a user's function."""
    return jax.random.wrap_key_data(interleave(*seed), impl=_THREEFRY)


def bits(seed: Seed, slot: ArrayLike, index: ArrayLike) -> Fraction:
    """64 random bits for each index. They also serve as the seed of an independent stream."""
    # The top bit keeps these counters apart from those of jax.random.split and fold_in.
    high = jnp.asarray(slot).astype(_u32) | _u32(1 << 31)
    words = threefry(seed, high, jnp.asarray(index).astype(_u32))
    return words if words[0].ndim else once(words)


def fold_in(key: Array, index: Array) -> Array:
    """``jax.random.fold_in`` for a vector of indices, vectorised."""
    if not is_threefry(key):
        return jax.vmap(jax.random.fold_in, (None, 0))(key, index)
    return key_of(threefry(seed_of(key), jnp.zeros_like(index), index))


def split(key: Array) -> tuple[Array, Array]:
    """Two independent keys. In a CPU loop it is several times cheaper than JAX's own."""
    first, second = fold_in(key_of(seed_of(key)), jnp.arange(2, dtype=_u32))
    return first, second


def to_uniform(fraction: Fraction, dtype: DTypeLike) -> Array:
    """A float strictly between 0 and 1.

    Small values keep every bit, down to 2^-32 in float32 (which reads the high word alone) and
    2^-63 in float64, so logarithms and powers have long tails.
    """
    real = np.dtype(dtype).type
    # 31 bits a word: x86 converts only signed integers in one vector instruction.
    high, low = ((word >> 1).astype(np.int32).astype(dtype) for word in fraction)
    below = real(0.5) if real is np.float32 else (low + real(0.5)) * real(2.0**-31)
    return jnp.minimum((high + below) * real(2.0**-31), 1 - np.finfo(real).epsneg)


def uniforms(
    seed: Seed, slot: ArrayLike, index: ArrayLike, count: int, dtype: DTypeLike
) -> list[Array]:
    """``count`` independent uniforms for each index, from as few slots as the precision needs."""
    if np.dtype(dtype) == np.float64:
        return [to_uniform(bits(seed, slot + n, index), dtype) for n in range(count)]
    words = [word for n in range((count + 1) // 2) for word in bits(seed, slot + n, index)]
    return [to_uniform((word, word), dtype) for word in words[:count]]


def _high_product(a: Array, b: Array) -> Array:
    if hasattr(lax, "mulhi"):
        return lax.mulhi(*jnp.broadcast_arrays(a, b))
    a0, a1, b0, b1 = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


def take_index(fraction: Fraction, size: ArrayLike) -> tuple[Array, Fraction]:
    """An index below ``size``, biased by at most size / 2^64, and the bits that it left unused."""
    high, low = fraction
    n = jnp.asarray(size).astype(_u32)
    carried = _high_product(low, n)
    rest = high * n + carried
    index = _high_product(high, n) + (rest < carried).astype(_u32)
    return index.astype(np.int32), (rest, low * n)


def take_pair(fraction: Fraction, size: int) -> tuple[Array, Array, Fraction]:
    """An ordered pair of distinct indices below ``size``, and the unused bits."""
    i, fraction = take_index(fraction, size)
    j, fraction = take_index(fraction, size - 1)
    return i, j + (j >= i).astype(j.dtype), fraction
