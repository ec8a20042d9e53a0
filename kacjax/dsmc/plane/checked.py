"""The entrance for a plane: it is checked once, and its blanks are filled in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.dsmc.flow import Profiles, Wall, numpy_for, temperature_tensor
from kacjax.dsmc.gas import Gas, check_gas
from kacjax.dsmc.plane.boundaries import (
    Boundary,
    CheckedBoundary,
    CLLWall,
    Mirror,
    as_boundary,
    wall_state,
)
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.plane.layout import Layout, along, as_layout

_POINTS_A_SPAN = 33


class CheckedPlane(NamedTuple):
    """A :class:`Plane` with nothing left open. Concrete numbers stay concrete."""

    gas: Gas
    layout: Layout
    """It has no leaves, so ``jit`` keys on it."""
    boundaries: tuple[Boundary, ...]
    """One for each of the layout's spans, and then for each of its polygons."""
    length: Any
    density: Any
    temperature: Any
    force: Callable[[Array, Array], Any] | None
    start: Profiles
    """With a density, a velocity and a temperature for each of its cells, on two leading axes."""

    @property
    def speed(self) -> Any:
        """c0."""
        return self.gas.thermal_speed(self.temperature)


def as_plane(plane: Any) -> tuple[CheckedPlane, Any]:
    """The checked plane, and whether its traced numbers are valid."""
    layout, given = as_layout(plane)
    valid = check_gas(plane.gas)
    length = layout.size[0] if plane.length is None else plane.length
    scales = {"length": length, "density": plane.density, "temperature": plane.temperature}
    for name, value in scales.items():
        valid &= checks.positive(name, checks.as_real(name, value))
    boundaries = []
    for number, (name, boundary) in enumerate(zip(layout.names, given, strict=True)):
        on_body = number >= len(layout.spans)
        where = f"the wall of {name!r}" if on_body else name
        if on_body and not isinstance(boundary, Wall | CLLWall | Mirror):
            raise ValueError(f"{where} must be Wall(), CLLWall() or Mirror(); got {boundary!r}")
        boundary, sound = as_boundary(where, boundary, plane.density, plane.temperature)
        if isinstance(boundary, Wall | CLLWall):
            temperature, velocity = states_along(layout, number, boundary)
            sound &= checks.positive(f"the temperature of {where}", temperature)
            sound &= checks.finite(f"the velocity of {where}", velocity)
        boundaries.append(boundary)
        valid &= sound
    start, posed = _as_start(plane)
    force = None if plane.force is None else _as_force(plane.force)
    checked = CheckedPlane(plane.gas, layout, tuple(boundaries), **scales, force=force, start=start)
    return checked, valid & posed


def states_along(layout: Layout, number: int, wall: CheckedBoundary) -> tuple[Any, Any]:
    """Temperatures (n,) and velocities (n, 2) at points of the wall of this number, at time 0."""
    if not (callable(wall.temperature) or callable(wall.velocity)):
        return wall.temperature[None], wall.velocity[None]
    with jax.ensure_compile_time_eval():
        points = jnp.asarray(_points_on(layout, number))
        time = jnp.zeros((), points.dtype)
        states = jax.vmap(lambda point: wall_state(wall, point, time))(points)
    return jax.tree.map(lambda x: x if checks.is_traced(x) else np.asarray(x), states)


def _points_on(layout: Layout, number: int) -> np.ndarray:
    if number >= len(layout.spans):
        return layout.polygons[number - len(layout.spans)].vertices
    span = layout.spans[number]
    axis, far = along(span.side), span.side in ("right", "top")
    points = np.full((_POINTS_A_SPAN, 2), layout.size[1 - axis] if far else 0.0)
    points[:, axis] = np.linspace(span.start, span.end, _POINTS_A_SPAN)
    return points


def _as_force(force: Any) -> Any:
    force = checks.as_function("force", force)
    shape = jax.eval_shape(lambda x, t: jnp.asarray(force(x, t)), np.zeros(2), 0.0).shape
    if shape != (3,):
        raise ValueError(f"force(position, t) must give three components, got shape {shape}")
    return force


def _as_start(plane: Plane) -> tuple[Profiles, Any]:
    start = Profiles([[plane.density]]) if plane.start is None else plane.start
    if not isinstance(start, Profiles):
        raise ValueError(f"start must be Profiles, got {start!r}")
    density = checks.as_real("start.density", start.density, ndim=2)
    given: dict[str, Any] = {"velocity": np.zeros(3), "temperature": plane.temperature}
    given |= {name: x for name, x in start._asdict().items() if x is not None}
    valid = checks.non_negative("start.density", density)
    valid &= checks.positive("the mean of start.density", density.sum() / max(density.size, 1))
    shapes = {"velocity": (3,), "temperature": (), "stress": (3, 3), "heat_flux": (3,)}
    for name in [name for name in shapes if name in given]:
        value, shape = checks.as_real(f"start.{name}", given[name], None), shapes[name]
        if value.shape not in (shape, (*density.shape, *shape)):
            raise ValueError(
                f"start.{name} must have shape {(*density.shape, *shape)}, or {shape} for every "
                f"cell; got {value.shape}"
            )
        valid &= checks.finite(f"start.{name}", value)
        given[name] = numpy_for(value).broadcast_to(value, (*density.shape, *shape))
    valid &= checks.non_negative("start.temperature", given["temperature"])
    start = Profiles(**given | {"density": density})
    if start.stress is not None:
        in_a_row = jax.tree.map(lambda x: x.reshape(density.size, *x.shape[2:]), start)
        tensor = temperature_tensor(in_a_row, plane.gas)
        least = numpy_for(tensor).linalg.eigvalsh(tensor)
        valid &= checks.non_negative("the temperature that start.stress gives each axis", least)
    return start, valid
