"""Two orders in which to take the steps of the pair process. Both give the same run.

They differ in when they take the observable's sum afresh, once cancellation has made it *stale*. A
CPU core looks after every step. A GPU would wait for the host each time, so it looks once in a
*turn* of many steps, and until then a lane whose sum is stale is paused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import draw_ahead, event_loop, lane_max, select, when
from kacjax.jump.pair_process import PairProcess, Run
from kacjax.sampling.stream import moved_if

_BLOCK = 128
_TURN = 32


def step_by_step(process: PairProcess, run: Run) -> Run:
    """The run at its end."""

    def step(run: Run, drawn: list[Array], live: Array) -> Run:
        run, counts = process.step(run, drawn, _true_for_one_lane(live))
        stale = run.stale
        observed = when(
            stale, lambda kept: select(stale, process.observe_all(run.x), kept), run.observed
        )
        return process.tally(run._replace(observed=observed), counts)

    return event_loop(process.draw, step, process.running, run, _BLOCK)


@jax.custom_batching.custom_vmap
def _true_for_one_lane(live: Array) -> Array:
    """A loop that has one lane steps only while it is live. Saying so removes every mask."""
    return jnp.ones_like(live)


@_true_for_one_lane.def_vmap
def _as_it_is_for_many(_size: int, _batched: object, live: Array) -> tuple[Array, bool]:
    return live, True


class _Lane(NamedTuple):
    run: Run
    steps: Array
    paused: Array
    owed: Array
    """Whether the step before the pause has yet to be tallied."""


def in_turns(process: PairProcess, run: Run) -> Run:
    """The same, for a sampler whose state is not changed by an update to the same weight."""

    def step(lane: _Lane, drawn: list[Array]) -> _Lane:
        live = process.running(lane.run) & ~lane.paused
        run, counts = process.step(lane.run, drawn, live)
        run = run._replace(stream=moved_if(live, run.stream, lane.run.stream))
        stale = live & run.stale
        return _Lane(
            process.tally(run, counts & ~stale),
            lane.steps + live.astype(np.int32),
            lane.paused | stale,
            lane.owed | (counts & stale),
        )

    def turn(lane: _Lane) -> _Lane:
        drawn = draw_ahead(process.draw, lane.steps, _TURN)
        # With two steps in the body, no kernel both reads and writes the loop's state.
        return lax.fori_loop(0, _TURN, lambda n, lane: step(lane, drawn(n)), lane, unroll=2)

    def running(lane: _Lane) -> Array:
        return lane_max(process.running(lane.run))

    def until_a_pause(lane: _Lane) -> _Lane:
        lane = lax.while_loop(lambda lane: running(lane) & ~lane_max(lane.paused), turn, lane)
        observed = select(lane.paused, process.observe_all(lane.run.x), lane.run.observed)
        return resumed(process.tally(lane.run._replace(observed=observed), lane.owed), lane.steps)

    def resumed(run: Run, steps: Array) -> _Lane:
        return _Lane(run, steps, jnp.bool_(False), jnp.bool_(False))

    return lax.while_loop(running, until_a_pause, resumed(run, jnp.int32(0))).run
