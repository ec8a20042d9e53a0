"""A whole run: burn in, then average over time or take snapshots."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.compensated import RunningSum
from kacjax.core.jacobians import Shifted, is_differentiated, with_jacobian
from kacjax.core.loops import lane_max, when
from kacjax.core.status import Status
from kacjax.dsmc.checked import AnyFlow, CheckedFlow, as_any_flow, traced_inputs
from kacjax.dsmc.directions import Directions, directions_of, with_visible_parameters
from kacjax.dsmc.flow import Flow
from kacjax.dsmc.pieces import as_moment_set
from kacjax.dsmc.plane.boundaries import Periodic
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.record import Record, Timetable
from kacjax.dsmc.resolution import STEADY_SPAN as STEADY_SPAN
from kacjax.dsmc.results import results, values_and_changes
from kacjax.dsmc.simulation import Progress, Simulation
from kacjax.dsmc.smoothing import Stabilisation
from kacjax.dsmc.start import first_state, init, rules_of
from kacjax.dsmc.state import AnyState, as_state, ready_to_step, with_failure
from kacjax.dsmc.stepping import MAX_STEPS, advance, resample_cells, seed_of_steps
from kacjax.dsmc.weak_flows import can_be_differentiated, force_is_mild

SAMPLE_EVERY, MAX_SNAPSHOTS = 10, 100_000


def run(
    key: Array,
    flow: Flow | Plane,
    steps: ArrayLike | None = None,
    *,
    burn_in: ArrayLike | None = None,
    snapshots: int | None = None,
    sample_every: ArrayLike = SAMPLE_EVERY,
    resample_every: ArrayLike | None = None,
    resample_moments: int = 13,
    smoothing: bool = True,
    entropy: bool = True,
    state: AnyState | None = None,
    **options: Any,
) -> Any:
    """Simulate one replica of a flow. :func:`kacjax.estimate` gives the results error bars.

    It gives a :class:`Run`; for a flow with an open end an :class:`OpenRun`; and for a plane a
    :class:`PlaneRun`. ``jax.grad``, ``jax.jvp`` and ``jax.jacfwd`` give its first derivatives in
    the flow's numbers, as :func:`sensitivity` does.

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
        **options: ``particles``, ``cells``, ``dt``, ``variance_reduction``, ``dtype`` and
            ``room``, for :func:`init`.

    >>> import jax, kacjax as kj
    >>> result = kj.dsmc.run(jax.random.key(0), kj.dsmc.couette(1.0, wall_speed=0.5))
    >>> round(float(result.profiles.stress[:, 0, 1].mean()), 1)
    -0.4
    """
    request = as_request(
        "run",
        steps,
        burn_in=burn_in,
        snapshots=snapshots,
        sample_every=sample_every,
        resample_every=resample_every,
        resample_moments=resample_moments,
        smoothing=smoothing,
        entropy=entropy,
        state=state,
        **options,
    )
    arguments = checks.as_key(key), with_visible_parameters(flow), request
    return with_jacobian(_simulated, _with_derivatives, arguments)


class Request(NamedTuple):
    """The arguments of :func:`run` that follow the flow."""

    steps: Any
    options: dict[str, Any]
    """For :func:`init`."""
    burn_in: Any = None
    snapshots: Any = None
    sample_every: Any = SAMPLE_EVERY
    resample_every: Any = None
    resample_moments: Any = 13
    smoothing: Any = True
    entropy: Any = True
    state: Any = None


def as_request(caller: str, steps: Any, **given: Any) -> Request:
    """The request that these keyword arguments make."""
    own = {name: given.pop(name) for name in Request._fields[2:] if name in given}
    if unknown := given.keys() - list(inspect.signature(init).parameters)[2:]:
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
    if own.get("state") is not None and given:
        raise ValueError(f"state already sets {', '.join(given)}; give one or the other")
    return Request(steps, given, **own)


def _simulated(arguments: tuple[Array, Any, Request]) -> Any:
    key, flow, request = arguments
    checked, state, timetable = _prepared(key, flow, request)
    moments = None
    if request.resample_every is not None:
        moments = as_moment_set("resample_moments", request.resample_moments, state)
    inputs = traced_inputs(checked, state.dt.dtype)
    return _run(key, inputs, state, timetable, None, moments, _stabilisation(request))


def _with_derivatives(
    arguments: tuple[Array, Any, Request], shifted: Shifted, count: int
) -> tuple[Any, Any]:
    def shifted_flow(offsets: Array) -> Any:
        _, flow, request = shifted(offsets)
        for name, value in (request._asdict() | {"options": None} | request.options).items():
            if is_differentiated(value):
                raise ValueError(
                    f"cannot differentiate with respect to {name}: a run has derivatives only in "
                    "its flow. jax.lax.stop_gradient holds it fixed"
                )
        return flow

    return differentiated(*arguments, shifted_flow, count)[:2]


def differentiated(
    key: Array, flow: Any, request: Request, shifted: Shifted, count: int, generous: bool = False
) -> tuple[Any, Any, Array]:
    """A run, its derivatives along the ``count`` offsets of ``shifted``, and the weights' spread.

    If ``generous``, the default number of particles is that of variance reduction.
    """
    key, is_new = checks.as_key(key), request.state is None
    if (
        request.options.get("variance_reduction")
        or getattr(request.state, "weights", None) is not None
    ):
        raise ValueError(
            "a derivative cannot be combined with variance_reduction, and needs none: "
            "take it at equilibrium for a slow flow, where it has no small signal to lose"
        )
    if request.resample_every is not None:
        raise ValueError("a derivative cannot be combined with resampling, which loses f")
    if is_new:
        request = request._replace(options=request.options | {"generous": generous})
    checked, state, timetable = _prepared(key, flow, request)
    inputs, directions, valid = directions_of(flow, shifted, count, state.dt.dtype, is_new)
    valid &= can_be_differentiated(checked, state)
    if directions.of_force and request.snapshots is None:
        valid &= force_is_mild(checked, for_derivative=True)
    state = with_failure(state, (jnp.logical_not(valid), Status.INVALID_ARGUMENT))
    return _run(key, inputs, state, timetable, directions, None, _stabilisation(request))


def _stabilisation(request: Request) -> Stabilisation:
    return Stabilisation(bool(request.smoothing), bool(request.entropy))


def _prepared(key: Array, flow: Any, request: Request) -> tuple[AnyFlow, AnyState, Timetable]:
    """The checked flow, the state to start from, and the lengths of the run."""
    checked, valid = as_any_flow(flow)
    if request.state is None:
        state = first_state(key, checked, valid, **request.options)
    else:
        state = as_state(checked, request.state)
    timetable, sound = _as_timetable(checked, state.dt, request)
    if state.weights is not None and request.snapshots is None:
        sound &= force_is_mild(checked)
    if request.state is None:
        state = with_failure(state, (jnp.logical_not(sound), Status.INVALID_ARGUMENT))
    else:
        state = ready_to_step(checked, state, valid & sound)
    return checked, state, timetable


def _as_timetable(flow: AnyFlow, dt: Any, request: Request) -> tuple[Timetable, Any]:
    """The lengths of a run with their defaults, and whether they are valid."""
    steps, _, burn_in, snapshots, sample_every, resample_every, *_ = request
    if steps is None and (snapshots is not None or is_periodic(flow)):
        raise ValueError("give steps: a flow with snapshots or periodic ends has no natural end")
    # A concrete step stays concrete under jit only as NumPy's.
    rules, dt = rules_of(flow), dt if checks.is_traced(dt) else np.asarray(dt)
    settling = rules.default_burn_in(flow, dt)
    given_and_least = {
        "steps": (rules.default_steps(flow, dt) if steps is None else steps, 1),
        "burn_in": ((0 if snapshots else settling) if burn_in is None else burn_in, 0),
        "sample_every": (sample_every, 1),
        "resample_every": (MAX_STEPS if resample_every is None else resample_every, 1),
    }
    lengths: dict[str, Any] = {}
    valid: Any = True
    for name, (given, least) in given_and_least.items():
        lengths[name], whole = checks.as_traced_count(name, given, least, MAX_STEPS)
        valid &= whole
    if snapshots is not None:
        snapshots = checks.as_count("snapshots", snapshots, 1, MAX_SNAPSHOTS)
        condition = f"a multiple of snapshots, {snapshots}"
        valid &= checks.require("steps", lengths["steps"], condition, lambda n: n % snapshots == 0)
    return Timetable(**lengths, snapshots=snapshots), valid


def is_periodic(flow: AnyFlow) -> bool:
    """Whether nothing bounds the flow, so that it has no natural end."""
    if isinstance(flow, CheckedFlow):
        return flow.walls is None
    return all(isinstance(own, Periodic) for own in flow.boundaries)


@partial(jax.jit, static_argnames=("moments", "stabilisation"))
def _run(
    key: Array,
    flow: AnyFlow,
    start: AnyState,
    timetable: Timetable,
    directions: Directions | None,
    moments: int | None,
    stabilisation: Stabilisation,
) -> Any:
    seed, simulation = seed_of_steps(key), Simulation.of(flow, start, stabilisation, directions)

    def going(carry: tuple[Progress, Record]) -> Array:
        state = carry[0].state
        return (state.steps - start.steps < timetable.end) & (state.status == Status.OK)

    def to_next_stop(carry: tuple[Progress, Record]) -> tuple[Progress, Record]:
        now, record = carry
        stretch = timetable.after(now.state.steps - start.steps, going(carry))
        now = now._replace(received=RunningSum.like(now.received.value))
        now = advance(seed, simulation, now, stretch.steps)
        record = record.with_stretch(simulation, timetable, now, stretch)
        if moments is not None:
            due = stretch.resampled
            now = when(due, partial(resample_cells, seed, simulation, moments, due), now)
        return now, record

    now = Progress.begin(simulation, start)
    carry = now, Record.empty(simulation, timetable, now)
    now, record = lax.while_loop(lambda carry: lane_max(going(carry)), to_next_stop, carry)
    found = results(simulation, timetable, start, now, record)
    if directions is None:
        return found
    spread = found.weight_spread.reshape(-1, directions.count).max(axis=0)
    return *values_and_changes(found, now.memory.balance.extra_collisions), spread
