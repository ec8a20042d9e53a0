"""Sampling velocities and flights (the paper's appendix A)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import random
from kacjax.core.loops import interleave
from kacjax.core.variates import exponential, unit_circle
from kacjax.diffusion.scoring import speed_of

BIRTHS, FLIGHTS, ROULETTE, PILOT = (n * random.SLOT_WIDTH for n in range(4))


def emitted(seed: random.Seed, count: int, dtype: np.dtype) -> Array:
    """Velocities with the density 2 v exp(-v²) of molecules leaving the emitter (A4)."""
    (u,) = random.uniforms(seed, BIRTHS, jnp.arange(count, dtype=np.int32), 1, dtype)
    return jnp.sqrt(exponential(u))


def draw_flights(seed: random.Seed, n: Array, dtype: np.dtype) -> list[Array]:
    """For a block of flights: Maxwellian velocities, free times, and those times' uniforms."""
    # Read as one vector, the uniforms need not be sorted out again into their two columns.
    uniforms = interleave(*random.uniforms(seed, FLIGHTS, n, 2, dtype)).ravel()
    radial, angular, u = jnp.split(uniforms, [n.size // 2, n.size])
    # (A21) keeps only the cosine. The sine is a second, independent velocity.
    radius, (cos, sin) = jnp.sqrt(exponential(radial)), unit_circle(angular)
    return [interleave(radius * cos, radius * sin).ravel(), exponential(u), u]


def surviving_flight(z: Array, v: Array, u: Array, inverse_knudsen: Array) -> tuple[Array, Array]:
    """The end of a flight made to collide in the gap (A16), and the chance (78) that it would."""
    chance = -jnp.expm1(-jnp.where(v > 0, inverse_knudsen - z, z) / speed_of(v))
    end = z - v * jnp.log1p(-u * chance)
    return jnp.clip(end, np.finfo(z.dtype).tiny, inverse_knudsen), chance
