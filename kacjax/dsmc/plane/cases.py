"""Standard flows with corners, bodies or openings, in the units of :mod:`kacjax.dsmc.cases`."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.dsmc.cases import _number
from kacjax.dsmc.flow import Flow, Profiles, Wall, numpy_for
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.plane.boundaries import Reservoir
from kacjax.dsmc.plane.fixed import as_fixed
from kacjax.dsmc.plane.flow import Body, Plane

GAMMA = 5 / 3
_MOST_SEGMENTS = 100_000
_BOX_ERROR = 0.005
_SHOCK_BOX = 8
"""In thicknesses of the shock."""


def cavity(knudsen: Real, wall_speed: Real = 0.2) -> Plane:
    """A unit square of diffuse walls, whose lid slides along x at ``wall_speed``.

    >>> import kacjax as kj
    >>> float(kj.dsmc.cavity(0.1, 0.5).top.velocity)
    0.5
    """
    return Plane(Gas.dimensionless(knudsen), top=Wall(velocity=_number("wall_speed", wall_speed)))


def cylinder(
    knudsen: Real,
    speed_ratio: Real = 2.0,
    segments: int = 100,
    accommodation: Real = 1.0,
    reach: float | None = None,
) -> Plane:
    """A cylinder of unit diameter, at the temperature of a stream along x.

    Args:
        knudsen: On the diameter.
        speed_ratio: The stream's speed over c0.
        segments: The sides of the polygon, whose perimeter is that of the circle.
        accommodation: 1 is diffuse, and 0 specular.
        reach: The distance from the axis to each side of the box, through all of which the stream
            enters. The default needs concrete numbers. It raises the drag by about 0.5%, or warns
            that a slow stream needs a larger box.
    """
    gas, speed = Gas.dimensionless(knudsen), _number("speed_ratio", speed_ratio)
    checks.positive("speed_ratio", speed)
    segments = checks.as_count("segments", segments, 3, _MOST_SEGMENTS)
    reach = cylinder_reach(knudsen, speed) if reach is None else float(as_fixed("reach", reach))
    # A convex body meets molecules in proportion to its perimeter.
    radius = math.pi / (2 * segments * math.sin(math.pi / segments))
    checks.require("reach", reach, f"above the radius, {radius:.4g}", lambda r: r > radius)
    angles = 2 * math.pi * np.arange(segments) / segments
    vertices = reach + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    velocity = speed * np.array([1.0, 0.0, 0.0])
    stream = Reservoir(velocity=velocity)
    return Plane(
        gas,
        (2 * reach, 2 * reach),
        left=stream,
        right=stream,
        bottom=stream,
        top=stream,
        bodies=(Body(vertices, Wall(accommodation=accommodation), "cylinder"),),
        start=Profiles(np.ones((1, 1)), velocity),
        length=1.0,
    )


def cylinder_reach(knudsen: Real, speed_ratio: Real) -> float:
    """How many diameters away the sides must be, up to a box of about 200 cells on a side."""
    if checks.is_traced(knudsen, speed_ratio):
        raise ValueError("reach sets the mesh, so give it when knudsen or speed_ratio is traced")
    knudsen, speed_ratio = float(knudsen), float(speed_ratio)
    if math.isinf(knudsen):
        return 1.0
    reaches = np.arange(2.0, 1000)
    errors = box_error(knudsen, speed_ratio, reaches)
    affordable = int(np.clip(10 * knudsen**0.5, 4, 24))
    reach = float(reaches[(errors <= _BOX_ERROR) | (reaches >= affordable)][0])
    if (error := box_error(knudsen, speed_ratio, reach)) > 2 * _BOX_ERROR:
        needed = reaches[(errors <= 2 * _BOX_ERROR) | (reaches == reaches[-1])][0]
        warnings.warn(
            f"The sides of the box, {reach:g} diameters from the axis, raise the drag by about "
            f"{100 * error:.2g}% over that in an unbounded stream; 1% needs reach = {needed:g}.",
            stacklevel=3,
        )
    return reach


def box_error(knudsen: float, speed_ratio: float, reach: Any) -> Any:
    """Roughly the fraction by which reservoirs at this distance raise a cylinder's drag.

    They replace the molecules that the body has sent upstream, which would shield it, and they
    hold a subsonic stream to a speed that it has only far away. The constants are fitted to runs
    with Kn from 0.25 to 20 and speed ratios from 0.5 to 5.
    """
    from scipy.special import exp1

    penetration = 1.9 * (knudsen + 0.15) / speed_ratio**0.6
    shielding = 0.45 / (knudsen * max(knudsen, 1) ** 0.25) * exp1(reach / penetration)
    subsonic = np.clip(3 - 2 * speed_ratio, 0, 1)
    return shielding + subsonic * 0.2 / (speed_ratio * (reach + knudsen))


def knudsen_pump(
    knudsen: Real, wall_temperature_difference: Real = 0.5, aspect_ratio: float = 5.0
) -> Plane:
    """A closed channel of unit width, and ``aspect_ratio`` long, whose walls grow hotter along x.

    They go linearly from T0 (1 - ``wall_temperature_difference`` / 2) at the left end to
    T0 (1 + ``wall_temperature_difference`` / 2) at the right. Gas creeps towards the hot end.
    """
    half = _number("wall_temperature_difference", wall_temperature_difference, -2, 2) / 2
    length = float(as_fixed("aspect_ratio", aspect_ratio))
    checks.positive("aspect_ratio", length)
    side = Wall(Partial(_ramp, 1 - half, 2 * half / length))
    ends = Wall(1 - half), Wall(1 + half)
    return Plane(Gas.dimensionless(knudsen), (length, 1.0), *ends, side, side, length=1.0)


def normal_shock(
    mach: Real = 2.0, omega: Real = 0.5, alpha: Real | None = None, length: Real | None = None
) -> Flow:
    """A standing shock, between reservoirs that obey the Rankine-Hugoniot conditions.

    The unit of length is the mean free path upstream, at x = 0, where n and T are 1.

    Args:
        mach: The upstream Mach number, above 1.
        omega: As for a :class:`Gas`.
        alpha: As for a :class:`Gas`.
        length: Between the reservoirs. The default is about eight thicknesses.
    """
    mach = _number("mach", mach)
    checks.require("mach", mach, "above 1", lambda m: m > 1)
    gas = Gas.dimensionless(1.0, omega, alpha)
    compression, heating = jump_conditions(mach)
    if length is None:
        # The limits of a strong shock, and of Taylor's weak one.
        length = _SHOCK_BOX * (2 * mach ** (2 * omega - 1) + 3 / (mach - 1))
    xp = numpy_for(mach)
    densities, temperatures = (xp.stack([1 + 0 * x, x]) for x in (compression, heating))
    velocities = (mach * math.sqrt(GAMMA / 2) / densities)[:, None] * np.array([[1.0, 0.0, 0.0]])
    ends: Any = tuple(map(Reservoir, densities, velocities, temperatures))
    return Flow(gas, ends, length, start=Profiles(densities, velocities, temperatures))


def jump_conditions(mach: Real) -> tuple[Real, Real]:
    """The ratios of density and of temperature across a shock in a monatomic gas."""
    compression = (GAMMA + 1) * mach**2 / ((GAMMA - 1) * mach**2 + 2)
    return compression, (2 * GAMMA * mach**2 - (GAMMA - 1)) / (GAMMA + 1) / compression


def _ramp(first: Array, slope: Array, position: Array, t: Array) -> Array:
    return jnp.asarray(first + slope * position[0])
