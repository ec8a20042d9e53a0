"""Newton's method with a backtracking line search, as an optax transformation.

Every update leads to the next point to try. If the last one lowered the value enough, that is a
full Newton step from it; if not, it is half as far along the step before. The caller thus evaluates
its function in one place, and a batch needs no loop inside its loop.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from kacjax.closure import linear
from kacjax.core.loops import select

_SHORTEST = 2.0**-60


class NewtonState(NamedTuple):
    """The last accepted point, and the search along its step."""

    point: Array
    value: Array
    step: Array
    slope: Array
    rate: Array
    """The part of the step that is being tried: 0 once the search has failed, -1 before any."""

    def accepts(self, value: Array) -> Array:
        """Armijo's condition, for the value at the point that is being tried."""
        # Close to the minimum the decrease is lost in rounding, and must not be asked for.
        noise = 16 * jnp.finfo(value.dtype).eps * (1 + abs(self.value) + jnp.sum(abs(self.point)))
        falls = value <= self.value + 1e-4 * self.rate * self.slope + noise
        return (self.rate < 0) | (falls & jnp.isfinite(value))


def _init(params: Any) -> NewtonState:
    zero = jnp.zeros((), params.dtype)
    return NewtonState(params, zero + jnp.inf, jnp.zeros_like(params), zero, zero - 1)


def _update(
    gradient: Any, state: Any, params: Any, *, value: Array, hessian: Array, **_: Any
) -> tuple[Array, NewtonState]:
    step = -linear.solve(hessian, gradient, ridge=2 * params.size)
    slope = jnp.sum(step * gradient)
    descends = (slope < 0) & jnp.isfinite(slope)
    onward = NewtonState(params, value, step, slope, descends.astype(value.dtype))
    back = state._replace(rate=jnp.where(state.rate > _SHORTEST, state.rate / 2, 0))
    state = select(state.accepts(value), onward, back)
    return (state.point - params) + jnp.where(state.rate > 0, state.rate * state.step, 0), state


NEWTON = optax.GradientTransformationExtraArgs(_init, _update)
"""Its update takes the ``value`` and the ``hessian`` at the parameters, as keywords."""
