"""The one dual objective, its minimisation by optax, and the derivative of its minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kacjax.closure import linear
from kacjax.closure.keeping_newton import KEEPING_NEWTON, NEWTON
from kacjax.core import checks

Optimizer: TypeAlias = optax.GradientTransformation


class Point(NamedTuple):
    """A dual at some multipliers, with the exponentials that its derivatives there share."""

    multipliers: Array
    value: Array
    top: Array
    terms: Array
    """exp(exponent - top): (rows, n)."""
    totals: Array

    def log_partitions(self) -> Array:
        """log Z, for each row."""
        return jnp.log(self.totals) + self.top[:, 0]

    def masses(self, shares: Array) -> Array:
        """The probability of each of the n points."""
        return jnp.sum(self.terms * (shares / self.totals)[:, None], axis=0)


@jax.custom_jvp
def _exp(x: Array, known: Array) -> Array:
    """exp(x), whose value is already known."""
    return known


@_exp.defjvp
def _exp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _exp(*primals)
    return value, value * tangents[0]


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
        return self.at(multipliers).value

    def at(self, multipliers: Array, known: Point | None = None) -> Point:
        """The one pass of exp over the points; none, if it is ``known`` at these multipliers."""
        exponents = self.exponents(multipliers)
        top = _top(exponents, axis=1) if known is None else known.top
        terms = jnp.exp(exponents - top) if known is None else _exp(exponents - top, known.terms)
        totals = terms.sum(axis=1)
        value = jnp.sum(self.shares * (jnp.log(totals) + top[:, 0]))
        return Point(multipliers, value, top, terms, totals)

    def gradient(self, point: Point) -> Array:
        """Of the value, reusing the point's exponentials."""
        return jax.grad(lambda x: self.at(x, point).value)(point.multipliers)

    def hessian(self, point: Point) -> Array:
        """Likewise."""
        return jax.hessian(lambda x: self.at(x, point).value)(point.multipliers)

    def exponents(self, multipliers: Array) -> Array:
        """The log of each point's mass, before normalising."""
        return self.log_base + jnp.matmul(multipliers, self.features, precision="highest")[None]

    def log_partitions(self, multipliers: Array) -> Array:
        """log Z, for each row."""
        return self.at(multipliers).log_partitions()

    def log_masses(self, multipliers: Array, log_partitions: Array) -> Array:
        """The log probability of each point, summed over the rows."""
        rows = self.exponents(multipliers) + (jnp.log(self.shares) - log_partitions)[:, None]
        return rows[0] if len(rows) == 1 else log_sum_exp(rows, axis=0)

    def masses(self, multipliers: Array) -> Array:
        """The probability of each point."""
        return self.at(multipliers).masses(self.shares)


def _top(x: Array, axis: int) -> Array:
    return jnp.maximum(lax.stop_gradient(x).max(axis, keepdims=True), jnp.finfo(x.dtype).min)


def log_sum_exp(x: Array, axis: int) -> Array:
    """Without ``jax.nn.logsumexp``'s handling of signs, which its Hessian would pay for."""
    top = _top(x, axis)
    return jnp.log(jnp.exp(x - top).sum(axis)) + top.squeeze(axis)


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

    point: Point
    gradient: Array
    steps: Array
    stuck: Array

    @property
    def multipliers(self) -> Array:
        """The point's."""
        return self.point.multipliers

    @property
    def value(self) -> Array:
        """The point's."""
        return self.point.value


def minimise(
    dual: Dual, start: Array, optimizer: Optimizer, going: Callable[[Descent], Array]
) -> Descent:
    """Take optax steps while ``going``, and while they change anything."""
    general = optax.with_extra_args_support(optimizer)

    def newton(now: Descent, state: Any) -> tuple[Any, Any]:
        extra = {"hessian": dual.hessian(now.point), "evaluate": dual.at}
        return KEEPING_NEWTON.update(now.gradient, now.point, now.multipliers, **extra)[1], state

    def other(now: Descent, before: Any) -> tuple[Any, Any]:
        extra = {"value": now.value, "grad": now.gradient, "value_fn": dual.value}
        update, state = general.update(now.gradient, before, now.multipliers, **extra)
        state = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), state, before)
        return dual.at(jnp.asarray(optax.apply_updates(now.multipliers, update))), state

    def step(carry: tuple[Descent, Array, Any]) -> tuple[Descent, Array, Any]:
        now, _, state = carry
        point, state = (newton if optimizer is NEWTON else other)(now, state)
        new, old = point.multipliers, now.multipliers
        # Another optimiser may pause, as at the start of a warm-up; Newton's method would for ever.
        stuck = ~jnp.all(jnp.isfinite(new)) | (jnp.all(new == old) & (optimizer is NEWTON))
        now = Descent(point, dual.gradient(point), now.steps + 1, stuck)
        # The verdict is carried, since under vmap a loop's condition is computed twice a step.
        return now, going(now) & ~stuck, state

    point = dual.at(start)
    first = Descent(point, dual.gradient(point), jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda c: c[1], step, (first, going(first), general.init(start)))[0]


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
