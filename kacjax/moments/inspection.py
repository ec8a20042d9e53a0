"""A closure by itself: the moments that it predicts, and the speeds of its waves."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kacjax.core import checks
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.moments import polynomial
from kacjax.moments import system as algebra
from kacjax.moments.checked import check_components
from kacjax.moments.closure import Closing, Closure
from kacjax.moments.eigenvalues import eigenvalues
from kacjax.moments.equations import MomentEquations
from kacjax.moments.runs import as_closure
from kacjax.moments.system import Frame, Shape, System


class Waves(NamedTuple):
    """The eigenvalues of the Jacobian of the flux, in sqrt(R T) and in the frame of the gas."""

    speeds: Array
    """Their real parts, in increasing order along the last axis."""
    growth: Array
    """Their largest imaginary part. A wave of wavenumber k grows at k times this rate."""
    hyperbolic: Array
    """Whether all are real, to rounding. It is false if the status is not OK."""
    status: Array


def closing(
    closure: Closure | str, shape: Shape, *, components: int = 3, sheared: bool = False
) -> Closing:
    """The closing moments that a closure gives a shape, or arrays of shapes, less Grad's.

    They are NaN where the shape is not realizable, or the closure finds no distribution.

    Args:
        components: Of the velocity: 3 or 1.
        sheared: Read the last three fields of the shape too. Otherwise they must be 0.
    """
    return _closing(*_checked(closure, shape, components, sheared))


def waves(
    closure: Closure | str, shape: Shape, *, components: int = 3, sheared: bool = False
) -> Waves:
    """Check whether a closure's equations are hyperbolic at a shape, such as a run's ``shape``.

    The arguments are those of :func:`closing`.

    >>> import kacjax as kj
    >>> found = kj.moments.waves("grad", kj.moments.Shape(heat_flux=[0.0, 1.0]))
    >>> found.hyperbolic.tolist(), round(float(found.speeds[0, -1]), 2)
    ([True, False], 2.13)
    """
    return _waves(*_checked(closure, shape, components, sheared))


def _checked(
    closure: Any, shape: Any, components: int, sheared: bool
) -> tuple[System, Closure, Shape, Any]:
    check_components(components, sheared)
    closure = as_closure(closure, components)
    if not isinstance(closure, Closure):
        raise ValueError(
            "kinetic has no closure to inspect: its speeds are its discrete velocities"
        )
    if not isinstance(shape, Shape):
        raise ValueError(f"shape must be a kj.moments.Shape, got {shape!r}")
    system = System(closure.moments, components, bool(sheared))
    valid, fields = closure.check(system), {}
    for name, value in shape._asdict().items():
        fields[name] = checks.as_real(name, value, None)
        if not sheared and name in Shape._fields[3:]:
            # NaN, as from a failed run, is let through, and comes back as a status.
            valid &= checks.require(name, fields[name], "0 unless sheared", lambda x: ~(abs(x) > 0))
    single = any(checks.dtype_of(x) == jnp.float32 for x in shape)
    dtype = jnp.float32 if single else checks.float_dtype()
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in fields.values()))
    return system, closure, Shape(*arrays), valid


def _at_rest(system: System, shape: Shape) -> tuple[Array, Array]:
    """The states with these shapes, and whether each is realizable. One that is not is replaced."""

    def state_of(shape: Shape) -> Array:
        one = jnp.ones_like(shape.stress)
        frame = Frame(one, 0.0, 0.0, one)
        return system.pack(algebra.moments_of(frame, shape, system.components))

    state = state_of(shape)
    realizable = jnp.all(algebra.margins(system, state) > 0, axis=0) & jnp.isfinite(state).all(0)
    return jnp.where(
        realizable[None], state, state_of(jax.tree.map(jnp.zeros_like, shape))
    ), realizable


def _status(valid: Any, realizable: Array, solved: Array) -> Array:
    return first_failure(
        (~jnp.asarray(valid), Status.INVALID_ARGUMENT),
        (~realizable, Status.UNREALIZABLE),
        (~solved, Status.VELOCITY_GRID),
    )


@partial(jax.jit, static_argnums=0)
def _closing(system: System, closure: Closure, shapes: Shape, valid: Any) -> Closing:
    state, realizable = _at_rest(system, jax.tree.map(jnp.ravel, shapes))
    _, shape = algebra.frame_and_shape(system, system.unpack(state))
    memory = closure.first_memory(system, state.shape[1], state.dtype)
    found = closure.distribution(system, shape, memory)
    grads = polynomial.grad().distribution(system, shape, None).closing_moments(system)
    status, zero = _status(valid, realizable, found.solved), jnp.zeros_like(shape.stress)
    excess = (zero + a - b for a, b in zip(found.closing_moments(system), grads, strict=True))
    return Closing(*(nan_unless_ok(status, x).reshape(jnp.shape(shapes.stress)) for x in excess))


@partial(jax.jit, static_argnums=0)
def _waves(system: System, closure: Closure, shapes: Shape, valid: Any) -> Waves:
    states, realizable = _at_rest(system, jax.tree.map(jnp.ravel, shapes))
    equations = MomentEquations(system, closure, None)

    def flux(state: Array) -> tuple[Array, Array]:
        halves, _, solved = equations.half_fluxes(
            state[:, None], equations.first_memory(1, state.dtype)
        )
        return (halves.right + halves.left)[:, 0], solved[0]

    jacobians, solved = jax.vmap(jax.jacfwd(flux, has_aux=True))(states.T)
    finite = jnp.isfinite(jacobians).all(axis=(1, 2))
    status = _status(valid, realizable, solved)
    values = eigenvalues(jnp.where(finite[:, None, None], jacobians, 0))
    finite &= jnp.isfinite(values).all(axis=1)
    status = jnp.where((status == Status.OK) & ~finite, jnp.int32(Status.NON_FINITE), status)
    speeds = nan_unless_ok(status[:, None], jnp.sort(values.real, axis=1))
    growth = nan_unless_ok(status, abs(values.imag).max(axis=1))
    # Rounding splits a double eigenvalue by its square root.
    found = Waves(speeds, growth, growth <= 10 * jnp.finfo(growth.dtype).eps ** 0.5, status)
    return jax.tree.map(lambda x: x.reshape(jnp.shape(shapes.stress) + x.shape[1:]), found)
