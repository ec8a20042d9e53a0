"""Standard flows. Each has hard spheres, unless ``omega``, ``prandtl`` or ``components`` is set."""

import math
from typing import Any, TypedDict, Unpack

from jax import Array
from jax.tree_util import Partial

from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.moments.checked import check_gas, numpy_for
from kacjax.moments.flow import Flow, Gas, Maxwellian, Wall, relaxation_time

_SOD_LEFT, _SOD_RIGHT = Maxwellian(), Maxwellian(0.125, 0.0, 0.8)


class GasOptions(TypedDict, total=False):
    """The keywords of :class:`Gas` that a standard flow passes on."""

    omega: Real
    prandtl: Real | None
    components: int


def riemann(
    knudsen: Real,
    left: Maxwellian = _SOD_LEFT,
    right: Maxwellian = _SOD_RIGHT,
    **gas: Unpack[GasOptions],
) -> Flow:
    """Two states that meet at x = 1/2, and stay fixed beyond the ends. The default is Sod's.

    Further keywords go to :class:`Gas`.
    """
    for name, state in (("left", left), ("right", right)):
        if not isinstance(state, Maxwellian):
            raise ValueError(f"{name} must be a kj.moments.Maxwellian, got {state!r}")
    return Flow(_gas(knudsen, gas), Partial(_between, left, right, None), (left, right))


def shock(knudsen: Real, mach: Real = 2.0, **gas: Unpack[GasOptions]) -> Flow:
    """A normal shock at rest near x = 1/2. The gas enters at x = 0, with n0 and T0.

    Further keywords go to :class:`Gas`.

    >>> import kacjax as kj
    >>> upstream, downstream = kj.moments.shock(0.02, mach=3.0).ends
    >>> round(float(downstream.density), 6)
    3.0
    """
    medium, mach = _gas(knudsen, gas), checks.as_real("mach", mach)
    valid = checks.require("mach", mach, "finite and above 1", lambda x: (x > 1) & (x < math.inf))
    xp, gamma = numpy_for(mach, medium), 1 + 2 / medium.components
    speed = xp.where(valid, mach, math.nan) * math.sqrt(gamma / 2)
    compression = (gamma + 1) * mach**2 / ((gamma - 1) * mach**2 + 2)
    pressure = (2 * gamma * mach**2 - (gamma - 1)) / (gamma + 1)
    upstream = Maxwellian(1.0, speed, 1.0)
    downstream = Maxwellian(compression, speed / compression, pressure / compression)
    # A weak shock's thickness, so that the start is near the steady state.
    width = xp.clip(medium.knudsen * (1 + 1 / (mach - 1)), 1e-9, 0.1)
    start = Partial(_between, upstream, downstream, width)
    return Flow(medium, start, (upstream, downstream), hold_mass=True)


def couette(knudsen: Real, wall_speed: Real = 0.2, **gas: Unpack[GasOptions]) -> Flow:
    """Diffuse walls that slide along y at -``wall_speed`` and +``wall_speed``.

    The gas starts with the linear velocity of slip flow. Further keywords go to :class:`Gas`.
    """
    medium, speed = _gas(knudsen, gas), checks.as_real("wall_speed", wall_speed)
    checks.finite("wall_speed", speed)
    slip = math.sqrt(math.pi) / 2 * relaxation_time(medium)
    start = Partial(_sliding, 2 * speed / (1 + 2 * slip))
    return Flow(medium, start, (Wall(1.0, -speed), Wall(1.0, speed)))


def _gas(knudsen: Real, options: GasOptions) -> Gas:
    for name in options:
        checks.one_of("a keyword of the gas", name, ("omega", "prandtl", "components"))
    gas = Gas(knudsen, **options)
    check_gas(gas)
    return gas


def _between(left: Maxwellian, right: Maxwellian, width: Any, x: Array) -> Maxwellian:
    """A step at x = 1/2, or a tanh of this half-width."""
    xp = numpy_for(left, right, width, x)
    share = 1.0 * (x > 0.5) if width is None else (1 + xp.tanh((x - 0.5) / width)) / 2

    def mixed(a: Any, b: Any) -> Any:
        if a is None and b is None:
            return None
        return (1 - share) * (0.0 if a is None else a) + share * (0.0 if b is None else b)

    state = Maxwellian(*map(mixed, left, right))
    if width is None:
        return state
    return state._replace(density=left.density * left.velocity / state.velocity)


def _sliding(shear_rate: Real, x: Array) -> Maxwellian:
    return Maxwellian(velocity_y=shear_rate * (x - 0.5))
