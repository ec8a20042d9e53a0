"""The moments that the equations carry, in the laboratory's frame and in the gas's own.

x is along the flow and y is the direction of any shear. The gas is symmetric in z. Velocities are
in c0 = sqrt(2 R T0), so the variance of a component, theta = R T, is half of T / T0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kacjax.core.types import Real


class Moments(NamedTuple):
    """Integrals of f times 1, v_x, v_y, v^2, v_x^2, and so on. One that is left out is 0."""

    mass: Any = 0.0
    x: Any = 0.0
    y: Any = 0.0
    vv: Any = 0.0
    xx: Any = 0.0
    xy: Any = 0.0
    yy_zz: Any = 0.0
    """Of v_y^2 - v_z^2."""
    x_vv: Any = 0.0
    y_vv: Any = 0.0
    vv_vv: Any = 0.0


class Columns(NamedTuple):
    """Chu's reduction: at each v_x, the integrals of f over v_y and v_z. r^2 is v_y^2 + v_z^2."""

    mass: Any = 0.0
    y: Any = 0.0
    rr: Any = 0.0
    yy_zz: Any = 0.0
    y_rr: Any = 0.0
    rr_rr: Any = 0.0


class Frame(NamedTuple):
    """The density, the mean velocity along x and y, and theta."""

    density: Any
    u: Any
    w: Any
    theta: Any


class Shape(NamedTuple):
    """How far a gas is from equilibrium, without units. A Maxwellian has 0 for each.

    p is the pressure, and c is the peculiar velocity over sqrt(R T), with d components.
    """

    stress: Real = 0.0
    """(P_xx - p) / p."""
    heat_flux: Real = 0.0
    """q_x / (p sqrt(R T))."""
    kurtosis: Real = 0.0
    """The mean of c^4, less d (d + 2). It is 0 in a set without that moment."""
    shear_stress: Real = 0.0
    """P_xy / p."""
    stress_yy_zz: Real = 0.0
    """(P_yy - P_zz) / p."""
    heat_flux_y: Real = 0.0
    """q_y / (p sqrt(R T))."""


_ORDERS = dict(zip(Moments._fields, (0, 1, 1, 2, 2, 2, 2, 3, 3, 4), strict=True))
_CONSERVED = ("mass", "x", "y", "vv")
SHEARED = ("y", "xy", "yy_zz", "y_vv", "y_rr")
"""The moments and columns that are 0 in a gas that is symmetric about the x axis."""


@dataclasses.dataclass(frozen=True)
class System:
    """A set of moments, less those that symmetry removes."""

    moments: int
    """5, 13 or 14, as the sets are counted in three dimensions."""
    components: int
    sheared: bool

    @property
    def order(self) -> int:
        """The highest power of the velocity. With one component, 13 and 14 both mean 1 to v^4."""
        return 2 if self.moments == 5 else 3 if (self.moments, self.components) == (13, 3) else 4

    @property
    def names(self) -> tuple[str, ...]:
        """The fields of :class:`Moments` that a state holds, in its order."""
        return tuple(
            name
            for name in (_CONSERVED if self.moments == 5 else Moments._fields)
            if _ORDERS[name] <= self.order
            and (self.sheared or name not in SHEARED)
            and (self.components == 3 or name != "xx")
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The fields of :class:`Columns` that those moments need."""
        if self.components == 1:
            return ("mass",)
        needed = Columns._fields[: {2: 3, 3: 5, 4: 6}[self.order]]
        return tuple(name for name in needed if self.sheared or name not in SHEARED)

    def pack(self, moments: Moments) -> Array:
        """A state: the set's moments along the first axis."""
        return jnp.stack(jnp.broadcast_arrays(*(getattr(moments, name) for name in self.names)))

    def unpack(self, state: Array) -> Moments:
        """The moments of a state, by name."""
        moments = Moments(**dict(zip(self.names, state, strict=True)))
        return moments._replace(xx=moments.vv) if self.components == 1 else moments


def at_nodes(v: Any, f: Columns) -> Moments:
    """What each node, at v_x = v, adds to the moments."""
    xx = v**2 * f.mass
    return Moments(
        mass=f.mass,
        x=v * f.mass,
        y=f.y,
        vv=xx + f.rr,
        xx=xx,
        xy=v * f.y,
        yy_zz=f.yy_zz,
        x_vv=v * (xx + f.rr),
        y_vv=v**2 * f.y + f.y_rr,
        vv_vv=v**2 * (xx + 2 * f.rr) + f.rr_rr,
    )


def columns_at(y: Any, zz: Any) -> Columns:
    """The columns of a unit mass at v_y = y and v_z^2 = zz."""
    rr = y**2 + zz
    return Columns(1 + 0 * rr, y, rr, y**2 - zz, y * rr, rr**2)


def shifted_columns(f: Columns, w: Any) -> Columns:
    """The columns after w is added to every v_y."""
    yy, gain = (f.rr + f.yy_zz) / 2, w * (2 * f.y + w * f.mass)
    cross = 4 * f.y_rr + w * (4 * yy + 2 * f.rr + w * (4 * f.y + w * f.mass))
    return Columns(
        mass=f.mass,
        y=f.y + w * f.mass,
        rr=f.rr + gain,
        yy_zz=f.yy_zz + gain,
        y_rr=f.y_rr + w * (2 * yy + w * f.y + f.rr + gain),
        rr_rr=f.rr_rr + w * cross,
    )


def shifted(m: Moments, u: Any, w: Any) -> Moments:
    """The moments after (u, w) is added to every velocity."""
    yy, speed2, along = (m.vv - m.xx + m.yy_zz) / 2, u**2 + w**2, u * m.x + w * m.y
    push_x, push_y = u * m.xx + w * m.xy, u * m.xy + w * yy
    vv = m.vv + 2 * along + speed2 * m.mass
    return Moments(
        mass=m.mass,
        x=m.x + u * m.mass,
        y=m.y + w * m.mass,
        vv=vv,
        xx=m.xx + u * (2 * m.x + u * m.mass),
        xy=m.xy + u * m.y + w * (m.x + u * m.mass),
        yy_zz=m.yy_zz + w * (2 * m.y + w * m.mass),
        x_vv=m.x_vv + 2 * push_x + speed2 * m.x + u * vv,
        y_vv=m.y_vv + 2 * push_y + speed2 * m.y + w * vv,
        vv_vv=m.vv_vv
        + 4 * (u * (m.x_vv + push_x) + w * (m.y_vv + push_y))
        + speed2 * (m.vv + 2 * along + vv),
    )


def frame_and_shape(system: System, moments: Moments) -> tuple[Frame, Shape]:
    """Split moments into a Maxwellian's and the departure from it."""
    d, density, volume = system.components, moments.mass, 1 / moments.mass
    u, w = moments.x * volume, (moments.y * volume if system.sheared else 0.0)
    central = shifted(moments, -u, -w)
    theta = central.vv * volume / d
    over_p = volume / theta
    over_flux = over_p / (2 * jnp.sqrt(theta))
    departures = {
        "xx": central.xx * over_p - 1,
        "x_vv": central.x_vv * over_flux,
        "vv_vv": central.vv_vv * over_p / theta - d * (d + 2),
        "xy": central.xy * over_p,
        "yy_zz": central.yy_zz * over_p,
        "y_vv": central.y_vv * over_flux,
    }
    shape = Shape(*(x if name in system.names else 0 * theta for name, x in departures.items()))
    return Frame(density, u, w, theta), shape


def standardised(shape: Shape, d: int) -> Moments:
    """The moments of c, for a gas of unit density with d velocity components."""
    return Moments(
        mass=1.0,
        vv=float(d),
        xx=1 + shape.stress,
        xy=shape.shear_stress,
        yy_zz=shape.stress_yy_zz,
        x_vv=2 * shape.heat_flux,
        y_vv=2 * shape.heat_flux_y,
        vv_vv=d * (d + 2) + shape.kurtosis,
    )


def moments_of(frame: Frame, shape: Shape, d: int) -> Moments:
    """The inverse of :func:`frame_and_shape`."""
    sigma, c = jnp.sqrt(frame.theta), standardised(shape, d)
    central = Moments(
        *(frame.density * sigma ** _ORDERS[name] * x for name, x in c._asdict().items())
    )
    return shifted(central, frame.u, frame.w)


def gaussian(shape: Shape, part: Any) -> Shape:
    """The shape of the Gaussian that has this part of another shape's stresses."""
    xx, xy, yy_zz = part * shape.stress, part * shape.shear_stress, part * shape.stress_yy_zz
    kurtosis = 3 * xx**2 + 4 * xy**2 + yy_zz**2
    return Shape(stress=xx, kurtosis=kurtosis, shear_stress=xy, stress_yy_zz=yy_zz)


def margins(system: System, state: Array) -> Array:
    """Numbers along the first axis that are all positive if some distribution has the moments.

    They are the pivots of the matrix of the means of products of 1, v and v^2. Each is concave in
    the state wherever those before it are positive.
    """
    m = system.unpack(state)
    volume = 1 / _safe(m.mass)
    c = shifted(m, -m.x * volume, -m.y * volume)
    if system.order == 2:
        return jnp.stack([m.mass, c.vv])
    pivots = [m.mass, c.xx]
    least_fourth = c.vv**2 * volume + c.x_vv**2 / _safe(c.xx)
    if system.components == 3:
        pivots.append((c.vv - c.xx - c.yy_zz) / 2)
    if system.sheared:
        slope = c.xy / _safe(c.xx)
        pivots.append((c.vv - c.xx + c.yy_zz) / 2 - slope * c.xy)
        least_fourth += (c.y_vv - slope * c.x_vv) ** 2 / _safe(pivots[-1])
    if system.order == 4:
        pivots.append(c.vv_vv - least_fourth)
    return jnp.stack(pivots)


def _safe(pivot: Array) -> Array:
    """A divisor. After a pivot that is not positive, the later ones mean nothing."""
    return jnp.where(pivot > 0, pivot, 1)
