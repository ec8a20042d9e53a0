"""Sums and maxima of whole arrays: in a loop on a CPU, and in a tree on a GPU."""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.loops import fold, select
from kacjax.core.platforms import by_platform


def joined(first: Compensated, second: Compensated) -> Compensated:
    """The sum of two compensated sums."""
    return compensated_add((first[0], first[1] + second[1]), second[0])


def sum_replacing(total: Compensated, olds: Sequence[Array], news: Sequence[Array]) -> Compensated:
    """A sum with a few of its terms replaced. The changes are found apart, and so side by side."""
    return joined(total, reduce(joined, map(_difference, news, olds)))


def _difference(new: Array, old: Array) -> Compensated:
    """Exactly, by Knuth's two-sum."""
    rough = new - old
    taken = rough - new
    return rough, (new - (rough - taken)) - (old + taken)


def compensated_sum(terms: Array) -> Compensated:
    """The sum along the first axis. The order of its terms shows only at twice the precision."""

    def in_order(terms: Array) -> Compensated:
        zero = jnp.zeros(terms.shape[1:], terms.dtype)
        return fold(compensated_add, (zero, zero), terms)

    def in_a_tree(terms: Array) -> Compensated:
        zero = np.zeros((), terms.dtype)
        return lax.reduce((terms, jnp.zeros_like(terms)), (zero, zero), joined, (0,))

    return by_platform(terms, serial=in_order, parallel=in_a_tree)


def integer_sum(terms: Array) -> Array:
    """The sum along the first axis."""
    return by_platform(
        terms,
        serial=lambda terms: fold(jnp.add, jnp.zeros(terms.shape[1:], terms.dtype), terms),
        parallel=lambda terms: terms.sum(axis=0, dtype=terms.dtype),
    )


def largest(weights: Array) -> Array:
    """The largest of a vector of weights."""
    return by_platform(
        weights,
        serial=lambda weights: fold(jnp.maximum, jnp.zeros((), weights.dtype), weights),
        parallel=jnp.max,
    )


def compensated_cumsum(terms: Compensated) -> Compensated:
    """Every partial sum of a vector, in log2(n) passes over it (Hillis and Steele's scan)."""
    size = terms[0].size

    def double(sums: Compensated, reach: Array) -> tuple[Compensated, None]:
        earlier = jnp.arange(size, dtype=np.int32) - reach
        before = jax.tree.map(lambda part: part[jnp.maximum(earlier, 0)], sums)
        return select(earlier >= 0, joined(before, sums), sums), None

    reaches = jnp.asarray(1 << np.arange((size - 1).bit_length(), dtype=np.int32))
    # A pass cannot work in place, so a loop would copy the sums in every turn.
    return lax.scan(double, terms, reaches, unroll=True)[0]
