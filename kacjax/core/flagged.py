"""Work that only a few of many items need, such as the particles that have reached a wall."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import lane_by_lane, read, take, write
from kacjax.core.platforms import by_platform

Items = TypeVar("Items")
Change = Callable[[Array, Items, Array], tuple[Items, Any]]
_BLOCK, _LONG = 128, 512


def change_flagged(change: Change[Items], flags: Array, items: Items) -> tuple[Items, Any]:
    """The items, a pytree of arrays, with the flagged ones changed; and the sum of the tallies.

    ``change(index, some, flagged)`` gets the items at ``index``. It returns them changed, and a
    tally of those that are ``flagged``; the rest are padding. A CPU lists the flagged items and
    works on them alone. A GPU works on all, in one launch.
    """
    serial = lane_by_lane(partial(_listed_in_blocks, change))
    return by_platform(flags, items, serial=serial, parallel=partial(_all_at_once, change))


def _all_at_once(change: Change[Items], flags: Array, items: Items) -> tuple[Items, Any]:
    after, tally = change(jnp.arange(flags.size, dtype=np.int32), items, flags)
    return jax.tree.map(partial(jax.vmap(jnp.where), flags), after, items), tally


def _listed_in_blocks(change: Change[Items], flags: Array, items: Items) -> tuple[Items, Any]:
    found, count = listed(flags)

    def changed(n: Array, items: Items) -> tuple[Items, Any]:
        place = n * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32)
        index = jnp.where(place < count, take(found, place), flags.size)
        after, tally = change(index, jax.tree.map(lambda x: take(x, index), items), place < count)
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), items, after), tally

    run_block = jax.jit(changed)

    def add_block(n: Array, state: tuple[Items, Any]) -> tuple[Items, Any]:
        items, tally = run_block(n, state[0])
        return items, jax.tree.map(jnp.add, state[1], tally)

    nothing = jax.tree.map(jnp.zeros_like, run_block.eval_shape(jnp.int32(0), items)[1])
    return lax.fori_loop(jnp.int32(0), -(-count // _BLOCK), add_block, (items, nothing))


def listed(flags: Array) -> tuple[Array, Array]:
    """The indices of the true flags, followed by arbitrary ones, and how many there are."""
    return append_flagged(jnp.zeros(flags.size + 1, np.int32), jnp.int32(0), flags, 0)


def append_flagged(found: Array, count: Array, flags: Array, offset: Any) -> tuple[Array, Array]:
    """Add ``offset`` + the index of each true flag to a list, which must have a place to spare."""

    def noted(
        flags: Array, tries: Any, index: Callable[[Array], Array], offset: Any, start: Any
    ) -> tuple[Array, Array]:
        def note(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (found, count), own = state, index(n)
            return write(found, (count, offset + own)), count + read(flags, own)

        return lax.fori_loop(jnp.int32(0), jnp.int32(tries), note, start)

    if flags.size < _LONG:
        return noted(flags, flags.size, lambda n: n, offset, (found, count))
    # Few are true, so a long array is first read four flags at a time.
    flags = jnp.pad(flags, (0, -flags.size % 4))
    words = lax.bitcast_convert_type(flags.astype(np.uint8).reshape(-1, 4), np.int32)
    blank = jnp.zeros(words.size, np.int32), jnp.int32(0)
    busy, number = noted(words != 0, words.size, lambda n: n, 0, blank)
    return noted(
        flags, 4 * number, lambda n: 4 * read(busy, n >> 2) + (n & 3), offset, (found, count)
    )
