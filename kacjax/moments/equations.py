"""The moment equations under a closure: their states, fluxes and relaxation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import lane_max
from kacjax.moments import fluxes
from kacjax.moments import system as algebra
from kacjax.moments.closure import Closure
from kacjax.moments.fluxes import Halves
from kacjax.moments.system import Columns, Frame, Moments, Shape, System

_KEPT = 0.1
"""The second-order part of a step leaves at least this part of each first-order margin."""


class MomentEquations(NamedTuple):
    """A state is an array over (the system's moments, cells)."""

    system: System
    closure: Closure
    ends: tuple[str, str] | None

    def first_memory(self, cells: int, dtype: np.dtype) -> Any:
        return self.closure.first_memory(self.system, cells, dtype)

    def gaussian(self, frame: Frame, shape: Shape) -> tuple[Array, Array]:
        """The state of a Gaussian in each cell, and whether the equations can hold it."""
        state = self.system.pack(algebra.moments_of(frame, shape, self.system.components))
        return state, jnp.ones(state.shape[1:], bool)

    def moments(self, state: Array) -> Moments:
        return self.system.unpack(state)

    def is_realizable(self, state: Array) -> Array:
        margins = algebra.margins(self.system, state)
        return jnp.all((margins > 0) & (margins < jnp.inf), axis=0)

    def fastest(self, state: Array) -> Array:
        frame, _ = algebra.frame_and_shape(self.system, self.moments(state))
        return jnp.max(abs(frame.u) + self.closure.reach * jnp.sqrt(frame.theta))

    def half_fluxes(self, state: Array, memory: Any) -> tuple[Halves, Any, Array]:
        """Each cell's, with the closure's new memory and whether it found a distribution."""
        system = self.system
        frame, shape = algebra.frame_and_shape(system, self.moments(state))
        found = self.closure.distribution(system, shape, memory)
        density, u, theta = frame.density[None], frame.u[None], frame.theta[None]
        sigma, unit = jnp.sqrt(theta), found.named(system)
        powers = Columns(mass=0, y=1, rr=2, yy_zz=2, y_rr=3, rr_rr=4)
        f = Columns(*(density * sigma**n * x for n, x in zip(powers, unit, strict=True)))
        if system.sheared:
            f = algebra.shifted_columns(f, frame.w[None])
        v = u + sigma * found.nodes.astype(state.dtype)[:, None]
        carried = system.pack(algebra.at_nodes(v, f))
        right = v * self.closure.rightward(found.nodes, (-u / sigma)[0])
        halves = Halves(*(jnp.sum(carried * speed[None], axis=1) for speed in (right, v - right)))
        return halves, found.memory, found.solved

    def face_fluxes(self, state: Array, halves: Halves, ratio: Array) -> Array:
        """Second-order fluxes, blended with first-order ones where realizability needs it.

        ``ratio`` is the time step over a cell's width.
        """
        periodic = self.ends is None
        own = fluxes.without_ends(halves, periodic)
        right, left = (fluxes.limited_slope(x, periodic) for x in own)
        leaving = Halves(own.right + right / 2, own.left - left / 2)
        first, second = (fluxes.at_faces(x, halves, self.ends, _mass) for x in (own, leaving))
        extra = second - first
        # A step is the mean of two, each with twice the extra flux through one face of the cell.
        safe = (state - ratio * jnp.diff(first))[:, None]
        changes = 2 * ratio * jnp.stack([extra[:, :-1], -extra[:, 1:]], axis=1)
        by_left, by_right = _realizable_part(self.system, safe, changes)
        before, after = (
            (by_right[-1:], by_left[:1]) if periodic else 2 * (jnp.ones_like(by_left[:1]),)
        )
        part = jnp.minimum(jnp.concatenate([before, by_right]), jnp.concatenate([by_left, after]))
        return first + part[None] * extra


def _mass(flux: Array) -> Array:
    return flux[0]


def _realizable_part(system: System, safe: Array, change: Array) -> Array:
    """A part of ``change``, up to 1, that can be added to realizable states.

    A concave margin lies above its chord, so each in turn cuts the part to where the chord allows.
    """
    before = algebra.margins(system, safe)
    whole = jnp.ones(change.shape[1:], change.dtype)

    def cut(part: Array, n: Array) -> tuple[Array, None]:
        after = algebra.margins(system, safe + part[None] * change)[n]
        room, used = jnp.maximum((1 - _KEPT) * before[n], 0), before[n] - after
        return part * jnp.where(used > room, room / jnp.where(used > room, used, 1), 1), None

    @jax.checkpoint
    def limited() -> Array:
        return lax.scan(cut, whole, jnp.arange(len(before)))[0]

    needed = jnp.any(algebra.margins(system, safe + change) < _KEPT * before)
    return lax.cond(lane_max(needed), limited, lambda: whole)
