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

from kacjax.core.flagged import append_flagged, listed
from kacjax.core.loops import cut, extent, lane_by_lane, lane_max, take
from kacjax.core.platforms import by_platform

Items = TypeVar("Items")
Result = TypeVar("Result")
Pass = Callable[[Array, Items, Array, Any], tuple[Items, Array, Any]]
"""``work(index, some, real, total)`` gets the items at ``index``, of which those that are not
``real`` are padding. It returns them changed, which of them stay on the list, and the new total."""
Sift = Callable[[Items, Array], tuple[Items, Array]]
"""``sift(some, real)`` changes only those that are ``real``, and flags some for the list."""
_BLOCK, _TILE = 128, 1024


class Listed(NamedTuple):
    """The first ``length`` entries of ``entries`` are the indices of the items."""

    entries: Array
    length: Array

    @classmethod
    def sifted(
        cls, sift: Sift[Items], items: Items, present: Array | None
    ) -> tuple["Listed", Items]:
        """Make the first pass, over all the items that are ``present``.

        It goes in tiles that stay in the cache, and stops where the rest are absent.
        """
        size = len(jax.tree.leaves(items)[0])
        tile, used = min(_TILE, size), jnp.int32(size) if present is None else extent(present)

        def run_tile(n: Array, state: tuple[Listed, Items]) -> tuple[Listed, Items]:
            kept, items = state
            # The last tile overlaps the one before it.
            start = jnp.minimum(n * tile, size - tile)
            real = jnp.arange(tile, dtype=np.int32) >= n * tile - start
            real &= True if present is None else cut(present, start, tile)
            before = jax.tree.map(lambda x: cut(x, start, tile), items)
            after, flags = sift(before, real)
            items = jax.tree.map(partial(_paste, start), items, before, after)
            entries, length = append_flagged(kept.entries, kept.length, flags, start)
            return Listed(entries, length), items

        nothing = cls(jnp.zeros(size + _BLOCK, np.int32), jnp.int32(0))
        return lax.fori_loop(jnp.int32(0), -(-used // tile), run_tile, (nothing, items))

    @staticmethod
    def block(size: int) -> int:
        """How many new items to make at a time, for arrays of this size."""
        return _BLOCK

    def any(self) -> Array:
        return self.length > 0

    def any_lane(self) -> Array:
        """Whether any lane of ``vmap`` has an item left. Here the lanes take turns."""
        return self.any()

    def each(self, work: Pass[Items], items: Items, total: Any) -> tuple["Listed", Items, Any]:
        """Make one pass over the items."""
        size, place = len(jax.tree.leaves(items)[0]), jnp.arange(_BLOCK, dtype=np.int32)

        def run_block(n: Array, state: tuple[Listed, Items, Any]) -> tuple[Listed, Items, Any]:
            kept, items, total = state
            real = n * _BLOCK + place < self.length
            # What is kept is written over entries that have been read.
            index = jnp.where(real, cut(kept.entries, n * _BLOCK, _BLOCK), size)
            entries, index = lax.optimization_barrier((kept.entries, index))
            before = jax.tree.map(lambda x: take(x, index), items)
            items, before = lax.optimization_barrier((items, before))
            after, stays, total = work(index, before, real, total)
            items = jax.tree.map(partial(_put, index), items, before, after)
            staying, count = listed(stays & real)
            entries = lax.dynamic_update_slice(
                entries, take(index, staying[:_BLOCK]), [kept.length]
            )
            return Listed(entries, kept.length + count), items, total

        start = Listed(self.entries, jnp.int32(0)), items, total
        return lax.fori_loop(jnp.int32(0), -(-self.length // _BLOCK), run_block, start)


def _paste(start: Array, array: Array, before: Array, after: Array) -> Array:
    if after is before:
        return array
    return lax.dynamic_update_slice_in_dim(array, after, start, 0, allow_negative_indices=False)


def _put(index: Array, array: Array, before: Array, after: Array) -> Array:
    if after is before:
        return array
    return array.at[index].set(after, mode="drop", wrap_negative_indices=False)


class Masked(NamedTuple):
    """The same, as a flag for every item."""

    flags: Array

    @classmethod
    def sifted(
        cls, sift: Sift[Items], items: Items, present: Array | None
    ) -> tuple["Masked", Items]:
        size = len(jax.tree.leaves(items)[0])
        items, flags = sift(items, jnp.ones(size, bool) if present is None else present)
        return cls(flags), items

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
    """``work(kind, *args)``, where ``kind.sifted`` makes the worklist that suits the device."""
    serial = lane_by_lane(partial(work, Listed))
    return by_platform(*args, serial=serial, parallel=partial(work, Masked))
