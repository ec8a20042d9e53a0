"""Time steps: half the collisions and force, a free flight, and the other half (Strang)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import compensated_add
from kacjax.core.loops import repeat, select, when
from kacjax.core.status import Status, first_failure
from kacjax.dsmc import weights as reduction
from kacjax.dsmc.cells import Cells
from kacjax.dsmc.collisions import collide
from kacjax.dsmc.flow import Flow, as_flow, reference_speed
from kacjax.dsmc.regeneration import MOMENT_SETS, regenerate
from kacjax.dsmc.slab import Swarm, fly
from kacjax.dsmc.state import State, as_state, cells_of, share_of, traced_inputs

MAX_STEPS = 2**30
_FLIGHT, _COLLISIONS, _OPENING, _RESAMPLING = range(4)
_SMOOTHING = 8 * random.SLOT_WIDTH


class Counts(NamedTuple):
    """What happened. They are floats, since they outgrow 32-bit integers."""

    attempts: Array
    collisions: Array
    violations: Array
    """Attempts that passed their cell's majorant. Above 1e-3 of the attempts, they cause bias."""
    failed_cells: Array
    """Cross-entropy solves and resamplings that failed. Such a cell is left as it was."""


class Cure(NamedTuple):
    """Which of the two remedies the equilibrium weights get."""

    smoothing: bool
    entropy: bool


class Ledger(NamedTuple):
    """Running sums: the four counts, then what the walls have received."""

    high: Array
    low: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Ledger":
        return cls(jnp.zeros(12, dtype), jnp.zeros(12, dtype))

    def add(self, counts: Any = (0, 0, 0, 0), received: Any = (0,) * 8) -> "Ledger":
        terms = [jnp.asarray(part, self.high.dtype).ravel() for part in (counts, received)]
        return Ledger(*compensated_add(self, jnp.concatenate(terms)))

    @property
    def counts(self) -> Counts:
        return Counts(*self.high[:4])

    @property
    def received(self) -> Array:
        return self.high[4:].reshape(2, 4)


class Progress(NamedTuple):
    """A state on its way, with its index by cell."""

    state: State
    cells: Cells
    ledger: Ledger


def step(
    key: Array,
    flow: Flow,
    state: State,
    steps: ArrayLike = 1,
    *,
    smoothing: bool = True,
    entropy: bool = True,
) -> tuple[State, Counts]:
    """Advance a state. One call for many steps is faster than many calls.

    Args:
        key: A PRNG key. The step's number is mixed in, so one key can serve a whole run.
        flow: The flow that the state was made for.
        state: From :func:`init`, or an earlier step.
        steps: How many to take.
        smoothing: Under variance reduction, smooth the weights that collide. Without, they diverge.
        entropy: Then restore their moments by cross-entropy. Without, the results are biased.

    >>> import jax, kacjax as kj
    >>> flow, key = kj.dsmc.couette(1.0), jax.random.key(0)
    >>> state, counts = kj.dsmc.step(key, flow, kj.dsmc.init(key, flow), 10)
    >>> int(state.steps), bool(counts.collisions > 0)
    (10, True)
    """
    steps, whole = checks.as_traced_count("steps", steps, 0, MAX_STEPS)
    key, flow, state = prepared(key, flow, state, whole)
    return _step(key, flow, state, steps, Cure(bool(smoothing), bool(entropy)))


@partial(jax.jit, static_argnums=4)
def _step(key: Array, flow: Flow, state: State, steps: Array, cure: Cure) -> tuple[State, Counts]:
    done = advance(streams(key), flow, begin(flow, state), steps, cure)
    return done.state, done.ledger.counts


def resample(key: Array, flow: Flow, state: State, moments: int = 13) -> tuple[State, Counts]:
    """Give each cell's particles new velocities from the Wasserstein-entropy closure.

    They match the cell's set of 5, 10, 13 (to the heat flux), 14 or 35 (to fourth order)
    ``moments``. Mass, momentum and energy are conserved to rounding.
    """
    key, flow, state = prepared(key, flow, state, True)
    return _resample(key, flow, state, as_moment_set("moments", moments, state))


@partial(jax.jit, static_argnums=3)
def _resample(key: Array, flow: Flow, state: State, moments: int) -> tuple[State, Counts]:
    done = renew(streams(key), flow, begin(flow, state), moments)
    return done.state, done.ledger.counts


def as_moment_set(name: str, moments: Any, state: State) -> int:
    """The size of a moment set that this state can be resampled with."""
    if state.weights is not None:
        raise ValueError("resampling cannot be used with variance_reduction, as it loses f")
    if checks.as_count(name, moments) not in MOMENT_SETS:
        raise ValueError(f"{name} must be 5, 10, 13, 14 or 35, got {moments}")
    return int(moments)


def prepared(key: Any, flow: Any, state: Any, valid: Any) -> tuple[Array, Flow, State]:
    """The checked arguments of a function that takes a state."""
    key, (flow, sound), state = checks.as_key(key), as_flow(flow), as_state(state)
    x, failed = state.positions, state.status != Status.OK
    astray = ~failed & ~jnp.all((x >= 0) & (x <= flow.length * (1 + 1e-6)))
    astray |= ~failed & ~jnp.isfinite(state.velocities).all()
    if not checks.is_traced(astray) and astray:
        raise ValueError("state must have positions from 0 to the length, and finite velocities")
    status = first_failure((astray | jnp.logical_not(valid & sound), Status.INVALID_ARGUMENT))
    return key, traced_inputs(flow, state.dt.dtype), with_failure(state, status)


def with_failure(state: State, status: Array) -> State:
    """The state, keeping the first failure that it met."""
    return state._replace(status=jnp.where(state.status == Status.OK, status, state.status))


def streams(key: Array) -> random.Seed:
    """The seed of the steps, apart from what :func:`init` draws from the same key."""
    return random.bits(random.seed_of(key), _SMOOTHING, 0)


def begin(flow: Flow, state: State) -> Progress:
    """Index the particles, and open the ledger."""
    return Progress(state, cells_of(flow, state), Ledger.empty(state.dt.dtype))


def advance(seed: random.Seed, flow: Flow, now: Progress, steps: Array, cure: Cure) -> Progress:
    """Take ``steps`` steps. The two halves of the collisions between flights are done as one."""
    steps = jnp.where(now.state.status == Status.OK, steps, 0)

    def turn(n: Array, now: Progress) -> Progress:
        live = (n <= steps) & (steps > 0) & (now.state.status == Status.OK)
        now = when(live & (n > 0), partial(_flight, seed, flow, live), now)
        part = jnp.where((n == 0) | (n == steps), 0.5, 1).astype(now.state.dt.dtype)
        own = random.bits(seed, jnp.where(n == 0, _OPENING, _COLLISIONS), now.state.steps)
        return _interact(own, flow, now, live * part * now.state.dt, cure)

    return repeat(jnp.where(steps > 0, steps + 1, 0), turn, now)


def weight_spread(weights: Array) -> Array:
    """The standard deviation of the weights, over their mean."""
    return weights.std() / weights.mean()


def _flight(seed: random.Seed, flow: Flow, live: Array, now: Progress) -> Progress:
    state = now.state
    swarm = Swarm(state.positions, state.velocities, state.weights)
    own = random.bits(seed, _FLIGHT, state.steps)
    swarm, received, bouncing = fly(own, flow, swarm, live * state.dt)
    state = state._replace(**swarm._asdict(), steps=state.steps + live)
    state = with_failure(state, first_failure((bouncing, Status.STEP_TOO_LONG)))
    return Progress(state, cells_of(flow, state), now.ledger.add(received=received))


def _interact(seed: random.Seed, flow: Flow, now: Progress, dt: Array, cure: Cure) -> Progress:
    """Apply the force and the collisions of a time ``dt``."""
    state, cells = _accelerate(flow, now.state, dt), now.cells
    v, size, share = state.velocities, state.positions.size, share_of(flow, state)
    # With a fixed number of particles in all, a particle has one partner fewer than that.
    exposure = share * (size / max(size - 1, 1)) * dt
    failed: Any = 0
    if state.weights is None:
        done = collide(seed, flow.gas, v, cells, state.majorants, exposure)
        state = state._replace(velocities=done.rows)
    else:
        local = reduction.LocalMaxwellian(flow, cells, v, state.weights)
        raw = smoothed = state.weights * local.ratio(v)
        if cure.smoothing:
            peculiar = lax.optimization_barrier(local.peculiar(v))
            smoothed = reduction.smooth(random.bits(seed, _SMOOTHING, 0), cells, peculiar, raw)
            if cure.entropy:
                smoothed, failed = reduction.restore(cells, peculiar, raw, smoothed)
        rows = jnp.concatenate([v, raw[:, None], smoothed[:, None]], axis=1)
        headroom = reduction.headroom(flow, cells, smoothed)
        done = collide(seed, flow.gas, rows, cells, state.majorants, exposure, headroom)
        v = done.rows[:, :3]
        weights = done.rows[:, 3] / local.ratio(v)
        # The equilibrium's mass is known. The walls and collisions keep it only on average.
        weights *= flow.density * cells.counts.size / (share * weights.sum())
        state = state._replace(velocities=v, weights=select(dt > 0, weights, state.weights))
        failed *= dt > 0
        unstable = ~(weight_spread(weights) <= reduction.MOST_SPREAD) & (dt > 0)
        state = with_failure(state, first_failure((unstable, Status.WEIGHTS_UNSTABLE)))
    state = state._replace(majorants=done.majorants)
    state = with_failure(state, first_failure((done.overrun, Status.STEP_TOO_LONG)))
    counts = done.attempts, done.collisions, done.violations, failed
    return Progress(state, cells, now.ledger.add(counts))


def _accelerate(flow: Flow, state: State, dt: Array) -> State:
    if (force := flow.force) is None:
        return state
    time = state.steps.astype(dt.dtype) * state.dt
    push = jax.vmap(lambda x: jnp.asarray(force(x, time)).astype(dt.dtype))(state.positions)
    v = state.velocities + push * dt
    if state.weights is None:
        return state._replace(velocities=v)
    ratio = reduction.acceleration_ratio(flow, state.velocities, v)
    return state._replace(velocities=v, weights=state.weights * ratio)


def renew(seed: random.Seed, flow: Flow, now: Progress, moments: int, live: Any = True) -> Progress:
    """Resample every cell."""
    state, c0 = now.state, reference_speed(flow)
    own = random.bits(seed, _RESAMPLING, state.steps)
    cells = now.cells._replace(counts=jnp.where(live, now.cells.counts, np.int32(0)))
    v, failed = regenerate(own, cells, state.velocities / c0, moments)
    state = state._replace(velocities=jnp.where(live, v * c0, state.velocities))
    return Progress(state, now.cells, now.ledger.add((0, 0, 0, failed)))
