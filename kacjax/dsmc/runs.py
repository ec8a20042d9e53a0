"""A whole run: burn in, then average over time or take snapshots."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.compensated import compensated_add
from kacjax.core.loops import lane_max, select, when
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.dsmc import resolution, stepping
from kacjax.dsmc.flow import Flow, Profiles, as_flow
from kacjax.dsmc.profiles import SUMS, WallFluxes, profiles_of, regressed, sums_of, wall_fluxes
from kacjax.dsmc.state import State, init
from kacjax.dsmc.stepping import MAX_STEPS, Counts, Cure, Progress

SAMPLE_EVERY, MAX_SNAPSHOTS = 10, 100_000
STEADY_SPAN = 4
"""A steady run's default length, in default burn-ins."""


class Run(NamedTuple):
    """One replica's results. With snapshots, all but the counts and status lead with their axis."""

    profiles: Profiles
    """Averages over the run, or instants."""
    walls: WallFluxes | None
    """Averages over the run, or since the last snapshot. None with periodic ends."""
    time: Array
    """At the end, or of each snapshot."""
    weight_spread: Array | None
    """Under variance reduction, the weights' largest relative standard deviation."""
    sparse_cells: Array
    """Cells that met under three particles, too few for a temperature and a heat flux."""
    counts: Counts
    """Over the whole run, with the burn-in."""
    status: Array


def run(
    key: Array,
    flow: Flow,
    steps: ArrayLike | None = None,
    *,
    burn_in: ArrayLike | None = None,
    snapshots: int | None = None,
    sample_every: ArrayLike = SAMPLE_EVERY,
    resample_every: ArrayLike | None = None,
    resample_moments: int = 13,
    smoothing: bool = True,
    entropy: bool = True,
    state: State | None = None,
    **options: Any,
) -> Run:
    """Simulate one replica of a flow. :func:`kacjax.estimate` gives the results error bars.

    Args:
        key: A PRNG key.
        flow: What is simulated.
        steps: How many follow the burn-in. A steady run's default is four default burn-ins.
        burn_in: The default reaches a steady state to 0.1%; with ``snapshots`` it is 0.
        snapshots: Instead of a time average, give this many instants, ``steps / snapshots`` apart.
        sample_every: The steps between the samples of a time average.
        resample_every: Call :func:`resample` whenever this many steps have passed.
        resample_moments: Its ``moments``.
        smoothing: As in :func:`step`.
        entropy: As in :func:`step`.
        state: Go on from this state, rather than from a new one.
        **options: ``particles``, ``cells``, ``dt``, ``variance_reduction`` and ``dtype``, for
            :func:`init`.

    >>> import jax, kacjax as kj
    >>> result = kj.dsmc.run(jax.random.key(0), kj.dsmc.couette(1.0, wall_speed=0.5))
    >>> round(float(result.profiles.stress[:, 0, 1].mean()), 1)
    -0.4
    """
    if state is not None and options:
        raise ValueError(f"state already sets {', '.join(options)}; give one or the other")
    state = init(key, flow, **options) if state is None else stepping.as_state(state)
    if steps is None and (snapshots is not None or flow.walls is None):
        raise ValueError("give steps: a flow with snapshots or periodic ends has no natural end")
    settling = resolution.default_burn_in(as_flow(flow)[0], state.dt)
    given = {
        "steps": (STEADY_SPAN * settling if steps is None else steps, 1),
        "burn_in": ((0 if snapshots else settling) if burn_in is None else burn_in, 0),
        "sample_every": (sample_every, 1),
        "resample_every": (MAX_STEPS if resample_every is None else resample_every, 1),
    }
    checked = [checks.as_traced_count(name, *given[name], MAX_STEPS) for name in given]
    plan, valid = Plan(*(count for count, _ in checked)), True
    for _, whole in checked:
        valid &= whole  # type: ignore[assignment]
    if snapshots is not None:
        snapshots = checks.as_count("snapshots", snapshots, 1, MAX_SNAPSHOTS)
        valid &= checks.require(  # type: ignore[assignment]
            "steps",
            plan.steps,
            f"a multiple of snapshots, {snapshots}",
            lambda n: n % snapshots == 0,
        )
    moments = None
    if resample_every is not None:
        moments = stepping.as_moment_set("resample_moments", resample_moments, state)
    cure = Cure(bool(smoothing), bool(entropy))
    return _run(*stepping.prepared(key, flow, state, valid), plan, snapshots, moments, cure)


class Plan(NamedTuple):
    """The lengths of a run, in steps."""

    steps: Any
    burn_in: Any
    sample_every: Any
    resample_every: Any


class Record(NamedTuple):
    """What a run has gathered so far: a row for each snapshot, or one for the average."""

    sums: tuple[Array, Array]
    samples: Array
    received: Array
    spread: Array


@partial(jax.jit, static_argnums=(4, 5, 6))
def _run(
    key: Array,
    flow: Flow,
    state: State,
    plan: Plan,
    snapshots: int | None,
    moments: int | None,
    cure: Cure,
) -> Run:
    seed, dtype, rows = stepping.streams(key), state.dt.dtype, snapshots or 1
    span, end = plan.steps // rows, plan.burn_in + plan.steps
    gap = span if snapshots else jnp.minimum(plan.sample_every, plan.steps)

    def going(carry: tuple[Progress, Record]) -> Array:
        return (carry[0].state.steps - state.steps < end) & (carry[0].state.status == Status.OK)

    def leg(carry: tuple[Progress, Record]) -> tuple[Progress, Record]:
        """Go to the next sample or resampling, or to the end of the burn-in or the run."""
        (now, record), live = carry, going(carry)
        done = now.state.steps - state.steps
        since = done - plan.burn_in
        steps = jnp.minimum(jnp.where(since < 0, -since, gap - since % gap), end - done)
        steps = jnp.minimum(steps, plan.resample_every - done % plan.resample_every)
        now = stepping.advance(seed, flow, now, jnp.where(live, steps, 0), cure)
        sampled = live & (since >= 0) & ((since + steps) % gap == 0)
        row = jnp.clip(since // jnp.maximum(span, 1), 0, rows - 1)
        record = _noted(record, flow, now, row, live & (since >= 0), sampled)
        now = now._replace(ledger=stepping.Ledger(*(part.at[4:].set(0) for part in now.ledger)))
        if moments is not None:
            due = live & ((done + steps) % plan.resample_every == 0) & (done + steps < end)
            now = when(due, lambda now: stepping.renew(seed, flow, now, moments, due), now)
        return now, record

    weighted = state.weights is not None
    products = weighted and not snapshots
    sums = jnp.zeros((rows, state.majorants.size, SUMS + products * SUMS**2), dtype)
    zeros = jnp.zeros(rows, dtype)
    record = Record(
        (sums, sums), jnp.zeros(rows, np.int32), jnp.zeros((rows, 2, 2, 4), dtype), zeros
    )
    now, record = lax.while_loop(
        lambda carry: lane_max(going(carry)), leg, (stepping.begin(flow, state), record)
    )

    samples = record.samples.astype(dtype)
    sums = record.sums[0]
    sums = regressed(flow, state, sums[0], samples[0])[None] if products else sums
    profiles = jax.vmap(partial(profiles_of, flow, state))(sums, samples)
    walls = jax.vmap(partial(wall_fluxes, flow, state, steps=span))(record.received[:, 0])
    time = state.steps + plan.burn_in + span * jnp.arange(1, rows + 1, dtype=np.int32)
    sparse = jnp.sum((record.sums[0][..., 0] < 3) & (not weighted), axis=1, dtype=np.int32)
    lost = ~jnp.isfinite(now.state.velocities).all()
    status = stepping.with_failure(now.state, first_failure((lost, Status.NON_FINITE))).status
    results = jax.tree.map(partial(nan_unless_ok, status), (profiles, flow.walls and walls))
    by_row = (*results, time.astype(dtype) * state.dt, record.spread if weighted else None, sparse)
    by_row = by_row if snapshots else jax.tree.map(lambda x: x[0], by_row)
    return Run(*by_row, now.ledger.counts, status)  # type: ignore[call-arg]


def _noted(
    record: Record, flow: Flow, now: Progress, row: Array, counted: Array, sampled: Array
) -> Record:
    """Add a leg's wall tallies if it is ``counted``, and the profiles if it is ``sampled``."""
    state, (high, low) = now.state, record.sums
    sums = compensated_add(
        (high[row], low[row]),
        select(sampled, sums_of(flow, state, now.cells, high.shape[-1] > SUMS), 0),
    )
    received = select(counted, now.ledger.received, 0)
    received = compensated_add((record.received[row, 0], record.received[row, 1]), received)
    spread = 0 if state.weights is None else stepping.weight_spread(state.weights)
    return Record(
        (high.at[row].set(sums[0]), low.at[row].set(sums[1])),
        record.samples.at[row].add(sampled.astype(np.int32)),
        record.received.at[row].set(jnp.stack(received)),
        record.spread.at[row].max(select(counted, spread, 0)),
    )
