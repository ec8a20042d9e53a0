"""One step of the singular pair process (Barekat and Caflisch, Algorithm 5.1).

The paper draws two indices in proportion to their rates s, at total rate (Σs)². A draw of one
particle twice is no event, though the clock runs on. So that one huge rate cannot waste every draw,
that particle is then *held* out of the sampler, and its pairs are chosen by their own total rate.

``pair_loops.py`` has the loops that take these steps.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import read, select, write
from kacjax.core.platforms import by_platform
from kacjax.core.types import PyTree
from kacjax.core.variates import exponential
from kacjax.sampling.dynamic import DynamicSampler, RunningTotal, can_draw, nan_if_negative
from kacjax.sampling.stream import Stream
from kacjax.sampling.wide_tree import WideTree

Update = Callable[[Array, Array, Array], tuple[Array, Array]]
_FEW_ENTRIES = 3


class Run(NamedTuple):
    """The particles, and the sums of the averages."""

    x: Array
    weights: PyTree
    """The sampler's state. It has a spare index N, of weight 0."""
    stream: Stream
    held: Array
    held_rate: Array
    events: Array
    observed: list[RunningTotal]
    """The observable's sum over the particles. It and its two sums come in :func:`_parts`."""
    event_sums: list[Compensated]
    time_sums: list[Compensated]
    clock: Compensated

    @property
    def stale(self) -> Array:
        """Whether cancellation has made a sum over the particles inaccurate."""
        return reduce(jnp.logical_or, [part.stale.any() for part in self.observed])


class PairProcess(NamedTuple):
    """The rules and the length of a run."""

    rate: Callable[[Array], Array]
    update: Update | None
    observable: Callable[[Array], Array]
    sampler: DynamicSampler
    seed: random.Seed
    dtype: np.dtype
    burn_in: Array
    events: Array
    valid: Array

    def start(self, key: Array, x: Array) -> Run:
        """The run before any event, with no particle held."""
        observed = self.observe_all(x)
        zero = jnp.zeros((), self.dtype)
        zeros = [(jnp.zeros_like(part.value), jnp.zeros_like(part.value)) for part in observed]
        return Run(
            x,
            weights=self.sampler.build(jnp.append(jax.vmap(self._rate)(x), zero)),
            stream=Stream.from_key(key),
            held=jnp.int32(x.size),
            held_rate=zero,
            events=jnp.int32(0),
            observed=observed,
            event_sums=zeros,
            time_sums=zeros,
            clock=(zero, zero),
        )

    def draw(self, n: Array) -> list[Any]:
        """The random inputs of the steps ``n``, other than the sampler's."""
        wait, role = random.uniforms(self.seed, 0, n, 2, self.dtype)
        if self.update is not None:
            return [(exponential(wait), role), random.bits(self.seed, 2, n)]
        first, second = lax.optimization_barrier(random.uniforms(self.seed, 2, n, 2, self.dtype))
        rates = jax.vmap(self._rate)(first), jax.vmap(self._rate)(second)
        return [(exponential(wait), role), first, second, *rates]

    def total_rate(self, run: Run) -> Array:
        """(Σs)², less the held particle's rate of being drawn twice."""
        rest = self.sampler.total(run.weights)
        return rest * (rest + 2 * run.held_rate)

    def running(self, run: Run) -> Array:
        """Whether events remain, and can be drawn."""
        remain = run.events < self.burn_in + self.events
        return self.valid & remain & can_draw(self.total_rate(run))

    def step(self, run: Run, drawn: list[Array], live: Array) -> tuple[Run, Array]:
        """Wait, draw a pair and give it new states. Also says whether that is to be tallied."""
        sampler, spare = self.sampler, run.x.size
        wait, role, *for_states = drawn
        k, l, stream = _draw_two(sampler, run.weights, run.stream)
        run = run._replace(stream=stream)
        role *= sampler.total(run.weights) + 2 * run.held_rate
        with_held = role < 2 * run.held_rate
        first_held = role < run.held_rate
        k, l = jnp.where(first_held, run.held, k), jnp.where(with_held & ~first_held, run.held, l)
        null, real = live & (k == l), live & (k != l)
        xk, xl = read(run.x, k), read(run.x, l)
        run, k, l, xk, xl, dt = lax.optimization_barrier(
            (run, k, l, xk, xl, wait / self.total_rate(run))
        )
        yk, yl, sk, sl = self._new_states_and_rates(for_states, xk, xl)
        yk, yl = jnp.where(real, yk, xk), jnp.where(real, yl, xl)

        # After a null draw, k changes places with the held particle.
        changes = select(real, (k, sk, l, sl), (run.held, run.held_rate, k, 0))
        changes = select(live, changes, (spare, 0, spare, 0))
        weights = _update_two(sampler, run.weights, changes[:2], changes[2:])
        held = select(real & with_held, (spare, 0), (run.held, run.held_rate))
        held = _rarely(null, lambda: (k, self._rate(xk)), held)

        averaged = live & (run.events >= self.burn_in)
        dt = jnp.where(averaged, dt, 0)
        olds, news = (zip(*map(self._observe, x), strict=True) for x in ((xk, xl), (yk, yl)))
        after = run._replace(
            x=write(run.x, (k, yk), (l, yl)),
            weights=weights,
            held=held[0],
            held_rate=held[1],
            events=run.events + real.astype(np.int32),
            observed=list(map(RunningTotal.replacing_many, run.observed, olds, news)),
            time_sums=_added(run.time_sums, [dt * part.value for part in run.observed]),
            clock=compensated_add(run.clock, dt),
        )
        return after, averaged & real

    def tally(self, run: Run, counts: Array) -> Run:
        """Add the observable to its sum over events, if the last step ``counts``."""
        terms = [jnp.where(counts, part.value, 0) for part in run.observed]
        return run._replace(event_sums=_added(run.event_sums, terms))

    def observe_all(self, x: Array) -> list[RunningTotal]:
        """The observable's sum over the particles, taken afresh."""
        return [RunningTotal.of(part) for part in jax.vmap(self._observe)(x)]

    def averages(self, run: Run) -> tuple[Array, Array]:
        """Of the observable, over events and over time."""
        shape = jax.eval_shape(lambda x: jnp.asarray(self.observable(x)), run.x[0]).shape
        by_event, by_time = (
            jnp.stack([high for high, _ in sums]).reshape(shape)
            for sums in (run.event_sums, run.time_sums)
        )
        return by_event / self.events.astype(self.dtype), by_time / run.clock[0]

    def _new_states_and_rates(self, drawn: list[Array], xk: Array, xl: Array) -> list[Array]:
        if self.update is None:
            return drawn
        key = random.key_of((drawn[0], drawn[1]))
        yk, yl = (jnp.asarray(y, self.dtype) for y in self.update(key, xk, xl))
        return [yk, yl, self._rate(yk), self._rate(yl)]

    def _rate(self, x: Array) -> Array:
        rate = nan_if_negative(jnp.asarray(self.rate(x), self.dtype))
        return no_derivative("the pair process", rate)

    def _observe(self, x: Array) -> list[Array]:
        return _parts(jnp.asarray(self.observable(x), self.dtype))


def _parts(value: Array) -> list[Array]:
    """A short vector as its entries. A CPU stalls if it stores them singly and loads them whole."""
    return list(value) if value.ndim == 1 and 0 < value.size <= _FEW_ENTRIES else [value]


def _added(sums: list[Compensated], terms: list[Array]) -> list[Compensated]:
    return list(map(compensated_add, sums, terms))


def _draw_two(
    sampler: DynamicSampler, weights: PyTree, stream: Stream
) -> tuple[Array, Array, Stream]:
    """Two independent indices; together, from a sampler that is the faster for it."""
    if isinstance(sampler, WideTree):
        (k, l), stream = sampler.draw_many(weights, stream, 2)
        return k, l, stream
    k, stream = sampler.draw(weights, stream)
    return k, *sampler.draw(weights, stream)


def _update_two(
    sampler: DynamicSampler, weights: PyTree, first: Sequence[Array], second: Sequence[Array]
) -> PyTree:
    """The sampler's state after two changes ``(index, weight)``, likewise."""
    if isinstance(sampler, WideTree):
        return sampler.update_many(weights, first, second)
    return sampler.update(sampler.update(weights, *first), *second)


def _rarely(flag: Array, chosen: Callable[[], Any], otherwise: Any) -> Any:
    """``chosen()`` if the flag is set. A CPU skips its cost, but a GPU would wait at a branch."""
    return by_platform(
        serial=partial(lax.cond, flag, chosen, lambda: otherwise),
        parallel=lambda: select(flag, chosen(), otherwise),
    )
