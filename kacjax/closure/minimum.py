"""The minimum of a convex function of the multipliers, by optax, and its derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kacjax.closure import linear
from kacjax.closure.newton import NEWTON
from kacjax.core import checks
from kacjax.core.loops import lane_max, select

Optimizer: TypeAlias = optax.GradientTransformation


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
    """The last point that a minimisation accepted."""

    multipliers: Array
    value: Array
    gradient: Array
    aux: Any
    """What the objective returned there besides its value."""
    steps: Array
    stuck: Array
    """Whether the optimiser found no way on."""


class _Loop(NamedTuple):
    accepted: Descent
    trial: Array
    state: Any
    going: Array
    """Carried, since under vmap a loop's condition is computed twice a turn."""


def expansion(objective: Callable[[Array], Any], point: Array) -> tuple[Array, Array, Any, Any]:
    """An objective's value, gradient and aux at a point, and a function that gives its Hessian.

    They share one evaluation of the objective, which returns ``(value, aux)``.
    """

    def gradient_at(x: Array) -> tuple[Array, Any]:
        return jax.value_and_grad(objective, has_aux=True)(x)[::-1]

    gradient, product, (value, aux) = jax.linearize(gradient_at, point, has_aux=True)
    return value, gradient, aux, lambda: jax.vmap(product)(jnp.eye(point.size, dtype=point.dtype))


def minimise(
    objective: Callable[[Array], Any],
    start: Array,
    optimizer: Optimizer,
    going: Callable[[Descent], Array],
    has_aux: bool = False,
) -> Descent:
    """Take optax steps while ``going``, and while they change anything.

    Nothing that the objective closes over may carry a derivative: see :func:`implicit`.
    """
    both = objective if has_aux else lambda x: (objective(x), None)
    general, newton = optax.with_extra_args_support(optimizer), optimizer is NEWTON

    def turn(loop: _Loop) -> _Loop:
        value, gradient, aux, hessian = expansion(both, loop.trial)
        here = Descent(loop.trial, value, gradient, aux, loop.accepted.steps + 1, jnp.bool_(False))
        accepted = loop.state.accepts(value) if newton else jnp.bool_(True)
        now = select(accepted, here, loop.accepted)
        wanted = ~accepted | going(now)

        def step() -> tuple[Array, Any]:
            extra = {"grad": gradient, "value_fn": lambda x: both(x)[0]}
            extra = {"hessian": hessian()} if newton else extra
            update, state = general.update(gradient, loop.state, loop.trial, value=value, **extra)
            state = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), state, loop.state)
            return jnp.asarray(optax.apply_updates(loop.trial, update)), state

        # The last turn needs no Hessian. A lane that has finished stays where it is.
        stay = loop.trial, loop.state
        trial, state = select(wanted, lax.cond(lane_max(wanted), step, lambda: stay), stay)
        stuck = ~jnp.all(jnp.isfinite(trial))
        if newton:
            # Another optimiser may pause, as at the start of a warm-up. This one would for ever.
            stuck |= (state.rate == 0) | jnp.all(trial == now.multipliers)
        return _Loop(now._replace(stuck=wanted & stuck), trial, state, wanted & ~stuck)

    shapes = jax.eval_shape(both, start)
    value, aux = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    nothing = Descent(start, value, jnp.zeros_like(start), aux, jnp.int32(-1), jnp.bool_(False))
    first = _Loop(nothing, start, general.init(start), jnp.bool_(True))
    return lax.while_loop(lambda loop: loop.going, turn, first).accepted


def implicit(objective: Callable[[Array], Array], minimum: Array, ok: Array) -> Array:
    """``minimum``, with the derivatives that the implicit function theorem gives it, to any order.

    No iteration is stored or replayed. A problem that is not ``ok`` gets zero derivatives.
    """

    def stationarity(multipliers: Array) -> Array:
        return jnp.where(ok, jax.grad(objective)(multipliers), multipliers - minimum)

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
