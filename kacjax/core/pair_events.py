"""A sequence of events that each change two particles, run in the way that suits the device.

A CPU core takes them one after another. A GPU takes them in conflict-free rounds (the deterministic
reservations of Blelloch, Fineman, Gibbons and Shun, 2012): an event runs as soon as no earlier one
is waiting for either of its particles. Each particle meets its events in the same order both ways,
so the results are the same.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from kacjax.core.loops import (
    NATIVE_LOOPS,
    lane_by_lane,
    lane_max,
    read,
    repeat,
    take,
    write,
)
from kacjax.core.platforms import by_platform

Particles = TypeVar("Particles")
_CACHE = 2**20
"""The bytes that stay near a core."""
_ROUNDS_A_WAIT = 4
"""A GPU runs this many rounds before the host asks whether any event is left."""


class PairEvents(NamedTuple):
    """The events numbered from ``start`` to ``stop - 1``."""

    draw: Callable[[Array], tuple[Array, Any]]
    """Maps ``block`` numbers in a row, from a multiple of it, to their pairs and other inputs.

    The pairs have shape (block, 2). They must not depend on the particles.
    """
    apply: Callable[[Any, Any, Any], tuple[Any, Any, Any]]
    """``apply(first, second, inputs)`` gives the two particles afterwards, and an outcome."""
    start: Array
    stop: Array
    block: int
    tally: Callable[[Any, Any, Any], Any] = lambda total, _inputs, _outcomes: total
    """``tally(total, inputs, outcomes)`` takes in many events, some padding with outcomes of 0."""

    def reversed(self) -> "PairEvents":
        """The same events, last first."""
        top = -(-self.stop // self.block) * self.block

        def draw(n: Array) -> tuple[Array, Any]:
            return jax.tree.map(lambda x: x[::-1], self.draw(top - 1 - n[::-1]))

        return self._replace(draw=draw, start=top - self.stop, stop=top - self.start)


def in_order(events: PairEvents, particles: Particles, total: Any = None) -> tuple[Particles, Any]:
    """The particles after the events, and the ``total`` of their outcomes.

    The particles are a pytree of arrays of one dtype, with the particle as the first axis.
    """
    rows, pack, unpack = _as_rows(particles)

    def apply(first: Array, second: Array, inputs: Any) -> tuple[Array, Array, Any]:
        first, second, outcome = events.apply(unpack(first), unpack(second), inputs)
        return pack(first), pack(second), outcome

    on_rows = events._replace(apply=apply)
    rows, total = by_platform(
        rows,
        total,
        serial=lane_by_lane(partial(_one_by_one, on_rows)),
        parallel=partial(_in_rounds, on_rows),
    )
    return jax.vmap(unpack)(rows), total


def _as_rows(particles: Any) -> tuple[Array, Callable[[Any], Array], Callable[[Array], Any]]:
    """Each particle's numbers side by side, so that one access to memory fetches them all."""
    leaves, structure = jax.tree.flatten(particles)
    if len(leaves) == 1:
        return (
            leaves[0],
            lambda x: jax.tree.leaves(x)[0],
            lambda x: jax.tree.unflatten(structure, [x]),
        )

    def pack(one: Any) -> Array:
        return ravel_pytree(one)[0]

    unpack = ravel_pytree(jax.tree.map(lambda x: x[0], particles))[1]
    return jax.vmap(pack)(particles), pack, unpack


def _blank_outcomes(events: PairEvents, rows: Array, inputs: Any, count: int) -> Any:
    one = jax.eval_shape(events.apply, rows[0], rows[0], jax.tree.map(lambda x: x[0], inputs))[2]
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), one)


def _one_by_one(events: PairEvents, rows: Array, total: Any) -> tuple[Array, Any]:
    """Draw a block of events in vector registers, then run them in a native loop."""
    block = np.int32(events.block)

    def run_block(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        (rows, total), base = state, number * block
        pairs, inputs = events.draw(base + jnp.arange(block, dtype=np.int32))
        drawn = lax.optimization_barrier((_fetched(rows, pairs), inputs))

        def event(n: Array, rows: Array, outcomes: Any) -> tuple[list[Any], Any]:
            (i, j), inputs = jax.tree.map(partial(read, index=n), drawn)
            first, second, outcome = events.apply(read(rows, i), read(rows, j), inputs)
            outcomes = jax.tree.map(lambda kept, x: write(kept, (n, x)), outcomes, outcome)
            return [(i, first), (j, second)], outcomes

        limits = jnp.maximum(events.start - base, 0), jnp.minimum(events.stop - base, block)
        blank = _blank_outcomes(events, rows, drawn[1], events.block)
        rows, outcomes = _writing_loop(*limits, event, rows, blank)
        return rows, events.tally(total, drawn[1], outcomes)

    blocks = lax.div(events.start, block), lax.div(events.stop + (block - 1), block)
    return lax.fori_loop(*blocks, run_block, (rows, total))


def _fetched(rows: Array, pairs: Array) -> Array:
    """The pairs, once their rows are in the cache.

    The loop of events waits for each row in turn, but here the waits overlap. XLA has no prefetch,
    and drops a read that nothing uses; so an event whose row holds NaN is sent to row 0 instead.
    Only a run that has already failed can tell.
    """
    if rows.ndim != 2 or rows.nbytes < _CACHE or not jnp.issubdtype(rows.dtype, jnp.floating):
        return pairs
    pairs = lax.optimization_barrier(pairs)
    seen = lax.optimization_barrier(take(rows, pairs.ravel()))
    return jnp.where(jnp.isnan(seen[:, 0] + seen[:, -1]).reshape(pairs.shape), 0, pairs)


def _writing_loop(
    start: Array, stop: Array, event: Callable[..., Any], rows: Array, outcomes: Any
) -> tuple[Array, Any]:
    """A loop that makes, in place, the writes that ``event(n, rows, outcomes)`` asks for."""
    if NATIVE_LOOPS:

        def at_once(n: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            writes, outcomes = event(n, *state)
            # Or XLA may read the rows for an outcome after it has written them, and so copy them.
            rows, outcomes = lax.optimization_barrier((state[0], outcomes))
            return write(rows, *writes), outcomes

        return lax.fori_loop(start, stop, at_once, (rows, outcomes))

    # Older XLA copies an array that is read and then written twice, but not one written first.
    def a_turn_late(n: Array, state: tuple[Array, list[Any], Any]) -> tuple[Array, list[Any], Any]:
        rows = write(state[0], *state[1])
        writes, outcomes = event(n, rows, state[2])
        return rows, writes, outcomes

    idle = [(jnp.int32(0), rows[0])] * 2
    rows, writes, outcomes = lax.fori_loop(start, stop, a_turn_late, (rows, idle, outcomes))
    return write(rows, *writes), outcomes


def _in_rounds(events: PairEvents, rows: Array, total: Any) -> tuple[Array, Any]:
    """Take the events in windows that hold about one for each two particles."""
    width = events.block * max(1, len(rows) // (2 * events.block))
    origin = events.start - events.start % events.block

    def run_window(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        rows, total = state
        n = origin + number * width + jnp.arange(width, dtype=np.int32)
        drawn = jax.vmap(events.draw)(n.reshape(-1, events.block))
        pairs, inputs = jax.tree.map(lambda x: x.reshape(width, *x.shape[2:]), drawn)
        waiting = (n >= events.start) & (n < events.stop)
        window = _Window(rows, waiting, _blank_outcomes(events, rows, inputs, width))
        some_rounds = partial(_some_rounds, events, pairs, inputs)
        window = lax.while_loop(lambda w: lane_max(w.waiting.any()), some_rounds, window)
        return window.rows, events.tally(total, inputs, window.outcomes)

    return repeat(-((origin - events.stop) // width), run_window, (rows, total))


class _Window(NamedTuple):
    rows: Array
    waiting: Array
    outcomes: Any


def _some_rounds(events: PairEvents, pairs: Array, inputs: Any, window: _Window) -> _Window:
    """In each round, run every waiting event that is the earliest for both of its particles."""
    size, width = len(window.rows), np.uint32(len(pairs))
    earliness = jnp.arange(width, dtype=np.uint32)[::-1, None]

    def one_round(state: tuple[_Window, Array], number: Array) -> tuple[Any, None]:
        window, highest_bids = state
        # A round outbids those before it, so that the table need not be cleared in between.
        bid = number * width + earliness
        # An index of `size` is out of bounds: a write to it is dropped.
        wanted = jnp.where(window.waiting[:, None], pairs, size)
        highest_bids = highest_bids.at[wanted].max(bid, mode="drop")
        won = take(highest_bids, wanted) == bid
        ready = window.waiting & won[:, 0] & won[:, 1]

        held = jnp.where(ready[:, None], pairs, size)
        before = take(window.rows, held)
        first, second, outcomes = jax.vmap(events.apply)(before[:, 0], before[:, 1], inputs)
        rows = window.rows.at[held].set(jnp.stack([first, second], axis=1), mode="drop")
        outcomes = jax.tree.map(partial(jax.vmap(jnp.where), ready), outcomes, window.outcomes)
        return (_Window(rows, window.waiting & ~ready, outcomes), highest_bids), None

    start, numbers = (
        (window, jnp.zeros(size, np.uint32)),
        jnp.arange(_ROUNDS_A_WAIT, dtype=np.uint32),
    )
    return lax.scan(one_round, start, numbers, unroll=True)[0][0]
