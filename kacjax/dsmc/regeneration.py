"""New velocities for each cell's particles, from the Wasserstein-entropy closure."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax import closure
from kacjax.core import random
from kacjax.core.loops import repeat
from kacjax.dsmc.cells import Cells
from kacjax.dsmc.flow import Profiles, temperature_tensor
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.weights import squared

MOMENT_SETS = (5, 10, 13, 14, 35)
_SDE_STEPS, _FINISH_STEPS = 30, 60
_LEAST_ROOM = 64


def thirteen_moments(profiles: Profiles, gas: Gas, speed: Array) -> Array:
    """Each cell's central moments of v / ``speed``, in the order of ``Basis.moment_set(13)``."""
    second = temperature_tensor(profiles, gas) * (gas.thermal_speed(1.0) / speed) ** 2 / 2
    mass = jnp.where(profiles.density > 0, profiles.density * gas.mass, np.inf)
    third = 2 * profiles.heat_flux / (mass * speed**3)[:, None]
    return jnp.concatenate([0 * third, *(second[:, n, n:] for n in range(3)), third], axis=1)


def regenerate(
    seed: random.Seed, cells: Cells, v: Array, moment_set: int, moments: Array | None = None
) -> tuple[Array, Array]:
    """Replace each cell's velocities by ones with ``moments``, or else with the cell's own.

    A crowded cell is cut into equal groups, so none is too large. Also returns how many groups
    failed; they keep their velocities.
    """
    basis, size = closure.Basis.moment_set(moment_set), len(v)
    mean = size / cells.counts.size
    room = max(_LEAST_ROOM, math.ceil(1.2 * mean + 3 * math.sqrt(mean)))
    groups = -(-cells.counts // room)
    ends, place = jnp.cumsum(groups, dtype=np.int32), jnp.arange(room, dtype=np.int32)

    def renew(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        v, failed = state
        cell = jnp.sum(ends[:-1] <= n, dtype=np.int32)
        # Dealt out in turn, so that a cell's groups differ in size by one at most.
        rank = n - ends[cell] + groups[cell] * (place + 1)
        exists = (rank < cells.counts[cell]) & (n < ends[-1])
        members = jnp.where(
            exists, cells.order.at[cells.starts[cell] + rank].get(mode="clip"), size
        )
        old = v.at[members].get(mode="fill", fill_value=0)
        key = random.key_of(random.bits(seed, 0, n))
        new, solved = _sample(key, basis, old, exists, None if moments is None else moments[cell])
        v = v.at[members].set(jnp.where(solved, new, old), mode="drop")
        return v, failed + (~solved & (n < ends[-1]))

    return repeat(ends[-1], renew, (v, jnp.int32(0)))


def _sample(
    key: Array, basis: closure.Basis, old: Array, exists: Array, moments: Array | None
) -> tuple[Array, Array]:
    shares = exists.astype(old.dtype) / exists.sum().astype(old.dtype)

    def mean(values: Array) -> Array:
        return jnp.matmul(shares, values, precision=lax.Precision.HIGHEST)

    center = mean(old)
    new = closure.generate(
        key,
        mean(basis(old - center[None])) if moments is None else moments,
        len(old),
        basis,
        mask=exists,
        steps=_SDE_STEPS,
        max_steps=_FINISH_STEPS,
    )
    if moments is not None:
        return new.velocities, new.status == 0
    # The closure stops at its tolerance; this conserves momentum and energy to rounding.
    peculiar = new.velocities - mean(new.velocities)[None]
    scale = jnp.sqrt(mean(squared(old - center[None])) / mean(squared(peculiar)))
    return center[None] + scale * peculiar, new.status == 0
