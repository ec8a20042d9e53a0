"""Time steps: half the force and collisions, a free flight, and the other half (Strang)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import random
from kacjax.core.loops import repeat, select, when
from kacjax.core.status import Status
from kacjax.dsmc.carrying import Carrying
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.resampling import resampled
from kacjax.dsmc.scheme import Push
from kacjax.dsmc.simulation import Counts, Progress, Simulation
from kacjax.dsmc.state import AnyState, particles_of, with_failure, with_particles

MAX_STEPS = 2**30
_FLIGHT, _COLLISIONS, _FIRST_COLLISIONS, _RESAMPLING = range(4)
_STEPS = 8 * random.SLOT_WIDTH


def seed_of_steps(key: Array) -> random.Seed:
    """The seed of the steps, apart from what :func:`init` draws from the same key."""
    return random.bits(random.seed_of(key), _STEPS, 0)


def advance(seed: random.Seed, simulation: Simulation, now: Progress, steps: Array) -> Progress:
    """Take ``steps`` steps. The two halves of the collisions between flights are done as one."""
    steps = jnp.where(now.state.status == Status.OK, steps, 0)
    scheme = simulation.scheme
    # Weights that were handed in are stabilised before they first collide, in a turn of its own.
    lead = scheme.is_due(now.memory).astype(np.int32) if isinstance(scheme, Carrying) else 0

    def turn(number: Array, now: Progress) -> Progress:
        # Under vmap, a lane that has finished or failed goes on with dt = 0.
        n = number - lead
        live = (n <= steps) & (steps > 0) & (now.state.status == Status.OK)
        flies = live & (n > 0)
        now = when(flies, partial(_fly, seed, simulation, flies), now)
        if now.sorting is not None:
            due = live & (now.state.steps >= now.sorting.due)
            now = when(due, partial(_sort, simulation, due), now)
        part = jnp.where((n == 0) | (n == steps), 0.5, n > 0).astype(now.state.dt.dtype)
        own = random.bits(seed, jnp.where(n == 0, _FIRST_COLLISIONS, _COLLISIONS), now.state.steps)
        now = _interact(own, simulation, now, live * part * now.state.dt)
        if isinstance(scheme, Carrying):
            due = live & ((n == steps) | scheme.is_due(now.memory))
            now = when(due, partial(_stabilise, own, scheme, due), now)
        return now

    return repeat(jnp.where(steps > 0, lead + steps + 1, 0), turn, now)


def _fly(seed: random.Seed, simulation: Simulation, live: Array, now: Progress) -> Progress:
    """Move the particles for a step, and index them by their new cells."""
    state, own = now.state, random.bits(seed, _FLIGHT, now.state.steps)
    flight = simulation.geometry.fly(
        own, simulation.scheme, particles_of(state), now.cells, _time(state), live * state.dt
    )
    state = with_failure(
        with_particles(state, flight.particles)._replace(steps=state.steps + live),
        (flight.out_of_room, Status.OUT_OF_ROOM),
        (flight.unfinished, Status.STEP_TOO_LONG),
    )
    received = now.received.plus(flight.received)
    return now._replace(state=state, cells=simulation.cells_of(state), received=received)


def _time(state: AnyState) -> Array:
    return state.steps.astype(state.dt.dtype) * state.dt


def _sort(simulation: Simulation, live: Array, now: Progress) -> Progress:
    """Put the particles in the order of their cells."""
    assert now.sorting is not None
    state, flight = now.state, simulation.reference.speed * now.state.dt
    cells_a_step = flight / simulation.geometry.cell_width
    sorting, particles, cells = now.sorting.sort(live, cells_a_step, particles_of(state), now.cells)
    return now._replace(state=with_particles(state, particles), cells=cells, sorting=sorting)


def _interact(seed: random.Seed, simulation: Simulation, now: Progress, dt: Array) -> Progress:
    """Apply the force and the collisions of a time ``dt``."""
    scheme, particles, memory = simulation.scheme, particles_of(now.state), now.memory
    if simulation.flow.force is not None:
        kick_in = partial(_kick, now.state, dt)
        push = Push(kick_in(simulation.flow), kick_in)
        particles, memory = scheme.accelerated(particles, memory, now.cells, push)
    done = scheme.collide(seed, particles, memory, now.cells, now.state.majorants.ravel(), dt)
    tally, grid = done.tally, now.state.majorants.shape
    state = with_failure(
        with_particles(now.state, done.particles)._replace(majorants=tally.majorants.reshape(grid)),
        (tally.overrun, Status.STEP_TOO_LONG),
    )
    counts = Counts(tally.attempts, tally.collisions, tally.violations, jnp.int32(0))
    return now._replace(state=state, counts=now.counts.plus(counts), memory=done.memory)


def _kick(state: AnyState, dt: Array, flow: AnyFlow) -> Array:
    """The velocity that the flow's force adds to each particle in a time ``dt``."""
    force: Any = flow.force
    time, present = _time(state), particles_of(state).present
    push = jax.vmap(lambda x: jnp.asarray(force(x, time)).astype(dt.dtype))(state.positions)
    return (push if present is None else jnp.where(present[:, None], push, 0)) * dt


def _stabilise(seed: random.Seed, scheme: Carrying, live: Array, now: Progress) -> Progress:
    """Give back what collisions have lost, and smooth the weights afresh."""
    weights, memory, unstable = scheme.stabilised(
        seed, particles_of(now.state), now.memory, now.cells
    )
    weights, memory = select(live, (weights, memory), (now.state.weights, now.memory))
    state = with_failure(
        now.state,
        (memory.lacks_score, Status.NO_DERIVATIVE),
        (live & unstable, Status.WEIGHTS_UNSTABLE),
    )
    return now._replace(state=state._replace(weights=weights), memory=memory)


def resample_cells(
    seed: random.Seed, simulation: Simulation, moments: int, live: Any, now: Progress
) -> Progress:
    """Resample every cell, between two steps."""
    state, c0 = now.state, simulation.reference.speed
    own = random.bits(seed, _RESAMPLING, state.steps)
    cells = now.cells._replace(counts=jnp.where(live, now.cells.counts, np.int32(0)))
    c, failed = resampled(own, cells, state.velocities / c0, moments)
    state = state._replace(velocities=jnp.where(live, c * c0, state.velocities))
    zero = jnp.zeros_like(failed)
    return now._replace(state=state, counts=now.counts.plus(Counts(zero, zero, zero, failed)))
