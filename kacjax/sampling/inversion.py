"""Inverting a distribution function, by Struckmeier's expansion or exactly."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.loops import lane_max
from kacjax.core.status import Status, first_failure

Curve = Callable[[Array], Array]
Family = Callable[[Array, Array], Array]
_NESTED_UP_TO = 3
_BASE_TOLERANCE = 1e-4
_MOST_STEPS = 2200
"""Enough to double out to the largest float64, and to halve back."""


class Quantiles(NamedTuple):
    """Points x with F(x) = u, exactly or to some order."""

    values: Array
    """NaN at each point that failed."""
    status: Array
    """OK if no point failed."""


def asymptotic_quantile(
    u: ArrayLike,
    eps: ArrayLike,
    base_quantile: Curve,
    cdf: Family | None = None,
    *,
    order: int = 1,
    a0: Curve | None = None,
    A1: Curve | None = None,
) -> Quantiles:
    """Solve F(x, eps) = u by the series x0 + eps x1 + ..., with an error O(eps^(order + 1)).

    Here x0 = base_quantile(u) and x1 = -A1(x0) / a0(x0). Autodiff derives every term from ``cdf``.
    Where the series decreases as u rises, the point is NaN and the status ``NOT_MONOTONE``.

    Args:
        u: Points in (0, 1), of any shape. They set the precision.
        eps: The small parameter.
        base_quantile: The inverse of F(x, 0), elementwise.
        cdf: F(x, eps), elementwise in x. Or, for first order, give ``a0`` and ``A1``.
        order: The last power of eps kept; 0 or more.
        a0: The density at eps = 0.
        A1: The derivative of F in eps at 0.

    >>> import kacjax as kj
    >>> x = kj.sampling.asymptotic_quantile(0.5, 0.1, lambda u: u, kj.sampling.quadratic_cdf)
    >>> round(float(x.values), 4)
    0.5125
    """
    u, order = as_levels(u), checks.as_count("order", order)
    eps = checks.as_real("eps", eps)
    checks.finite("eps", eps)
    base = checks.as_function("base_quantile", base_quantile)
    if (cdf is None) == (a0 is None) or (a0 is None) != (A1 is None):
        raise ValueError("give either cdf, or both a0 and A1")
    law: Any
    valid: Array | bool = True
    if cdf is not None:
        law = checks.as_function("cdf", cdf)
        gap = _base_error(u, base, law)
        valid = checks.require(
            "cdf(base_quantile(u), 0) - u", gap, "zero", lambda x: ~(abs(x) > _BASE_TOLERANCE)
        )
    elif order > 1:
        raise ValueError(f"order {order} needs cdf; a0 and A1 give only the first")
    else:
        law = checks.as_function("a0", a0), checks.as_function("A1", A1)
    return _expand(u, eps.astype(u.dtype), base, law, valid, order)


@jax.jit
def _base_error(u: Array, base: Curve, cdf: Family) -> Array:
    """How far the base quantile is from inverting F(x, 0), at a few of the points."""
    u = u.ravel()[:: max(u.size // 8, 1)]
    return lax.stop_gradient(cdf(jnp.asarray(base(u), u.dtype), jnp.zeros((), u.dtype)) - u)


def as_levels(u: ArrayLike) -> Array:
    """Values of a distribution function, in their own precision."""
    levels = checks.as_real("u", u, ndim=None).astype(checks.dtype_of(u))
    checks.require("u", levels, "strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
    return jnp.asarray(levels)


def _slope(f: Curve, x: Array) -> tuple[Array, Array]:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


@partial(jax.jit, static_argnames="order")
def _expand(u: Array, eps: Array, base: Curve, law: Any, valid: Array, order: int) -> Quantiles:
    zero = jnp.zeros_like(eps)

    def series(x0: Array) -> Array:
        terms = [x0]
        if not callable(law):
            return _sum_series([x0, -law[1](x0) / law[0](x0)][: order + 1], eps)
        density = _slope(lambda x: law(x, zero), x0)[1]
        for k in range(1, order + 1):
            # F(x(eps), eps) = u for every eps, and x_k enters its k-th coefficient as a0 x_k.
            residual = _coefficient(lambda e: law(_sum_series(terms, e), e), zero, k)
            terms.append(-residual / density)
        return _sum_series(terms, eps)

    x, slope = _slope(series, jnp.asarray(base(u), u.dtype))
    inside = valid & (u > 0) & (u < 1)
    values = jnp.where(inside & (slope > 0) & jnp.isfinite(x), x, jnp.nan).astype(u.dtype)
    # The cause is looked for only after a failure, since each reduction is a pass over the points.
    status = lax.cond(
        lane_max(jnp.isnan(jnp.sum(lax.stop_gradient(values) * 0))),
        lambda: first_failure(
            (~inside.all(), Status.INVALID_ARGUMENT),
            (~jnp.isfinite(series(jnp.asarray(base(u), u.dtype))).all(), Status.NON_FINITE),
            (jnp.isnan(values).any(), Status.NOT_MONOTONE),
        ),
        lambda: jnp.int32(Status.OK),
    )
    return Quantiles(values, status)


def _sum_series(terms: list[Array], eps: Array) -> Array:
    total = terms[-1]
    for term in terms[-2::-1]:
        total = term + eps * total
    return total


def _coefficient(f: Curve, zero: Array, k: int) -> Array:
    """The k-th Taylor coefficient of f at zero."""
    if k > _NESTED_UP_TO:
        # Taylor mode costs O(k^2) where nesting costs O(2^k), but lacks some primitives.
        from jax.experimental.jet import jet

        try:
            direction = [jnp.ones_like(zero)] + [zero] * (k - 1)
            return jet(f, (zero,), (direction,))[1][-1] / math.factorial(k)
        except (KeyError, NotImplementedError):
            pass
    for _ in range(k):
        f = partial(lambda g, e: _slope(g, e)[1], f)
    return f(zero) / math.factorial(k)


def exact_quantile(u: ArrayLike, cdf: Curve, guess: ArrayLike = 0.0) -> Quantiles:
    """Solve ``cdf(x) = u`` to rounding, by Newton's method kept inside a bracket.

    Args:
        u: Points in (0, 1), of any shape. They set the precision.
        cdf: A distribution function on the whole line, elementwise and differentiable. The result
            is differentiable in ``u`` and in what ``cdf`` closes over.
        guess: Where to start, for all points or for each.

    >>> import jax, kacjax as kj
    >>> round(float(kj.sampling.exact_quantile(0.975, jax.scipy.stats.norm.cdf).values), 3)
    1.96
    """
    u = as_levels(u)
    start = checks.as_real("guess", guess, ndim=None)
    checks.finite("guess", start)
    start = jnp.broadcast_to(start.astype(u.dtype), u.shape)
    return _invert(u, checks.as_function("cdf", cdf), start)


@jax.jit
def _invert(u: Array, cdf: Curve, guess: Array) -> Quantiles:
    inside = (u > 0) & (u < 1)
    x = lax.custom_root(
        lambda x: (cdf(x) - u).astype(u.dtype),
        guess,
        partial(_newton, scale=lax.stop_gradient(u), wanted=inside),
        lambda slope, y: y / slope(jnp.ones_like(y)),
    )
    invalid, lost = ~inside.all(), ~jnp.isfinite(x).all()
    return Quantiles(
        x, first_failure((invalid, Status.INVALID_ARGUMENT), (lost, Status.NON_FINITE))
    )


def _newton(residual: Curve, guess: Array, scale: Array, wanted: Array) -> Array:
    eps = np.finfo(guess.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, x, low, high, last, done = state
        r, slope = _slope(residual, x)
        low, high = jnp.where(r < 0, x, low), jnp.where(r > 0, x, high)
        move, reach = -r / slope, 1 + abs(x)
        closed = high - low < jnp.inf
        useful = (slope < jnp.inf) & (x + move >= low) & (x + move <= high)
        useful &= abs(move) <= jnp.where(closed, last / 2, reach)
        move = jnp.where(
            useful, move, jnp.where(closed, (low + high) / 2 - x, -jnp.sign(r) * reach)
        )
        done |= abs(r) <= 2 * eps * scale
        x = jnp.where(done, x, x + move + 0 * r)
        done |= ~(abs(move) > 2 * eps * abs(x))
        return n + 1, x, low, high, abs(move), done

    far = jnp.full_like(guess, jnp.inf)
    start: tuple[Array, ...] = (jnp.int32(0), guess, -far, far, far, ~wanted)
    end = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[-1].all(), step, start)
    return jnp.where(wanted & end[-1] & jnp.isfinite(end[1]), end[1], jnp.nan)
