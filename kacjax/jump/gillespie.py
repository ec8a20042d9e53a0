"""One step of Gillespie's simulation (Barekat and Caflisch, Algorithm 6.1).

Steps are taken in *intervals* of time, within which only reactions change the state.
``intervals.py`` begins and ends them, at output times and SBML events, and ``reaction_loops.py``
has the loops.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.loops import select
from kacjax.core.status import Status, first_failure
from kacjax.core.variates import exponential
from kacjax.jump.model import Network
from kacjax.jump.propensities import Method
from kacjax.sampling.stream import Stream, moved_if


class Run(NamedTuple):
    """The state of one trajectory. Within an interval, ``t`` is the time at which it began."""

    x: Any
    k: Array
    t: Array
    kept: Any
    stream: Stream
    fired: Array
    score: Compensated
    agenda: Any
    """Of the SBML events; None without any."""
    status: Array

    def is_before(self, end: Array) -> Array:
        """Whether it has yet to reach this time, and has not failed."""
        return (self.t < end) & (self.status == Status.OK)


class TimeInterval(NamedTuple):
    """What stays the same from one step of an interval to the next."""

    k: Array
    began: Array
    stop: Array
    span: Array
    max_reactions: Array


class Progress(NamedTuple):
    """What changes. Once the interval has ended, further steps do nothing."""

    run: Run
    elapsed: Compensated
    live: Array

    def time_left(self, interval: TimeInterval) -> Array:
        """Until the interval's stop."""
        return (interval.span - self.elapsed[0]) - self.elapsed[1]


class Jump(NamedTuple):
    """One step of a path: a wait with counts ``x``, and then a reaction if one ``fires``."""

    x: Any
    wait: Array
    reaction: Array
    fires: Array


def step(
    net: Network, method: Method, interval: TimeInterval, progress: Progress
) -> tuple[Progress, Jump]:
    """Wait an exponential time of rate Σa, and fire reaction j with probability a_j / Σa.

    The wait that would pass the interval's stop is dropped, which its lack of memory allows.
    """
    run, elapsed, live = progress
    total, reaction, u, stream = method.choose(run.kept, run.x, interval.k, run.stream)
    run = run._replace(stream=moved_if(live, stream, run.stream))
    run, total, reaction = method.barrier((run, total, reaction))

    sound = abs(total) < jnp.inf
    wait, left = exponential(u) / abs(total), progress.time_left(interval)
    due = live & sound & (wait < left)
    after, fires = fire(net, method, interval, run, reaction, due, live & ~sound)

    wait = jnp.where(fires, wait, jnp.where(live, left, 0))
    elapsed = select(live & ~fires, (interval.span, 0), compensated_add(elapsed, wait))
    goes_on = fires & (after.status == Status.OK)
    return Progress(after, elapsed, goes_on), Jump(run.x, wait, reaction, fires)


def fire(
    net: Network,
    method: Method,
    interval: TimeInterval,
    run: Run,
    reaction: Array,
    due: Array,
    unsound: Array,
) -> tuple[Run, Array]:
    """The run after a reaction, if it is ``due`` and within the limit, and whether it was."""
    fires = due & (run.fired < interval.max_reactions)
    no_reaction = len(net._reactions)
    kept, x, negative = method.fire(
        run.kept, run.x, interval.k, jnp.where(fires, reaction, no_reaction)
    )
    status = first_failure(
        (unsound, Status.INVALID_RATE),
        (negative, Status.INVALID_COUNT),
        (due & ~fires, Status.STEP_LIMIT),
    )
    status = jnp.where(due | unsound, status, run.status)
    return run._replace(
        x=x, kept=kept, fired=run.fired + fires.astype(np.int32), status=status
    ), fires
