"""A flow's checks, and its start and ends as arrays."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.moments.flow import Flow, Gas, Maxwellian, Wall, prandtl_number
from kacjax.moments.system import Frame

MIN_CELLS, MAX_CELLS = 4, 10**6


class Layout(NamedTuple):
    """What a flow's compiled code depends on."""

    sheared: bool
    ends: tuple[str, str] | None
    """Each is "wall", "fixed" or "held"."""

    @property
    def has_wall(self) -> bool:
        return "wall" in (self.ends or ())


class CheckedFlow(NamedTuple):
    """A flow's numbers."""

    gas: Gas
    start: Frame
    """Shape (2, cells): at the two Gauss points of each cell."""
    ends: Frame
    """Shape (2,), or (0,) if periodic. A wall has the mean density of the start."""
    valid: Any


def check_gas(gas: Any) -> Any:
    """Whether the gas is valid."""
    if not isinstance(gas, Gas):
        raise ValueError(f"gas must be a kj.moments.Gas, got {gas!r}")
    check_components(gas.components)
    knudsen, omega = checks.as_real("knudsen", gas.knudsen), checks.as_real("omega", gas.omega)
    prandtl = checks.as_real("prandtl", prandtl_number(gas))
    valid = checks.require("knudsen", knudsen, "at least 0", lambda x: x >= 0)
    valid &= checks.require("omega", omega, "from 0.5 to 1", lambda x: (x >= 0.5) & (x <= 1))
    if gas.components == 1:
        return valid & checks.require("prandtl", prandtl, "1 with one component", lambda x: x == 1)
    # Below 2/3 the ES-BGK model's Gaussian need not exist. 0.666 and 0.667 both stand for it.
    return valid & checks.require(
        "prandtl", prandtl, "from 2/3 to 1", lambda x: (x >= 0.666) & (x <= 1)
    )


def check_components(components: Any, sheared: bool = False) -> None:
    """Require one velocity component or three."""
    if isinstance(components, bool) or not isinstance(components, int) or components not in (1, 3):
        raise ValueError(f"components must be 1 or 3, got {components!r}")
    if sheared and components == 1:
        raise ValueError("a gas with one velocity component cannot move along y")


def as_flow(flow: Any, cells: int) -> tuple[Layout, CheckedFlow]:
    """The flow, checked. What was concrete stays so, even under ``jit``."""
    if not isinstance(flow, Flow):
        raise ValueError(
            f"flow must be a kj.moments.Flow, such as kj.moments.shock(); got {flow!r}"
        )
    valid, kinds = check_gas(flow.gas), _kinds(flow)
    with jax.ensure_compile_time_eval():
        start, start_valid, sheared = _start(flow, cells)
        ends = []
        for end in flow.ends or ():
            if isinstance(end, Wall):
                end = Maxwellian(start.density.mean(), 0.0, end.temperature, end.velocity)
            frame, end_valid = _frame("an end's", end, ())
            ends.append(frame)
            valid, sheared = valid & end_valid, sheared or end.velocity_y is not None
        both = Frame(*(_stack([end[n] for end in ends]) for n in range(len(Frame._fields))))
    check_components(flow.gas.components, sheared)
    numbers = flow.gas.knudsen, flow.gas.omega, prandtl_number(flow.gas)
    knudsen, omega, prandtl = (checks.as_real("gas", x) for x in numbers)
    gas = Gas(knudsen, omega, prandtl, flow.gas.components)
    return Layout(sheared, kinds), CheckedFlow(gas, start, both, valid & start_valid)


def centres(cells: int) -> np.ndarray:
    """The middle of each cell."""
    return (np.arange(cells) + 0.5) / cells


def numpy_for(*values: Any) -> Any:
    """NumPy for concrete values, which then stay concrete under ``jit``; else JAX's."""
    return jnp if checks.is_traced(values) else np


def _stack(values: list[Any]) -> Any:
    return numpy_for(values).array(values)


def _kinds(flow: Flow) -> tuple[str, str] | None:
    ends = flow.ends
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if ends is not None and not (is_pair and all(isinstance(x, Wall | Maxwellian) for x in ends)):
        raise ValueError(
            f"ends must be None, or two of kj.moments.Wall and Maxwellian; got {ends!r}"
        )
    kinds = ["wall" if isinstance(end, Wall) else "fixed" for end in ends or ()]
    if flow.hold_mass and kinds != ["fixed", "fixed"]:
        raise ValueError("hold_mass needs a Maxwellian at both ends")
    return (kinds[0], "held" if flow.hold_mass else kinds[1]) if kinds else None


def _start(flow: Flow, cells: int) -> tuple[Frame, Any, bool]:
    start, count = flow.start, cells
    if callable(start):
        gauss_points = centres(cells) + np.array([[-1.0], [1.0]]) / (math.sqrt(12) * cells)
        start, count = start(gauss_points.ravel()), 2 * cells
    if not isinstance(start, Maxwellian):
        raise ValueError(f"start must be a Maxwellian, or a function that gives one; got {start!r}")
    frame, valid = _frame("the start's", start, (count,))
    twice = Frame(*(numpy_for(x).broadcast_to(x.reshape(-1, cells), (2, cells)) for x in frame))
    return twice, valid, start.velocity_y is not None


def _frame(whose: str, state: Maxwellian, shape: tuple[int, ...]) -> tuple[Frame, Array | bool]:
    values = []
    valid: Array | bool = True
    for field, value in state._asdict().items():
        name = f"{whose} {field}"
        value = 0.0 if value is None and field == "velocity_y" else value
        value = checks.as_real(name, value, ndim=(0, 1) if shape else 0)
        if value.shape not in ((), shape):
            raise ValueError(f"{name} must be one number or {shape[0]}, got {value.size}")
        valid &= (checks.finite if "velocity" in field else checks.positive)(name, value)
        values.append(numpy_for(value).broadcast_to(value, shape))
    density, u, temperature, w = values
    return Frame(density, u, w, temperature / 2), valid
