"""A sequence of random numbers, for loops that use a varying number of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from kacjax.core import checks, random
from kacjax.core.loops import interleave, lane_max, read, when

_BLOCK = 128
_u32 = np.uint32


class Stream(NamedTuple):
    """Random numbers, generated a block ahead. Each method also returns the stream moved on.

    Its fields are private.

    >>> import jax, kacjax as kj
    >>> stream = kj.sampling.Stream.from_key(jax.random.key(0))
    >>> (u, v), stream = stream.uniforms(2)
    >>> bool(0 < u < 1)
    True
    """

    seed: random.Seed
    position: tuple[Array, Array]
    block_start: Array
    block: Array

    @classmethod
    def from_key(cls, key: Array) -> "Stream":
        """The stream of a PRNG key."""
        zero = jnp.uint32(0)
        seed = random.seed_of(checks.as_key(key))
        # The block starts out as one that has been used up.
        return cls(seed, (zero, zero), zero - _BLOCK, jnp.zeros((_BLOCK, 2), _u32))

    def uniforms(self, count: int, dtype: DTypeLike | None = None) -> tuple[list[Array], "Stream"]:
        """``count`` (at most 128) floats strictly between 0 and 1."""
        dtype, count = checks.float_dtype(dtype), checks.as_count("count", count, 1, _BLOCK)
        if dtype == np.float64:
            fractions, stream = take(self, count)
        else:
            pairs, stream = take(self, (count + 1) // 2)
            fractions = [(word, word) for pair in pairs for word in pair][:count]
        return [random.to_uniform(fraction, dtype) for fraction in fractions], stream


def take(stream: Stream, count: int) -> tuple[list[random.Fraction], Stream]:
    """The next ``count`` fractions of 64 bits."""
    high, low = stream.position

    def refill(_: tuple[Array, Array]) -> tuple[Array, Array]:
        n = low + jnp.arange(_BLOCK, dtype=_u32)
        return low, interleave(*random.bits(stream.seed, high + (n < low).astype(_u32), n))

    start, block = when(low - stream.block_start > _BLOCK - count, refill, stream[2:])
    rows = [read(block, low - start + n) for n in range(count)]
    # Read now, or XLA keeps a copy of the block for reads that it has put off.
    block, fractions = lax.optimization_barrier((block, [(row[0], row[1]) for row in rows]))
    moved = low + count
    return fractions, Stream(stream.seed, (high + (moved < low).astype(_u32), moved), start, block)


def moved_if(live: Array, after: Stream, before: Stream) -> Stream:
    """Undo a lane's draws unless it is live, so that its numbers do not depend on other lanes."""
    high, low = (
        jnp.where(live, *ends) for ends in zip(after.position, before.position, strict=True)
    )
    return after._replace(position=(high, low))


def reject_uniformly(
    stream: Stream, weights: Array, size: Array | int, bound: Array, wanted: Array
) -> tuple[Array, Stream]:
    """An index below ``size`` by acceptance-rejection from a uniform one; 0 unless ``wanted``."""

    def attempt(stream: Stream) -> tuple[Array, Array, Stream]:
        (fraction,), stream = take(stream, 1)
        index, spare = random.take_index(fraction, size)
        return index, random.to_uniform(spare, weights.dtype) * bound < read(weights, index), stream

    return until_accepted(attempt, stream, wanted)


def until_accepted(
    attempt: Callable[[Stream], tuple[Array, Array, Stream]], stream: Stream, wanted: Array
) -> tuple[Array, Stream]:
    """Repeat ``index, accepted, stream = attempt(stream)``; the index is 0 unless ``wanted``."""

    def again(state: tuple[Array, Array, Stream]) -> tuple[Array, Array, Stream]:
        kept, pending, before = state
        index, accepted, after = attempt(before)
        return (
            jnp.where(pending, index, kept),
            pending & ~accepted,
            moved_if(pending, after, before),
        )

    index, _, stream = lax.while_loop(
        lambda s: lane_max(s[1]), again, (jnp.int32(0), wanted, stream)
    )
    return index, stream
