"""Walker's alias method."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.loops import read, select, write
from kacjax.sampling.dynamic import RunningTotal, can_draw
from kacjax.sampling.marsaglia import as_law


class AliasTable(NamedTuple):
    """Made by :func:`alias_table`. Column i gives i with probability ``keep``, else its alias."""

    keep: Array
    alias: Array

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Indices in proportion to the weights; -1 if traced weights were not valid."""
        return _sample(self, checks.as_key(key), checks.as_shape(shape))


def alias_table(weights: ArrayLike) -> AliasTable:
    """The alias table for non-negative weights, built in O(n), also inside ``jit``.

    >>> import jax, kacjax as kj
    >>> kj.sampling.alias_table([0.0, 2.5, 0.0]).sample(jax.random.key(0), 3).tolist()
    [1, 1, 1]
    """
    return _build(as_law(weights))


@jax.jit
def _build(weights: Array) -> AliasTable:
    """Top up each light column from one heavy weight, until that is light itself."""
    size, total = weights.size, RunningTotal.of(weights).value
    heights = weights / total * size
    light = (heights < 1).at[jnp.argmax(heights)].set(False)
    lights = jnp.sum(light, dtype=np.int32)
    place = jnp.where(light, jnp.cumsum(light) - 1, lights + jnp.cumsum(~light) - 1)
    order = jnp.zeros(size, np.int32).at[place].set(jnp.arange(size, dtype=np.int32))

    def fill(_: Array, state: tuple[AliasTable, Array, Array, Compensated]) -> tuple:
        (keep, alias), next_light, heavy, left = state
        # The last heavy weight takes up all rounding, so a zero weight is never left over.
        spent = (heavy < size - 1) & ((left[0] < 1) | (next_light == lights))
        column = read(order, jnp.where(spent, heavy, next_light))
        height = jnp.where(spent, left[0], read(heights, column))
        heavy += spent.astype(np.int32)
        donor = read(order, heavy)
        left = select(spent, (read(heights, donor), left[1]), left)
        left = compensated_add(compensated_add(left, height), -jnp.ones_like(height))
        table = AliasTable(write(keep, (column, height)), write(alias, (column, donor)))
        return table, next_light + 1 - spent.astype(np.int32), heavy, left

    table = AliasTable(jnp.ones_like(heights), jnp.arange(size, dtype=np.int32))
    left = (heights[order[lights]], jnp.zeros_like(total))
    table = lax.fori_loop(0, size - 1, fill, (table, jnp.int32(0), lights, left))[0]
    return select(can_draw(total), table, AliasTable(jnp.zeros_like(total), jnp.int32(-1)))


@partial(jax.jit, static_argnames="shape")
def _sample(table: AliasTable, key: Array, shape: tuple[int, ...]) -> Array:
    seed, n = random.seed_of(key), jnp.arange(math.prod(shape))
    column, _ = random.take_index(random.bits(seed, 0, n), table.keep.size)
    (u,) = random.uniforms(seed, 1, n, 1, table.keep.dtype)
    return jnp.where(u < table.keep[column], column, table.alias[column]).reshape(shape)
