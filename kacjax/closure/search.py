"""Find the multipliers together with a quadrature that can be trusted for them.

A first attempt uses one fixed grid. Where a finer and wider grid disagrees with it, rounds follow
that repack the nodes around the density, and enlarge the box while mass presses on its sides.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import grid as grids
from kacjax.closure.basis import Basis
from kacjax.closure.dual import NEWTON, Descent, Optimizer, minimise
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply

_GROWTH = 1.5
_MOST_GROWTHS = {1: 8, 2: 3, 3: 2}
_ROUNDS = {1: 80, 2: 30, 3: 16}
_SCAN = {1: 4096, 2: 384, 3: 60}
_NEWTON_STEPS_A_ROUND = 20
_RETREATS = np.array([0, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1])
_MOST_STALLS = 4
_WIDER = 1.25
_CROWDED = 0.2
"""A grid is about to lose a peak when its squared masses sum to this, for each dimension."""


class Settings(NamedTuple):
    """What is static in a search."""

    nodes: int
    bounded: bool
    tolerance: float
    optimizer: Optimizer
    max_steps: int


class Search(NamedTuple):
    """The state after a round."""

    multipliers: Array
    grid: Grid
    box: Array
    residual: Array
    """The largest error in the mass or a moment, on the independent grid."""
    leaks: Array
    """Whether the density rises again far outside the box."""
    settled: Array
    """Whether the optimiser stopped for a reason other than its step limit."""
    converged: Array
    steps: Array
    rounds: Array
    growths: Array
    stalls: Array
    """Rounds in a row that converged in this box, and yet failed the check."""


def default_nodes(basis: Basis, bounded: bool, transport: bool) -> int:
    """Nodes along each axis."""
    if basis.dim == 1 and transport:
        return 512
    if basis.dim == 1:
        return (96 if basis.order <= 4 else 192) * (2 if bounded else 1)
    return {2: 72, 3: 40}[basis.dim] * (3 if bounded else 2) // 2


def first_box(basis: Basis, spread: Array, limits: Array) -> Array:
    """Wide enough for a Gaussian's moments of this order, within the support."""
    reach = (7 + basis.order / 4 if spread.dtype == np.float64 else 5.5 + basis.order / 4) * spread
    return _within(jnp.stack([-reach, reach], axis=1), limits)


def widened(box: Array, limits: Array, factor: float = _WIDER) -> Array:
    """By default, the box of the independent check. The density is 0 outside it."""
    return _within(box + (factor - 1) / 2 * (box - box[:, ::-1]), limits)


def _within(box: Array, limits: Array) -> Array:
    return jnp.clip(box, limits[:, :1], limits[:, 1:])


def search(family: Family, spread: Array, limits: Array, skip: Array, settings: Settings) -> Search:
    """Solve one problem on the support ``limits``, unless told to ``skip`` it."""
    family, box = family.frozen(), first_box(family.basis, spread, limits)
    grid = grids.spanning(box, settings.nodes, settings.bounded)
    zero, no = jnp.int32(0), jnp.bool_(False)
    steps = jnp.where(skip, jnp.int32(settings.max_steps), zero)
    start = family.start(spread)
    state = Search(start, grid, box, jnp.zeros_like(start[0]), no, no, no, steps, *[zero] * 3)
    state = _round(family, limits, state, settings, adapt=False)

    def adapt(family: Family, limits: Array, start: Array, state: Search) -> Search:
        def unfinished(state: Search) -> Array:
            dim = family.basis.dim
            spent = (state.steps >= settings.max_steps) | (state.rounds >= _ROUNDS[dim])
            escaped = state.leaks & state.converged & (state.growths >= _MOST_GROWTHS[dim])
            return ~(is_solved(state, settings) | spent | escaped | (state.stalls >= _MOST_STALLS))

        def again(state: Search) -> Search:
            state = _regrid(family, limits, start, state, settings)
            return _round(family, limits, state, settings, adapt=True)

        return lax.while_loop(unfinished, again, state)

    if family.log_prior is None:
        # Lanes take turns, so that the easy ones of a batch do not pay for its hard ones.
        adapt = jax.custom_batching.sequential_vmap(adapt)
    return adapt(family, limits, start, state)


def is_solved(state: Search, settings: Settings) -> Array:
    """Whether the independent check passed."""
    return (state.residual <= settings.tolerance) & ~state.leaks


def _round(family: Family, limits: Array, state: Search, settings: Settings, adapt: bool) -> Search:
    """Minimise on the present grid, and check the result on another."""
    dual, dim = family.on(state.grid), family.basis.dim
    budget = settings.max_steps - state.steps
    if settings.optimizer is NEWTON:
        budget = jnp.minimum(budget, _NEWTON_STEPS_A_ROUND)

    def converged(descent: Descent) -> Array:
        return family.error(descent.gradient) <= settings.tolerance / 8

    def going(descent: Descent) -> Array:
        crowded = jnp.sum(dual.masses(descent.multipliers) ** 2) > _CROWDED**dim
        return ~converged(descent) & (descent.steps < budget) & ~(crowded & (descent.steps > 0))

    found = minimise(dual, state.multipliers, settings.optimizer, going)
    multipliers, box = found.multipliers, widened(state.box, limits)
    log_partitions = dual.log_partitions(multipliers)
    count = 2 * settings.nodes + 1 if dim == 1 else 3 * settings.nodes // 2 + 1
    if adapt:
        live = _scan(family, box, multipliers, log_partitions, settings, margin=4)
        finer = family.on(grids.packed(box, live, count, settings.bounded))
    else:
        finer = family.on(grids.spanning(box, count, settings.bounded))
    masses = jnp.exp(finer.log_masses(multipliers, log_partitions))
    residual = jnp.maximum(family.error(apply(finer.features, masses)), abs(masses.sum() - 1))
    return state._replace(
        multipliers=multipliers,
        residual=residual,
        leaks=_leaks(family, box, limits, multipliers, log_partitions, settings.tolerance),
        settled=converged(found) | (found.steps < budget),
        converged=converged(found),
        steps=state.steps + found.steps,
        rounds=state.rounds + 1,
    )


def _floor(tolerance: float) -> float:
    """The log of a contribution to a moment that is too small to matter."""
    return math.log(tolerance) - 5


def _height(family: Family, x: Array, multipliers: Array, log_partitions: Array) -> Array:
    """The log of what the density at x adds to the highest moment."""
    growth = family.basis.order / 2 * jnp.log1p(jnp.sum(x**2, axis=0))
    return family.log_density(x, multipliers, log_partitions) + growth


def _scan(
    family: Family,
    box: Array,
    multipliers: Array,
    log_partitions: Array,
    settings: Settings,
    margin: float = 0,
) -> Array:
    """The live cells of a box."""
    dim = family.basis.dim
    x = grids.spanning(box, max(_SCAN[dim], 3 * settings.nodes // 2))
    height = _height(family, x.points(), multipliers, log_partitions)
    return grids.live_cells(height, dim, _floor(settings.tolerance) - margin)


def _leaks(
    family: Family,
    box: Array,
    limits: Array,
    multipliers: Array,
    log_partitions: Array,
    tolerance: float,
) -> Array:
    """Follow rays out of the box, as far as an error of ``tolerance`` could not raise the tail."""
    dim, order = family.basis.dim, family.basis.order
    steps = (-1, 1) if dim == 1 else (-1, -0.5, 0, 0.5, 1)
    sides = np.array([s for s in itertools.product(steps, repeat=dim) if max(map(abs, s)) == 1])
    sides = sides.T.astype(box.dtype)
    surface = box.mean(axis=1, keepdims=True) + sides * (box[:, 1:] - box[:, :1]) / 2
    farthest = min((0.01 / tolerance) ** (1 / max(order - 2, 1)), 1e6) / 10
    factors = np.geomspace(1, max(farthest, 1), 16).astype(box.dtype)
    x = (surface[:, :, None] * factors[None, None]).reshape(dim, -1)
    slack = 1e-4 * (box[:, 1:] - box[:, :1])
    inside = jnp.all((x > limits[:, :1] + slack) & (x < limits[:, 1:] - slack), axis=0)
    return jnp.any(inside & (_height(family, x, multipliers, log_partitions) > math.log(tolerance)))


def _regrid(
    family: Family, limits: Array, start: Array, state: Search, settings: Settings
) -> Search:
    """Pack the nodes around the density; first enlarge the box and restart, if it is too small."""
    dim, multipliers = family.basis.dim, state.multipliers
    log_partitions = family.on(state.grid).log_partitions(multipliers)
    live = _scan(family, state.box, multipliers, log_partitions, settings)
    pressed = jnp.any(live[:, np.array([0, -1])] & (state.box != limits))
    grow = (pressed & state.settled) | (state.leaks & state.converged)
    grow &= state.growths < _MOST_GROWTHS[dim]
    box = jnp.where(grow, widened(state.box, limits, _GROWTH), state.box)

    # A few guards in the dead stretches let the optimiser see mass that it would raise there.
    guards = settings.nodes // 6 if dim == 1 else 0
    grid = grids.packed(box, live, settings.nodes - guards, settings.bounded)
    if guards:
        dead = grids.packed(box, ~live, guards)
        grid = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), grid, dead)
    whole = grids.spanning(box, settings.nodes, settings.bounded)
    lost = grow | ~jnp.all(jnp.isfinite(log_partitions))
    grid = jax.tree.map(lambda a, b: jnp.where(lost | live.all(), a, b), whole, grid)
    # Where the new nodes expose a peak that the old ones missed, retreat towards the start.
    retreats = _RETREATS.astype(box.dtype)[:, None]
    candidates = start[None] + (1 - retreats) * jnp.nan_to_num(multipliers - start)[None]
    values = lax.map(family.on(grid).value, candidates)
    return state._replace(
        multipliers=candidates[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))],
        grid=grid,
        box=box,
        growths=state.growths + grow,
        stalls=jnp.where(state.converged & ~grow, state.stalls + 1, 0),
    )
