"""The entrance: each public function checks its flow once, and fills in the blanks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.derivatives import no_derivative
from kacjax.dsmc.flow import Flow, Profiles, Wall, numpy_for, temperature_tensor
from kacjax.dsmc.gas import Gas, check_gas
from kacjax.dsmc.plane.boundaries import (
    Boundary,
    CheckedBoundary,
    CLLWall,
    Mirror,
    Periodic,
    Reservoir,
    Vacuum,
    as_boundary,
    wall_state,
)
from kacjax.dsmc.plane.checked import CheckedPlane, as_plane
from kacjax.dsmc.plane.flow import Plane


class CheckedFlow(NamedTuple):
    """A :class:`Flow` with nothing left open. Concrete numbers stay concrete."""

    gas: Gas
    walls: CheckedBoundary | None
    """One Wall with the values of both in each field. For other ends, the walls most like them."""
    length: Any
    density: Any
    temperature: Any
    force: Callable[[Array, Array], Any] | None
    start: Profiles
    """With a density, a velocity and a temperature for each of its cells."""
    boundaries: tuple[Boundary, ...] | None = None
    """The two ends, unless they are periodic, or Maxwell walls that do not vary."""

    @property
    def speed(self) -> Any:
        """c0."""
        return self.gas.thermal_speed(self.temperature)


AnyFlow = CheckedFlow | CheckedPlane


def as_any_flow(flow: Any) -> tuple[AnyFlow, Any]:
    """The checked flow of one or two dimensions, and whether its traced numbers are valid."""
    return as_plane(flow) if isinstance(flow, Plane) else as_flow(flow)


def as_flow(flow: Any) -> tuple[CheckedFlow, Any]:
    """The checked flow, and whether its traced numbers are valid."""
    if not isinstance(flow, Flow):
        raise ValueError(f"flow must be a Flow, such as kj.dsmc.couette(1.0); got {flow!r}")
    valid = check_gas(flow.gas)
    for name in ("length", "density", "temperature"):
        valid &= checks.positive(name, checks.as_real(name, getattr(flow, name)))
    walls, ends, sound = _as_ends(flow)
    start, posed = _as_start(flow.start or Profiles([flow.density]), flow)
    force = None if flow.force is None else _as_force(flow.force)
    checked = CheckedFlow(
        flow.gas, walls, flow.length, flow.density, flow.temperature, force, start, ends
    )
    return checked, valid & sound & posed


def traced_inputs(values: Any, dtype: Any) -> Any:
    """A flow and other numbers in the working precision, refusing to be differentiated."""
    name = "a flow, but for the first derivatives of kj.dsmc.run and kj.dsmc.sensitivity"
    return no_derivative(name, in_precision(values, dtype))


def in_precision(values: Any, dtype: Any) -> Any:
    """With every number as an array of this precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if _is_number(x) else x, values)


def _is_number(x: Any) -> bool:
    return type(x) is int or jnp.issubdtype(jnp.result_type(x), jnp.floating)


def _as_ends(flow: Flow) -> tuple[Any, Any, Any]:
    """The ``walls`` and ``boundaries`` of the checked flow, and whether they are valid."""
    given: Any = flow.walls
    if given is None:
        return None, None, True
    pair = type(given) in (tuple, list) and len(given) == 2
    if not (pair and all(isinstance(end, Boundary) for end in given)):
        raise ValueError(
            "walls must be two Walls, or None for periodic ends; an end may also be a CLLWall, a "
            f"Mirror, a Reservoir or a Vacuum. Got {given!r}"
        )
    if any(periodic := [isinstance(end, Periodic) for end in given]):
        if not all(periodic):
            raise ValueError("periodic boundaries must face each other; only one end is Periodic")
        return None, None, True
    given = [Wall(accommodation=0.0) if isinstance(end, Mirror) else end for end in given]
    if all(type(end) is Wall and not any(map(callable, end)) for end in given):
        walls, valid = _as_walls(given, flow.temperature)
        return walls, None, valid
    (left, valid), (right, sound) = (
        as_boundary(f"the {name} end", end, flow.density, flow.temperature, ())
        for name, end in zip(("left", "right"), given, strict=True)
    )
    alike = _like_a_wall(left, 0 * flow.length), _like_a_wall(right, flow.length)
    walls, posed = _as_walls(alike, flow.temperature)
    return walls, (left, right), valid & sound & posed


def _like_a_wall(end: Boundary, x: Any) -> Wall:
    """The Maxwell wall that stands for an end, at time 0, when cells and steps are chosen."""
    if isinstance(end, Reservoir):
        return Wall(end.temperature, end.velocity[1:])
    if isinstance(end, Vacuum | Mirror | Periodic):
        return Wall()
    with jax.ensure_compile_time_eval():
        place = jnp.asarray(x, checks.float_dtype())
        temperature, velocity = wall_state(end, place, 0 * place)
    if isinstance(end, CLLWall):
        sigma, xp = end.tangential_accommodation, numpy_for(end[2:])
        least = xp.minimum(end.normal_accommodation, xp.minimum(sigma, 2 - sigma))
        return Wall(temperature, velocity, least)
    return Wall(temperature, velocity, end.accommodation)


def _as_walls(walls: Any, temperature: Any) -> tuple[Any, Any]:
    def filled(wall: Wall) -> Wall:
        velocity = checks.as_real("a wall's velocity", wall.velocity, ndim=(0, 1))
        if velocity.shape not in ((), (2,)):
            raise ValueError(f"a wall's velocity must be y, or (y, z); got {wall.velocity!r}")
        own = temperature if wall.temperature is None else wall.temperature
        return Wall(
            checks.as_real("a wall's temperature", own),
            velocity if velocity.ndim else velocity * np.array([1.0, 0.0]),
            checks.as_real("accommodation", wall.accommodation),
        )

    both = jax.tree.map(lambda *x: numpy_for(x).stack(x), *map(filled, walls))
    valid = checks.positive("a wall's temperature", both.temperature)
    valid &= checks.finite("a wall's velocity", both.velocity)
    valid &= checks.require(
        "accommodation", both.accommodation, "from 0 to 1", lambda a: (a >= 0) & (a <= 1)
    )
    return both, valid


def _as_force(force: Any) -> Any:
    force = checks.as_function("force", force)
    shape = jax.eval_shape(lambda x, t: jnp.asarray(force(x, t)), 0.0, 0.0).shape
    if shape != (3,):
        raise ValueError(f"force(x, t) must give three components, got shape {shape}")
    return force


def _as_start(start: Any, flow: Flow) -> tuple[Profiles, Any]:
    if not isinstance(start, Profiles):
        raise ValueError(f"start must be Profiles, got {start!r}")
    density = checks.as_real("start.density", start.density, ndim=1)
    xp = numpy_for(start, flow.temperature)
    given: dict[str, Any] = {"velocity": np.zeros(3), "temperature": flow.temperature}
    given |= {name: x for name, x in start._asdict().items() if x is not None}
    valid = checks.non_negative("start.density", density)
    valid &= checks.positive("the mean of start.density", density.sum() / max(density.size, 1))
    shapes = {"velocity": (3,), "temperature": (), "stress": (3, 3), "heat_flux": (3,)}
    for name in [name for name in shapes if name in given]:
        value, shape = checks.as_real(f"start.{name}", given[name], None), shapes[name]
        if value.shape not in (shape, (density.size, *shape)):
            raise ValueError(
                f"start.{name} must have shape {(density.size, *shape)}, or {shape} for every "
                f"cell; got {value.shape}"
            )
        valid &= checks.finite(f"start.{name}", value)
        given[name] = xp.broadcast_to(value, (density.size, *shape))
    valid &= checks.non_negative("start.temperature", given["temperature"])
    start = Profiles(**given | {"density": density})
    if start.stress is not None:
        xp = numpy_for(start, flow.gas)
        least = xp.linalg.eigvalsh(temperature_tensor(start, flow.gas))
        valid &= checks.non_negative("the temperature that start.stress gives each axis", least)
    return start, valid
