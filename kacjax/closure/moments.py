"""Raw moments: checking them, standardising them, and deciding whether a density can have them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure.basis import MAX_ORDER, Algebra, Basis, algebra_of, monomials
from kacjax.closure.linear import apply, is_positive_definite
from kacjax.core import checks
from kacjax.core.status import Status, first_failure

MOST_ROUNDING = 1e-2
"""Standardised moments that the input's rounding leaves less certain than this are refused."""


class Standard(NamedTuple):
    """A moment problem in x = (v - center - mean) / scale. The frame carries no derivative."""

    mean: Array
    scale: Array
    target: Array
    """The moments of x."""
    spread: Array
    """The standard deviation of each component of x."""
    status: Array
    rounding: Array | float = 0.0
    """The largest relative uncertainty that rounding leaves in ``target``."""


def as_moments(moments: Any, basis: Any, dtype: Any = None) -> tuple[Array, Basis, Any]:
    """The moments, their basis (by default powers in one dimension), and whether they are valid."""
    dtype = dtype or checks.dtype_of(moments)
    moments = checks.as_real("moments", moments, ndim=1)
    if basis is None:
        if not 1 <= moments.size <= MAX_ORDER[1]:
            raise ValueError(f"moments must hold 1 to {MAX_ORDER[1]} values, got {moments.size}")
        basis = Basis.polynomials(moments.size)
    if not isinstance(basis, Basis):
        raise ValueError(f"basis must be a Basis, such as Basis.moment_set(14); got {basis!r}")
    if moments.size != basis.size:
        raise ValueError(
            f"moments must hold the {basis.size} means of this basis, without the mass; "
            f"got {moments.size}"
        )
    largest = np.finfo(dtype).max
    valid = checks.require("moments", moments, f"finite in {dtype}", lambda x: abs(x) <= largest)
    return as_array(moments, dtype), basis, valid


def as_array(value: Any, dtype: Any) -> Array:
    """A cast that compiles nothing for a concrete value."""
    return value.astype(dtype) if checks.is_traced(value) else jnp.asarray(np.asarray(value, dtype))


def as_center(center: Any, dim: int, dtype: Any) -> tuple[Array, Any]:
    """The point that moments are taken about, with one entry for each component."""
    center = checks.as_real("center", center, ndim=(0, 1))
    if center.shape not in ((), (dim,)):
        raise ValueError(f"center must be a number or have {dim} components, got {center.size}")
    return as_array(center + np.zeros(dim), dtype), checks.finite("center", center)


def as_scale(scale: Any, dtype: Any) -> tuple[Array, Any]:
    """A guess of a density's width, by default 1, and whether it is valid."""
    scale = checks.as_real("scale", 1.0 if scale is None else scale)
    return as_array(scale, dtype), checks.positive("scale", scale)


def as_tolerance(tolerance: Any, dtype: Any, double: float, single: float) -> float:
    """A static tolerance, by default the one given for the precision."""
    if tolerance is None:
        return double if dtype == np.float64 else single
    if checks.is_traced(tolerance):
        raise ValueError("tolerance must be a Python number")
    least = 4 * np.finfo(dtype).eps
    tolerance = checks.as_real("tolerance", tolerance)
    condition = f"between {least:.1g} and 0.01 in {dtype}"
    checks.require("tolerance", tolerance, condition, lambda x: (x >= least) & (x <= 0.01))
    return float(tolerance)


def monomial_moments(algebra: Algebra, moments: Array) -> Array:
    """The mean of every monomial, from the constant up."""
    return apply(algebra.to_monomials, moments).at[0].set(1)


def mean_and_variances(basis: Basis, moments: Array) -> tuple[Array, Array]:
    """Of each component, for a polynomial basis of order 2 or more."""
    algebra = algebra_of(basis)
    assert algebra is not None
    squares = [algebra.place[tuple(row)] for row in 2 * np.eye(basis.dim, dtype=int)]
    mean = moments[: basis.dim]
    variances = apply(algebra.to_monomials[squares], moments) - mean**2
    if not algebra.complete and basis.order == 2:
        variances = jnp.full_like(variances, variances.mean())
    return mean, variances


def shift_matrix(algebra: Algebra, mean: Array) -> Array:
    """Maps monomial moments of v to the moments of v - mean, by the binomial theorem."""
    order = int(algebra.degrees.max())
    gaps = np.maximum(algebra.powers[:, None] - algebra.powers, 0)
    matrix = jnp.asarray(algebra.binomials, mean.dtype)
    for axis in range(mean.size):
        matrix *= jnp.stack([(-mean[axis]) ** n for n in range(order + 1)])[gaps[..., axis]]
    if algebra.complete:
        return matrix[1:]
    return jnp.matmul(algebra.from_monomials.astype(mean.dtype), matrix, precision="highest")


def in_frame(basis: Basis, moments: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
    """The moments of (v - mean) / scale, and whether rounding has left them meaningless."""
    algebra = algebra_of(basis)
    if algebra is None:
        return moments, jnp.bool_(False)
    target, rounding = _shifted(algebra, moments, mean, scale)
    return target, ~jnp.all(rounding <= MOST_ROUNDING * jnp.maximum(1, abs(target)))


def _units(algebra: Algebra, scale: Array) -> Array:
    """The scale, to the degree of each function."""
    return jnp.stack([scale**n for n in range(algebra.degrees.max() + 1)])[algebra.degrees]


def _shifted(algebra: Algebra, moments: Array, mean: Array, scale: Array) -> tuple[Array, Array]:
    """The moments of (v - mean) / scale, and how far the rounding of the raw ones moves each."""
    matrix, raw = shift_matrix(algebra, mean), monomial_moments(algebra, moments)
    units = _units(algebra, scale)
    rounding = apply(abs(matrix), abs(raw)) / units * (jnp.finfo(raw.dtype).eps / 2)
    return apply(matrix, raw) / units, lax.stop_gradient(rounding)


def raw_multipliers(basis: Basis, multipliers: Array, mean: Array, scale: Array) -> Array:
    """The coefficients of H(v), from those of H((v - mean) / scale)."""
    algebra = algebra_of(basis)
    if algebra is None:
        return multipliers
    multipliers /= _units(algebra, scale)
    return apply(algebra.to_monomials.T, apply(shift_matrix(algebra, mean).T, multipliers))


def standardise(
    basis: Basis, moments: Array, valid: Any, scale: Any = 1.0, support: Array | None = None
) -> Standard:
    """Shift to mean 0 and scale to variance 1; ``scale`` serves where no variance is given.

    A failed problem is replaced by a Gaussian one, so that it sends no NaN into a derivative.
    """
    algebra, dtype = algebra_of(basis), moments.dtype
    fixed = lax.stop_gradient(moments)
    mean, spread = jnp.zeros(basis.dim, dtype), jnp.ones(basis.dim, dtype)
    scale = lax.stop_gradient(jnp.asarray(scale, dtype))
    if algebra is None:
        status = first_failure((jnp.logical_not(valid), Status.INVALID_ARGUMENT))
        scale, target = jnp.where(valid, scale, 1), jnp.where(valid, moments, 0)
        return Standard(mean, scale, target, spread, status)
    mean, negative, erased = fixed[: basis.dim], jnp.bool_(False), jnp.bool_(False)
    if basis.order > 1:
        variances = mean_and_variances(basis, fixed)[1]
        noise = 2 * jnp.finfo(dtype).eps * jnp.sum(mean**2)
        negative = jnp.any(variances <= 0)
        erased = negative & jnp.all(variances > -noise) & (noise > 0)
        scale = jnp.sqrt(variances.mean())
        spread = jnp.sqrt(variances) / scale
    target, rounded = in_frame(basis, fixed, mean, scale)
    bounds = None if support is None else (support - mean[:, None]) / scale
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (erased | (rounded & ~negative), Status.MOMENTS_ROUNDED),
        (negative | ~is_realizable(algebra, target, bounds), Status.UNREALIZABLE),
    )
    ok = status == Status.OK
    mean, scale, spread = jnp.where(ok, mean, 0), jnp.where(ok, scale, 1), jnp.where(ok, spread, 1)
    moments = jnp.where(ok, moments, algebra.gaussian.astype(dtype))
    target, rounding = _shifted(algebra, moments, mean, scale)
    # A Gaussian borders on the moments that have no solution, and rounding must not push it over.
    change = algebra.gaussian.astype(dtype) - lax.stop_gradient(target)
    target += jnp.where(jnp.all(abs(change) <= 2 * rounding), change, 0)
    rounding = jnp.max(rounding / jnp.maximum(1, abs(lax.stop_gradient(target))))
    # A constant spread gives every problem of a batch the same first grid.
    spread = jnp.ones(1, dtype) if basis.dim == 1 else spread
    return Standard(mean, scale, target, spread, status, rounding)


def is_realizable(algebra: Algebra, target: Array, bounds: Array | None) -> Array:
    """Whether squares have positive means, also when weighted by the distance to a bound.

    In one dimension these are the conditions of Hamburger, Stieltjes and Hausdorff, and suffice.
    In more they are only necessary.
    """
    raw, dim = monomial_moments(algebra, target), algebra.powers.shape[1]
    order = int(algebra.degrees.max())

    def means(roots: Any, factor: Any) -> Array:
        table = algebra.products(roots, tuple(factor))
        return apply(table.reshape(-1, raw.size), raw).reshape(table.shape[:2])

    good = is_positive_definite(means(algebra.roots, [0] * dim))
    if bounds is None:
        return good
    odd, even = (
        [(powers,) for powers in monomials((order - used) // 2 * algebra.complete, dim)]
        for used in (1, min(2, order))
    )
    for step, (low, high) in zip(np.eye(dim, dtype=int), bounds, strict=True):
        plain, first = means(odd, 0 * step), means(odd, step)
        good &= jnp.isinf(low) | is_positive_definite(first - low * plain)
        good &= jnp.isinf(high) | is_positive_definite(high * plain - first)
        if order > 1 and (algebra.complete or order > 2):
            plain, first, second = (means(even, n * step) for n in range(3))
            between = (low + high) * first - low * high * plain - second
            good &= jnp.isinf(high - low) | is_positive_definite(between)
    return good


def is_lopsided(basis: Basis, target: Array, tolerance: float) -> Array | bool:
    """Whether an even top order has odd moments, which a far, light peak can then supply."""
    algebra = algebra_of(basis)
    if algebra is None:
        return True
    odd = algebra.degrees % 2 == 1
    return (basis.order % 2 == 0) & jnp.any(odd & (abs(target) > tolerance))


def spoil(status: Array, value: Array) -> Array:
    """NaN unless the status is OK. Unlike a product with NaN, it keeps derivatives finite."""
    return jnp.where(status == Status.OK, value, jnp.nan)
