"""One time step: Hu and Shu's exponential Runge-Kutta method (arXiv:1807.03728).

It is a convex combination of relaxations and forward-Euler steps of transport. So it keeps what
they keep, and at Kn = 0 it is Heun's method for Euler's equations.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from kacjax.core.status import Status, first_failure
from kacjax.moments import system as algebra
from kacjax.moments.checked import CheckedFlow
from kacjax.moments.equations import MomentEquations
from kacjax.moments.flow import Gas, prandtl_number, relaxation_time
from kacjax.moments.ordinates import KineticEquation
from kacjax.moments.system import Frame

Equations: TypeAlias = MomentEquations | KineticEquation
COURANT = 0.8
STAGES = 2
_SHORTEST, _LONGEST = 1e-15, 1e15
"""Bounds on Kn, beyond which nothing changes, that keep 0 and infinity out of the arithmetic."""


class Ends(NamedTuple):
    """The Maxwellians at the ends, and what ``hold_mass`` needs."""

    states: Array
    """Along the last axis: two, or none if the flow is periodic."""
    mass: Array
    """That the flow started with."""
    gain: Array
    """The part of the density beyond x = 1 that is taken away for each unit of mass gained."""


def as_ends(states: Array, flow: CheckedFlow) -> Ends:
    """The ends, with about the gain that brings a shock to rest soonest.

    A smaller one lets it creep. A larger one reflects sound, which rings between it and the end.
    """
    mass, density = flow.start.density.mean(), flow.ends.density
    jump = 1 - density[0] / density[1] if len(density) else 1.0
    return Ends(states, mass, 1 / (mass * jnp.maximum(jump**2, 0.06)))


class Stepped(NamedTuple):
    """What a step gives."""

    state: Array
    memory: Any
    """The closure's, for each stage."""
    fluxes: Array
    """Through the faces, averaged over the step."""
    statuses: Array
    """Of each cell."""


def collision_rate(gas: Gas, frame: Frame) -> Array:
    """The pressure over the viscosity."""
    bounded = Gas(jnp.clip(gas.knudsen, _SHORTEST, _LONGEST), gas.omega)
    return frame.density * (2 * frame.theta) ** (1 - gas.omega) / relaxation_time(bounded)


def relax(equations: Equations, gas: Gas, state: Array, dt: Array) -> tuple[Array, Array]:
    """ES-BGK relaxation, exact for the stress and the heat flux, and whether it was resolved.

    f relaxes at Pr p / mu towards a Gaussian whose stress itself decays. That Gaussian is replaced
    by the one with its mean stress over the interval.
    """
    frame, shape = algebra.frame_and_shape(equations.system, equations.moments(state))
    times = jnp.maximum(collision_rate(gas, frame) * dt, _SHORTEST)
    prandtl = prandtl_number(gas)
    replaced = -jnp.expm1(-prandtl * times)
    part = (1 - replaced) * jnp.expm1((prandtl - 1) * times) / replaced
    target, resolved = equations.gaussian(frame, algebra.gaussian(shape, part))
    return state + jnp.broadcast_to(replaced, state.shape) * (target - state), resolved


def with_ends(equations: Equations, state: Array, ends: Ends) -> Array:
    """The cells between the states of the two ends, if the flow has any."""
    left, right = ends.states[..., :1], ends.states[..., 1:]
    if equations.ends == ("fixed", "held"):
        right *= 1 - jnp.tanh(ends.gain * (equations.moments(state).mass.mean() - ends.mass))
    return jnp.concatenate([left, state, right], axis=-1)


def longest_step(equations: Equations, state: Array, ends: Ends) -> Array:
    """In which nothing crosses more than a part ``COURANT`` of a cell."""
    return COURANT / (state.shape[-1] * equations.fastest(with_ends(equations, state, ends)))


def step(
    equations: Equations, gas: Gas, ends: Ends, start: Array, memory: Any, dt: Array
) -> Stepped:
    """Advance every cell by dt."""
    ratio = dt * start.shape[-1]

    def stage(state: Array, memory: Any) -> tuple[Array, Any]:
        state, resolved = relax(equations, gas, state, dt / 3)
        halves, memory, solved = equations.half_fluxes(with_ends(equations, state, ends), memory)
        if equations.ends is not None:
            solved = solved[1:-1] & solved[0] & solved[-1]
        fluxes = equations.face_fluxes(state, halves, ratio)
        state -= ratio * jnp.diff(fluxes)
        return state, (memory, fluxes, resolved & solved, equations.is_realizable(state))

    moved, (memory, fluxes, solved, realizable) = lax.scan(stage, start, memory, length=STAGES)
    stayed, _ = relax(equations, gas, start, 2 * dt / 3)
    state, resolved = relax(equations, gas, (moved + stayed) / 2, dt / 3)
    # One failure spoils the neighbours in the next stage, so only the earliest kind is reported.
    statuses = jnp.zeros(resolved.shape, jnp.int32)
    grid, lost = Status.VELOCITY_GRID, Status.REALIZABILITY_LOST
    in_turn = [x for n in range(STAGES) for x in ((solved[n], grid), (realizable[n], lost))]
    for good, code in reversed([*in_turn, (resolved, grid)]):
        statuses = jnp.where(good.all(), statuses, first_failure((~good, code)))
    return Stepped(state, memory, fluxes.mean(axis=0), statuses)
