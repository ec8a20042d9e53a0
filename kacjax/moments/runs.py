"""A run of the moment equations, or of the kinetic equation."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.moments import entropy, march, ordinates, polynomial, scheme
from kacjax.moments import system as algebra
from kacjax.moments.checked import MAX_CELLS, MIN_CELLS, CheckedFlow, Layout, as_flow, centres
from kacjax.moments.closure import Closure
from kacjax.moments.equations import MomentEquations
from kacjax.moments.flow import Flow
from kacjax.moments.ordinates import Kinetic, KineticEquation
from kacjax.moments.system import Frame, Shape, System

CLOSURES = ("kinetic", "euler", "grad", "maxent", "wasserstein")
MAX_STEPS = 10**9
_TRACED_STEPS = 10_000


class Profiles(NamedTuple):
    """The gas in each cell, in n0, c0, T0, p0 and p0 c0."""

    density: Array
    velocity: Array
    """Along x."""
    temperature: Array
    stress: Array
    """P_xx - p."""
    heat_flux: Array
    """Along x."""
    velocity_y: Array
    shear_stress: Array
    """P_xy."""
    heat_flux_y: Array


class Fluxes(NamedTuple):
    """Along x through each face, from x = 0 to 1, in the last step: in n0 c0, p0 and p0 c0."""

    mass: Array
    momentum: Array
    momentum_y: Array
    energy: Array


class Run(NamedTuple):
    """The end of a run. Unless ``status`` is OK, the profiles, fluxes, shape and state are NaN."""

    x: Array
    """The middle of each cell."""
    profiles: Profiles
    fluxes: Fluxes
    shape: Shape
    """Of each cell, as a closure sees it."""
    state: Array
    """The moments or the distribution, for another run to go on from."""
    time: Array
    """When the run ended, became steady or failed."""
    steps: Array
    change: Array
    """What ``tolerance`` bounds."""
    cell_width: Array
    """The largest, in local mean free paths. Far above 1, stress and heat flux are not resolved."""
    failed_cell: Array
    """The index of the cell that failed, or -1."""
    status: Array


def run(
    flow: Flow,
    closure: Closure | Kinetic | str,
    time: ArrayLike,
    *,
    cells: int = 100,
    tolerance: ArrayLike | None = None,
    max_steps: int | None = None,
    state: Array | None = None,
    dtype: DTypeLike | None = None,
) -> Run:
    """Solve a flow for this ``time``, in L / c0.

    It is differentiable in both modes, by the flow, the closure, ``time`` and ``state``.

    Args:
        closure: Such as ``maxent()``, or the name of such a function, for its defaults.
        tolerance: Stop at a steady state: once the flow, at its present rate, would change by
            less than this part of its range in another ``time``. If it never does, the status is
            ``NOT_STEADY``.
        max_steps: The time step follows the fastest speed, and steps that are not needed cost
            almost nothing. The default is three times an estimate, or 10,000 if the flow's states
            or ``time`` are traced.
        state: Go on from that of an earlier run of this flow and moment set.

    >>> import kacjax as kj
    >>> end = kj.moments.run(kj.moments.riemann(0.01), "grad", 0.2, cells=50)
    >>> round(float(end.profiles.density.mean()), 4)  # the mass that it started with
    0.5625
    """
    return solve(*prepared(flow, closure, time, cells, tolerance, max_steps, state, dtype))


def prepared(
    flow: Flow,
    closure: Closure | Kinetic | str,
    time: Any,
    cells: int,
    tolerance: Any = None,
    max_steps: int | None = None,
    state: Any = None,
    dtype: DTypeLike | None = None,
) -> tuple[Any, ...]:
    """The arguments of :func:`solve`: those of :func:`run`, checked and with their defaults."""
    cells, dtype = checks.as_count("cells", cells, MIN_CELLS, MAX_CELLS), checks.float_dtype(dtype)
    layout, checked = as_flow(flow, cells)
    closure = as_closure(closure, checked.gas.components)
    time = checks.as_real("time", time)
    valid = checked.valid & checks.positive("time", time)
    if tolerance is not None:
        tolerance = checks.as_real("tolerance", tolerance)
        valid &= checks.positive("tolerance", tolerance)
    state = None if state is None else checks.as_real("state", state, None)
    if isinstance(closure, Kinetic):
        kept = state.shape[1] if state is not None and state.ndim == 3 else None
        nodes = closure.nodes or kept or ordinates.default_nodes(checked, layout.has_wall, time)
        closure = Kinetic(nodes)
    else:
        valid &= closure.check(System(closure.moments, checked.gas.components, layout.sheared))
    if max_steps is None:
        max_steps = _default_steps(checked, closure, time)
    max_steps = checks.as_count("max_steps", max_steps, 1, MAX_STEPS)
    numbers = jax.tree.map(
        lambda x: jnp.asarray(x, dtype), (checked._replace(valid=None), time, tolerance, state)
    )
    return layout, max_steps, closure, valid, *numbers


def as_closure(closure: Any, components: int) -> Closure | Kinetic:
    """A closure, from one or from its name."""
    if isinstance(closure, Closure | Kinetic):
        return closure.current() if isinstance(closure, Closure) else closure
    if not isinstance(closure, str):
        raise ValueError(
            f"closure must be a name, or one such as kj.moments.maxent(); got {closure!r}. "
            "Give a function of your own to kj.moments.custom"
        )
    checks.one_of("closure", closure, CLOSURES)
    wasserstein = partial(entropy.wasserstein, components=components)
    makers: Any = ordinates.kinetic, polynomial.euler, polynomial.grad, entropy.maxent, wasserstein
    return makers[CLOSURES.index(closure)]()


def _default_steps(flow: CheckedFlow, closure: Closure | Kinetic, time: Any) -> int:
    if checks.is_traced(flow.start, flow.ends, time):
        return _TRACED_STEPS
    steps = 3 * _estimated_steps(flow, closure, time)
    if steps > MAX_STEPS:
        raise ValueError(f"the run needs about {steps / 3:.2g} steps; lower time or cells")
    # A power of two, so that similar flows share their compiled code.
    return min(2 ** math.ceil(math.log2(steps + 1)), MAX_STEPS)


def _estimated_steps(flow: CheckedFlow, closure: Closure | Kinetic, time: float) -> float:
    """About how many steps a concrete flow takes."""
    reached = ordinates.span(flow.start, flow.ends, flow.gas.components)
    reach = ordinates.TAILS if isinstance(closure, Kinetic) else closure.reach
    fastest = max(-reached.lowest, reached.highest) + reach * reached.hottest
    return float(time * fastest * flow.start.density.shape[-1] / scheme.COURANT)


@partial(jax.jit, static_argnums=(0, 1))
def solve(
    layout: Layout,
    max_steps: int,
    closure: Closure | Kinetic,
    valid: Array,
    flow: CheckedFlow,
    time: Array,
    tolerance: Array | None,
    state: Array | None,
) -> Run:
    """The compiled part of :func:`run`."""
    equations, cells = _equations(layout, closure, flow), flow.start.density.shape[-1]
    together = Frame(*(jnp.append(a, b) for a, b in zip(flow.start, flow.ends, strict=True)))
    maxwellians, resolved = equations.gaussian(together, Shape())
    first, second, beyond = jnp.split(maxwellians, [cells, 2 * cells], axis=-1)
    if state is None:
        state = (first + second) / 2
    elif state.shape != first.shape:
        raise ValueError(
            f"state must have the shape {first.shape} of this flow, closure and number of cells; "
            f"got {state.shape}"
        )
    status = first_failure(
        (~jnp.asarray(valid), Status.INVALID_ARGUMENT),
        (~resolved.all(), Status.VELOCITY_GRID),
        (~equations.is_realizable(state).all(), Status.INVALID_ARGUMENT),
    )
    ends = scheme.as_ends(beyond, flow)
    start = march.first_progress(equations, state, status)
    end = march.march(equations, flow.gas, ends, start, time, tolerance, max_steps)
    steady = jnp.bool_(False) if tolerance is None else end.change <= tolerance
    unfinished = first_failure(
        (~steady & (end.time < time), Status.STEP_LIMIT),
        (~steady & (tolerance is not None), Status.NOT_STEADY),
    )
    end = end._replace(status=jnp.where(end.status == Status.OK, unfinished, end.status))
    return _report(equations, flow, end)


def _equations(layout: Layout, closure: Closure | Kinetic, flow: CheckedFlow) -> scheme.Equations:
    if isinstance(closure, Kinetic):
        assert closure.nodes is not None
        grid = ordinates.velocity_grid(flow, closure.nodes, layout.has_wall)
        return KineticEquation(System(13, flow.gas.components, layout.sheared), *grid, layout.ends)
    system = System(closure.moments, flow.gas.components, layout.sheared)
    return MomentEquations(system, closure, layout.ends)


def _report(equations: scheme.Equations, flow: CheckedFlow, end: march.Progress) -> Run:
    frame, shape = algebra.frame_and_shape(equations.system, equations.moments(end.state))
    temperature, cells = 2 * frame.theta, end.state.shape[-1]
    pressure = frame.density * temperature
    profiles = Profiles(
        density=frame.density,
        velocity=frame.u,
        temperature=temperature,
        stress=pressure * shape.stress,
        heat_flux=pressure * jnp.sqrt(frame.theta) * shape.heat_flux,
        velocity_y=frame.w + jnp.zeros_like(pressure),
        shear_stress=pressure * shape.shear_stress,
        heat_flux_y=pressure * jnp.sqrt(frame.theta) * shape.heat_flux_y,
    )
    # In these units a molecule's mass is 2.
    carried = equations.moments(end.fluxes)
    sideways = carried.y + jnp.zeros_like(carried.x)
    fluxes = Fluxes(carried.mass, 2 * carried.x, 2 * sideways, carried.vv)
    free_path = flow.gas.knudsen * temperature ** (flow.gas.omega - 0.5) / frame.density
    profiles, fluxes, shape, state = jax.tree.map(
        partial(nan_unless_ok, end.status), (profiles, fluxes, shape, end.state)
    )
    width = jax.lax.stop_gradient(1 / (cells * free_path.min()))
    x = jnp.asarray(centres(cells), pressure.dtype)
    ending = end.time, end.steps, end.change, width, end.cell, end.status
    return Run(x, profiles, fluxes, shape, state, *ending)
