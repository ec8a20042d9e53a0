"""Newton's method with a backtracking line search, as optax transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kacjax.closure import linear

_HALVINGS = 60


class _Value(NamedTuple):
    value: Array


def _keeping_update(
    gradient: Array, state: Any, params: Array, *, hessian: Array, evaluate: Any, **_: Any
) -> tuple[Array, Any]:
    step = -linear.solve(hessian, gradient, ridge=2 * params.size)
    value, slope = state.value, jnp.sum(step * gradient)
    # Close to the minimum the decrease is lost in rounding, and must not be asked for.
    noise = 16 * jnp.finfo(value.dtype).eps * (1 + abs(value) + jnp.sum(abs(params)))

    def attempt(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        # A search that fails ends with a step of zero, so that its last trial is always its result.
        rate = jnp.where((slope < 0) & (carry[0] > 2.0**-_HALVINGS), carry[0] / 2, 0)
        trial = evaluate(params + jnp.where(rate > 0, rate * step, 0))
        return rate, (rate == 0) | (trial.value <= value + 1e-4 * rate * slope + noise), trial

    start = (jnp.full_like(value, 2), jnp.bool_(False), state)
    rate, _done, state = lax.while_loop(lambda carry: ~carry[1], attempt, start)
    return jnp.where(rate > 0, rate * step, 0), state


def _update(
    gradient: Array, state: Any, params: Array, *, value: Array, value_fn: Any, **_: Any
) -> tuple[Array, Any]:
    extra = {"hessian": jax.hessian(value_fn)(params), "evaluate": lambda x: _Value(value_fn(x))}
    return _keeping_update(gradient, _Value(value), params, **extra)[0], state


NEWTON = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), _update)
"""Newton's method with ``jax.hessian``, halving each step until it meets Armijo's condition."""

KEEPING_NEWTON = optax.GradientTransformationExtraArgs(NEWTON.init, _keeping_update)
"""The same steps, for a caller that reuses the accepted trial and supplies the ``hessian``.

Its state is ``evaluate(params)``: any pytree that has a ``value``.
"""
