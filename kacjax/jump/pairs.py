"""The singular pair process: its arguments and results. See ``pair_process.py``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.platforms import by_platform
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.jump.pair_loops import in_turns, step_by_step
from kacjax.jump.pair_process import PairProcess, Run, Update
from kacjax.jump.samplers import as_sampler
from kacjax.sampling import DynamicSampler, SumTree
from kacjax.sampling.flat_tree import FlatTree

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
        sampler: ``"tree"``, ``"wide-tree"``, ``"reduced-rejection"``, ``"rejection"``, or a
            ``DynamicSampler``. On a CPU, with many particles, the wide tree is the fastest.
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
    update: Update | None,
    observable: Callable[[Array], Array],
    valid: Array,
    sampler: DynamicSampler,
) -> PairRun:
    own_key, stream_key = random.split(key)
    seed, x = random.seed_of(own_key), no_derivative("the pair process", x)

    def follow(loop: Callable[[PairProcess, Run], Run], sampler: DynamicSampler) -> PairRun:
        rules = rate, update, observable, sampler
        process = PairProcess(*rules, seed, x.dtype, burn_in, events, valid)
        end = loop(process, process.start(stream_key, x))
        status = first_failure(
            (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
            (end.events < burn_in + events, Status.INVALID_RATE),
        )
        event_average, time_average = process.averages(end)
        return PairRun(
            nan_unless_ok(status, end.x),
            nan_unless_ok(status, event_average),
            nan_unless_ok(status, time_average),
            nan_unless_ok(status, end.clock[0]),
            getattr(end.weights, "resets", jnp.int32(0)),
            status,
        )

    serial = partial(follow, step_by_step, sampler)
    if sampler != SumTree():
        return serial()
    return by_platform(serial=serial, parallel=partial(follow, in_turns, FlatTree()))
