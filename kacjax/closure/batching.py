"""How the hard problems of a batch are finished: in turn on a CPU, and together on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from kacjax.core.loops import select, when
from kacjax.core.platforms import by_platform

State = TypeVar("State")


def if_hard(hard: Array, finish: Callable[..., State], problem: Any, state: State) -> State:
    """``finish(hard, problem, state)``, which must leave the state of an easy problem alone.

    A batch with no hard problem skips it. ``finish`` may close over nothing that is batched.
    It is called in three ways, so put its work under ``jit``, which traces it once.
    """

    @custom_vmap
    def run(hard: Array, problem: Any, state: State) -> State:
        return when(hard, partial(finish, hard, problem), state)

    @run.def_vmap
    def _(size: int, batched: Any, hard: Array, problem: Any, state: State) -> tuple[State, Any]:
        hard_axis, axes, state_axes = _axes_of(batched)
        every_lane = jax.vmap(lambda *args: args, (hard_axis, state_axes), axis_size=size)
        hard, state = every_lane(hard, state)
        in_turn = partial(jax.vmap(sequential_vmap(finish), (0, axes, 0)), hard, problem)
        together = partial(_together, finish, axes, hard, problem)
        found = when(hard.any(), partial(by_platform, serial=in_turn, parallel=together), state)
        return found, jax.tree.map(lambda _: True, found)

    return run(hard, problem, state)


def _axes_of(batched: Any) -> tuple[Any, ...]:
    """The ``in_axes`` of the arguments that a batching rule receives."""
    return jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))


def _together(
    finish: Callable[..., State], axes: Any, hard: Array, problem: Any, state: State
) -> State:
    """All lanes in step. A loop runs until its last lane ends, so easy lanes copy a hard one."""
    source = jnp.where(hard, jnp.arange(len(hard)), jnp.argmax(hard))

    def copied(axis: int | None, lanes: Any) -> Any:
        return lanes if axis is None else jax.tree.map(lambda x: x[source], lanes)

    copies = jax.tree.map(copied, (axes, 0), (problem, state), is_leaf=lambda axis: axis is None)
    found = jax.vmap(partial(finish, jnp.bool_(True)), (axes, 0))(*copies)
    return jax.vmap(select)(hard, found, state)
