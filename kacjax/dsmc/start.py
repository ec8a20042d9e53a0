"""The particles at time 0."""

import inspect
import traceback
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks, random
from kacjax.core.groups import Groups, group
from kacjax.core.status import Status, first_failure
from kacjax.core.variates import normals
from kacjax.dsmc import resolution
from kacjax.dsmc.checked import AnyFlow, as_any_flow, traced_inputs
from kacjax.dsmc.flow import Flow, Profiles, temperature_tensor
from kacjax.dsmc.particles import Particles, squared
from kacjax.dsmc.plane import resolution as plane_resolution
from kacjax.dsmc.plane.boundaries import Reservoir
from kacjax.dsmc.plane.checked import CheckedPlane
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.plane.outline import skin_of
from kacjax.dsmc.plane.triangles import triangles_of
from kacjax.dsmc.region import mean_start_density, region_of
from kacjax.dsmc.resampling import resampled, thirteen_moments
from kacjax.dsmc.resolution import MAX_CELLS as MAX_CELLS
from kacjax.dsmc.resolution import PER_CELL as PER_CELL
from kacjax.dsmc.room import default_room, is_open, nominal_density
from kacjax.dsmc.state import AnyState, Nominal, OpenState, State
from kacjax.dsmc.wall_states import wall_states
from kacjax.dsmc.weak_flows import can_be_weighted

MAX_PARTICLES = 2**29
_FIRST_MAJORANT = 4.5
"""In thermal speeds. One colliding pair in 2,000 is faster, and raises it."""


def init(
    key: Array,
    flow: Flow | Plane,
    *,
    particles: int | None = None,
    cells: int | tuple[int, int] | None = None,
    dt: ArrayLike | None = None,
    variance_reduction: bool = False,
    dtype: DTypeLike | None = None,
    room: int | None = None,
) -> AnyState:
    """Draw the particles of ``flow.start``. A cell or step that is too coarse gives a warning.

    It gives a :class:`State`, or for a flow with an opening an :class:`OpenState`.

    Args:
        key: A PRNG key.
        flow: What is simulated.
        particles: How many in all. The default is 200 a cell, and fewer in a plane. An open flow
            starts with so many, unless every reservoir is denser than its start: they are then the
            number at the density of the thinnest reservoir.
        cells: The default is five to a mean free path, 1 / (sqrt(2) pi d^2 n), where the gas is
            densest, and at least 20. In a plane, (nx, ny), or the number along x of square cells.
        dt: The default lets a thermal molecule fly 1/6 of that path, and at most 1/20 of the gap.
        variance_reduction: Carry equilibrium weights, for slow flows. It needs float64.
        dtype: float32 or float64; by default the widest that JAX is set to.
        room: The most particles that an open flow can hold. The default is estimated from the
            flow, or is twice ``particles`` if that is traced. Too little gives ``OUT_OF_ROOM``.

    >>> import jax, kacjax as kj
    >>> state = kj.dsmc.init(jax.random.key(0), kj.dsmc.couette(0.1))
    >>> state.velocities.shape, state.majorants.shape
    ((10000, 3), (50,))
    """
    key, (checked, valid) = checks.as_key(key), as_any_flow(flow)
    return first_state(key, checked, valid, particles, cells, dt, variance_reduction, dtype, room)


def rules_of(flow: AnyFlow) -> Any:
    """The module that has the default resolution of this kind of flow."""
    return plane_resolution if isinstance(flow, CheckedPlane) else resolution


def first_state(
    key: Array,
    flow: AnyFlow,
    valid: Any,
    particles: int | None = None,
    cells: Any = None,
    dt: ArrayLike | None = None,
    variance_reduction: bool = False,
    dtype: DTypeLike | None = None,
    room: int | None = None,
    generous: bool = False,
) -> Any:
    """:func:`init`, for a checked flow. If ``generous``, the default particles suit weights."""
    dtype, weighted, rules = checks.float_dtype(dtype), bool(variance_reduction), rules_of(flow)
    shape = rules.as_cells(flow, cells)
    if particles is None:
        particles = rules.default_particles(flow, shape, weighted or generous)
    particles = checks.as_count("particles", particles, 1, MAX_PARTICLES)
    dt = checks.as_real("dt", rules.default_dt(flow) if dt is None else dt)
    valid &= checks.positive("dt", dt)
    if room is not None and not is_open(flow):
        raise ValueError("room is for a flow with a reservoir or a vacuum, and this one is closed")
    room = default_room(flow, shape, particles, dt) if room is None else room
    room = checks.as_count("room", room, particles, MAX_PARTICLES)
    if weighted:
        valid &= can_be_weighted(flow, particles / region_of(flow, shape).whole_cells, dtype)
    for sentence in rules.too_coarse(flow, shape, dt):
        warnings.warn(sentence, stacklevel=_level_of_caller())
    inputs = traced_inputs((flow._replace(force=None), dt), dtype)
    return _init(key, *inputs, valid, particles, room, shape, weighted)


def _level_of_caller() -> int:
    """The ``stacklevel`` of a warning that names the first line outside the engine and JAX."""
    caller = inspect.stack(0)[1].frame
    inside = ("kacjax.dsmc.", "kacjax.core.", "jax.")
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(caller))
    return next((n for n, name in enumerate(modules, 1) if not name.startswith(inside)), 1)


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _init(
    key: Array,
    flow: AnyFlow,
    dt: Array,
    valid: Array,
    nominal: int,
    size: int,
    shape: tuple[int, ...],
    weighted: bool,
) -> AnyState:
    seed, dtype, pieces = random.seed_of(key), dt.dtype, flow.start.density.size
    start = jax.tree.map(lambda x: x.reshape(pieces, *x.shape[len(shape) :]), flow.start)
    x, piece = _placed(seed, flow, size, dtype)
    present = None
    if is_open(flow):
        density = nominal_density(flow)
        count = jnp.round(nominal * (mean_start_density(flow) / density)).astype(np.int32)
        present = jnp.arange(size, dtype=np.int32) < count

    temperatures, axes = jnp.linalg.eigh(temperature_tensor(start, flow.gas))
    speeds = flow.gas.thermal_speed(jnp.maximum(temperatures, 0))
    z = normals(seed, 1, (3, size), dtype).T * 0.5**0.5
    v = start.velocity[piece] + jnp.sum((axes * speeds[:, None])[piece] * z[:, None], axis=2)
    weights, failed = None, jnp.bool_(False)
    if weighted:
        c0 = flow.speed
        heights = flow.density / start.density * jnp.prod(speeds / c0, axis=1)
        weights = heights[piece] * jnp.exp(squared(z) - squared(v / c0))
    if start.heat_flux is not None:
        own = random.bits(seed, 4, 0)
        v, failed = _match_start(own, flow, start, group(piece, pieces, present), v)

    status = first_failure((~valid, Status.INVALID_ARGUMENT), (failed, Status.TOO_FEW_PARTICLES))
    majorants = jnp.full(shape, _first_majorant(flow, speeds.max()), dtype)
    if present is None:
        return State(x, v, weights, majorants, dt, jnp.int32(0), status)
    x, v, weights, _ = Particles(x, v, weights, present).without(~present)
    share = density * (region_of(flow, shape).whole_cells / nominal)
    rest = present, share, Nominal(nominal)
    return OpenState(x, v, weights, majorants, dt, jnp.int32(0), status, *rest)


def _first_majorant(flow: AnyFlow, starting_speed: Array) -> Array:
    """A relative speed that few pairs exceed."""
    if not isinstance(flow, CheckedPlane):
        hottest = flow.gas.thermal_speed(resolution.hottest(flow))
        return _FIRST_MAJORANT * jnp.maximum(hottest, starting_speed)
    # A stream is heated in only a few of a plane's cells, which soon raise their own majorants.
    states = [(flow.start.temperature, flow.start.velocity), *wall_states(flow).values()]
    states += [(b.temperature, b.velocity) for b in flow.boundaries if isinstance(b, Reservoir)]
    hottest = jnp.stack([jnp.max(temperature) for temperature, _ in states]).max()
    fastest = jnp.stack([jnp.linalg.norm(u, axis=-1).max() for _, u in states]).max()
    thermal = jnp.maximum(flow.gas.thermal_speed(hottest), starting_speed)
    return jnp.maximum(_FIRST_MAJORANT * thermal, fastest + (_FIRST_MAJORANT - 1) * thermal)


def _placed(seed: random.Seed, flow: AnyFlow, size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Positions with the start's density, and the cell of the start that each is in."""
    index, density = jnp.arange(size, dtype=np.int32), flow.start.density
    which, where = random.uniforms(seed, 0, index, 2, dtype)

    def chosen(amounts: Array) -> Array:
        total = jnp.cumsum(amounts / amounts.max())
        return jnp.minimum(jnp.searchsorted(total, which * total[-1]), len(total) - 1).astype(
            np.int32
        )

    if not isinstance(flow, CheckedPlane):
        piece = chosen(density)
        return (piece + where) * (flow.length / density.size), piece
    triangles = triangles_of(flow.layout, density.shape, 2 * skin_of(flow.layout, dtype))
    areas = (triangles.area / triangles.area.max()).astype(dtype)
    triangle = chosen(density.ravel()[triangles.piece] * areas)
    x = triangles.points(triangle, where, *random.uniforms(seed, 5, index, 1, dtype))
    return jnp.clip(x, 0, np.array([flow.layout.size], dtype)), jnp.asarray(triangles.piece)[
        triangle
    ]


def _match_start(
    seed: random.Seed, flow: AnyFlow, start: Profiles, pieces: Groups, v: Array
) -> tuple[Array, Array]:
    """Velocities with each piece's thirteen moments, and whether any piece could not have them."""
    c0 = flow.speed
    mean = (start.velocity / c0)[pieces.of]
    moments = thirteen_moments(start, flow.gas, c0)
    peculiar, failed = resampled(seed, pieces, v / c0 - mean, 13, moments)
    return c0 * (mean + peculiar), failed > 0
