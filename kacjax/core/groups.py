"""Items in groups, such as particles in cells. The items stay in place; only an index is sorted."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import cut, exchange, extent, lane_by_lane, once, read, take, write
from kacjax.core.platforms import by_platform

_LONGEST_SUM = 4096
_FAN, _TILE, _PRODUCT_TILE = 16, 256, 32
_TILE_ENTRIES = 5632
"""A tile of wide rows has fewer, so that it stays in the first cache: 44 kB of doubles."""


class Groups(NamedTuple):
    """Group g holds the items ``order[starts[g] : starts[g] + counts[g]]``."""

    of: Array
    """Each item's group."""
    order: Array
    counts: Array

    @property
    def starts(self) -> Array:
        return jnp.cumsum(self.counts, dtype=np.int32) - self.counts

    def sums(self, values: Array) -> Array:
        """The sum of the rows of ``values`` in each group, added in a fixed order."""
        return by_platform(self, values, serial=_sums_in_turn, parallel=_sums_by_tree)

    def sums_of(self, rows: Callable[..., Array], *arrays: Any) -> Array:
        """``sums(rows(*arrays))``, where each item's row depends only on its own entries.

        A CPU makes the rows a few at a time, so that they never leave its cache.
        """
        serial = lane_by_lane(partial(_sums_in_tiles, rows))
        return by_platform(
            self, arrays, serial=serial, parallel=lambda own, x: _sums_by_tree(own, rows(*x))
        )

    def products_of(self, factors: Callable[..., tuple[Array, Array]], *arrays: Array) -> Array:
        """Each group's sum of the outer products of the two rows that ``factors`` gives an item.

        Each group is cut into tiles, so that all the products are one batch of matrix products.
        """
        tiles = -(-self.counts // _PRODUCT_TILE)
        ends = jnp.cumsum(tiles, dtype=np.int32)
        tile = jnp.arange(self.of.size // _PRODUCT_TILE + tiles.size, dtype=np.int32)
        own = group_at(ends, tile)
        first = (tile - take(ends - tiles, own)) * _PRODUCT_TILE
        place = first[:, None] + jnp.arange(_PRODUCT_TILE, dtype=np.int32)[None]
        exists = (place < take(self.counts, own)[:, None])[..., None]
        members = take(self.order, take(self.starts, own)[:, None] + place).ravel()
        members, exists = lax.optimization_barrier((members, exists))
        both = factors(*lax.optimization_barrier([take(x, members) for x in arrays]))
        left, right = (jnp.where(exists, x.reshape(*place.shape, -1), 0) for x in both)
        products = jnp.einsum("tki,tkj->tij", left, right, precision="highest")
        sums = Groups(own, tile, tiles).sums(products.reshape(len(tile), -1))
        return sums.reshape(-1, *products.shape[1:])


def group(of: Array, groups: int, present: Array | None = None) -> Groups:
    """Index the items by group. Every platform gives the same, stable order.

    Items that are not ``present`` have the number ``groups``. They come last in the order, and are
    in no count or sum.
    """
    of = lax.optimization_barrier(of if present is None else jnp.where(present, of, groups))
    serial = lane_by_lane(partial(_counting_sort, groups + (present is not None)))
    parallel = partial(_comparison_sort, groups + (present is not None))
    order, counts = by_platform(of, present, serial=serial, parallel=parallel)
    return Groups(of, order, counts[:groups])


def add_by_group(totals: Array, of: Array, rows: Array, real: Array) -> Array:
    """``totals`` with each ``real`` row added to that of its group, alike in every run."""
    of = jnp.where(real, of, len(totals))
    rows = jnp.where(real[:, None], rows.reshape(len(rows), -1), 0)
    flat = totals.reshape(len(totals), -1)
    flat = by_platform(flat, of, rows, serial=_add_in_turn, parallel=_add_as_integers)
    return flat.reshape(totals.shape)


def _add_in_turn(totals: Array, of: Array, rows: Array) -> Array:
    return totals.at[of].add(rows, mode="drop", wrap_negative_indices=False)


def _add_as_integers(totals: Array, of: Array, rows: Array) -> Array:
    """In fixed point, cut into digits so small that no sum overflows. Order cannot change those."""
    bits = max(30 - len(rows).bit_length(), 1)
    digits = -(-(jnp.finfo(rows.dtype).nmant + 1) // bits)
    largest = jnp.maximum(abs(rows).max(axis=0), jnp.finfo(rows.dtype).tiny)[None]
    scales = (2.0 ** (bits * np.arange(1, digits + 1))).astype(rows.dtype)[None, None]
    # Each digit is what the rounding to the one before it has left.
    scaled = (rows / largest)[..., None] * scales
    coarser = jnp.round(scaled * 2.0**-bits) * 2.0**bits
    whole = jnp.round(scaled) - jnp.where(np.arange(digits)[None, None] > 0, coarser, 0)
    sums = _add_in_turn(jnp.zeros((*totals.shape, digits), np.int32), of, whole.astype(np.int32))
    return totals + (sums.astype(rows.dtype) / scales).sum(axis=2) * largest


def group_at(ends: Array, n: Array, ascending: bool = False) -> Array:
    """The group of place n, in a list of groups that end at ``ends``. It is found by bisection.

    If the places are ``ascending``, a CPU looks only between the groups of the first and the last.
    """

    def search(n: Array, low: Array, bits: Any, unroll: bool = False) -> Array:
        def halve(turn: Array, found: Array) -> Array:
            further = found + (jnp.int32(1) << (bits - 1 - turn))
            return jnp.where(take(ends, further - 1) <= n, further, found)

        return lax.fori_loop(np.int32(0), bits, halve, low + jnp.zeros_like(n), unroll=unroll)

    whole = jnp.int32(0), np.int32((ends.size - 1).bit_length())

    def serial() -> Array:
        if not ascending:
            return search(n, *whole)
        first, last = search(jnp.stack([n[0], n[-1]]), *whole)
        return search(n, first, 32 - lax.clz(last - first))

    # Unrolled, it is one launch on a GPU, but a CPU would repeat it for each use.
    found = by_platform(serial=serial, parallel=partial(search, n, *whole, unroll=True))
    return jnp.minimum(found, ends.size - 1)


def _comparison_sort(groups: int, of: Array, _present: Array | None) -> tuple[Array, Array]:
    counts = jnp.zeros(groups, np.int32).at[of].add(1, mode="promise_in_bounds")
    return lax.sort_key_val(of, jnp.arange(of.size, dtype=np.int32))[1], counts


def _counting_sort(groups: int, of: Array, present: Array | None) -> tuple[Array, Array]:
    """Absent items at the end are in order already. The last count leaves them out."""
    used = jnp.int32(of.size) if present is None else extent(present)

    def count(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, ranks = state
        own = read(of, n)
        rank, counts = exchange(counts, own, read(counts, own) + 1)
        return counts, write(ranks, (n, rank))

    start = jnp.zeros(groups, np.int32), jnp.zeros_like(of)
    counts, ranks = lax.fori_loop(jnp.int32(0), used, count, start)
    starts = lax.optimization_barrier(jnp.cumsum(counts, dtype=np.int32) - counts)

    def place(n: Array, order: Array) -> Array:
        return write(order, (read(starts, read(of, n)) + read(ranks, n), n))

    return lax.fori_loop(jnp.int32(0), used, place, jnp.arange(of.size, dtype=np.int32)), counts


def _sums_in_turn(groups: Groups, values: Array) -> Array:
    slot, parts = _slots(groups, jnp.arange(groups.of.size, dtype=np.int32), groups.of)
    totals = jax.ops.segment_sum(values, slot, groups.counts.size * parts, mode="drop")
    return totals.reshape(-1, parts, *values.shape[1:]).sum(axis=1)


def _sums_in_tiles(rows: Callable[..., Array], groups: Groups, arrays: Any) -> Array:
    size, count = groups.of.size, groups.counts.size
    like = jax.eval_shape(rows, *arrays)
    tile = min(_TILE, size, max(_TILE_ENTRIES // math.prod(like.shape[1:]) // 8, 1) * 8)
    parts = _slots(groups, groups.of, groups.of)[1]

    def add_tile(number: Array, totals: Array) -> Array:
        # The last tile overlaps the one before it.
        start = jnp.minimum(number * tile, size - tile)
        of, own = jax.tree.map(lambda x: cut(x, start, tile), (groups.of, arrays))
        n = start + jnp.arange(tile, dtype=np.int32)
        slot = jnp.where(n >= number * tile, _slots(groups, n, of)[0], len(totals))
        return _add_in_turn(totals, slot, rows(*own))

    totals = jnp.zeros((count * parts, *like.shape[1:]), like.dtype)
    totals = lax.fori_loop(jnp.int32(0), -(-extent(groups.of < count) // tile), add_tile, totals)
    return totals.reshape(count, parts, *like.shape[1:]).sum(axis=1)


def _slots(groups: Groups, n: Array, of: Array) -> tuple[Array, int]:
    """Crowded groups are summed in parts, so that float32 keeps its accuracy."""
    parts = -(-groups.of.size // (groups.counts.size * _LONGEST_SUM))
    return of * parts + n % parts, parts


def _sums_by_tree(groups: Groups, values: Array) -> Array:
    """Without atomic additions, whose order on a GPU changes from run to run.

    The sorted rows are cut into runs of ``_FAN``. A group adds its rows at either end that fill no
    run, and takes its whole runs from the next level of the tree, which holds their sums.
    """
    level = take(values, groups.order).reshape(len(values), -1)
    start, stop = groups.starts[:, None], (groups.starts + groups.counts)[:, None]
    place = jnp.arange(_FAN, dtype=np.int32)[None]
    totals = jnp.zeros((groups.counts.size, level.shape[1]), values.dtype)
    while len(level):
        whole_start = jnp.minimum(-(-start // _FAN) * _FAN, stop)
        whole_stop = jnp.maximum(stop // _FAN * _FAN, whole_start)
        rows = jnp.concatenate([start + place, whole_stop + place], axis=1)
        loose = jnp.concatenate([start + place < whole_start, whole_stop + place < stop], axis=1)
        totals += jnp.where(loose[..., None], take(level, rows), 0).sum(axis=1)
        runs = len(level) // _FAN
        level = level[: runs * _FAN].reshape(runs, _FAN, level.shape[1]).sum(axis=1)
        # Stored, or older XLA writes out the whole chain of levels again for each use.
        start, stop = once((whole_start // _FAN, whole_stop // _FAN))
    return totals.reshape(-1, *values.shape[1:])
