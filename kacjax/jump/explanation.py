"""Saying in words why a run of a reaction network failed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.jump.arguments import MAX_REACTIONS, Overrides, as_capacity, as_inputs, as_method
from kacjax.jump.gillespie import Run
from kacjax.jump.intervals import Simulation
from kacjax.jump.model import Network
from kacjax.jump.propensities import all_propensities, at_time
from kacjax.jump.reaction_loops import output_by_output
from kacjax.sampling.dynamic import DynamicSampler

_EVENT_FAULTS = {
    Status.INVALID_COUNT: "{name} set a count ({species}) to a negative, fractional or huge value",
    Status.INVALID_RATE: "{name} has a delay that is negative or undefined",
    Status.BUFFER_FULL: "{name} was triggered more often than `capacity` allows while it waited",
    Status.CONSTRAINT_VIOLATED: "{name} does not hold",
}


def explain(
    key: Array,
    network: Network,
    t: ArrayLike,
    *,
    replicas: int | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    sampler: str | DynamicSampler = "auto",
    max_reactions: ArrayLike = MAX_REACTIONS,
    capacity: int | None = None,
) -> str:
    """Why :func:`react` fails with these arguments, naming the reaction or event and its species.

    The run is repeated on the CPU. The answer is empty if it does not fail. It is text, so this
    function cannot be traced.

    Args:
        replicas: Explain the first failure among so many replicas of ``key``, numbered as
            :func:`kacjax.estimate` numbers them.

    >>> import jax, kacjax as kj
    >>> drain = kj.jump.network([("X -> 0", lambda x, k: 1.0)], initial={"X": 3})
    >>> kj.jump.explain(jax.random.key(0), drain, 100.0)
    "Reaction 'X -> 0' fired with too little X, whose count became -1."
    """
    key, inputs = checks.as_key(key), as_inputs(network, t, parameters, initial, max_reactions)
    if checks.is_traced(key, inputs):
        raise ValueError("explain returns text, so it cannot be used under jit, grad or vmap")
    count = (
        None if replicas is None else np.uint32(checks.as_count("replicas", replicas, 1, 2**32 - 1))
    )
    options = network, as_method(network, sampler), as_capacity(network, capacity)
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu):
        end = _first_failure(*jax.device_put((key, inputs, count), cpu), *options)
        return _in_words(network, end) if end.status else ""


@partial(jax.jit, static_argnames=("net", "method", "capacity"))
def _first_failure(
    key: Array, inputs: Any, replicas: Array | None, net: Network, method: Any, capacity: int
) -> Run:
    simulation = Simulation(net, method, (), inputs)

    def final_state(key: Array) -> Run:
        start = simulation.start(key, capacity)
        return output_by_output(simulation, start, jnp.atleast_1d(inputs.times))[0]

    if replicas is None:
        return final_state(key)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(final_state, key))
    return lax.while_loop(
        lambda state: (state[0] < replicas) & (state[1].status == Status.OK),
        lambda state: (state[0] + 1, final_state(jax.random.fold_in(key, state[0]))),
        (jnp.uint32(0), blank),
    )[1]


def _in_words(net: Network, end: Run) -> str:
    status, x = Status(int(end.status)), np.asarray(end.x)
    propensities = jax.jit(partial(all_propensities, net, k=at_time(end.k, end.t)))
    if end.agenda and end.agenda.culprit >= 0 and status in _EVENT_FAULTS:
        event = net._events[int(end.agenda.culprit)]
        species = " or ".join(net.species[s] for s, _ in event.counts)
        fault = _EVENT_FAULTS[status].format(name=event.name, species=species)
        return f"At time {float(end.t):.6g}, {fault}."
    if status == Status.INVALID_RATE:
        return _bad_rate(net, x, np.asarray(propensities(x)), float(end.t))
    if status == Status.INVALID_COUNT:
        return _bad_count(net, x, propensities)
    return f"{status.name}: {status.message}."


def _bad_rate(net: Network, x: np.ndarray, a: np.ndarray, t: float) -> str:
    for reaction, propensity in zip(net._reactions, a, strict=False):
        if not 0 <= propensity < np.inf:
            state = [f"{net.species[s]} = {x[s]}" for s in reaction.law.species]
            state += [f"time = {t:.6g}"] if reaction.law.most_between else []
            where = f" at {', '.join(state)}" if state else ""
            changed = ", ".join(net.species[s] for s, _ in reaction.changes) or "no species"
            return (
                f"Reaction {reaction.name!r}, which changes {changed}, "
                f"has the propensity {propensity:.6g}{where}."
            )
    return "The propensities add up to more than a float can hold."


def _bad_count(net: Network, x: np.ndarray, propensities: Any) -> str:
    """The culprits are the reactions that could have led here from a sound state."""
    species, culprits = int(x.argmin()), []
    if x[species] < np.iinfo(x.dtype).min // 2:
        return f"The count of {net.species[species]} passed the largest {x.dtype}."
    for n, reaction in enumerate(net._reactions):
        before = x.copy()
        for s, change in reaction.changes:
            before[s] -= change
        if before.min() >= 0 and propensities(before)[n] > 0:
            culprits.append(repr(reaction.name))
    return (
        f"Reaction {' or '.join(culprits)} fired with too little {net.species[species]}, "
        f"whose count became {x[species]}."
    )
