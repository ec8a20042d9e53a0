"""Work that a few of many items need again and again, such as particles that bounce in a corner.

A CPU keeps a list of them, which each pass shortens. A GPU keeps a mask, and works on all at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.flagged import listed
from kacjax.core.loops import lane_by_lane, lane_max, take
from kacjax.core.platforms import by_platform

Items = TypeVar("Items")
Result = TypeVar("Result")
Pass = Callable[[Array, Items, Array, Any], tuple[Items, Array, Any]]
"""``work(index, some, real, total)`` gets the items at ``index``, of which those that are not
``real`` are padding. It returns them changed, which of them stay on the list, and the new total."""
_BLOCK = 128


class Listed(NamedTuple):
    """The first ``length`` entries of ``entries`` are the indices of the items."""

    entries: Array
    length: Array

    @classmethod
    def of(cls, flags: Array) -> "Listed":
        """The list of the flagged items."""
        found, count = listed(flags)
        return cls(jnp.pad(found, (0, -flags.size % _BLOCK)), count)

    @staticmethod
    def block(size: int) -> int:
        """How many new items to make at a time, for arrays of this size."""
        return _BLOCK

    def any(self) -> Array:
        return self.length > 0

    any_lane = any

    def each(self, work: Pass[Items], items: Items, total: Any) -> tuple["Listed", Items, Any]:
        """Make one pass over the items."""
        size, place = len(jax.tree.leaves(items)[0]), jnp.arange(_BLOCK, dtype=np.int32)

        def run_block(n: Array, state: tuple[Listed, Items, Any]) -> tuple[Listed, Items, Any]:
            kept, items, total = state
            real = n * _BLOCK + place < self.length
            # What is kept is written over entries that have been read.
            index = jnp.where(real, lax.dynamic_slice(kept.entries, [n * _BLOCK], [_BLOCK]), size)
            entries, index = lax.optimization_barrier((kept.entries, index))
            before = jax.tree.map(lambda x: take(x, index), items)
            items, before = lax.optimization_barrier((items, before))
            after, stays, total = work(index, before, real, total)
            items = jax.tree.map(partial(_put, index), items, before, after)
            staying, count = listed(stays & real)
            entries = lax.dynamic_update_slice(entries, take(index, staying), [kept.length])
            return Listed(entries, kept.length + count), items, total

        start = Listed(self.entries, jnp.int32(0)), items, total
        return lax.fori_loop(jnp.int32(0), -(-self.length // _BLOCK), run_block, start)


def _put(index: Array, array: Array, before: Array, after: Array) -> Array:
    if after is before:
        return array
    return array.at[index].set(after, mode="drop", wrap_negative_indices=False)


class Masked(NamedTuple):
    """The same, as a flag for every item."""

    flags: Array

    @classmethod
    def of(cls, flags: Array) -> "Masked":
        return cls(flags)

    @staticmethod
    def block(size: int) -> int:
        return max(size // 4, _BLOCK)

    def any(self) -> Array:
        return self.flags.any()

    def any_lane(self) -> Array:
        return lane_max(self.any())

    def each(self, work: Pass[Items], items: Items, total: Any) -> tuple["Masked", Items, Any]:
        index = jnp.arange(self.flags.size, dtype=np.int32)
        after, stays, total = work(index, items, self.flags, total)

        def merged(old: Array, new: Array) -> Array:
            return old if new is old else jax.vmap(jnp.where)(self.flags, new, old)

        return Masked(stays & self.flags), jax.tree.map(merged, items, after), total


Worklist = Listed | Masked


def with_worklists(work: Callable[..., Result], *args: Any) -> Result:
    """``work(kind, *args)``, where ``kind.of(flags)`` makes the worklist that suits the device."""
    serial = lane_by_lane(partial(work, Listed))
    return by_platform(*args, serial=serial, parallel=partial(work, Masked))
