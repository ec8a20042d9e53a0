"""Exact simulation of a reaction network (Barekat and Caflisch, Algorithm 6.1)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import lane_max, read, select, when
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.variates import exponential
from kacjax.jump import events
from kacjax.jump.building import is_mass_action
from kacjax.jump.model import Network, as_counts, position
from kacjax.jump.propensities import UNROLLED_UP_TO, Dependent, Direct, Method, all_propensities
from kacjax.jump.samplers import as_sampler
from kacjax.sampling.dynamic import DynamicSampler
from kacjax.sampling.stream import Stream, moved_if

MAX_REACTIONS = 100_000_000
Overrides = Mapping[str, ArrayLike] | ArrayLike | None


class Trajectory(NamedTuple):
    """A network's state at the output times, which are the first axis if there are several."""

    counts: Array
    """Integers, one for each of ``network.species``; the most negative unless the status is OK."""
    derived: Array
    """Floats, one for each of ``network.derived``."""
    reactions: Array
    """How many reactions fired in the whole run."""
    status: Array


class Inputs(NamedTuple):
    """The checked arguments of a run."""

    x: Array
    k: Array
    times: Array
    most: Array
    valid: Array | bool


class _Run(NamedTuple):
    x: Array
    k: Array
    t: Array
    kept: Any
    stream: Stream
    fired: Array
    score: Compensated
    was_true: Array
    status: Array


def react(
    key: Array,
    network: Network,
    t: ArrayLike,
    *,
    parameters: Overrides = None,
    initial: Overrides = None,
    sampler: str | DynamicSampler = "auto",
    max_reactions: ArrayLike = MAX_REACTIONS,
) -> Trajectory:
    """One exact trajectory of a reaction network from time 0.

    Args:
        key: A PRNG key.
        network: From :func:`network`, :func:`network_from_arrays` or :func:`kacjax.read_sbml`.
        t: The output time, or an increasing vector of them. A float32 array sets that precision,
            with 32-bit counts.
        parameters: New values for some parameters by name, or a vector of all. They are traced.
        initial: The same for the initial counts.
        sampler: ``"direct"``, ``"tree"``, ``"reduced-rejection"``, ``"rejection"`` or a
            ``DynamicSampler``. ``"auto"`` is direct up to 48 reactions, and the tree beyond.
        max_reactions: A run that needs more, as an explosion does, fails with ``STEP_LIMIT``.

    >>> import jax, kacjax as kj
    >>> decay = kj.jump.network([("X -> 0", 1.0)], initial={"X": 5})
    >>> kj.jump.react(jax.random.key(0), decay, t=[0.0, 100.0]).counts.tolist()
    [[5], [0]]
    """
    key, inputs = checks.as_key(key), as_inputs(network, t, parameters, initial, max_reactions)
    if sampler == "auto":
        sampler = "direct" if len(network._reactions) <= UNROLLED_UP_TO else "tree"
    if sampler == "direct":
        return simulate(key, inputs, network, Direct(network), ())[0]
    method = Dependent(network, as_sampler(sampler, ("auto", "direct")))
    return simulate(key, inputs, network, method, ())[0]


def as_inputs(net: Network, t: Any, parameters: Any, initial: Any, most: Any) -> Inputs:
    """Check a run's arguments, and fill in the network's defaults."""
    if not isinstance(net, Network):
        raise ValueError(f"network must come from kacjax.jump.network or read_sbml, got {net!r}")
    dtype = checks.dtype_of(t)
    whole = np.dtype(f"int{8 * dtype.itemsize}")
    times, valid = checks.as_times("time t", t)
    names, defaults = list(net.parameters), np.array(list(net.parameters.values()), float)
    k = _overridden("parameter", parameters, names, defaults)
    k = checks.as_real("parameters", k, ndim=1).astype(dtype)
    valid &= checks.finite("parameters", k)
    constants = {r.law.parameters[0] for r in net._reactions if is_mass_action(r.law)}
    valid &= checks.non_negative("mass-action rate constants", k[np.array(sorted(constants), int)])
    x = _overridden("species", initial, net.species, np.array(net.initial))
    x, counted = as_counts("initial counts", x, whole)
    for given, all_names in ((parameters, names), (initial, net.species)):
        changed = () if given is None else given if isinstance(given, Mapping) else all_names
        if fixed := net._read_at_load.intersection(changed):
            raise ValueError(
                f"{min(fixed)} cannot be changed: the model's initial values were computed from it"
            )
    most, limited = checks.as_traced_count("max_reactions", most, 1, checks.INT32_MAX - 1)
    k, times = no_derivative("a network's parameters or times; use jump.sensitivity", (k, times))
    # One spare parameter, so that there is always one to read.
    k = jnp.append(k, jnp.zeros(1, dtype))
    return Inputs(x, k, jnp.asarray(times, dtype), most, valid & counted & limited)


def _overridden(kind: str, given: Any, names: Any, defaults: np.ndarray) -> Any:
    if given is None:
        return defaults
    if not isinstance(given, Mapping):
        if np.shape(given) != defaults.shape:
            raise ValueError(f"give a dictionary, or a value for each {kind}: {len(names)} in all")
        return given
    places = np.array([position(kind, name, names) for name in given], int)
    for name, value in given.items():
        checks.as_real(f"{kind} {name}", value)
    xp: Any = jnp if checks.is_traced(dict(given)) else np
    values = list(given.values())
    if kind == "species":
        # Each is made whole before it joins the others, which a float would round.
        whole = xp.array(0).dtype
        counts = (as_counts("initial counts", value, whole) for value in values)
        values = [xp.where(valid, count, -1) for count, valid in counts]
        defaults = as_counts("initial counts", defaults, whole)[0]
    order = np.arange(len(names))
    order[places] = len(names) + np.arange(len(places))
    return xp.concatenate([defaults, xp.array(values, None if values else defaults.dtype)])[order]


@partial(jax.jit, static_argnames=("net", "method", "scored"))
def simulate(
    key: Array, inputs: Inputs, net: Network, method: Method, scored: tuple[int, ...]
) -> tuple[Trajectory, Array]:
    """A trajectory, and its log-likelihood's gradient in the ``scored`` parameters at each time."""
    x, k, times, most, valid = inputs
    zero, zeros = jnp.zeros((), k.dtype), jnp.zeros(len(scored), k.dtype)

    def with_events(run: _Run, live: Array) -> _Run:
        if not net._events:
            return run
        x, k, was_true, status = events.settle(net, run.x, run.k, run.t, run.was_true, live)
        changed = (x != run.x).any() | (k != run.k).any()
        kept = when(changed, lambda old: select(changed, method.prepare(x, k), old), run.kept)
        status = jnp.where(run.status == Status.OK, status, run.status)
        return run._replace(x=x, k=k, kept=kept, was_true=was_true, status=status)

    def output(run: _Run, end: Array) -> tuple[_Run, tuple[Array, Array, Array]]:
        def early(run: _Run) -> Array:
            return (run.t < end) & (run.status == Status.OK)

        def leg(run: _Run) -> _Run:
            stop = jnp.minimum(end, events.next_event_time(net, run.x, run.k, run.t))
            live = early(run)
            return with_events(_run_until(run, stop, live, most, net, method, scored), live)

        if net._events:
            run = lax.while_loop(lambda run: lane_max(early(run)), leg, run)
        else:
            run = _run_until(run, end, early(run), most, net, method, scored)
        derived = jnp.array([value(run.x, run.k, end) for value in net._derive], k.dtype)
        return run, (run.x, derived, run.score[0])

    status = first_failure((jnp.logical_not(valid), Status.INVALID_ARGUMENT))
    was_true = jnp.array([event.true_at_start for event in net._events], bool)
    counters = jnp.int32(0), (zeros, zeros), was_true, status
    start = _Run(x, k, zero, method.prepare(x, k), Stream.from_key(key), *counters)
    end, rows = lax.scan(output, with_events(start, status == Status.OK), jnp.atleast_1d(times))
    counts, derived, score = (nan_unless_ok(end.status, x if times.ndim else x[0]) for x in rows)
    return Trajectory(counts, derived, end.fired, end.status), score


def _run_until(
    run: _Run,
    stop: Array,
    live: Array,
    most: Array,
    net: Network,
    method: Method,
    scored: tuple[int, ...],
) -> _Run:
    """Fire reactions until ``stop``, or until one changes a trigger.

    The wait that would pass ``stop`` is dropped, which an exponential's lack of memory allows.
    """
    k, spare = run.k, len(net._reactions)

    def step(state: tuple[_Run, Compensated, Array]) -> tuple[_Run, Compensated, Array]:
        run, elapsed, live = state
        left = (span - elapsed[0]) - elapsed[1]
        total, reaction, u, stream = method.choose(run.kept, run.x, k, run.stream)
        run = run._replace(stream=moved_if(live, stream, run.stream))
        run, total, reaction = lax.optimization_barrier((run, total, reaction))
        sound = abs(total) < jnp.inf
        wait = exponential(u) / abs(total)
        due = live & sound & (wait < left)
        fires = due & (run.fired < most)
        reaction = jnp.where(fires, reaction, spare)
        wait = jnp.where(fires, wait, jnp.where(live, left, 0))
        score = run.score
        if scored:
            score = compensated_add(score, _score(net, scored, run.x, k, reaction, fires, wait))
        kept, x, negative = method.fire(run.kept, run.x, k, reaction)
        status = first_failure(
            (~sound, Status.INVALID_RATE),
            (negative, Status.INVALID_COUNT),
            (due & ~fires, Status.STEP_LIMIT),
        )
        elapsed = select(live & ~fires, (span, 0), compensated_add(elapsed, wait))
        goes_on = fires & ~negative
        if net._events:
            goes_on &= (events.triggers(net, x, k, began) == run.was_true).all()
            goes_on &= ~events.unresolved(net, x, k)
        run = run._replace(
            x=x,
            kept=kept,
            fired=run.fired + fires.astype(np.int32),
            score=score,
            status=jnp.where(live, status, run.status),
        )
        return run, elapsed, goes_on

    began, span, zero = run.t, stop - run.t, jnp.zeros_like(stop)
    run, elapsed, _ = lax.while_loop(lambda s: lane_max(s[2]), step, (run, (zero, zero), live))
    reached = jnp.where(elapsed[0] < span, jnp.minimum(began + elapsed[0], stop), stop)
    return run._replace(t=jnp.where(live, reached, began))


def _score(
    net: Network,
    scored: tuple[int, ...],
    x: Array,
    k: Array,
    reaction: Array,
    fires: Array,
    wait: Array,
) -> Array:
    """The gradient of one step's log-likelihood, log a_j - wait Σa."""
    places = np.array(scored)

    def log_likelihood(values: Array) -> Array:
        a = all_propensities(net, x, k.at[places].set(values))
        return jnp.log(jnp.where(fires, read(a, reaction), 1)) - wait * jnp.sum(a)

    def silent(values: Array) -> Array:
        a = all_propensities(net, x, k.at[places].set(values))
        return jnp.sum(jnp.where(a == 0, a * jnp.sqrt(2 + jnp.arange(a.size, dtype=a.dtype)), 0))

    score = jax.grad(log_likelihood)(k[places])
    if all(is_mass_action(r.law) for r in net._reactions):
        return score
    # No path tells of a reaction that cannot fire now but could after a small change.
    return jnp.where(jax.grad(silent)(k[places]) == 0, score, jnp.nan)
