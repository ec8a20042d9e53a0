"""Standard flows, in units of the gap L, c0 = sqrt(2 k T0 / m), n0, T0 and p0 = n0 k T0.

Each takes Kn = 1 / (sqrt(2) pi d^2 n0 L) and has hard spheres. For another model, replace the gas:
``flow._replace(gas=Gas.dimensionless(knudsen, omega, alpha))``.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.dsmc.flow import Flow, Profiles, Wall
from kacjax.dsmc.gas import Gas


def couette(knudsen: Real, wall_speed: Real = 0.2) -> Flow:
    """Diffuse walls that slide along y at -``wall_speed`` and +``wall_speed``.

    >>> import kacjax as kj
    >>> round(float(kj.dsmc.couette(0.1).knudsen), 6)
    0.1
    """
    speed = _number("wall_speed", wall_speed)
    return Flow(Gas.dimensionless(knudsen), (Wall(velocity=-speed), Wall(velocity=speed)))


def fourier(knudsen: Real, wall_temperature_difference: Real = 0.2) -> Flow:
    """Diffuse walls at T0 (1 -+ ``wall_temperature_difference`` / 2)."""
    half = _number("wall_temperature_difference", wall_temperature_difference, -2, 2) / 2
    return Flow(Gas.dimensionless(knudsen), (Wall(1 - half), Wall(1 + half)))


def poiseuille(knudsen: Real, acceleration: Real = 0.05) -> Flow:
    """A uniform acceleration along y between diffuse walls. It acts as L |grad p| / p = 2 a."""
    force = Partial(_wave, _number("acceleration", acceleration), 0.0, 0.0)
    return Flow(Gas.dimensionless(knudsen), force=force)


def forced(
    knudsen: Real, acceleration: Real = 0.5, frequency: Real = math.pi, waves: Real = 1.0
) -> Flow:
    """Periodic ends, and a_y = ``acceleration`` cos(``frequency`` t) cos(2 pi ``waves`` x)."""
    given = {"acceleration": acceleration, "frequency": frequency, "waves": waves}
    force = Partial(_wave, *(_number(name, value) for name, value in given.items()))
    return Flow(Gas.dimensionless(knudsen), walls=None, force=force)


def shock_tube(knudsen: Real, density_difference: Real = 0.5) -> Flow:
    """Specular ends, and gas at rest whose halves start at n0 (1 +- ``density_difference`` / 2)."""
    half = _number("density_difference", density_difference, -2, 2) / 2
    mirror, start = Wall(accommodation=0.0), Profiles(1 + half * np.array([1.0, -1.0]))
    return Flow(Gas.dimensionless(knudsen), (mirror, mirror), start=start)


def relaxation(knudsen: Real, anisotropy: Real = 0.5) -> Flow:
    """A uniform periodic gas that starts Gaussian, with P_xx = p0 (1 + ``anisotropy``)."""
    excess = _number("anisotropy", anisotropy, -1, 2) * np.diag([1, -0.5, -0.5])
    start = Profiles(np.ones(1), stress=np.eye(3) + excess)
    return Flow(Gas.dimensionless(knudsen), walls=None, start=start)


def _number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    value = checks.as_real(name, value)
    condition = "finite" if high == math.inf else f"above {low} and below {high}"
    checks.require(name, value, condition, lambda x: (x > low) & (x < high))
    return value


def _wave(amplitude: Array, frequency: Array, waves: Array, x: Array, t: Array) -> Array:
    along = amplitude * jnp.cos(frequency * t) * jnp.cos(2 * math.pi * waves * x)
    return along * np.array([0, 1, 0], along.dtype)
