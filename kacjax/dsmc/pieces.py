"""The pieces of a run, for a loop of the user's own: step, resample and measure a state."""

from functools import partial
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import when
from kacjax.core.status import nan_unless_ok
from kacjax.dsmc.checked import AnyFlow, as_any_flow, traced_inputs
from kacjax.dsmc.directions import with_visible_parameters
from kacjax.dsmc.flow import Flow, Profiles
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.resampling import MOMENT_SETS
from kacjax.dsmc.results import on_grid
from kacjax.dsmc.simulation import Counts, Progress, Simulation
from kacjax.dsmc.smoothing import Stabilisation
from kacjax.dsmc.sorting import FIRST_SORT
from kacjax.dsmc.state import (
    AnyState,
    SameState,
    as_state,
    particles_of,
    ready_to_step,
    with_particles,
)
from kacjax.dsmc.stepping import MAX_STEPS, advance, resample_cells, seed_of_steps


def step(
    key: Array,
    flow: Flow | Plane,
    state: SameState,
    steps: ArrayLike = 1,
    *,
    smoothing: bool = True,
    entropy: bool = True,
) -> tuple[SameState, Counts]:
    """Advance a state. One call for many steps is faster than many calls.

    Args:
        key: A PRNG key. The step's number is mixed in, so one key can serve a whole run.
        flow: The flow that the state was made for.
        state: From :func:`init`, or an earlier step.
        steps: How many to take.
        smoothing: Under variance reduction, smooth the weights that collide. Without, they diverge.
        entropy: Keep their 13 moments in doing so. Without, the results are biased.

    >>> import jax, kacjax as kj
    >>> flow, key = kj.dsmc.couette(1.0), jax.random.key(0)
    >>> state, counts = kj.dsmc.step(key, flow, kj.dsmc.init(key, flow), 10)
    >>> int(state.steps), bool(counts.collisions > 0)
    (10, True)
    """
    steps, whole = checks.as_traced_count("steps", steps, 0, MAX_STEPS)
    stabilisation = Stabilisation(bool(smoothing), bool(entropy))
    return _step(*_checked(key, flow, state, whole), steps, stabilisation)


@partial(jax.jit, static_argnames="stabilisation")
def _step(
    key: Array, flow: AnyFlow, state: AnyState, steps: Array, stabilisation: Stabilisation
) -> tuple[Any, Counts]:
    simulation = Simulation.of(flow, state, stabilisation)
    done = advance(seed_of_steps(key), simulation, Progress.begin(simulation, state), steps)
    particles = particles_of(done.state)
    if state.weights is not None:
        particles = particles._replace(weights=particles.weights.raw[:, 0])
    if done.sorting is not None:
        # A user may follow a particle by its place in the arrays.
        particles = when(steps >= FIRST_SORT, done.sorting.undone, particles)
    return with_particles(done.state, particles), done.counts.value


def resample(
    key: Array, flow: Flow | Plane, state: SameState, moments: int = 13
) -> tuple[SameState, Counts]:
    """Give each cell's particles new velocities from the Wasserstein-entropy closure.

    They match the cell's set of 5, 10, 13 (to the heat flux), 14 or 35 (to fourth order)
    ``moments``. Mass, momentum and energy are conserved to rounding.
    """
    key, checked, ready = _checked(key, flow, state, True)
    return _resample(key, checked, ready, as_moment_set("moments", moments, ready))


@partial(jax.jit, static_argnames="moments")
def _resample(key: Array, flow: AnyFlow, state: AnyState, moments: int) -> tuple[Any, Counts]:
    simulation = Simulation.of(flow, state, Stabilisation())
    now = Progress.begin(simulation, state)
    done = resample_cells(seed_of_steps(key), simulation, moments, True, now)
    return done.state, done.counts.value


def measure(flow: Flow | Plane, state: AnyState) -> Profiles:
    """The profiles of a state at this instant.

    Central moments have Bessel's correction, so their means over replicas are unbiased wherever a
    cell holds three particles. What a cell holds too few particles to define is 0.
    """
    checked = as_any_flow(flow)[0]
    state = as_state(checked, state)
    return _measure(traced_inputs(checked, state.dt.dtype), state)


@jax.jit
def _measure(flow: AnyFlow, state: AnyState) -> Profiles:
    simulation = Simulation.of(flow, state, Stabilisation())
    scheme, cells = simulation.scheme, simulation.cells_of(state)
    particles, _ = scheme.begin(particles_of(state))
    profiles = scheme.profiles(scheme.sums(particles, cells, averaged=False), 1)
    return jax.tree.map(
        partial(nan_unless_ok, state.status), on_grid(state.majorants.shape, profiles)
    )


def as_moment_set(name: str, moments: Any, state: AnyState) -> int:
    """The size of a moment set that this state can be resampled with."""
    if state.weights is not None:
        raise ValueError("resampling cannot be used with variance_reduction, as it loses f")
    if checks.as_count(name, moments) not in MOMENT_SETS:
        raise ValueError(f"{name} must be 5, 10, 13, 14 or 35, got {moments}")
    return int(moments)


def _checked(key: Any, flow: Any, state: Any, valid: Any) -> tuple[Array, AnyFlow, AnyState]:
    key, (flow, sound) = checks.as_key(key), as_any_flow(with_visible_parameters(flow))
    state = no_derivative("a state", as_state(flow, state))
    return key, traced_inputs(flow, state.dt.dtype), ready_to_step(flow, state, valid & sound)
