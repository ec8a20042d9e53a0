"""Find the multipliers together with a quadrature that can be trusted for them.

A first attempt uses one fixed grid. A problem that fails its check is hard. It gets rounds of
regridding and further attempts, and what those leave unsolved in one dimension goes to :mod:`far`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import far, pieces, tails
from kacjax.closure import grid as grids
from kacjax.closure.attempt import Problem, Search, attempt, residual
from kacjax.closure.basis import algebra_of
from kacjax.closure.batching import if_hard
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.moments import is_lopsided
from kacjax.closure.newton import NEWTON
from kacjax.closure.regrid import MOST_GROWTHS, is_at_rounding, regrid
from kacjax.closure.settings import Settings
from kacjax.core.loops import select
from kacjax.core.status import Status, first_failure

_ROUNDS = {1: 80, 2: 30, 3: 16}
_CHASE_STEPS = 100
_FEW_STEPS = 200
_MOST_STALLS = 4


def first_attempt(
    problem: Problem, box: Array, start: Array | None, skip: Array, settings: Settings
) -> Search:
    """From ``start`` or else the guess, on a plain grid over the box; unless told to ``skip``."""
    problem = problem._replace(family=problem.family.frozen())
    grid = grids.spanning(box, settings.nodes, settings.bounded)
    steps = jnp.where(skip, jnp.int32(settings.max_steps), jnp.int32(0))
    state = Search.before_any(problem.guess if start is None else start, grid, box, steps)
    state = attempt(problem, state, settings, first=True)
    if start is not None:
        # A grid that is too coarse for the density can only have made a good start worse.
        state = state._replace(multipliers=jnp.where(state.solved, state.multipliers, start))
    return state._replace(grid=stored(problem.family, grid, settings))


def stored(family: Family, grid: Grid, settings: Settings) -> Grid:
    """The grid in the shape that every solution of this family has, far peak or not."""
    if not _can_follow_peak(family, settings):
        return grid
    return grids.padded(grid, far.NODES * pieces.piece_count(family.basis.order))


def finish(problem: Problem, state: Search, settings: Settings) -> Search:
    """Go on with a problem that the first attempt has not solved. Others are left as they are."""
    problem = problem._replace(family=problem.family.frozen())
    family, can_chase = problem.family, _can_follow_peak(problem.family, settings)
    # Unless the steps are few, half of them are kept for following a far peak.
    share = max(settings.max_steps // 2, min(settings.max_steps, _CHASE_STEPS))
    limited = settings._replace(max_steps=share) if can_chase else settings
    state = state._replace(grid=jax.tree.map(lambda x: x[:, : settings.nodes], state.grid))
    rounds = partial(_rounds, settings=limited)
    if family.log_prior is not None:
        # A prior may close over a batch, which a custom batching rule cannot take apart.
        return rounds(problem, state)
    hard = _is_unfinished(state, limited)
    state = if_hard(hard, jax.jit(lambda _, *args: rounds(*args)), problem, state)
    state = state._replace(grid=stored(family, state.grid, settings))
    if not can_chase:
        return state

    @jax.jit
    def follow_peak(wanted: Array, family: Family, state: Search) -> Search:
        return lax.cond(wanted, lambda: _follow_peak(family, state, settings), lambda: state)

    # Symmetric moments to order 4 have no use for a far peak.
    wanted = (family.basis.order > 4) | is_lopsided(family.basis, family.target, settings.tolerance)
    wanted &= ~state.solved & (state.steps < settings.max_steps)
    return if_hard(wanted, follow_peak, family, state)


def _is_unfinished(state: Search, settings: Settings) -> Array:
    axes = len(state.box)
    spent = (state.steps >= settings.max_steps) | (state.rounds >= _ROUNDS[axes])
    escaped = state.leaks & state.converged & (state.growths >= MOST_GROWTHS[axes])
    return ~(state.solved | spent | escaped | (state.stalls >= _MOST_STALLS))


def _rounds(problem: Problem, state: Search, settings: Settings) -> Search:
    """Regrid and try again, until an attempt passes its check or there is no hope."""

    def again(state: Search) -> Search:
        return attempt(problem, regrid(problem, state, settings), settings, first=False)

    return lax.while_loop(partial(_is_unfinished, settings=settings), again, state)


def _can_follow_peak(family: Family, settings: Settings) -> bool:
    """Whether the exponent is a polynomial of even order on the whole line, in float64."""
    basis = family.basis
    line = settings.bounded == (False,) and family.target.dtype == np.float64
    plain = algebra_of(basis) is not None and family.log_prior is None and family.transport is None
    return line and plain and basis.order in range(4, 13, 2) and settings.optimizer is NEWTON


def _follow_peak(family: Family, state: Search, settings: Settings) -> Search:
    """The solution with a far peak, if one is found that passes the check; else the same state."""
    budget = jnp.minimum(settings.max_steps - state.steps, _CHASE_STEPS)
    coefficients, grid, steps = far.follow_peak(family, settings.tolerance / 8, budget)
    multipliers = far.as_multipliers(family, coefficients)
    log_partitions = family.dual(grid).integral.sums(multipliers).log_partitions
    finer = far.fitted(coefficients, 4 * far.NODES + 1)
    error = residual(tails.Density(family, multipliers, log_partitions), family.dual(finer))
    state = state._replace(steps=state.steps + steps)
    found = state._replace(
        multipliers=multipliers,
        grid=grids.padded(grid, state.grid.nodes.shape[1]),
        box=jnp.stack([finer.nodes.min(axis=1), finer.nodes.max(axis=1)], axis=1),
        residual=error,
        solved=jnp.bool_(True),
    )
    return select(error <= settings.far_tolerance, found, state)


def cause_of_failure(problem: Problem, found: Search, settings: Settings) -> Array:
    """The status of a search: OK, or what it was that stopped it."""
    family, far_out = problem.family.frozen(), found.leaks | found.escaping
    plain = family.transport is None and family.log_prior is None
    escapes = far_out & (found.growths > 0) & plain & jnp.isinf(problem.limits).any()
    escapes &= ~jnp.asarray(is_lopsided(family.basis, family.target, settings.tolerance))
    # Newton's method is judged between its rounds, which spares the problems that need only one.
    stalled = found.at_rounding if settings.optimizer is NEWTON else is_at_rounding(family, found)
    # Early steps raise far peaks that later ones remove. Many steps later, they are there to stay.
    more_steps_may_help = ~(far_out | (found.growths > 0)) | (settings.max_steps < _FEW_STEPS)
    return first_failure(
        (found.solved, Status.OK),
        (escapes, Status.NO_SOLUTION),
        (stalled & ~far_out, Status.PRECISION_LIMIT),
        (more_steps_may_help & ~stalled & (found.steps >= settings.max_steps), Status.STEP_LIMIT),
        (True, Status.UNRESOLVED),
    )
