"""Exact simulation of a reaction network. ``gillespie.py`` has the algorithm's step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.platforms import by_platform
from kacjax.core.status import nan_unless_ok
from kacjax.jump.arguments import (
    MAX_REACTIONS,
    Inputs,
    Overrides,
    as_capacity,
    as_inputs,
    as_method,
)
from kacjax.jump.intervals import Output, Simulation
from kacjax.jump.model import Network
from kacjax.jump.propensities import Method, without_loops
from kacjax.jump.reaction_loops import in_turns, output_by_output
from kacjax.sampling.dynamic import DynamicSampler


class Trajectory(NamedTuple):
    """A network's state at the output times, which are the first axis if there are several."""

    counts: Array
    """Integers, one for each of ``network.species``; the most negative unless the status is OK."""
    derived: Array
    """Floats, one for each of ``network.derived``. A 0/0 gives NaN here, and is no failure."""
    reactions: Array
    """How many reactions fired in the whole run."""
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
    capacity: int | None = None,
) -> Trajectory:
    """One exact trajectory of a reaction network from time 0.

    Args:
        key: A PRNG key.
        network: From :func:`network`, :func:`network_from_arrays` or :func:`kacjax.read_sbml`.
        t: The output time, or an increasing vector of them. A float32 array sets that precision,
            with 32-bit counts.
        parameters: New values for some parameters by name, or a vector of all. They are traced.
        initial: The same for the initial counts.
        sampler: ``"direct"``, ``"tree"``, ``"wide-tree"``, ``"reduced-rejection"``,
            ``"rejection"`` or a ``DynamicSampler``. ``"auto"`` is direct up to 48 reactions, and
            the tree beyond.
            A network whose laws depend on time is always thinned by the direct method.
        max_reactions: A run that needs more, as an explosion does, fails with ``STEP_LIMIT``.
        capacity: Room for SBML events that are triggered again while they wait; by default 64 if
            any has a delay, else 8. A run that needs more fails with ``BUFFER_FULL``.

    >>> import jax, kacjax as kj
    >>> decay = kj.jump.network([("X -> 0", 1.0)], initial={"X": 5})
    >>> kj.jump.react(jax.random.key(0), decay, t=[0.0, 100.0]).counts.tolist()
    [[5], [0]]
    """
    key, inputs = checks.as_key(key), as_inputs(network, t, parameters, initial, max_reactions)
    method = as_method(network, sampler)
    return simulate(key, inputs, network, method, (), as_capacity(network, capacity))[0]


@partial(jax.jit, static_argnames=("net", "method", "scored", "capacity"))
def simulate(
    key: Array, inputs: Inputs, net: Network, method: Method, scored: tuple[int, ...], capacity: int
) -> tuple[Trajectory, Array]:
    """A trajectory, and its log-likelihood's gradient in the ``scored`` parameters at each time."""
    times = inputs.times

    def follow(schedule: Any, method: Method) -> tuple[Output, Array, Array]:
        ssa = Simulation(net, method, scored, inputs)
        end, outputs = schedule(ssa, ssa.start(key, capacity), jnp.atleast_1d(times))
        return outputs, end.fired, end.status

    serial = partial(follow, output_by_output, method)
    if straight := without_loops(method):
        parallel = partial(follow, in_turns, straight)
        outputs, fired, status = by_platform(serial=serial, parallel=parallel)
    else:
        outputs, fired, status = serial()
    counts, derived, score = (nan_unless_ok(status, x if times.ndim else x[0]) for x in outputs)
    return Trajectory(counts, derived, fired, status), score
