"""The singular pair process (Barekat and Caflisch, Algorithm 5.1).

The paper draws two indices in proportion to their rates s, at total rate (Σs)². A draw of one
particle twice is no event, though the clock runs on. So that one huge rate cannot waste every draw,
that particle is then *held* out of the sampler, and its pairs are chosen by their own total rate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import event_loop, read, select, when, write
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.variates import exponential
from kacjax.jump.samplers import as_sampler
from kacjax.sampling.dynamic import DynamicSampler, RunningTotal, can_draw, nan_if_negative
from kacjax.sampling.stream import Stream

_MAX_EVENTS = 10**9


class PairRun(NamedTuple):
    """One run of the pair process. The floats are NaN unless the status is OK."""

    states: Array
    """Each particle's state after the last event."""
    event_average: Array
    """The observable, summed over particles and averaged over the states after each event."""
    time_average: Array
    """The same sum, averaged over time."""
    time: Array
    """The time that the averaged events took."""
    resets: Array
    """How often the sampler rebuilt its table, if it has one."""
    status: Array


class _Run(NamedTuple):
    x: Array
    sampler: Any
    stream: Stream
    held: Array
    held_rate: Array
    events: Array
    observed: RunningTotal
    event_sum: Compensated
    time_sum: Compensated
    clock: Compensated


def recombination(
    key: Array,
    states: ArrayLike,
    events: ArrayLike,
    *,
    alpha: ArrayLike = 0.5,
    burn_in: ArrayLike = 0,
    sampler: str | DynamicSampler = "tree",
    rate: Callable[[Array], Array] | None = None,
    update: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None,
    observable: Callable[[Array], Array] | None = None,
) -> PairRun:
    """Each ordered pair of distinct particles interacts at rate s(x_k) s(x_l), and is redrawn.

    Args:
        key: A PRNG key.
        states: The N >= 2 initial states x, which set the precision.
        events: How many interactions to average over.
        alpha: The default rate is s(x) = x^-alpha.
        burn_in: How many interactions to run before those.
        sampler: ``"tree"``, ``"reduced-rejection"``, ``"rejection"``, or a ``DynamicSampler``.
        rate: s(x) of one state, in place of the default.
        update: ``update(key, x_k, x_l)`` gives the pair's new states. By default they are
            independent and uniform on (0, 1).
        observable: A number or vector for one state, to be summed and averaged; by default
            (x, x^2).

    >>> import jax, kacjax as kj
    >>> run = kj.jump.recombination(jax.random.key(0), [0.2, 0.5, 0.9], events=100_000)
    >>> round(float(run.event_average[0]), 1)
    1.6
    """
    key = checks.as_key(key)
    x = checks.as_real("states", states, ndim=1).astype(checks.dtype_of(states))
    checks.as_count("the number of particles", x.size, 2)
    valid = (checks.positive if rate is None else checks.finite)("states", x)
    alpha = checks.as_real("alpha", alpha)
    valid &= checks.finite("alpha", alpha)
    counts = []
    for name, count, least in (("events", events, 1), ("burn_in", burn_in, 0)):
        count, whole = checks.as_traced_count(name, count, least, _MAX_EVENTS)
        counts.append(count)
        valid &= whole
    rules: Any = (
        jax.tree_util.Partial(_power, alpha.astype(x.dtype)) if rate is None else rate,
        update,
        _first_two_powers if observable is None else observable,
    )
    names = ("rate", "update", "observable")
    rules = [f and checks.as_function(name, f) for name, f in zip(names, rules, strict=True)]
    return _recombination(key, x, *counts, *rules, valid, as_sampler(sampler))


def _power(alpha: Array, x: Array) -> Array:
    return jnp.exp(-alpha * jnp.log(x))


def _first_two_powers(x: Array) -> Array:
    return jnp.stack([x, x * x])


@partial(jax.jit, static_argnames="sampler")
def _recombination(
    key: Array,
    x: Array,
    events: Array,
    burn_in: Array,
    rate: Callable[[Array], Array],
    update: Any,
    observable: Callable[[Array], Array],
    valid: Array,
    sampler: DynamicSampler,
) -> PairRun:
    own_key, stream_key = random.split(key)
    seed, dtype, size = random.seed_of(own_key), x.dtype, x.size

    def rate_of(x: Array) -> Array:
        return no_derivative("the pair process", nan_if_negative(jnp.asarray(rate(x), dtype)))

    def observe(x: Array) -> Array:
        return jnp.asarray(observable(x), dtype)

    def observe_all(x: Array) -> RunningTotal:
        return RunningTotal.of(jax.vmap(observe)(x))

    def draw(n: Array) -> list[Any]:
        wait, role = random.uniforms(seed, 0, n, 2, dtype)
        if update is not None:
            return [(exponential(wait), role), random.bits(seed, 2, n)]
        first, second = lax.optimization_barrier(random.uniforms(seed, 2, n, 2, dtype))
        rates = jax.vmap(rate_of)(first), jax.vmap(rate_of)(second)
        return [(exponential(wait), role), first, second, *rates]

    def total_rate(run: _Run) -> Array:
        rest = sampler.total(run.sampler)
        return rest * (rest + 2 * run.held_rate)

    def running(run: _Run) -> Array:
        return valid & (run.events < burn_in + events) & can_draw(total_rate(run))

    def step(run: _Run, event: list[Array], live: Array) -> _Run:
        wait, role, *drawn = event
        k, stream = sampler.draw(run.sampler, run.stream)
        l, stream = sampler.draw(run.sampler, stream)
        run = run._replace(stream=stream)
        role *= sampler.total(run.sampler) + 2 * run.held_rate
        with_held = role < 2 * run.held_rate
        first_held = role < run.held_rate
        k, l = jnp.where(first_held, run.held, k), jnp.where(with_held & ~first_held, run.held, l)
        null, real = live & (k == l), live & (k != l)
        xk, xl = read(run.x, k), read(run.x, l)
        run, k, l, xk, xl, dt = lax.optimization_barrier(
            (run, k, l, xk, xl, wait / total_rate(run))
        )
        if update is None:
            yk, yl, sk, sl = drawn
        else:
            yk, yl = (
                jnp.asarray(y, dtype) for y in update(random.key_of((drawn[0], drawn[1])), xk, xl)
            )
            sk, sl = rate_of(yk), rate_of(yl)
        yk, yl = jnp.where(real, yk, xk), jnp.where(real, yl, xl)

        # After a null draw, k changes places with the held particle. Index N is a spare.
        changes = select(real, (k, sk, l, sl), (run.held, run.held_rate, k, 0))
        changes = select(live, changes, (size, 0, size, 0))
        weights = sampler.update(sampler.update(run.sampler, *changes[:2]), *changes[2:])
        held = select(real & with_held, (size, 0), (run.held, run.held_rate))
        held = lax.cond(null, lambda: (k, rate_of(xk)), lambda: held)

        averaged = live & (run.events >= burn_in)
        dt = jnp.where(averaged, dt, 0)
        x = write(run.x, (k, yk), (l, yl))
        observed = run.observed.replacing(observe(xk), observe(yk))
        observed = observed.replacing(observe(xl), observe(yl))
        stale = observed.stale.any()
        observed = when(stale, lambda kept: select(stale, observe_all(x), kept), observed)
        return _Run(
            x,
            weights,
            run.stream,
            held[0],
            held[1],
            run.events + real.astype(np.int32),
            observed,
            compensated_add(run.event_sum, jnp.where(averaged & real, observed.value, 0)),
            compensated_add(run.time_sum, dt * run.observed.value),
            compensated_add(run.clock, dt),
        )

    x = no_derivative("the pair process", x)
    observed = observe_all(x)
    zeros, zero = jnp.zeros_like(observed.value), jnp.zeros((), dtype)
    weights = sampler.build(jnp.append(jax.vmap(rate_of)(x), zero))
    counters: Any = jnp.int32(size), zero, jnp.int32(0)
    sums: Any = observed, (zeros, zeros), (zeros, zeros), (zero, zero)
    end = event_loop(
        draw, step, running, _Run(x, weights, Stream.from_key(stream_key), *counters, *sums), 128
    )
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (end.events < burn_in + events, Status.INVALID_RATE),
    )
    return PairRun(
        nan_unless_ok(status, end.x),
        nan_unless_ok(status, end.event_sum[0] / events.astype(dtype)),
        nan_unless_ok(status, end.time_sum[0] / end.clock[0]),
        nan_unless_ok(status, end.clock[0]),
        getattr(end.sampler, "resets", jnp.int32(0)),
        status,
    )
