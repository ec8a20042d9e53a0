"""One attempt at a density: minimise the dual on a grid, and check the result on another."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kacjax.closure import grid as grids
from kacjax.closure import tails
from kacjax.closure.dual import Dual
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.minimum import Descent, minimise
from kacjax.closure.newton import NEWTON
from kacjax.closure.settings import Settings

NEWTON_STEPS = 20
"""The most in one attempt."""
_CROWDED = 0.2
"""A grid is about to lose a peak when its squared masses sum to this, for each axis."""


class Problem(NamedTuple):
    """What stays the same through a search."""

    family: Family
    limits: Array
    """The support: (low, high) for each axis of the grid."""
    guess: Array
    """Multipliers that are safe on any grid."""


class Search(NamedTuple):
    """The state after an attempt."""

    multipliers: Array
    grid: Grid
    box: Array
    residual: Array
    """The largest error in the mass or a moment, on the independent grid."""
    solved: Array
    """Whether the independent check passed."""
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
    escaping: Array
    """Whether the last round that converged leaked."""
    at_rounding: Array
    """Whether a whole round ended with errors that rounding explains, and yet too large."""

    @classmethod
    def before_any(cls, multipliers: Array, grid: Grid, box: Array, steps: Array) -> "Search":
        """The state that the first attempt starts from."""
        zero, no, residual = jnp.int32(0), jnp.bool_(False), jnp.zeros_like(multipliers[0])
        flags = ("solved", "leaks", "settled", "converged", "escaping", "at_rounding")
        counts = dict.fromkeys(("rounds", "growths", "stalls"), zero)
        return cls(
            multipliers, grid, box, residual, steps=steps, **counts, **dict.fromkeys(flags, no)
        )


def attempt(problem: Problem, state: Search, settings: Settings, first: bool) -> Search:
    """Minimise on the present grid, and check the result on a finer and wider one."""
    family, limits, axes = problem.family, problem.limits, len(state.box)
    dual = family.dual(state.grid, first)
    budget = settings.max_steps - state.steps
    if settings.optimizer is NEWTON:
        budget = jnp.minimum(budget, NEWTON_STEPS)

    def converged(descent: Descent) -> Array:
        return family.error(descent.gradient) <= settings.tolerance / 8

    def going(descent: Descent) -> Array:
        crowded = jnp.sum(dual.shares**2 * descent.aux.inverse_participation) > _CROWDED**axes
        # A packed grid always gets a step. A start too sharp for the plain one is not moved on it.
        crowded &= (descent.steps > 0) | first
        return ~converged(descent) & (descent.steps < budget) & ~crowded

    found = minimise(dual.value_and_sums, state.multipliers, settings.optimizer, going, True)
    density = tails.Density(family, found.multipliers, found.aux.log_partitions)
    box = grids.widened(state.box, limits)
    count = 2 * settings.nodes + 1 if axes == 1 else 3 * settings.nodes // 2 + 1
    if axes == 1 and family.is_opaque:
        count = max(count, tails.SCAN[1] + 1)
    rule = partial(grids.spanning, box)
    if not first:
        rule = partial(grids.packed, box, tails.live_cells(density, box, settings, margin=4))
    error = residual(density, family.dual(rule(count, settings.bounded), first))
    leaks = tails.leaks(density, box, limits, settings.tolerance)
    return state._replace(
        multipliers=found.multipliers,
        residual=error,
        solved=(error <= settings.tolerance) & ~leaks,
        leaks=leaks,
        settled=converged(found) | (found.steps < budget),
        converged=converged(found),
        steps=state.steps + found.steps,
        rounds=state.rounds + 1,
        escaping=jnp.where(converged(found), leaks, state.escaping),
    )


def residual(density: tails.Density, finer: Dual) -> Array:
    """The largest error in the mass or a moment, under another quadrature than the solver's.

    The density keeps the normalisation that the solver gave it. The derivative of its mass with
    respect to the multipliers is then its mean of H - mu.
    """

    def mass_and_penalty(multipliers: Array) -> tuple[Array, Array]:
        ratios = jnp.exp(finer.integral.sums(multipliers).log_partitions - density.log_partitions)
        mass = jnp.sum(finer.shares * ratios)
        return mass + finer.penalty(multipliers), mass

    errors, mass = jax.grad(mass_and_penalty, has_aux=True)(density.multipliers)
    return jnp.maximum(density.family.error(errors), abs(mass - 1))
