"""Many time steps, in blocks that reverse mode computes again rather than stores."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kacjax.core.compensated import compensated_add
from kacjax.core.loops import lane_max, select
from kacjax.core.status import Status
from kacjax.moments import scheme
from kacjax.moments import system as algebra
from kacjax.moments.flow import Gas
from kacjax.moments.scheme import Equations


class Progress(NamedTuple):
    """How far a run has come. After a failure it holds the last good state."""

    state: Array
    memory: Any
    fluxes: Array
    time: Array
    time_error: Array
    """What rounding has kept out of ``time``."""
    steps: Array
    finished: Array
    change: Array
    """How much the flow would change over the whole run, at its rate in the last block."""
    status: Array
    cell: Array
    """The first that failed, or -1."""


def first_progress(equations: Equations, state: Array, status: Array) -> Progress:
    """A run that has taken no step."""
    cells, zero = state.shape[-1], jnp.zeros((), state.dtype)
    memory = equations.first_memory(cells + 2 * (equations.ends is not None), state.dtype)
    return Progress(
        state=state,
        memory=jax.tree.map(lambda x: jnp.stack(scheme.STAGES * [x]), memory),
        fluxes=jnp.zeros((*state.shape[:-1], cells + 1), state.dtype),
        time=zero,
        time_error=zero,
        steps=jnp.int32(0),
        finished=status != Status.OK,
        change=zero,
        status=status,
        cell=jnp.int32(-1),
    )


def march(
    equations: Equations,
    gas: Gas,
    ends: scheme.Ends,
    progress: Progress,
    time: Array,
    tolerance: Array | None,
    max_steps: int,
) -> Progress:
    """Step until ``time``, a failure or a steady state. Memory grows as sqrt(``max_steps``)."""
    length = math.isqrt(max_steps - 1) + 1

    @partial(jax.checkpoint, prevent_cse=False)
    def step(now: Progress, _: None) -> tuple[Progress, None]:
        left = (time - now.time) - now.time_error
        longest = scheme.longest_step(equations, now.state, ends)
        dt = jnp.where(now.finished, 0, jnp.minimum(left, longest))
        new = scheme.step(equations, gas, ends, now.state, now.memory, dt)
        cell = jnp.argmax(new.statuses != Status.OK).astype(jnp.int32)
        status, steps = new.statuses[cell], now.steps + 1
        clock, error = compensated_add((now.time, now.time_error), dt)
        arrived = left <= longest
        onward = now._replace(
            state=new.state,
            memory=new.memory,
            fluxes=new.fluxes,
            time=jnp.where(arrived, time, clock),
            time_error=error,
            steps=steps,
            finished=arrived | (steps >= max_steps),
        )
        failed = now._replace(finished=jnp.bool_(True), status=status, cell=cell)
        return select(now.finished, now, select(status == Status.OK, onward, failed)), None

    def block(before: Progress) -> Progress:
        after = lax.scan(step, before, length=length)[0]
        elapsed = after.time - before.time
        moved = _distance(equations, *lax.stop_gradient((before.state, after.state)))
        change = lax.stop_gradient(moved * time / jnp.where(elapsed > 0, elapsed, 1))
        # A last step that is cut short moves a steady state a little, so its block does not count.
        counts = ~before.finished & ((after.time < time) | (before.steps == 0))
        after = after._replace(change=jnp.where(counts, change, before.change))
        if tolerance is None:
            return after
        return after._replace(finished=after.finished | (after.change <= tolerance))

    @partial(jax.checkpoint, prevent_cse=False)
    def block_if_needed(now: Progress, _: None) -> tuple[Progress, None]:
        return lax.cond(lane_max(~now.finished), block, lambda same: same, now), None

    return lax.scan(block_if_needed, progress, length=math.ceil(max_steps / length))[0]


def _distance(equations: Equations, before: Array, after: Array) -> Array:
    """The largest change in log n, log T or the velocity over sqrt(theta), over their range."""

    def fields(state: Array) -> Array:
        frame, _ = algebra.frame_and_shape(equations.system, equations.moments(state))
        sigma = jnp.sqrt(frame.theta.mean())
        logs = jnp.log(frame.density), jnp.log(frame.theta)
        return jnp.stack([*logs, frame.u / sigma, (frame.w + 0 * frame.u) / sigma])

    old, new = fields(before), fields(after)
    least_range = jnp.finfo(new.dtype).eps ** (1 / 3)
    return abs(new - old).max() / jnp.maximum(jnp.ptp(new, axis=1).max(), least_range)
