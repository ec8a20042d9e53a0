"""The grid of the next attempt: packed around the density, in a box that is large enough."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import grid as grids
from kacjax.closure import tails
from kacjax.closure.attempt import NEWTON_STEPS, Problem, Search
from kacjax.closure.family import Family
from kacjax.closure.settings import Settings

MOST_GROWTHS = {1: 8, 2: 3, 3: 2}
_GROWTH = 1.5
_RETREATS = np.array([0, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1])


def regrid(problem: Problem, state: Search, settings: Settings) -> Search:
    """Pack the nodes around the density; first enlarge the box and restart, if it is too small."""
    family, limits, guess = problem
    axes, multipliers = len(state.box), state.multipliers
    log_partitions = family.dual(state.grid).integral.sums(multipliers).log_partitions
    density = tails.Density(family, multipliers, log_partitions)
    live = tails.live_cells(density, state.box, settings)
    pressed = jnp.any(live[:, np.array([0, -1])] & (state.box != limits))
    grow = (pressed & state.settled) | (state.leaks & state.converged)
    grow &= state.growths < MOST_GROWTHS[axes]
    box = jnp.where(grow, grids.widened(state.box, limits, _GROWTH), state.box)

    # A few guards in the dead stretches let the optimiser see mass that it would raise there.
    guards = settings.nodes // 6 if axes == 1 else 0
    grid = grids.packed(box, live, settings.nodes - guards, settings.bounded)
    if guards:
        dead = grids.packed(box, ~live, guards)
        grid = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), grid, dead)
    whole = grids.spanning(box, settings.nodes, settings.bounded)
    lost = grow | ~jnp.all(jnp.isfinite(log_partitions))
    grid = jax.tree.map(lambda a, b: jnp.where(lost | live.all(), a, b), whole, grid)
    # Where the new nodes expose a peak that the old ones missed, retreat towards the guess.
    retreats = _RETREATS.astype(box.dtype)[:, None]
    candidates = guess[None] + (1 - retreats) * jnp.nan_to_num(multipliers - guess)[None]
    values = lax.map(family.dual(grid).value, candidates)
    return state._replace(
        multipliers=candidates[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))],
        grid=grid,
        box=box,
        growths=state.growths + grow,
        stalls=jnp.where(state.converged & ~grow, state.stalls + 1, 0),
        at_rounding=is_at_rounding(family, state),
    )


def is_at_rounding(family: Family, state: Search) -> Array:
    """Whether a whole attempt has failed to converge, with errors that rounding explains."""
    x, points = family.on(state.grid)
    small = family.is_at_rounding(x, points, state.multipliers)
    return small & ~state.converged & (state.steps >= NEWTON_STEPS)
