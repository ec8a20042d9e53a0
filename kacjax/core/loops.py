"""The speed tricks of event loops, kept apart from the physics.

On the CPU, XLA compiles a loop nest to native code; under ``vmap`` the same code runs many
replicas, or *lanes*, in step. These helpers keep an event O(1) both ways.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

NATIVE_LOOPS = jax.__version_info__ >= (0, 12)
"""Whether XLA compiles a whole loop nest to native code on the CPU."""
State = TypeVar("State")
Draw = Callable[[Array], Sequence[Array | tuple[Array, Array]]]
"""Maps a vector of event numbers to vectors of those events' random inputs.

Two vectors of one dtype that share their work are cheaper as a tuple: see :func:`interleave`.
"""


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """The value itself; under ``vmap``, its largest over the lanes (``any``, for flags).

    A loop whose trip count differs between lanes selects over its whole state in every step.
    One that runs to ``lane_max``, and masks its own writes, does not.
    """
    return value


@lane_max.def_vmap
def _lane_max_over_batch(size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    largest = jnp.max(value, axis=0) if size else jnp.zeros(value.shape[1:], value.dtype)
    return lane_max(largest), False


def lane_by_lane(function: Callable[..., State]) -> Callable[..., State]:
    """The function, whose lanes take turns under ``vmap``, and so need no masks.

    On a CPU a loop over one lane's array is native code, and one over all lanes is a scatter.
    """

    def run(*args: Any) -> State:
        # A batching rule sees only arguments, so what the function closes over is made one.
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        in_turn = jax.custom_batching.sequential_vmap(partial(jax.core.eval_jaxpr, program.jaxpr))
        outputs = in_turn(program.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def take(array: Array, index: Array) -> Array:
    """``array[index]`` for an array of indices. One that is out of bounds gives the nearest end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def read(array: Array, index: ArrayLike) -> Array:
    """``array[index]``, without the test for a negative index."""
    return lax.dynamic_index_in_dim(
        array, jnp.asarray(index), keepdims=False, allow_negative_indices=False
    )


def cut(array: Array, start: ArrayLike, size: int) -> Array:
    """``array[start : start + size]``, for a traced start."""
    return lax.dynamic_slice_in_dim(array, jnp.asarray(start), size, allow_negative_indices=False)


def extent(flags: Array, stride: int = 256) -> Array:
    """A length, to within ``stride``, beyond which no flag is true. It is for one lane of a CPU."""
    stride = min(stride, flags.size)

    def ends_blank(length: Array) -> Array:
        return (length >= stride) & ~cut(flags, length - stride, stride).any()

    return lax.while_loop(ends_blank, lambda length: length - stride, jnp.int32(flags.size))


def floor_index(x: Array) -> Array:
    """The whole part of numbers from 0 to 2^23, as int32.

    XLA's own conversion also tests for NaN and overflow, at several times the cost.
    """
    if x.dtype == np.float32:
        return lax.bitcast_convert_type(jnp.floor(x) + 2.0**23, np.int32) & (2**23 - 1)
    return lax.bitcast_convert_type(jnp.floor(x) + 2.0**52, np.int64).astype(np.int32) & (2**23 - 1)


def write(array: Array, *updates: tuple[ArrayLike, Array]) -> Array:
    """Set ``array[index] = value`` for each ``(index, value)`` in turn, in place."""
    # Without the barrier XLA delays the reads behind the values, then copies the array for them.
    array, values = lax.optimization_barrier((array, [value for _, value in updates]))
    for (index, _), value in zip(updates, values, strict=True):
        array = lax.dynamic_update_index_in_dim(
            array, value, jnp.asarray(index), 0, allow_negative_indices=False
        )
    return array


def exchange(array: Array, index: ArrayLike, value: Array) -> tuple[Array, Array]:
    """Write one entry in place, and return what it held as well as the array."""
    array, old, value = lax.optimization_barrier((array, read(array, index), value))
    return old, write(array, (index, value))


def interleave(first: Array, second: Array) -> Array:
    """``stack([first, second], axis=-1)``, computing what the two share once.

    XLA's CPU kernels have one output each, so ``stack`` reruns the generator for each column.
    Choosing by column inside one kernel lets LLVM share it; with more columns it may not vectorise.
    """
    leads = np.array([True, False]).reshape((1,) * first.ndim + (2,))
    return lax.optimization_barrier(jnp.where(leads, first[..., None], second[..., None]))


def once(arrays: tuple[Array, Array]) -> tuple[Array, Array]:
    """Store two arrays that share their work, so that each use does not compute them again."""
    table = interleave(*arrays)
    return table[..., 0], table[..., 1]


def draw_ahead(draw: Draw, start: ArrayLike, size: int) -> Callable[[ArrayLike], list[Array]]:
    """Draw ``size`` events at once, in vector registers, and return a reader of the n-th."""
    drawn = draw(jnp.asarray(start).astype(np.int32) + jnp.arange(size, dtype=np.int32))
    tables = [
        interleave(*x) if isinstance(x, tuple) else lax.optimization_barrier(x)[:, None]
        for x in drawn
    ]
    return lambda n: [value for table in tables for value in read(table, n)]


def draw_at_once(draw: Draw, start: ArrayLike, size: int, block: int) -> list[Array]:
    """Vectors of the inputs that :func:`event_loop` would give ``size`` events from ``start``."""
    numbers = jnp.arange(-(-size // block) * block, dtype=np.int32).reshape(-1, block)
    return [x.ravel()[:size] for x in jax.tree.leaves(jax.vmap(draw)(numbers + start))]


def event_loop(
    draw: Draw,
    step: Callable[[State, list[Array], Array], State],
    running: Callable[[State], Array],
    state: State,
    block: int,
) -> State:
    """Apply ``step(state, event, live)`` to events 0, 1, ... while ``running(state)``.

    Events are drawn ``block`` at a time. Under ``vmap`` a finished lane is stepped on with
    ``live`` false, and ``step`` must then leave its results alone and keep it finished.
    """

    def run_block(carry: tuple[Array, State]) -> tuple[Array, State]:
        start, state = carry
        event = draw_ahead(draw, start, block)
        _, state = lax.while_loop(
            lambda c: (c[0] < block) & lane_max(running(c[1])),
            lambda c: (c[0] + 1, step(c[1], event(c[0]), running(c[1]))),
            (jnp.int32(0), state),
        )
        return start + block, state

    return lax.while_loop(lambda c: lane_max(running(c[1])), run_block, (jnp.int32(0), state))[1]


def repeat(count: Array, body: Callable[[Array, State], State], state: State) -> State:
    """``fori_loop`` from 0 to the largest ``count`` of any lane; ``body`` masks the excess."""
    return lax.fori_loop(jnp.int32(0), lane_max(count.astype(np.int32)), body, state)


def when(needed: Array, change: Callable[[State], State], state: State) -> State:
    """``change(state)`` if any lane needs it; ``change`` must be harmless to the others.

    Unlike ``lax.cond`` this copies nothing, and under ``vmap`` it is skipped when no lane asks.
    """
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool_(False), change(c[1])), (lane_max(needed), state)
    )[1]


def select(flag: Array, chosen: Any, otherwise: Any) -> Any:
    """``where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


def fold(combine: Callable[[State, Array], State], start: State, array: Array) -> State:
    """Reduce along the first axis, in a loop.

    XLA hands a long ``sum`` or ``max`` to a library, and then no loop around it is native.
    """
    return lax.fori_loop(0, len(array), lambda n, state: combine(state, read(array, n)), start)
