"""A sequence of random numbers, for loops that use a varying number of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks, random
from kacjax.core.loops import interleave, lane_max, read, select, when
from kacjax.core.platforms import by_platform

_BLOCK = 128
_UNIFORM_TRIES = 128
_u32 = np.uint32
Indices = TypeVar("Indices", bound=Array | tuple[Array, ...])
Position = tuple[Array, Array]
"""The high and low words of the number of fractions used."""


class Stream(NamedTuple):
    """A sequence of random numbers. Each method also returns the stream moved on.

    Its fields are private.

    >>> import jax, kacjax as kj
    >>> stream = kj.sampling.Stream.from_key(jax.random.key(0))
    >>> (u, v), stream = stream.uniforms(2)
    >>> bool(0 < u < 1)
    True
    """

    seed: random.Seed
    position: Position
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

    def from_block(start: Array, block: Array) -> tuple[list[random.Fraction], Array, Array]:
        low = stream.position[1]

        def refill(_: tuple[Array, Array]) -> tuple[Array, Array]:
            return low, interleave(*_ahead(stream, jnp.arange(_BLOCK, dtype=_u32)))

        start, block = when(low - start > _BLOCK - count, refill, (start, block))
        rows = [read(block, low - start + n) for n in range(count)]
        # Read now, or XLA keeps a copy of the block for reads that it has put off.
        block, fractions = lax.optimization_barrier((block, [(row[0], row[1]) for row in rows]))
        return fractions, start, block

    def afresh(start: Array, block: Array) -> tuple[list[random.Fraction], Array, Array]:
        # To ask whether the block is used up would make a GPU wait for the host.
        offsets = np.arange(count, dtype=_u32)
        # Drawn singly, a few fuse into the kernel that uses them. More would be slow to compile.
        groups = np.split(offsets, count) if count <= 2 else [offsets]
        fractions = [pair for group in groups for pair in zip(*_ahead(stream, group), strict=True)]
        return fractions, start, block

    fractions, start, block = by_platform(
        stream.block_start, stream.block, serial=from_block, parallel=afresh
    )
    return fractions, Stream(stream.seed, _after(stream.position, _u32(count)), start, block)


def _after(position: Position, count: ArrayLike) -> Position:
    high, low = position
    moved = low + count
    return high + (moved < low).astype(_u32), moved


def _ahead(stream: Stream, offsets: ArrayLike) -> random.Fraction:
    return random.bits(stream.seed, *_after(stream.position, offsets))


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

    def attempt(fraction: random.Fraction) -> tuple[Array, Array]:
        index, spare = random.take_index(fraction, size)
        return index, random.to_uniform(spare, weights.dtype) * bound < read(weights, index)

    return until_accepted(attempt, stream, wanted, count=1, at_once=_UNIFORM_TRIES)


def until_accepted(
    attempt: Callable[..., tuple[Indices, Array]],
    stream: Stream,
    wanted: Array,
    *,
    count: int,
    at_once: int,
) -> tuple[Indices, Stream]:
    """Repeat ``index, accepted = attempt(*fractions)``, each time with the next ``count``.

    The index may be a tuple of them, and is 0 unless ``wanted``. A GPU makes ``at_once`` tries in
    each turn of the loop.
    """

    def try_one(stream: Stream) -> tuple[Indices, Array, Stream]:
        fractions, stream = take(stream, count)
        return *attempt(*fractions), stream

    def try_many(stream: Stream) -> tuple[Indices, Array, Stream]:
        """The first success of many tries. The stream moves on as if there were none after it."""
        tries = jnp.arange(at_once, dtype=_u32)
        fractions = [_ahead(stream, tries * count + n) for n in range(count)]
        indices, accepted = jax.vmap(attempt)(*fractions)
        last = jnp.where(accepted, tries, at_once - 1).min()
        position = _after(stream.position, (last + 1) * count)
        index = jax.tree.map(lambda tried: read(tried, last), indices)
        return index, read(accepted, last), stream._replace(position=position)

    def repeating(
        trial: Callable[[Stream], tuple[Indices, Array, Stream]],
    ) -> tuple[Indices, Stream]:
        def again(state: tuple[Indices, Array, Stream]) -> tuple[Indices, Array, Stream]:
            kept, pending, before = state
            index, accepted, after = trial(before)
            return (
                select(pending, index, kept),
                pending & ~accepted,
                moved_if(pending, after, before),
            )

        shapes, _ = jax.eval_shape(attempt, *[stream.position] * count)
        start = (jax.tree.map(lambda _: jnp.int32(0), shapes), wanted, stream)
        index, _, moved = lax.while_loop(lambda s: lane_max(s[1]), again, start)
        return index, moved

    return by_platform(serial=lambda: repeating(try_one), parallel=lambda: repeating(try_many))
