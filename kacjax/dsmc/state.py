"""The state of one replica, and the checks of a state that a user hands in."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.status import Status, first_failure
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.plane.checked import CheckedPlane
from kacjax.dsmc.plane.mesh import mesh_of
from kacjax.dsmc.room import is_open


class State(NamedTuple):
    """Particles, in the flow's units. You may replace their ``positions`` and ``velocities``."""

    positions: Array
    """Shape (particles,), or (particles, 2) in a plane."""
    velocities: Array
    """Shape (particles, 3)."""
    weights: Array | None
    """f_eq / f under variance reduction, else None."""
    majorants: Array
    """Each cell's bound on the relative speed. It has the shape of the grid."""
    dt: Array
    steps: Array
    """How many have been taken. The time is ``steps * dt``."""
    status: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nominal:
    """The ``particles`` that an open flow was given. It sets shapes, so it is not a leaf."""

    particles: int


class OpenState(NamedTuple):
    """The :class:`State` of a flow with an opening. Its arrays have ``room`` places."""

    positions: Array
    velocities: Array
    weights: Array | None
    majorants: Array
    dt: Array
    steps: Array
    status: Array
    present: Array
    """Which places hold a particle."""
    share: Array
    """The density that one particle gives a whole cell."""
    nominal: Nominal


AnyState = State | OpenState
SameState = TypeVar("SameState", bound=AnyState)
"""A function gives back the kind of state that it was given."""


def particles_of(state: AnyState) -> Particles:
    """The part of a state that has an entry for each particle."""
    present = state.present if isinstance(state, OpenState) else None
    return Particles(state.positions, state.velocities, state.weights, present)


def with_particles(state: Any, particles: Particles) -> Any:
    """The state with these particles."""
    return state._replace(**{name: x for name, x in particles._asdict().items() if x is not None})


def with_failure(state: Any, *cases: tuple[Any, Status]) -> Any:
    """The state with the first of these failures that holds, unless it has failed before."""
    status = jnp.where(state.status == Status.OK, first_failure(*cases), state.status)
    return state._replace(status=status)


def as_state(flow: AnyFlow, state: Any) -> Any:
    """A state whose arrays agree in shape and precision, with each other and with the flow."""
    if not isinstance(state, AnyState):
        raise ValueError(f"state must be what kj.dsmc.init returned, got {state!r}")
    in_plane = isinstance(flow, CheckedPlane)
    if state.majorants.ndim != 1 + in_plane:
        raise ValueError(f"state was made for a flow in {state.majorants.ndim} dimensions")
    if isinstance(state, OpenState) != is_open(flow):
        made_for = "an open" if isinstance(state, OpenState) else "a closed"
        raise ValueError(f"state was made for {made_for} flow, which this one is not")
    x, v = (jnp.asarray(a, state.dt.dtype) for a in (state.positions, state.velocities))
    if x.ndim < 1 or x.shape[1:] != (2,) * in_plane or v.shape != (len(x), 3):
        raise ValueError(
            f"state must hold {'(n, 2)' if in_plane else 'n'} positions and (n, 3) velocities, "
            f"got {x.shape} and {v.shape}"
        )
    state = state._replace(positions=x, velocities=v)
    if isinstance(state, State):
        return state
    if jnp.shape(state.present) != (len(x),):
        raise ValueError(
            f"state.present must have shape {(len(x),)}, got {jnp.shape(state.present)}"
        )
    state = state._replace(present=jnp.asarray(state.present, bool))
    return with_particles(state, particles_of(state).without(~state.present))


def ready_to_step(flow: AnyFlow, state: Any, valid: Any) -> Any:
    """The state, failed unless the arguments are ``valid`` and its particles belong in the flow."""
    x, v, _, present = particles_of(state)
    if isinstance(flow, CheckedPlane):
        size = np.array([flow.layout.size], x.dtype)
        inside = ((x >= 0) & (x <= size * (1 + 1e-6))).all(axis=1) & ~_in_a_body(flow, state)
        place = "in the box and outside its bodies"
    else:
        inside, place = (x >= 0) & (x <= flow.length * (1 + 1e-6)), "from 0 to the length"
    sound = jnp.all(inside, where=present) & jnp.isfinite(v).all()
    misplaced = (state.status == Status.OK) & ~sound
    if not checks.is_traced(misplaced) and misplaced:
        raise ValueError(f"state must have positions {place}, and finite velocities")
    return with_failure(state, (misplaced | jnp.logical_not(valid), Status.INVALID_ARGUMENT))


def _in_a_body(flow: CheckedPlane, state: AnyState) -> Any:
    """Exactly, for concrete positions. Traced ones are found only in cells that hold no gas."""
    layout, x, shape = flow.layout, state.positions, state.majorants.shape
    if not layout.polygons:
        return np.False_
    if checks.is_traced(x):
        i, j = (
            (x * (np.array([shape]) / np.array([layout.size])).astype(x.dtype)).astype(np.int32).T
        )
        return jnp.asarray(mesh_of(layout, shape).areas == 0).at[i, j].get(mode="clip")
    import shapely

    solid = shapely.MultiPolygon([body.shape for body in layout.polygons])
    return shapely.contains_xy(solid, *np.asarray(x, float).T)
