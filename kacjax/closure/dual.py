"""The one dual objective, its minimisation by optax, and the derivative of its minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kacjax.closure import linear
from kacjax.core import checks

Optimizer: TypeAlias = optax.GradientTransformation
_HALVINGS = 60


class Dual(NamedTuple):
    """A closure's dual on n points: quadrature nodes, or particles.

    Maximum entropy and cross-entropy have one row of ``log_base``. The Wasserstein closure has one
    for each point w of g, and ``shares`` holds the weights of those points.
    """

    features: Array
    """H - mu at each point, in a well-conditioned basis: (size, n)."""
    log_base: Array
    """The log of quadrature weight x prior x exp(-alpha C0 |v - w|^p): (rows, n)."""
    shares: Array

    def value(self, multipliers: Array) -> Array:
        """E_g[log Z(lambda, w)] - lambda . mu. Its gradient is the error in the moments."""
        return jnp.sum(self.shares * self.log_partitions(multipliers))

    def exponents(self, multipliers: Array) -> Array:
        """The log of each point's mass, before normalising."""
        return self.log_base + jnp.matmul(multipliers, self.features, precision="highest")[None]

    def log_partitions(self, multipliers: Array) -> Array:
        """log Z, for each row."""
        return log_sum_exp(self.exponents(multipliers), axis=1)

    def log_masses(self, multipliers: Array, log_partitions: Array) -> Array:
        """The log probability of each point, summed over the rows."""
        rows = self.exponents(multipliers) + (jnp.log(self.shares) - log_partitions)[:, None]
        return rows[0] if len(rows) == 1 else log_sum_exp(rows, axis=0)

    def masses(self, multipliers: Array) -> Array:
        """The probability of each point."""
        return jnp.exp(self.log_masses(multipliers, self.log_partitions(multipliers)))


def log_sum_exp(x: Array, axis: int) -> Array:
    """Without ``jax.nn.logsumexp``'s handling of signs, which its Hessian would pay for."""
    top = jnp.maximum(lax.stop_gradient(x).max(axis, keepdims=True), jnp.finfo(x.dtype).min)
    return jnp.log(jnp.exp(x - top).sum(axis)) + top.squeeze(axis)


def _newton_update(
    gradient: Array, state: Any, params: Array, *, value: Array, value_fn: Any, **_: Any
) -> tuple[Array, Any]:
    step = -linear.solve(jax.hessian(value_fn)(params), gradient, ridge=2 * params.size)
    slope = jnp.sum(step * gradient)
    # Close to the minimum the decrease is lost in rounding, and must not be asked for.
    noise = 16 * jnp.finfo(value.dtype).eps * (1 + abs(value) + jnp.sum(abs(params)))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rate = carry[0] / 2
        return rate, value_fn(params + rate * step) <= value + 1e-4 * rate * slope + noise

    least = jnp.where(slope < 0, 2.0**-_HALVINGS, 2)
    start = (jnp.full_like(value, 2), jnp.bool_(False))
    rate, accepted = lax.while_loop(lambda c: ~c[1] & (c[0] > least), attempt, start)
    return jnp.where(accepted, rate * step, 0), state


NEWTON = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), _newton_update)
"""Newton's method with ``jax.hessian``, halving each step until it meets Armijo's condition."""


def as_optimizer(optimizer: Any, max_steps: Any, newton_steps: int) -> tuple[Optimizer, int]:
    """The optimiser, by default Newton's method, and its limit on steps."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an optax one, such as optax.lbfgs(); got {optimizer!r}"
        )
    if max_steps is None:
        max_steps = newton_steps if optimizer is None else 10_000
    return optimizer or NEWTON, checks.as_count("max_steps", max_steps, 1)


class Descent(NamedTuple):
    """Where a minimisation stopped."""

    multipliers: Array
    value: Array
    gradient: Array
    steps: Array
    stuck: Array


def minimise(
    dual: Dual, start: Array, optimizer: Optimizer, going: Callable[[Descent], Array]
) -> Descent:
    """Take optax steps while ``going``, and while they change anything."""
    optimizer = optax.with_extra_args_support(optimizer)
    evaluate = jax.value_and_grad(dual.value)

    def step(carry: tuple[Descent, Any]) -> tuple[Descent, Any]:
        (old, value, gradient, steps, _), before = carry
        update, state = optimizer.update(
            gradient, before, old, value=value, grad=gradient, value_fn=dual.value
        )
        new = jnp.asarray(optax.apply_updates(old, update))
        state = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), state, before)
        # Another optimiser may pause, as at the start of a warm-up; Newton's method would for ever.
        stuck = ~jnp.all(jnp.isfinite(new)) | (jnp.all(new == old) & (optimizer is NEWTON))
        return Descent(new, *evaluate(new), steps + 1, stuck), state

    first = Descent(start, *evaluate(start), jnp.int32(0), jnp.bool_(False))
    carry = (first, optimizer.init(start))
    return lax.while_loop(lambda c: going(c[0]) & ~c[0].stuck, step, carry)[0]


def implicit(dual: Dual, minimum: Array, ok: Array) -> Array:
    """``minimum``, with the derivatives that the implicit function theorem gives it, to any order.

    No iteration is stored or replayed. A problem that is not ``ok`` gets zero derivatives.
    """

    def stationarity(multipliers: Array) -> Array:
        return jnp.where(ok, jax.grad(dual.value)(multipliers), multipliers - minimum)

    def tangent_solve(product: Callable[[Array], Array], change: Array) -> Array:
        hessian = jax.vmap(product)(jnp.eye(change.size, dtype=change.dtype))
        return lax.custom_linear_solve(
            lambda x: linear.apply(hessian, x),
            change,
            lambda _, x: linear.solve(hessian, x, ridge=1),
            symmetric=True,
        )

    return lax.custom_root(stationarity, minimum, lambda _, x: x, tangent_solve)


def condition_number(hessian: Array) -> Array:
    """The ratio of the extreme eigenvalues, over any leading axes."""
    eigenvalues = abs(jnp.linalg.eigvalsh(hessian))
    return eigenvalues.max(axis=-1) / eigenvalues.min(axis=-1)
