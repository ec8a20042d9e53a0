"""How a flow changes with its parameters, and which changes tangent weights can follow."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.jacobians import is_differentiated, jumps, with_captures_as_leaves
from kacjax.dsmc.checked import AnyFlow, as_any_flow, in_precision, traced_inputs
from kacjax.dsmc.flow import Flow, Wall
from kacjax.dsmc.plane.boundaries import CLLWall, Reservoir
from kacjax.dsmc.plane.flow import Plane

MAX_PARAMETERS = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Directions:
    """How a checked flow changes with each parameter."""

    changes: list[Array]
    """The derivative of each of its :func:`reals`, with a first axis over the parameters."""
    of_force: bool = dataclasses.field(metadata={"static": True})
    """Whether the force is among the things that change."""
    of_start: bool = dataclasses.field(metadata={"static": True})
    """Whether the start is."""
    from_start: bool = dataclasses.field(metadata={"static": True})
    """Whether the particles were drawn from the flow's start, and not handed in."""

    @property
    def count(self) -> int:
        """The number of parameters."""
        return len(self.changes[0])


def reals(flow: AnyFlow) -> list[Array]:
    """A flow's floating-point leaves."""
    return [x for x in jax.tree.leaves(flow) if _is_real(x)]


def with_reals(flow: AnyFlow, values: list[Array]) -> AnyFlow:
    """The flow with these :func:`reals`."""
    given = iter(values)
    return jax.tree.map(lambda x: next(given) if _is_real(x) else x, flow)


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def with_visible_parameters(flow: Any) -> Any:
    """The flow, with the traced values that its functions have closed over among its leaves."""
    if not isinstance(flow, Flow | Plane) or not _parts(flow, Callable):
        return flow

    def visible(part: Any) -> Any:
        if not callable(part):
            return part
        return with_captures_as_leaves(
            checks.as_function("a flow's function", part), *_place_and_time(flow)
        )

    return jax.tree.map(visible, flow, is_leaf=callable)


def _place_and_time(flow: Flow | Plane) -> tuple[np.ndarray, np.ndarray]:
    """Arguments like those that a flow's functions take."""
    dtype = checks.float_dtype()
    return np.zeros((2,) * isinstance(flow, Plane), dtype), np.zeros((), dtype)


def _parts(flow: Any, kind: Any) -> list[Any]:
    every = jax.tree.leaves(flow, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in every if isinstance(part, kind)]


def directions_of(
    flow: Flow | Plane,
    shifted: Callable[[Array], Flow | Plane],
    count: int,
    dtype: np.dtype,
    from_start: bool,
) -> tuple[AnyFlow, Directions, Any]:
    """The checked flow as a run takes it, its directions, and whether they are valid.

    ``shifted`` gives the flow at ``count`` offsets from the parameters of ``flow``.
    """
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"a run takes derivatives in at most {MAX_PARAMETERS} numbers, got {count}; each one "
            "costs a weight for every particle. kj.dsmc.sensitivity counts only those in wrt"
        )
    found: dict[str, Any] = {}

    def numbers(offsets: Array) -> tuple[list[Array], AnyFlow]:
        moved = with_visible_parameters(shifted(offsets))
        checked = as_any_flow(moved)[0]
        _refuse_the_unsupported(checked, from_start)
        _refuse_false_zeros(moved, from_start)
        found["of_diameter"] = is_differentiated(checked.gas.diameter)
        found["of_force"], found["of_start"] = map(
            is_differentiated, (checked.force, checked.start)
        )
        found["moved"] = [
            list(map(is_differentiated, own)) for own in _parts(moved, Wall | CLLWall | Reservoir)
        ]
        checked = in_precision(checked, dtype)
        return reals(checked), checked

    offsets = np.zeros(count, checks.float_dtype())
    changes, checked = jax.jacfwd(numbers, has_aux=True)(offsets)
    changes = [jnp.moveaxis(x, -1, 0) for x in changes]
    directions = Directions(changes, found["of_force"], found["of_start"], from_start)
    valid = _boundaries_are_regular(flow, found["moved"])
    if found["of_diameter"]:
        valid &= checks.positive("for a derivative in it, the diameter", flow.gas.diameter)
    if from_start and directions.of_start:
        start = as_any_flow(flow)[0].start
        valid &= checks.positive(
            "for a derivative in the start, its temperature", start.temperature
        )
    return traced_inputs(checked, dtype), directions, valid


def _refuse_the_unsupported(flow: AnyFlow, from_start: bool) -> None:
    gas, start = flow.gas, flow.start
    unsupported = {
        "the molecular mass": gas.mass,
        "Boltzmann's constant": gas.boltzmann,
        "the scattering exponent alpha": gas.alpha,
        "the length": flow.length,
        "a start that has a heat_flux": start if from_start and start.heat_flux is not None else (),
    }
    for name, value in unsupported.items():
        if is_differentiated(value):
            raise ValueError(
                f"cannot differentiate with respect to {name}. A run has derivatives in the walls, "
                "the reservoirs, the force, the density, the diameter, omega and a Gaussian start"
            )


def _refuse_false_zeros(flow: Flow | Plane, from_start: bool) -> None:
    if not from_start and is_differentiated(flow.start):
        raise ValueError("cannot differentiate with respect to the start, once a state is given")
    if any(jumps(function, *_place_and_time(flow)) for function in _parts(flow, Callable)):
        raise ValueError(
            "cannot differentiate with respect to the place or time of a jump in a force or on a "
            "wall; make it smooth, as with jnp.tanh, or continuous, as with jnp.clip"
        )


def _boundaries_are_regular(flow: Flow | Plane, moved: list[list[bool]]) -> Any:
    """A weight can tell of a changed law only where the present one sends some particles."""

    def within(name: str, value: Any, most: float, closed: bool = False) -> Any:
        condition = "above 0" + ("" if closed else f" and below {most:g}")
        return checks.require(
            name, value, condition, lambda x: (x > 0) & ((x <= most) if closed else (x < most))
        )

    valid: Any = True
    for own, flags in zip(_parts(flow, Wall | CLLWall | Reservoir), moved, strict=True):
        is_moved = type(own)(*flags)
        if isinstance(own, Wall) and is_moved.accommodation:
            valid &= within("for a derivative in it, accommodation", own.accommodation, 1)
        if isinstance(own, Reservoir) and own.density is not None and is_moved.density:
            valid &= within(
                "for a derivative in it, a reservoir's density", own.density, np.inf, True
            )
        if isinstance(own, CLLWall):
            name = "for a derivative, a CLLWall's {}_accommodation".format
            valid &= within(name("normal"), own.normal_accommodation, 1, closed=True)
            valid &= within(name("tangential"), own.tangential_accommodation, 2)
    return valid
