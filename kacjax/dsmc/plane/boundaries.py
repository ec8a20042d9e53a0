"""What can bound a gas, besides Maxwell's :class:`Wall`, and the check of each."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.dsmc.flow import Vector, Wall, WallTemperature, WallVelocity
from kacjax.dsmc.plane.fixed import with_fixed


class CLLWall(NamedTuple):
    """The wall of Cercignani, Lampis and Lord. It is diffuse at (1, 1), and a mirror at (0, 0)."""

    temperature: WallTemperature | None = None
    """As for a :class:`Wall`."""
    velocity: WallVelocity = 0.0
    """As for a :class:`Wall`."""
    normal_accommodation: Real = 1.0
    """alpha_n, of the energy of the normal motion: from 0 to 1."""
    tangential_accommodation: Real = 1.0
    """sigma_t, of the tangential momentum: from 0 to 2. Above 1, molecules scatter backwards."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mirror:
    """A plane of symmetry, or a wall that reflects every molecule specularly."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Periodic:
    """What leaves here enters at the same place on the opposite side, which is periodic too."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Vacuum:
    """An opening through which molecules leave, and none enter."""


class Reservoir(NamedTuple):
    """An opening to a gas in equilibrium. Molecules leave freely, and those of that gas enter."""

    density: Real | None = None
    """By default the flow's."""
    velocity: Vector = (0.0, 0.0, 0.0)
    """Along x, y and z. The last may be left out."""
    temperature: Real | None = None
    """By default the flow's."""


Boundary = Wall | CLLWall | Mirror | Periodic | Reservoir | Vacuum

CheckedBoundary: TypeAlias = Any
"""A boundary after its check. It keeps its class, but its numbers are arrays, and none is None."""


@with_fixed("start", "end")
class Stretch(NamedTuple):
    """Part of a side, from ``start`` to ``end`` in the coordinate that runs along that side."""

    boundary: Boundary
    start: float
    end: float


def as_boundary(
    where: str, boundary: Any, density: Any, temperature: Any, position: tuple[int, ...] = (2,)
) -> tuple[Any, Any]:
    """The boundary with its blanks filled in, and whether its traced numbers are valid.

    A wall's velocity becomes (along, z) and a reservoir's (x, y, z). Functions, of a position of
    the given shape and the time, become pytrees; :func:`wall_state` reads a wall of either kind.
    """
    if isinstance(boundary, Mirror | Periodic | Vacuum):
        return boundary, True
    if isinstance(boundary, Reservoir):
        return _as_reservoir(where, boundary, density, temperature)
    if isinstance(boundary, Wall | CLLWall):
        return _as_wall(where, boundary, temperature, position)
    raise ValueError(
        f"{where} must be Wall(), CLLWall(), Mirror(), Periodic(), Reservoir() or Vacuum(); "
        f"got {boundary!r}"
    )


def wall_state(wall: Wall | CLLWall, position: Any, time: Any) -> tuple[Any, Any]:
    """The temperature of a checked wall, and its velocity (along, z), at one position and time."""
    temperature, velocity = wall.temperature, wall.velocity
    if callable(temperature):
        temperature = jnp.asarray(temperature(position, time), position.dtype)
    if callable(velocity):
        velocity = jnp.asarray(velocity(position, time), position.dtype)
        velocity = velocity if velocity.ndim else jnp.stack([velocity, jnp.zeros_like(velocity)])
    return temperature, velocity


def _as_reservoir(
    where: str, reservoir: Reservoir, density: Any, temperature: Any
) -> tuple[Reservoir, Any]:
    def own(field: str, default: Any) -> Any:
        given = getattr(reservoir, field)
        return checks.as_real(f"the {field} of {where}", default if given is None else given)

    density, temperature = own("density", density), own("temperature", temperature)
    velocity = checks.as_real(f"the velocity of {where}", reservoir.velocity, None)
    if velocity.shape not in ((2,), (3,)):
        raise ValueError(
            f"the velocity of {where} must be (x, y) or (x, y, z); got {reservoir.velocity!r}"
        )
    velocity = (jnp if checks.is_traced(velocity) else np).pad(velocity, (0, 3 - len(velocity)))
    valid = checks.non_negative(f"the density of {where}", density)
    valid &= checks.finite(f"the velocity of {where}", velocity)
    valid &= checks.positive(f"the temperature of {where}", temperature)
    return Reservoir(density, velocity, temperature), valid


def _as_wall(
    where: str, wall: Wall | CLLWall, reference: Any, position: tuple[int, ...]
) -> tuple[Wall | CLLWall, Any]:
    valid: Any = True
    name = f"the temperature of {where}"
    temperature = reference if wall.temperature is None else wall.temperature
    if callable(temperature):
        temperature = _as_field(name, temperature, position, "one number", ())
    else:
        temperature = checks.as_real(name, temperature)
        valid &= checks.positive(name, temperature)

    name, form = f"the velocity of {where}", "one number, along the wall, or a pair (along, z)"
    if callable(wall.velocity):
        velocity = _as_field(name, wall.velocity, position, form, (), (2,))
    else:
        velocity = checks.as_real(name, wall.velocity, None)
        if velocity.shape not in ((), (2,)):
            raise ValueError(f"{name} must be {form}; got {wall.velocity!r}")
        velocity = velocity if velocity.ndim else velocity * np.array([1.0, 0.0])
        valid &= checks.finite(name, velocity)

    shares = {}
    for field in wall._fields[2:]:
        name, most = f"the {field} of {where}", 2 if field == "tangential_accommodation" else 1
        shares[field] = checks.as_real(name, getattr(wall, field))
        valid &= _from_zero_to(most, name, shares[field])
    return wall._replace(temperature=temperature, velocity=velocity, **shares), valid


def _from_zero_to(most: int, name: str, value: Any) -> Any:
    return checks.require(name, value, f"from 0 to {most}", lambda x: (x >= 0) & (x <= most))


def _as_field(
    name: str, function: Any, position: tuple[int, ...], form: str, *shapes: tuple[int, ...]
) -> Any:
    field = checks.as_function(name, function)
    shape = jax.eval_shape(lambda x, t: jnp.asarray(field(x, t)), np.zeros(position), 0.0).shape
    if shape not in shapes:
        raise ValueError(f"{name} must give {form} for a position and a time; got shape {shape}")
    return field
