"""Time steps for Nanbu's and the Nanbu-Babovsky method."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.derivatives import linear_map, no_derivative
from kacjax.core.loops import repeat
from kacjax.kac import base
from kacjax.kac.base import Ensemble
from kacjax.kac.walk import check_length

Step = Callable[[Array, Array, Array, bool], tuple[Array, Array]]
"""``step(v, slots, probability, transposed)`` gives the new velocities and the collisions made."""

_SLACK = 1e-6
"""Lets ``dt = 1 / rate`` pass however it was rounded."""


def checked(
    key: Array, velocities: Any, t: Any, dt: Any, rate: Any, angle: Any, paired: bool
) -> tuple[Any, ...]:
    """The arguments of a stepping method, checked. ``paired`` particles collide two at a time."""
    key = checks.as_key(key)
    velocities, valid = base.as_velocities(velocities)
    t, rate, clock_valid = base.as_clock(t, rate)
    dt = checks.as_real("dt", dt)
    valid &= clock_valid & checks.positive("dt", dt)
    dt = no_derivative("dt", dt) if checks.is_traced(dt) else dt
    valid &= checks.require("rate x dt", rate * dt, "at most 1", lambda p: p <= 1 + _SLACK)
    size = velocities.size
    if paired and size % 2:
        most = 1 - 1 / size
        reason = f"at most {most:.6g} for {size} particles to form disjoint pairs"
        valid &= checks.require("rate x dt", rate * dt, reason, lambda p: p <= most + _SLACK)
    limit = base.MAX_STAGES - t.size
    within = checks.require("t / dt", t / dt, f"at most {limit:,}", lambda n: n <= limit)
    within &= check_length("the number of collisions", rate * t * (size / 2 if paired else size))
    status = base.run_status(valid, jnp.logical_not(within))
    return key, velocities, t, dt, rate, base.as_angle(angle, key), status


def run_steps(
    step: Step, velocities: Array, t: Array, dt: Array, rate: Array, status: Array
) -> Ensemble:
    """Step by ``dt``. The last step before each output time is shortened to land on it."""
    spans = base.durations(t, status)
    # A last step that exists only through rounding is about 1e-7 dt long, and does no harm.
    counts = jnp.where(spans > 0, jnp.ceil(spans / dt), 0).astype(np.int32)
    firsts = jnp.cumsum(counts, dtype=np.int32) - counts

    def advance(v: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        span, first, count = interval

        def run(v: Array, transposed: bool) -> tuple[Array, Array]:
            def one(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                n = count - 1 - n if transposed else n
                length = jnp.clip(span - n.astype(span.dtype) * dt, 0, dt)
                probability = jnp.where((n >= 0) & (n < count), jnp.minimum(rate * length, 1), 0)
                slots = (first + n) * base.SLOTS_PER_STAGE
                v, made = step(state[0], slots, probability.astype(state[0].dtype), transposed)
                return v, state[1] + made

            return repeat(count, one, (v, jnp.int32(0)))

        return linear_map(lambda x: run(x, False), lambda x: run(x, True), v, has_aux=True)

    return base.through_times(advance, velocities, (spans, firsts, counts), t, status)
