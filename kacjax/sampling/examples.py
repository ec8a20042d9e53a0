"""The laws that the two papers work through."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, erfinv
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks
from kacjax.sampling.inversion import Quantiles, asymptotic_quantile, exact_quantile
from kacjax.sampling.points import random_points
from kacjax.sampling.static_rejection import Draws, reduced_rejection_sample

_ROOT_PI = math.sqrt(math.pi)


def singular_sample(
    key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
) -> Draws:
    """Barekat and Caflisch's density (13), x^(-1/2) + (1 - x)^(-1/5) on (0, 1).

    With q = x^(-1/2), L is the whole interval and no proposal is wasted.
    """
    one = jnp.ones((), checks.float_dtype(dtype))
    samplers = Partial(_near_zero, one), Partial(_near_one, one)
    return reduced_rejection_sample(key, _both, _first, *samplers, shape, p_total=3.25, q_total=2)


def _first(x: Array) -> Array:
    return x**-0.5


def _both(x: Array) -> Array:
    return x**-0.5 + (1 - x) ** -0.2


def _near_zero(one: Array, key: Array, shape: tuple[int, ...]) -> Array:
    return random_points(key, shape, one.dtype) ** 2


def _near_one(one: Array, key: Array, shape: tuple[int, ...]) -> Array:
    return one - jnp.maximum(random_points(key, shape, one.dtype) ** 1.25, jnp.finfo(one).epsneg)


def quadratic_cdf(x: ArrayLike, eps: ArrayLike) -> Array:
    """Struckmeier's first example: the law on [0, 1] with density 3 (1 + eps x^2) / (3 + eps)."""
    x = jnp.asarray(x)
    x = jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))
    return jnp.asarray(x * (3 + eps * x**2) / (3 + eps))


def chapman_enskog_density(x: ArrayLike, eps: ArrayLike) -> Array:
    """The modified Chapman-Enskog density (123), proportional to (1 + eps x^3 / 2)^2 exp(-x^2)."""
    x = _within_tails(x)
    return jnp.square(1 + eps / 2 * x**3) * jnp.exp(-x * x) / (_ROOT_PI * (1 + 15 / 32 * eps * eps))


def chapman_enskog_cdf(x: ArrayLike, eps: ArrayLike) -> Array:
    """Its distribution function: (125), with the factor 1/32 that the paper drops."""
    x = _within_tails(x)
    polynomial = 16 + 16 * x * x + eps * x * (15 + x * x * (10 + 4 * x * x))
    return erfc(-x) / 2 - eps * jnp.exp(-x * x) * polynomial / (_ROOT_PI * (32 + 15 * eps * eps))


def chapman_enskog_quantile(u: ArrayLike, eps: ArrayLike, *, order: int | None = 1) -> Quantiles:
    """Its quantiles, to an order in ``eps``, or exactly if ``order`` is None.

    The series resolves ``u`` no more finely near 0 than near 1: to 3e-8 in float32.

    >>> import kacjax as kj
    >>> round(float(kj.sampling.chapman_enskog_quantile(0.5, eps=0.1).values), 4)
    0.05
    """
    if order is None:
        guess = asymptotic_quantile(u, eps, _gaussian_quantile, a0=_one, A1=_scaled_a1, order=0)
        return exact_quantile(u, Partial(chapman_enskog_cdf, eps=eps), guess.values)
    if order == 1:
        return asymptotic_quantile(u, eps, _gaussian_quantile, a0=_one, A1=_scaled_a1)
    return asymptotic_quantile(u, eps, _gaussian_quantile, chapman_enskog_cdf, order=order)


def _within_tails(x: ArrayLike) -> Array:
    """Past 30 the Gaussian factor is zero, and the powers beside it must not be infinite."""
    x = jnp.asarray(x, checks.dtype_of(x))
    return jnp.where(x < -30, -30, jnp.where(x > 30, 30, x))


def _gaussian_quantile(u: Array) -> Array:
    """The inverse of erfc(-x) / 2. Points within rounding of 0 are taken as that far in."""
    return erfinv(jnp.maximum(2 * u - 1, jnp.finfo(u.dtype).epsneg - 1))


# Only the ratio of A1 to a0 matters, so both are given here without their Gaussian factor.
def _one(x: Array) -> Array:
    return jnp.ones_like(x)


def _scaled_a1(x: Array) -> Array:
    return -(1 + x * x) / 2
