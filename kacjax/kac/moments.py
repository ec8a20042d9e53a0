"""Exact moments of the N-particle model, for the uniform angle law.

For exchangeable particles the even moments close. Write m4 = E[v_1^4] and m22 = E[v_1^2 v_2^2].
A collision takes a particle's m4 to 3 (m4 + m22) / 4, and energy fixes m4 + (N - 1) m22.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.kac.base import RATE
from kacjax.kac.genealogy import as_particles

M2, M4 = 1.5, 3.75
"""The moments of the paper's initial density."""


def fourth_moment(
    t: ArrayLike,
    particles: ArrayLike = math.inf,
    *,
    rate: ArrayLike = RATE,
    m2: ArrayLike = M2,
    m4: ArrayLike = M4,
) -> Array:
    """E[v^4] under the master equation, from independent velocities with moments m2 and m4.

    It relaxes at the rate ``rate (N + 2) / (4 (N - 1))`` to ``3 (m4 + (N - 1) m2^2) / (N + 2)``.
    E[v^2] stays m2. Both ``t`` and ``particles`` may be infinite.

    >>> import kacjax as kj
    >>> round(float(kj.kac.fourth_moment(2.0, particles=50)), 4)
    4.8105
    """
    dtype = checks.dtype_of(t)
    t, rate = checks.as_real("time t", t, ndim=None), checks.as_real("rate", rate)
    size, valid = as_particles(particles)
    valid &= checks.require("time t", t, "at least 0", lambda x: x >= 0)
    valid &= checks.non_negative("rate", rate)
    m2, m4 = checks.as_real("m2", m2), checks.as_real("m4", m4)
    valid &= checks.non_negative("m2", m2) & checks.non_negative("m4", m4)
    age = rate * jnp.where((rate == 0) & (t == np.inf), 0, t)
    limit = _limit(size, m2, m4)
    value = limit + (m4 - limit) * jnp.exp(-age * _relaxation(size))
    return jnp.where(valid, value, jnp.nan).astype(dtype)


def _relaxation(particles: ArrayLike) -> ArrayLike:
    return (1 + 3 / (particles - 1)) / 4


def _limit(particles: ArrayLike, m2: ArrayLike, m4: ArrayLike) -> ArrayLike:
    return 3 * m2**2 + 3 * (m4 - 3 * m2**2) / (particles + 2)


def fourth_moment_in_steps(particles: int, steps: list[tuple[float, int]], paired: bool) -> float:
    """E[v^4] from the paper's initial density, after each ``(probability, count)`` of steps.

    In a step a particle collides with that probability: in disjoint pairs (Bird, with 2 / N,
    and Nanbu-Babovsky) or on its own (Nanbu).
    """
    q = 1 / (particles - 1)
    moments = np.array([M4, M2**2])
    for p, count in steps:
        if paired:
            gain = q * p / 4 * np.array([1, -3])
        else:
            # The chance that the two factors of m22 trace back to one particle.
            same = p * (1 - p) * q + p**2 * (2 * q + (particles - 2) * q**2) / 4
            gain = same * np.array([1, -1])
        step = np.eye(2) + np.array([[-p / 4, 3 * p / 4], gain])
        moments = np.linalg.matrix_power(step, count) @ moments
    return float(moments[0])
