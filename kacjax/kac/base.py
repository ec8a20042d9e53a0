"""What the Kac simulators share: their results, arguments and scattering angles."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.random import Sampler as Sampler
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.variates import unit_circle

RATE = math.sqrt(math.pi) / 2
"""The paper's collision rate per particle, and the default."""

PAIRS, ANGLES, CLOCK, LAST, INITIAL, LABELS = (n * random.SLOT_WIDTH for n in range(6))
SLOTS_PER_STAGE = 8 * random.SLOT_WIDTH
"""A time step or output interval moves every slot on by this much."""
MAX_STAGES = 2**31 // SLOTS_PER_STAGE - 1


class Ensemble(NamedTuple):
    """All N particles. With a vector of times, the first two fields gain a leading time axis."""

    velocities: Array
    """Shape (N,); NaN unless the status is OK."""
    collisions: Array
    """Collisions simulated since time 0."""
    status: Array


class Particle(NamedTuple):
    """Particle 1 alone. With a vector of times, ``velocity`` has one entry for each."""

    velocity: Array
    """NaN unless the status is OK."""
    collisions: Array
    """Collisions simulated in the whole run."""
    status: Array


def as_velocities(velocities: Any, name: str = "velocities") -> tuple[Array, Array | bool]:
    """The initial velocities as a float vector in their own precision, and whether valid."""
    real = checks.as_real(name, velocities, ndim=1)
    if real.size < 2:
        raise ValueError(f"{name} must hold at least 2 particles, got {real.size}")
    if real.size > checks.INT32_MAX:
        size = checks.size_text(4 * real.size)
        raise ValueError(f"{name} must hold under 2^31 particles; {real.size:,} need {size}")
    real = real.astype(checks.dtype_of(velocities))
    if checks.is_traced(real):
        # A sum of zeros vectorises, where `all` does not; it is NaN if any term is not finite.
        return real, jnp.sum(lax.stop_gradient(real) * 0) == 0
    return jnp.asarray(real), checks.finite(name, real)


def as_clock(t: Any, rate: Any) -> tuple[Any, Any, Array | bool]:
    """The output times, the collision rate, and whether both are valid."""
    t, valid = checks.as_times("time t", t)
    rate = checks.as_real("rate", rate)
    valid &= checks.non_negative("rate", rate)
    t, rate = (
        no_derivative(name, x) if checks.is_traced(x) else x
        for name, x in (("t", t), ("rate", rate))
    )
    return t, rate, valid


def as_angle(angle: Sampler | None, key: Array) -> Partial | None:
    """The user's law of scattering angles, or None for the uniform one."""
    if angle is None:
        return None
    angle = checks.as_function("angle", angle)
    probe = no_derivative("the angle law", jnp.asarray(angle(key, (2,))))
    if probe.shape != (2,):
        raise ValueError(f"angle(key, (2,)) must return that shape, got {probe.shape}")
    checks.finite("angles", probe)
    return angle


def rotation(
    seed: random.Seed, slot: Array | int, n: Array, angle: Sampler | None, dtype: np.dtype
) -> tuple[Array, Array]:
    """Cosine and sine of the scattering angles of the block of events numbered ``n``."""
    if angle is None:
        return unit_circle(random.uniforms(seed, slot, n, 1, dtype)[0])
    key = random.key_of(random.bits(seed, slot, n[0]))
    theta = jnp.asarray(angle(key, n.shape)).astype(dtype)
    return jnp.cos(theta), jnp.sin(theta)


def through_times(
    advance: Callable[[Array, Any], tuple[Array, Array]],
    velocities: Array,
    intervals: Any,
    t: Array,
    status: Array,
) -> Ensemble:
    """Cross each output interval with ``advance``, which also counts its collisions."""

    def cross(v: Array, interval: Any) -> tuple[Array, tuple[Array, Array]]:
        v, collisions = advance(v, interval)
        return v, (v, collisions)

    if t.ndim == 0:
        path, collisions = advance(velocities, jax.tree.map(lambda x: x[0], intervals))
    else:
        path, counts = lax.scan(cross, velocities, intervals)[1]
        collisions = jnp.cumsum(counts, dtype=np.int32)
    return Ensemble(nan_unless_ok(status, path), collisions, status)


def run_status(valid: Array | bool, too_long: Array) -> Array:
    """The status of a run whose arguments could not be checked at the call."""
    invalid = jnp.logical_not(valid)
    return first_failure((invalid, Status.INVALID_ARGUMENT), (too_long, Status.STEP_LIMIT))


def durations(t: Array, status: Array) -> Array:
    """The length of each output interval; zero for a run that has failed, so that it ends."""
    t = jnp.where(status == Status.OK, jnp.atleast_1d(t), 0)
    return jnp.diff(t, prepend=0)


def either_role(word: Array, sin: Array) -> Array:
    """Make a tagged particle i or j of its collision at random, which flips the sine's sign."""
    return jnp.where(word >> 31 == 1, -sin, sin)
