"""An exact step for propensities that depend on time, by Lewis and Shedler's thinning.

Over a window of time, interval arithmetic bounds the total propensity by B. A candidate comes after
an exponential time of rate B, and is a reaction with probability Σa(t) / B. The window's length
follows the past alone, so it sets the cost and not the law.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kacjax.core.compensated import compensated_add
from kacjax.core.loops import select
from kacjax.core.status import Status
from kacjax.core.variates import exponential
from kacjax.jump.gillespie import Jump, Progress, TimeInterval, fire
from kacjax.jump.model import Law, Network
from kacjax.jump.propensities import Method, all_propensities, at_time
from kacjax.sampling.stream import moved_if

_LEAST_IDLE_STEPS = 1_000_000


class Pace(NamedTuple):
    """What thinning keeps between steps."""

    window: Array
    idle_steps: Array
    """Since the last reaction."""

    @classmethod
    def first(cls, k: Array) -> "Pace":
        """With a window as long as the interval."""
        return cls(jnp.full((), jnp.inf, k.dtype), jnp.int32(0))


def step(
    net: Network, method: Method, interval: TimeInterval, progress: Progress
) -> tuple[Progress, Jump]:
    """Go to the next candidate, or else to the end of the window."""
    run, elapsed, live = progress
    now, left = interval.began + elapsed[0], progress.time_left(interval)
    # Over a few roundings of the clock, a propensity is taken to be constant.
    shortest = 4 * jnp.finfo(now.dtype).eps * interval.stop
    window = jnp.minimum(jnp.maximum(run.kept.window, shortest), left)
    instant = window <= shortest

    a = all_propensities(net, run.x, at_time(interval.k, now))
    sound = ((a >= 0) & (a < jnp.inf)).all()
    bound = jnp.where(instant, a.sum(), _total_bound(net, a, run.x, interval.k, now, now + window))
    bounded = abs(bound) < jnp.inf

    (u, v), stream = run.stream.uniforms(2, now.dtype)
    wait = exponential(u) / abs(bound)
    candidate = live & sound & bounded & (wait < window)
    wait = jnp.where(candidate, wait, jnp.where(live & sound & bounded, window, 0))
    then = jnp.where(candidate & ~instant, now + wait, now)
    total, reaction, _, stream = method.choose((), run.x, at_time(interval.k, then), stream)

    pace = Pace(_next_window(window, bound, total), run.kept.idle_steps + 1)
    run = run._replace(kept=(), stream=moved_if(live, stream, run.stream))
    run, total, reaction = method.barrier((run, total, reaction))
    unsound = live & (~sound | (instant & ~bounded))
    # A propensity that is negative at the candidate is found there by the next step.
    after, fires = fire(
        net, method, interval, run, reaction, candidate & (v * bound < total), unsound
    )

    pace = pace._replace(idle_steps=jnp.where(fires, 0, pace.idle_steps))
    stuck = live & (pace.idle_steps > jnp.maximum(interval.max_reactions, _LEAST_IDLE_STEPS))
    after = after._replace(
        kept=select(live, pace, progress.run.kept),
        status=jnp.where(stuck, jnp.int32(Status.STEP_LIMIT), after.status),
    )
    arrives = live & sound & bounded & ~candidate & (window == left)
    elapsed = select(arrives, (interval.span, 0), compensated_add(elapsed, wait))
    goes_on = live & ~arrives & (after.status == Status.OK)
    return Progress(after, elapsed, goes_on), Jump(run.x, wait, reaction, fires)


def _total_bound(net: Network, a: Array, x: Any, k: Array, start: Array, stop: Array) -> Array:
    """The most that the propensities can add up to between two times. They are now ``a``."""

    def most(law: Law, present: Array) -> Array:
        if not law.most_between:
            return present
        counts = [x[s].astype(k.dtype) for s in law.species]
        return law.most_between(counts, [k[p] for p in law.parameters], start, stop)

    return reduce(jnp.add, (most(r.law, a[n]) for n, r in enumerate(net._reactions)))


def _next_window(window: Array, bound: Array, total: Array) -> Array:
    """Longer if the bound is close or gives few candidates; shorter if it wastes many."""
    candidates = bound * window
    grows = (total > 0.75 * bound) | (candidates < 0.5)
    return window * jnp.where(grows, 2, jnp.where(candidates < 2, 1, 0.5)).astype(window.dtype)
