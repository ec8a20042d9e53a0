"""Find the multipliers together with a quadrature that can be trusted for them.

A first attempt uses one fixed grid. Where a finer and wider grid disagrees with it, rounds follow
that repack the nodes around the density, and enlarge the box while mass presses on its sides.
What they leave unsolved in one dimension goes to :mod:`far`.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import far, pieces
from kacjax.closure import grid as grids
from kacjax.closure.basis import Basis, algebra_of
from kacjax.closure.batching import axes_of, if_hard
from kacjax.closure.dual import Descent, Optimizer, minimise
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply
from kacjax.closure.moments import is_lopsided, mean_and_variances
from kacjax.closure.keeping_newton import NEWTON
from kacjax.core.loops import lane_max, select
from kacjax.core.status import Status, first_failure

_GROWTH = 1.5
_MOST_GROWTHS = {1: 8, 2: 3, 3: 2}
_ROUNDS = {1: 80, 2: 30, 3: 16}
_SCAN = {1: 4096, 2: 384, 3: 60}
_PROBES = {1: 4096, 2: 512, 3: 128}
_NEWTON_STEPS_A_ROUND = 20
_CHASE_STEPS = 100
_FEW_STEPS = 200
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
    far_tolerance: float
    """For a density with a far peak, whose mass the multipliers' last digits move."""
    optimizer: Optimizer
    max_steps: int


class Search(NamedTuple):
    """The state after a round."""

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


def default_nodes(basis: Basis, bounded: bool, transport: bool, prior: bool = False) -> int:
    """Nodes along each axis."""
    if basis.dim == 1 and prior:
        return 1024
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
    residual = jnp.zeros_like(start[0])
    state = Search(start, grid, box, residual, no, no, no, no, steps, zero, zero, zero, no, no)
    if not _can_chase(family, settings):
        return _rounds(family, limits, start, state, settings)

    # Unless the steps are few, half of them are kept for the chase.
    share = max(settings.max_steps // 2, min(settings.max_steps, _CHASE_STEPS))
    state = _rounds(family, limits, start, state, settings._replace(max_steps=share))
    count = far.NODES * pieces.piece_count(family.basis.order)
    state = state._replace(grid=grids.padded(state.grid, count))
    # Symmetric moments to order 4 have no use for a far peak.
    hopeful = (family.basis.order > 4) | is_lopsided(
        family.basis, family.target, settings.tolerance
    )
    wanted = hopeful & ~state.solved & (state.steps < settings.max_steps)

    @jax.jit
    def chase(wanted: Array, family: Family, state: Search) -> Search:
        return lax.cond(wanted, lambda: _chase(family, state, settings), lambda: state)

    return if_hard(wanted, chase, family, state)


def cause_of_failure(family: Family, found: Search, limits: Array, settings: Settings) -> Array:
    """The status of a search: OK, or what it was that stopped it."""
    family, far_out = family.frozen(), found.leaks | found.escaping
    plain = family.transport is None and family.log_prior is None
    escapes = far_out & (found.growths > 0) & plain & jnp.isinf(limits).any()
    escapes &= ~jnp.asarray(is_lopsided(family.basis, family.target, settings.tolerance))
    # Newton's method is judged between its rounds, which spares the problems that need only one.
    stalled = found.at_rounding if settings.optimizer is NEWTON else _is_at_rounding(family, found)
    # Early steps raise far peaks that later ones remove. Many steps later, they are there to stay.
    hopeful = ~(far_out | (found.growths > 0)) | (settings.max_steps < _FEW_STEPS)
    return first_failure(
        (found.solved, Status.OK),
        (escapes, Status.NO_SOLUTION),
        (stalled & ~far_out, Status.PRECISION_LIMIT),
        (hopeful & ~stalled & (found.steps >= settings.max_steps), Status.STEP_LIMIT),
        (True, Status.UNRESOLVED),
    )


def _is_at_rounding(family: Family, state: Search) -> Array:
    dual, multipliers = family.on(state.grid), state.multipliers
    small = family.is_at_rounding(state.grid.points(), dual.masses(multipliers), dual, multipliers)
    return small & ~state.converged & (state.steps >= _NEWTON_STEPS_A_ROUND)


def _rounds(
    family: Family, limits: Array, start: Array, state: Search, settings: Settings
) -> Search:
    """Run rounds until one passes the check, or there is no hope."""
    dim = family.basis.dim

    def unfinished(state: Search) -> Array:
        spent = (state.steps >= settings.max_steps) | (state.rounds >= _ROUNDS[dim])
        escaped = state.leaks & state.converged & (state.growths >= _MOST_GROWTHS[dim])
        return ~(state.solved | spent | escaped | (state.stalls >= _MOST_STALLS))

    def loop(family: Family, limits: Array, start: Array, state: Search) -> Search:
        def again(state: Search) -> Search:
            adapt = lane_max(state.rounds > 0)
            regrid = partial(_regrid, family, limits, start, settings=settings)
            state = lax.cond(adapt, regrid, lambda state: state, state)
            return _round(family, limits, state, settings, adapt)

        return lax.while_loop(unfinished, again, state)

    def lane(family: Family, limits: Array, start: Array, state: Search) -> Search:
        """A batch makes its first attempt together. Only its hard problems then go on."""
        state = _round(family, limits, state, settings, adapt=False)
        problem = family, limits, start
        return if_hard(unfinished(state), lambda _, p, state: shared(*p, state), problem, state)

    if family.log_prior is not None:
        # A prior may close over a batch, which a custom rule cannot take apart.
        return loop(family, limits, start, state)
    shared = jax.jit(loop)
    run = jax.custom_batching.custom_vmap(shared)

    @run.def_vmap
    def _(_size: int, batched: Any, *args: Any) -> tuple[Search, Any]:
        found = jax.vmap(lane, axes_of(batched))(*args)
        return found, jax.tree.map(lambda _: True, found)

    return run(family, limits, start, state)


def _round(
    family: Family, limits: Array, state: Search, settings: Settings, adapt: Array | bool
) -> Search:
    """Minimise on the present grid, and check the result on another."""
    dual, dim = family.on(state.grid), family.basis.dim
    budget = settings.max_steps - state.steps
    if settings.optimizer is NEWTON:
        budget = jnp.minimum(budget, _NEWTON_STEPS_A_ROUND)

    def converged(descent: Descent) -> Array:
        return family.error(descent.gradient) <= settings.tolerance / 8

    def going(descent: Descent) -> Array:
        crowded = jnp.sum(descent.point.masses(dual.shares) ** 2) > _CROWDED**dim
        return ~converged(descent) & (descent.steps < budget) & ~(crowded & (descent.steps > 0))

    found = minimise(dual, state.multipliers, settings.optimizer, going)
    multipliers, box = found.multipliers, widened(state.box, limits)
    log_partitions = found.point.log_partitions()
    count = 2 * settings.nodes + 1 if dim == 1 else 3 * settings.nodes // 2 + 1
    if dim == 1 and _is_opaque(family):
        count = max(count, _SCAN[1] + 1)

    def packed() -> Grid:
        live = _scan(family, box, multipliers, log_partitions, settings, margin=4)
        return grids.packed(box, live, count, settings.bounded)

    plain = partial(grids.spanning, box, count, settings.bounded)
    finer = plain() if adapt is False else lax.cond(adapt, packed, plain)
    residual = _residual(family, finer, multipliers, log_partitions)
    leaks = _leaks(family, box, limits, multipliers, log_partitions, settings.tolerance)
    return state._replace(
        multipliers=multipliers,
        residual=residual,
        solved=(residual <= settings.tolerance) & ~leaks,
        leaks=leaks,
        settled=converged(found) | (found.steps < budget),
        converged=converged(found),
        steps=state.steps + found.steps,
        rounds=state.rounds + 1,
        escaping=jnp.where(converged(found), leaks, state.escaping),
    )


def _is_opaque(family: Family) -> bool:
    """Whether a user's function is in the exponent. It may have a peak anywhere."""
    return family.log_prior is not None or algebra_of(family.basis) is None


def _residual(family: Family, grid: Grid, multipliers: Array, log_partitions: Array) -> Array:
    """The largest error in the mass or a moment, on a grid other than the solver's."""
    finer = family.on(grid)
    masses = jnp.exp(finer.log_masses(multipliers, log_partitions))
    return jnp.maximum(family.error(apply(finer.features, masses)), abs(masses.sum() - 1))


def _can_chase(family: Family, settings: Settings) -> bool:
    """Whether the exponent is a polynomial of even order on the whole line, in float64."""
    basis = family.basis
    line = basis.dim == 1 and not settings.bounded and family.target.dtype == np.float64
    plain = algebra_of(basis) is not None and family.log_prior is None and family.transport is None
    return line and plain and basis.order in range(4, 13, 2) and settings.optimizer is NEWTON


def _chase(family: Family, state: Search, settings: Settings) -> Search:
    """The solution with a far peak, if one is found that passes the check; else the same state."""
    budget = jnp.minimum(settings.max_steps - state.steps, _CHASE_STEPS)
    coefficients, grid, steps = far.chase(family, settings.tolerance / 8, budget)
    multipliers = far.as_multipliers(family, coefficients)
    finer = far.fitted(coefficients, 4 * far.NODES + 1)
    residual = _residual(family, finer, multipliers, family.on(grid).log_partitions(multipliers))
    state = state._replace(steps=state.steps + steps)
    found = state._replace(
        multipliers=multipliers,
        grid=grids.padded(grid, state.grid.nodes.shape[1]),
        box=jnp.stack([finer.nodes.min(axis=1), finer.nodes.max(axis=1)], axis=1),
        residual=residual,
        solved=jnp.bool_(True),
    )
    return select(residual <= settings.far_tolerance, found, state)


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
    """Whether the density rises along rays out of the box, by more than ``tolerance`` explains."""
    dim, order = family.basis.dim, family.basis.order
    steps = (-1, 1) if dim == 1 else (-1, -0.5, 0, 0.5, 1)
    sides = np.array([s for s in itertools.product(steps, repeat=dim) if max(map(abs, s)) == 1])
    sides = sides.T.astype(box.dtype)
    surface = box.mean(axis=1, keepdims=True) + sides * (box[:, 1:] - box[:, :1]) / 2
    farthest = min((0.01 / tolerance) ** (1 / max(order - 2, 1)), 1e6) / 10
    near = np.geomspace(1, max(farthest, 1), _PROBES[dim] if _is_opaque(family) else 16)
    # At high orders that is not far enough: a tail that falls steeply can still turn up.
    longer = order > 4 and algebra_of(family.basis) is not None
    beyond = near[-1] * np.geomspace(1, 1000, 129 if dim == 1 else 9)[1:] if longer else near[:0]
    factors = np.append(near, beyond).astype(box.dtype)
    x = (surface[:, :, None] * factors[None, None]).reshape(dim, -1)
    slack = 1e-4 * (box[:, 1:] - box[:, :1])
    inside = jnp.all((x > limits[:, :1] + slack) & (x < limits[:, 1:] - slack), axis=0)
    height = _height(family, x, multipliers, log_partitions)
    if longer:
        # Out there, the solver's own error in the highest multipliers must be allowed for.
        variances = mean_and_variances(family.basis, family.target)[1]
        doubt = 50 * tolerance * jnp.sum(x**2 / variances[:, None], axis=0) ** (order / 2)
        height -= jnp.where(np.tile(factors > factors[near.size - 1], sides.shape[1]), doubt, 0)
    return jnp.any(inside & (height > math.log(tolerance)))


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
        at_rounding=_is_at_rounding(family, state),
    )
