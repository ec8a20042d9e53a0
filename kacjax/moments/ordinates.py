"""The kinetic equation itself, on discrete velocities along x with Chu's reduction across."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.moments import fluxes
from kacjax.moments import system as algebra
from kacjax.moments.checked import CheckedFlow, numpy_for
from kacjax.moments.flow import relaxation_time
from kacjax.moments.fluxes import Halves
from kacjax.moments.system import Columns, Frame, Moments, Shape, System

TAILS = 6.0
_MOST_MISMATCH = 2e-3
"""Of a Gaussian's mass, mean and variance on the nodes, before they are corrected."""
_MOST_NODES = 10**4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kinetic:
    """See :func:`kinetic`."""

    nodes: int | None = dataclasses.field(metadata={"static": True})


def kinetic(nodes: int | None = None) -> Kinetic:
    """No closure, but the kinetic equation itself on discrete velocities, as the reference.

    Args:
        nodes: How many values of v_x, an even number. They span the flow's states. The default
            is at least 48, and follows the flow; so a traced flow needs a number.
    """
    if nodes is not None and (nodes := checks.as_count("nodes", nodes, 8, _MOST_NODES)) % 2:
        raise ValueError(f"nodes must be even, got {nodes}")
    return Kinetic(nodes)


class Span(NamedTuple):
    """Estimates of what a flow will reach, from its start and its ends."""

    lowest: Any
    highest: Any
    """The range of the mean velocity."""
    hottest: Any
    coldest: Any
    """sqrt(theta)."""


def span(start: Frame, ends: Frame, components: int) -> Span:
    """Differences of pressure set the gas moving, and differences of velocity heat it."""
    xp = numpy_for(start, ends)
    n, u, w, theta = (xp.concatenate([a.ravel(), b]) for a, b in zip(start, ends, strict=True))
    thrust = n * (theta + u**2)
    imbalance = xp.log(thrust.max() / thrust.min())
    push = xp.minimum(0.35 * imbalance, 4) * xp.sqrt(theta.max())
    heat = ((xp.ptp(u) + 2 * push) ** 2 + xp.ptp(w) ** 2) / (4 * components)
    coldest = xp.sqrt(theta.min()) * xp.exp(-0.4 * imbalance / components)
    return Span(u.min() - push / 2, u.max() + push / 2, xp.sqrt(theta.max() + heat), coldest)


def default_nodes(flow: CheckedFlow, has_wall: bool, time: Any) -> int:
    """Nodes at most 0.8 of the coldest gas's standard deviation apart.

    In free flight each node carries its own copy of a jump, and the copies would show as stairs. So
    without walls, neighbours also drift apart by at most two cells before their molecules collide.
    """
    gas, cells = flow.gas, flow.start.density.shape[-1]
    if checks.is_traced(flow.start, flow.ends, gas, time):
        raise ValueError(
            "the flow or the time is traced, so the kinetic equation has no default number of "
            "nodes; give one, as in kj.moments.kinetic(64)"
        )
    reached = span(flow.start, flow.ends, gas.components)
    low, high = _bounds(reached, has_wall, np)
    needed = (high - low) / (0.8 * reached.coldest) * (math.pi / 2 if has_wall else 1)
    if not has_wall:
        flight = min(time, relaxation_time(gas) / flow.start.density.min(), 0.5 / reached.hottest)
        needed = max(needed, (high - low) * flight * cells / 2)
    return min(max(48, 16 * math.ceil(needed / 16)), _MOST_NODES)


def _bounds(reached: Span, has_wall: bool, xp: Any) -> tuple[Any, Any]:
    low, high = reached.lowest - TAILS * reached.hottest, reached.highest + TAILS * reached.hottest
    return (-xp.maximum(-low, high), xp.maximum(-low, high)) if has_wall else (low, high)


def velocity_grid(flow: CheckedFlow, nodes: int, has_wall: bool) -> tuple[Array, Array]:
    """Even nodes and their weights; or, as a wall makes f jump at v_x = 0, two Gauss rules."""
    low, high = _bounds(span(flow.start, flow.ends, flow.gas.components), has_wall, jnp)
    points, weights = (np.arange(nodes) + 0.5) / nodes, np.full(nodes, 1 / nodes)
    if has_wall:
        points, weights = np.polynomial.legendre.leggauss(nodes // 2)
        points, weights = np.append(points + 1, points + 3) / 4, np.tile(weights, 2) / 4
    points, weights = (x.astype(low.dtype)[:, None] for x in (points, weights))
    return low + (high - low) * points, (high - low) * weights


class KineticEquation(NamedTuple):
    """A state is an array over (the system's columns, nodes, cells), with the weights included."""

    system: System
    v: Array
    weights: Array
    ends: tuple[str, str] | None

    def first_memory(self, cells: int, dtype: np.dtype) -> None:
        return None

    def gaussian(self, frame: Frame, shape: Shape) -> tuple[Array, Array]:
        """A Gaussian in each cell with exactly these moments, and whether the nodes resolve it."""
        n, u, w, theta, stress, xy, yy_zz = (
            (x + 0 * frame.theta)[None]
            for x in (*frame, shape.stress, shape.shear_stress, shape.stress_yy_zz)
        )
        sigma = jnp.sqrt(theta * (1 + stress))
        c = (self.v - u) / sigma
        mass, resolved = _unit_normal(c, self.weights / sigma)
        mass *= n
        # Given v_x, v_y and v_z are normal, and only the mean of v_y depends on it.
        yy = theta * (1 + (yy_zz - stress) / 2 - xy**2 / (1 + stress))
        zz = theta * (1 - (yy_zz + stress) / 2)
        f = Columns(mass=mass, rr=(yy + zz) * mass, yy_zz=(yy - zz) * mass)
        if self.system.sheared:
            f = algebra.shifted_columns(f, w + theta * xy * c / sigma)
        return jnp.stack([getattr(f, name) for name in self.system.columns]), resolved

    def moments(self, state: Array) -> Moments:
        each = algebra.at_nodes(
            self.v, Columns(**dict(zip(self.system.columns, state, strict=True)))
        )
        sums = [getattr(each, name).sum(axis=0) for name in self.system.names]
        return self.system.unpack(jnp.stack(sums))

    def is_realizable(self, state: Array) -> Array:
        margins = algebra.margins(self.system, self.system.pack(self.moments(state)))
        return jnp.all((margins > 0) & (margins < jnp.inf), axis=0)

    def fastest(self, state: Array) -> Array:
        return abs(self.v).max()

    def half_fluxes(self, state: Array, memory: None) -> tuple[Halves, None, Array]:
        halves = Halves(*(state * part(self.v, 0)[None] for part in (jnp.maximum, jnp.minimum)))
        return halves, None, jnp.ones(state.shape[-1], bool)

    def face_fluxes(self, state: Array, halves: Halves, ratio: Array) -> Array:
        """Second-order upwind fluxes, with slopes that keep the mass and the energy positive."""
        slope, v = fluxes.limited_slope(state, self.ends is None), self.v[None]
        # The value at the face is not negative, and what leaves is no more than the cell holds.
        steepest = 2 * abs(state) * (1 / jnp.maximum(ratio * abs(v), 0.5) - 1)
        positive = np.isin(self.system.columns, ("mass", "rr"))[:, None, None]
        slope = jnp.where(positive, jnp.clip(slope, -steepest, steepest), slope)
        leaving = Halves(
            jnp.maximum(v, 0) * (state + slope / 2), jnp.minimum(v, 0) * (state - slope / 2)
        )
        return fluxes.at_faces(leaving, halves, self.ends, lambda flux: flux[0].sum(axis=0))


def _unit_normal(c: Array, weights: Array) -> tuple[Array, Array]:
    """Normal masses at the nodes c, times the quadratic that makes their moments 1, 0 and 1."""
    masses = weights * jnp.exp(-(c**2) / 2) / math.sqrt(2 * math.pi)
    m0, m1, m2, m3, m4 = (jnp.sum(masses * c**n, axis=0, keepdims=True) for n in range(5))
    # Elimination on the matrix of the moments m(i + j).
    mean, square = m1 / m0, m2 / m0
    variance, skew, flatness = m2 - mean * m1, m3 - mean * m2, m4 - square * m2
    quadratic = (1 - square + skew * mean / variance) / (flatness - skew**2 / variance)
    linear = -(mean + skew * quadratic) / variance
    constant = 1 / m0 - mean * linear - square * quadratic
    mismatch = abs(m0 - 1) + abs(m1) + abs(m2 - 1)
    return masses * (constant + c * (linear + c * quadratic)), mismatch[0] < _MOST_MISMATCH
