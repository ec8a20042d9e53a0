"""Which particles are in each cell. The particles stay where they are; only an index is sorted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import NATIVE_LOOPS, exchange, read, write

_LONGEST_SUM = 4096


class Cells(NamedTuple):
    """Cell c holds the particles ``order[starts[c] : starts[c] + counts[c]]``."""

    of: Array
    """Each particle's cell."""
    order: Array
    counts: Array

    @property
    def starts(self) -> Array:
        return jnp.cumsum(self.counts, dtype=np.int32) - self.counts

    def sums(self, values: Array) -> Array:
        """The sum of the rows of ``values`` in each cell."""
        size, cells = self.of.size, self.counts.size
        # Crowded cells are summed in parts, so that float32 keeps its accuracy.
        parts = -(-size // (cells * _LONGEST_SUM))
        slot = self.of * parts + jnp.arange(size, dtype=np.int32) % parts
        totals = jax.ops.segment_sum(values, slot, cells * parts, mode="promise_in_bounds")
        return totals.reshape(cells, parts, *values.shape[1:]).sum(axis=1)

    def table(self, room: int) -> tuple[Array, Array]:
        """The first ``room`` particles of each cell, and which entries exist.

        The other entries are out of bounds, so that a scatter drops them.
        """
        place = jnp.arange(room, dtype=np.int32)[None]
        exists = place < self.counts[:, None]
        members = self.order.at[self.starts[:, None] + place].get(mode="clip")
        return jnp.where(exists, members, self.of.size), exists


def sort(of: Array, cells: int) -> Cells:
    """Index the particles by cell. Every platform gives the same, stable order."""

    def compare(of: Array) -> tuple[Array, Array]:
        order = lax.sort_key_val(of, jnp.arange(of.size, dtype=np.int32))[1]
        return order, jnp.zeros(cells, np.int32).at[of].add(1)

    def count(of: Array) -> tuple[Array, Array]:
        return _counting_sort(of, cells)

    return Cells(
        of, *lax.platform_dependent(of, cpu=count if NATIVE_LOOPS else compare, default=compare)
    )


def _counting_sort(of: Array, cells: int) -> tuple[Array, Array]:
    counts = jnp.zeros(cells, np.int32).at[of].add(1, mode="promise_in_bounds")

    def place(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, order = state
        cell = read(of, n)
        slot, free = exchange(free, cell, read(free, cell) + 1)
        return free, write(order, (slot, n))

    starts = jnp.cumsum(counts, dtype=np.int32) - counts
    limits = jnp.int32(0), jnp.int32(of.size)
    return lax.fori_loop(*limits, place, (starts, jnp.zeros_like(of)))[1], counts


def listed(flags: Array) -> tuple[Array, Array]:
    """The indices of the true flags, followed by arbitrary ones, and how many there are."""

    def by_sum(flags: Array) -> tuple[Array, Array]:
        found = jnp.nonzero(flags, size=flags.size)[0]
        return found.astype(np.int32), flags.sum(dtype=np.int32)

    def by_loop(flags: Array) -> tuple[Array, Array]:
        def note(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, count = state
            return write(found, (count, n)), count + read(flags, n)

        start = jnp.zeros(flags.size, np.int32), jnp.int32(0)
        return lax.fori_loop(jnp.int32(0), jnp.int32(flags.size), note, start)

    return lax.platform_dependent(flags, cpu=by_loop if NATIVE_LOOPS else by_sum, default=by_sum)
