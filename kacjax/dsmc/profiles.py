"""From sums over particles to profiles and wall fluxes."""

import itertools
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import linear
from kacjax.core.status import nan_unless_ok
from kacjax.dsmc.cells import Cells
from kacjax.dsmc.flow import Flow, Profiles, as_flow, reference_speed
from kacjax.dsmc.state import State, as_state, cells_of, share_of, traced_inputs
from kacjax.dsmc.weights import squared

_PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]], np.int32)
_EQUILIBRIUM = np.array([1, 0, 0, 0, 0.5, 0, 0, 0.5, 0, 0.5, 0, 0, 0])
SUMS = len(_EQUILIBRIUM)
_LEAST_REGRESSED = 5000


class WallFluxes(NamedTuple):
    """What the gas gives a unit area of each wall in unit time. The first axis is the wall."""

    pressure: Array
    shear_stress: Array
    """Shape (2, 2): along y and z."""
    heat_flux: Array
    """The energy, in the wall's own frame."""


def measure(flow: Flow, state: State) -> Profiles:
    """The profiles of a state at this instant.

    Central moments have Bessel's correction, so their means over replicas are unbiased wherever a
    cell holds three particles. What a cell holds too few particles to define is 0.
    """
    state = as_state(state)
    return _measure(traced_inputs(as_flow(flow)[0], state.dt.dtype), state)


@jax.jit
def _measure(flow: Flow, state: State) -> Profiles:
    found = profiles_of(flow, state, sums_of(flow, state, cells_of(flow, state)), 1)
    return jax.tree.map(lambda x: nan_unless_ok(state.status, x), found)


def sums_of(flow: Flow, state: State, cells: Cells, products: bool = False) -> Array:
    """Each cell's sums of 1, c, c c and c c^2, with c = v / c0, each counted 1 - W if weighted.

    With ``products``, the sums of W times each product of two of them follow.
    """
    terms = _terms(state.velocities / reference_speed(flow))
    if state.weights is None:
        return cells.sums(jnp.stack(terms, axis=1))
    rows = lax.optimization_barrier(jnp.stack(terms, axis=1))
    sums = cells.sums((1 - state.weights)[:, None] * rows)
    if not products:
        return sums
    pairs = state.weights[:, None, None] * rows[:, :, None] * rows[:, None]
    return jnp.concatenate([sums, cells.sums(pairs.reshape(len(rows), -1))], axis=1)


def _terms(c: Any) -> list[Any]:
    x = [c[:, axis] for axis in range(3)]
    return [1 + 0 * x[0], *x, *(x[i] * x[j] for i, j in _PAIRS), *(a * squared(c) for a in x)]


@cache
def _equilibrium_products() -> np.ndarray:
    """The mean of each product of two terms in equilibrium, by a rule that is exact for them."""
    nodes, shares = np.polynomial.hermite.hermgauss(4)
    points = np.array(list(itertools.product(range(4), repeat=3)))
    terms = np.stack(_terms(nodes[points]))
    return terms * (shares / shares.sum())[points].prod(axis=1) @ terms.T


def regressed(flow: Flow, state: State, sums: Array, samples: Array) -> Array:
    """Weighted sums, less the noise that shows in their ``products``, whose means are known.

    This fits f / f_eq - 1 to the terms, and integrates the fit. Its bias is about ten over the
    number of particles sampled in a cell, so it is kept for long averages.
    """
    plain, products = sums[:, :SUMS], sums[:, SUMS:].reshape(-1, SUMS, SUMS)
    known = _equilibrium_products() * (samples * flow.density / share_of(flow, state))
    fitted = jax.vmap(lambda a, b: linear.apply(known, linear.solve(a, b)))(products, plain)
    return jnp.where(known[0, 0] >= _LEAST_REGRESSED, fitted, plain)


def profiles_of(flow: Flow, state: State, sums: Array, samples: Any) -> Profiles:
    """The profiles of ``samples`` instants, from their added sums."""
    share, c0, dtype = share_of(flow, state), reference_speed(flow), sums.dtype
    if state.weights is None:
        n = sums[:, 0]
        density = n / samples * share
        second_factor = jnp.where(n > 1, n / (n - 1), 0)
        third_factor = jnp.where(n > 2, n / (n - 1) * n / (n - 2), 0)
        sums /= jnp.maximum(n, 1)[:, None]
    else:
        sums = _EQUILIBRIUM.astype(dtype)[None] + sums * (share / flow.density / samples)
        density, sums = flow.density * sums[:, 0], sums / sums[:, :1]
        second_factor = third_factor = jnp.ones_like(density)
    u, raw = sums[:, 1:4], sums[:, 4:10][:, _SYMMETRIC]
    second = raw - u[:, :, None] * u[:, None]
    trace = second[:, 0, 0] + second[:, 1, 1] + second[:, 2, 2]
    third = sums[:, 10:] - 2 * (second * u[:, None]).sum(axis=2) - u * (trace + squared(u))[:, None]
    pressure = density * flow.gas.boltzmann * flow.temperature
    return Profiles(
        density,
        c0 * u,
        flow.temperature * second_factor * trace * (2 / 3),
        (2 * pressure * second_factor)[:, None, None] * second,
        (pressure * c0 * third_factor)[:, None] * third,
    )


def wall_fluxes(flow: Flow, state: State, received: Array, steps: Array) -> WallFluxes:
    """The mean fluxes of ``steps`` steps."""
    width = flow.length / state.majorants.size
    duration = jnp.maximum(steps, 1).astype(received.dtype) * state.dt
    rates = received * (share_of(flow, state) * flow.gas.mass * width / duration)
    pressure = rates[:, 0] * np.array([-1, 1], rates.dtype)
    if state.weights is not None:
        pressure += flow.density * flow.gas.boltzmann * flow.temperature
    return WallFluxes(pressure, rates[:, 1:3], rates[:, 3])
