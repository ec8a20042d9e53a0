"""Streaming means, variances and histograms that stay accurate in float32.

Each chunk is summarised about the running mean, then merged by the formulas of Chan, Golub and
LeVeque. The running sums are compensated, and squares are taken in units of the largest deviation
so far, so that values such as 1e-23 or 1e25 neither underflow nor overflow.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import checks
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.ensemble.failures import without_status
from kacjax.stats.histogram import bin_numbers


class Moments(NamedTuple):
    """Of every output element, in one vector. All zeros is the empty state."""

    samples: Any
    mean: Compensated
    squares: Compensated
    """The summed squared deviations, in units of ``scale`` squared."""
    scale: Any


class Tally(NamedTuple):
    """A sink that keeps moments and histograms."""

    edges: tuple[tuple[float, ...] | None, ...]
    """For each output, its bin edges or None."""

    def start(self, outputs: Any, chunk: int) -> tuple[Moments, list[Array | None]]:
        sizes = [math.prod(leaf.shape) for leaf in jax.tree.leaves(without_status(outputs))]
        zero = jnp.zeros(sum(sizes), checks.float_dtype())
        counts = [
            None if edges is None else jnp.zeros((size, len(edges) + 1), np.uint32)
            for size, edges in zip(sizes, self.edges, strict=True)
        ]
        return Moments(jnp.uint32(0), (zero, zero), (zero, zero), zero), counts

    def add(self, state: Any, outputs: Any, ok: Array, round_: Array) -> Any:
        moments, counts = state
        leaves = jax.tree.leaves(without_status(outputs))
        columns = [leaf.reshape(len(ok), -1).astype(checks.float_dtype()) for leaf in leaves]
        counts = [
            None if edges is None else _count(old, edges, x, ok)
            for old, edges, x in zip(counts, self.edges, columns, strict=True)
        ]
        return _add_chunk(moments, jnp.concatenate(columns, axis=1).T, ok), counts


def _count(counts: Array, edges: tuple[float, ...], x: Array, ok: Array) -> Array:
    bins = bin_numbers(jnp.asarray(edges, x.dtype), lax.stop_gradient(x))
    flat = bins + jnp.arange(x.shape[1], dtype=np.int32)[None] * counts.shape[1]
    ones = jnp.broadcast_to(ok[:, None], x.shape).astype(np.uint32)
    added = counts.ravel().at[flat.ravel()].add(ones.ravel(), mode="promise_in_bounds")
    return added.reshape(counts.shape)


def _add_chunk(total: Moments, x: Array, ok: Array) -> Moments:
    """Take in samples, one column a replica."""
    count = jnp.sum(ok, dtype=np.uint32)
    first = jnp.where(count > 0, x[:, jnp.argmax(ok)], 0)
    origin = lax.stop_gradient(jnp.where(total.samples > 0, total.mean[0], first))
    deviations = jnp.where(ok[None], x - origin[:, None], 0)
    scale = _power_of_two(jnp.max(abs(deviations), axis=1))
    scaled = deviations * _inverse(scale)[:, None]
    offset = scaled.sum(axis=1) / jnp.maximum(count, 1).astype(x.dtype)
    squares = jnp.sum(jnp.where(ok[None], scaled - offset[:, None], 0) ** 2, axis=1)
    chunk = Moments(
        count, (origin, offset / _inverse(scale)), (squares, jnp.zeros_like(squares)), scale
    )
    return _merge(total, chunk)


def _merge(a: Moments, b: Moments) -> Moments:
    """The moments of two sets of samples together."""
    dtype = a.scale.dtype
    samples = a.samples + b.samples
    share = b.samples.astype(dtype) / jnp.maximum(samples, 1).astype(dtype)
    both = (a.samples > 0) & (b.samples > 0)
    gap = jnp.where(both, (b.mean[0] - a.mean[0]) + (b.mean[1] - a.mean[1]), 0)
    scale = jnp.maximum(jnp.maximum(a.scale, b.scale), _power_of_two(abs(gap)))
    shrink_a, shrink_b = ((m.scale * _inverse(scale)) ** 2 for m in (a, b))
    between = (gap * _inverse(scale)) ** 2 * (a.samples.astype(dtype) * share)
    squares = (a.squares[0] * shrink_a, a.squares[1] * shrink_a)
    high, low = (jnp.where(a.samples > 0, x, y) for x, y in zip(a.mean, b.mean, strict=True))
    return Moments(
        samples,
        compensated_add((high, low), gap * share),
        compensated_add(squares, (b.squares[0] + b.squares[1]) * shrink_b + between),
        scale,
    )


def _power_of_two(x: Array) -> Array:
    """Round down to a power of two, by which scaling is exact. Zero stays zero."""
    x = lax.stop_gradient(x)
    info = jnp.finfo(x.dtype)
    word = lax.bitcast_convert_type(x, f"int{info.bits}")
    return lax.bitcast_convert_type(word >> info.nmant << info.nmant, x.dtype)


def _inverse(scale: Array) -> Array:
    return 1 / jnp.where(scale > 0, scale, 1)
