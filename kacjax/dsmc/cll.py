"""The wall of Cercignani and Lampis (1971), sampled as Lord (1991) does.

Velocities are in the wall's own frame and axes: into the gas, along the wall, and along z.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e

from kacjax.core import random
from kacjax.core.variates import exponential, unit_circle
from kacjax.dsmc.particles import squared


def scatter(
    seed: random.Seed,
    index: Array,
    incident: Array,
    thermal_speed: Array,
    normal_accommodation: Array,
    tangential_accommodation: Array,
) -> Array:
    """The velocities, shape (n, 3), with which the particles numbered ``index`` leave a wall.

    The tangential velocity is Gaussian about 1 - sigma_t times the incident one. The normal one is
    the length of a two-dimensional Gaussian vector about sqrt(1 - alpha_n) times the incident one.
    """
    draws = random.uniforms(seed, 0, index, 4, incident.dtype)
    alpha_n, sigma_t = normal_accommodation, tangential_accommodation
    first, second = _gaussian_pair(thermal_speed * jnp.sqrt(alpha_n), *draws[:2])
    normal = jnp.sqrt((jnp.sqrt(1 - alpha_n) * incident[:, 0] + first) ** 2 + second**2)
    along, z = _gaussian_pair(thermal_speed * jnp.sqrt(sigma_t * (2 - sigma_t)), *draws[2:])
    kept = 1 - sigma_t
    return jnp.stack([normal, kept * incident[:, 1] + along, kept * incident[:, 2] + z], axis=1)


def log_law(
    incident: Array,
    leaving: Array,
    thermal_speed: Array,
    normal_accommodation: Array,
    tangential_accommodation: Array,
) -> Array:
    """The logarithm of the density of :func:`scatter`, but for a term that all walls share.

    A component that the wall mirrors is left out.
    """
    alpha_n, sigma_t = normal_accommodation, tangential_accommodation
    before, after, width = incident[:, 0], leaving[:, 0], alpha_n * thermal_speed**2
    normal = _log_bessel((1 - alpha_n) * (2 * before * after / width) ** 2)
    normal -= (after**2 + (1 - alpha_n) * before**2) / width + jnp.log(width)
    change = leaving[:, 1:] - (1 - sigma_t)[:, None] * incident[:, 1:]
    width = sigma_t * (2 - sigma_t) * thermal_speed**2
    tangential = -(change**2).sum(axis=1) / width - jnp.log(width)
    return jnp.where(alpha_n > 0, normal, 0) + jnp.where(sigma_t > 0, tangential, 0)


def _log_bessel(x_squared: Array) -> Array:
    """log I0(x), in a form that has a derivative in x^2 at 0."""
    x = jnp.sqrt(x_squared)
    return jnp.where(x < 0.1, x_squared / 4 - x_squared**2 / 64, jnp.log(i0e(x)) + x)


def log_weight_ratio(
    c0: Array, thermal_speed: Array, wall_velocity: Array, incident: Array, leaving: Array
) -> Array:
    """The logarithm of the factor on W = f_eq / f, for any wall that obeys detailed balance.

    Such a wall returns its own Maxwellian M unchanged, so the weight M / f passes through it. This
    changes W to that weight on arrival, and back on leaving. It is 0 for a wall at rest at T0.
    ``wall_velocity`` has shape (n, 3), in the wall's axes.
    """

    def log_equilibrium_over_wall(velocity: Array) -> Array:
        return squared(velocity) / thermal_speed**2 - squared(velocity + wall_velocity) / c0**2

    return log_equilibrium_over_wall(leaving) - log_equilibrium_over_wall(incident)


def _gaussian_pair(speed: Array, radial: Array, turns: Array) -> tuple[Array, Array]:
    """Two components of a Maxwellian whose most probable speed is ``speed``."""
    radius, (cos, sin) = speed * jnp.sqrt(exponential(radial)), unit_circle(turns)
    return radius * cos, radius * sin
