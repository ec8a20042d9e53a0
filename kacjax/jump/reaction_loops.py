"""Two orders in which to take Gillespie's steps. Both give the same trajectory.

A CPU core goes from one output time to the next, a step at a time. On a GPU that would launch
kernels and wait for the host at every step, and the lanes would wait for each other at every
output. There each lane keeps its own place among the outputs, and takes its steps in *bursts* that
XLA fuses into a few kernels. The host is asked only once in a *turn* of many bursts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.compensated import compensated_add
from kacjax.core.loops import lane_max, read, select
from kacjax.core.status import Status
from kacjax.jump.gillespie import Progress, Run, TimeInterval
from kacjax.jump.intervals import Output, Simulation
from kacjax.jump.propensities import InRegisters

_STEPS_IN_A_TURN = 96


def output_by_output(ssa: Simulation, run: Run, times: Array) -> tuple[Run, Output]:
    """The run at the last time, and its outputs, from nested loops of single steps."""

    def take_interval(run: Run, end: Array) -> Run:
        interval, start = ssa.begin_interval(run, end)

        def step(progress: Progress) -> Progress:
            progress, jump = ssa.step(interval, progress)
            return _add_score(progress, ssa.score(interval.k, jump)) if ssa.scored else progress

        run = ssa.end_interval(interval, lax.while_loop(lambda p: lane_max(p.live), step, start))
        return ssa.with_events(
            run._replace(t=jnp.where(start.live, run.t, interval.began)), start.live
        )

    def reach(run: Run, end: Array) -> tuple[Run, Output]:
        if ssa.net._events:
            run = lax.while_loop(
                lambda run: lane_max(run.is_before(end)), lambda run: take_interval(run, end), run
            )
        else:
            run = take_interval(run, end)
        return run, ssa.output(run, end)

    return lax.scan(reach, run, times)


def _add_score(progress: Progress, score: Array) -> Progress:
    run = progress.run
    return progress._replace(run=run._replace(score=compensated_add(run.score, score)))


class _Lane(NamedTuple):
    progress: Progress
    row: Array
    """Of the output that it is heading for."""
    event_due: Array
    outputs: Output


def in_turns(ssa: Simulation, run: Run, times: Array) -> tuple[Run, Output]:
    """The same from one flat loop.

    A lane whose interval ends idles for the rest of the burst. If an event is then due it idles
    for the rest of the turn, since events need a loop of their own.
    """

    def unfinished(lane: _Lane) -> Array:
        return (lane.row < times.size) & (lane.progress.run.status == Status.OK)

    def burst(lane: _Lane, _: None) -> tuple[_Lane, None]:
        run, end = lane.progress.run, read(times, lane.row)
        interval, fresh = ssa.begin_interval(run, end)
        sets_out = fresh.live & ~lane.progress.live & ~lane.event_due & unfinished(lane)
        elapsed = select(sets_out, fresh.elapsed, lane.progress.elapsed)
        before = Progress(run, elapsed, lane.progress.live | sets_out)

        after = _take_steps(ssa, interval, before)
        arrives = before.live & ~after.live
        run = after.run._replace(t=jnp.where(arrives, ssa.end_interval(interval, after).t, run.t))
        event_due = lane.event_due | (arrives & ssa.event_due(run))

        records = ~run.is_before(end) & ~event_due
        # Without the barrier the write reads the old row late, and XLA copies it for that.
        place, row = lax.optimization_barrier(
            (jnp.where(records, lane.row, times.size), lane.row + records.astype(np.int32))
        )
        outputs = jax.tree.map(
            lambda rows, value: rows.at[place].set(value, mode="drop"),
            lane.outputs,
            ssa.output(run, end),
        )
        lane = _Lane(after._replace(run=run), row, event_due, outputs)
        return lax.optimization_barrier(lane), None

    def turn(lane: _Lane) -> _Lane:
        # A kernel that both read and wrote the loop's state would need a copy of each field, at a
        # launch apiece. Of two bursts with a barrier between, one reads it and one writes it.
        lane, _ = lax.scan(burst, lane, length=_STEPS_IN_A_TURN // _burst_length(ssa), unroll=2)
        if not ssa.net._events:
            return lane
        run = ssa.with_events(packed(lane.progress.run), lane.event_due)
        progress = lane.progress._replace(run=unpacked(run))
        return lane._replace(progress=progress, event_due=jnp.bool_(False))

    def packed(run: Run) -> Run:
        return run._replace(x=jnp.asarray(run.x))

    def unpacked(run: Run) -> Run:
        return run._replace(x=tuple(run.x)) if isinstance(ssa.method, InRegisters) else run

    blank = jax.tree.map(
        lambda value: jnp.zeros((times.size, *value.shape), value.dtype), ssa.output(run, times[0])
    )
    start = _Lane(
        ssa.begin_interval(unpacked(run), times[0])[1], jnp.int32(0), jnp.bool_(False), blank
    )
    end = lax.while_loop(lambda lane: lane_max(unfinished(lane)), turn, start)
    return packed(end.progress.run), end.outputs


def _burst_length(ssa: Simulation) -> int:
    """A longer burst saves launches, but the time to compile it grows faster than its code."""
    if ssa.net._varies_in_time:
        return 1
    return 6 if len(ssa.net._reactions) <= 8 else 4


def _take_steps(ssa: Simulation, interval: TimeInterval, progress: Progress) -> Progress:
    """One burst."""
    fuses = isinstance(ssa.method, InRegisters)
    progress, jumps = lax.scan(
        lambda p, _: ssa.step(interval, p), progress, length=_burst_length(ssa), unroll=fuses
    )
    if not ssa.scored:
        return progress
    # A score needs arrays, but no step needs the score, so the burst's are found together.
    scores = jax.vmap(partial(ssa.score, interval.k))(jumps)
    return lax.scan(lambda p, score: (_add_score(p, score), None), progress, scores, unroll=True)[0]
